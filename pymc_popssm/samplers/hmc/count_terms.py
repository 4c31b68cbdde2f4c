"""The terms of a model's density that change as trajectories carry its counts."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
import scipy.sparse
from pytensor.graph.basic import Variable

from pymc_popssm.compile.graphs import joined, placeholder, rebuild, split, used
from pymc_popssm.compile.program import Program
from pymc_popssm.compile.recurrence import Tensors
from pymc_popssm.compile.scalar_graph import ScalarGraph, frontier
from pymc_popssm.dynamics.network.directions import MOST_LINKED, directions
from pymc_popssm.dynamics.network.network import Given, Network
from pymc_popssm.errors import Refusal

#: The cells of a term that are looked at first. Most terms' cells all read alike.
_SAMPLE = 16


class NothingToCarry(Refusal):
    """Other terms of the model hold most counts of every population."""


class CountTerms:
    """``graph`` has the terms of some networks at their nodes, and then those of the ``others``
    that their ``directions`` change. ``program`` gives the same from the ``leaves``, which are all
    that they need of the parameters and the data. ``terms`` are the others and then each network's
    total, read from that graph.

    ``plain`` writes a graph that reads one of these populations in terms of its nodes, and
    ``examples`` has a value for each input.
    """

    def __init__(
        self,
        held: Sequence[tuple[Network, Given, Variable]],
        others: Tensors,
        plain: Callable[[Tensors], Tensors],
        examples: Mapping[Variable, Any],
    ) -> None:
        networks, self._nodes = [each[0] for each in held], [each[2] for each in held]
        self._wanted, own = [], []
        for network, given, nodes in held:
            whole = network.completed(nodes, given)
            surveys = network.survey_logp(whole, given)
            wanted = placeholder("float64", (network.n_years, network.size + surveys.type.shape[1]))
            laws = network.logp_by_year(whole, given, wanted[:, : network.size])
            self._wanted.append(wanted)
            own.append(pt.specify_shape(pt.concatenate([laws, surveys], axis=1), wanted.type.shape))
        terms = plain(own) + [v for v in others if used(self._nodes, [v])]
        examples = {**examples, **{v: np.ones(v.type.shape) for v in self._wanted}}
        shapes, links = _links(self._nodes, terms, examples)
        found = directions(networks, links)

        shares = _shares_moved(networks, found.nodes)
        if max(shares) <= 0.5:
            raise NothingToCarry
        #: For each network: whether all of its drawn counts are carried.
        self.is_carried = [share == 1 for share in shares]
        source_of = np.repeat(np.arange(len(terms)), list(map(math.prod, shapes)))
        is_kept = np.isin(np.arange(len(terms)), [*range(len(own)), *set(source_of[found.terms])])
        places = np.cumsum(is_kept[source_of], dtype=np.uint64) - np.uint64(1)
        self.directions = found._replace(terms=places[found.terms])
        terms, shapes = (list(itertools.compress(each, is_kept)) for each in (terms, shapes))
        self._wanted += [placeholder("float64", shape) for shape in shapes[len(own) :]]

        self._terms = joined(terms)
        [self.graph] = rebuild([self._terms], {v: pt.ones(v.type.shape) for v in self._wanted})
        read = dict(zip(terms, split(self.graph, shapes), strict=True))
        self.terms = [read.get(v, v) for v in others] + [read[v].sum() for v in terms[: len(own)]]
        leaves = frontier([*self._nodes, *self._wanted], [self._terms])
        self.leaves = [v for v, is_constant in leaves.items() if not is_constant]

    def compile(self, shapes: Any) -> None:
        """``shapes`` are the leaves'. The graphs are dropped, as workers do not need them."""
        symbols = list(map(placeholder, (v.dtype for v in self.leaves), shapes))
        terms = rebuild([self._terms], dict(zip(self.leaves, symbols, strict=True)))
        inputs = {"nodes": self._nodes, "wanted": self._wanted, "leaves": symbols}
        shapes = [v.type.shape for each in inputs.values() for v in each]
        self.program = Program(inputs, {"logps": terms}, shapes, exact=False)
        del self._nodes, self._wanted, self._terms, self.graph, self.terms, self.leaves


def _links(nodes: Tensors, terms: Tensors, examples: Mapping[Variable, Any]) -> tuple[list, Any]:
    """The terms' shapes, and the links that `directions` takes. The first terms are the nodes'."""
    shapes, blocks = [v.type.shape for v in terms], {}
    for j, source in enumerate(nodes):
        readers = [i for i, term in enumerate(terms) if i != j and used([source], [term])]
        graph = ScalarGraph([source], [terms[i] for i in readers], examples)
        for i, cells in zip(readers, graph.outputs, strict=True):
            shapes[i], blocks[i, j] = cells.shape, _reads(graph, cells.ravel())

    def block(i: int, j: int) -> Any:
        empty = scipy.sparse.csr_array((math.prod(shapes[i]), math.prod(nodes[j].type.shape)))
        return blocks.get((i, j), empty)

    grid = [[block(i, j) for j in range(len(nodes))] for i in range(len(terms))]
    return shapes, scipy.sparse.block_array(grid, format="csr", dtype=float)


def _reads(graph: ScalarGraph, cells: Any) -> Any:
    """A row for each cell. If a sample shows that they read too many nodes to be carried, the first
    row stands for them all, since a whole matrix could take gigabytes."""
    sample = cells[:: len(cells) // _SAMPLE + 1]
    widths = graph.reads([sample], [np.arange(len(sample))], len(sample)).sum(axis=1)
    rows = np.arange(len(cells)) * (widths.max(initial=0) <= MOST_LINKED)
    return graph.reads([cells], [rows], len(cells))


def _shares_moved(networks: Sequence[Network], moved: Any) -> list[float]:
    """Of each one's drawn nodes."""
    shapes = [(each.n_years, each.size) for each in networks]
    marks = split(np.isin(np.arange(sum(map(math.prod, shapes))), moved), shapes)
    shares = []
    for network, is_moved in zip(networks, marks, strict=True):
        is_drawn = np.array([network.years[min(t, 1)].is_drawn for t in range(network.n_years)])
        shares.append((is_moved & is_drawn).sum() / max(is_drawn.sum(), 1))
    return shares
