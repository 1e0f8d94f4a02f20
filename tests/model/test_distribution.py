import json
import math
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

from torchcure.model.spec import Spec
from torchcure.nn.head import CureHead
from torchcure.nn.recorded import curve_at

REFERENCE = json.loads(
    (Path(__file__).parents[1] / "reference/log_likelihood.json").read_text("utf-8")
)
POPULATIONS = pytest.mark.parametrize("among", ["population", "susceptible"])
FAMILIES = pytest.mark.parametrize("family", ["promotion", "mixture"])


def double(values):
    return torch.tensor(values, dtype=torch.float64)


ETA, LOG_RISK = double([0.4, -1.2, 1.1, 0.0]), double([0.3, -0.5, 0.9, 0.0])
ALL, NONE = torch.ones(4), torch.zeros(4)


def at_own(method, time):
    return method(time[:, None])[:, 0]


@pytest.mark.parametrize(
    ("name", "spec", "tolerance"),
    [
        ("paper", Spec.paper(), 1e-7),
        ("zero_tail", Spec(tail="zero"), 1e-4),
        ("open_tail", Spec(), 1e-4),
        ("open_tail", Spec(tail="open"), 1e-4),
    ],
)
def test_rows_equal_the_reference(name, spec, tolerance):
    case = REFERENCE[name]
    head = CureHead(case["horizon"], spec, dtype=torch.float64)
    with torch.no_grad():
        head.phi.copy_(double(case["phi"][: len(head.phi)]))
    distribution = head(double(REFERENCE["log_theta"]), double(REFERENCE["log_risk"]))
    rows = distribution.log_prob(double(REFERENCE["time"]), double(REFERENCE["event"]))
    assert_close(rows, double(case["log_likelihood"]), atol=tolerance, rtol=0)


def test_curves_equal_the_textbook_formulas(spec, make_head):
    head, times = make_head(spec), double([0.0, 0.3, 2.0, 7.0])
    cumulative = curve_at(head, head.phi).cumulative_hazard(times)
    latent_survival = torch.exp(-cumulative) ** LOG_RISK.exp()[:, None]
    if spec.family == "promotion":
        cure = torch.exp(-ETA.exp())[:, None]
        survival = cure ** (1 - latent_survival)
    else:
        cure = torch.sigmoid(-ETA)[:, None]
        survival = cure + (1 - cure) * latent_survival
    distribution = head(ETA, LOG_RISK)
    assert_close(distribution.cure_probability, cure[:, 0])
    assert_close(distribution.survival(times), survival)
    assert_close(distribution.survival(times, "susceptible"), (survival - cure) / (1 - cure))
    assert_close(distribution.cure_given(times), (cure / survival).diagonal())


@POPULATIONS
def test_hazard_is_the_slope_of_minus_log_survival(exact_spec, make_head, among):
    distribution = make_head(exact_spec)(ETA, LOG_RISK)
    past = [] if exact_spec.tail == "zero" else [8.5, 12.0]
    times = double([1e-3, 0.3, 1.7, 5.0, 8.0, *past]).repeat(4, 1).requires_grad_()
    (slope,) = torch.autograd.grad(distribution.survival(times, among).log().sum(), times)
    # The slope is that of the quadrature's interpolant, one order less accurate than its integral.
    assert_close(distribution.hazard(times, among), -slope, atol=0, rtol=1e-3)


@POPULATIONS
def test_survival_falls_from_one_to_its_limit_in_the_order_given(spec, make_head, among):
    distribution = make_head(spec)(ETA, LOG_RISK)
    times = torch.cat([torch.linspace(0, 8, 1001).double(), double([8.001, 1e6, math.inf])])
    survival = distribution.survival(times, among)
    assert (survival[:, 0] == 1).all()
    assert (survival.diff() <= 0).all()
    assert_close(survival[:, -1], distribution.cure_probability * (among == "population"))
    assert not distribution.hazard(times, among).isnan().any()
    order = torch.randperm(len(times))
    assert_close(distribution.survival(times[order], among), survival[:, order])


@FAMILIES
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_accuracy_where_subtracting_the_cure_probability_would_cancel(family, dtype):
    # With φ = 0 and T = 1, H0(t) = t and h0 = 1.
    head = CureHead(1.0, Spec(family=family, tail="open"), dtype=dtype)
    eta, times = double([-50.0, 0.0, 2.0]), double([30.0, 60.0])
    theta = eta.exp()[:, None]
    expected = torch.exp(-times).expand(3, 2)
    if family == "promotion":
        expected = torch.expm1(theta * expected) / torch.expm1(theta)
    distribution = head(eta.to(dtype))
    close = {"atol": 0, "rtol": 1e3 * torch.finfo(dtype).eps, "check_dtype": False}
    assert_close(distribution.survival(times, "susceptible"), expected, **close)
    assert_close(distribution.hazard([50.0, 1e4], "susceptible"), torch.ones(3, 2), **close)
    assert_close(distribution.log_hazard(1e4), eta - 1e4, **close)


@POPULATIONS
def test_conditional_survival_is_a_ratio(spec, make_head, among):
    distribution = make_head(spec)(ETA, LOG_RISK)
    times, survived = double([0.5, 2.0, 6.0, 20.0]), double([0.0, 1.0, 2.0, 5.0])
    ratio = distribution.survival(times, among) / distribution.survival(survived[:, None], among)
    assert_close(distribution.survival(times, among, survived=survived), ratio.clamp(max=1))


@FAMILIES
def test_whoever_outlives_a_zero_tail_is_cured(family, make_head):
    distribution = make_head(Spec(tail="zero", family=family))(ETA, LOG_RISK)
    assert (distribution.cure_given(9.0) == 1).all()
    assert (distribution.survival([10.0, math.inf], survived=9.0) == 1).all()
    assert (distribution.hazard(9.0) == 0).all()
    assert_close(distribution.log_prob(9 * ALL, NONE), distribution.cure_probability.log())


@POPULATIONS
def test_quantile_inverts_survival(exact_spec, make_head, among):
    distribution = make_head(exact_spec)(ETA, LOG_RISK)
    times = double([0.0, 0.01, 1.0, 4.4, 7.9, *([] if exact_spec.tail == "zero" else [11.0])])
    quantiles = distribution.quantile(1 - distribution.survival(times, among), among)
    assert_close(quantiles, times.expand(4, -1), atol=1e-4, rtol=0)


def test_the_last_quantiles(spec, make_head):
    distribution = make_head(spec)(ETA, LOG_RISK)
    susceptible = 1 - distribution.cure_probability[:, None]
    assert distribution.quantile(susceptible - 1e-6).isfinite().all()
    assert distribution.quantile(susceptible + 1e-6).isinf().all()
    last = distribution.quantile(1.0, "susceptible")
    assert last.tolist() == [8 if spec.tail == "zero" else math.inf] * 4


@FAMILIES
def test_time_to_cure_inverts_cure_given(family, make_head):
    distribution = make_head(Spec(family=family, tail="open"))(ETA, LOG_RISK)
    reached = distribution.cure_given(distribution.time_to_cure(0.7))
    assert_close(reached, distribution.cure_probability.clamp(min=0.7), atol=1e-5, rtol=0)


def test_samples_follow_the_survival_curve(exact_spec, make_head):
    head, n = make_head(exact_spec), 20_000
    state = torch.get_rng_state()
    rows = head(ETA.repeat(n), LOG_RISK.repeat(n))
    draws = rows.sample(torch.Generator().manual_seed(0)).reshape(n, 4, 1)
    times = double([0.3, 2.0, 7.0, 12.0, 1e9])
    expected = head(ETA, LOG_RISK).survival(times)
    error = (draws > times).double().mean(0) - expected
    assert (error.abs() < 4.5 * (expected * (1 - expected) / n).sqrt()).all()
    assert torch.equal(torch.get_rng_state(), state)


def test_log_prob_with_entry_and_background(spec, make_head):
    distribution = make_head(spec)(ETA, LOG_RISK)
    time, event = double([0.0, 3.0, 6.0, 11.0]), double([1, 0, 1, 0])
    survival, hazard = at_own(distribution.survival, time), at_own(distribution.hazard, time)
    assert_close(distribution.log_prob(time, event), (hazard**event * survival).log())

    for entry in (double([0.0, 1.0, 5.0, 2.0]), double([0.0, 3.0, 0.0, 9.0])):
        expected = hazard**event * survival / at_own(distribution.survival, entry)
        assert_close(distribution.log_prob(time, event, entry=entry), expected.log())

    background = double([0.0, 0.2, 0.1, 0.3])
    for status in (event, ALL):
        expected = (hazard + background) ** status * survival
        assert_close(distribution.log_prob(time, status, background=background), expected.log())


def test_log_prob_of_an_interval(exact_spec, make_head):
    distribution = make_head(exact_spec)(ETA, LOG_RISK)
    time, upper, entry = double([0, 1, 5, 7]), double([2, 1.001, 8, 12]), double([0, 0.5, 5, 1])
    mass = at_own(distribution.survival, time) - at_own(distribution.survival, upper)
    assert_close(distribution.log_prob(time, ALL, upper=upper), mass.log())
    delayed = mass / at_own(distribution.survival, entry)
    assert_close(distribution.log_prob(time, ALL, upper=upper, entry=entry), delayed.log())
    assert_close(distribution.log_prob(time, ALL, upper=time), distribution.log_prob(time, ALL))
    censored = distribution.log_prob(time, NONE, upper=upper * math.nan)
    assert_close(censored, distribution.log_prob(time, NONE))


@FAMILIES
def test_an_event_past_a_zero_tail_has_the_mass_that_is_left(family, make_head):
    distribution = make_head(Spec(tail="zero", family=family))(ETA, LOG_RISK)
    left = distribution.survival(8.0) - distribution.cure_probability
    assert_close(distribution.log_prob(double([8.001, 9, 50, 1e9]), ALL), left.log())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: d.survival([1.0, -1.0]), "times must not be negative"),
        (lambda d: d.hazard(math.nan), "times must not be negative or missing"),
        (lambda d: d.survival(torch.ones(3, 2)), "times must have shape"),
        (lambda d: d.survival(1.0, "cured"), "among"),
        (lambda d: d.cure_given([1.0, 2.0]), "survived"),
        (lambda d: d.quantile(1.5), "between 0 and 1"),
        (lambda d: d.time_to_cure(95), "probability"),
        (lambda d: d.log_prob(-ALL, ALL), "time must be finite and not negative"),
        (lambda d: d.log_prob(ALL, 2 * ALL), "event must be 0"),
    ],
)
def test_bad_arguments_are_named(make_head, call, message):
    with pytest.raises(ValueError, match=message):
        call(make_head()(ETA, LOG_RISK))


def test_an_interval_with_a_background_is_a_fall_in_all_cause_survival(exact_spec, make_head):
    distribution = make_head(exact_spec)(ETA, LOG_RISK)
    lower, upper = double([0.0, 2.0, 7.5, 9.0]), double([0.5, 2.1, 8.5, 9.5])
    rate = double([0.02, 0.0, 0.3, 0.1])
    near, far = (at_own(distribution.survival, time) for time in (lower, upper))
    expected = (near - far * (-rate * (upper - lower)).exp()).log()
    assert_close(distribution.log_prob(lower, ALL, upper=upper, background=rate), expected)
