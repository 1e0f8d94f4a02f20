"""`tc.evaluate`, against its peers and against its definitions, and on bad input."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import optimize
from sksurv import metrics
from sksurv.nonparametric import cumulative_incidence_competing_risks
from sksurv.util import Surv
from torchsurv.metrics.auc import Auc
from torchsurv.metrics.brier_score import BrierScore
from torchsurv.metrics.cindex import ConcordanceIndex
from torchsurv.stats.ipcw import get_ipcw

import torchcure as tc

TIMES = np.array([0.45, 0.85, 1.45])


def sample(rows=300, tied=False, seed=0):
    """Risks, times and causes. If `tied`, all three tie, and events tie with censorings too."""
    random = np.random.default_rng(seed)
    x = random.normal(size=rows)
    ends, censorings = random.exponential(np.exp(-x)), random.exponential(2.0, rows)
    if tied:
        x, ends, censorings = x.round(), np.ceil(10 * ends) / 10, np.ceil(10 * censorings) / 10
    risk = 1 - np.exp(-np.exp(0.8 * x.clip(-2, 2))[:, None] * TIMES)
    return risk, np.minimum(ends, censorings), (ends <= censorings) * random.integers(1, 3, rows)


RISK, TIME, CAUSE = sample()
EVENT = CAUSE > 0


@pytest.mark.parametrize("tied", [False, True])
def test_the_metrics_are_those_of_both_peers(tied):
    risk, time, cause = sample(tied=tied)
    found, event = tc.evaluate(risk, time, cause > 0, TIMES)["estimate"], cause > 0
    # The peers' weights count a censoring at an event's own time as before it, so it is moved.
    time = time + 0.01 * ~event * tied
    y, same = Surv.from_arrays(event, time), {"rel": 1e-9}
    uno = [metrics.concordance_index_ipcw(y, y, risk[:, k], t)[0] for k, t in enumerate(TIMES)]
    assert list(found["concordance"]) == pytest.approx(uno, **same)
    assert list(found["auc"]) == pytest.approx(
        metrics.cumulative_dynamic_auc(y, y, risk, TIMES)[0], **same
    )
    assert list(found["brier"]) == pytest.approx(
        metrics.brier_score(y, y, 1 - risk, TIMES)[1], **same
    )
    integral = metrics.integrated_brier_score(y, y, 1 - risk, TIMES)
    assert found["integrated_brier"].index.tolist() == list(TIMES[1:])
    assert found["integrated_brier"].iloc[-1] == pytest.approx(integral, **same)

    risk, time, times = (torch.tensor(x, dtype=torch.float32) for x in (risk, time, TIMES))
    event, same = torch.tensor(event), {"rel": 1e-4}
    weights = {"weight": get_ipcw(event, time), "weight_new_time": get_ipcw(event, time, times)}
    uno = ConcordanceIndex()(risk[:, 1], event, time, weight=weights["weight"], tmax=times[1])
    assert found["concordance"].iloc[1] == pytest.approx(uno.item(), **same)
    auc = Auc()(risk, event, time, new_time=times, **weights)
    assert list(found["auc"]) == pytest.approx(auc.tolist(), **same)
    brier = BrierScore()(1 - risk, event, time, new_time=times, **weights)
    assert list(found["brier"]) == pytest.approx(brier.tolist(), **same)


def by_definition(risk, time, cause, weights, t):
    """The metrics of cause 1, from every pair of rows."""

    def uncensored(before):
        cuts = np.unique(time[(cause == 0) & (time < before)])
        leave = [weights[(time == s) & (cause == 0)].sum() for s in cuts]
        return np.prod(
            [1 - c / (c + weights[time > s].sum()) for s, c in zip(cuts, leave, strict=True)]
        )

    own = np.array([uncensored(x) for x in time])
    case, other = (weights * ((time <= t) & (cause == k)) / own for k in (1, 2))
    control = other + weights * ((time > t) | (time == t) & (cause == 0)) / uncensored(t)
    wins = (risk[:, None] > risk) + 0.5 * (risk[:, None] == risk)
    outlasts = (time > time[:, None]) | (time == time[:, None]) & (cause == 0)
    pairs = case[:, None] * np.where(outlasts, weights / own[:, None], other)
    brier, share = (case @ (1 - risk) ** 2 + control @ risk**2), case.sum() / weights.sum()

    def score(b):
        x = np.log(-np.log(1 - risk))
        hazard = np.exp(b[0] + b[1] * x)
        return np.stack([x**0, x]) @ (case * hazard / np.expm1(hazard) - control * hazard)

    return [
        (pairs * wins).sum() / pairs.sum(),
        case @ wins @ control / case.sum() / control.sum(),
        brier / weights.sum(),
        1 - brier / weights.sum() / (share * (1 - share)),
        case.sum() / (weights @ risk),
        optimize.fsolve(score, [-0.5, 0.5], xtol=1e-12)[1],
    ]


def test_competing_risks_with_weights_and_ties_follow_the_definitions():
    risk, time, cause = sample(60, tied=True)
    risk, weights = risk[:, 1], np.random.default_rng(1).uniform(0.5, 3, 60)
    assert {0, 1} <= set(cause[time == 0.4])
    found = tc.evaluate(risk, time, cause, 0.4, cause=1, sampling_weights=weights)
    wanted = np.array(by_definition(risk, time, cause, weights, 0.4))
    assert list(found["estimate"]) == pytest.approx(wanted)

    # The standard errors are those of numerical derivatives by each subject's weight.
    nudged = [by_definition(risk, time, cause, weights * (1 + x), 0.4) for x in 1e-6 * np.eye(60)]
    errors = np.linalg.norm((np.array(nudged) - wanted) / 1e-6, axis=0)
    links = [*[lambda p: np.log(p / (1 - p))] * 3, lambda x: -np.log(1 - x), np.log, lambda x: x]
    for link, error, (value, lower, upper) in zip(links, errors, found.to_numpy(), strict=True):
        slope = (link(value + 1e-7) - link(value)) / 1e-7
        assert link(upper) - link(lower) == pytest.approx(2 * 1.959964 * error * slope, rel=1e-3)


def test_the_observed_risk_is_aalen_johansens():
    risk, time, cause = sample(tied=True)
    at, curves = cumulative_incidence_competing_risks(cause, time)
    found = tc.evaluate(risk, time, cause, TIMES, cause=2).loc["observed_over_expected", "estimate"]
    assert list(found * risk.mean(0)) == pytest.approx(curves[2, np.searchsorted(at, TIMES) - 1])


def test_counts_repeat_rows_and_sampling_weights_have_no_scale():
    counts = np.arange(300) % 3
    repeated = tc.evaluate(*(x.repeat(counts, 0) for x in (RISK, TIME, EVENT)), TIMES)
    pd.testing.assert_frame_equal(tc.evaluate(RISK, TIME, EVENT, TIMES, weights=counts), repeated)
    scaled = tc.evaluate(RISK, TIME, EVENT, TIMES, sampling_weights=np.full(300, 40.0))
    pd.testing.assert_frame_equal(scaled, tc.evaluate(RISK, TIME, EVENT, TIMES))


def test_differences_are_paired():
    rival = RISK * np.random.default_rng(0).uniform(0.95, 1, (300, 1))
    own, other = (tc.evaluate(x, TIME, EVENT, TIMES) for x in (RISK, rival))
    found = tc.evaluate(RISK, TIME, EVENT, TIMES, versus=rival)
    assert list(found["estimate"]) == pytest.approx(list(own["estimate"] - other["estimate"]))
    assert ((found["upper"] - found["lower"]) < 0.5 * (own["upper"] - own["lower"])).all()
    assert np.allclose(tc.evaluate(RISK, TIME, EVENT, TIMES, versus=RISK), 0)


def test_subgroups_and_landmarks_select_rows():
    arm, entry = pd.Series(["b", "a"] * 150, name="arm"), TIME * (np.arange(300) % 3 == 0) / 2
    found = tc.evaluate(RISK, TIME, EVENT, TIMES, by=arm, entry=entry, survived=0.2)
    own = (arm == "b").to_numpy() & (entry <= 0.2) & (TIME > 0.2)
    assert found.index.names == ["arm", "metric", "time"]
    assert found.loc["b"].equals(tc.evaluate(RISK[own], TIME[own], EVENT[own], TIMES))


def test_tensors_are_read_and_times_may_come_in_any_order():
    risk = torch.tensor(RISK[:, ::-1].copy(), requires_grad=True)
    with torch.inference_mode():
        found = tc.evaluate(risk, torch.tensor(TIME), torch.tensor(EVENT), TIMES[::-1])
    assert found.equals(tc.evaluate(RISK, TIME, EVENT, TIMES))


def test_infinity_gives_the_cure_auc_of_all_the_events():
    time, event = np.minimum(TIME, 2.0), EVENT & (TIME < 1)
    found = tc.evaluate(RISK[:, 0], time, event, np.inf)
    wanted = tc.evaluate(RISK[:, 0], time, event, time[event].max())
    assert found.index.tolist() == [("concordance", np.inf), ("auc", np.inf)]
    assert np.array_equal(found, wanted[:2])


@pytest.mark.parametrize("risk", [np.full(300, 0.4), 0.2 + 0.5 * (TIME <= 1)])
def test_a_slope_with_no_finite_estimate_is_nan(risk):
    found = tc.evaluate(risk, TIME, EVENT, 1.0).droplevel("time")
    assert found.loc["calibration_slope"].isna().all()
    assert found.drop("calibration_slope").notna().all(axis=None)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"times": [0.5, 1, 99]}, "past the rows' follow-up"),
        ({"times": [1e-9, 0.5, 1]}, "no case"),
        ({"event": np.ones(300), "times": [0.5, 1, TIME.max()]}, "no control"),
        ({"times": [1, 1, 2]}, "repeated"),
        ({"risk": 2 * RISK}, "from 0 to 1"),
        ({"versus": RISK * np.nan}, "versus must hold probabilities"),
        ({"risk": RISK.T}, "a row for each of the 300"),
        ({"event": EVENT[1:]}, "event must hold one value for each"),
        ({"risk": pd.DataFrame(RISK)[::-1], "time": pd.Series(TIME)}, "different row labels"),
        ({"risk": pd.DataFrame(RISK, columns=TIMES[::-1])}, "is for the times"),
        ({"event": CAUSE}, "cause="),
        ({"event": CAUSE, "cause": 3}, "cause must be one of"),
        ({"entry": TIME / 2}, "survived=s"),
        ({"weights": -TIME}, "'weights' is negative"),
        ({"by": EVENT}, "For by = False: There is no case"),
        ({"level": 95}, "level must be"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(ValueError, match=message):
        tc.evaluate(**{"risk": RISK, "time": TIME, "event": EVENT, "times": TIMES} | changes)


def test_dominant_weights_and_survival_in_place_of_risk_are_warned_of():
    with pytest.warns(tc.DataWarning, match="censoring weights dominate"):
        tc.evaluate(RISK[:, 0], TIME, EVENT, np.sort(TIME)[-3])
    with pytest.warns(tc.DataWarning, match="pass 1 - risk"):
        tc.evaluate(1 - RISK, TIME, EVENT, TIMES)
