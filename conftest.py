"""What the docstrings' examples share. It lies outside the package, so it is not shipped."""

import doctest

import matplotlib.pyplot as plt
import pytest

import torchcure as tc

# The examples of methods and plots go on from those of these classes, where a reader finds them.
OPENINGS = [
    tc.Fit,
    tc.CureHead,
    tc.CureDistribution,
    tc.CausesDistribution,
    tc.PromotionTimeCure,
    tc.Posterior,
    tc.integrations.CureEstimator,
]


@pytest.fixture(scope="session")
def doctest_namespace():
    namespace = {}
    for owner in OPENINGS:
        exec(doctest.script_from_examples(owner.__doc__), namespace)
    return namespace


@pytest.fixture(autouse=True)
def leave_no_file_or_figure(request):
    is_example = isinstance(request.node, pytest.DoctestItem)
    if is_example:
        folder = request.getfixturevalue("tmp_path")
        request.getfixturevalue("monkeypatch").chdir(folder)
        plt.switch_backend("Agg")
    yield
    if is_example:
        plt.close("all")
