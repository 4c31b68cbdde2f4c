import ast
from pathlib import Path

import pytest

import pymc_popssm as ps

PACKAGE = Path(ps.__file__).parent
# Imports point down this list. Within a row, only the first row's folders import each other.
ALGORITHMS = ["hmc", "local", "pmcmc", "single_site", "smc"]
ROWS = [
    ["workflow", "plots"],
    ["samplers.loop"],
    ["samplers.automatic"],
    [f"samplers.{name}" for name in ALGORITHMS],
    ["samplers.filters"],
    ["samplers.shared"],
    ["population"],
    ["distributions"],
    ["dynamics"],
    ["compile"],
    ["kernels"],
    ["io"],
]
DEPTH = {"models": -1} | {layer: depth for depth, row in enumerate(ROWS) for layer in row}
MODULES = [path for path in PACKAGE.rglob("*.py") if path.parent != PACKAGE]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def layer_of(parts):
    return ".".join(parts[: 2 if parts[0] == "samplers" else 1])


def layer_of_file(path):
    return layer_of(path.relative_to(PACKAGE).with_suffix("").parts)


def test_every_folder_has_a_layer_and_says_what_belongs_in_it():
    assert set(map(layer_of_file, MODULES)) - {"samplers.__init__"} == set(DEPTH)
    for folder in {path.parent for path in MODULES}:
        assert ast.get_docstring(ast.parse((folder / "__init__.py").read_text("utf-8"))), folder


@pytest.mark.long
@pytest.mark.parametrize("layer", DEPTH)
def test_imports_point_down_the_layers(layer):
    names = [n for path in MODULES if layer_of_file(path) == layer for n in imports(path)]
    ours = {layer_of(n[1:]) for n in names if n[0] == "pymc_popssm" and len(n) > 1}
    ours -= {"_compat", "errors"}
    beside = ROWS[0] if layer in ROWS[0] else [layer]
    if layer == "samplers.single_site":  # CountHMC finds its starts
        beside.append("samplers.hmc")
    assert not [other for other in ours if DEPTH[other] <= DEPTH[layer] and other not in beside]
    if layer in ("kernels", "io"):
        assert not {"pymc", "pytensor"} & {n[0] for n in names}
    if layer == "models":
        others = [n for n in names if n[0] == "pymc_popssm" and n[1:2] not in ([], ["models"])]
        assert all(n[1:3] == ["dynamics", "labels"] for n in others)


def test_one_module_holds_the_private_names_of_pymc():
    for path in MODULES:
        theirs = [n for n in imports(path) if n[0] in ("pymc", "pytensor")]
        assert not [n for n in theirs if any(part.startswith("_") for part in n)], path
