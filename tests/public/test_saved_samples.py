"""Files that released code wrote keep opening, with the answers that it gave."""

import gzip
import io
import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from torch.testing import assert_close

import torchcure as tc
from tests.saved.samples import (
    SPECS,
    WITHOUT_DATA,
    answers_of,
    facts_of,
    fits_in,
    module_answers,
    pickle_answers,
    read_rows,
)

SAVED = Path(__file__).parents[1] / "saved"
EXPECTED = {
    index.with_name(name): facts
    for index in sorted(SAVED.glob("format_*/expected.json"))
    for name, facts in json.loads(index.read_text(encoding="utf-8")).items()
}
ROWS = read_rows()
pytestmark = pytest.mark.filterwarnings("ignore::torchcure.ConvergenceWarning")


def samples(*suffixes):
    paths = [path for path in EXPECTED if path.suffix in suffixes]
    return pytest.mark.parametrize("path", paths, ids=lambda path: "/".join(path.parts[-2:]))


def assert_answers(answers, path):
    for name, expected in EXPECTED[path]["answers"].items():
        # These integrals are good to no more, so a better rule may move them.
        atol = 2e-4 if name in ("incidence by cause", "years lost") else 1e-9
        np.testing.assert_allclose(answers[name], expected, rtol=1e-6, atol=atol, err_msg=name)


@samples(".fit")
def test_a_fit_gives_its_answers_and_extends_on_its_own_rows_only(path, tmp_path):
    facts = {name: x for name, x in EXPECTED[path].items() if name not in ("answers", "digest")}
    first, again = tc.load(path), tmp_path / "again.fit"
    assert_answers(answers_of(first, path.stem, ROWS), path)
    first.save(again, include_data=path.stem not in WITHOUT_DATA)
    second = tc.load(again)
    assert facts_of(second) == {"rounding": None} | facts

    first, fit = fits_in(first)[-1], fits_in(second)[-1]
    assert fit.lpml(ROWS) == first.lpml(ROWS)
    before = fit.draws
    assert_close(before, first.draws, atol=0, rtol=0)
    with pytest.raises(ValueError, match="rows that were fitted"):
        fit.extend(1, ROWS[::-1])
    after = fit.extend(5, ROWS if path.stem in WITHOUT_DATA else None).draws["phi"]
    assert_close(after[:, :-5], before["phi"], atol=1e-12, rtol=0)
    assert after.isfinite().all()
    assert (after[:, -1] != before["phi"][:, -1]).any()


def test_the_first_sample_opens_whole():
    """It has rows and questions of its own."""
    fit = tc.load(SAVED / "format_1/fit_format_1.fit")
    expected = json.loads((SAVED / "format_1/fit_format_1.json").read_text("utf-8"))
    new = pd.DataFrame(expected["new"])
    assert fit.summary().to_numpy() == pytest.approx(np.array(expected["summary"]))
    assert fit.survival(new, [1, 8]).to_numpy() == pytest.approx(np.array(expected["survival"]))
    assert fit.lpml() == pytest.approx(expected["lpml"])
    assert fit.extend(2).draws["tau"].shape == (2, 22)


@samples(".pt", ".ckpt")
def test_a_state_dict_gives_its_answers(path):
    kind, name = path.stem.split("_")
    state, spec = torch.load(path, weights_only=True), SPECS[name]
    if path.suffix == ".ckpt":
        assert state["hyper_parameters"]["spec"] == spec
        state, spec = state["state_dict"], state["hyper_parameters"]["spec"]
    build, sizes = (tc.CureHead, ()) if kind == "head" else (tc.PromotionTimeCure, (2, 1))
    module = build(1.0, *sizes, spec, dtype=torch.float64)
    module.load_state_dict(state)
    assert module.spec.tail == EXPECTED[path]["tail"]
    assert_answers(module_answers(module, ROWS), path)


@samples(".gz")
def test_a_pickle_gives_its_answers(path):
    name = path.name.removesuffix(".pickle.gz")
    if name in ("fit", "life_table", "causes", "estimator", "table"):
        for library in (np, pd):  # Their pickles do not open in an earlier major version.
            pytest.importorskip(library.__name__, EXPECTED[path][library.__name__].split(".")[0])
    saved = torch.load(io.BytesIO(gzip.decompress(path.read_bytes())), weights_only=False)
    for each in (saved, pickle.loads(pickle.dumps(saved))):
        assert_answers(pickle_answers(each, name, ROWS), path)
    if name == "fit":
        assert saved.extend(2).draws["phi"].isfinite().all()
    if name == "head":
        time, event = (torch.tensor(ROWS[x].to_numpy()) for x in ("time", "event"))
        saved.loss(saved(0 * time), time, event, dataset_size=len(time)).backward()
        assert saved.phi.grad.isfinite().all()
        tc.CureHead(1.0).load_state_dict(saved.state_dict())
