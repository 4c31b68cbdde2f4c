"""A hash of what a graph computes, which is the same in any process that runs the same software."""

import functools
import hashlib
import sys
import types
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import xarray as xr
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.op import Op

from pymc_popssm.compile.graphs import is_array, nodes_between

_GRAPH_LIBRARIES = ("pymc", "pytensor")


def hashed(*parts: bytes | str) -> bytes:
    total = hashlib.sha256()
    for part in parts:
        data = part.encode() if isinstance(part, str) else part
        total.update(len(data).to_bytes(8, "little") + data)
    return total.digest()


@functools.cache
def software_digest() -> bytes:
    """Of all that decides which graph a user's program builds."""
    files = sorted(Path(__file__).parents[2].rglob("*.py"))
    versions = pm.__version__, pytensor.__version__, np.__version__, str(sys.version_info[:2])
    return hashed(*versions, pytensor.config.floatX, *(file.read_bytes() for file in files))


def data_digest(array: Any) -> str:
    """Identifies a data set's values, whatever their type. Checkpoints store it."""
    values = np.asarray(array, "<f8") + 0.0  # one zero, and below one NaN
    return hashlib.sha256(np.where(np.isnan(values), np.nan, values).tobytes()).hexdigest()


def _array_digest(values: Any) -> bytes:
    array = np.asarray(values)
    if array.dtype.kind not in "biuf":
        return hashed(str(array.tolist()))
    return hashed(str(array.shape), data_digest(array))


def _package(value: Any) -> str:
    return str(getattr(value, "__module__", "")).partition(".")[0]


def _is_the_users(value: Any) -> bool:
    """Whether a function or a class is the user's own. For a library's, a name is enough."""
    package = _package(value)
    file = str(getattr(sys.modules.get(package), "__file__", ""))
    is_installed = "site-packages" in file or "dist-packages" in file
    return not is_installed and package not in (*sys.stdlib_module_names, "pymc_popssm")


class GraphDigest:
    """Calling it gives the hash, with the values that the graphs' shared ``data`` then have.

    ``inputs`` are known by their names, and any other symbol by the order in which it is met.
    """

    def __init__(self, graphs: Mapping[str, Variable], inputs: Sequence[Variable]) -> None:
        walk = _Walk(inputs)
        self._structure, self.data = walk.digest(dict(graphs)), walk.data

    def __call__(self) -> bytes:
        return hashed(
            self._structure, *(_array_digest(v.get_value(borrow=True)) for v in self.data)
        )


class _Walk:
    def __init__(self, inputs: Sequence[Variable]) -> None:
        self.data: list[SharedVariable] = []
        self._variables = {v: hashed("input", v.name) for v in inputs}
        self._n_symbols = 0
        self._code: dict[int, tuple[Any, bytes]] = {}  # the object is kept, so that its id is too

    def digest(self, value: Any) -> bytes:
        if isinstance(value, Variable):
            return self._variable(value)
        if isinstance(value, np.ndarray | np.generic | pd.Series | pd.DataFrame | xr.DataArray):
            return _array_digest(value)
        if value is None or isinstance(value, str | bytes | int | float):
            return hashed(repr(value))
        if isinstance(value, slice):
            return self.digest([value.start, value.stop, value.step])
        if isinstance(value, list | tuple):
            return hashed("list", *map(self.digest, value))
        if isinstance(value, Mapping):
            names = sorted(key for key in value if isinstance(key, str))
            return hashed(*(hashed(name, self.digest(value[name])) for name in names))
        if id(value) not in self._code:
            self._code[id(value)] = value, b"itself"  # a function may call itself
            self._code[id(value)] = value, self.digest(_description(value))
        return self._code[id(value)][1]

    def _variable(self, variable: Variable) -> bytes:
        known = self._variables
        if variable not in known and variable.owner is None:
            known[variable] = self._root(variable)
        if variable not in known:
            for node in nodes_between(known, [variable]):
                total = hashed(self.digest(node.op), *map(self._variable, node.inputs))
                for i, output in enumerate(node.outputs):
                    known[output] = hashed(total, str(i), getattr(output.type, "dtype", ""))
        return known[variable]

    def _root(self, variable: Variable) -> bytes:
        if isinstance(variable, Constant):
            return self.digest(variable.data)
        if isinstance(variable, SharedVariable) and is_array(variable):
            self.data.append(variable)
        self._n_symbols += 1
        return hashed("symbol", str(self._n_symbols))


def _description(value: Any) -> list[Any]:
    """What tells an operation, a function or a class from others. Of anything else, its type."""
    if isinstance(value, Op):
        return [type(value), _settings(value)]
    if isinstance(value, types.CodeType):
        return [value.co_code, value.co_consts, value.co_names]
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if not isinstance(value, type | types.FunctionType):
        return [type(value).__name__]
    if not _is_the_users(value):
        return [value.__qualname__]
    if isinstance(value, type):
        return [value.__bases__, _public(vars(value))]
    code = value.__code__
    used = {name: value.__globals__.get(name) for name in code.co_names}
    cells = [cell.cell_contents for cell in value.__closure__ or () if cell != types.CellType()]
    return [code, value.__defaults__, used, cells]


def _public(attributes: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in attributes.items() if not name.startswith("_")}


def _settings(op: Op) -> dict[str, Any]:
    """Not what an operation caches, which depends on whether it has been run."""
    settings = {name: getattr(op, name) for name in getattr(op, "__props__", ())}
    if hasattr(op, "inner_outputs"):
        return settings | {"graph": [list(op.inner_inputs), list(op.inner_outputs)]}
    if _package(type(op)) in _GRAPH_LIBRARIES:  # such an operation may wrap the user's function
        functions = {k: v for k, v in vars(op).items() if isinstance(v, types.FunctionType)}
        return settings | {k: v for k, v in functions.items() if _is_the_users(v)}
    for name, value in _public(vars(op)).items():
        if not isinstance(getattr(type(op), name, None), functools.cached_property):
            settings[name] = value
    return settings | {"outputs": getattr(op, "outputs", None)}
