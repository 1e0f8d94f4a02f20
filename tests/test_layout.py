"""Rules for the source itself. Each is also shown to catch what it is there to catch."""

import ast
import graphlib
import re
from importlib.util import resolve_name
from pathlib import Path

import pytest

import torchcure

ROOT = Path(__file__).parents[1]
# Each group may import those before it. Members of one group may not import one another.
ORDER = [
    [
        "_torch_internals",
        "_version",
        "_optional",
        "_settings",
        "_console",
        "exceptions",
    ],
    ["_threads", "_records"],
    ["_torch_settings", "_pickling"],
    ["model", "columns"],
    ["empirical"],
    ["nn"],
    ["likelihood"],
    ["inference"],
    ["posterior"],
    ["networks"],
    ["lifetables", "formulas"],
    ["terms"],
    ["frames", "datasets", "simulation"],
    ["imputation"],
    ["predictions"],
    ["checks"],
    ["legacy", "validation"],
    ["storage"],
    ["results"],
    ["fitting"],
    ["plots", "integrations"],
    ["reporting"],
    ["__init__"],
    ["__main__"],
]
DEPTH = {layer: depth for depth, group in enumerate(ORDER) for layer in group}
# The samplers see only a protocol.
APART = {("inference", "model"), ("inference", "nn"), ("inference", "likelihood")}
# Documented or indispensable members of namedtuple, sys and torch.
FOREIGN = {"_replace", "_asdict", "_make", "_fields", "_getframe", "_standard_gamma", "_pytree"}
FOREIGN |= {"_version", "_repr_html_"}
# These match what users' files hold, and are never printed.
PATTERNS = {"_NUMBER_AS_TEXT", "_MARKS"}


def read(folder):
    """Each file's tree, under a name such as torchcure.model.spec or torchcure.model.__init__."""
    return {
        ".".join(path.relative_to(ROOT).with_suffix("").parts): ast.parse(path.read_bytes())
        for path in sorted((ROOT / folder).rglob("*.py"))
    }


PACKAGE = read("torchcure")


def with_added(module, code):
    body = PACKAGE[module].body if module in PACKAGE else []
    return PACKAGE | {module: ast.Module([*body, *ast.parse(code).body], [])}


def imports(module, trees):
    """Each (module of the package, name taken from it), wherever in the file it is imported."""

    def found(name):
        return next((x for x in (name, f"{name}.__init__") if x in trees), None)

    for node in ast.walk(trees[module]):
        if isinstance(node, ast.Import):
            yield from ((found(x.name), "") for x in node.names if found(x.name))
        elif isinstance(node, ast.ImportFrom):
            base = resolve_name("." * node.level + (node.module or ""), module.rpartition(".")[0])
            for name in (x.name for x in node.names):
                if inner := found(f"{base}.{name}"):
                    yield inner, ""
                elif found(base):
                    yield found(base), name


def wrong_directions(trees):
    for module in trees:
        if (layer := module.split(".")[1]) not in DEPTH:
            yield f"{layer} has no place in ORDER"
            continue
        for other, _ in imports(module, trees):
            below = other.split(".")[1]
            is_lower = DEPTH.get(below, len(ORDER)) < DEPTH[layer]
            if below != layer and (not is_lower or (layer, below) in APART):
                yield f"{module} imports {other}"


def circles(trees):
    graph = {module: {other for other, _ in imports(module, trees)} for module in trees}
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as error:
        yield " -> ".join(error.args[1])


def is_private(name):
    return name.startswith("_") and not name.endswith("__") and name not in FOREIGN


def members_defined(tree):
    for kind in (node for node in ast.walk(tree) if isinstance(node, ast.ClassDef)):
        yield from (node.name for node in kind.body if isinstance(node, ast.FunctionDef))
        for node in ast.walk(kind):
            if isinstance(getattr(node, "ctx", None), ast.Store):
                if isinstance(node, ast.Name):
                    yield node.id
                elif isinstance(node, ast.Attribute) and ast.unparse(node.value) == "self":
                    yield node.attr


def private_reads(trees):
    """A private member may be used only in a file that defines it, even through `self`."""
    for module, tree in trees.items():
        own, used = set(members_defined(tree)), []
        for node in ast.walk(tree):
            if isinstance(node, ast.Attribute):
                used.append(node.attr)
            elif isinstance(node, ast.Call) and ast.unparse(node.func) in ("getattr", "setattr"):
                used += [str(x.value) for x in node.args[1:2] if isinstance(x, ast.Constant)]
        taken = [name for _, name in imports(module, trees)]
        for name in filter(is_private, [*(x for x in used if x not in own), *taken]):
            yield f"{module} uses {name}"


def private_uses(trees):
    """What the tests in tests/public, or the helpers that they import, take that is private."""
    waiting = [module for module in trees if module.startswith("tests.public.")]
    for module in waiting:
        waiting += sorted({other for other, _ in imports(module, trees)} - set(waiting))
        yield from private_reads({module: trees[module]})
        for node in ast.walk(trees[module]):
            if isinstance(node, ast.Import):
                paths = [x.name for x in node.names]
            elif isinstance(node, ast.ImportFrom):
                paths = [f"{node.module}.{x.name}" for x in node.names]
            elif isinstance(node, ast.Attribute):
                paths = [re.sub(r"^tc\.", "torchcure.", ast.unparse(node))]
            else:  # A patch names its target in text.
                paths = [str(node.value)] if isinstance(node, ast.Constant) else []
            for path in paths:
                top = re.match(r"torchcure\.(\w+)", path)
                if top and top[1] not in (*torchcure.__all__, "__version__", "__all__"):
                    yield f"{module} uses {top[0]}"


def unprintable(trees):
    """Text that a Windows console cannot print. Docstrings are free, as `help` escapes them."""
    for module, tree in trees.items():
        bare = {node.value for node in ast.walk(tree) if isinstance(node, ast.Expr)}
        if module.endswith("__main__"):  # Its docstring is its --help.
            bare = set()
        for node in ast.walk(tree):
            if isinstance(node, ast.Assign) and ast.unparse(node.targets[0]) in PATTERNS:
                bare.update(ast.walk(node))
            text = str(node.value) if isinstance(node, ast.Constant) and node not in bare else ""
            if text.encode("cp1252", "replace").decode("cp1252") != text:
                yield f"{module}: {text!a}"


def implicit_encodings(trees):
    # The position of `encoding` among each call's arguments.
    positions = {"read_text": 0, "write_text": 1, "open": 3}
    for module, tree in trees.items():
        for call in (node for node in ast.walk(tree) if isinstance(node, ast.Call)):
            name, keywords = ast.unparse(call.func).split(".")[-1], {x.arg for x in call.keywords}
            values = [*call.args, *(x.value for x in call.keywords if x.arg == "mode")]
            is_binary = name == "open" and any(
                isinstance(x, ast.Constant) and x.value in ("rb", "wb", "xb", "ab") for x in values
            )
            is_text = len(call.args) <= positions.get(name, -1) and not is_binary
            is_piped = name in ("run", "check_output", "Popen") and "text" in keywords
            if (is_text or is_piped) and "encoding" not in keywords:
                yield f"{module}, line {call.lineno}"


@pytest.mark.parametrize("faults", [wrong_directions, circles, private_reads, unprintable])
def test_the_package_keeps_the_rule(faults):
    assert list(faults(PACKAGE)) == []


def test_every_text_file_is_opened_with_an_encoding():
    assert list(implicit_encodings(PACKAGE | read("tests") | read("experiments"))) == []


@pytest.mark.parametrize(
    ("faults", "module", "code"),
    [
        (wrong_directions, "extras.thing", ""),
        (wrong_directions, "utils", ""),
        (wrong_directions, "model.spec", "import torchcure.results.fit"),
        (wrong_directions, "model.spec", "import torchcure as tc"),
        (wrong_directions, "storage.new", "from torchcure import results"),
        (wrong_directions, "storage.new", "from torchcure import Fit"),
        (wrong_directions, "frames.new", "from ..results.fit import Fit"),
        (wrong_directions, "frames.__init__", "from .. import plots"),
        (wrong_directions, "frames.new", "def f():\n from torchcure.fitting import fit"),
        (wrong_directions, "inference.new", "from torchcure.model.spec import Spec"),
        (wrong_directions, "inference.new", "from torchcure import likelihood"),
        (circles, "results.summary", "def f():\n from . import fit"),
        (private_reads, "plots.new", "fit._state"),
        (private_reads, "plots.new", "getattr(fit, '_state')"),
        (private_reads, "plots.new", "class More(Fit):\n def f(self): return self._state"),
        (private_reads, "plots.new", "from .canvas import _DASHES"),
        (private_reads, "plots.new", "from . import canvas\ncanvas._DASHES"),
        (unprintable, "model.spec", "raise ValueError(f'τ is {tau}')"),
        (unprintable, "__main__", "'Fits θ.'"),
        (implicit_encodings, "storage.new", "path.read_text()"),
        (implicit_encodings, "storage.new", "path.write_text(text)"),
        (implicit_encodings, "storage.new", "open(path, 'w')"),
        (implicit_encodings, "storage.new", "path.open()"),
    ],
)
def test_a_breach_is_caught(faults, module, code):
    (fault,) = faults(with_added(f"torchcure.{module}", code))
    assert module.split(".")[0] in fault


def test_the_public_tests_use_only_the_public_api():
    assert list(private_uses(read("tests"))) == []


@pytest.mark.parametrize(
    "code",
    [
        "from torchcure.model.spec import Spec",
        "from torchcure import storage",
        "import torchcure.results.fit",
        "tc.storage",
        "fit._state",
        "monkeypatch.setattr('torchcure.fitting.warn', print)",
        "from tests.helper import state_of",
    ],
)
def test_a_public_test_that_reaches_inside_is_caught(code):
    helper = ast.parse("from torchcure.results.fit import state_of")
    assert list(private_uses({"tests.public.test_new": ast.parse(code), "tests.helper": helper}))
