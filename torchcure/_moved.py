"""The paths by which earlier releases' pickles name their classes, and where each now leads."""

import sys
from importlib import import_module
from types import ModuleType
from typing import Any

from torchcure.model.baselines import Baseline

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


class _Rebuilt:
    """Stands for a class whose attributes have changed, and turns into what `build` makes."""

    def build(self, **old: Any) -> object:
        raise NotImplementedError

    def __setstate__(self, state: dict[str, Any]) -> None:
        new = self.build(**state)
        vars(self).update(vars(new))
        self.__class__ = type(new)  # type: ignore[assignment]


class _Baseline(_Rebuilt):
    def build(self, **old: Any) -> object:
        return Baseline(old["horizon"], old["spec"], old["knots"], old["cuts"])


class _Curve(_Rebuilt):
    def build(self, **old: Any) -> object:
        return old["baseline"](old["phi"])


_baseline = ModuleType("torchcure.model.baseline")
vars(_baseline).update(Baseline=_Baseline, BaselineCurve=_Curve)
sys.modules[_baseline.__name__] = _baseline
sys.modules |= {f"torchcure.{x}": import_module(f"torchcure.{new}") for x, new in _MOVED.items()}
