"""Pickles of formats 2 and 3, which name private classes and hold all of their attributes.

An old private class is unpickled as a bag of attributes. When the public object that holds the bags
is given its state, they are turned into the contents of format 4, and it is built from those.

Where an old path still leads to a live class, pickle makes an instance of that class instead. It
too is read only as a bag. Such a class must therefore accept the old attributes, or as a NamedTuple
the old values. If a change makes that impossible, rename the class: the bag then takes its place.
"""

import sys
from collections.abc import Callable
from functools import cache, partial, reduce
from importlib import import_module
from importlib.machinery import PathFinder
from types import ModuleType
from typing import Any

import torch

from torchcure._records import BY_TAG, decode
from torchcure.legacy.files import Contents, plan_contents, record_text, tagged

# Every module that an old pickle can name, with its classes. Format 2's own come last.
_PATHS = {
    "empirical.follow_up": "FollowUp",
    "exceptions": "ConvergenceWarning DataWarning FollowUpWarning MisfitWarning",
    "formulas.design": "Design",
    "formulas.factors": "Factor Interaction",
    "formulas.terms.groups": "GroupColumns",
    "formulas.terms.nets": "NetColumns",
    "formulas.terms.offsets": "OffsetColumn",
    "formulas.terms.ridges": "RidgeColumns",
    "formulas.terms.smooths": "SmoothColumns",
    "formulas.terms.strata": "StrataColumn",
    "formulas.tree": "Node",
    "formulas.user_code": "Snippet",
    "frames.outcomes": "OutcomeColumns",
    "frames.schema": "Schema",
    "frames.state": "Census FitState",
    "frames.status": "Status",
    "inference.coordinates": "Coordinates",
    "inference.diagnostics": "Mixing",
    "inference.trace": "Trace",
    "integrations.sklearn": "CureEstimator",
    "lifetables.hazard": "Rates",
    "lifetables.link": "Link Population",
    "lifetables.table": "LifeTable",
    "model.baselines": "Monotone Piecewise Spline Steps",
    "model.clock": "Clock",
    "model.curves": "BaselineCurve PopulationCurve",
    "model.data": "CureData",
    "model.layout": "Layout _Slices",
    "model.priors": "BaselinePrior Penalty",
    "model.spec": "Spec",
    "model.tails": "Forecast Open Pinned Thin Zero",
    "model.terms": "Fixed Group GroupSlope Jumps LogHazard Noise Offset Ridge Strata Term",
    "networks.modules": "Modules",
    "networks.sampling": "NetworkPosterior",
    "networks.tangents": "Tangents",
    "nn.causes": "CausesDistribution",
    "nn.distribution": "CureDistribution",
    "nn.head": "CureHead",
    "nn.late_events": "LateEvents",
    "nn.quick_loss": "DeferredCurve",
    "nn.record": "Record",
    "nn.regression": "PromotionTimeCure",
    "posterior.options": "Plan",
    "posterior.run": "Run",
    "posterior.sandwich": "Sandwich",
    "posterior.tensors": "Mode Posterior",
    "results.causes_fit": "CausesFit",
    "results.fit": "Fit",
    "simulation": "Scenario",
    "frames.design": "Design",
    "frames.follow_up": "FollowUp",
    "frames.formulas.factors": "Factor Interaction",
    "frames.formulas.own": "Snippet",
    "frames.formulas.tree": "Node",
    "frames.life_table": "LifeTable",
    "frames.link": "Link Population",
    "frames.terms.groups": "GroupColumns",
    "frames.terms.offsets": "OffsetColumn",
    "frames.terms.ridges": "RidgeColumns",
    "frames.terms.smooths": "SmoothColumns",
    "model.background": "Rates",
    "model.baseline": "Baseline BaselineCurve",
    "model.distribution": "CureDistribution",
    "model.head": "CureHead",
    "model.late_events": "LateEvents",
    "model.record": "Record",
    "model.regression": "PromotionTimeCure",
}
# The attributes of these classes are all public, and so are still those of their pickles.
_PUBLIC = {
    **{x: x for x in ("CausesDistribution", "CureData", "FollowUp", "Mode", "Spec")},
    **{x: x for x in _PATHS["exceptions"].split()},
    "CureEstimator": "integrations.CureEstimator",
    "Scenario": "simulation.Scenario",
}
# The fields of the classes that were tuples, or were called with their fields.
_TUPLES = {
    "BaselinePrior": "",
    "Clock": "",
    "Coordinates": "origin basis inverse coupling follow q0 lam b log_tau",
    "Factor": "name tree levels kept contrasts",
    "Interaction": "factors multiplier",
    "Mixing": "",
    "Node": "op args keywords value",
    "Plan": "method kernel chains warmup draws seed dtype",
    "Rates": "hazards years ages",
    "Sandwich": "centre stretch",
    "Snippet": "source",
    "Trace": "w log_tau delta acceptance divergent",
}
# The tag of each class whose public attributes are the fields of a record.
_TAGS = {
    **{x: x.lower() for x in ("Census", "Design", "Factor", "Interaction", "Node", "Plan")},
    **{x: x.lower() for x in ("Population", "Rates", "Sandwich", "Schema", "Snippet", "Status")},
    **{x: x.lower() for x in ("Tangents", "Term", "Trace")},
    **{x: f"{x.lower()}_term" for x in ("Group", "Offset", "Ridge", "Strata")},
    **{f"{x}Columns": x.lower() for x in ("Group", "Net", "Ridge", "Smooth")},
    **{f"{x}Column": x.lower() for x in ("Offset", "Strata")},
    "GroupSlope": "group_slope_term",
    "OutcomeColumns": "outcomes",
    "FitState": "fit_state",
}
_SPEC = (
    "family tail tail_weight cure_by horizon baseline knots spacing monotone time_scale bins "
    "standardize pinned_value penalty_order ridge level_sd nu a b intercept_mean intercept_sd "
    "incidence_sd latency_sd"
)


def accept_old_pickles() -> None:
    """Make every old path lead somewhere. Call this once all records are registered."""
    for path, names in _PATHS.items():
        if module := _module_at(f"torchcure.{path}"):
            vars(module).setdefault("__getattr__", partial(_class_in, path, names.split()))
    for tag, convert in _HOLDERS.values():
        _accept_old_state(BY_TAG[tag].kind, convert)
    # Lightning keeps a Spec in its checkpoints, which load with weights_only=True.
    torch.serialization.add_safe_globals([(BY_TAG["spec"].kind, "torchcure.model.spec.Spec")])


def _module_at(path: str) -> ModuleType | None:
    """The live module, or an empty one if it is gone. None if it needs an optional library."""
    if path not in sys.modules:
        parent = _module_at(path.rpartition(".")[0])
        # Only beside its parent: an editable install could offer another checkout's module.
        if not PathFinder.find_spec(path, getattr(parent, "__path__", [])):
            sys.modules[path] = ModuleType(path)
            vars(sys.modules[path])["__path__"] = []
        elif path.endswith("sklearn"):
            return None
    return import_module(path)


def _class_in(path: str, names: list[str], name: str) -> type:
    if name not in names:
        raise AttributeError(f"module 'torchcure.{path}' has no attribute {name!r}")
    if name in _PUBLIC:
        return reduce(getattr, _PUBLIC[name].split("."), sys.modules["torchcure"])  # type: ignore[return-value]
    return BY_TAG[_HOLDERS[name][0]].kind if name in _HOLDERS else _bag(name)


@cache
def _bag(name: str) -> type:
    if name in _TUPLES:
        return type(name, (tuple,), {"__new__": lambda kind, *values: tuple.__new__(kind, values)})
    return type(name, (dict,) if name == "_Slices" else (), {})


def _accept_old_state(kind: Any, convert: Callable[[dict[str, Any]], Contents]) -> None:
    """Pickle gives an old state to a bare object, whereas one of today is built before that."""
    set_state = kind.__setstate__

    def set_any_state(self: Any, state: dict[str, Any]) -> None:
        if not vars(self):
            state = dict(state)
            vars(self).update(vars(decode(convert(state), from_file=False)))
        set_state(self, state)

    kind.__setstate__ = set_any_state


def _attributes(bag: Any) -> dict[str, Any]:
    if isinstance(bag, tuple):
        return dict(zip(_TUPLES[type(bag).__name__].split(), bag, strict=False))
    return {name: x for name, x in vars(bag).items() if not name.startswith("_")}


def _plain(old: Any) -> Any:
    """The contents of whatever bags a value holds. Anything else is left as it is."""
    if type(old) in (list, tuple):
        return type(old)(map(_plain, old))
    if type(old) is dict:
        return {key: _plain(value) for key, value in old.items()}
    name = type(old).__name__
    if not type(old).__module__.startswith("torchcure.") or name not in _TAGS | {"Run": "run"}:
        return old
    fields = _attributes(old)
    if name == "Run":
        return _run(fields)
    if name == "Plan":
        return plan_contents(fields)
    fields.pop("function", None)  # What a live Snippet compiled.
    return tagged(_TAGS[name], **_plain(fields))


def _run(old: dict[str, Any]) -> Contents:
    kept = ("model", "trace", "plan", "digest", "partial", "doubts", "sandwich")
    coordinates = _attributes(old["coordinates"])
    return tagged(
        "run",
        **{name: _plain(old.get(name)) for name in kept},
        sampler=tagged("sampler_state", coordinates=coordinates, tuning=old["tuning"]),
        saved_rhat=old["mixing"][2] if "mixing" in old else None,
    )


def _record_text(bag: Any) -> str:
    """From a head's record, or from a baseline."""
    old = vars(bag)
    spec = {name: getattr(old["spec"], name) for name in _SPEC.split()}
    return record_text(old["horizon"], spec, old["cuts"], old.get("clock"), old.get("last_event"))


# Each of these removes the release's own attributes from a state, and leaves any others there.
def _head(state: dict[str, Any]) -> Contents:
    for name in ("_baseline", "_digits", "_late_events", "_stamp"):
        state.pop(name, None)
    record, start = _record_text(state.pop("_record")), state.pop("initial_log_theta")
    return tagged("head", record=record, spec=state.pop("_asked"), initial_log_theta=start)


def _regression(state: dict[str, Any]) -> Contents:
    layout, head = vars(state.pop("_layout")), state["_modules"]["head"]
    shape = {"widths": layout["widths"], "terms": _plain(layout["others"])}
    return tagged("regression", horizon=head.horizon, spec=head.spec, **shape)


def _distribution(state: dict[str, Any]) -> Contents:
    curve = vars(state.pop("_curve"))

    def by_stratum(name: str) -> Any:
        if curve.get("stratum") is None:
            return curve[name]
        strata = curve["increments"].shape[-1] // len(vars(curve["baseline"])["node_basis"])
        return curve[name].unflatten(-1, (strata, -1))

    is_forecast = curve.get("power") is not None
    return tagged(
        "distribution",
        log_theta=state.pop("log_theta"),
        log_risk=state.pop("log_risk"),
        record=_record_text(curve["baseline"]),
        phi=by_stratum("phi"),
        stratum=curve.get("stratum"),
        beyond=(by_stratum("increments")[..., -1:], by_stratum("power")) if is_forecast else None,
    )


def _networks(state: dict[str, Any]) -> Contents:
    old = vars(state.pop("_modules"))
    copies = {name: old[f"_{name}"] for name in ("buffers", "learnt", "probes", "answers")}
    return tagged(
        "network_posterior",
        posterior=state.pop("_posterior"),
        modules=tagged("modules", members=old["members"], **copies),
        tangents=_plain(state.pop("_tangents")),
    )


def _holding(tag: str, *names: str) -> tuple[str, Callable[[dict[str, Any]], Contents]]:
    """For a class whose attributes are its fields, but for any leading underscore."""

    def convert(state: dict[str, Any]) -> Contents:
        return tagged(tag, **{x.lstrip("_"): _plain(state.pop(x)) for x in names if x in state})

    return tag, convert


# The objects that users hold, with their tags.
_HOLDERS = {
    "CausesFit": _holding("causes_fit", "_fits"),
    "CureDistribution": ("distribution", _distribution),
    "CureHead": ("head", _head),
    "Fit": _holding("fit", "_state"),
    "LifeTable": _holding("life_table", "_population"),
    "Link": _holding("link", "population", "age", "year", "unit", "multiplier"),
    "NetworkPosterior": ("network_posterior", _networks),
    "Posterior": _holding("posterior", "_run"),
    "PromotionTimeCure": ("regression", _regression),
}
