"""A fit knows its own rows, and hands out nothing through which it can be changed."""

import io

import numpy as np
import pytest
import torch

import torchcure as tc

QUICK = {"method": "laplace", "draws": 50, "seed": 0, "progress": False}


def test_extend_refuses_other_rows_that_look_alike_in_float32():
    rows = tc.simulation.simulate(300, seed=0)
    rows["stamp"] = 1.7e9 + np.round(10 * rows["w1"]).clip(-30, 30)
    fit = tc.fit(rows, time="time", event="event", incidence="stamp", **QUICK)
    for other in (3.4e9 - rows["stamp"], rows["stamp"] + 5):
        assert np.array_equal(other.astype("float32"), rows["stamp"].astype("float32"))
        with pytest.raises(ValueError, match="the rows that were fitted"):
            fit.extend(10, rows.assign(stamp=other))
    before = fit.draws["tau"].numel()
    fit.extend(10, rows)
    assert fit.draws["tau"].numel() > before


def test_changing_a_model_leaves_its_fit_or_posterior_alone():
    rows = tc.simulation.simulate(200, seed=0)
    fit = tc.fit(rows, time="time", event="event", incidence="w1", **QUICK)
    data = tc.CureData(rows["time"], rows["event"], rows[["w1"]])
    posterior = tc.sample(fit.model, data, **QUICK)
    cure, drawn = fit.cure_probability(rows[:3]), posterior.distribution(data.incidence).log_theta
    for owner in (fit, posterior):
        for values in owner.model.float().state_dict().values():
            if isinstance(values, torch.Tensor):
                values.zero_()
    assert fit.cure_probability(rows[:3]).equals(cure)
    assert torch.equal(posterior.distribution(data.incidence).log_theta, drawn)
    fit.save(io.BytesIO())
