"""One population of a model as a network of counts, for the samplers of small counts."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import ancestors

from pymc_popssm.compile.graphs import (
    Evaluator,
    is_array,
    is_random,
    is_real,
    placeholder,
    rebuild,
    same_operation,
    used,
)
from pymc_popssm.compile.program import Workspace
from pymc_popssm.compile.scalar_graph import ScalarGraph
from pymc_popssm.dynamics.families.counts import Multinomial
from pymc_popssm.dynamics.network.network import Network
from pymc_popssm.dynamics.variables import Stages, is_path, stage_source
from pymc_popssm.errors import Refusal
from pymc_popssm.samplers.filters.forward.factors import SiteFactors
from pymc_popssm.samplers.filters.forward.trellis import LARGE
from pymc_popssm.samplers.filters.stars import Stars
from pymc_popssm.samplers.filters.view import PopulationView
from pymc_popssm.samplers.shared.ancestral import shape_of
from pymc_popssm.samplers.shared.posterior import ContextLoader, Point, Posterior, Vector


class SiteView:
    """``given`` has the model's graph for each of the network's symbols. ``own`` are the path and
    the surveys that the network holds, and ``readers`` the other terms that use the path.

    Raises `Refusal` if the population has no network.
    """

    def __init__(self, model: pm.Model, vectors: Sequence[Variable]) -> None:
        self.vectors = list(vectors)
        filtered = PopulationView(model, vectors[0].owner, list(filter(is_path, model.free_RVs)))
        dynamics, self.inputs = filtered.dynamics, filtered.inputs
        self.given = dict(zip(dynamics.rows + dynamics.shared, self.inputs, strict=True))
        parameters = [rv for rv in model.free_RVs if not is_path(rv)]
        moving = [v for v, graph in self.given.items() if used(parameters, [graph])]
        self.given |= filtered.surveyed
        self._varying = [v for v, graph in self.given.items() if used(model.free_RVs, [graph])]
        self.own = self.vectors + filtered.observed

        def inputs_of(v: Variable) -> list[Variable]:
            graphs = [v] if v in model.potentials else v.owner.inputs
            return [x for x in graphs if set(vectors) & set(ancestors([x], model.basic_RVs))]

        terms = [v for v in model.basic_RVs + model.potentials if v not in self.own]
        self.readers = [v for v in terms if inputs_of(v)]
        stages = stage_source(model.root[filtered.stage_names[0]]).owner.outputs  # type: ignore[union-attr]
        read = _cells_read(model, stages, [x for v in self.readers for x in inputs_of(v)], vectors)
        self.network = Network(dynamics, filtered.blocks.streams, read)
        has_cells = any(draw.family is Multinomial for draw in dynamics.transition.draws)
        if has_cells and self.network.is_rigid.any():  # a whole stage may have become a remainder
            self.network = Network(dynamics, filtered.blocks.streams, read, reorders=False)
        for year in (dynamics.initial, dynamics.transition):
            whole = [v for v, s in zip(year.stages, dynamics.state, strict=True) if not is_real(s)]
            sources = dynamics.state + [draw.value for draw in year.draws]
            if used(moving, whole) and used(
                moving, ScalarGraph(sources, whole, dynamics.examples).leaves
            ):
                raise Refusal(f"The counts of {dynamics.name!r} jump with a parameter.")

    @property
    def data(self) -> Vector:
        """For each year and each cell of the surveys: its data, added up."""
        example, columns = Evaluator(), [np.empty((self.network.n_years, 0))]
        for stream in self.network.streams:
            values, axes = example(self.given[stream.survey.datum]), stream.survey.event_axes
            columns.append(np.sum(values, axis=axes).reshape(len(values), -1))
        return np.concatenate(columns, axis=1)

    def first_windows(self, sites: Any) -> Any:
        """For these rows of the factors: from zero to the site's largest datum."""
        (part_of, of_cells), factors = self.network.parts, self.factors
        tops = np.ones(part_of.max() + 1)
        np.maximum.at(tops, of_cells, np.nan_to_num(self.data).max(axis=0))
        tops = tops[factors.parts[sites]].clip(max=4 * LARGE)
        windows = np.zeros((2, len(sites), self.network.n_years, factors.nodes.shape[1]), int)
        windows[1] = tops[:, None, None]
        return windows

    @functools.cached_property
    def factors(self) -> SiteFactors:
        """Raises `Refusal` if no site can be summed out."""
        return SiteFactors(self.network, self._varying)

    @functools.cached_property
    def stars(self) -> Stars:
        """Raises `Refusal` if the network does not fall into stars."""
        return Stars(self.network)

    def graphs(self, model: pm.Model, posterior: Posterior) -> dict[Variable, Variable]:
        """``given``, as plain graphs of value variables."""
        graphs = posterior.plain(model.replace_rvs_by_values(list(self.given.values())))
        return dict(zip(self.given, graphs, strict=True))

    def on_nodes(self, graphs: Sequence[Variable], vector: Variable, nodes: Variable) -> list[Any]:
        """Graphs that use the stages of this value variable, as graphs of completed nodes."""
        stages, marker = self.network.stages(nodes), vector.type()

        def build(node: Apply, inputs: list[Variable]) -> Sequence[Variable]:
            is_own = isinstance(node.op, Stages) and inputs[0] is marker
            return stages if is_own else same_operation(node, inputs)

        return rebuild(graphs, {vector: marker}, build)


def _cells_read(
    model: pm.Model, stages: list[Any], graphs: list[Variable], vectors: Sequence[Variable]
) -> Any:
    """Which cells of a year's stages the graphs read, in any year."""
    sizes = [math.prod(v.type.shape[1:]) for v in stages]
    if not graphs:
        return np.zeros(sum(sizes), bool)
    example = Evaluator()
    # A mixture or a censored variable has its parameters inside other distributions.
    outer = [*stages, *model.basic_RVs]
    inner = [v for v in ancestors(graphs, outer) if is_random(v) and is_array(v) and v not in outer]
    graphs = graphs + [x for v in inner for x in v.owner.inputs if is_array(x)]
    leaves = used(outer + inner, graphs)
    if set(leaves) & set(vectors):
        raise Refusal("A term of the model reads a path's draws, and not its stages.")
    symbols = {v: placeholder(v.dtype, shape_of(v, example)) for v in [*stages, *leaves]}
    examples = {v: np.ones(v.type.shape, v.dtype) for v in symbols.values()}
    graph = ScalarGraph([symbols[v] for v in stages], rebuild(graphs, dict(symbols)), examples)
    cells = np.concatenate(graph.outputs, axis=None)
    read = graph.reads([cells], [np.zeros(len(cells), int)], 1).toarray()[0]
    ends = np.cumsum([v.size for v in graph.sources])
    by_stage = zip(np.split(read, ends[:-1]), sizes, strict=True)
    return np.concatenate([each.reshape(-1, size).any(axis=0) for each, size in by_stage])


class NodePrograms(Posterior):
    """From a stored path to its nodes, and back."""

    def __init__(
        self, model: pm.Model, variables: Sequence[Variable], point: Point, view: SiteView
    ) -> None:
        super().__init__(model, variables, point)
        network, given = view.network, view.graphs(model, self)
        inputs = [given[v] for v in network.dynamics.rows + network.dynamics.shared]
        nodes = placeholder("float64", (network.n_years, network.size))
        noise = placeholder("float64", network.noise_shape)
        self.encode = self.program(self.vectors, [network.encode(self.vectors, inputs)])
        vectors = network.decode(network.completed(nodes, given), noise, given)
        self.decode = self.program([nodes, noise], [pt.as_tensor(v) for v in vectors])
        self.has_splits = any(year.needs_noise for year in network.years)


class NodeCoder:
    """One sampler's working copy of `NodePrograms`."""

    def __init__(self, programs: NodePrograms) -> None:
        self._programs = programs
        self._encode, self._decode = Workspace(programs.encode), Workspace(programs.decode)
        self._context = ContextLoader(programs, [self._encode, self._decode])

    def nodes(self, point: Point) -> Vector:
        self._context.load(point)
        self._encode.run_at(self._programs.flatten(self._programs.vectors, point))
        return self._encode.outputs[0].copy()

    def path(self, nodes: Vector, point: Point, rng: np.random.Generator) -> dict[str, Any]:
        """The path's vectors by name, with each sum split afresh at the point's parameters."""
        workspace = self._decode
        self._context.load(point)
        if self._programs.has_splits:
            rng.random(out=workspace.inputs[1])
        workspace.run_at(nodes.ravel())
        pairs = zip(self._programs.vectors, workspace.outputs, strict=True)
        return {v.name: values.astype(v.dtype) for v, values in pairs}
