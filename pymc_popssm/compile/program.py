"""Compiled functions of tensors.

A program is machine code made by LLVM for one set of shapes. It pickles as that machine code, so
a worker process never compiles it again. It calls back to PyTensor for any part of its graph that
has no compiled form.
"""

import ctypes
import dataclasses
import functools
import hashlib
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import llvmlite.binding as llvm
import numpy as np
from numba.core.compiler_lock import global_compiler_lock
from numpy.typing import ArrayLike, NDArray
from pytensor.graph.basic import Variable

from pymc_popssm.compile.emit import Emitter, symbol_name
from pymc_popssm.compile.fallback import CallbackServer, Host
from pymc_popssm.compile.lowering import Lowering
from pymc_popssm.compile.tape import CALLBACK_ADDRESS, Tape
from pymc_popssm.kernels import blocks, cache, cells, linalg, quantiles, sums, variates
from pymc_popssm.kernels.jit import c_function, once
from pymc_popssm.kernels.special import scipy_symbol

_ENTRY = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


def _of_scalars(count: int) -> str:
    return f"float64({', '.join(['float64'] * count)})"


def _of_arrays(count: int) -> str:
    """The output and the inputs, and then the output's two lengths."""
    return f"void({'CPointer(float64), ' * (1 + count)}int64, int64)"


_KERNELS: dict[str, tuple[Callable[..., Any], str]] = {
    "count_quantile": (quantiles.count_quantile, _of_scalars(4)),
    "count_score": (quantiles.count_score, _of_scalars(5)),
    "count_edge": (cells.count_edge, _of_scalars(4)),
    "normal_log_mass": (cells.normal_log_mass, _of_scalars(2)),
    "normal_within": (cells.normal_within, _of_scalars(3)),
    "truncated_quantile": (cells.truncated_quantile, _of_scalars(3)),
    "truncated_score": (cells.truncated_score, _of_scalars(3)),
    "given_sum": (sums.given_sum, _of_scalars(8)),
    "log_gammas": (sums.log_gammas, _of_arrays(1)),
    "block_quantiles": (variates.block_quantiles, _of_arrays(4)),
    "cholesky": (linalg.cholesky, _of_arrays(1)),
    "solve_lower": (linalg.solve_lower, _of_arrays(2)),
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
    features = llvm.get_host_cpu_features().flatten()
    return f"{llvm.get_process_triple()} {llvm.get_host_cpu_name()} {features}"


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


@once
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


class Program:
    """Reads its inputs from a flat array of doubles, and writes its outputs there.

    It holds no memory of its own: callers make a `Workspace`. With ``exact`` false, results may
    differ from PyTensor's in the last bits, for speed.
    """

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
        self.callbacks = {i: lowering.callbacks[i] for i in sorted(emitter.callbacks)}
        for callback in self.callbacks.values():
            callback.compile()
        self._assemble(emitter)

    @classmethod
    def of_operation(cls, operation: str, n_arguments: int) -> "Program":
        """One scalar operation of the tape, laid out as `kernels.circuit` expects."""
        program, tape = cls.__new__(cls), Tape()
        program.inputs, program.outputs = Layout(tape.size, ((3,),)), Layout(tape.size + 3, ((),))
        arguments, out = tape.allocate((3, 1)), tape.allocate((1,))
        tape.copy(tape.apply(operation, *arguments[:n_arguments]), out)
        program.callbacks = {}
        program._assemble(Emitter(tape, out, exact=True))
        return program

    def _assemble(self, emitter: Emitter) -> None:
        self._text, self._calls = emitter.text, tuple(emitter.calls.items())
        self._host, self._code = _host(), _machine_code(self._text)

    @property
    def digest(self) -> str:
        """Identifies the machine code and its layout."""
        return hashlib.sha256(f"{self._text} {self.inputs} {self.outputs}".encode()).hexdigest()

    @property
    def address(self) -> int:
        """The address of ``void run(double *memory)`` in this process."""
        if self._host != _host():  # unpickled on another kind of processor
            self._host, self._code = _host(), _machine_code(self._text)
        return _load(self._code, self._calls)[0]

    def __call__(self, *values: ArrayLike) -> list[NDArray[np.float64]]:
        workspace = Workspace(self)
        for view, value in zip(workspace.inputs, values, strict=True):
            view[...] = value
        workspace.run()
        return workspace.outputs


class Workspace:
    """The memory for one user of a program, with its inputs and outputs as views.

    ``hosts`` answer its `HostCall` operations, by their keys.
    """

    def __init__(self, program: Program, hosts: Mapping[Any, Host] | None = None) -> None:
        self.program, self._hosts = program, hosts
        size = program.outputs.span.stop
        spare = np.zeros(size + 8)
        self.memory = spare[-spare.ctypes.data % 64 // 8 :][:size]  # starts on a cache line
        self.inputs = program.inputs.views(self.memory)
        self.outputs = program.outputs.views(self.memory)
        self.address = program.address
        self._entry, self._pointer = _ENTRY(self.address), self.memory.ctypes.data
        self._server = None
        if program.callbacks:
            memory = self.memory
            self._server = CallbackServer(
                ctypes.c_int64, lambda i: program.callbacks[i](memory, hosts)
            )
            memory.view(np.uint64)[CALLBACK_ADDRESS] = self._server.address

    def run(self) -> None:
        self._entry(self._pointer)
        self.raise_pending()

    def load(self, leading: NDArray[np.float64]) -> None:
        """Set the first inputs, given end to end."""
        start = self.program.inputs.start
        self.memory[start : start + len(leading)] = leading

    def run_at(self, leading: NDArray[np.float64]) -> None:
        self.load(leading)
        self.run()

    def run_rows(self, rows: NDArray[np.float64]) -> NDArray[np.float64]:
        """The outputs, end to end, after `run_at` each row."""
        span = self.program.outputs.span
        out = np.empty((len(rows), span.stop - span.start))
        blocks.run_rows(self.handle, np.ascontiguousarray(rows, float), out)
        self.raise_pending()
        return out

    def run_each(self, rows: NDArray[np.float64]) -> list[NDArray[np.float64]]:
        """As `run_rows`, with each output apart and in its own shape."""
        out, layout = self.run_rows(rows), Layout(0, self.program.outputs.shapes)
        return [
            out[:, low:high].reshape(len(out), *shape)
            for low, high, shape in zip(
                layout.bounds, layout.bounds[1:], layout.shapes, strict=False
            )
        ]

    def log_density(self, leading: NDArray[np.float64]) -> float:
        """The first output after `run_at`, as a log-density: -inf in place of NaN or inf."""
        self.run_at(leading)
        value = float(self.outputs[0])
        return value if value < math.inf else -math.inf

    @property
    def handle(self) -> tuple[int, NDArray[np.float64], int, int]:
        """The program as kernels take it: address, memory, first input, first output."""
        return self.address, self.memory, self.program.inputs.start, self.program.outputs.start

    def raise_pending(self) -> None:
        """Raise what a callback raised. Call this after a kernel has run the program."""
        if self._server is not None:
            self._server.raise_pending()

    def __reduce__(self) -> tuple[Any, ...]:
        ends = [self.memory[layout.span] for layout in (self.program.inputs, self.program.outputs)]
        return Workspace, (self.program, self._hosts), ends

    def __setstate__(self, ends: list[NDArray[np.float64]]) -> None:
        self.memory[self.program.inputs.span], self.memory[self.program.outputs.span] = ends


class RowProgram:
    """Graphs of symbols with fixed shapes, run for many values of them. The first axis of every
    array is those values. It is compiled when it first runs."""

    def __init__(self, symbols: Sequence[Variable], graphs: Sequence[Variable]) -> None:
        self.symbols, self.graphs = list(symbols), list(graphs)

    @functools.cached_property
    def program(self) -> Program:
        return Program(self.symbols, self.graphs, [v.type.shape for v in self.symbols])

    def __call__(self, values: Mapping[Variable, ArrayLike], n: int) -> list[NDArray[Any]]:
        columns = [np.reshape(values[v], (n, -1)) for v in self.symbols]
        outputs = Workspace(self.program).run_each(
            np.concatenate([np.empty((n, 0)), *columns], axis=1)
        )
        return [
            (x if v.dtype.startswith("float") else np.nan_to_num(x)).astype(v.dtype)
            for x, v in zip(outputs, self.graphs, strict=True)
        ]
