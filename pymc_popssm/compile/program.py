"""Compiled functions of tensors.

A program is machine code made by LLVM for one set of shapes. It pickles as that machine code, so
a worker process never compiles it again. A graph with no compiled form is run by PyTensor behind
the same interface.
"""

import ctypes
import dataclasses
import functools
import hashlib
import threading
from collections.abc import Callable, Sequence
from typing import Any

import llvmlite.binding as llvm
import numpy as np
from numba.core.compiler_lock import global_compiler_lock
from numpy.typing import ArrayLike, NDArray
from pytensor.graph.basic import Variable

from pymc_popssm import _compat
from pymc_popssm.compile.emit import Emitter, symbol_name
from pymc_popssm.compile.lowering import Lowering
from pymc_popssm.compile.scalars import Unsupported
from pymc_popssm.compile.tape import FIRST_ADDRESS
from pymc_popssm.kernels import cache, linalg, quantiles
from pymc_popssm.kernels.jit import c_function
from pymc_popssm.kernels.special import scipy_symbol

_ENTRY = ctypes.CFUNCTYPE(None, ctypes.c_void_p)

_KERNELS: dict[str, tuple[Callable[..., Any], str]] = {
    "count_quantile": (quantiles.count_quantile, f"float64({', '.join(['float64'] * 4)})"),
    "count_score": (quantiles.count_score, f"float64({', '.join(['float64'] * 5)})"),
    "cholesky": (linalg.cholesky, linalg.SIGNATURE),
    "solve_lower": (linalg.solve_lower, linalg.SIGNATURE),
}


def compiled_kernel(name: str) -> Any:
    """A kernel that generated code may call."""
    return c_function(*_KERNELS[name])


@dataclasses.dataclass(frozen=True)
class Layout:
    """Consecutive arrays in a program's memory."""

    start: int
    shapes: tuple[tuple[int, ...], ...]

    @functools.cached_property
    def bounds(self) -> list[int]:
        sizes = [int(np.prod(shape, dtype=np.int64)) for shape in self.shapes]
        return np.cumsum([self.start, *sizes]).tolist()

    @property
    def span(self) -> slice:
        return slice(self.start, self.bounds[-1])

    def views(self, memory: NDArray[Any]) -> list[NDArray[Any]]:
        return [
            memory[low:high].reshape(shape)
            for low, high, shape in zip(self.bounds, self.bounds[1:], self.shapes, strict=False)
        ]


class Program:
    """A function that reads its inputs from a flat array of doubles and writes its outputs there.

    The program holds no memory of its own: callers make a `Frame`.
    """

    #: Why the graph is run by PyTensor, or None if it is machine code.
    fallback_reason: str | None = None

    inputs: Layout
    outputs: Layout

    @property
    def address(self) -> int:
        """The address of ``void run(double *memory)`` in this process."""
        raise NotImplementedError

    def raise_pending(self) -> None:
        """Raise what the last run raised. Machine code cannot unwind, so it finishes first."""

    def __call__(self, *values: ArrayLike) -> list[NDArray[np.float64]]:
        frame = Frame(self)
        for view, value in zip(frame.inputs, values, strict=True):
            view[...] = value
        frame.run()
        return frame.outputs


class Frame:
    """The memory for one user of a program, with its inputs and outputs as views."""

    def __init__(self, program: Program) -> None:
        self.program = program
        size = program.outputs.span.stop
        spare = np.zeros(size + 8)
        self.memory = spare[-spare.ctypes.data % 64 // 8 :][:size]  # starts on a cache line
        self.inputs = program.inputs.views(self.memory)
        self.outputs = program.outputs.views(self.memory)
        self.address = program.address
        self._entry, self._pointer = _ENTRY(self.address), self.memory.ctypes.data

    def run(self) -> None:
        self._entry(self._pointer)
        self.program.raise_pending()

    def __reduce__(self) -> tuple[Any, ...]:
        return Frame, (self.program,), self.memory

    def __setstate__(self, memory: NDArray[np.float64]) -> None:
        self.memory[:] = memory


def _target_machine() -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(
        cpu=llvm.get_host_cpu_name(),
        features=llvm.get_host_cpu_features().flatten(),
        opt=2,
        codemodel="jitdefault",
        jit=True,
    )


@functools.cache
def _host() -> str:
    return f"{llvm.get_process_triple()} {llvm.get_host_cpu_features().flatten()}"


@functools.lru_cache(maxsize=256)
@global_compiler_lock
def _machine_code(text: str) -> bytes:
    key = f"{_host()} {llvm.llvm_version_info} {text}"
    if (code := cache.load(key)) is not None:
        return code
    machine, module = _target_machine(), llvm.parse_assembly(text)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    options = llvm.create_pipeline_tuning_options(speed_level=2)
    options.slp_vectorization = options.loop_vectorization = True
    builder = llvm.create_pass_builder(machine, options)
    builder.getModulePassManager().run(module, builder)
    cache.save(key, code := machine.emit_object(module))
    return code


@functools.cache
@global_compiler_lock
def _load(code: bytes, calls: tuple[tuple[str, int], ...]) -> tuple[int, Any]:
    """Link machine code into this process, for good: other compiled code may hold its address."""
    for operation, n_arguments in calls:
        library, _, name = operation[1:].rpartition(":")
        if library == "scipy":
            scipy_symbol(name, n_arguments)
        elif library == "kernel":
            llvm.add_symbol(symbol_name(operation), compiled_kernel(name).address)
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target_machine())
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return engine.get_function_address("run"), engine


class NativeProgram(Program):
    """Machine code for a graph. Raises `Unsupported` if it has none."""

    def __init__(
        self,
        inputs: Sequence[Variable],
        outputs: Sequence[Variable],
        shapes: Sequence[tuple[int, ...]],
        exact: bool = True,
    ) -> None:
        lowering = Lowering()
        tape = lowering.tape
        self.inputs = Layout(tape.size, tuple(shapes))
        given = {v: tape.allocate(shape) for v, shape in zip(inputs, shapes, strict=True)}
        results = [lowering.addresses(value) for value in lowering.graph(outputs, given)]
        self.outputs = Layout(tape.size, tuple(result.shape for result in results))
        for result in results:
            tape.copy(result)
        emitter = Emitter(tape, np.arange(self.outputs.start, tape.size), exact)
        self._text, self._calls = emitter.text, tuple(emitter.calls.items())
        self._host, self._code = _host(), _machine_code(self._text)

    @property
    def digest(self) -> str:
        """Identifies what the program computes, and its layout."""
        return hashlib.sha256(f"{self._text} {self.inputs} {self.outputs}".encode()).hexdigest()

    @property
    def address(self) -> int:
        if self._host != _host():  # unpickled on another kind of processor
            self._host, self._code = _host(), _machine_code(self._text)
        return _load(self._code, self._calls)[0]


class FallbackProgram(Program):
    """PyTensor's own function for a graph, behind a C entry point."""

    def __init__(
        self,
        inputs: Sequence[Variable],
        outputs: Sequence[Variable],
        examples: Sequence[NDArray[Any]],
        reason: str,
    ) -> None:
        self.fallback_reason = reason
        self._function = _compat.pytensor_function(inputs, outputs)
        self._dtypes = [v.type.dtype for v in inputs]
        self.inputs = Layout(FIRST_ADDRESS, tuple(np.shape(e) for e in examples))
        shapes = tuple(np.shape(result) for result in self._evaluate(examples))
        self.outputs = Layout(self.inputs.span.stop, shapes)
        self._start()

    def _start(self) -> None:
        self._error: BaseException | None = None
        self._lock = threading.Lock()
        self._entry = _ENTRY(self._run)

    def _evaluate(self, values: Sequence[NDArray[Any]]) -> list[NDArray[Any]]:
        with np.errstate(all="ignore"):
            typed = [np.array(v, dtype) for v, dtype in zip(values, self._dtypes, strict=True)]
            return self._function(*typed)

    def _run(self, pointer: int) -> None:
        buffer = (ctypes.c_double * self.outputs.span.stop).from_address(pointer)
        memory = np.frombuffer(buffer)
        memory[self.outputs.span] = np.nan
        try:
            with self._lock:
                results = [] if self._error else self._evaluate(self.inputs.views(memory))
            for view, result in zip(self.outputs.views(memory), results, strict=False):
                view[...] = result
        except BaseException as error:
            self._error = error

    @property
    def address(self) -> int:
        return ctypes.cast(self._entry, ctypes.c_void_p).value or 0

    def raise_pending(self) -> None:
        if self._error is not None:
            error, self._error = self._error, None
            raise error

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in vars(self).items() if k not in ("_error", "_lock", "_entry")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._start()


def compile_program(
    inputs: Sequence[Variable],
    outputs: Sequence[Variable],
    examples: Sequence[NDArray[Any]],
    exact: bool = True,
) -> Program:
    """Compile a graph for inputs shaped like the examples.

    With ``exact`` false, results may differ from PyTensor's in the last bits, for speed.
    """
    try:
        return NativeProgram(inputs, outputs, [np.shape(e) for e in examples], exact)
    except Unsupported as reason:
        return FallbackProgram(inputs, outputs, examples, str(reason))
