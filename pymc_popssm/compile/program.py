"""Compiled functions of tensors.

A program is machine code made by LLVM for one set of shapes. It pickles as that machine code, so
a worker process never compiles it again. It calls back to PyTensor for any part of its graph that
has no compiled form.
"""

import ctypes
import dataclasses
import functools
import hashlib
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from pytensor.graph.basic import Variable

from pymc_popssm.compile import linking
from pymc_popssm.compile.emit import Emitter
from pymc_popssm.compile.fallback import CallbackServer, Handler
from pymc_popssm.compile.fission import split_loops
from pymc_popssm.compile.graphs import split
from pymc_popssm.compile.lowering import Lowering
from pymc_popssm.compile.tape import CALLBACK_ADDRESS, Tape
from pymc_popssm.kernels import blocks

_ENTRY = ctypes.CFUNCTYPE(None, ctypes.c_void_p)

#: A program's inputs or outputs: a plain list, or named lists, which are laid end to end.
Ports = Sequence[Variable] | Mapping[str, Sequence[Variable]]


def listed(ports: Ports) -> list[Variable]:
    return [v for run in ports.values() for v in run] if isinstance(ports, Mapping) else [*ports]


def _runs(ports: Ports) -> tuple[tuple[str, int], ...]:
    return tuple((k, len(run)) for k, run in ports.items()) if isinstance(ports, Mapping) else ()


@dataclasses.dataclass(frozen=True)
class Layout:
    """Consecutive arrays in a program's memory. Runs of them may have names."""

    start: int
    shapes: tuple[tuple[int, ...], ...]
    #: The name of each run, and its number of arrays.
    runs: tuple[tuple[str, int], ...] = ()

    @functools.cached_property
    def bounds(self) -> list[int]:
        return list(itertools.accumulate(map(math.prod, self.shapes), initial=self.start))

    @property
    def span(self) -> slice:
        return slice(self.start, self.bounds[-1])

    @property
    def spans(self) -> dict[str, slice]:
        """Where each named run lies."""
        ends = itertools.accumulate((n for _, n in self.runs), initial=0)
        pairs = itertools.pairwise(self.bounds[i] for i in ends)
        return {name: slice(*pair) for (name, _), pair in zip(self.runs, pairs, strict=True)}

    def views(self, memory: NDArray[Any]) -> list[NDArray[Any]]:
        return split(memory[self.span], self.shapes)


class Program:
    """Reads its inputs from a flat array of doubles, and writes its outputs there.

    It holds no memory of its own: callers make a `Workspace`. With ``exact`` false, results may
    differ from PyTensor's in the last bits, and so at a tie: that is for surrogates alone. With
    ``lanes``, every array gets a last axis, along which the results are independent. It has that
    length if the code allows, or one.
    """

    def __init__(
        self,
        inputs: Ports,
        outputs: Ports,
        shapes: Sequence[tuple[int, ...]],
        exact: bool = True,
        lanes: int | None = None,
    ) -> None:
        lowering = Lowering()
        tape = lowering.tape
        tape.is_exact = exact
        self.inputs = Layout(tape.size, tuple(shapes), _runs(inputs))
        given = {v: tape.allocate(shape) for v, shape in zip(listed(inputs), shapes, strict=True)}
        results = [lowering.addresses(value) for value in lowering.graph(listed(outputs), given)]
        self.outputs = Layout(tape.size, tuple(result.shape for result in results), _runs(outputs))
        for result in results:
            tape.copy(result)
        wanted = np.arange(self.outputs.start, tape.size)
        if not lanes:
            split_loops(tape, wanted)
        emitter = Emitter(tape, wanted, lanes or 1)
        self.size = tape.size * emitter.lanes
        if lanes:
            self.inputs, self.outputs = (
                Layout(
                    v.start * emitter.lanes, tuple((*s, emitter.lanes) for s in v.shapes), v.runs
                )
                for v in (self.inputs, self.outputs)
            )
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
        program.callbacks, program.size = {}, tape.size
        program._assemble(Emitter(tape, out))
        return program

    def _assemble(self, emitter: Emitter) -> None:
        self._text, self._calls = emitter.text, tuple(emitter.calls.items())
        #: Roughly the nanoseconds of a run.
        self.cost = emitter.cost
        self._host, self._code = linking.host(), linking.machine_code(self._text)

    @property
    def digest(self) -> str:
        """Identifies the machine code and its layout."""
        return hashlib.sha256(f"{self._text} {self.inputs} {self.outputs}".encode()).hexdigest()

    @property
    def address(self) -> int:
        """The address of ``void run(double *memory)`` in this process."""
        if self._host != linking.host():  # unpickled on another kind of processor
            self._host, self._code = linking.host(), linking.machine_code(self._text)
        return linking.load(self._code, self._calls)[0]

    def __call__(self, *values: ArrayLike) -> list[NDArray[np.float64]]:
        workspace = Workspace(self)
        for view, value in zip(workspace.inputs, values, strict=True):
            view[...] = value
        workspace.run()
        return workspace.outputs


class Workspace:
    """The memory for one user of a program, with its inputs and outputs as views.

    ``workspace[name]`` is a flat view of the inputs or outputs that have that name.
    ``handlers`` answer its `HandlerCall` operations, by their keys.
    """

    def __init__(self, program: Program, handlers: Mapping[Any, Handler] | None = None) -> None:
        self.program, self._handlers = program, handlers
        size = program.size
        spare = np.zeros(size + 8)
        self.memory = spare[-spare.ctypes.data % 64 // 8 :][:size]  # starts on a cache line
        self.inputs = program.inputs.views(self.memory)
        self.outputs = program.outputs.views(self.memory)
        spans = program.inputs.spans | program.outputs.spans
        self._named = {name: self.memory[span] for name, span in spans.items()}
        self.address = program.address
        self._entry, self._pointer = _ENTRY(self.address), self.memory.ctypes.data
        self._server = None
        if program.callbacks:
            memory = self.memory
            self._server = CallbackServer(
                ctypes.c_int64, lambda i: program.callbacks[i](memory, handlers)
            )
            memory.view(np.uint64)[CALLBACK_ADDRESS] = self._server.address

    def __getitem__(self, name: str) -> NDArray[np.float64]:
        return self._named[name]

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
        return split(self.run_rows(rows), self.program.outputs.shapes)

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
        return Workspace, (self.program, self._handlers), ends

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
        rows = np.concatenate([np.empty((n, 0)), *columns], axis=1)
        outputs = Workspace(self.program).run_each(rows)
        return [
            (x if v.dtype.startswith("float") else np.nan_to_num(x)).astype(v.dtype)
            for x, v in zip(outputs, self.graphs, strict=True)
        ]
