import io
import os
import pickle
from multiprocessing.reduction import ForkingPickler

import joblib
import numpy as np
import pytest
import safetensors
import safetensors.torch
import torch
from pandas.testing import assert_frame_equal
from torch.testing import assert_close

import torchcure as tc
from tests.saved.samples import TABLE
from tests.storage.altering import FORMAT_1, File
from torchcure.nn import saving
from torchcure.results.fit import state_of
from torchcure.storage.file import FORMAT

RICH = "bs(w1, df=4) + C(w2) + site"
pytestmark = pytest.mark.filterwarnings("ignore::torchcure.ConvergenceWarning")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "trial.fit"


@pytest.fixture(scope="module")
def fit():
    return tc.load(FORMAT_1 / "block.fit")


def rewrite(path, change_record=lambda record: None, **metadata):
    file = File.read(path)
    change_record(file.record)
    file.write(path, **metadata)


def test_a_loaded_fit_is_the_same(trial, quick_fit, path):
    fit = quick_fit(trial, incidence=f"{RICH} + I(2 * w2 * w1**2)", latency=["w1", "site"])
    fit.save(path)
    fit.save(file := io.BytesIO())
    assert file.getvalue() == path.read_bytes()
    with pytest.raises(ValueError, match="rewind"):
        tc.load(file)
    file.seek(0)
    for loaded in (tc.load(path), tc.load(file)):
        assert str(loaded) == str(fit)
        assert (loaded.spec, loaded.follow_up) == (fit.spec, fit.follow_up)
        assert_close(loaded.draws, fit.draws, atol=0, rtol=0)
        assert loaded.survival(trial[:1], [1, 5]).equals(fit.survival(trial[:1], [1, 5]))
    assert not file.closed


class Trickle(io.RawIOBase):
    """Like a pipe, it cannot seek, and takes only a part of what it is given."""

    content = b""

    def write(self, piece):
        self.content += bytes(piece[:999])
        return len(piece[:999])

    def readall(self):
        return self.content


def test_a_stream_need_not_seek_but_must_be_binary(fit):
    fit.save(stream := Trickle(), include_data=True)
    assert tc.load(stream).lpml() == fit.lpml()
    for wrong in (io.StringIO(), b"trial.fit", None):
        for job in (fit.save, tc.load):
            with pytest.raises(TypeError, match="a path or a binary file object"):
                job(wrong)


def test_a_read_only_file_is_kept(fit, path):
    path.write_bytes(b"kept")
    path.chmod(0o444)
    with pytest.raises(PermissionError, match="read-only"):
        fit.save(path)
    assert [other.read_bytes() for other in path.parent.iterdir()] == [b"kept"]


def test_running_out_of_memory_is_explained(fit, path, monkeypatch):
    monkeypatch.setattr(saving, "blank_model", lambda *_: torch.empty(2**58))
    with pytest.raises(MemoryError, match="Memory ran out"):
        fit.save(path)
    assert not path.exists()


def test_processes_are_sent_no_shared_memory(trial, quick_fit):
    """Each shared tensor would hold a file descriptor, in the sender and in the receiver."""
    own = quick_fit(trial, incidence="np.tanh(w1) + I(w2.map(lambda x: x**2))", draws=10)
    causes = tc.load(FORMAT_1.with_name("format_2") / "causes.fit")
    for whole in (causes, TABLE, tc.Posterior(state_of(own).run), own):
        assert b"rebuild_storage" not in (sent := bytes(ForkingPickler.dumps(whole)))
    assert b"rebuild_storage" in bytes(ForkingPickler.dumps(torch.ones(1)))
    assert pickle.loads(sent).cure_probability().equals(own.cure_probability())


def test_rows_are_saved_only_on_request(trial, quick_fit, path):
    trial = trial.set_axis([f"p{i}" for i in range(200)])
    fit = quick_fit(trial, incidence=RICH, draws=50)
    fit.save(path)
    assert all(200 not in x.shape for x in safetensors.torch.load(path.read_bytes()).values())
    assert b"p199" not in path.read_bytes()
    loaded = tc.load(path)
    for method in (loaded.lpml, loaded.residuals, loaded.cure_probability, loaded.to_arviz):
        with pytest.raises(ValueError, match="saved without its data"):
            method()
    assert loaded.lpml(trial) == fit.lpml()
    with pytest.raises(ValueError, match="rows that were fitted"):
        loaded.extend(5, trial[::-1])
    fit.save(path, include_data=True)
    assert_frame_equal(tc.load(path).residuals(), fit.residuals())


def test_pickling(trial, quick_fit):
    fit = quick_fit(trial, incidence=RICH, draws=10)
    joblib.dump(fit, file := io.BytesIO())
    for copy in (pickle.loads(pickle.dumps(fit)), joblib.load(io.BytesIO(file.getvalue()))):
        assert copy.quantile(None, 0.2).equals(fit.quantile(None, 0.2))


@pytest.mark.parametrize("step", ["fsync", "replace"])
def test_a_failed_save_leaves_the_old_file(fit, path, monkeypatch, step):
    fit.save(path)
    before = path.read_bytes()

    def fail(*_):
        raise OSError("disk full")

    monkeypatch.setattr(os, step, fail)
    with pytest.raises(OSError, match="disk full"):
        fit.save(path, include_data=True)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda p: p.write_bytes(p.read_bytes()[:-100]), "truncated"),
        (lambda p: p.write_bytes(b""), "truncated"),
        (lambda p: p.write_bytes(pickle.dumps({})), "not a saved torchcure fit"),
        (lambda p: safetensors.torch.save_file({"a": torch.ones(1)}, p), "not a saved torchcure"),
        (lambda p: p.write_bytes(p.read_bytes()[:-900] + b"x" * 900), "checksum"),
        (lambda p: rewrite(p, torchcure_format=str(FORMAT + 1)), "newer torchcure.*upgrade"),
        (lambda p: rewrite(p, lambda record: record[0].pop("run")), "not a valid torchcure fit"),
    ],
)
def test_a_bad_file_is_explained(fit, path, damage, message):
    fit.save(path)
    damage(path)
    for file in (path, io.BytesIO(path.read_bytes())):
        with pytest.raises(ValueError, match=message):
            tc.load(file)


@pytest.mark.parametrize(
    "formula",
    [
        "I(open('MARK', 'w'))",
        "I(np.save('MARK', w1))",
        "I(w1.to_csv('MARK'))",
        "C(site, print)",
        "I([w1 for _ in (1,)][0])",
        "I((lambda: w1)())",
        "scale(w1, _state=w1)",
        "I(w1 + 9**9**9)",
        "I('a' * w1)",
        "I((w1 is w1) + 8)",
        "poly(w1, 1000000000)",
        "I(poly(w1, degree=999999999 + 1))",
    ],
)
def test_a_files_formula_is_never_run_unless_it_is_listed(path, formula):
    path.write_bytes((FORMAT_1 / "rich.fit").read_bytes())
    formula = formula.replace("MARK", str(path.with_name("mark")))
    rewrite(path, lambda record: record["incidence"].update(formula=formula))
    with pytest.raises(ValueError, match=r"was not loaded.*must not run code"):
        tc.load(path)
    assert list(path.parent.iterdir()) == [path]


def test_saving_to_a_folder_is_explained(fit, tmp_path):
    with pytest.raises(IsADirectoryError, match="is a folder"):
        fit.save(tmp_path)


def test_an_unlisted_formula_fits_but_is_not_saved(trial, path):
    def bent(x):
        return np.tanh(x)

    fit = tc.fit(trial, time="time", event="event", incidence="bent(w1)", method="laplace", seed=0)
    # A matrix product rounds its last digit by its number of rows.
    assert_frame_equal(fit.cure_probability(trial[:2]), fit.cure_probability()[:2], rtol=1e-14)
    with pytest.raises(ValueError, match=r"'bent\(w1\)'.*Compute that term as a column"):
        fit.save(path)
    assert not path.exists()
