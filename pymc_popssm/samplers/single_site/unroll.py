"""Translate tensor graphs into a circuit, by running their tape on nodes in place of numbers."""

import ctypes
import dataclasses
import functools
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray
from pytensor.graph.basic import Variable

from pymc_popssm.compile.linking import compiled_kernel
from pymc_popssm.compile.lowering import Lowering
from pymc_popssm.compile.schedule import find_live
from pymc_popssm.compile.tape import Call, Item, Loop, Statement
from pymc_popssm.kernels import circuit as ops
from pymc_popssm.samplers.single_site.circuit import Circuit, Scalar

Nodes = NDArray[np.int64]


def unroll(
    circuit: Circuit, given: Mapping[Variable, Nodes], outputs: Sequence[Variable]
) -> list[Nodes]:
    """The nodes of each output's entries. A circuit can be given only one set of graphs."""
    lowering = Lowering()
    tape = lowering.tape
    tape.vectorises = False
    inputs = {v: tape.allocate(nodes.shape) for v, nodes in given.items()}
    results = [lowering.addresses(value) for value in lowering.graph(outputs, inputs)]
    run = _TapeReplay(circuit, lowering, find_live(tape, results))
    for start, values in tape.constants.items():
        run.at[start : start + len(values)] = [circuit.constant(v) for v in values]
    for v, addresses in inputs.items():
        run.at[addresses] = given[v]
    run.items(tape.items, 0)
    for callback in circuit.callbacks.values():
        callback.compile()
        circuit.spill_size = tape.size
    return [np.asarray(run.at[addresses]) for addresses in results]


@dataclasses.dataclass
class _KernelCallback:
    """Runs a kernel of arrays in a circuit's spill. ``starts`` are its output's and inputs'."""

    kernel: str
    starts: list[int]
    shape: tuple[int, ...]
    reason = ""

    def compile(self) -> None:
        compiled_kernel(self.kernel)

    def __call__(self, memory: NDArray[np.float64]) -> None:
        types = [ctypes.c_void_p] * len(self.starts) + [ctypes.c_int64] * 2
        function = ctypes.CFUNCTYPE(None, *types)(compiled_kernel(self.kernel).address)
        function(*(memory[start:].ctypes.data for start in self.starts), *self.shape)


class _TapeReplay:
    """``at`` has the node that each address of the tape now holds."""

    def __init__(self, circuit: Circuit, lowering: Lowering, live: set[Statement | Call]) -> None:
        self.circuit, self.at = circuit, np.zeros(lowering.tape.size, np.int64)
        self._live, self._callbacks = live, lowering.callbacks
        self._numbers: dict[Call, int] = {}

    def items(self, items: Sequence[Item], counter: int) -> None:
        for item in items:
            if isinstance(item, Loop):
                for each in range(item.length):
                    self.items(item.body, each)
            elif item not in self._live:
                continue
            elif isinstance(item, Statement):
                self._statement(item, counter)
            elif item.function in ("@kernel:cholesky", "@kernel:solve_lower"):
                self._triangular(item)
            else:
                self._call_back(item)

    def _statement(self, statement: Statement, counter: int) -> None:
        at, operation, out = self.at, statement.operation, statement.out
        if operation == "read":
            at[out] = at[statement.args[0][counter]]
        elif operation in ("write", "copy"):
            at[out[counter] if operation == "write" else out] = at[statement.args[0]]
        elif statement.table is not None:
            self._indirect(statement, statement.table)
        else:
            # An entry may use the one before it, as in a running sum.
            args = (out, *statement.args) if statement.accumulate else statement.args
            for target, *sources in zip(*(a.ravel().tolist() for a in (out, *args)), strict=True):
                at[target] = self.circuit.operate(operation, *map(at.item, sources))

    def _indirect(self, statement: Statement, table: Nodes) -> None:
        """A run-time position becomes a choice among the table's entries."""
        circuit, at = self.circuit, self.at
        select, cells = functools.partial(circuit.apply, ops.SELECT), table.ravel()
        for i, position in enumerate(at[statement.args[0]].ravel().tolist()):
            chosen = circuit.constant(np.nan)
            for k, cell in enumerate(cells):
                hit = circuit.apply(ops.EQ, position, circuit.constant(k))
                if statement.operation == "gather":
                    chosen = select(hit, at.item(cell), chosen)
                    continue
                value = at.item(statement.args[1].flat[i])
                if statement.operation == "scatter_add":
                    value = circuit.apply(ops.ADD, at.item(cell), value)
                at[cell] = select(hit, value, at.item(cell))
            if statement.operation == "gather":
                at[statement.out.flat[i]] = chosen

    def _number(self, call: Call) -> int:
        """That of the circuit's callback for a call. The passes of a loop share one."""
        if call not in self._numbers:
            self._numbers[call] = number = len(self._numbers)
            if isinstance(call.function, int):
                self.circuit.callbacks[number] = self._callbacks[call.function]
            else:
                starts = [a.item(0) for a in (call.out, *call.args)]
                kernel = call.function.removeprefix("@kernel:")
                self.circuit.callbacks[number] = _KernelCallback(kernel, starts, call.out.shape)
        return self._numbers[call]

    def _call_back(self, call: Call) -> None:
        """Its memory is shared by every pass of a loop, so each pass stores all of its arguments
        again whenever one changes."""
        circuit, at = self.circuit, self.at
        addresses = np.concatenate([[], *call.args], axis=None)
        nodes = at[addresses.astype(int)].tolist()
        done = circuit.total([circuit.apply(ops.COPY, node) for node in nodes])
        for address, node in zip(addresses, nodes, strict=True):
            done = circuit.apply(ops.STORE, done, node, circuit.constant(address))
        done = circuit.apply(ops.CALL, done, circuit.constant(self._number(call)))
        for address in call.out.ravel():
            at[address] = circuit.apply(ops.LOAD, done, circuit.constant(int(address)))

    def _triangular(self, call: Call) -> None:
        """A Cholesky factor, or a solve with one, written out entry by entry."""
        circuit, at = self.circuit, self.at
        n, m = call.out.shape
        matrix, right = (
            [[Scalar(circuit, node) for node in row] for row in at[a].reshape(n, -1).tolist()]
            for a in (call.args[0], call.args[-1])
        )
        out = [[Scalar(circuit, circuit.zero)] * m for _ in range(n)]
        for i, j in np.ndindex(n, m):
            if call.function == "@kernel:solve_lower":
                known = sum((matrix[i][k] * out[k][j] for k in range(i)), out[i][j])
                out[i][j] = (right[i][j] - known) / matrix[i][i]
            elif j <= i:
                rest = matrix[i][j] - sum(out[i][k] * out[j][k] for k in range(j))
                out[i][j] = np.sqrt(rest) if i == j else rest / out[j][j]
        at[call.out] = [[entry.node for entry in row] for row in out]
