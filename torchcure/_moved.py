"""The paths by which earlier releases' pickles name their classes, and where each now leads."""

import sys
from importlib import import_module
from types import ModuleType
from typing import Any

from torchcure.model.baselines import Spline, baseline_for
from torchcure.model.curves import BaselineCurve, curve_of

_MOVED = {
    "frames.design": "formulas.design",
    "frames.follow_up": "empirical.follow_up",
    "frames.formulas.expressions": "formulas.expressions",
    "frames.formulas.factors": "formulas.factors",
    "frames.formulas.own": "formulas.user_code",
    "frames.formulas.tree": "formulas.tree",
    "frames.life_table": "lifetables.table",
    "frames.link": "lifetables.link",
    "frames.terms.groups": "formulas.terms.groups",
    "frames.terms.offsets": "formulas.terms.offsets",
    "frames.terms.ridges": "formulas.terms.ridges",
    "frames.terms.smooths": "formulas.terms.smooths",
    "model.background": "lifetables.hazard",
    "model.distribution": "nn.distribution",
    "model.head": "nn.head",
    "model.late_events": "nn.late_events",
    "model.record": "nn.record",
    "model.regression": "nn.regression",
}


def _become(old: object, new: object) -> None:
    """A pickle makes an object before it reads the state that says what the object should be."""
    vars(old).update(vars(new))
    object.__setattr__(old, "__class__", type(new))


class _Baseline(Spline):
    def __setstate__(self, old: dict[str, Any]) -> None:
        _become(self, baseline_for(old["horizon"], old["spec"], old["knots"], old["cuts"]))


class _Curve(BaselineCurve):
    def __setstate__(self, old: dict[str, Any]) -> None:
        _become(self, curve_of(old["baseline"], old["phi"]))


_baseline = ModuleType("torchcure.model.baseline")
vars(_baseline).update(Baseline=_Baseline, BaselineCurve=_Curve)
sys.modules[_baseline.__name__] = _baseline
sys.modules |= {f"torchcure.{x}": import_module(f"torchcure.{new}") for x, new in _MOVED.items()}
