"""Calls from several threads, or from one that outlives the script, disturb nothing."""

import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import torchcure as tc

ROWS = tc.simulation.simulate(300, seed=0).assign(site=["a", r"b\d", "c"] * 100)
MODEL = {"time": "time", "event": "event", "method": "laplace", "draws": 50, "seed": 0}
FILTERS_SEEN = []


def watched(x):
    FILTERS_SEEN.append(list(warnings.filters))
    return np.tanh(x)


def test_a_users_function_runs_under_the_users_filters():
    tc.fit(ROWS, incidence="w1", **MODEL)  # Other libraries add filters as they are imported.
    FILTERS_SEEN.clear()
    tc.fit(ROWS[:100], incidence="watched(w1)", **MODEL)
    assert FILTERS_SEEN and all(x == warnings.filters for x in FILTERS_SEEN)


def test_threaded_fits_leave_the_warning_filters_alone():
    def job(_):
        fit = tc.fit(ROWS, incidence="watched(w2) + C(site) + w1", **MODEL)
        return fit.survival(ROWS[:5], [1, 2])

    job(0)
    before = list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(job, range(8)))
    assert warnings.filters == before


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "term", [r"I(site == 'b\d')", r"I(site == r'b\d')", r"C(site, levels=['c', 'b\d', 'a'])"]
)
def test_reading_a_formula_needs_no_warning_to_be_silenced(term):
    columns, _ = tc.fit(ROWS, incidence=term, **MODEL).design_matrices(ROWS[:3])
    assert columns[:, 0].tolist() == [0, 1, 0]


def test_a_thread_may_fit_and_predict_after_the_main_one_has_ended():
    script = f"""
import threading, torch, torchcure as tc
torch.set_num_threads(2)
rows = tc.simulation.simulate(2000, seed=0)
def job():
    threading.main_thread().join()
    fit = tc.fit(rows[:300], incidence="w1", **{MODEL | {"draws": 1000}})
    print(len(fit.survival(rows, [1, 2, 3])))
threading.Thread(target=job).start()
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, encoding="utf-8")
    assert done.stdout.strip() == "6000", done.stderr
