"""A loop of fixed length in a graph: PyTensor's ``scan``, cut down to what compiles well."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.null_type import NullType

from pymc_popssm.compile.fallback import Deferred
from pymc_popssm.compile.gradients import is_connected, pull_back
from pymc_popssm.compile.graphs import duplicates, is_real, nodes_between, rebuild, same_operation
from pymc_popssm.compile.lowering import Known, Lowering, Value
from pymc_popssm.compile.nests import VECTOR
from pymc_popssm.compile.ops import OwnOp
from pymc_popssm.compile.tape import Addresses, Statement

Tensors = list[Variable]
Body = Callable[[Tensors, Tensors], tuple[Sequence[Variable], Sequence[Variable]]]

#: An inner loop is written out if that takes no more operations, or about 50 ms of compiling.
_MOST_UNROLLED = 600


def recur(
    body: Body, initial: Sequence[Variable], sequences: Sequence[Variable], length: int
) -> tuple[Tensors, Tensors]:
    """Run ``carried, emitted = body(carried, rows)`` over the rows of the sequences.

    Returns the history of each carried value (``length + 1`` rows, the initial value first) and of
    each emitted value (``length`` rows). What the body computes from outside variables alone is
    computed once, before the loop.
    """
    carried = [v.type() for v in initial]
    rows = [v.type.clone(shape=v.type.shape[1:])() for v in sequences]
    updates, emitted = body(list(carried), list(rows))
    outputs = [new.astype(old.dtype) for new, old in zip(updates, carried, strict=True)]
    outputs += emitted
    if not outputs:
        return [], []

    nodes = nodes_between((), outputs)
    read = {*outputs, *(v for node in nodes for v in node.inputs)}
    sequence_of = {row: each for row, each in zip(rows, sequences, strict=True) if row in read}
    invariants, outputs = _body(nodes, outputs, {*carried, *rows})
    op = Recurrence(carried, list(sequence_of), list(invariants.values()), outputs, length)
    results = op(*initial, *sequence_of.values(), *invariants, return_list=True)
    return results[: len(carried)], results[len(carried) :]


def _body(
    nodes: list[Apply], outputs: Tensors, varying: set[Variable]
) -> tuple[dict[Variable, Variable], Tensors]:
    """A symbol for each *invariant*, which is a last tensor on the way to the outputs that does not
    depend on the varying ones; and the outputs in terms of those, with no expression twice."""
    earlier, mapping = duplicates(nodes), {v: v for v in varying}
    symbols: dict[Variable, Variable] = {}

    def copy(node: Apply) -> None:
        copies = same_operation(node, list(map(inner, node.inputs)))
        mapping.update(zip(node.outputs, copies, strict=True))

    def inner(variable: Variable) -> Variable:
        variable = earlier.get(variable, variable)
        if variable not in mapping and not isinstance(variable, Constant):
            if isinstance(variable.type, pt.TensorType):
                mapping[variable] = symbols[variable] = variable.type()
            else:
                copy(variable.owner)
        return mapping.get(variable, variable)

    for node in nodes:
        if not varying.isdisjoint(node.inputs):
            varying.update(node.outputs)
            if node.outputs[0] not in earlier:
                copy(node)
    return symbols, list(map(inner, outputs))


def invariants_of(outputs: Tensors, varying: set[Variable]) -> Tensors:
    """The last tensors on the way to the outputs that do not depend on the varying ones."""
    return list(_body(nodes_between((), outputs), outputs, varying)[0])


class Recurrence(OwnOp):
    """The node that `recur` makes. Inputs: initial values, sequences, invariants."""

    def __init__(
        self, carried: Tensors, rows: Tensors, invariants: Tensors, outputs: Tensors, length: int
    ) -> None:
        self.inputs, self.outputs, self.length = carried + rows + invariants, outputs, length
        self.n_carried, self.n_varying = len(carried), len(carried) + len(rows)

    def _split(self, values: Sequence[Any]) -> tuple[list[Any], list[Any], list[Any]]:
        a, b = self.n_carried, self.n_varying
        return list(values[:a]), list(values[a:b]), list(values[b:])

    def make_node(self, *inputs: Variable) -> Apply:
        histories = [(v, self.length + 1) for v in self.inputs[: self.n_carried]]
        histories += [(v, self.length) for v in self.outputs[self.n_carried :]]
        outputs = [pt.tensor(dtype=v.dtype, shape=(n, *v.type.shape)) for v, n in histories]
        return Apply(self, list(inputs), outputs)

    def record(self, lowering: Lowering, args: list[Value], wanted: Sequence[bool]) -> list[Any]:
        tape = lowering.tape
        args = [lowering.addresses(a) if isinstance(a, Deferred) else a for a in args]
        if tape.depth and not tape.is_exact and self._is_small(args[: self.n_carried]):
            return self.unrolled(lowering, args, wanted)
        initial, sequences, invariants = self._split(args)
        results: list[Any] = [None] * len(self.outputs)
        for i, value in enumerate(map(lowering.addresses, initial)):
            results[i] = tape.allocate((self.length + 1, *value.shape))
            tape.copy(value, results[i][0, ...])

        def row_of(sequence: Value) -> Value:
            if isinstance(sequence, Known) and (sequence.value == sequence.value[0]).all():
                return Known(sequence.value[0, ...])
            return tape.row_of(lowering.addresses(sequence)[: self.length])

        positions = [i for i, keep in enumerate(wanted) if keep or i < self.n_carried]
        with tape.loop(self.length):
            rows = [row_of(s) for s in [r[:-1] for r in results[: self.n_carried]] + sequences]
            given = dict(zip(self.inputs, rows + invariants, strict=True))
            values = lowering.graph([self.outputs[i] for i in positions], given)
            for i, value in zip(positions, map(lowering.addresses, values), strict=True):
                if i >= self.n_carried:
                    results[i] = tape.allocate((self.length, *value.shape))
                tape.items.append(Statement("write", results[i][-self.length :], (value,)))
        return results

    @functools.cached_property
    def n_operations(self) -> int:
        """In all passes."""
        nodes = nodes_between(self.inputs, self.outputs)
        return self.length * sum(getattr(node.op, "n_operations", 1) for node in nodes)

    def _is_small(self, initial: list[Any]) -> bool:
        sizes = [np.size(v.value if isinstance(v, Known) else v) for v in initial]
        return 0 < self.n_operations <= _MOST_UNROLLED and max(sizes, default=0) <= VECTOR

    def unrolled(self, lowering: Lowering, args: list[Value], wanted: Sequence[bool]) -> list[Any]:
        """Pass by pass, so that `fission` can take parts of it out of the loop that encloses it."""
        initial, sequences, invariants = self._split(args)
        rows: list[list[Addresses]] = [[lowering.addresses(value)] for value in initial]
        rows += [[] for _ in self.outputs[self.n_carried :]]
        positions = [i for i, keep in enumerate(wanted) if keep or i < self.n_carried]
        for t in range(self.length):
            values: list[Value] = [history[-1] for history in rows[: self.n_carried]]
            values += [
                Known(s.value[t, ...]) if isinstance(s, Known) else s[t, ...] for s in sequences
            ]
            given = dict(zip(self.inputs, values + invariants, strict=True))
            results = lowering.graph([self.outputs[i] for i in positions], given)
            for i, value in zip(positions, results, strict=True):
                rows[i].append(lowering.addresses(value))
        return [np.stack(each) if each else None for each in rows]

    def relaxed(self, inputs: Sequence[Variable], relax: Any) -> Sequence[Variable]:
        initial, sequences, invariants = self._split(inputs)

        def body(carried: Tensors, rows: Tensors) -> tuple[Tensors, Tensors]:
            mapping = dict(zip(self.inputs, carried + rows + invariants, strict=True))
            results = rebuild(self.outputs, mapping, relax)
            return results[: self.n_carried], results[self.n_carried :]

        reals = [v.astype("float64") for v in initial]
        histories, emitted = recur(body, reals, sequences, self.length)
        return histories + emitted

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> Tensors:
        """Run backwards through the history, applying the body's own pullback in each pass.

        Each pass computes the body again, which is as fast as storing its intermediate values.
        """
        n_carried, n_varying = self.n_carried, self.n_varying
        carried = [i for i in range(n_carried) if is_real(outputs[i])]
        direct = [i for i, c in enumerate(cotangents) if is_connected(c) and is_real(outputs[i])]
        seeds = {i: self.outputs[i].type() for i in sorted({*carried, *direct})}
        reals = [i for i, v in enumerate(self.inputs) if is_real(v)]
        products = pull_back(
            [self.outputs[i] for i in seeds], list(seeds.values()), [self.inputs[i] for i in reals]
        )
        defined = {
            i: p for i, p in zip(reals, products, strict=True) if not isinstance(p.type, NullType)
        }
        if any(i not in defined for i in carried):
            return self._gradients(inputs, {})

        def body(adjoints: Tensors, rows: Tensors) -> tuple[Tensors, Tensors]:
            totals = dict(zip(carried, adjoints, strict=True))
            for i, row in zip(direct, rows[n_varying:], strict=True):
                totals[i] = totals[i] + row if i in totals else row
            mapping = dict(zip(self.inputs, [*rows[:n_varying], *inputs[n_varying:]], strict=True))
            mapping |= {seeds[i]: total for i, total in totals.items()}
            results = rebuild(defined.values(), mapping)
            return results[: len(carried)], results[len(carried) :]

        sequences = [history[:-1] for history in outputs[:n_carried]]
        sequences += inputs[n_carried:n_varying]
        sequences += [pt.specify_shape(cotangents[i], outputs[i].type.shape) for i in direct]
        adjoints, emitted = recur(
            body,
            [pt.zeros_like(inputs[i]) for i in carried],
            [s[::-1] for s in sequences],  # a carried cotangent's extra row comes last, unread
            self.length,
        )
        found = {
            i: history[-1] + cotangents[i][0] if i in direct else history[-1]
            for i, history in zip(carried, adjoints, strict=True)
        }
        for i, rows in zip(list(defined)[len(carried) :], emitted, strict=True):
            found[i] = rows[::-1] if i < n_varying else rows.sum(axis=0)
        return self._gradients(inputs, found)
