"""`CureHead` on the tensors that a training loop hands it."""

import itertools
import math

import pytest
import torch
from torch.testing import assert_close

from torchcure.model.spec import Spec
from torchcure.nn.head import CureHead

TIME = torch.tensor([0.0, 0.0, 1.0, 3.0, 8.0, 9.0, 20.0])
EVENT = torch.tensor([1, 0, 1, 0, 1, 1, 0])
pytestmark = pytest.mark.filterwarnings("ignore::torchcure.FollowUpWarning")
many_late_events = pytest.mark.filterwarnings("ignore:.*past the head's horizon")


def loss_and_gradients(head, eta, log_risk, time, event, **options):
    eta, log_risk = eta.detach().requires_grad_(), log_risk.detach().requires_grad_()
    loss = head.loss(head(eta, log_risk), time, event, dataset_size=100, **options)
    return loss, *torch.autograd.grad(loss.sum(), (eta, log_risk, head.phi))


def test_a_batch_with_no_event_still_informs_every_parameter(spec, make_head):
    time = torch.tensor([1.0, 3.0, 6.0])
    head, zeros = make_head(spec, dtype=torch.float32), torch.zeros(3)
    loss, by_eta, by_risk, by_phi = loss_and_gradients(head, zeros, zeros, time, zeros)
    assert head.penalty() / 100 < loss < math.inf
    assert (by_eta > 0).all()
    assert (by_risk > 0).all()
    assert by_phi.isfinite().all()
    assert by_phi.any()


def log_f0(head, log_risk=None):
    """With θ = 1 survival is exp(−F). A thin tail takes F at the log risk, moved 0.5 towards 0."""
    log_risk = torch.zeros(1) if log_risk is None else log_risk - log_risk.clamp(-0.5, 0.5)
    return head(torch.zeros_like(log_risk), log_risk).survival(head.horizon).log().neg().log()


@pytest.mark.parametrize("tau", [None, 5.0])
def test_one_row_batches_add_up_and_count_the_penalty_once(make_head, tau):
    head, (eta, log_risk) = make_head(), torch.randn(2, 7)

    def loss(rows, reduction="mean"):
        batch = head(eta[rows], log_risk[rows])
        return head.loss(
            batch, TIME[rows], EVENT[rows], dataset_size=7, tau=tau, reduction=reduction
        )

    total = head.penalty(tau) - head(eta, log_risk).log_prob(TIME, EVENT).sum()
    total -= (EVENT * log_f0(head, log_risk.double())).sum()
    rows = torch.stack([loss([row]) for row in range(7)])
    assert_close(rows.sum(), total)
    assert_close(loss(slice(None), "none"), rows)
    assert_close(loss(slice(None), "sum"), total)
    assert_close(loss(slice(None)), total / 7)


def test_loss_takes_weights_and_other_outcomes(make_head):
    head, weights = make_head(), torch.arange(7)
    distribution = head(torch.randn(7))
    for outcomes in ({"entry": TIME / 4, "upper": TIME + 1}, {"background": torch.rand(7)}):
        loss = head.loss(
            distribution, TIME, EVENT, dataset_size=7, reduction="sum", weights=weights, **outcomes
        )
        rows = distribution.log_prob(TIME, EVENT, **outcomes)
        assert_close(loss, head.penalty() - (weights * (rows + EVENT * log_f0(head))).sum())


@pytest.mark.parametrize("n", [1, 7])
def test_any_mix_of_rows_and_columns_gives_one_value(make_head, n):
    head, columns = make_head(), (torch.randn(n), torch.randn(n), TIME[-n:], EVENT[-n:])
    expected = head(*columns[:2]).log_prob(*columns[2:])
    for shapes in itertools.product([(n,), (n, 1)], repeat=4):
        eta, log_risk, time, event = map(torch.reshape, columns, shapes)
        assert_close(head(eta, log_risk).log_prob(time, event), expected)


@pytest.mark.parametrize("name", ["log_theta", "log_risk", "time", "event", "weights"])
@pytest.mark.parametrize("shape", [(), (1,), (4,), (1, 3), (3, 2), (3, 3), (3, 1, 1)])
def test_other_shapes_raise(make_head, name, shape):
    head = make_head()
    given = dict.fromkeys(["log_theta", "log_risk", "time", "event", "weights"], torch.ones(3))
    given[name] = torch.ones(shape)
    with pytest.raises(ValueError, match=r"\(n,\) or \(n, 1\)"):
        head.loss(head(given.pop("log_theta"), given.pop("log_risk")), dataset_size=3, **given)


def extreme_rows():
    levels = torch.tensor([-60.0, -20.0, -3.0, 0.0, 3.0, 12.0, 30.0])
    eta, log_risk, row = torch.cartesian_prod(levels, levels, torch.arange(7.0)).T
    return eta, log_risk, TIME[row.long()], EVENT[row.long()]


@many_late_events
@pytest.mark.parametrize("kind", ["exact", "entry", "upper", "background"])
def test_extreme_predictors_in_float32_agree_with_float64(spec, make_head, kind):
    eta, log_risk, time, event = extreme_rows()
    columns = {"entry": time / 4, "upper": time + 2, "background": torch.full_like(time, 0.1)}
    options = {"reduction": "none"} | ({} if kind == "exact" else {kind: columns[kind]})
    head = make_head(spec, dtype=torch.float32)
    single = loss_and_gradients(head, eta, log_risk, time, event, **options)
    double = loss_and_gradients(head.double(), eta, log_risk, time, event, **options)
    assert single[0].dtype == torch.float32
    assert all(values.isfinite().all() for values in single)
    assert_close(single[:3], double[:3], atol=1e-4, rtol=1e-4, check_dtype=False)


@pytest.mark.parametrize("among", ["population", "susceptible"])
def test_extreme_predictors_give_sound_predictions(spec, make_head, among):
    eta, log_risk, *_ = extreme_rows()
    inputs = eta.clone().requires_grad_(), log_risk.clone().requires_grad_()
    head = make_head(spec, dtype=torch.float32)
    distribution, times = head(*inputs), [0.0, 1.0, 8.0, 50.0, math.inf]
    survival = distribution.survival(times, among)
    exact = make_head(spec)(eta, log_risk).survival(times, among)
    assert_close(survival, exact, atol=1e-4, rtol=0, check_dtype=False)
    assert ((survival >= 0) & (survival <= 1)).all()
    assert not distribution.hazard(times, among).isnan().any()

    median = distribution.quantile(0.5, among)
    assert (median >= 0).all()
    for prediction in (
        survival,
        distribution.survival(times, among, survived=0.5),
        distribution.cure_given(2.0),
        median.clamp(max=8),
    ):
        gradients = torch.autograd.grad(prediction.sum(), (*inputs, head.phi), retain_graph=True)
        assert all(gradient.isfinite().all() for gradient in gradients)


@many_late_events
def test_autocast_loses_nothing_inside_the_head(spec, make_head):
    head, (eta, log_risk, time, event) = make_head(spec, dtype=torch.float32), extreme_rows()
    expected = loss_and_gradients(head, eta, log_risk, time, event, reduction="none")
    with torch.autocast("cpu", torch.bfloat16):
        loss = head.loss(
            head(eta.bfloat16(), log_risk.bfloat16()),
            time,
            event,
            dataset_size=100,
            reduction="none",
        )
    assert_close(loss, expected[0])
    assert_close(torch.autograd.grad(loss.sum(), head.phi)[0], expected[3])


@pytest.mark.parametrize(
    ("time_dtype", "event_dtype"),
    [
        (torch.float64, torch.bool),
        (torch.int64, torch.uint8),
        (torch.int32, torch.int64),
        (torch.bfloat16, torch.float64),
    ],
)
def test_outcomes_of_any_dtype_suit_a_float32_network(time_dtype, event_dtype):
    time, event, eta = TIME.to(time_dtype), EVENT.to(event_dtype), torch.randn(7)
    rows = CureHead.from_outcomes(time, event)(eta).log_prob(time, event)
    assert_close(rows, CureHead.from_outcomes(TIME, EVENT)(eta).log_prob(TIME, EVENT))


@pytest.mark.parametrize("last", [0.1, 0.7, 123_456_789])
def test_rounding_never_puts_the_last_event_past_the_horizon(last):
    time = torch.tensor([last], dtype=torch.float64 if last < 1 else torch.int64)
    head = CureHead.from_outcomes(time, torch.ones(1))
    assert head.horizon == last
    for cast in (time, time.float()):
        assert head(torch.zeros(1)).hazard(cast) > 0


def test_an_event_later_than_every_training_event_has_a_finite_score(spec, make_data):
    data = make_data()
    head = CureHead.from_outcomes(data.time, data.event, spec)
    late, zeros = torch.tensor([1.01, 100.0]) * head.horizon, torch.zeros(2)
    results = loss_and_gradients(head, zeros, zeros, late, torch.ones(2))
    assert all(values.isfinite().all() for values in results)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dataset_size": 0}, "dataset_size"),
        ({"reduction": "average"}, "reduction"),
        ({"tau": -1.0}, "tau"),
        ({"weights": -torch.ones(7)}, "weights"),
    ],
)
def test_bad_loss_options_are_named(make_head, options, message):
    head = make_head()
    with pytest.raises(ValueError, match=message):
        head.loss(head(torch.zeros(7)), TIME, EVENT, **({"dataset_size": 7} | options))


def test_the_loss_refuses_a_raw_predictor(make_head):
    with pytest.raises(TypeError, match="must be the head's output"):
        make_head().loss(torch.zeros(7), TIME, EVENT, dataset_size=7)


def test_bad_horizons_are_refused():
    with pytest.raises(ValueError, match="horizon must be"):
        CureHead(0.0)
    with pytest.raises(ValueError, match=r"spec\.horizon is 5"):
        CureHead(3.0, Spec(horizon=5))


def test_a_forecast_head_trains_on_the_rows_as_they_stood_at_its_horizon(make_head):
    head, eta = make_head(Spec(tail="forecast")), torch.randn(7, requires_grad=True)
    seen = TIME.clamp(max=8), EVENT * (TIME <= 8)
    losses = [head.loss(head(eta), *rows, dataset_size=7) for rows in ((TIME, EVENT), seen)]
    assert_close(*losses)
    assert all(x.any() for x in torch.autograd.grad(losses[0], (eta, head.phi)))
    with pytest.raises(ValueError, match="no latency part"):
        head(eta, eta)


def test_an_output_stays_as_it_was_and_keeps_its_graph_whenever_it_is_first_read(make_head):
    head, eta = make_head(), torch.randn(7)
    law, expected = head(eta), head(eta).detach().hazard(TIME)
    with torch.no_grad():
        head.phi += 1
        assert_close(law.hazard(TIME), expected)
    assert torch.autograd.grad(law.survival(2.0).sum(), head.phi)[0].any()
