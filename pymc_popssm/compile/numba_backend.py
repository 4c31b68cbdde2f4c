"""Teach PyTensor's Numba backend, which is PyMC 6's default, to run our operations."""

import warnings
from collections.abc import Callable
from typing import Any

import llvmlite.binding as llvm
import numba
import numpy as np
from pytensor.graph.basic import Apply
from pytensor.link.numba.cache import compile_numba_function_src
from pytensor.link.numba.dispatch import basic

from pymc_popssm.compile.ops import Compiled, OwnOp

#: Part of the key under which PyTensor caches the wrapper below. Raise it when that changes.
_WRAPPER_VERSION = 2


@numba.extending.register_jitable
def _put(memory: Any, start: int, stop: int, array: Any) -> None:
    if array.size != stop - start:
        raise ValueError("An input has changed shape since its population was built.")
    for value in array.copy().reshape(array.size):  # Numba's `flat` skips a strided scalar
        memory[start] = value
        start += 1


@numba.extending.register_jitable
def _take(memory: Any, start: int, array: Any) -> Any:
    flat = array.reshape(array.size)
    for i in range(array.size):
        flat[i] = memory[start + i]
    return array


@basic.register_funcify_and_cache_key(OwnOp)
def _through_python(op: OwnOp, node: Apply, **kwargs: Any) -> tuple[Callable[..., Any], None]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Numba will use object mode")
        return basic.generate_fallback_impl(op, node), None


@basic.register_funcify_and_cache_key(Compiled)
def _natively(op: Compiled, node: Apply, **kwargs: Any) -> tuple[Callable[..., Any], str | None]:
    """Call the machine code through a symbol, which unlike an address can be cached on disk."""
    program = op.program
    if program.callbacks:
        return _through_python(op, node)
    symbol = f"popssm_{program.digest}"
    llvm.add_symbol(symbol, program.address)
    inputs, outputs = program.inputs.bounds, program.outputs.bounds
    arguments = [f"x{i}" for i in range(len(node.inputs))]
    results = [
        f"take(memory, {outputs[i]}, np.empty({shape}, np.{np.dtype(v.dtype).type.__name__}))"
        for i, (shape, v) in enumerate(zip(program.outputs.shapes, node.outputs, strict=True))
    ]
    source = "\n    ".join(
        [
            f"def compiled({', '.join(arguments)}):",
            f"memory = np.zeros({program.size})",
            *(f"put(memory, {inputs[i]}, {inputs[i + 1]}, {x})" for i, x in enumerate(arguments)),
            "run(memory.ctypes)",
            f"return {', '.join(results)}",
        ]
    )
    run = numba.types.ExternalFunction(symbol, numba.void(numba.types.CPointer(numba.float64)))
    scope = {"np": np, "put": _put, "take": _take, "run": run}
    function = compile_numba_function_src(source, "compiled", globals() | scope)
    types = "".join(v.dtype for v in node.outputs)
    return basic.numba_njit(function), f"{symbol}_{types}_{_WRAPPER_VERSION}"
