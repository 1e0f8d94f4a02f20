"""The keywords that predictions share. `Fit` documents them, and `Query` has their defaults."""

import difflib
import functools
import inspect
from collections.abc import Callable
from typing import Any, Literal, TypedDict, TypeVar, get_args

from torchcure._torch_settings import methods_with_default_settings

Errors = Literal["raise", "coerce"]
Centre = Literal["median", "mean"]
Draws = bool | Literal["frame"]
Kind = TypeVar("Kind", bound=type)


class BandOptions(TypedDict, total=False):
    """What is kept of the draws."""

    level: float
    centre: Centre
    draws: Draws
    point: bool
    max_draws: int | None


class RowOptions(BandOptions, total=False):
    """Those of a prediction for rows."""

    errors: Errors
    progress: bool | None


class Options(RowOptions, total=False):
    """Those of one that can also follow a subject from row to row."""

    history: bool


def methods_with_options(defaults: type) -> Callable[[Kind], Kind]:
    """Spell out each method's `**options`: for `help` and completion, and to refuse any other."""

    def decorate(kind: Kind) -> Kind:
        for name, member in list(vars(kind).items()):
            if inspect.isfunction(member) and get_args(member.__annotations__.get("options")):
                setattr(kind, name, _spelt_out(member, defaults))
        return methods_with_default_settings(kind)

    return decorate


def _spelt_out(method: Any, defaults: type) -> Any:
    signature = inspect.signature(method)
    *own, options = signature.parameters.values()
    shared = [
        inspect.Parameter(name, options.KEYWORD_ONLY, default=getattr(defaults, name), annotation=x)
        for name, x in get_args(options.annotation)[0].__annotations__.items()
    ]
    known = {parameter.name for parameter in own + shared}

    @functools.wraps(method)
    def checked(self: Any, *args: Any, **named: Any) -> Any:
        if unknown := sorted(named.keys() - known):
            close = difflib.get_close_matches(unknown[0], known, 1)
            raise TypeError(
                f"{type(self).__name__}.{method.__name__}() got an unexpected keyword argument "
                f"{unknown[0]!r}" + "".join(f". Did you mean {name!r}?" for name in close)
            )
        return method(self, *args, **named)

    vars(checked)["__signature__"] = signature.replace(parameters=own + shared)
    return checked
