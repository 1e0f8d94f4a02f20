"""Any altered file loads soundly or raises ValueError, and nothing in it is run.

For a long run, set TORCHCURE_FUZZ to a number of examples.
"""

import contextlib
import copy
import math
import os
import sys
import warnings

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchcure as tc
from tests.public.seeding import seeded
from tests.saved.samples import fits_in, read_rows
from tests.storage.altering import File
from torchcure.storage.file import FORMAT

EXAMPLES = int(os.environ.get("TORCHCURE_FUZZ", "25"))
ROWS = read_rows()
NAMES = ["block", "laplace", "univariate", "piecewise", "pinned", "intervals", "background"]
OTHER_CAUSES = ["life_table", "causes"]
NUMBERS = [0, 1, -1, 2, 7, 0.5, 1e-300, 1e-100, 1e3, 1e9, 1e100, 1e308, math.nan, math.inf]
ODD = [
    *(*NUMBERS, None, True, False, 10**9, 10**400, [], {}, [0], [[]], ["a"], [None], {"a": 1}),
    *("", "1", "time", "w1", "site", "open", "thin", "mixture", "increasing", "laplace", "float32"),
    *("a", "b", "F", "age", "sex", "status", "days"),
    *("range", "levels", "dates", "int8", "__import__('os').getpid()", "scale(print(1)) ~ w1"),
]
RESHAPES = [
    *(torch.flatten, torch.squeeze, torch.zeros_like, torch.neg, torch.sum),
    *(lambda x: x[..., :-1], lambda x: x[:1], lambda x: x[:0], lambda x: x[None], lambda x: x.mT),
    *(lambda x: x.flip(-1), lambda x: torch.cat([x, x]), lambda x: 2 * x),
    *(torch.Tensor.float, torch.Tensor.long, torch.Tensor.bool, torch.Tensor.double),
]
RUNNING = {"exec", "import", "os.system", "os.exec", "subprocess.Popen", "pickle.find_class"}
_watchers = []


def _audit(event, arguments):
    if _watchers and (
        event in RUNNING or (event == "open" and set(arguments[1] or "") & {*"wxa+"})
    ):
        _watchers[-1].append((event, arguments[0]))


@pytest.fixture(scope="module", autouse=True)
def _hook(sample):
    for name in NAMES + OTHER_CAUSES:  # Any lazy import happens now.
        tc.load(sample(name))
    repr(torch.ones(1))
    sys.addaudithook(_audit)


@contextlib.contextmanager
def nothing_runs():
    _watchers.append(seen := [])
    try:
        yield
    finally:
        _watchers.pop()
        assert not seen, "Code was run."


@pytest.mark.parametrize("code", [lambda _: eval("1"), lambda path: path.write_bytes(b"")])
def test_the_watch_sees_code_that_runs(tmp_path, code):
    with pytest.raises(AssertionError, match="Code was run"), nothing_runs():
        code(tmp_path / "a")


def load(path):
    with contextlib.suppress(ValueError), nothing_runs():
        return tc.load(path)
    return None


@pytest.mark.parametrize("version", [1, 2, FORMAT])
@pytest.mark.parametrize("name", NAMES + OTHER_CAUSES)
def test_a_file_that_was_rewritten_unaltered_loads(sample, tmp_path, version, name):
    """Otherwise a loader that refused everything would pass the tests below."""
    source = sample(name, max(version, 2) if name in OTHER_CAUSES else version)
    assert str(load(File.read(source).write(tmp_path / "a.fit"))) == str(tc.load(source))


def assert_sound(fit, path):
    """Its own rows may no longer suit it, and then a ValueError says so."""
    str(fit)
    assert fit.summary()[["median", "lower", "upper"]].notna().all(axis=None)
    fit.save(path)
    assert str(tc.load(path)) == str(fit)
    with contextlib.suppress(ValueError):
        survival = fit.survival(ROWS[:3], [0.5, 6.0]).to_numpy()
        assert ((survival >= 0) & (survival <= 1)).all()
    for job in (fit.lpml, fit.residuals, lambda rows: fit.extend(1, rows)):
        with contextlib.suppress(ValueError):
            job(ROWS)
    with contextlib.suppress(ValueError):
        fit.cure_probability()
        fit.save(path, include_data=True)
    assert not any(draws.isnan().any() for draws in fit.draws.values())


def alter_record(file, data):
    """Walk down from the top, so that a long list is no likelier than one setting."""
    holder = file.record
    while True:
        key = data.draw(st.sampled_from([*holder] if type(holder) is dict else range(len(holder))))
        inner = holder[key]
        if not (isinstance(inner, dict | list) and inner and data.draw(st.integers(0, 7))):
            break
        holder = inner
    action = data.draw(st.sampled_from(["replace"] * 6 + ["delete", "add"]))
    if action == "delete":
        del holder[key]
    elif action == "add":
        holder.update(extra=inner) if isinstance(holder, dict) else holder.append(inner)
    else:
        is_number = type(inner) in (int, float) and data.draw(st.booleans())
        holder[key] = copy.deepcopy(data.draw(st.sampled_from(NUMBERS if is_number else ODD)))


def alter_tensor(file, data):
    name = data.draw(st.sampled_from(list(file.tensors)))
    values, action = file.tensors[name], data.draw(st.integers(0, 9))
    if action < 6 and values.numel():
        flat = values.flatten().clone()
        number = torch.tensor(data.draw(st.sampled_from(NUMBERS)), dtype=torch.float64)
        flat[data.draw(st.integers(-1, len(flat) - 1))] = number.to(flat.dtype)
        file.tensors[name] = flat.view(values.shape)
    elif action < 9:
        with contextlib.suppress(RuntimeError, IndexError):
            file.tensors[name] = data.draw(st.sampled_from(RESHAPES))(values)
    else:
        other = data.draw(st.sampled_from(["extra", *file.tensors]))
        file.tensors[other] = file.tensors.pop(name)


@pytest.mark.parametrize("version", [1, 2, FORMAT])
@pytest.mark.parametrize("alter", [alter_record, alter_tensor])
@seeded(EXAMPLES)
@given(name=st.sampled_from(NAMES), data=st.data())
def test_an_altered_file_is_sound_or_refused(sample, tmp_path_factory, version, alter, name, data):
    file, path = File.read(sample(name, version)), tmp_path_factory.getbasetemp() / "altered.fit"
    alter(file, data)
    with warnings.catch_warnings(action="ignore"):
        if fit := load(file.write(path)):
            assert_sound(fit, path)


def alter_other_causes(file, data):
    """The few names that are theirs would seldom be met among all."""
    record = data.draw(st.sampled_from(file.record))["schema"]["outcomes"]
    own = {name: record[name] for name in ("link", "status") if record[name]}
    tensors = {name: x for name, x in file.tensors.items() if "/link/" in name}
    if tensors and data.draw(st.booleans()):
        rest = {name: x for name, x in file.tensors.items() if name not in tensors}
        alter_tensor(file._replace(tensors=tensors), data)
        file.tensors.clear()
        file.tensors.update(rest | tensors)
    else:
        alter_record(file._replace(record=own), data)
        record.update(own)


@pytest.mark.parametrize("alter", [alter_record, alter_tensor, alter_other_causes])
@seeded(EXAMPLES)
@given(name=st.sampled_from(OTHER_CAUSES), data=st.data())
def test_so_is_one_with_other_causes(sample, tmp_path_factory, alter, name, data):
    file, path = File.read(sample(name)), tmp_path_factory.getbasetemp() / "altered.fit"
    alter(file, data)
    with warnings.catch_warnings(action="ignore"):
        if saved := load(file.write(path)):
            saved.save(path)
            assert str(tc.load(path)) == str(saved)
            with contextlib.suppress(ValueError):
                shares = saved.cumulative_incidence(ROWS[:3], [6.0, math.inf], draws=True)
                assert ((shares >= 0) & (shares.sum(-2, keepdim=True) <= 1 + 1e-9)).all()
            with contextlib.suppress(ValueError):
                lost = fits_in(saved)[0].life_years_lost(ROWS[:3])
                # Those who die more slowly than the table says can gain years.
                multiplier = file.record[0]["schema"]["outcomes"]["link"].get("multiplier", 1)
                assert (lost > (-1e-9 if multiplier >= 1 else -math.inf)).all(axis=None)
            assert_sound(data.draw(st.sampled_from(fits_in(saved))), path)


@pytest.mark.parametrize("version", [1, 2, FORMAT])
@seeded(EXAMPLES)
@given(data=st.data())
def test_damage_is_refused_or_changes_nothing(sample, tmp_path_factory, version, data):
    source, path = sample("block", version), tmp_path_factory.getbasetemp() / "damaged.fit"
    content = np.fromfile(source, np.uint8)
    place = data.draw(st.integers(0, len(content) - 1))
    content[place] ^= data.draw(st.integers(1, 255))
    content[: data.draw(st.sampled_from([None, None, place]))].tofile(path)
    if fit := load(path):
        assert fit.residuals().equals(tc.load(source).residuals())
