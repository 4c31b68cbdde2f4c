"""The density of a model whose small counts are summed out, held or carried."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_popssm.compile.graphs import placeholder
from pymc_popssm.compile.ops import HandlerCall
from pymc_popssm.compile.ties import stabilised
from pymc_popssm.samplers.filters.sites import SiteView
from pymc_popssm.samplers.hmc.count_terms import CountTerms
from pymc_popssm.samplers.hmc.target import Target
from pymc_popssm.samplers.shared.posterior import Point


@dataclasses.dataclass(frozen=True)
class Collapse:
    """A population, and the rows of its factors that are summed out; perhaps none. Or else all of
    it is summed out, ``as_stars``."""

    view: SiteView
    summed: tuple[int, ...] = ()
    as_stars: bool = False
    #: Whether trajectories carry its counts. They must then carry every population, all held.
    is_carried: bool = False

    @property
    def held(self) -> Any:
        held = np.full(self.view.network.size, not self.as_stars)
        if self.summed:
            held[self.view.factors.nodes[list(self.summed)]] = False
        return held


class CollapsedTarget(Target):
    """Its context has the held nodes in place of the collapsed paths. ``variables`` ends with the
    collapses. Any path among the others has guided latent normals.

    Its programs call back for the sums at the leaves that vary. ``fixed_leaves`` gives the others,
    for each collapse that has sums.
    """

    is_guided = True
    count_terms: CountTerms | None = None

    def __init__(self, model: pm.Model, variables: Sequence[Any], point: Point) -> None:
        self._collapses, self._point = [v for v in variables if isinstance(v, Collapse)], point
        super().__init__(model, variables[: -len(self._collapses)], point)
        self.fixed_leaves = self.program([], self._fixed_leaves)
        if self.count_terms:
            self.count_terms.compile(self.smooth.outputs.shapes[1 - len(self.carried) :])
        del self._collapses, self._point, self._fixed_leaves
        self.carried = ()

    def _read_model(self, model: pm.Model, guides: Any) -> list[Variable]:
        self._replaced, self._fixed_leaves, terms, carried = [], [], [], []
        self.nodes_names: list[str | None] = []
        for i, collapse in enumerate(self._collapses):
            view, network, held = collapse.view, collapse.view.network, collapse.held
            vectors = [model.rvs_to_values[rv] for rv in view.vectors]
            self.sources = [v for v in self.sources if v not in view.own]
            self.context = [v for v in self.context if v not in vectors]
            given, term = view.graphs(model, self), pt.zeros(())
            if collapse.as_stars:
                term, leaves = view.stars.leaves(given)
                term += HandlerCall(i)(leaves)[0]
                self._fixed_leaves.append(view.stars.thinnings.data(given))
            elif collapse.summed:
                term += HandlerCall(i)(view.factors.leaves(given, True))[0]
                self._fixed_leaves.append(view.factors.leaves(given, False))
            self.nodes_names.append(f"{vectors[0].name} nodes" if held.any() else None)
            if held.any():
                nodes = placeholder("float64", (network.n_years, network.size))
                nodes.name = self.nodes_names[-1]
                self.context.append(nodes)
                self._shapes[nodes] = nodes.type.shape
                self._point = {**self._point, nodes.name: np.ones(nodes.type.shape)}
                self.n_held += math.prod(nodes.type.shape)
                whole = network.completed(nodes, given)
                if collapse.is_carried:
                    carried.append((network, given, nodes))
                else:
                    cells = np.flatnonzero(np.isin(network.parts[1], network.parts[0][held]))
                    wanted = pt.constant(np.tile(held * 1.0, (network.n_years, 1)))
                    laws = network.logp_by_year(whole, given, wanted)
                    term += laws[:, np.flatnonzero(held)].sum()
                    term += network.survey_logp(whole, given)[:, cells].sum()
                self._replaced.append((view, vectors[0], whole))
            terms.append(term)
        terms = super()._read_model(model, guides) + self.plain(terms)
        if carried:
            examples = self.evaluator(self._point).values
            self.count_terms = CountTerms(carried, terms[: -len(carried)], self.plain, examples)
            self.carried = [self.count_terms.graph, *self.count_terms.leaves]
            terms = self.count_terms.terms
        self.sources += [collapse.view.vectors[0] for collapse in self._collapses]
        self._replaced, self.is_conditional = [], any(self.nodes_names) and not self.vectors
        return terms

    def lift(self, graphs: Sequence[Variable]) -> list[Variable]:
        """A check of all cells at once would tie together the carried counts that they read."""
        if any(each.is_carried and each.view.readers for each in self._collapses):
            return stabilised(self.plain(graphs), self.evaluator(self._point))
        return super().lift(graphs)

    def plain(self, graphs: Sequence[Variable]) -> list[Variable]:
        graphs = super().plain(graphs)
        for view, vector, nodes in self._replaced[::-1]:
            graphs = view.on_nodes(graphs, vector, nodes)
        return graphs
