"""Several fits of the same rows, ranked by how well they predict."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchcure._torch_settings import with_default_settings
from torchcure.columns.reading import listed
from torchcure.columns.tables import as_frame
from torchcure.exceptions import ConvergenceWarning, DataWarning, warn
from torchcure.frames.state import FitState
from torchcure.imputation.pool import PooledState, as_fitted
from torchcure.inference.mode import search_mode
from torchcure.likelihood.target import CureTarget
from torchcure.model.data import OUTCOMES, CureData, case_weights, digest, has_digest, outcomes_of
from torchcure.model.spec import is_parametric
from torchcure.nn.regression import PromotionTimeCure
from torchcure.results import scores
from torchcure.results.causes_fit import CausesFit, joint_query, states_of
from torchcure.results.fit import Fit, state_of
from torchcure.terms.nets import NetColumns

_SHORTEST_TAIL = 5
# The estimate of k is shrunk towards 1/2, as if by so many more draws.
_PRIOR_DRAWS = 10

# What is left of the priors' precision. It keeps the search finite where the maximum is not.
_PRIOR_SHARE = 1e-7
_TOLERANCE = 1e-4
# An intercept at which the latent distribution's own tail, and not the cured, makes any plateau.
_FEW_CURED = 4.0

_COLUMNS = ["elpd", "se", "difference", "difference_se", "parameters", "aic", "bic", "cure"]


def smoothed_leave_one_out(log_likelihood: Tensor) -> tuple[Tensor, Tensor]:
    """Each subject's log p(its outcome | the others') and Pareto k, from (draws, subjects).

    The importance ratios are 1 / likelihood. The largest are replaced by the quantiles of a
    generalized Pareto distribution that is fitted to them, and whose shape is k.
    """
    draws, lowest = len(log_likelihood), log_likelihood.amin(0)
    count = min(math.ceil(min(draws / 5, 3 * math.sqrt(draws))), draws - 1)
    ratios = (lowest - log_likelihood).exp()  # at most 1
    largest = ratios.topk(count + 1, 0).values.flip(0)
    cutoff, tail = largest[0], largest[1:]
    smoothed, k = tail, torch.full_like(cutoff, math.inf)
    if count >= _SHORTEST_TAIL:
        k, scale = _generalized_pareto(tail - cutoff)
        levels = (torch.arange(count, dtype=k.dtype, device=k.device)[:, None] + 0.5) / count
        smoothed = (cutoff + scale * (-k * (-levels).log1p()).expm1() / k).clamp(max=1)
        # There is nothing to fit if the draws agree, or if the ratios of all but a few underflow.
        smoothed = smoothed.where(k.isfinite(), tail)
        k = k.where(k.isfinite(), torch.where(cutoff > 0.01, 0.0, math.inf))
    # A ratio times its likelihood is e^lowest, unless it was smoothed.
    weighted = draws - count + (smoothed / tail).nan_to_num(1.0, 1.0).sum(0)
    total = ratios.sum(0) + (smoothed - tail).sum(0)
    return torch.where(lowest.isinf(), lowest, lowest + (weighted / total).log()), k


def reliable_k(draws: int) -> float:
    """The k above which so many draws are too few."""
    return min(1 - 1 / math.log10(max(draws, 10)), 0.7)


def _generalized_pareto(excess: Tensor) -> tuple[Tensor, Tensor]:
    """Zhang and Stephens's (2009) estimate of the shape and scale, for each sorted column."""
    count = len(excess)
    points = 30 + int(math.sqrt(count))
    places = torch.arange(points, dtype=excess.dtype, device=excess.device)[:, None] + 0.5
    quartile = excess[int(count / 4 + 0.5) - 1]
    grid = 1 / excess[-1] + (1 - (points / places).sqrt()) / (3 * quartile)  # of −shape / scale
    shapes = torch.stack([(-point * excess).log1p().mean(0) for point in grid])
    profile = count * ((-grid / shapes).log() - shapes - 1)
    best = (profile.softmax(0) * grid).sum(0)
    shape = (-best * excess).log1p().mean(0)
    return (count * shape + _PRIOR_DRAWS / 2) / (count + _PRIOR_DRAWS), -shape / best


@torch.no_grad()
def maximum_log_likelihood(state: FitState) -> float:
    """The highest log-likelihood with no prior. A rounded event is on the scale of a density."""
    model, rows = state.run.model, state.schema.read(state.rows(None))
    target = CureTarget.of([model], [rows.to(state.run.device)])
    target = replace(target, prior_precision=_PRIOR_SHARE * target.prior_precision)
    points = [
        search_mode(replace(target, start=start[None]), tolerance=_TOLERANCE).expansion.point
        for start in _starts(model)
    ]
    highest = float(target.log_likelihood(torch.cat(points, 1)).nan_to_num(-math.inf).max())
    own = rows[: len(rows) - len(state.schema.external or ())]
    events = float(case_weights(own)[own.event].sum())
    return highest - events * math.log(state.schema.outcomes.step or 1.0)


def _starts(model: PromotionTimeCure) -> list[Tensor]:
    """The posterior mode, and with cure, a start on the way to any maximum that has none."""
    mode = model.vector()
    if model.spec.family == "none":
        return [mode]
    other = torch.zeros_like(mode)
    at = model.layout.split(other)
    at.incidence[0] = _FEW_CURED
    # Each of many latent causes has that much less of the hazard.
    log_rate = -_FEW_CURED if model.spec.family == "promotion" else 0.0
    at.baseline.copy_(mode.new_tensor(model.head.baseline.initial(log_rate)))
    return [mode, other]


@with_default_settings
def compare(fits: Mapping[Any, Fit | CausesFit], data: Any = None) -> pd.DataFrame:
    """Rank fits of the same rows by how well they predict a subject whom they have not seen.

    Args:
        fits: The fits, by name.
        data: Held-out rows to score. By default each fitted subject is left out in turn, by
            Pareto-smoothed importance sampling. That is also done if `data` are the fitted rows.

    Returns:
        A frame by name, best first. `elpd` is the total log score, and `se` its standard error.
        `difference` is from the best fit's, with an error that is paired by subject. `aic` and
        `bic` use the maximum of the likelihood, and `parameters` counts what was maximised. For a
        penalized or imputed model they are NaN, and `parameters` is the effective number. `cure` is
        the posterior median of the scored subjects' cured fraction.

    Example:
        >>> import torchcure as tc
        >>> data = tc.simulation.simulate(300, seed=0)
        >>> options = dict(time="time", event="event", method="laplace", seed=0)
        >>> options["spec"] = tc.Spec.parametric("weibull")
        >>> fits = {x: tc.fit(data, incidence=x, **options) for x in ("w2", "w1 + w2")}
        >>> tc.compare(fits)["parameters"].to_dict()
        {'w1 + w2': 5.0, 'w2': 4.0}
    """
    if not isinstance(fits, Mapping) or not fits:
        raise TypeError('fits must be a dict of fits by name, such as {"weibull": fit}.')
    given = None if data is None else as_frame(data)
    fits = {name: _with_rows(fit, given) for name, fit in fits.items()}
    are_fitted = {name: given is None or _is_fitted(fit, given) for name, fit in fits.items()}
    rows = {name: _states(fit)[0].rows(given) for name, fit in fits.items()}
    _refuse_unlike(fits, rows)

    by_subject = {x: _scores(fits[x], None if are_fitted[x] else given) for x in fits}
    weights, importance = next(iter(by_subject.values()))[scores.WEIGHTS].to_numpy().T
    totals = {x: scores.total(own["elpd"], weights, importance) for x, own in by_subject.items()}
    table = pd.DataFrame(totals, _COLUMNS[:2]).T.sort_values("elpd", ascending=False, kind="stable")
    best = by_subject[table.index[0]]["elpd"].to_numpy()
    # The likelihoods can be compared only if they are of the same rows and outside counts.
    likelihoods = {_likelihood_key(fit) for fit in fits.values()} - {None}
    others = [
        (
            *scores.total(by_subject[x]["elpd"].to_numpy() - best, weights, importance),
            *_criteria(fits[x], by_subject[x] if are_fitted[x] else None, len(likelihoods) == 1),
            fits[x].average_cure(rows[x])["median"].item(),
        )
        for x in table.index
    ]
    table[_COLUMNS[2:]] = others
    warn(*_unreliable(fits, by_subject), *_flattered(fits, rows, are_fitted))
    return table


def _states(fit: Fit | CausesFit) -> list[FitState]:
    return states_of(fit) if isinstance(fit, CausesFit) else [state_of(fit)]


def _is_fitted(fit: Fit | CausesFit, frame: pd.DataFrame) -> bool:
    def holds(state: FitState) -> bool:
        if isinstance(state, PooledState) and state.has_gaps(frame):
            return as_fitted(state, frame, "compare" if state.frame is None else None) is None
        return has_digest(state.schema.read(frame), state.run.digest)

    return all(len(frame) == state.census.rows and holds(state) for state in _states(fit))


def _with_rows(fit: Fit | CausesFit, frame: pd.DataFrame | None) -> Fit | CausesFit:
    """A fit that was saved without its rows gets them back, if these are they."""
    if _states(fit)[0].frame is not None or frame is None or not _is_fitted(fit, frame):
        return fit
    states = [replace(state, frame=frame) for state in _states(fit)]
    return CausesFit(states) if isinstance(fit, CausesFit) else Fit(*states)


def _refuse_unlike(fits: Mapping[Any, Any], frames: Mapping[Any, pd.DataFrame]) -> None:
    """Scores can be compared only if they are of the same outcomes, on the same scale."""

    def described(name: Any) -> dict[str, list[Any]]:
        columns, frame = [x.schema.outcomes for x in _states(fits[name])], frames[name]
        read, subjects = [x.read(frame) for x in columns], columns[0].subjects(frame)
        usual = {"entry": 0.0, "weights": 1.0, "background": 0.0}
        values = {
            key: [
                np.broadcast_to(own.get(key, usual.get(key, own["time"])), len(frame))
                for own in read
            ]
            for key in OUTCOMES
        }
        return {
            "causes": [len(columns)],
            "numbers of rows": [len(frame)],
            "rounding (give every fit the same rounding=)": [columns[0].step or 0.0],
            "times, or the order of their rows": values["time"] + values["upper"] + values["entry"],
            "events": values["event"],
            "weights": values["weights"],
            "background hazards": values["background"],
            "subjects": [subjects[0] if subjects else np.arange(len(frame))],
        }

    first, *others = fits
    expected = described(first)
    for name in others:
        for what, values in described(name).items():
            if not np.allclose(values, expected[what], rtol=1e-6, atol=0):
                raise ValueError(
                    f"Fits {first!r} and {name!r} differ in their {what}, so their scores cannot "
                    "be compared. They must read the same rows in the same way."
                )


def _scores(fit: Fit | CausesFit, held_out: pd.DataFrame | None) -> pd.DataFrame:
    """Each subject's `elpd` and weights, and if it was fitted, its `k` and its score as fitted."""

    def left_out(values: Tensor) -> tuple[Tensor, ...]:
        return *smoothed_leave_one_out(values), scores.log_mean_exp(values)

    reduction = scores.Reduction(["elpd", "k", "fitted"], left_out)
    if held_out is not None:
        reduction = scores.LOG_SCORE._replace(names=["elpd"])
    if isinstance(fit, Fit):
        return scores.by_subject(state_of(fit), held_out, reduction)
    query, own = joint_query(fit, draws=True)
    parts = scores.by_cause(states_of(fit), query, own, held_out, reduction)
    combined = {
        name: (np.max if name == "k" else np.sum)([part[name] for part in parts], 0)
        for name in reduction.names
    }
    return parts[0].assign(**combined)


def _likelihood_key(fit: Fit | CausesFit) -> tuple[str, ...] | None:
    """What tells the data of one maximum likelihood from another's. None if the fit has none."""
    keys = []
    for state in _states(fit):
        model, outcomes = state.run.model, state.schema.outcomes
        is_plain = is_parametric(model.spec) and len(model.layout.penalized) == 1
        is_plain &= not (isinstance(state, PooledState) and len(state.run.members) > 1)
        if not is_plain or outcomes.sampling_weights is not None or state.frame is None:
            return None
        keys.append(digest(outcomes_of(state.schema.read(state.frame))))
    return tuple(keys)


def _criteria(
    fit: Fit | CausesFit, left_out: pd.DataFrame | None, is_comparable: bool
) -> tuple[float, float, float]:
    """The number of parameters, AIC and BIC."""
    states = _states(fit)
    if _likelihood_key(fit) is None:
        if states[0].frame is None:
            return math.nan, math.nan, math.nan
        own = _scores(fit, None) if left_out is None else left_out
        return own["weight"] @ (own["fitted"] - own["elpd"]), math.nan, math.nan
    count = sum(state.run.model.layout.size for state in states)
    deviance = -2 * sum(map(maximum_log_likelihood, states)) if is_comparable else math.nan
    subjects = scores.subject_weights(states[0], states[0].rows(None))["weight"].sum()
    return count, deviance + 2 * count, deviance + math.log(subjects) * count


def _unreliable(fits: Mapping[Any, Any], tables: Mapping[Any, pd.DataFrame]) -> Iterator[Warning]:
    found = []
    for name, table in tables.items():
        limit = reliable_k(min(math.prod(state.run.shape) for state in _states(fits[name])))
        if "k" in table and (count := ((table["k"] > limit) & (table["weight"] > 0)).sum()):
            found.append(f"{count:,} of {len(table):,} subjects in {name!r}")
    if found:
        yield ConvergenceWarning(
            f"Leave-one-out is unreliable: Pareto k is too high for {', '.join(found)}. A fit "
            'changes too much without them, or has too few draws. Use method="mcmc" or more draws, '
            "or score held-out data."
        )


def _flattered(
    fits: Mapping[Any, Any], frames: Mapping[Any, pd.DataFrame], are_fitted: Mapping[Any, bool]
) -> Iterator[Warning]:
    def has_late_event(state: FitState, frame: pd.DataFrame) -> bool:
        if not state.run.baseline.tail.drops:
            return False
        rows = CureData(**state.schema.outcomes.read(frame))
        last = rows.time if rows.upper is None else rows.upper
        return bool((rows.event & state.run.baseline.exhausted(last)).any())

    def has_net(state: FitState) -> bool:
        return any(isinstance(term, NetColumns) for term in state.schema.others.values())

    if late := [x for x in fits if any(has_late_event(y, frames[x]) for y in _states(fits[x]))]:
        yield DataWarning(
            f"The score of {listed(late)} cannot be compared with the others: a zero tail gives an "
            "event past its horizon a probability, where other fits give a density. Use a later "
            'horizon, or tail="thin".'
        )
    if trained := [x for x in fits if are_fitted[x] and any(map(has_net, _states(fits[x])))]:
        yield DataWarning(
            f"Leave-one-out flatters {listed(trained)}, whose network was trained on the subjects "
            "who are left out. Score held-out data."
        )
