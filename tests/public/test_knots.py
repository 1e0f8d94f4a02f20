"""The horizon and the knots go where the data are."""

import numpy as np
import pandas as pd
import pytest
from SurvSet.data import SurvLoader

import torchcure as tc

pytestmark = pytest.mark.filterwarnings(
    *(f"ignore::torchcure.{x}Warning" for x in ("FollowUp", "Data", "Convergence", "Misfit"))
)


def test_survivors_who_go_on_to_die_make_no_plateau(plain_fit):
    data = SurvLoader().load_dataset(ds_name="veteran")["df"]
    fit = plain_fit(data, incidence="fac_celltype")
    # 26 of these 27 died.
    assert fit.cure_probability({"fac_celltype": "large"})["median"].item() < 0.06


def test_events_at_time_0_leave_survival_falling_and_near_the_datas(plain_fit):
    data = tc.simulation.simulate(2000, seed=0)
    data.loc[:59, ["time", "event"]] = 0.0, 1
    curves = plain_fit(data, draws=100).survival({"any": 0}, np.geomspace(1e-9, 5, 200), draws=True)
    assert curves.diff().max() <= 1e-12
    assert abs(curves[..., -1].median() - (data["time"] > 5).mean()) < 0.03


@pytest.mark.parametrize("sign", [1, -1])
def test_a_smooth_serves_a_skewed_column_as_well_as_its_logarithm(plain_fit, sign):
    rng = np.random.default_rng(1)
    income = rng.lognormal(10, 1.3, 3000)
    theta = np.exp(-0.7 * np.tanh(1.5 * (np.log(income) - 9.5)))
    with np.errstate(divide="ignore"):
        onset = 3 * np.sqrt(rng.exponential(size=3000) / rng.poisson(theta))
    data = pd.DataFrame({"time": onset.clip(max=14), "event": onset < 14, "x": sign * income})
    raw, logged = (
        np.abs(
            plain_fit(data, incidence=x).cure_probability(point=True)["estimate"] - np.exp(-theta)
        ).mean()
        for x in ("s(x)", "s(log(abs(x)))")
    )
    assert raw < 1.5 * logged < 0.04


def test_the_clock_starts_at_a_late_first_entry_and_gives_the_shifted_fit(plain_fit):
    data = tc.simulation.simulate(500, seed=0)
    aged = plain_fit(data.assign(time=data["time"] + 40, entry=40.0), entry="entry")
    late, early = (
        aged.survival({"any": 0}, [30, 45, 50]),
        plain_fit(data).survival({"any": 0}, [0, 5, 10]),
    )
    np.testing.assert_allclose(late, early, atol=0.01)
