"""Every kind of object that a release pickled or saved opens, and gives that release's answers."""

import copy
import gzip
import io
import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import torchcure as tc
from tests.saved import objects
from tests.saved.objects import ROWS, SPECS, TIMES, X, answers_of
from tests.saved.samples import fits_in

INDEXES = sorted((Path(__file__).parents[1] / "saved").glob("format_*/objects/answers.json"))
KNOWN = {index.parent: json.loads(index.read_text("utf-8")) for index in INDEXES}
# Their areas are exact. The release's panels straddled the paper's bins, and missed by up to 0.4%.
STEPPED = ("head_pinned", "regression_pinned", "distribution_pinned")
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def frozen(pattern):
    paths = [path for folder in KNOWN for path in sorted(folder.glob(pattern))]
    return pytest.mark.parametrize("path", paths, ids=lambda x: f"{x.parts[-3]}/{x.name}")


def facts_of(path):
    return KNOWN[path.parent][path.name.partition(".")[0]]


def assert_answers(saved, path, but=()):
    answers = answers_of(saved)
    for name, expected in facts_of(path)["answers"].items():
        # The integrals are good to no more, so a better rule may move them.
        rtol, atol = (2e-4, 2e-4) if name.startswith("integral") else (1e-6, 1e-9)
        if name == "integral: restricted mean" and path.name.startswith(STEPPED):
            rtol = 5e-3
        if name not in but:
            np.testing.assert_allclose(answers[name], expected, rtol, atol, err_msg=name)


def unpickled(path):
    for library in (np, pd):  # Their pickles do not open in an earlier major version.
        pytest.importorskip(library.__name__, facts_of(path)[library.__name__].split(".")[0])
    return pickle.loads(gzip.decompress(path.read_bytes()))


def assert_extends(saved, rows=None):
    fit = fits_in(saved)[-1]
    before = fit.draws["phi"]
    after = fit.extend(2, rows).draws["phi"]
    torch.testing.assert_close(after[:, :-2], before, atol=1e-12, rtol=0)
    assert after.isfinite().all()
    assert (after[:, -1] != before[:, -1]).any()


@frozen("*.pickle.gz")
def test_a_pickle_gives_its_answers_even_after_more_copies(path):
    saved = copy.deepcopy(pickle.loads(pickle.dumps(unpickled(path))))
    assert_answers(saved, path)
    if isinstance(saved, tc.Fit | tc.CausesFit):
        assert_extends(saved, ROWS if "without_rows" in path.name else None)
    if isinstance(saved, tc.Posterior):
        data = tc.CureData(objects.TIME, objects.EVENT, X, X[:, :1])
        assert saved.extend(data, 2).w.shape[1] == 12


@frozen("*.fit")
def test_a_file_gives_its_answers(path):
    assert_answers(saved := tc.load(path), path)
    assert_extends(saved)


@frozen("*.pt.gz")
def test_a_state_dict_gives_its_answers(path):
    kind, name = path.name.partition(".")[0].split("_")
    sizes = () if kind == "head" else (2, 0 if name == "forecast" else 1)
    build = tc.CureHead if kind == "head" else tc.PromotionTimeCure
    module = build(1.0, *sizes, SPECS[name], dtype=torch.float64)
    module.load_state_dict(torch.load(io.BytesIO(gzip.decompress(path.read_bytes()))))
    assert_answers(module, path, but=["start"])


@frozen("subclass.pickle.gz")
def test_a_subclass_keeps_its_own(path):
    for head in (saved := unpickled(path), pickle.loads(pickle.dumps(saved)), copy.deepcopy(saved)):
        assert (type(head), head.note) == (objects.ShiftedHead, "mine")
        hooked, plain = head(X[:3, 0]), head.forward(2 * X[:3, 0])
        assert hooked.survival(TIMES).equal(plain.survival(TIMES))
