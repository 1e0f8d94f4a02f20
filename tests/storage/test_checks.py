"""Each way in which a file can be malformed, or contradict itself, is refused with the reason."""

import json
import math

import pytest
import torch

import torchcure as tc
from tests.storage.altering import File, put
from torchcure.results.fit import state_of
from torchcure.storage.file import FORMAT

EVERY_FORMAT = pytest.mark.parametrize("version", [1, 2, FORMAT])


@pytest.fixture
def refuses(tmp_path):
    def check(file, reason, **metadata):
        with pytest.raises(ValueError, match=reason) as caught:
            tc.load(file.write(tmp_path / "a.fit", **metadata))
        assert len(str(caught.value)) < 2_000

    return check


def tensor_called(file, ending):
    (name,) = (name for name in file.tensors if name.endswith(ending))
    return name


@pytest.mark.parametrize(
    ("place", "value", "reason"),
    [
        ("run.plan.chains", 3, r"trace.w must be of shape \(3, 10"),
        ("run.plan.seed", -1, "plan must be of counts and a seed"),
        ("run.plan.seed", "0", "plan.seed must be int"),
        ("run.plan.dtype", "float16", "plan.dtype"),
        ("run.plan.kernel", "gibbs", "plan.kernel must be one of"),
        ("run.plan.thinning", 2, "'thinning' has no place in plan"),
        ("run.partial", 0, "run.partial must be bool"),
        ("run.doubts", "none", "run.doubts must be list"),
        ("run.model.spec.knots", 10**9, "knots must be"),
        ("run.model.spec.nu", "2", "spec.nu must be float"),
        ("run.model.spec.incidence_sd", 1.0, "was saved with incidence_sd"),
        ("run.model.horizon", 3.0, "must be that of its head"),
        ("run.model.widths", [10**12, 1], "sizes must be its tensors'"),
        ("run.model.widths", [1, 1], "size mismatch"),
        ("run.model.widths", [1], "must be 2 items"),
        ("data_warnings", [{"$type": "SystemExit"}], "'SystemExit', which is not known"),
        ("data_warnings", [{"$type": "census", "rows": 1, "events": 1}], "must be Warning"),
        ("data_warnings", [{"$type": "snippet", "source": "1"}], "'snippet', which is not known"),
        ("census", {"rows": 90, "events": 9}, "census must be Census"),
        ("census.rows", 91, "rows must be the census's"),
        ("census.events", 91, "more events than rows"),
        ("follow_up.late_share", math.nan, "late_share must be a number"),
        ("follow_up.last_time", 10**400, "too large"),
        ("schema.outcomes.upper", "time", "event or upper"),
        ("schema.outcomes.entry", "start", "no column missing"),
        ("schema.incidence.formula", "w1", "'formula' has no place in design"),
        ("frame", None, "has no place in the tensors"),
        ("frame.index.values", ["a"], r"must be of shape \(1,\)"),
        (
            "frame.index",
            {"kind": "range", "name": None, "start": 0, "stop": 10**15, "step": 1},
            "shape",
        ),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_bad_setting(sample, refuses, place, value, reason):
    put((file := File.read(sample("block"))).record[0], place, value)
    refuses(file, reason)


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize(
    ("place", "value", "reason"),
    [
        ("plan.chains", 3, r"trace.w must be of shape \(3, 10"),
        ("plan.thinning", 2, "'thinning' has no place in plan"),
        ("other", 2, "'other' has no place in the record"),
        ("census.rows", 91, "rows must be the census's"),
        ("labels", None, "has no place in the tensors"),
    ],
)
def test_a_bad_setting_of_an_old_format(sample, refuses, version, place, value, reason):
    put((file := File.read(sample("block", version))).record, place, value)
    refuses(file, reason)


@pytest.mark.parametrize(
    ("place", "value", "reason"),
    [
        ("cuts", [0, 0.6, 0.3, 1], "rise from 0 to 1"),
        ("cuts", [0, 0.5, 1], "one for each knot"),
        ("horizon", 0, "horizon must be"),
        ("incidence.formula", "w1", "must not run code"),
    ],
)
def test_a_bad_model_of_format_2(sample, refuses, place, value, reason):
    put((file := File.read(sample("piecewise", 2))).record, place, value)
    refuses(file, reason)


def first(value):
    return lambda x: x.flatten().index_fill(0, torch.tensor(0), value).view(x.shape)


@EVERY_FORMAT
@pytest.mark.parametrize(
    ("ending", "change", "reason"),
    [
        ("trace/w", lambda x: x[..., :-1], "trace.w must be of shape"),
        ("trace/w", lambda x: x[:, :0], "trace.w must be of shape"),
        ("trace/w", lambda x: x.long(), "trace.w must be of float64"),
        ("trace/w", lambda x: x.half(), "trace.w must be of float64"),
        ("trace/w", first(math.nan), "(?i)nan"),
        ("trace/w", first(math.inf), "value of trace.w"),
        ("trace/delta", first(-1), "value of trace.delta"),
        ("trace/acceptance", first(2), "value of trace.acceptance"),
        ("/centre", lambda x: x[1:], "size mismatch for centre"),
        ("/spread", first(0), "value of spread"),
        ("/prior_sd", first(-1), "value of prior_sd"),
        ("/site", first(3), "value of The column 'site'"),
        ("/time", first(-1), "'time' is negative"),
        ("/w1", lambda x: x[1:], "'w1' must be of shape"),
    ],
)
def test_a_bad_tensor(sample, refuses, version, ending, change, reason):
    name = tensor_called(file := File.read(sample("block", version)), ending)
    file.tensors[name] = change(file.tensors[name])
    refuses(file, reason)


def test_every_tensor_is_needed_and_no_other_is_taken(sample, refuses):
    file = File.read(sample("block"))
    for name in file.tensors:
        others = {key: values for key, values in file.tensors.items() if key != name}
        refuses(file._replace(tensors=others), f"{name} is missing")
    file.tensors["extra"] = torch.zeros(1, dtype=torch.float64)
    refuses(file, "'extra' has no place")


def test_a_model_needs_its_state(sample, refuses):
    file = File.read(sample("block"))
    for place in file.record[0]["run"]["model"].pop("state_dict").values():
        del file.tensors[place["$tensor"]]
    refuses(file, "model must be whole")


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
    refuses(File.read(sample("block")), reason, **{key: piece * repeats})


def test_a_newer_release_is_named_briefly(sample, refuses):
    file = File.read(sample("block"))
    refuses(file, "newer torchcure", torchcure_format="99", torchcure_version="9" * 10**6)


@EVERY_FORMAT
def test_saved_diagnostics_cannot_hide_poor_mixing(sample, tmp_path, version):
    file = File.read(sample("block", version))
    file.tensors[tensor_called(file, "rhat")].fill_(1.0)
    true = tc.load(sample("block", version)).summary()["rhat"]
    shown = tc.load(file.write(tmp_path / "a.fit")).summary()["rhat"]
    assert true.max() > 1.1
    assert shown.max() == pytest.approx(true.max(), rel=0.5 / 20)


def test_a_fit_that_would_not_load_is_not_saved(sample, tmp_path):
    fit = tc.load(sample("block", 1))
    state_of(fit).run.w[0, 0, 0] = math.nan
    with pytest.raises(ValueError, match=r"was not saved.*trace.w"):
        fit.save(tmp_path / "a.fit")
    assert not list(tmp_path.iterdir())
