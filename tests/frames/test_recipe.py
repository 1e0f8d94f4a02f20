"""A fit remembers its request, and `refit` fits it to other rows."""

import io
import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch

import torchcure as tc
from torchcure.frames.request import refit
from torchcure.results.causes_fit import states_of
from torchcure.results.fit import state_of

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

DATA = tc.simulation.simulate(240, seed=0)[["time", "event", "w1", "w2"]]
QUICK = {"time": "time", "method": "laplace", "draws": 50, "seed": 1}
KNOTS = np.array([-0.3, 0.4])


def again(fit, rows, **changes):
    states = states_of(fit) if isinstance(fit, tc.CausesFit) else [state_of(fit)]
    return refit([(x.recipe, x.schema) for x in states], rows, **changes)


def reloaded(fit):
    file = io.BytesIO()
    fit.save(file)
    return tc.load(io.BytesIO(file.getvalue()))


def halved(x):
    return x / 2


@pytest.mark.parametrize("keep", [reloaded, lambda fit: pickle.loads(pickle.dumps(fit))])
def test_a_refit_is_the_same_call_on_other_rows(keep):
    table = tc.LifeTable({"age": [0, 65], "mx": [0.003, 0.05]}, age="age", rate="mx")
    rows = DATA.assign(age=60.0, time=np.ceil(DATA["time"]))
    request = QUICK | {
        "event": "event",
        "incidence": "bs(w1, knots=KNOTS, extrapolation='clip') + w2",
        "latency": ["w2"],
        "spec": tc.Spec(knots=8),
        "rounding": ("up", 1),
        "background": table.link(age="age", unit="months"),
        "priors": {("incidence", "w2"): torch.distributions.Normal(0.3, 0.1)},
        "external": rows[:1].assign(start=20, stop=30, at_risk=50, survivors=48),
    }
    found = again(keep(tc.fit(rows, **request)), rows[:150])
    pd.testing.assert_frame_equal(found.summary(), tc.fit(rows[:150], **request).summary())


def test_competing_risks_keep_their_own_formulas_and_a_dot_takes_no_new_column():
    rows = DATA.assign(event=DATA["event"] * (1 + DATA.index % 2))
    request = QUICK | {"cause": "event", "censored": 0, "incidence": {1: ".", 2: "w2"}}
    found = again(reloaded(tc.fit_causes(rows, **request)), rows[:150].assign(more=range(150)))
    pd.testing.assert_frame_equal(found.summary(), tc.fit_causes(rows[:150], **request).summary())


def test_the_callers_functions_are_kept_in_memory_and_in_pickles():
    fit = tc.fit(DATA, event="event", incidence="halved(w1) + np.tanh(w2)", **QUICK)
    assert again(pickle.loads(pickle.dumps(fit)), DATA).summary().equals(fit.summary())


@pytest.mark.parametrize(
    "term", ["I(w1 + len(open(path, 'w').name))", "C(w2, print)", "I(w1.abs())", "s(w1, k=int(5))"]
)
def test_a_formula_in_a_file_runs_no_code(term, tmp_path):
    state, path = (
        state_of(tc.fit(DATA, event="event", incidence="w1 + w2", **QUICK)),
        tmp_path / "x",
    )
    keywords = state.recipe.keywords | {"incidence": term}
    recipe = replace(state.recipe, keywords=keywords, variables={"path": str(path)})
    with pytest.raises(ValueError, match="nothing in a file is ever run"):
        again(reloaded(tc.Fit(replace(state, recipe=recipe))), DATA)
    assert not path.exists()


def test_terms_of_a_column_that_is_constant_in_the_rows_are_left_out():
    rows = DATA.assign(arm=np.where(DATA.index < 200, "a", "b"))
    prior = {("incidence", "arm[T.b]"): torch.distributions.Normal(0.0, 1.0)}
    full = {"incidence": "arm * w2 + s(w1, by=arm)", "latency": "strata(arm)", "priors": prior}
    found = again(tc.fit(rows, event="event", **full, **QUICK), rows[:200])
    wanted = tc.fit(rows[:200], event="event", incidence="w2 + s(w1)", **QUICK)
    pd.testing.assert_frame_equal(found.summary(), wanted.summary())


def test_a_fit_with_no_recipe_says_so():
    with pytest.raises(ValueError, match="does not remember"):
        refit([(None, None)], DATA)
