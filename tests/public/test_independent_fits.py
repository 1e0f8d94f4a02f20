"""What is drawn after a fit is independent between fits of different data, whatever the seed."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest

import torchcure as tc

DRAWS = 1000
# Four standard errors of a correlation, whose variance antithetic draws can double.
CHANCE = 4 * (2 / DRAWS) ** 0.5
OPTIONS = {"time": "time", "event": "event", "method": "laplace", "draws": DRAWS, "seed": 0}
pytestmark = pytest.mark.filterwarnings("ignore::torchcure.ConvergenceWarning")


def cohort(seed, n, genes=0):
    rng = np.random.default_rng(seed)
    centre = rng.integers(20, size=n)
    causes = rng.poisson(np.exp(rng.normal(0, 0.6, 20)[centre]))
    onset = np.where(causes > 0, 2 * np.sqrt(rng.exponential(size=n) / causes.clip(1)), np.inf)
    leaves = rng.uniform(7, 12, n)
    data = pd.DataFrame(rng.normal(size=(n, genes))).add_prefix("gene_")
    return data.assign(time=np.minimum(onset, leaves), event=onset <= leaves, centre=centre)


def correlation(fits, draws_of):
    return np.corrcoef([np.asarray(draws_of(fit)).ravel() for fit in fits])[0, 1]


def new_centre(fit):
    return fit.cure_probability({"centre": 99}, draws=True)


@pytest.fixture(scope="module", params=["apart", "together"])
def arms(request):
    frames, options = [cohort(1, 400), cohort(2, 400)], OPTIONS | {"incidence": "(1 | centre)"}
    if request.param == "together":
        return list(tc.fit_many(frames, **options))
    return [tc.fit(frame, **options) for frame in frames]


def test_a_new_group_has_an_effect_of_its_own_in_each_fit(arms):
    assert abs(correlation(arms, new_centre)) < CHANCE


def test_simulated_subjects_are_not_paired_between_fits(arms):
    def is_cured(fit):
        return fit.sample_times({"centre": 1}, seed=0).isinf()

    assert abs(correlation(arms, is_cured)) < CHANCE


def test_a_saved_fit_keeps_its_new_groups(arms):
    arms[0].save(file := io.BytesIO())
    for again in (tc.load(io.BytesIO(file.getvalue())), pickle.loads(pickle.dumps(arms[0]))):
        np.testing.assert_array_equal(new_centre(again), new_centre(arms[0]))


def test_wide_ridges_do_not_share_what_the_data_leave_open():
    options = OPTIONS | {"incidence": "ridge(prefix='gene_')"}
    fits = [tc.fit(cohort(seed, 60, genes=400), **options) for seed in (1, 2)]
    assert abs(correlation(fits, lambda fit: fit.draws["incidence:ridge"][..., 0])) < CHANCE
