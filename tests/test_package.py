import io
import shutil
import sys
import zipfile
from pathlib import Path

import pytest

import torchcure as tc
from torchcure.__main__ import main

ROOT = Path(__file__).parents[1]
OPTIONAL = ["matplotlib", "sklearn", "arviz", "SurvSet"]


def test_importing_loads_no_optional_package(python):
    loaded = python("-c", "import sys, torchcure; print(*sys.modules)").split()
    assert "torchcure.plots" in loaded
    assert not set(OPTIONAL) & set(loaded)


def test_the_wheel_runs_with_no_extra(python, tmp_path):
    source = tmp_path / "source"
    shutil.copytree(ROOT / "torchcure", source / "torchcure")
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    python("-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, source)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        assert "torchcure/py.typed" in wheel.namelist()
        wheel.extractall(tmp_path / "site")
    script = f"""
import runpy, sys
sys.modules.update(dict.fromkeys({OPTIONAL}))
runpy.run_module("torchcure", run_name="__main__")
import torchcure as tc
print(tc.__file__)
for use in (tc.datasets.load_e1684, lambda: tc.integrations.CureEstimator):
    try:
        use()
    except ImportError as error:
        print(error)
"""
    output = python("-c", script, cwd=tmp_path / "site")
    for phrase in ("300 rows", str(tmp_path / "site"), "'datasets' extra", "'sklearn' extra"):
        assert phrase in output


@pytest.fixture
def console(monkeypatch):
    """Call this to print to a Windows console. It returns a function that reads what is there."""

    def attach():
        stream = io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True)
        monkeypatch.setattr(sys, "stdout", stream)
        return lambda: stream.buffer.getvalue().decode("cp1252")

    return attach


def test_the_demo(tmp_path, console):
    printed = console()
    main(["--dataset", "e1684", "--figures", str(tmp_path / "図")])
    assert "284 rows, 196 events" in printed()
    assert r"\u56f3" in printed()
    assert "check of fit" in printed()
    assert "no plateau is assumed" in printed()
    assert len(list(tmp_path.glob("図/*.png"))) == 5
    assert "report.html" in printed()
    assert "Hamiltonian Monte Carlo" in (tmp_path / "図/report.html").read_text("utf-8")


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("family", ["promotion", "mixture"])
def test_all_prints_on_a_windows_console(quick_fit, console, family):
    data, printed = tc.simulation.simulate(300, setting=4, seed=0), console()
    fit = quick_fit(data, method="mcmc", chains=4, warmup=5, draws=10, spec=tc.Spec(family=family))
    for thing in (fit, *fit.warnings, fit.follow_up, fit.spec, fit.model, fit.summary()):
        print(thing, repr(thing))
    for phrase in ("less cure", "ConvergenceWarning", "FollowUpWarning", "Last event at"):
        assert phrase in printed()


def test_a_users_own_names_are_printed_as_they_are(trial, quick_fit):
    assert "年齢" in str(quick_fit(trial.assign(年齢=trial["w1"]), incidence=["年齢"]))


def test_a_bad_option_ends_without_a_traceback(capsys):
    with pytest.raises(SystemExit, match="1"):
        main(["--dataset", "e1684", "--seed", "-1"])
    assert "seed must be" in capsys.readouterr().err
