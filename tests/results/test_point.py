import math
import pickle
from functools import partial

import pytest
import torch
from torch.testing import assert_close

import torchcure as tc
from torchcure.posterior.representative import posterior_mean
from torchcure.results.fit import state_of

SPECS = {
    "default": tc.Spec(),
    "pinned": tc.Spec(tail="pinned"),
    "mixture": tc.Spec(family="mixture", tail="zero"),
    "increasing": tc.Spec(monotone="increasing"),
    "decreasing": tc.Spec(monotone="decreasing"),
}
ROWS = tc.simulation.simulate(200, seed=1)
pytestmark = pytest.mark.filterwarnings("ignore::torchcure.ConvergenceWarning")


@pytest.fixture(scope="module", params=SPECS)
def fit(request, quick_fit):
    return quick_fit(ROWS, spec=SPECS[request.param])


def test_the_mean_has_the_mean_coefficients(fit):
    for name, values in fit.model.coefficients(
        posterior_mean(fit.model, state_of(fit).run.w)
    ).items():
        assert_close(values, fit.draws[name].mean((0, 1)))


def test_a_mean_whose_curves_are_central_is_kept(quick_fit):
    fit = quick_fit(ROWS)
    for _ in range(2):
        assert torch.equal(fit.to_module().vector(), state_of(fit).run.w.mean((0, 1)))
        fit.extend(10)


@pytest.mark.filterwarnings("ignore::torchcure.FollowUpWarning")
@pytest.mark.parametrize(
    "model",
    [
        {"spec": tc.Spec(tail="open"), "method": "mcmc", "chains": 16, "warmup": 100, "draws": 64},
        {
            "spec": tc.Spec(tail="forecast", baseline="steps"),
            "latency": "strata(w2)",
            "draws": 1000,
        },
    ],
    ids=["ridge", "forecast"],
)
def test_an_estimate_is_near_the_median_of_its_band(quick_fit, model, tmp_path):
    short = tc.simulation.simulate(600, setting=4, seed=0).assign(site=lambda f: f.index % 6)
    fit = quick_fit(short, **{"incidence": "w1 + w2 + (1 | site)", "latency": None} | model)
    new, times = short[:20], [fit.horizon * share for share in (0.1, 0.5, 1, 3, math.inf)]
    band = fit.survival(new, times, max_draws=10_000)
    estimate = fit.survival(new, times, point=True)["estimate"]
    assert ((estimate - band["median"]).abs() < (band["upper"] - band["lower"]) / 10).all()
    module = fit.to_module()
    assert module(*fit.design_matrices(new)).survival(times).flatten().tolist() == pytest.approx(
        estimate
    )
    assert not torch.equal(module.vector(), posterior_mean(fit.model, state_of(fit).run.w))
    fit.save(tmp_path / "fit")
    assert torch.equal(tc.load(tmp_path / "fit").to_module().vector(), module.vector())


def test_the_module_is_frozen_independent_and_picklable(fit):
    module, mode, matrices = fit.to_module(), fit.model.vector().clone(), fit.design_matrices(ROWS)
    assert not module.training
    assert not any(parameter.requires_grad for parameter in module.parameters())
    expected = module(*matrices).survival([1, 5])
    assert torch.equal(pickle.loads(pickle.dumps(module))(*matrices).survival([1, 5]), expected)
    module.float().assign(torch.zeros_like(mode))
    assert torch.equal(fit.model.vector(), mode)
    assert torch.equal(fit.to_module()(*matrices).survival([1, 5]), expected)
    assert module(*fit.design_matrices(ROWS[:0])).survival([1, 5]).shape == (0, 2)


@pytest.mark.parametrize("among", ["population", "susceptible"])
def test_an_estimate_is_the_modules_answer(fit, among):
    new, times, start = ROWS[:5], [0.0, 0.7, 6.0], torch.linspace(0, 4, 5).double()
    module = fit.to_module()
    law, other = (module(*fit.design_matrices(rows)) for rows in (new, ROWS[7:8]))
    given = {"survived": start, "point": True}
    pairs = [
        (fit.cure_probability(new, **given), law.cure_given(start)),
        (fit.survival(new, times, among, **given), law.survival(times, among, survived=start)),
        (fit.hazard(new, times, among, point=True), law.hazard(times, among)),
        (fit.quantile(new, 0.2, among, **given), law.quantile(0.2, among, survived=start)),
        (fit.time_to_cure(new, 0.5, point=True), law.time_to_cure(0.5)),
        (
            fit.hazard_ratio(new, ROWS[7:8], times, among, point=True),
            law.hazard(times, among) / other.hazard(times, among),
        ),
        (fit.average_cure(new, **given), law.cure_given(start).mean()),
        (fit.average_survival(new, times, point=True), law.survival(times).mean(0)),
    ]
    for frame, expected in pairs:
        assert frame.columns.tolist() == ["estimate"]
        assert_close(torch.tensor(frame["estimate"].to_numpy()), expected.flatten())


def test_every_other_estimate_lies_within_its_band(fit):
    calls = [fit.baseline_survival, fit.baseline_hazard, partial(fit.restricted_mean, ROWS[:3])]
    for call in calls:
        band, estimate = call([1, 5]), call([1, 5], point=True)["estimate"]
        assert estimate.between(band["lower"], band["upper"]).all()
    times = fit.sample_times(ROWS.iloc[[0] * 4_000], seed=0, point=True)["estimate"]
    expected = fit.survival(ROWS[:1], 4.0, point=True).iloc[0, 0]
    assert abs((times > 4).mean() - expected) < 4.5 * 0.5 / 4_000**0.5


def test_an_unseen_group_has_no_effect_on_an_estimate(trial, quick_fit):
    fit = quick_fit(trial, incidence="w2 + (1 | site)")
    estimate = fit.cure_probability({"w1": 0, "w2": 0, "site": "east"}, point=True).iloc[0, 0]
    intercept = fit.to_module().coefficients()["incidence"][0]
    assert estimate == pytest.approx((-intercept.exp()).exp().item())


@pytest.mark.parametrize("other", [{"draws": True}, {"max_draws": 10}])
def test_an_estimate_has_no_draws(fit, other):
    with pytest.raises(ValueError, match="Choose one of point=True"):
        fit.cure_probability(point=True, **other)


def test_the_module_exports_to_onnx(trial, quick_fit, tmp_path):
    import onnxruntime

    class Survival(torch.nn.Module):
        def __init__(self, model):
            super().__init__()
            self.model = model

        def forward(self, x, z):
            return self.model(x, z).survival(x.new_tensor([1.0, 5.0]))

    fit, path = quick_fit(trial, incidence="s(w1, k=5) + w2 + (1 | site)"), tmp_path / "fit.onnx"
    module, shapes = Survival(fit.to_module()).eval(), ({0: "rows"}, {0: "rows"})
    torch.onnx.export(module, fit.design_matrices(), path, dynamic_shapes=shapes, verbose=False)
    new = trial[:3].assign(site=["north", "east", "west"])
    x, z = fit.design_matrices(new)
    (survival,) = onnxruntime.InferenceSession(path).run(None, {"x": x.numpy(), "z": z.numpy()})
    expected = fit.survival(new, [1, 5], point=True).to_numpy().reshape(3, 2)
    assert survival == pytest.approx(expected)
