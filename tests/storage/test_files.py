import io
import os
import pickle

import joblib
import numpy as np
import pytest
import safetensors
import safetensors.torch
import torch
from pandas.testing import assert_frame_equal
from torch.testing import assert_close

import torchcure as tc
from tests.storage.altering import FORMAT_1, File
from torchcure.storage.file import FORMAT

RICH = "bs(w1, df=4) + C(w2) + site"
pytestmark = pytest.mark.filterwarnings("ignore::torchcure.ConvergenceWarning")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "trial.fit"


def rewrite(path, change_record=lambda record: None, **metadata):
    file = File.read(path)
    change_record(file.record)
    file.write(path, **metadata)


@pytest.mark.parametrize(
    "terms",
    [
        RICH,
        ["w1", "site"],
        "scale(w1) * site",
        "poly(w1, 2) + I(w1 > 0)",
        "cr(w1, df=3, constraints='center') + I(2 * w2**2)",
        "C(site, contr.treatment(base='west')) + np.log1p(w2) + center(w1)",
    ],
)
def test_a_loaded_fit_is_the_same(trial, quick_fit, path, terms):
    fit = quick_fit(trial, incidence=terms)
    fit.save(path)
    loaded = tc.load(path)
    assert str(loaded) == str(fit)
    assert (loaded.spec, loaded.follow_up) == (fit.spec, fit.follow_up)
    assert_close(loaded.draws, fit.draws, atol=0, rtol=0)
    assert loaded.survival(trial[:1], [1, 5]).equals(fit.survival(trial[:1], [1, 5]))


def test_a_new_process_predicts_the_same(trial, quick_fit, path, python):
    fit = quick_fit(trial, incidence=RICH)
    fit.save(path)
    new = {"w1": 0.3, "w2": 1, "site": "west"}
    script = f"import torchcure as tc; print(tc.load({str(path)!r}).survival({new}, 4).to_json())"
    assert python("-c", script).strip() == fit.survival(new, 4).to_json()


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


def through_joblib(fit):
    joblib.dump(fit, file := io.BytesIO())
    return joblib.load(io.BytesIO(file.getvalue()))


@pytest.mark.parametrize("copy", [lambda fit: pickle.loads(pickle.dumps(fit)), through_joblib])
def test_pickling(trial, quick_fit, copy):
    fit = quick_fit(trial, incidence=RICH)
    assert copy(fit).quantile(None, 0.2).equals(fit.quantile(None, 0.2))


@pytest.mark.parametrize("step", ["fsync", "replace"])
def test_a_failed_save_leaves_the_old_file(trial, quick_fit, path, monkeypatch, step):
    quick_fit(trial).save(path)
    before = path.read_bytes()

    def fail(*_):
        raise OSError("disk full")

    monkeypatch.setattr(os, step, fail)
    with pytest.raises(OSError, match="disk full"):
        quick_fit(trial, seed=1).save(path)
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
        (lambda p: rewrite(p, lambda record: record.pop("plan")), "not a valid torchcure fit"),
    ],
)
def test_a_bad_file_is_explained(trial, quick_fit, path, damage, message):
    quick_fit(trial).save(path)
    damage(path)
    with pytest.raises(ValueError, match=message):
        tc.load(path)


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


def test_saving_to_a_folder_is_explained(trial, quick_fit, tmp_path):
    with pytest.raises(IsADirectoryError, match="is a folder"):
        quick_fit(trial).save(tmp_path)


def test_an_unlisted_formula_fits_but_is_not_saved(trial, path):
    def bent(x):
        return np.tanh(x)

    fit = tc.fit(trial, time="time", event="event", incidence="bent(w1)", method="laplace", seed=0)
    # A matrix product rounds its last digit by its number of rows.
    assert_frame_equal(fit.cure_probability(trial[:2]), fit.cure_probability()[:2], rtol=1e-14)
    with pytest.raises(ValueError, match=r"'bent\(w1\)'.*Compute that term as a column"):
        fit.save(path)
    assert not path.exists()
