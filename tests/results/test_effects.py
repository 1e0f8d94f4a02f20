"""What a fit with groups, smooths and ridges reports, checked against its own predictions."""

import json

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose
from torch.testing import assert_close

import torchcure as tc
from tests.conftest import ROOT
from tests.frames.term_cases import EVERY, ROWS, WIDE
from torchcure.model.baselines import curve_of
from torchcure.terms import ridges

QUANTILES = [0.5, 0.025, 0.975]
pytestmark = pytest.mark.filterwarnings("ignore::torchcure.FollowUpWarning")


@pytest.fixture(scope="module")
def fit(quick_fit):
    return quick_fit(ROWS, **EVERY, chains=4, draws=500)


@pytest.fixture(scope="module")
def wide(quick_fit):
    return quick_fit(WIDE, incidence="ridge(prefix='g')", latency=None, chains=4, draws=500)


def log_theta(fit, new):
    return (-fit.cure_probability(new, draws=True).log()).log().flatten(0, 1).numpy()


def pooled(fit, key):
    return fit.draws[key].flatten(0, 1).numpy()


def test_nwtco_matches_an_independent_sampler():
    stated = json.loads((ROOT / "tests/reference/thin.json").read_text("utf-8"))["terms:nwtco"]
    data = tc.datasets.load_nwtco().assign(late=lambda rows: rows["stage"] >= 3)
    terms = {part: stated[part] for part in ("incidence", "latency")}
    fit = tc.fit(data, time="time", event="event", **terms, rounding=None, seed=0, progress=False)
    cure = fit.cure_probability(data.iloc[list(map(int, stated["cure_by_row"]))], draws=True)
    pairs = [(fit.draws["incidence"][..., 1], stated["first_slope"])]
    pairs += [(fit.draws[key.replace(":", ":sd(") + ")"], x) for key, x in stated["sds"].items()]
    pairs += zip(cure.unbind(-1), stated["cure_by_row"].values(), strict=True)
    for draws, known in pairs:
        assert abs(draws.median() - known["median"]) < 0.25 * known["sd"]
        assert abs(draws.std() - known["sd"]) < 0.25 * known["sd"]


def test_each_sd_has_its_row_after_its_parts_fixed_effects(fit):
    table = fit.summary()
    assert table.loc["incidence"].index.tolist() == [
        *("Intercept", "w1", "age", "sd(s(age))", "sd(1 | site)", "sd(1 | site:ward)", "sd(ridge)")
    ]
    for part, term in table.index[table.index.get_level_values("term").str.startswith("sd(")]:
        assert table.loc[(part, term), "mean"] == pytest.approx(fit.draws[f"{part}:{term}"].mean())
    assert "effects() gives 's(age)', '1 | site'" in str(fit)
    assert not [warning for warning in fit.warnings if isinstance(warning, tc.DataWarning)]


def test_a_groups_effects_are_its_draws_by_level(fit):
    table, cells = fit.effects("(1|site:ward)"), pooled(fit, "incidence:1 | site:ward")
    assert table.index.names == ["site", "ward"]
    assert_allclose(table, np.quantile(cells, QUANTILES, 0).T)
    new = ROWS.iloc[[0] * len(table)].assign(**table.index.to_frame().to_dict("list"))
    sites = pooled(fit, "incidence:1 | site")
    both = cells + sites[:, fit.effects("1 | site").index.get_indexer(new["site"])]
    assert_allclose(np.diff(log_theta(fit, new)), np.diff(both), atol=1e-8)


def test_a_slope_and_its_sd_are_per_unit_of_x(quick_fit):
    one, other = (
        quick_fit(ROWS.assign(x=ROWS["w1"] * unit), incidence="(0 + x | site)") for unit in (1, 100)
    )
    assert_allclose(one.effects("x | site"), 100 * other.effects("x | site"), atol=1e-5)
    key = "incidence:sd(x | site)"
    assert_allclose(one.draws[key], 100 * other.draws[key], atol=1e-5)


def test_a_smooth_is_the_whole_curve_about_its_mean(fit):
    table = fit.effects("s(age)", level=0.8)
    assert table.index[[0, -1]].tolist() == [ROWS["age"].min(), ROWS["age"].max()]
    curve, fitted = (
        log_theta(fit, ROWS.iloc[[0] * len(x)].assign(age=x.to_numpy()))
        for x in (table.index, ROWS["age"])
    )
    centred = curve - fitted.mean(1, keepdims=True)
    assert_allclose(table, np.quantile(centred, [0.5, 0.1, 0.9], 0).T, atol=1e-8)
    assert fit.effects("s(log(age), k=5)", "latency").index.name == "log(age)"


def test_a_ridge_is_per_unit_of_its_columns_and_an_offset_counts_once(fit):
    table, row = fit.effects("ridge"), ROWS[:1]
    moved = pd.concat([row.assign(**{name: row[name] + 1}) for name in [*table.index, "w2"]])
    gains = log_theta(fit, moved) - log_theta(fit, row)
    assert_allclose(gains[:, :-1], pooled(fit, "incidence:ridge"), atol=1e-8)
    assert_allclose(table, np.quantile(gains[:, :-1], QUANTILES, 0).T, atol=1e-8)
    assert_allclose(gains[:, -1], 0.1, atol=1e-8)


def test_a_turned_ridge_is_by_column_too(wide, monkeypatch):
    beta, x = pooled(wide, "incidence:ridge"), WIDE.filter(regex="^g")
    assert_allclose(wide.effects("ridge"), np.quantile(beta, QUANTILES, 0).T)
    ratios = wide.hazard_ratio(WIDE, x.mean(), 1e-9, draws=True).flatten(0, 1)[..., 0]
    assert_allclose(ratios.log(), beta @ (x - x.mean()).T.to_numpy(), atol=1e-8)
    # Outside the rows' span, the scaled coefficients are σ times standard normals.
    scaled = ((x - x.mean()) / x.std(ddof=0)).to_numpy()
    outside = (beta * x.std(ddof=0).to_numpy() * 300**0.5) @ np.linalg.svd(scaled)[2][59:].T
    normals = outside / pooled(wide, "incidence:sd(ridge)")[:, None]
    assert abs(normals.std() - 1) < 4.5 / (2 * normals.size) ** 0.5
    monkeypatch.setattr(ridges, "_MOST_BYTES", 0)
    assert "incidence:ridge" not in wide.draws
    assert wide.draws["incidence:ridge (rotated)"].shape == (4, 500, 59 + 64)


def assert_standard_normal(values):
    assert abs(values.mean()) < 4.5 / len(values) ** 0.5
    assert abs(values.std() - 1) < 4.5 / (2 * len(values)) ** 0.5


def test_a_new_rows_band_holds_what_the_fitted_rows_never_spanned(wide):
    x = WIDE.filter(regex="^g")
    scaled = ((x - x.mean()) / x.std(ddof=0)).to_numpy()
    new = x.mean() + 0.1 * 300**0.5 * x.std(ddof=0) * np.linalg.svd(scaled)[2][-1]
    gain = log_theta(wide, new)[:, 0] - pooled(wide, "incidence")[:, 0]
    assert_standard_normal(gain / 0.1 / pooled(wide, "incidence:sd(ridge)"))


def test_a_new_group_is_drawn_from_the_prior_and_always_alike(quick_fit):
    fit = quick_fit(ROWS, incidence="(1 | site)", latency=None, chains=4, draws=500)
    drawn = log_theta(fit, {"site": ["y", "a", "z"]})
    normals = (drawn - pooled(fit, "incidence")) / pooled(fit, "incidence:sd(1 | site)")[:, None]
    assert_standard_normal(normals[:, 0])
    assert_standard_normal((normals[:, 0] - normals[:, 2]) / 2**0.5)
    assert_allclose(log_theta(fit, {"site": "z"})[:, 0], drawn[:, 2])
    with pytest.raises(ValueError, match=r"no column 'site'.*a label that the fit never saw"):
        fit.cure_probability({"age": 50})


def test_a_batch_keeps_its_new_groups_and_loses_only_its_bad_rows(fit):
    new = ROWS[:5].assign(site=["a", "z", None, "a", "a"], ward=[1, 1, 1, "1", 1])
    new["e_3"] = [1, 1, 1, 1, "n/a"]
    with pytest.warns(tc.DataWarning, match="3 of 5 rows.*known label in another type in 1"):
        table = fit.cure_probability(new, errors="coerce")
    assert table[2:].isna().all(axis=None)
    assert_allclose(table[:2], fit.cure_probability(new[:2]))


@pytest.mark.parametrize(
    ("arguments", "reason"),
    [
        (["1 | pair"], "Pass part='latency'"),
        (["w1"], "It has 'incidence:s.*summary"),
        (["offset(w2)", "latency"], "no group, smooth or ridge called"),
        (["ridge", "cure"], "part must be one of"),
    ],
)
def test_an_unknown_term_is_refused(fit, arguments, reason):
    with pytest.raises(ValueError, match=reason):
        fit.effects(*arguments)


def test_scores_agree_with_the_module(fit):
    likelihood = fit.log_likelihood()
    assert_allclose(fit.log_score(), likelihood.flatten(0, 1).exp().mean(0).log())
    assert np.isfinite(fit.residuals().to_numpy()).all()
    assert np.isfinite(fit.log_score(ROWS.assign(site="z", pair=-1))).all()
    assert fit.baseline_survival([1.0, 2.0])["median"].is_monotonic_decreasing


def test_the_baseline_is_in_no_group(fit):
    times = torch.tensor([1.0, 2.0], dtype=torch.float64)
    curve = curve_of(fit.model.head.baseline, fit.draws["phi"])
    assert_close(fit.baseline_hazard(times, draws=True), curve.log_hazard(times).exp())
    assert_close(fit.baseline_survival(times, draws=True), (-curve.cumulative_hazard(times)).exp())


def test_arviz_labels_levels_and_columns(fit):
    posterior = fit.to_arviz().posterior
    assert posterior["incidence_term"].values.tolist() == ["Intercept", "w1", "age"]
    cell = posterior["incidence:1 | site:ward"].sel({"incidence:1 | site:ward level": "b:1"})
    assert_close(torch.tensor(cell.values), fit.draws["incidence:1 | site:ward"][..., 3])
    assert posterior["latency:ridge column"].values.tolist() == ["e_0", "exp(w1)"]


def test_plots_show_the_effects(fit):
    table, ax = fit.effects("1 | site").sort_values("median"), tc.plots.effects(fit, "1 | site")
    assert [label.get_text() for label in ax.get_yticklabels()] == table.index.tolist()
    assert_allclose(ax.lines[0].get_xdata(), table["median"])
    curve = tc.plots.effects(fit, "s(age)").lines[0]
    assert_allclose(curve.get_xydata(), fit.effects("s(age)")["median"].reset_index())
    assert tc.plots.effects(fit, "1 | pair", "latency").get_ylabel() == "pair, by rank"
    assert "Latency: spread of effects" in [x.get_text() for x in tc.plots.forest(fit).texts]
    chain = tc.plots.traces(fit, ("latency", "sd(1 | pair)")).lines[-1].get_ydata()
    assert_allclose(chain, fit.draws["latency:sd(1 | pair)"][3])
    plt.close("all")


@pytest.mark.filterwarnings("ignore::torchcure.DataWarning")
@pytest.mark.parametrize(
    "options",
    [
        {"spec": tc.Spec(family="mixture")},
        {"spec": tc.Spec.piecewise(4)},
        {"entry": "entry", "weights": "ward", "background": "rate"},
        {"time": ("time", "upper"), "event": None},
        {"dtype": torch.float32},
    ],
    ids=["mixture", "piecewise", "entry", "intervals", "float32"],
)
def test_a_constant_offset_moves_only_the_intercept_in_every_design(quick_fit, options):
    rows = ROWS.assign(entry=ROWS["time"] / 9, rate=0.01, two=2)
    rows["upper"] = (1.1 * rows["time"]).where(rows["event"] == 1)
    terms = "s(age, k=5) + (1 | site) + ridge(w1, w2)"
    one, other = (quick_fit(rows, incidence=terms + x, **options) for x in ("", " + offset(two)"))
    shift = (one.summary() - other.summary())["mean"]
    assert_allclose(shift, [2] + [0] * (len(shift) - 1), atol=1e-3)


@pytest.mark.filterwarnings("ignore::torchcure.DataWarning")
def test_each_of_many_frames_has_its_own_levels():
    frames = [ROWS, ROWS[ROWS["site"] != "a"], ROWS.assign(site="a")]
    terms = {"incidence": "s(age) + (1 | site)", "method": "laplace", "draws": 20}
    *fits, failed = tc.fit_many(frames, time="time", event="event", **terms, progress=False, seed=0)
    assert ["".join(fit.effects("1 | site").index) for fit in fits] == ["abcde", "bcde"]
    assert "one level" in str(failed)
