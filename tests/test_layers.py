import ast
from pathlib import Path

import pytest

import pymc_popssm as ps

PACKAGE = Path(ps.__file__).parent
DEPTH = {
    "models": 0,
    "plots": 0,
    "workflow": 0,
    "steps": 1,
    "smc": 1,
    "population": 2,
    "distributions": 2,
    "compile": 3,
    "kernels": 4,
    "io": 5,
}
MODULES = [path for path in PACKAGE.rglob("*.py") if path.parent != PACKAGE]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


@pytest.mark.parametrize("layer", DEPTH)
def test_imports_point_down_the_layers(layer):
    names = [n for path in (PACKAGE / layer).rglob("*.py") for n in imports(path)]
    ours = {n[1] for n in names if n[0] == "pymc_popssm" and len(n) > 1} - {"_compat"}
    assert all(DEPTH[other] >= DEPTH[layer] for other in ours)
    if layer in ("kernels", "io"):
        assert not {"pymc", "pytensor"} & {n[0] for n in names}
    if layer == "models":
        assert ours <= {"models"}


def test_one_module_holds_the_private_names_of_pymc():
    for path in MODULES:
        theirs = [n for n in imports(path) if n[0] in ("pymc", "pytensor")]
        assert not [n for n in theirs if any(part.startswith("_") for part in n)], path
