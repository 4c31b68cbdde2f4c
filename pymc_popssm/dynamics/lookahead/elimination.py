"""Plan the work of `kernels.information` from which variable reads which, and put it in graphs.

A year's variables are the constant one, last year's state, and then its nodes: the draws' elements,
any other new stages, and the surveys' cells. The *message* is the part of a form that has only the
constant and a state.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.graph.basic import Apply, Variable

from pymc_popssm.compile.gradients import is_connected
from pymc_popssm.compile.graphs import placeholder
from pymc_popssm.compile.lowering import Lowering, Value
from pymc_popssm.compile.ops import OwnOp
from pymc_popssm.compile.tape import Call
from pymc_popssm.dynamics.guide import layout
from pymc_popssm.errors import Refusal
from pymc_popssm.kernels import information
from pymc_popssm.kernels.information import OBSERVED, RANDOM

Index = NDArray[np.int64]
Pattern = NDArray[np.bool_]

#: For each number of a year. A gradient then costs a hundred times a plain one, and saves no more.
_MOST_PRODUCTS = 1500


@dataclasses.dataclass(frozen=True)
class Nodes:
    """``reads`` has a row for each node, and a column for each of its possible arguments: the
    constant, last year's state, the draws' elements and the new state. ``variables`` has the
    variable of each argument, and ``kinds`` are the kernel's. Each of the ``groups`` of nodes is
    probed by itself."""

    reads: Pattern
    kinds: Index
    variables: Index
    n_states: int
    groups: Sequence[Index]

    @property
    def first(self) -> int:
        """The variable of the first node."""
        return 1 + self.n_states

    @property
    def carried(self) -> Index:
        """The variables that the later data's message is in."""
        return np.append(0, self.variables[-self.n_states :])

    def arguments(self, node: int) -> Index:
        """A node that the compiler cannot see into seems to read later ones too."""
        return np.flatnonzero(self.reads[node] & (self.variables < self.first + node))

    def filled(self, message: Pattern) -> Pattern:
        """The pairs of variables that come to have a coefficient, given those of the later data."""
        pairs = np.zeros((self.first + len(self.kinds),) * 2, bool)
        pairs[: self.first, : self.first] = message
        pairs[tuple(self.carried[each] for each in message.nonzero())] = True
        room = _MOST_PRODUCTS * len(self.variables)
        for node in reversed(range(len(self.kinds))):
            own = self.first + node
            if self.kinds[node] == OBSERVED or pairs[own, own]:
                parents = self.variables[self.arguments(node)]
                pairs[own, parents] = pairs[own, own] = True
                row = np.flatnonzero(pairs[own, :own])
                tied = row if self.kinds[node] == RANDOM else parents
                room -= len(tied) * len(row)
                if room < 0:
                    raise Refusal("The data tie too many stages together.")
                pairs[np.ix_(tied, row)] = pairs[np.ix_(row, tied)] = True
        return np.tril(pairs)

    def lasting_message(self) -> Pattern:
        """The pairs that any number of these years can tie together."""
        message = np.zeros((self.first, self.first), bool)
        while True:
            found = self.filled(message)[: self.first, : self.first]
            if ((found | found.T) == message).all():
                return message
            message = found | found.T


class Plan:
    """``places`` has where the coefficient of each pair of variables is in a year's form, which is
    a spare zero if they have none. The message comes first.

    ``colours`` has, for each group of nodes, those of the arguments' probes. Zero is the reference,
    and two arguments of another colour share no reader in the group.
    """

    def __init__(self, nodes: Nodes, message: Pattern) -> None:
        self.nodes, self.pairs = nodes, nodes.filled(message)
        self._message, self.n_message = np.tril(message), int(np.tril(message).sum())
        self.spare = int(self.pairs.sum())
        places = np.where(self.pairs, self.pairs.cumsum().reshape(self.pairs.shape) - 1, self.spare)
        self.places = np.minimum(places, places.T)
        self._informed = np.flatnonzero(self.pairs.diagonal()[nodes.first :])
        reads, lengths = nodes.reads[self._informed], self.pairs.sum(axis=1)
        self.colours = [
            np.append(0, 1 + _colours(reads[np.isin(self._informed, group), 1:].T))
            for group in nodes.groups
        ]
        #: By node: where its value is among the probes, after the weights; and its group.
        self._values, self._group_of = np.zeros((2, len(nodes.kinds)), int)
        self.n_probes = len(nodes.kinds)
        for i, (group, colours) in enumerate(zip(nodes.groups, self.colours, strict=True)):
            self._values[group], self._group_of[group] = self.n_probes + np.arange(len(group)), i
            self.n_probes += len(group) * (1 + int(colours.max()))
        self.widest = int(max(lengths.max(), reads.sum(axis=1).max(initial=1)))
        self.size = max(self.spare + 1, 2 * self.widest)
        own = lengths[nodes.first + self._informed]
        is_random = nodes.kinds[self._informed] == RANDOM
        #: The multiplications of a year.
        self.work = int(own @ reads.sum(axis=1) + own @ (own * is_random) / 2)

    def table(self) -> NDArray[np.float64]:
        """Whole numbers, as the doubles that have their bits, since a tape holds nothing else."""
        nodes, carried = self.nodes, self.nodes.carried
        entries = list(map(self._entry, self._informed.tolist()))
        header = np.zeros(information.HEADER, np.int64)
        header[information.N_NODES] = len(entries)
        header[information.N_PROBES], header[information.N_MESSAGE] = self.n_probes, self.n_message
        header[information.N_STEPS] = len(nodes.variables) - 1
        header[information.SIZE], header[information.WIDEST] = self.size, self.widest
        message = self.places[np.ix_(carried, carried)][self._message]
        starts = len(header) + len(message) + len(entries) + np.cumsum([0, *map(len, entries)])
        return np.concatenate([header, message, starts[:-1], *entries]).view(np.float64)

    def _entry(self, node: int) -> Index:
        own, kind = self.nodes.first + node, self.nodes.kinds[node]
        row, arguments = np.flatnonzero(self.pairs[own, :own]), self.nodes.arguments(node)
        parents, steps = self.nodes.variables[arguments], np.maximum(arguments - 1, 0)
        group = self._group_of[node]
        probes = self.colours[group][arguments] * len(self.nodes.groups[group])
        parts: list[Any] = [
            [kind, self._values[node], node, self.places[own, 0], len(row), len(parents)],
            np.column_stack([np.searchsorted(row, parents), probes, steps]),
            self.places[np.ix_(parents, row)],
        ]
        if kind == RANDOM:
            parts.append(self.places[np.ix_(row, row)][np.tril_indices(len(row))])
        return np.concatenate(parts, axis=None)


def _colours(readers: Pattern) -> Index:
    """From zero, for rows that have any reader; and -1 for the others."""
    found, read = np.full(len(readers), -1), readers.any(axis=1)
    if read.any():
        found[read] = layout.colours(readers[read])
    return found


class Eliminate(OwnOp):
    """(probes, inverse steps, the later data's message) -> the forms, and each of the ``picks``.

    All but the message have a leading axis of years. A pick is an array of places in a form, and
    only the picks carry gradients.
    """

    def __init__(self, plan: Plan, picks: Sequence[Index]) -> None:
        self.table, self.picks = plan.table(), list(picks)
        self.size, self.n_scratch = plan.size, plan.n_message + 5 * plan.widest

    def make_node(self, *inputs: Variable) -> Apply:
        shapes = [(self.size,), *(pick.shape for pick in self.picks)]
        n_years = inputs[0].type.shape[0]
        return Apply(self, list(inputs), [placeholder("float64", (n_years, *s)) for s in shapes])

    def record(self, lowering: Lowering, args: list[Value], wanted: Sequence[bool]) -> list[Any]:
        tape, arrays = lowering.tape, list(map(lowering.addresses, args))
        shape = len(arrays[0]) + 1, self.size
        forms = tape.call("@kernel:filter_back", shape, tape.constant(self.table), *arrays)[:-1]
        return [forms, *(forms[:, pick] for pick in self.picks)]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Variable]:
        pairs = zip(outputs[1:], cotangents[1:], strict=True)
        given = [c if is_connected(c) else pt.zeros(v.type.shape) for v, c in pairs]
        by_probes, by_message = _Adjoint(self)(*inputs, outputs[0], *given)
        return [by_probes, pt.zeros(inputs[1].type.shape), by_message]


class _Adjoint(OwnOp):
    def __init__(self, forward: Eliminate) -> None:
        self._forward = forward

    def make_node(self, *inputs: Variable) -> Apply:
        return Apply(self, list(inputs), [inputs[0].type(), inputs[2].type()])

    def record(self, lowering: Lowering, args: list[Value], wanted: Sequence[bool]) -> list[Any]:
        tape, forward = lowering.tape, self._forward
        probes, steps, message, forms, *cotangents = map(lowering.addresses, args)
        adjoints = tape.copy(tape.zero, tape.allocate(forms.shape))
        for pick, cotangent in zip(forward.picks, cotangents, strict=True):
            tape.copy(cotangent, adjoints[:, pick])
        out = tape.allocate((len(probes) + 1, max(probes[0].size, forward.n_scratch)))
        copies = map(tape.copy, (tape.constant(forward.table), probes, steps))
        tape.items.append(Call("@kernel:filter_back_adjoint", out, (*copies, forms, adjoints)))
        return [out[:-1, : probes[0].size].reshape(probes.shape), out[-1, : message.size]]
