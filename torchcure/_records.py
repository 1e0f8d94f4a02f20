"""The codec between objects and their plain contents, which files and pickles both hold.

Plain contents are JSON's values, with tensors and arrays among them. An object becomes a dict of
its constructor's arguments, with its tag under "$type". Only a class that was registered with
`saved` can be built, and its annotations are the schema that a file is checked against.
docs/saved-fits.md tells how to add a field or a record.
"""

import inspect
import reprlib
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, is_dataclass
from functools import cache, cached_property
from types import NoneType, UnionType
from typing import Any, Literal, Protocol, TypeVar, Union, get_args, get_origin, get_type_hints

import numpy as np
import torch
from torch import Tensor

TAG = "$type"
# The square of a checked number is finite.
LARGEST = 1e150

_SCALARS = {NoneType, bool, int, float, str}
_SEQUENCES, _MAPPINGS = (list, tuple, Sequence), (dict, Mapping)
_Kind = TypeVar("_Kind", bound=type)


@dataclass
class Registration:
    """How one class is saved. `saved` describes the fields."""

    tag: str
    kind: type
    build: Callable[..., Any]
    parts: Callable[[Any], dict[str, Any]] | None
    check: Callable[[Any], object] | None
    saved_as: Mapping[str, str]
    in_files: bool
    pickles_itself: bool

    @cached_property
    def fields(self) -> dict[str, inspect.Parameter]:
        """The builder's parameters with their types, by the names under which they are saved."""
        source: Any = self.build
        if isinstance(source, type) and not (is_dataclass(source) or issubclass(source, tuple)):
            source = vars(source)["__init__"]
        hints = get_type_hints(source)
        return {
            self.saved_as.get(name, name): parameter.replace(annotation=hints[name])
            for name, parameter in inspect.signature(self.build).parameters.items()
        }


BY_TAG: dict[str, Registration] = {}
BY_KIND: dict[type, Registration] = {}


def saved(
    tag: str,
    *,
    check: Callable[[Any], object] | None = None,
    saved_as: Mapping[str, str] | None = None,
    build: Callable[..., Any] | None = None,
    parts: Callable[[Any], dict[str, Any]] | None = None,
    in_files: bool = True,
    pickles_itself: bool = False,
) -> Callable[[_Kind], _Kind]:
    """Register a class, as a decorator. A dataclass or a NamedTuple needs only a tag.

    Args:
        tag: Its name in files and pickles, which never changes once it is released.
        check: Raises a ValueError unless an instance is sound. It runs on the way into a file and
            out of one. By default it is the class's own `check_saved` method, if there is one.
        saved_as: The saved name of each field that has since been renamed.
        build: A function to call in place of the class. Its annotated parameters are the fields.
        parts: Gives those fields of an instance that are not its attributes of the same name, with
            or without a leading underscore.
        in_files: False for what only a pickle may hold, such as anything that can run code.
        pickles_itself: True for what a pickle should hold as it is, such as a frame.
    """

    def register(kind: _Kind) -> _Kind:
        if tag in BY_TAG and BY_TAG[tag].kind.__qualname__ != kind.__qualname__:
            raise ValueError(f"The tag {tag!r} is taken, by {BY_TAG[tag].kind.__name__}.")
        own = check or getattr(kind, "check_saved", None)
        entry = Registration(
            tag, kind, build or kind, parts, own, saved_as or {}, in_files, pickles_itself
        )
        BY_TAG[tag] = BY_KIND[kind] = entry
        return kind

    return register


def encode(value: Any, hint: Any = Any, *, for_file: bool) -> Any:
    """A value's plain contents. Whatever the codec does not know is left as it is."""
    entry = BY_KIND.get(type(value))
    if entry and (entry.in_files if for_file else not entry.pickles_itself):
        return encode_record(value, entry, for_file=for_file)
    for origin, inner in _options(hint):
        if origin in _SEQUENCES and isinstance(value, list | tuple):
            if set(map(type, value)) <= _SCALARS:
                return list(value)
            pairs = zip(value, _item_hints(origin, inner, len(value)), strict=True)
            return [encode(item, own, for_file=for_file) for item, own in pairs]
        if origin in _MAPPINGS and isinstance(value, Mapping):
            items = encode(list(value.items()), _pairs(inner), for_file=for_file)
            is_object = all(type(key) is str and not key.startswith("$") for key in value)
            return dict(items) if is_object else items
    return value.item() if for_file and isinstance(value, np.generic) else value


def encode_record(value: Any, entry: Registration, *, for_file: bool) -> dict[str, Any]:
    """The tag and the fields of an instance. Only a file holds a module's `state_dict`."""
    if for_file and entry.check:
        entry.check(value)
    parts = entry.parts(value) if entry.parts else {}
    contents: dict[str, Any] = {TAG: entry.tag}
    for key, field in entry.fields.items():
        if field.name != "state_dict":
            attribute = field.name if hasattr(value, field.name) else f"_{field.name}"
            part = parts[field.name] if field.name in parts else getattr(value, attribute)
            contents[key] = encode(part, field.annotation, for_file=for_file)
        elif for_file:
            contents[key] = dict(value.state_dict())
    return contents


def decode(plain: Any, hint: Any = Any, *, from_file: bool, name: str = "the record") -> Any:
    """The value that has these contents. A file's are checked, and raise a ValueError if unsound.

    A pickle can run code in any case, so its contents are trusted, and may hold any object.
    """
    options = _options(hint)
    if type(plain) is dict and TAG in plain:
        value = _decode_record(plain, from_file, name)
        is_wanted = not from_file or any(_is_instance(value, origin) for origin, _ in options)
        expect(is_wanted, name, _described(hint), plain[TAG])
        return value
    if any(origin is Any or origin is type(plain) in _SCALARS for origin, _ in options):
        return plain
    for origin, inner in options:
        if origin in _SEQUENCES and type(plain) in (list, tuple):
            hints = _item_hints(origin, inner, len(plain))
            expect(len(hints) == len(plain), name, f"{len(hints)} items", plain)
            items = zip(plain, hints, strict=True)
            values = [decode(item, own, from_file=from_file, name=name) for item, own in items]
            return tuple(values) if origin is tuple else values
        if origin in _MAPPINGS and type(plain) in (dict, list):
            pairs = list(plain.items()) if type(plain) is dict else plain
            return dict(decode(pairs, _pairs(inner), from_file=from_file, name=name))
        if origin is Literal and any(type(x) is type(plain) and x == plain for x in inner):
            return plain
        if origin is float and type(plain) is int:
            return float(plain)
        if origin in (Tensor, np.ndarray) and isinstance(plain, Tensor | np.ndarray):
            if isinstance(plain, origin):
                return plain
            return plain.numpy() if isinstance(plain, Tensor) else torch.from_numpy(plain)
    expect(not from_file, name, _described(hint), plain)
    return plain


def _decode_record(plain: dict[str, Any], from_file: bool, name: str) -> Any:
    entry = BY_TAG.get(str(plain[TAG]))
    if entry is None or (from_file and not entry.in_files):
        raise ValueError(f"{name} has the type {reprlib.repr(plain[TAG])}, which is not known.")
    required = [key for key, field in entry.fields.items() if field.default is field.empty]
    expect_names(entry.tag, plain, required, [TAG, *entry.fields])
    arguments = {
        x.name: decode(plain[key], x.annotation, from_file=from_file, name=f"{entry.tag}.{key}")
        for key, x in entry.fields.items()
        if key in plain
    }
    value = entry.build(**arguments)
    if from_file and entry.check:
        entry.check(value)
    return value


@cache
def _options(hint: Any) -> list[tuple[Any, tuple[Any, ...]]]:
    """The class and the type arguments of each member of a union."""
    hint = getattr(hint, "__value__", hint)  # NumPy's NDArray may be an alias.
    if get_origin(hint) in (Union, UnionType):
        return [option for member in get_args(hint) for option in _options(member)]
    return [(get_origin(hint) or hint, get_args(hint))]


def _item_hints(origin: Any, inner: tuple[Any, ...], count: int) -> Sequence[Any]:
    is_fixed = origin is tuple and inner and inner[-1] is not ...
    return inner if is_fixed else [inner[0] if inner else Any] * count


def _pairs(inner: tuple[Any, ...]) -> Any:
    """The type of a mapping's items, as a list."""
    return list[tuple[inner or (Any, Any)]]  # type: ignore[misc]


def _is_instance(value: Any, kind: Any) -> bool:
    if Protocol in getattr(kind, "__bases__", ()):
        return all(hasattr(value, name) for name in vars(kind) if not name.startswith("_"))
    return kind is Any or (isinstance(kind, type) and isinstance(value, kind))


@cache
def _described(hint: Any) -> str:
    names = (
        f"one of {inner}" if origin is Literal else getattr(origin, "__name__", str(origin))
        for origin, inner in _options(hint)
    )
    return " or ".join(names).replace("NoneType", "null")


def expect(holds: object, name: str, wanted: str, value: object) -> None:
    """Raise a ValueError that says what a value must be, unless the condition holds."""
    if not holds:
        raise ValueError(f"{name} must be {wanted}; got {reprlib.repr(value)}.")


def expect_names(
    name: str, found: Any, required: Collection[str], optional: Collection[str] = ()
) -> None:
    """Raise a ValueError unless a dict has the required names, and none but the optional too."""
    expect(isinstance(found, dict), name, "an object", found)
    if missing := [key for key in required if key not in found]:
        raise ValueError(f"{missing[0]!r} is missing from {name}.")
    if unknown := [key for key in found if key not in required and key not in optional]:
        raise ValueError(f"{reprlib.repr(unknown[0])} has no place in {name}.")


def expect_number(name: str, value: Any, least: float = -LARGEST, most: float = LARGEST) -> None:
    expect(least <= value <= most, name, f"a number from {least:g} to {most:g}", value)


def expect_tensor(
    name: str,
    values: Any,
    shape: Sequence[int | None],
    least: float = -LARGEST,
    most: float = LARGEST,
    dtype: str = "float64",
) -> None:
    """Raise a ValueError unless a tensor or an array has this shape, range and dtype.

    An axis that is None may have any length.
    """
    found, wanted = tuple(values.shape), tuple("any" if x is None else x for x in shape)
    fits = len(found) == len(shape) and all(x in (None, y) for x, y in zip(shape, found))  # noqa: B905
    expect(fits, name, f"of shape {wanted}", found)
    expect(str(values.dtype).removeprefix("torch.") == dtype, name, f"of {dtype}", values.dtype)
    if all(found):
        for end in (values.min(), values.max()):
            expect_number(f"Each value of {name}", end.item(), least, most)
