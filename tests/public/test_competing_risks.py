"""`fit_causes`: its arguments, its object, and its estimates from rounded times."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib.figure import Figure

import torchcure as tc
from experiments.causes_coverage import ENDINGS, cumulative_hazard, incidences, loan_book

MONTHS = np.arange(0, 60.005, 0.01)


def test_each_cause_is_fitted_with_the_others_as_censorings(fit_loans, loans):
    data = loans.assign(months=loans["months"] - np.random.default_rng(0).random(len(loans)))
    causes = fit_loans(data)
    for cause, latency in {"default": None, "repaid": "size"}.items():
        own = data.assign(event=data["status"] == cause)
        model = {"incidence": "score", "latency": latency, "method": "laplace"}
        alone = tc.fit(own, time="months", event="event", **model)
        torch.testing.assert_close(causes.fits[cause].model.vector(), alone.model.vector())
        assert causes.summary().loc[cause].equals(causes.fits[cause].summary())


def fit_expected(fit_loans, hazards, step, shift=0, **changes):
    """A fit to the expected counts of 100,000 loans, with the steps' ends and the truth there."""
    ends = np.arange(step, 61, step)
    true = incidences(hazards, 100 * ends)[0]
    counts = 1e5 * np.append(np.diff(true, prepend=0), 1 - true[:, -1].sum())
    status = [*np.repeat(list(ENDINGS), len(ends)), "open"]
    data = pd.DataFrame({"months": [*ends + shift] * 2 + [60], "status": status, "n": counts})
    causes = fit_loans(data, weights="n", incidence=None, latency=None, **changes)
    assert [fit.rounding for fit in causes.fits.values()] == [step, step]
    return causes, ends, true


@pytest.mark.filterwarnings("ignore::torchcure.DataWarning")
@pytest.mark.parametrize("shift", [0, -0.5, -1], ids=["up", "middle", "down"])
def test_causes_that_share_a_month_are_not_biased(fit_loans, loans, shift):
    """The posterior sd is 0.0015. To censor at either end of the month would be out by 0.0045."""
    hazards = [cumulative_hazard((0.3, 0, *x[2:]), np.zeros(1), MONTHS) for x in ENDINGS.values()]
    causes, ends, true = fit_expected(fit_loans, hazards, 1, shift, draws=4_000)
    found = causes.cumulative_incidence(loans[:1], ends, point=True)["estimate"]
    assert found.to_numpy() == pytest.approx(true.ravel(), abs=0.0005)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_nor_are_steady_hazards_that_share_a_year(fit_loans, loans):
    """Over half of the loans end in each step. An even split would be out by 3 to 5%."""
    rates, options = [0.02, 0.05], {"spec": tc.Spec(tail="open"), "rounding": 12}
    causes, ends, _ = fit_expected(fit_loans, [x * MONTHS[None] for x in rates], 12, **options)
    for fit, rate in zip(causes.fits.values(), rates, strict=True):
        at_mode = fit.model(*fit.design_matrices(loans[:1])).survival(ends)[0]
        assert -at_mode.log().numpy() == pytest.approx(rate * ends, rel=0.003)


@pytest.mark.parametrize("step", [1, 6])
def test_weights_and_late_entry_with_rounded_times(fit_loans, step):
    """Weights are repeats, and a loan's time may be cut into spells."""
    data = loan_book(1, 400, step).assign(n=lambda x: 1 + x.index % 2, entry=0.0)
    long = data["months"] > 12
    spells = [data[long].assign(months=12.0, status="open"), data.assign(entry=12.0 * long)]
    repeated = fit_loans(data.loc[data.index.repeat(data["n"])], latency=None)
    cut = fit_loans(pd.concat(spells), entry="entry", weights="n", latency=None)
    for one, other in zip(repeated.fits.values(), cut.fits.values(), strict=True):
        torch.testing.assert_close(one.model.vector(), other.model.vector(), atol=1e-3, rtol=0)
        assert len(one.residuals()) == data["n"].sum()
        assert tc.plots.residuals(other, ax=Figure().subplots()).lines


def test_no_event_at_all(causes, loans):
    never = causes.cure_probability(loans[:3], survived=9, point=True)
    own = [fit.cure_probability(loans[:3], survived=9, point=True) for fit in causes.fits.values()]
    pd.testing.assert_frame_equal(never, own[0] * own[1])
    np.testing.assert_allclose(
        causes.cure_probability(loans[:3]), causes.survival(loans[:3], np.inf)
    )


def test_the_causes_draws_are_independent_even_for_a_new_group(fit_loans, loans):
    """Twin causes would have the very same draws if they shared a seed."""
    half = loans[loans["status"] != "repaid"].assign(branch=lambda x: x["score"].round())
    twins = pd.concat([half, half.replace("default", "twin")])
    causes = fit_loans(twins, incidence="(1 | branch)", latency=None, draws=400)
    one, other = (fit.draws["incidence"][0, :, 0] for fit in causes.fits.values())
    assert abs(np.corrcoef(one, other)[0, 1]) < 4.5 / 400**0.5
    new = pd.DataFrame({"branch": [77.0]})
    early = causes.cumulative_incidence(new, 0.5, draws=True)[0, :, 0, :, 0].log()
    assert abs(np.corrcoef(early.T)[0, 1]) < 4.5 / 400**0.5


def test_fits_of_different_lengths(fit_loans, loans):
    causes = fit_loans()
    before = causes.cumulative_incidence(loans[:2], 30, draws=True)
    causes.fits["default"].extend(25)
    after = causes.cumulative_incidence(loans[:2], 30, draws=True)
    assert after.shape == before.shape
    assert (after.mean(1) - before.mean(1)).abs().lt(4.5 * before.std(1) / 20**0.5).all()


def test_codes_and_several_kinds_of_censoring(fit_loans, loans, causes):
    codes = loans["status"].map({"open": 0, "default": 1, "repaid": 2})
    data = loans.assign(status=codes.mask((codes == 0) & (loans.index % 2 == 0), 9))
    coded = fit_loans(data, censored=[0, 9], latency={2: "size"})
    assert list(coded.fits) == [1, 2]
    np.testing.assert_array_equal(coded.summary(), causes.summary())


def test_a_formula_sees_its_callers_variables(loans):
    limit = 0.5  # noqa: F841
    outcomes = {"time": "months", "cause": "status", "censored": "open"}
    causes = tc.fit_causes(
        loans, **outcomes, incidence="I(score > limit)", method="laplace", seed=0
    )
    assert len(causes.summary()) == 4


def test_it_prints_and_pickles(causes, loans):
    for text in (str(causes), causes._repr_html_()):
        assert text.count("Cause ") == text.count("seed 0") == 2
        assert text.count("less cure") == 1
    assert (
        pickle.loads(pickle.dumps(causes))
        .survival(loans[:2], 9)
        .equals(causes.survival(loans[:2], 9))
    )


def test_a_warning_names_its_causes_once(fit_loans, loans):
    short = loans.assign(
        months=loans["months"].clip(upper=12),
        status=loans["status"].mask(loans["months"] > 12, "open"),
    )
    with pytest.warns(tc.FollowUpWarning) as seen:
        causes = fit_loans(short)
    assert [str(x.message) for x in seen] == list(map(str, causes.warnings))
    assert [str(x).split(":")[0] for x in causes.warnings] == [
        "For cause 'default'",
        "For cause 'repaid'",
    ]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"censored": "Open"}, "Did you mean 'open'"),
        ({"censored": ["open", "repaid"]}, "For one kind of event, use tc.fit"),
        ({"cause": "score", "censored": None}, "2 to 20 causes"),
        ({"incidence": {"defualt": "score"}}, "entry for 'defualt', but the causes"),
        ({"incidence": {"repaid": "scor"}}, "For cause 'repaid': .*scor"),
        ({"incidence": "status"}, "is the outcome"),
        ({"time": ("months", "months")}, "cannot be fitted apart"),
    ],
)
def test_bad_arguments(fit_loans, changes, message):
    with pytest.raises(ValueError, match=message):
        fit_loans(**changes)


@pytest.mark.parametrize("codes", [{}, {"open": 0, "default": 1, "repaid": 2}])
def test_fit_points_to_fit_causes(loans, codes):
    data = loans.assign(status=loans["status"].map(lambda x: codes.get(x, x)))
    with pytest.raises(ValueError, match=r"tc\.fit_causes\(cause='status'"):
        tc.fit(data, time="months", event="status")
