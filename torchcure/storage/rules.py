"""What a value in a file may be. A rule returns the value, or raises a ValueError that names it."""

import math
import reprlib
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchcure._settings import check_choice, check_count

Rule = Callable[[str, Any], Any]

_LONGEST_TEXT = 100_000
# The square of any saved number is finite.
LARGEST = 1e150


def expect(holds: object, name: str, wanted: str, value: object) -> None:
    if not holds:
        raise ValueError(f"{name} must be {wanted}; got {reprlib.repr(value)}.")


def expect_names(name: str, found: Any, names: Collection[str]) -> None:
    expect(isinstance(found, dict), name, "an object", found)
    if missing := [key for key in names if key not in found]:
        raise ValueError(f"{missing[0]!r} is missing from {name}.")
    if unknown := [key for key in found if key not in names]:
        raise ValueError(f"{reprlib.repr(unknown[0])} has no place in {name}.")


def fields(name: str, found: Any, names: Collection[str]) -> list[Any]:
    """The values of an object that has just these names, in their order."""
    expect_names(name, found, names)
    return [found[key] for key in names]


def with_added(name: str, fields: Any, /, **added: Any) -> dict[str, Any]:
    """An older format's object, with the fields that the next one added."""
    is_old = isinstance(fields, dict) and not added.keys() & fields.keys()
    expect(is_old, name, "one of its own format", fields)
    return fields | added


def text(name: str, value: Any) -> str:
    expect(isinstance(value, str) and len(value) <= _LONGEST_TEXT, name, "a short text", value)
    return str(value)


def label(name: str, value: Any) -> Any:
    is_plain = isinstance(value, str | int) or (isinstance(value, float) and not math.isnan(value))
    expect(is_plain, name, "a text, a number or a flag", value)
    return value


def one_of(*allowed: object) -> Rule:
    def rule(name: str, value: Any) -> Any:
        check_choice(name, value, allowed)
        return value

    return rule


def count(least: int = 0, most: int = 2**63 - 1) -> Rule:
    return lambda name, value: check_count(name, value, least, most)


def number(least: float = -LARGEST, most: float = LARGEST) -> Rule:
    def rule(name: str, value: Any) -> float:
        is_inside = type(value) in (int, float) and least <= value <= most
        expect(is_inside, name, f"a number from {least:g} to {most:g}", value)
        return float(value)

    return rule


def optional(rule: Rule) -> Rule:
    return lambda name, value: None if value is None else rule(name, value)


def list_of(rule: Rule, most: int = 10_000) -> Rule:
    def each(name: str, items: Any) -> list[Any]:
        is_short = isinstance(items, list) and len(items) <= most
        expect(is_short, name, f"a list of at most {most:,} items", items)
        return [rule(name, item) for item in items]

    return each


flag, positive = one_of(True, False), number(1 / LARGEST)


@dataclass(frozen=True)
class Record:
    """The rule of a JSON object that stands for an instance of a class.

    `fields` maps each name in the file to the attribute that it fills, and to its rule.
    """

    kind: Callable[..., Any]
    fields: dict[str, tuple[str, Rule]]

    def write(self, instance: object) -> dict[str, Any]:
        return {key: getattr(instance, attribute) for key, (attribute, _) in self.fields.items()}

    def __call__(self, name: str, record: Any) -> Any:
        expect_names(name, record, self.fields)
        rows = self.fields.items()
        return self.kind(**{to: rule(f"{name}.{key}", record[key]) for key, (to, rule) in rows})


class Slot(NamedTuple):
    """The rule of a tensor. Each word of `axes` is 1, or the name of a size."""

    attribute: str
    axes: str
    least: float = -LARGEST
    most: float = LARGEST
    dtype: torch.dtype = torch.float64

    def read(self, name: str, values: Tensor | None, sizes: dict[str, int]) -> Tensor:
        shape = tuple(1 if axis == "1" else sizes[axis] for axis in self.axes.split())
        if values is None and not math.prod(shape):
            values = torch.empty(shape, dtype=self.dtype, device="cpu")
        if values is None:
            raise ValueError(f"The tensor {name} is missing.")
        expect(values.shape == shape, name, f"of shape {shape}", tuple(values.shape))
        expect(values.dtype == self.dtype, name, f"of {self.dtype}", values.dtype)
        if values.numel():
            is_flags = self.dtype == torch.bool
            for end in (values.view(torch.uint8) if is_flags else values).aminmax():
                number(self.least, self.most)(f"Each value of {name}", end.item())
        return values
