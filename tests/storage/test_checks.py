"""Each way in which a file can be malformed, or contradict itself, is refused with the reason."""

import dataclasses
import json
import math

import pytest
import torch

import torchcure as tc
from tests.storage.altering import File
from torchcure.inference.coordinates import Coordinates
from torchcure.inference.trace import Trace
from torchcure.results.fit import state_of
from torchcure.storage import format3

BOTH = pytest.mark.parametrize("version", [1, 2])


@pytest.fixture
def refuses(tmp_path):
    def check(file, reason, **metadata):
        with pytest.raises(ValueError, match=reason) as caught:
            tc.load(file.write(tmp_path / "a.fit", **metadata))
        assert len(str(caught.value)) < 2_000

    return check


def put(record, place, value):
    *outer, last = place.split(".")
    for key in outer:
        record = record[key]
    record[last] = value


@BOTH
@pytest.mark.parametrize(
    ("place", "value", "reason"),
    [
        ("plan.chains", 3, r"trace/w must be of shape \(3, 10"),
        ("plan.chains", 10**9, "plan.chains must be a whole number"),
        ("plan.seed", -1, "plan.seed"),
        ("plan.seed", "0", "plan.seed"),
        ("plan.dtype", "float16", "plan.dtype"),
        ("plan.kernel", "univariate", "tuning/scale must be of shape"),
        ("plan.method", "laplace", "has no place in the tensors"),
        ("plan.thinning", 2, "'thinning' has no place in plan"),
        ("partial", 0, "partial must be one of"),
        ("digest", "abc", "SHA-256"),
        ("doubts", "none", "doubts must be a list"),
        ("warnings", [["SystemExit", "bye"]], "warnings must be"),
        ("census.rows", 91, "not those of its census"),
        ("census.events", 91, "more events than rows"),
        ("follow_up.late_share", math.nan, "late_share must be a number"),
        ("follow_up.last_time", 10**400, "last_time must be a number"),
        ("outcomes.upper", "time", "event or upper"),
        ("outcomes.entry", "start", "data/start is missing"),
        ("labels", None, "has no place in the tensors"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_bad_setting(sample, refuses, version, place, value, reason):
    put((file := File.read(sample("block", version))).record, place, value)
    refuses(file, reason)


@pytest.mark.parametrize(
    ("place", "value", "reason"),
    [
        ("spec.knots", 10**9, "knots must be"),
        ("spec.nu", "2", "spec.nu must be a number"),
        ("spec.incidence_sd", 1.0, "priors are not those of its spec"),
        ("spec.standardize", False, "scaling does not suit"),
        ("spec.horizon", 3.0, "but spec.horizon is 3"),
        ("spec.spacing", "linear", "cuts must be null"),
        ("horizon", 0, "horizon must be a number"),
        ("cuts", [0, 0.6, 0.3, 1], "rise from 0 to 1"),
        ("cuts", [0, 0.5, 1], "one for each knot"),
        ("cuts", None, "one for each knot"),
        ("incidence.formula", "w1", "must not run code"),
        ("labels.values", ["a"], r"data/time must be of shape \(1,\)"),
        ("labels", {"kind": "range", "name": None, "start": 0, "stop": 10**15, "step": 1}, "shape"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_bad_model(sample, refuses, place, value, reason):
    put((file := File.read(sample("piecewise", 2))).record, place, value)
    refuses(file, reason)


def first(value):
    return lambda x: x.flatten().index_fill(0, torch.tensor(0), value).view(x.shape)


@BOTH
@pytest.mark.parametrize(
    ("name", "tensor", "change", "reason"),
    [
        ("block", "trace/w", lambda x: x[..., :-1], "trace/w must be of shape"),
        ("block", "trace/w", lambda x: x[:, :0], "trace/w must be of shape"),
        ("block", "trace/w", lambda x: x.long(), "trace/w must be of torch.float64"),
        ("block", "trace/w", lambda x: x.half(), "dtypes.*float16"),
        ("block", "trace/w", first(math.nan), "(?i)nan"),
        ("block", "trace/w", first(math.inf), "value of trace/w"),
        ("block", "trace/delta", first(-1), "value of trace/delta"),
        ("block", "trace/acceptance", first(2), "value of trace/acceptance"),
        ("block", "model/spread", first(0), "value of model/spread"),
        ("block", "model/prior_sd", first(-1), "value of model/prior_sd"),
        ("block", "tuning/steps", first(1e9), "value of tuning/steps"),
        ("block", "tuning/steps", first(2.5), "steps is not whole"),
        ("block", "tuning/unscale", lambda x: 1.001 * x, "unscale does not invert"),
        ("block", "coordinates/inverse", lambda x: 1.001 * x, "inverse does not invert"),
        ("block", "coordinates/lam", lambda x: 1.001 * x, "does not diagonalise"),
        ("block", "coordinates/lam", first(0), "does not diagonalise"),
        ("block", "coordinates/q0", first(0), "q0 is not positive"),
        ("block", "coordinates/origin", first(0.01), "off a prior's centre"),
        ("pinned", "coordinates/origin", lambda x: 1.001 * x, "off a prior's centre"),
        ("laplace", "coordinates/b", lambda x: x + 50, "not from its Laplace"),
        ("univariate", "tuning/scale", first(0), "value of tuning/scale"),
        ("block", "data/site", first(3), "value of data/site"),
        ("block", "data/site", first(-1), "value of data/site"),
        ("block", "data/time", first(-1), "'time' is negative"),
        ("block", "data/w1", lambda x: x[1:], "data/w1 must be of shape"),
    ],
)
def test_a_bad_tensor(sample, refuses, version, name, tensor, change, reason):
    file = File.read(sample(name, version))
    tensor = tensor.replace("coordinates", "reparametrization") if version == 1 else tensor
    file.tensors[tensor] = change(file.tensors[tensor])
    refuses(file, reason)


@BOTH
def test_every_tensor_is_needed_and_no_other_is_taken(sample, refuses, version):
    file = File.read(sample("block", version))
    for name in file.tensors:
        others = {key: values for key, values in file.tensors.items() if key != name}
        refuses(file._replace(tensors=others), f"{name} is missing")
    file.tensors["model/extra"] = torch.zeros(1, dtype=torch.float64)
    refuses(file, "'model/extra' has no place")


@pytest.mark.parametrize(("place", "value"), [("horizon", 5.0), ("spec.family", "mixture")])
def test_a_head_of_format_1_must_agree_with_its_record(sample, refuses, place, value):
    file, name = File.read(sample("block", 1)), "model/head._extra_state"
    put(head := json.loads(bytes(file.tensors[name].tolist())), place, value)
    file.tensors[name] = torch.tensor(list(json.dumps(head).encode()), dtype=torch.uint8)
    refuses(file, "head's .* must be that of the record")


@pytest.mark.parametrize(
    ("key", "piece", "repeats", "reason"),
    [
        ("fit", "[", 10**5, "nested too deeply"),
        ("fit", "[],", 10**6, "record is too large"),
        ("fit", " ", 2 * 10**7, "its header has"),
        ("fit", "9", 10**6, "not a valid torchcure fit"),
        ("torchcure_format", "9", 10**6, "not a saved torchcure fit"),
        ("torchcure_format", "0", 1, "not a saved torchcure fit"),
    ],
)
def test_a_huge_header(sample, refuses, key, piece, repeats, reason):
    refuses(File.read(sample("block", 2)), reason, **{key: piece * repeats})


def test_a_newer_release_is_named_briefly(sample, refuses):
    file = File.read(sample("block", 2))
    refuses(file, "newer torchcure", torchcure_format="99", torchcure_version="9" * 10**6)


@BOTH
def test_saved_diagnostics_cannot_hide_poor_mixing(sample, tmp_path, version):
    file = File.read(sample("block", version))
    file.tensors["diagnostics/rhat"].fill_(1.0)
    true = tc.load(sample("block", version)).summary()["rhat"]
    shown = tc.load(file.write(tmp_path / "a.fit")).summary()["rhat"]
    assert true.max() > 1.1
    assert shown.max() == pytest.approx(true.max(), rel=0.5 / 20)


def test_a_fit_that_would_not_load_is_not_saved(sample, tmp_path):
    fit = tc.load(sample("block", 1))
    state_of(fit).run.w[0, 0, 0] = math.nan
    with pytest.raises(ValueError, match=r"was not saved.*trace/w"):
        fit.save(tmp_path / "a.fit")
    assert not list(tmp_path.iterdir())


def test_the_tables_leave_nothing_out(sample):
    records = (format3.SPEC, format3.PLAN, format3.OUTCOMES, format3.CENSUS, format3.FOLLOW_UP)
    for kind, fields in map(dataclasses.astuple, records):
        # These two have records of their own.
        held = set(kind.__annotations__) - {"link", "status"}
        assert {attribute for attribute, _ in fields.values()} == held
    buffers = dict(tc.load(sample("block", 1)).model.named_buffers(recurse=False))
    groups = (format3.TRACE, Trace._fields), (format3.COORDINATES, Coordinates._fields)
    for slots, names in (*groups, (format3.BUFFERS, buffers)):
        assert {slot.attribute for slot in slots.values()} == set(names)
