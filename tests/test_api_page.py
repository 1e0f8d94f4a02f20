"""docs/api.md lists every public name, and names nothing that does not exist."""

import dataclasses
import inspect
import re
from functools import cached_property, reduce
from pathlib import Path

import pytest

import torchcure as tc

PAGE = (Path(__file__).parents[1] / "docs/api.md").read_text("utf-8")
MODULES = [tc, tc.plots, tc.datasets, tc.simulation, tc.integrations]
# Whose members or arguments a section names without saying so.
SUBJECTS = {"Fitting": [tc.fit], "A fit": [tc.Fit], "Plots": [tc.plots]}
SUBJECTS |= {"Competing risks": [tc.CausesFit], "Warnings": [tc.fit, tc.Fit.survival]}
# Extras, and names that belong to Python and to other libraries.
FOREIGN = {"plot", "datasets", "None", "False", "ValueError", "help", "torch", "python", "import"}
FOREIGN |= {"loo", "compare", "InferenceData", "DataTree"}


def public_members(kind):
    """What the package itself defines on a class, less torch's hooks and a module's inner parts."""
    names = [x.name for x in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    for base in (base for base in kind.__mro__ if base.__module__.startswith("torchcure")):
        for name, member in vars(base).items():
            if inspect.isroutine(member) or isinstance(member, property | cached_property):
                names.append(name)
    # scikit-learn adds its own set_..._request methods to the class.
    hidden = r"^_|^set_\w+_request|^(train|extra_repr|baseline|layout)$"
    return {name for name in names if not re.search(hidden, name)}


def unlisted(page):
    words = set(re.findall(r"\w+", " ".join(re.findall(r"`([^`]+)`", page))))
    names = {name for module in MODULES for name in module.__all__}
    kinds = [getattr(module, name) for module in (tc, tc.integrations) for name in module.__all__]
    for kind in filter(inspect.isclass, kinds):
        # The fields of a Spec have their own table, in the model's page.
        names |= public_members(kind) - set(arguments(kind) if kind is tc.Spec else ())
    return names - words


def arguments(thing):
    is_plain = not callable(thing) or (inspect.isclass(thing) and issubclass(thing, Warning))
    return [] if is_plain else list(inspect.signature(thing).parameters)


def members(owner):
    """Each member by name, with None for one that only instances have."""
    if inspect.ismodule(owner):
        return {name: getattr(owner, name) for name in owner.__all__}
    if not inspect.isclass(owner):
        return {}
    ours = (base for base in owner.__mro__ if base.__module__.startswith("torchcure"))
    source = "".join(map(inspect.getsource, ours))
    assigned = re.findall(r"self\.(\w+)(?::.*)? = ", source)
    return {
        name: getattr(owner, name, None)
        for name in [*dir(owner), *public_members(owner), *assigned]
    }


def unknown(page, columns):
    """Each name in code type must be a member or an argument of what its row or section is on."""
    for title, text in re.findall(r"^## (.*)\n((?:(?!## ).*\n)*)", page, re.MULTILINE):
        for line in text.splitlines():
            scope = {}
            for subject in SUBJECTS.get(title, []):
                scope |= members(subject)
                inner = [subject, *(scope.values() if line[:1] != "|" else ())]
                scope = dict.fromkeys(x for y in inner if is_ours(y) for x in arguments(y)) | scope
            scope = members(tc) | dict.fromkeys(columns) | scope
            for name, inside in names_in(line):
                first, *rest = name.split(".")
                if first in FOREIGN:
                    continue
                try:
                    thing = reduce(getattr, rest, (scope | {"tc": tc})[first])
                except (KeyError, AttributeError):
                    yield name
                    continue
                given = re.findall(r"(?:^|, )\**([a-z_]+)", inside)
                yield from (f"{name}({x})" for x in given if x not in arguments(thing))
                scope = dict.fromkeys(arguments(thing)) | scope | members(thing)


def names_in(line):
    """The (name, arguments) that each piece of code begins with."""
    starts = (re.match(r"([A-Za-z][\w.]*)(?:\((.*)\))?", code) for code in line.split("`")[1::2])
    return [start.groups("") for start in starts if start]


def is_ours(thing):
    return inspect.isfunction(thing) and thing.__module__.startswith("torchcure")


@pytest.fixture(scope="module")
def columns(quick_fit):
    """The page also names the columns of results."""
    fit = quick_fit(tc.simulation.simulate(200, cured=40, seed=1))
    others = [tc.simulation.simulate(200, cured=40, seed=1).eval(f"w1 = w1 + {k}") for k in (0, 1)]
    pooled = tc.pool([quick_fit(x, incidence="center(w1)") for x in others])
    return [*pooled.summary(), *fit.table(), *fit.residuals()]


def test_every_public_name_is_on_the_page():
    assert unlisted(PAGE) == set()


def test_every_name_on_the_page_exists(columns):
    assert list(unknown(PAGE, columns)) == []


def test_a_fit_has_no_public_attribute_of_its_own(trial, quick_fit):
    assert [name for name in vars(quick_fit(trial)) if not name.startswith("_")] == []


def test_a_name_that_the_page_lacks_is_caught(monkeypatch):
    monkeypatch.setattr(tc.Fit, "secret", property(), raising=False)
    assert unlisted(PAGE.replace("load_colon", "load_nwtco")) == {"secret", "load_colon"}


@pytest.mark.parametrize(
    ("right", "wrong", "caught"),
    [
        ("`tc.load(", "`tc.read(", "tc.read"),
        ("`cpo(", "`loo_cpo(", "loo_cpo"),
        ("`forest(fit)`", "`forest(fit, colour)`", "forest(colour)"),
        ("`late_share`", "`penalty`", "penalty"),
        ("`load_colon`", "`load_lung`", "load_lung"),
        ("`unique_times_`", "`times_`", "times_"),
        ("| `kernel` |", "| `sampler` |", "sampler"),
    ],
)
def test_a_name_that_the_package_lacks_is_caught(columns, right, wrong, caught):
    assert list(unknown(PAGE.replace(right, wrong), columns)) == [caught]
