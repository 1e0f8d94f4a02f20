import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import torchcure as tc
from experiments import misfit as study
from tests.misfit_cases import crossing, renewals
from torchcure.checks import misfit_cells
from torchcure.results.fit import state_of

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def fitted(data, **arguments):
    door = tc.fit_causes if "cause" in arguments else tc.fit
    usual = {"time": "time", "method": "laplace", "draws": 100, "seed": 0, "progress": False}
    return door(data, **usual | ({} if "cause" in arguments else {"event": "event"}) | arguments)


def warning(fit):
    return "".join(str(x) for x in fit.warnings if isinstance(x, tc.MisfitWarning))


def test_a_cell_holds_the_events_and_the_hazard_of_its_rows():
    data = study.late_entry(np.random.default_rng(0), 400)[0].assign(n=lambda x: 1 + x.index % 3)
    fit = fitted(data, incidence="w1 + w2", entry="entry", weights="n", draws=15)
    table = fit.check()
    assert table.index.unique("covariate").tolist() == ["all rows", "w1", "w2"]
    treated = data.query("w2 == 1")
    cells = table.query("covariate == 'w2' and level == 1").droplevel([0, 1])
    for (start, stop), cell in cells.iloc[[0, 20, 40, -1]].iterrows():
        spell = treated.assign(
            a=treated["entry"].clip(start, stop), b=treated["time"].clip(start, stop)
        )
        before, after = (fit.survival(spell, x, draws=True).log()[0].numpy() for x in "ab")
        seen = treated.query("event and @start < time <= @stop")["n"].sum()
        mean = np.median((before - after) @ treated["n"])
        p = min(2 * stats.poisson.cdf(seen, mean), 2 * stats.poisson.sf(seen - 1, mean), 1)
        assert cell[["observed", "expected", "p"]].tolist() == pytest.approx([seen, mean, p])
    repeated = fit.check(data.loc[data.index.repeat(data["n"])].assign(n=1))
    pd.testing.assert_frame_equal(repeated, table)


def test_without_censoring_the_size_is_a_share_of_the_level():
    data = study.plain(np.random.default_rng(0), 400)
    data = data.assign(time=data["time"].where(data["event"], 15))
    cells = fitted(data, incidence="w2").check().query("level == 1")
    assert cells["size"].to_numpy() == pytest.approx(
        (cells["observed"] - cells["expected"]).abs() / data["w2"].sum()
    )


@pytest.mark.parametrize(
    "design",
    [
        "rounded, counted",
        "rounded down, heavy loss",
        "sampling weights",
        "spells",
        "visits",
        "background column",
        "background column, rounded",
        "life table, rounded",
        "mixture",
        "competing, rounded",
    ],
)
def test_data_from_the_model_are_as_expected_in_every_design(design):
    """Every cell's p is judged, whatever its size."""
    data, arguments = study.DESIGNS[design][0](np.random.default_rng(0), 4000)
    fit = fitted(data, **arguments)
    table = fit.check()
    assert not warning(fit)
    assert table["p"].min() * len(table) > 0.001
    events = data["upper"].notna() if "upper" in data else data.get("end", data["event"]) > 0
    total = table.query("covariate == 'all rows'").groupby(table.index.names[0])["observed"].max()
    if "weight" in data:
        events = events * data["weight"] / data["weight"].mean()
    assert total.sum() == pytest.approx((events * data.get("count", 1)).sum())


def test_many_levels_and_columns_get_few_cells():
    data, arguments = study.wide(np.random.default_rng(0), 300)
    fit = fitted(data.assign(g=data.index % 100), incidence=f"{arguments['incidence']} + (1 | g)")
    levels = fit.check().reset_index().groupby("covariate")["level"].nunique()
    assert levels.to_dict() == {"all rows": 1, "g": 21, "w2": 2}


def test_curves_that_cross_are_sent_to_strata():
    data = crossing()
    with pytest.warns(tc.MisfitWarning) as caught:
        fit = fitted(data, time="months", incidence="arm")
    assert warning(fit) in [str(x.message) for x in caught]
    pattern = r'arm = "(\w+)", months ([\d.]+) to ([\d.]+): (\d+) events?, [\d.]+ expected'
    arm, start, stop, seen = re.search(pattern, warning(fit)).groups()
    rows = data.query(f"event and arm == '{arm}' and {start} < months <= {stop}")
    assert len(rows) == pytest.approx(int(seen), abs=1)  # The times are shown to four digits.
    assert "strata(arm)" in warning(fit)
    assert not warning(fitted(data, time="months", incidence="arm", latency="strata(arm)"))


def test_spikes_are_sent_to_steps():
    data = renewals()
    text = warning(fitted(data, time="months"))
    assert re.search(r'all rows, months 11 to 12.*baseline="steps"', text)
    assert not warning(fitted(data, time="months", spec=tc.Spec(baseline="steps")))


def test_a_bent_effect_is_sent_to_a_smooth_and_a_changing_one_to_latency():
    x = (rng := np.random.default_rng(0)).normal(size=1500)
    bent = study.drawn(rng, 0.5 - 0.5 * x**2, x=x)
    assert "s(x) in incidence" in warning(fitted(bent, incidence="x"))
    assert not warning(fitted(bent, incidence="s(x)"))
    fading = tc.simulation.simulate(1500, latency={"w1": 1.0}, seed=0)
    assert "add w1 to latency" in warning(fitted(fading, incidence="w1 + w2"))


def test_an_early_horizon_is_sent_to_a_later_one():
    data = study.plain(np.random.default_rng(0), 600)
    later = re.search(r"horizon=([\d.]+)", warning(fitted(data, spec=tc.Spec(horizon=3))))
    assert not warning(fitted(data, spec=tc.Spec(horizon=float(later[1]))))


def test_a_plateau_that_is_not_there_is_sent_to_another_tail():
    data = tc.simulation.simulate(10_000, setting=4, seed=0)
    model = {"incidence": "w2", "latency": "w1"}
    assert 'tail="open"' in warning(fitted(data, **model))
    assert not warning(fitted(data, spec=tc.Spec(tail="open"), **model))


def test_no_remedy_is_one_that_the_fit_has():
    data = pd.concat([renewals(term=term).assign(plan=f"every {term}") for term in (11, 12)])
    model = {"incidence": "plan", "latency": "strata(plan)", "spec": tc.Spec(baseline="steps")}
    text = warning(fitted(data, time="months", **model))
    assert "fit them apart" in text
    assert "strata(" not in text
    assert "steps" not in text


def test_held_out_rows_of_another_kind_miss():
    rng = np.random.default_rng(0)
    fit, new = fitted(study.plain(rng, 2000), incidence="w1 + w2"), study.plain(rng, 400)
    assert not fit.check(new)["misfit"].any()
    assert fit.check(new.assign(time=new["time"] / 2))["misfit"].any()
    assert fit.check(new.assign(event=False))["misfit"].any()


def test_a_sample_of_many_rows_passes_a_good_fit_and_keeps_a_rare_level():
    data = study.plain(np.random.default_rng(0), 150_000).assign(rare=lambda x: x.index < 60)
    state = state_of(fitted(data, incidence="w1 + w2 + rare"))
    assert misfit_cells.screened(state, data, state.schema.rows(data)) is None
    data.loc[data["rare"] & data["event"], "time"] /= 5
    cells = misfit_cells.screened(state, data, state.schema.rows(data))
    assert cells.described(cells.worst(), state).startswith("rare = True")
