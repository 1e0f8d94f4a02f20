import ast
import shutil
import zipfile
from pathlib import Path

import pytest

from torchcure.__main__ import main

ROOT = Path(__file__).parents[1]
OPTIONAL = ["matplotlib", "sklearn", "arviz", "SurvSet"]
# Each layer may import those before it.
LAYERS = ["model", "likelihood", "inference", "posterior"]


def test_importing_loads_no_optional_package(python):
    loaded = python("-c", "import sys, torchcure; print(*sys.modules)").split()
    assert "torchcure.plots" in loaded
    assert not set(OPTIONAL) & set(loaded)


def test_imports_point_one_way():
    for depth, layer in enumerate(LAYERS):
        for path in (ROOT / "torchcure" / layer).rglob("*.py"):
            nodes = ast.walk(ast.parse(path.read_text("utf-8")))
            modules = [node.module for node in nodes if isinstance(node, ast.ImportFrom)]
            banned = [*LAYERS[depth + 1 :], *["model"] * (layer == "inference")]
            assert not [m for m in modules for name in banned if m.startswith(f"torchcure.{name}")]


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


def test_the_demo(tmp_path, capsys):
    main(["--dataset", "e1684", "--figures", str(tmp_path)])
    assert "284 rows, 196 events" in capsys.readouterr().out
    assert len(list(tmp_path.glob("*.png"))) == 4


def test_a_bad_option_ends_without_a_traceback(capsys):
    with pytest.raises(SystemExit, match="1"):
        main(["--dataset", "e1684", "--seed", "-1"])
    assert "seed must be" in capsys.readouterr().err
