"""Priors: the default's on products and powers, a user's own, and warnings of one that decides."""

import io

import numpy as np
import pandas as pd
import pytest
import torch
from torch.distributions import Laplace, Normal

import torchcure as tc

ARM = ("incidence", "arm")


def fitted(data, **options):
    return tc.fit(data, time="time", event="event", method="laplace", seed=0, **options)


@pytest.fixture(scope="module")
def cohort():
    """Treatment lowers log theta by 0.5 in 2012, and by 0.08 more each year."""
    rng, n = np.random.default_rng(7), 1200
    data = pd.DataFrame({"year": rng.integers(2005, 2021, n), "arm": rng.integers(2, size=n)})
    data["site"], data["since"] = rng.choice(list("abc"), n), data["year"] - 2012
    causes = rng.poisson(np.exp(0.2 - data["arm"] * (0.5 + 0.08 * data["since"])))
    onset = np.where(causes > 0, 2 * np.sqrt(rng.exponential(size=n) / causes.clip(1)), np.inf)
    leaves = rng.uniform(7, 12, n)
    return data.assign(time=np.minimum(onset, leaves), event=onset <= leaves)


@pytest.mark.parametrize("part", ["incidence", "latency"])
@pytest.mark.parametrize(
    "formula", ["arm * {}", "site * {}", "I({0}**2) + {0}", "arm * ({0} + I({0}**2))"]
)
def test_a_fit_does_not_depend_on_where_a_covariates_zero_is(cohort, part, formula):
    both = {"incidence": "arm * since"} if part == "latency" else {}
    raw, centred = (fitted(cohort, **both, **{part: formula.format(x)}) for x in ("year", "since"))
    # Both draw the same random numbers, so only rounding and the mode's tolerance part them.
    one, other = (fit.survival(cohort[:20], 2.0) for fit in (raw, centred))
    assert ((one - other).abs().max(axis=1) < 0.05 * (other["upper"] - other["lower"])).all()


def test_an_interaction_with_calendar_year_is_found_saved_and_exported(cohort):
    fit = fitted(cohort, incidence="arm * year")
    row = fit.summary().loc[("incidence", "arm:year")]
    assert abs(row["median"] + 0.08) < 3 * row["sd"] and row["upper"] < 0
    x, z = fit.design_matrices(cohort[:5])
    beta = fit.draws["incidence"][0]
    by_hand = (beta[:, :1] + beta[:, 1:] @ x.T).exp().neg().exp()
    torch.testing.assert_close(fit.cure_probability(cohort[:5], draws=True)[0], by_hand)
    fit.save(file := io.BytesIO())
    assert tc.load(io.BytesIO(file.getvalue())).summary().equals(fit.summary())
    module = tc.PromotionTimeCure(fit.horizon, 3, 0, dtype=torch.float64)
    module.load_state_dict(fit.to_module().state_dict())
    point = fit.cure_probability(cohort[:5], point=True)["estimate"]
    np.testing.assert_allclose(module(x, z).cure_probability.detach(), point)
    np.testing.assert_allclose(point, by_hand.median(0).values, atol=0.005)


def test_a_product_made_by_hand_gets_one_warning(cohort):
    by_hand = cohort.assign(product=cohort["arm"] * cohort["year"])
    with pytest.warns(tc.DataWarning, match=r"default prior \(incidence_sd=2.5\).*product"):
        fit = fitted(by_hand, incidence="arm + year + product")
    assert len(fit.warnings) == 1


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("doubt", ["has no event", "too short"])
def test_another_doubt_hides_a_product_made_by_hand_no_more_than_it_accuses_others(cohort, doubt):
    data = cohort.assign(product=cohort["arm"] * cohort["year"])
    if doubt == "has no event":
        data["site"] = data["site"].where(data["event"] | (data.index > 30), "rare")
    else:
        data = data.assign(event=data["event"] & (data["time"] < 2), time=data["time"].clip(0, 2))
    for terms, is_accused in (("arm + year + product", True), ("arm * year", False)):
        told = " ".join(
            map(str, fitted(data, incidence=f"site + {terms}", latency="site").warnings)
        )
        assert doubt in told and ("default prior" in told) == is_accused


@pytest.mark.parametrize(
    ("formula", "term"),
    [("arm + year", "arm"), ("arm * since", "arm"), ("arm + since", "Intercept")],
)
def test_a_prior_combines_with_the_data_as_two_normals_do(cohort, formula, term):
    key = ("incidence", term)
    free = fitted(cohort, incidence=formula).summary().loc[key]
    mean, sd = free["mean"] + 1.5 * free["sd"], free["sd"]
    held = fitted(cohort, incidence=formula, priors={key: Normal(mean, sd)}).summary().loc[key]
    # Two means of 4,000 draws differ by 0.02 sds, and their sds by 1.6%. Four of those are allowed.
    assert held["mean"] == pytest.approx((free["mean"] + mean) / 2, abs=0.08 * sd)
    assert held["sd"] == pytest.approx(sd / 2**0.5, rel=0.065)


def test_a_prior_is_printed_saved_and_used_again(cohort):
    fit = fitted(cohort, incidence="arm", priors={ARM: Normal(-0.45, 0.001)})
    fit.save(file := io.BytesIO())
    loaded = tc.load(io.BytesIO(file.getvalue())).extend(2000, cohort)
    assert "prior of incidence 'arm' is Normal(mean -0.45, sd 0.001)" in repr(loaded)
    assert loaded.draws["incidence"][0, -2000:, 1].std() == pytest.approx(0.001, rel=0.07)


def test_each_of_many_frames_and_each_cause_gets_its_prior(cohort):
    options = {"time": "time", "incidence": "since", "method": "laplace", "seed": 0}
    key, prior = ("incidence", "since"), Normal(-0.03, 0.001)
    frames = [cohort, cohort[cohort["since"].abs() < 3]]
    for fit in tc.fit_many(frames, event="event", priors={key: prior}, **options):
        assert fit.summary().loc[key, "sd"] == pytest.approx(0.001, rel=0.05)
    ended = cohort.assign(end=cohort["event"] * (1 + cohort.index % 2))
    causes = tc.fit_causes(ended, cause="end", censored=0, priors={(2, *key): prior}, **options)
    first, second = (causes.summary().loc[(cause, *key), "sd"] for cause in (1, 2))
    assert first > 0.005 and second == pytest.approx(0.001, rel=0.05)


@pytest.mark.parametrize(
    "options",
    [{"priors": {ARM: Normal(0.5, 0.02)}}, {"spec": tc.Spec(intercept_mean=1, intercept_sd=0.02)}],
)
@pytest.mark.filterwarnings("ignore::torchcure.ConvergenceWarning")
def test_a_prior_that_causes_a_misfit_is_named(cohort, options):
    with pytest.warns(tc.MisfitWarning, match="Your prior conflicts"):
        fitted(cohort, incidence="arm", **options)


@pytest.mark.parametrize(
    ("priors", "error", "words"),
    [
        ({("incidence", "trt"): Normal(0, 1)}, ValueError, "'trt'.*fixed effects are.*'arm'"),
        ({"arm": Normal(0, 1)}, ValueError, r"\(part, term\)"),
        ({ARM: Laplace(0.0, 1.0)}, TypeError, "one Normal"),
        ({ARM: Normal(torch.zeros(2), 1)}, TypeError, "one Normal"),
        ({ARM: Normal(0.0, float("inf"))}, ValueError, "prior sd"),
        ([Normal(0, 1)], TypeError, "must be a dict"),
    ],
)
def test_bad_priors_are_refused(cohort, priors, error, words):
    with pytest.raises(error, match=words):
        fitted(cohort, incidence="arm", priors=priors)


@pytest.mark.parametrize("options", [{"method": "laplace"}, {"chains": 16, "draws": 150}])
def test_one_seed_gives_different_data_independent_draws(options):
    arms = [tc.simulation.simulate(300, seed=seed) for seed in (1, 2)]
    fits = [tc.fit(arm, time="time", event="event", seed=0, **options) for arm in arms]
    draws = [fit.draws["incidence"].flatten().numpy() for fit in fits]
    # Antithetic chains can double the variance of a correlation.
    assert abs(np.corrcoef(draws)[0, 1]) < 4 * (2 / len(draws[0])) ** 0.5
