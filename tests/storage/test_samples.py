"""Files that released code wrote keep opening, with the answers that it gave."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import torchcure as tc
from tests.saved.samples import (
    WITHOUT_DATA,
    answers_of,
    facts_of,
    fits_in,
    module_answers,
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


def samples(suffix):
    paths = [path for path in EXPECTED if path.suffix == suffix]
    return pytest.mark.parametrize("path", paths, ids=lambda path: "/".join(path.parts[-2:]))


def assert_answers(answers, path):
    for name, expected in EXPECTED[path]["answers"].items():
        # These integrals are good to no more, so a better rule may move them.
        atol = 2e-4 if name in ("incidence by cause", "years lost") else 1e-9
        np.testing.assert_allclose(answers[name], expected, rtol=1e-6, atol=atol, err_msg=name)


@samples(".fit")
def test_a_fit_gives_its_answers_before_and_after_saving_again(path, tmp_path):
    facts = {name: x for name, x in EXPECTED[path].items() if name != "answers"}
    first = tc.load(path)
    first.save(tmp_path / "again.fit", include_data=path.stem not in WITHOUT_DATA)
    for fit in (first, tc.load(tmp_path / "again.fit")):
        assert_answers(answers_of(fit, path.stem, ROWS), path)
        assert facts_of(fit, tmp_path / "again.fit") == {"rounding": None} | facts


@samples(".fit")
def test_a_fit_extends_on_its_own_rows_only(path):
    fit = fits_in(tc.load(path))[-1]
    before = fit.draws["phi"]
    with pytest.raises(ValueError, match="rows that were fitted"):
        fit.extend(1, ROWS[::-1])
    if path.stem not in WITHOUT_DATA:
        fit.extend(1)
    after = fit.extend(10, ROWS).draws["phi"]
    assert torch.equal(after[:, : before.shape[1]], before)
    assert after.isfinite().all()
    assert (after[:, -1] != before[:, -1]).any()


def test_the_first_sample_opens_whole():
    """It has rows and questions of its own."""
    fit = tc.load(SAVED / "format_1/fit_format_1.fit")
    expected = json.loads((SAVED / "format_1/fit_format_1.json").read_text("utf-8"))
    new = pd.DataFrame(expected["new"])
    assert fit.summary().to_numpy() == pytest.approx(np.array(expected["summary"]))
    assert fit.survival(new, [1, 8]).to_numpy() == pytest.approx(np.array(expected["survival"]))
    assert fit.lpml() == pytest.approx(expected["lpml"])
    assert fit.extend(2).draws["tau"].shape == (2, 22)


@samples(".pt")
def test_a_state_dict_gives_its_answers(path):
    spec = tc.Spec.piecewise(3, tail="open") if "piecewise" in path.stem else None
    module = tc.PromotionTimeCure(1.0, 2, 1, spec, dtype=torch.float64)
    module = module.head if path.stem.startswith("head") else module
    module.load_state_dict(torch.load(path, weights_only=True))
    assert module.spec.tail == EXPECTED[path]["tail"]
    assert_answers(module_answers(module, ROWS), path)
