"""A design as JSON. A formula crosses in either direction only if all of it is listed."""

from typing import Any

import numpy as np

from torchcure.frames.columns import listed
from torchcure.frames.design import Design
from torchcure.frames.formulas import LISTED_TRANSFORMS, beyond_listed, parse


class UnlistedFormulaError(ValueError):
    pass


def design_record(design: Design) -> dict[str, Any]:
    _check_listed(design)
    return {
        "variables": design.variables,
        "formula": design.formula,
        "columns": design.columns,
        "transforms": _encode(design.transforms),
        "categories": design.categories,
    }


def design_from(record: dict[str, Any]) -> Design:
    plain = {name: record[name] for name in ("variables", "formula", "columns", "categories")}
    design = Design(**plain, transforms=_decode(record["transforms"]))
    _check_listed(design)
    return design


def _check_listed(design: Design) -> None:
    if design.formula is None:
        return
    if pieces := beyond_listed(parse(design.formula), design.variables):
        raise UnlistedFormulaError(
            f"The formula {design.formula!r} uses {listed(pieces)}. A saved fit must not run code, "
            "so its formulas may hold only columns, constants, arithmetic and "
            f"{', '.join(sorted(LISTED_TRANSFORMS))}. Compute that term as a column, and fit again."
        )


def _encode(state: Any) -> Any:
    """Tag arrays and dicts, whose types and integer keys JSON would lose."""
    if isinstance(state, dict):
        return {"dict": [[_encode(key), _encode(value)] for key, value in state.items()]}
    if isinstance(state, np.ndarray):
        return {"array": state.tolist()}
    if isinstance(state, list | tuple):
        return [_encode(item) for item in state]
    return state.item() if isinstance(state, np.generic) else state


def _decode(state: Any) -> Any:
    if isinstance(state, list):
        return [_decode(item) for item in state]
    if not isinstance(state, dict):
        return state
    if "array" in state:
        return np.array(state["array"], dtype=np.float64)
    return {key: _decode(value) for key, value in state["dict"]}
