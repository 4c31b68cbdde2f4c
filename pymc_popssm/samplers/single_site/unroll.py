"""Translate tensor graphs into a circuit, by running their tape on nodes in place of numbers."""

import functools
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray
from pytensor.graph.basic import Variable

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
    run = _TapeReplay(circuit, tape.size, find_live(tape, results))
    for start, values in tape.constants.items():
        run.at[start : start + len(values)] = [circuit.constant(v) for v in values]
    for v, addresses in inputs.items():
        run.at[addresses] = given[v]
    run.items(tape.items, 0)
    for number in run.called:
        circuit.callbacks[number] = lowering.callbacks[number]  # type: ignore[assignment]
        circuit.callbacks[number].compile()
        circuit.spill_size = tape.size
    return [np.asarray(run.at[addresses]) for addresses in results]


class _TapeReplay:
    def __init__(self, circuit: Circuit, size: int, live: set[Statement | Call]) -> None:
        self.circuit, self.at, self._live = circuit, np.zeros(size, np.int64), live
        self.called: set[int] = set()

    def items(self, items: Sequence[Item], counter: int) -> None:
        for item in items:
            if isinstance(item, Loop):
                for each in range(item.length):
                    self.items(item.body, each)
            elif item in self._live:
                self._call(item) if isinstance(item, Call) else self._statement(item, counter)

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

    def _call(self, call: Call) -> None:
        circuit, at = self.circuit, self.at
        if isinstance(call.function, int):
            # The callback's memory is shared by every pass of a loop, so each pass stores all of
            # its arguments again whenever one changes.
            addresses = np.concatenate([[], *call.args], axis=None)
            nodes = at[addresses.astype(int)].tolist()
            done = circuit.total([circuit.apply(ops.COPY, node) for node in nodes])
            for address, node in zip(addresses, nodes, strict=True):
                done = circuit.apply(ops.STORE, done, node, circuit.constant(address))
            done = circuit.apply(ops.CALL, done, circuit.constant(call.function))
            for address in call.out.ravel():
                at[address] = circuit.apply(ops.LOAD, done, circuit.constant(int(address)))
            self.called.add(call.function)
            return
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
