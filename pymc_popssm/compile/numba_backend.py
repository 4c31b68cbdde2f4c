"""Teach PyTensor's Numba backend, which is PyMC 6's default, to run our operations."""

import contextlib
import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import llvmlite.binding as llvm
import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from pytensor.compile.mode import optdb
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.link.numba.cache import compile_numba_function_src
from pytensor.link.numba.dispatch import basic
from pytensor.tensor.basic import Alloc, ExtractDiag, Join, constant
from pytensor.tensor.extra_ops import CumOp
from pytensor.tensor.math import Dot, Max, Min, Sum
from pytensor.tensor.type import TensorType

from pymc_popssm import _compat
from pymc_popssm.compile.graphs import Evaluator, is_real, rebuild
from pymc_popssm.compile.ops import Compiled, OwnOp
from pymc_popssm.compile.program import Layout, Program

#: Part of the key under which PyTensor caches the wrapper below. Raise it when that changes.
_WRAPPER_VERSION = 3
#: Numba takes from one to five seconds over each of these, and we take a fifth of a second.
_SLOW_TO_COMPILE = [Sum, Max, Min, Dot, Alloc, Join, ExtractDiag, CumOp, *_compat.PUT_OPS]
#: More work than this is left to Numba, which has BLAS and need not copy its arguments. With no
#: more entries in any matrix, a product stays within a program's memory.
_MOST_ENTRIES, _MOST_NANOSECONDS = 50_000, 30_000

_WRAPPER = """
def compiled({inputs}):
    outputs = ({outputs},)
    if not run(np.empty({size}), ({inputs}), outputs):
        raise ValueError("An input has changed shape since its population was built.")
    return outputs{only}
"""


def _runner(program: Program, symbol: str) -> Any:
    """An intrinsic that takes a memory, the inputs and arrays for the outputs. It runs the program
    if the inputs have their proper shapes, and returns whether they do.

    It is written in LLVM's terms, because Numba takes a second to compile the same loops from
    Python, and `pm.sample` waits for that. Its accesses to the memory are atomic only so that LLVM
    spends no time on vectorising them.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        whole, double = cgutils.intp_t, numba.float64
        memory = context.make_array(signature.args[0])(context, builder, arguments[0]).data

        def arrays(position: int, layout: Layout) -> Iterator[tuple[Any, Any, int, Any]]:
            """The type of each, its fields, its start in the memory and its proper shape."""
            values = cgutils.unpack_tuple(builder, arguments[position])
            for i, (kind, value) in enumerate(zip(signature.args[position], values, strict=True)):
                array = context.make_array(kind)(context, builder, value)
                yield kind, array, layout.bounds[i], layout.shapes[i]

        @contextlib.contextmanager
        def each_cell(kind: Any, array: Any, start: int, shape: tuple[int, ...]) -> Iterator[Any]:
            """Yields pointers to a cell's place in the memory and in the array."""
            with cgutils.loop_nest(builder, list(map(whole, shape)), whole) as index:
                offset = whole(0)
                for length, i in zip(shape, index, strict=True):
                    offset = builder.add(builder.mul(offset, whole(length)), i)
                place = builder.gep(memory, [builder.add(offset, whole(start))])
                yield place, cgutils.get_item_pointer(context, builder, kind, array, index)

        fits = cgutils.true_bit
        for _, array, _, shape in arrays(1, program.inputs):
            for actual, n in zip(cgutils.unpack_tuple(builder, array.shape), shape, strict=True):
                fits = builder.and_(fits, builder.icmp_signed("==", actual, whole(n)))
        with builder.if_then(fits):
            builder.store(ir.DoubleType()(0.0), memory)  # no constants are loaded yet
            for kind, array, start, shape in arrays(1, program.inputs):
                with each_cell(kind, array, start, shape) as (place, cell):
                    value = context.unpack_value(builder, kind.dtype, cell)
                    value = context.cast(builder, value, kind.dtype, double)
                    builder.store_atomic(value, place, "monotonic", 8)
            run = ir.FunctionType(ir.VoidType(), [memory.type])
            builder.call(cgutils.get_or_insert_function(builder.module, run, symbol), [memory])
            for kind, array, start, shape in arrays(2, program.outputs):
                with each_cell(kind, array, start, shape) as (place, cell):
                    value = builder.load_atomic(place, "monotonic", 8)
                    value = context.cast(builder, value, double, kind.dtype)
                    context.pack_value(builder, kind.dtype, value, cell)
        return fits

    @numba.extending.intrinsic
    def run(typing_context: Any, memory: Any, inputs: Any, outputs: Any) -> Any:
        return numba.boolean(memory, inputs, outputs), generate

    return run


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
    outputs = [
        f"np.empty({shape}, np.{np.dtype(v.dtype).type.__name__})"
        for shape, v in zip(program.outputs.shapes, node.outputs, strict=True)
    ]
    source = _WRAPPER.format(
        inputs="".join(f"x{i}, " for i in range(len(node.inputs))),
        outputs=", ".join(outputs),
        size=program.size,
        only="[0]" * (len(outputs) == 1),
    )
    scope = {"np": np, "run": _runner(program, symbol)}
    function = compile_numba_function_src(source, "compiled", globals() | scope)
    types = "".join(v.dtype for v in node.outputs)
    return basic.numba_njit(function), f"{symbol}_{types}_{_WRAPPER_VERSION}"


@node_rewriter(_SLOW_TO_COMPILE)
def _compile_here(fgraph: Any, node: Apply) -> list[Variable] | None:
    """Spare Numba a small node of fixed shape, such as a total over sites in a `Deterministic`.

    Graphs that have none of our operations are left alone. So is a node whose indices or lengths
    may change, as compiled code could not raise an error for a wrong one.
    """
    inputs = list(dict.fromkeys(v for v in node.inputs if not isinstance(v, Constant)))
    if not all(map(_is_small, node.inputs + node.outputs)):
        return None
    if not all(isinstance(v, Constant) or is_real(v) for v in node.inputs[1:]):
        return None
    if not any(isinstance(each.op, Compiled) for each in fgraph.apply_nodes):
        return None
    if not inputs:
        return [constant(Evaluator()(v), dtype=v.dtype) for v in node.outputs]
    symbols = {v: v.type() for v in inputs}
    op = Compiled(list(symbols.values()), rebuild(node.outputs, dict(symbols)))
    if op.program.callbacks or op.program.cost > _MOST_NANOSECONDS:
        return None
    return op(*inputs, return_list=True)


def _is_small(variable: Variable) -> bool:
    if isinstance(variable, Constant):
        return np.size(variable.data) <= _MOST_ENTRIES
    kind = variable.type
    if type(kind) is not TensorType or kind.dtype not in ("float64", "int64", "bool"):
        return False
    return None not in kind.shape and 0 < math.prod(kind.shape) <= _MOST_ENTRIES


# After the rewrites that stabilise and specialise, and before those that fuse or work in place.
optdb.register("popssm_compile_here", in2out(_compile_here), "numba", position=40)
