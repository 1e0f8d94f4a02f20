"""A new field, record or buffer is saved with no more than its registration."""

import dataclasses
import io
import json
import pickle
from typing import NamedTuple

import numpy as np
import pytest
import torch

import torchcure as tc
from tests.storage.altering import File
from torchcure import _records
from torchcure._records import decode, encode, expect, saved
from torchcure.nn import saving
from torchcure.posterior.run import Run
from torchcure.results.fit import state_of


@pytest.fixture(autouse=True)
def own_registry(monkeypatch):
    for name in ("BY_TAG", "BY_KIND"):
        monkeypatch.setattr(_records, name, dict(getattr(_records, name)))


class Normal(NamedTuple):
    mean: float
    sd: float

    def check_saved(self):
        expect(self.sd > 0, "sd", "positive", self.sd)


@dataclasses.dataclass(eq=False)
class RicherRun(Run):
    priors: dict[tuple[str, str], Normal] = dataclasses.field(default_factory=dict)
    parts: tuple[Run, ...] = ()
    imputed: dict[str, np.ndarray] | None = None


def with_run(fit, **added):
    state = state_of(fit)
    return tc.Fit(dataclasses.replace(state, run=RicherRun(**vars(state.run), **added)))


def through_a_file(fit):
    fit.save(file := io.BytesIO())
    return tc.load(io.BytesIO(file.getvalue()))


def test_a_new_record_needs_only_its_tag(sample):
    fit, priors = tc.load(sample("laplace")), {("incidence", "w1"): Normal(0.0, 2.0)}
    imputed = {"$tensor": np.arange(3.0), "a/b": np.empty((2, 0))}
    rich = with_run(fit, priors=priors, parts=(state_of(fit).run,), imputed=imputed)
    with pytest.raises(ValueError, match="RicherRun, which has no saved form"):
        through_a_file(rich)
    saved("richer_run")(RicherRun), saved("normal")(Normal)
    for other in (through_a_file(rich), pickle.loads(pickle.dumps(rich))):
        run = state_of(other).run
        assert (type(run), run.priors, type(run.parts)) == (RicherRun, priors, tuple)
        assert run.parts[0].w.equal(run.w)
        np.testing.assert_equal(run.imputed, imputed)
    with pytest.raises(ValueError, match=r"not saved.*sd must be positive"):
        through_a_file(with_run(fit, priors={("incidence", "w1"): Normal(0.0, -1.0)}))


def test_a_field_that_a_file_lacks_takes_its_default(sample, tmp_path):
    saved("richer_run")(RicherRun)
    file = File.read(sample("laplace"))
    file.record[0]["run"]["$type"] = "richer_run"
    assert state_of(tc.load(file.write(tmp_path / "a.fit"))).run.priors == {}


def test_a_renamed_field_keeps_its_saved_name():
    saved("normal", saved_as={"sd": "scale"})(Normal)
    plain = json.loads(json.dumps(encode(Normal(1, 2), for_file=True)))
    assert plain == {"$type": "normal", "mean": 1, "scale": 2}
    assert decode(plain, Normal, from_file=True) == Normal(1.0, 2.0)


def test_a_tag_is_not_given_twice():
    with pytest.raises(ValueError, match="'spec' is taken"):
        saved("spec")(Normal)


def test_an_optional_buffer_is_saved(sample, monkeypatch):
    def blank_model(*arguments, build=saving.blank_model):
        (model := build(*arguments)).register_buffer("optional", None)
        return model

    monkeypatch.setattr(saving, "blank_model", blank_model)
    fit = tc.load(sample("laplace"))
    assert through_a_file(fit).model.optional is None
    state_of(fit).run.model.optional = torch.tensor([1.0, 2.0])
    assert state_of(through_a_file(fit)).run.model.optional.tolist() == [1, 2]


def test_every_records_types_can_be_read():
    """A type that is imported only for the type checker would fail at a user's first save."""
    assert all(entry.fields for entry in _records.BY_TAG.values())
