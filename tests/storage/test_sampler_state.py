"""No file depends on a tuning constant, since the sampler's state is rebuilt where it must be."""

import gzip
import math
import pickle

import pytest
from pandas.testing import assert_frame_equal

import torchcure as tc
from tests.frames.term_cases import WIDE, features
from tests.saved.samples import read_rows
from tests.storage.altering import FORMAT_1, File
from torchcure.inference import adaptation
from torchcure.model import layout
from torchcure.results.fit import state_of

SAVED, ROWS = FORMAT_1.parent, read_rows()
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def opened(path):
    is_pickle = path.suffix == ".gz"
    return pickle.loads(gzip.decompress(path.read_bytes())) if is_pickle else tc.load(path)


def is_rebuilt_by_extend(fit, rows=None):
    run, before = state_of(fit).run, fit.draws["phi"]
    state = run.sampler
    after = fit.extend(3, rows).draws["phi"]
    assert after[:, :-3].allclose(before, 0, 1e-12)
    assert after.isfinite().all()
    assert (after[:, -1] != before[:, -1]).any()
    return run.sampler is not state


@pytest.mark.parametrize(
    ("name", "core", "dense", "is_rebuilt"),
    [
        ("format_1/block.fit", 1, 1, False),  # It has no term that they could concern.
        ("format_2/terms.fit", 100, 100, False),
        ("format_2/terms.fit", 2, 2, True),
        ("format_2/terms.fit", 100, 2, True),
        ("format_2/nested_groups.fit", 2, 2, True),
        ("format_3/objects/fit_many_levels.fit", 100, 100, False),
        ("format_3/objects/fit_many_levels.fit", 500, 100, True),
        ("format_3/objects/fit_many_levels.pickle.gz", 500, 500, True),
    ],
)
def test_a_file_outlasts_the_constants(monkeypatch, tmp_path, name, core, dense, is_rebuilt):
    (first := opened(SAVED / name)).save(tmp_path / "now.fit", include_data=True)
    summary, curves = first.summary(), first.survival(ROWS[:3], [1, 9])
    monkeypatch.setattr(layout, "_MOST_CORE_LEVELS", core)
    monkeypatch.setattr(adaptation, "MOST_DENSE_RANK", dense)
    for fit in (opened(SAVED / name), tc.load(tmp_path / "now.fit")):
        assert_frame_equal(fit.summary(), summary)
        assert_frame_equal(fit.survival(ROWS[:3], [1, 9]), curves)
        assert is_rebuilt_by_extend(fit) == is_rebuilt


@pytest.mark.parametrize(
    ("name", "tensor", "change"),
    [
        ("block", "tuning/steps", lambda x: x * 1e9),
        ("block", "coordinates/basis", lambda x: x * math.nan),
        ("univariate", "tuning/scale", lambda x: x[..., 1:]),
        ("laplace", "coordinates/q0", lambda x: x.float()),
    ],
)
def test_an_unsound_state_is_replaced(sample, tmp_path, name, tensor, change):
    file, key = File.read(sample(name)), f"fits/0/run/sampler/{tensor}"
    file.tensors[key] = change(file.tensors[key])
    assert is_rebuilt_by_extend(tc.load(file.write(tmp_path / "a.fit")), ROWS)


def test_a_second_run_of_format_3_still_opens_and_extends(tmp_path):
    file = File.read(SAVED / "format_3/strata.fit")
    file.record["plan"]["kernel"] = "leapfrog"
    assert not is_rebuilt_by_extend(tc.load(file.write(tmp_path / "a.fit")))


@pytest.mark.parametrize("method", ["mcmc", "laplace"])
def test_a_rebuilt_sampler_draws_the_same_posterior(trial, quick_fit, method):
    options = {"mcmc": {"chains": 32, "draws": 100}, "laplace": {"draws": 3000}}[method]
    fit = quick_fit(trial, method=method, **options)
    state_of(fit).run.sampler = None
    ess = fit.summary()[["ess_bulk", "ess_tail"]].min(axis=None)
    fit.extend(options["draws"])
    for part in ("incidence", "latency"):
        old, new = (x.flatten(0, 1) for x in fit.draws[part].chunk(2, 1))
        assert ((new.mean(0) - old.mean(0)).abs() < 4.5 * old.std(0) * (2 / ess) ** 0.5).all()
        assert ((new.std(0) / old.std(0) - 1).abs() < 4.5 / ess**0.5).all()


def test_a_term_outlasts_the_constants_that_it_was_learnt_with(monkeypatch, quick_fit, tmp_path):
    wide = quick_fit(WIDE, incidence="ridge(prefix='g')", draws=10)
    wide.save(tmp_path / "wide.fit")
    new = WIDE[:2].assign(**features(2, 300, "g", seed=5))

    def answers():
        net = tc.load(SAVED / "format_3/net.fit")
        ridge = tc.load(tmp_path / "wide.fit").cure_probability(new)
        return ridge, net.cure_probability(ROWS[:3]), net.effects("net")

    before = answers()
    for constant in ("terms.ridges.SKETCH", "terms.nets.QUANTILES", "networks.tangents.MOST_WIDTH"):
        monkeypatch.setattr(f"torchcure.{constant}", 7)
    monkeypatch.setattr("torchcure.networks.small.UNITS", 7)
    for now, then in zip(answers(), before, strict=True):
        assert_frame_equal(now, then)
