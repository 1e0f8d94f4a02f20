"""The standard parametric distributions, against SciPy's."""

import numpy as np
import pytest
import torch
from scipy import stats

import torchcure as tc

HORIZON = 4.0
TIMES = np.array([0.01, 0.3, 1.0, 3.0, 9.0])


class Gompertz:
    """SciPy's has no negative shape."""

    def __init__(self, shape, rate):
        self.shape, self.rate = shape, rate

    def sf(self, t):
        return np.exp(-self.rate * np.expm1(self.shape * t) / self.shape)

    def pdf(self, t):
        return self.rate * np.exp(self.shape * t) * self.sf(t)


def prentice(mu, sigma, q):
    return stats.gengamma(q**-2, q / sigma, scale=np.exp(mu) * (q**2) ** (sigma / q))


# From the reported parameters.
PEERS = {
    "exponential": lambda rate: stats.expon(scale=1 / rate),
    "weibull": lambda shape, scale: stats.weibull_min(shape, scale=scale),
    "gompertz": Gompertz,
    "loglogistic": lambda shape, scale: stats.fisk(shape, scale=scale),
    "lognormal": lambda meanlog, sdlog: stats.lognorm(sdlog, scale=np.exp(meanlog)),
    "gamma": lambda shape, rate: stats.gamma(shape, scale=1 / rate),
    "gengamma": prentice,
}
CASES = [(name, [-0.7, 0.2, 0.6]) for name in PEERS]
CASES += [("gompertz", [0.8, 0.2]), ("gengamma", [-0.7, 0.2, -1.3]), ("gengamma", [0, 0, 0.015])]


def model_of(name, family, accelerated, phi):
    """A model of one latency column that lies far from 0, so that any centring must be undone."""
    rows = tc.CureData([1.0, 2.0, HORIZON], [1, 1, 0], latency=[[2.0], [3.0], [7.0]])
    model = tc.PromotionTimeCure.from_data(rows, tc.Spec.parametric(name, family, accelerated))
    size = model.spec.basis_size
    model.assign(torch.tensor([*phi[:size], *[0.4] * (family != "none"), 0.3], dtype=torch.float64))
    return model.requires_grad_(False)


@pytest.mark.parametrize("accelerated", [False, True])
@pytest.mark.parametrize("family", ["promotion", "mixture", "none"])
@pytest.mark.parametrize(("name", "phi"), CASES)
def test_curves_follow_from_the_reported_parameters(name, phi, family, accelerated):
    model = model_of(name, family, accelerated, phi)
    reported = model.coefficients()
    peer, risk = PEERS[name](*reported["baseline"].tolist()), np.exp(3 * reported["latency"].item())

    def curves(t):
        if accelerated:
            latent, density = peer.sf(t * risk), risk * peer.pdf(t * risk)
        else:
            latent, density = peer.sf(t) ** risk, risk * peer.sf(t) ** (risk - 1) * peer.pdf(t)
        if family == "promotion":
            survival = np.exp(-np.exp(0.4) * (1 - latent))
            return survival, np.exp(0.4) * density * survival
        share = 1 / (1 + np.exp(-0.4)) if family == "mixture" else 1.0
        return 1 - share + share * latent, share * density

    with np.errstate(all="ignore"):
        (survival, density), (cure, _) = curves(TIMES), curves(np.inf)
    found = model(torch.empty(1, 0), torch.tensor([[3.0]], dtype=torch.float64))
    close = {"rtol": 1e-6, "atol": 1e-10}
    np.testing.assert_allclose(found.survival(TIMES)[0], survival, **close)
    np.testing.assert_allclose(found.hazard(TIMES)[0], density / survival, **close)
    np.testing.assert_allclose(found.cure_probability, cure, **close)
    np.testing.assert_allclose(found.survival([0, np.inf])[0], [1, cure], **close)
    np.testing.assert_allclose(found.cure_given(1.0), cure / survival[2], **close)
    susceptible = ((survival - cure) / (1 - cure))[:4]
    np.testing.assert_allclose(found.survival(TIMES[:4], "susceptible")[0], susceptible, **close)
    hazard = (density / (survival - cure))[:4]
    np.testing.assert_allclose(found.hazard(TIMES[:4], "susceptible")[0], hazard, **close)
    np.testing.assert_allclose(found.quantile(1 - survival[1:4])[0], TIMES[1:4], rtol=1e-5)
    np.testing.assert_allclose(
        found.quantile(1 - susceptible[1:], "susceptible")[0], TIMES[1:4], rtol=1e-5
    )
    if cure > 0:
        assert found.time_to_cure(cure / survival[2]).item() == pytest.approx(1.0, rel=1e-5)
        assert found.quantile(1 - cure / 2).isinf()
    else:
        assert found.time_to_cure().isinf()


@pytest.mark.parametrize(
    ("name", "phi"),
    [*CASES, ("gengamma", [0, 0, 0.0]), ("gengamma", [0, 0, 0.03]), ("gamma", [-3, -2.5])],
)
def test_the_gradient_is_that_of_the_log_likelihood(name, phi):
    model = model_of(name, "none", None, phi)
    time, event = torch.tensor([0.2, 1.0, 2.0, 3.0, 4.0]).double(), [1, 0, 1, 1, 0]
    rows = tc.CureData(time, event, latency=time.sin(), entry=time / 9, upper=time + (time == 2))
    point = model.vector().requires_grad_()
    assert torch.autograd.gradcheck(
        lambda w: model.log_likelihood(rows, w), point, eps=1e-5, atol=1e-5, rtol=1e-4
    )


@pytest.mark.parametrize("family", ["promotion", "mixture", "none"])
@pytest.mark.parametrize("name", tc.Spec.DISTRIBUTIONS)
def test_wild_parameters_give_no_nan(name, family):
    model = model_of(name, family, None, [0.0] * 3)
    generator = torch.Generator().manual_seed(0)
    w = 4 * torch.randn(500, len(model.vector()), generator=generator, dtype=torch.float64)
    found = model(torch.empty(2, 0), torch.tensor([[2.0], [7.0]]).double(), w)
    survival = found.survival([0, 1e-9, 1, 1e3, 1e9, np.inf])
    assert ((survival >= 0) & (survival <= 1)).all() and (survival.diff() < 1e-9).all()
    assert not found.log_hazard([0, 1, 1e3]).isnan().any()
    assert not found.quantile([0, 0.5, 0.99]).isnan().any()


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: tc.Spec.parametric("cauchy"), "'weibull'"),
        (lambda: tc.Spec.parametric("spline"), "'weibull'"),
        (lambda: tc.Spec.parametric("weibull", tail="thin"), "its own tail"),
        (lambda: tc.Spec.parametric("weibull", knots=5), "knots"),
        (lambda: tc.Spec.parametric("weibull", "none", intercept_sd=1), "no intercept"),
        (lambda: tc.Spec(accelerated=True), "parametric baseline"),
        (lambda: tc.Spec(family="none"), "parametric baseline"),
    ],
)
def test_a_specification_with_no_meaning_is_refused(build, words):
    with pytest.raises(ValueError, match=words):
        build()


def test_rows_with_no_meaning_are_refused(trial, quick_fit):
    with pytest.raises(ValueError, match=r"no incidence part.*latency"):
        quick_fit(trial, spec=tc.Spec.parametric("weibull", "none"))
    at_zero = trial.assign(time=trial["time"].mask(trial.index == trial["event"].idxmax(), 0.0))
    with pytest.raises(ValueError, match="1 events are at time 0"):
        quick_fit(at_zero, spec=tc.Spec.parametric("weibull"))


@pytest.mark.filterwarnings("ignore:One late event")
def test_each_stratum_has_the_parameters_of_a_fit_of_its_own(e1684, quick_fit):
    options = {"spec": tc.Spec.parametric("weibull", "mixture"), "draws": 4000}
    both = quick_fit(e1684, incidence="ifn", latency="strata(ifn)", **options).summary()
    assert "latency" not in both.index
    for level, rows in e1684.groupby("ifn"):
        alone = quick_fit(rows, incidence=None, latency=None, **options).summary().loc["baseline"]
        own = both.loc["baseline"].loc[[f"{name}[{level}]" for name in alone.index]]
        # Two means of 4,000 draws differ by 0.02 sds, and their sds by 1.6%.
        assert (abs(own["mean"].to_numpy() - alone["mean"]) < 0.1 * alone["sd"]).all()
        np.testing.assert_allclose(own["sd"], alone["sd"], rtol=0.07)
