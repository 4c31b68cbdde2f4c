"""A target for NUTS with small counts summed out, and the draw that puts them back.

A population's independent sites are summed out whole, by the forward algorithm. Of its other sites
the nodes are held fixed, and only the splits that nothing reads are summed out. After each
trajectory, all that was summed out is drawn again.
"""

import dataclasses
import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_popssm.compile.graphs import placeholder
from pymc_popssm.compile.ops import HostCall
from pymc_popssm.errors import Refusal
from pymc_popssm.samplers.filters.forward.filter import ForwardFilter
from pymc_popssm.samplers.filters.forward.trellis import TooLarge
from pymc_popssm.samplers.filters.sites import NodeCoder, NodePrograms, SiteView
from pymc_popssm.samplers.hmc import start
from pymc_popssm.samplers.hmc.effects import first_centring
from pymc_popssm.samplers.hmc.evaluator import TargetEvaluator
from pymc_popssm.samplers.hmc.hosts import SumHost
from pymc_popssm.samplers.hmc.pilot import Pilot
from pymc_popssm.samplers.hmc.target import Target
from pymc_popssm.samplers.shared.base import NoStart, Values
from pymc_popssm.samplers.shared.conditional import Point, Vector, compiled

#: With more dimensions than this, trajectories are long enough to be worth narrower windows. A
#: share of them keep the wide ones, so as to reach the tails.
_MANY, _WIDE_SHARE = 30, 0.05
#: A ridge is followed in steps that the windows' margins can hold: a log abundance gains this much.
_RIDGE_STEP = 0.25
#: It matters until it is this far below the peak in log units, as a normal curve is at 2.8 sds.
_RIDGE_DEPTH = 4.0
#: The parameters whose ridges are followed. The smallest arrays come first, and hold intercepts.
_MOST_RIDGES = 12
#: Nanoseconds that a held node adds to a gradient.
_HELD_NODE_COST = 60


class Unbounded(Refusal):
    """The posterior has a ridge that leads to more counts than can be summed out."""


@dataclasses.dataclass(frozen=True)
class Collapse:
    """A population, and the rows of its factors that are summed out; perhaps none."""

    view: SiteView
    summed: tuple[int, ...] = ()

    @property
    def held(self) -> Any:
        held = np.ones(self.view.network.size, bool)
        if self.summed:
            held[self.view.factors.nodes[list(self.summed)]] = False
        return held


class CollapsedTarget(Target):
    """Its context has the held nodes in place of the collapsed paths. ``variables`` ends with the
    collapses. Any path among the others has guided scores."""

    is_guided = True

    def __init__(self, model: pm.Model, variables: Sequence[Any], point: Point) -> None:
        self._collapses = [v for v in variables if isinstance(v, Collapse)]
        super().__init__(model, variables[: -len(self._collapses)], point)
        del self._collapses

    def _read_model(self, model: pm.Model, guides: Any) -> list[Variable]:
        self._replaced, terms = [], []
        self.nodes_names: list[str | None] = []
        for i, collapse in enumerate(self._collapses):
            view, network, held = collapse.view, collapse.view.network, collapse.held
            vectors = [model.rvs_to_values[rv] for rv in view.vectors]
            self.sources = [v for v in self.sources if v not in view.own]
            self.context = [v for v in self.context if v not in vectors]
            given, term = view.graphs(model, self), pt.zeros(())
            if collapse.summed:
                term += HostCall(i)(view.factors.leaves(given))[0]
            self.nodes_names.append(f"{vectors[0].name} nodes" if held.any() else None)
            if held.any():
                nodes = placeholder("float64", (network.n_years, network.size))
                nodes.name = self.nodes_names[-1]
                self.context.append(nodes)
                self._shapes[nodes], nodes = nodes.type.shape, network.completed(nodes, given)
                cells = np.flatnonzero(np.isin(network.parts[1], network.parts[0][held]))
                logps = network.logp(nodes, nodes[None], given, pt.constant(held[None]))
                term += logps[0][:, np.flatnonzero(held)].sum()
                term += network.survey_logp(nodes, given)[:, cells].sum()
                self._replaced.append((view, vectors[0], nodes))
            terms.append(term)
        terms = super()._read_model(model, guides) + self.plain(terms)
        self.sources += [collapse.view.vectors[0] for collapse in self._collapses]
        self._replaced, self.is_conditional = [], any(self.nodes_names) and not self.vectors
        return terms

    def plain(self, graphs: Sequence[Variable]) -> list[Variable]:
        graphs = super().plain(graphs)
        for view, vector, nodes in self._replaced[::-1]:
            graphs = view.on_nodes(graphs, vector, nodes)
        return graphs


class SummedCounts:
    """The windows and the nodes of a NUTS step whose ``evaluator`` has small counts summed out.

    A step calls `prepare`, runs its pilot, and calls `after_pilot`. Each update is then `load`,
    `before_trajectory`, the trajectory and its exact correction, and `redraw`. Any point that is
    given to the evaluator or to a pilot must first go through `with_nodes`.

    With held nodes, ``point`` must be possible, and another step must move them. `TooLarge` is
    raised if the sums of a gradient would take over ``limit`` nanoseconds, and `Unbounded` if along
    some ridge of the posterior they would take over ``ceiling``.
    """

    def __init__(
        self,
        model: pm.Model,
        variables: Sequence[Variable],
        collapses: Sequence[Collapse],
        point: Point,
        limit: float,
        ceiling: float,
    ) -> None:
        self._limit, self._ceiling, self._point = limit, ceiling, point
        self._names = " and ".join(repr(c.view.network.dynamics.name) for c in collapses)
        paths = [[model.rvs_to_values[rv] for rv in c.view.vectors] for c in collapses]
        others = [v for v in variables if not any(v in vectors for vectors in paths)]
        self._coders = [
            NodeCoder(compiled(NodePrograms, model, vectors, point, collapse.view))
            for vectors, collapse in zip(paths, collapses, strict=True)
        ]
        self._hosts = {
            i: SumHost(ForwardFilter(c.view.factors, sites, c.view.first_windows(sites)))
            for i, c in enumerate(collapses)
            if len(sites := np.array(c.summed))
        }
        target = compiled(CollapsedTarget, model, [*others, *collapses], point)
        self._nodes_names = target.nodes_names
        #: Whether some nodes are held, for another step to move.
        self.is_held = any(self._nodes_names)
        self._nodes = [coder.nodes(point) for coder in self._coders]
        hosts = {i: host.stand_in for i, host in self._hosts.items()}, self._hosts
        self.evaluator = TargetEvaluator(target, self.with_nodes(point), *hosts)

    @property
    def cost(self) -> float:
        """Roughly the nanoseconds that the sums and the held nodes add to a gradient."""
        pairs = zip(self._nodes, self._nodes_names, strict=True)
        return self.sum_cost + _HELD_NODE_COST * sum(nodes.size for nodes, name in pairs if name)

    @property
    def sum_cost(self) -> float:
        return sum(host.forward.trellis.cost for host in self._hosts.values())

    def with_nodes(self, point: Point) -> Point:
        """The point, and the held nodes that were last loaded."""
        pairs = zip(self._nodes_names, self._nodes, strict=True)
        return {**point, **{name: nodes for name, nodes in pairs if name}}

    def prepare(self, point: Point) -> Point:
        """Fit the windows, and return the point for a pilot to begin at. Raises `Refusal`."""
        return self.with_nodes(self._fit_windows(point) if self._hosts else point)

    def after_pilot(self, pilot: Pilot) -> None:
        """Settle the windows that each chain begins with. Raises `Refusal`."""
        if self._was_truncated():
            raise TooLarge(f"The counts of {self._names} range too widely.")
        if self._hosts:
            self._follow_ridges(pilot)
        self._trim(pilot.starts)
        for host in self._hosts.values():
            host.keep_windows()

    def start_chain(self) -> None:
        for host in self._hosts.values():
            host.start_chain()

    def load(self, point: Point) -> bool:
        """Take the data and the other steps' variables, and say whether they have changed."""
        self._point = point
        if self.is_held:
            self._nodes = [coder.nodes(point) for coder in self._coders]
        return self.evaluator.context.load(self.with_nodes(point))

    def learn(self, position: Vector) -> None:
        """In warm-up only: let the surrogate's narrow windows hold the counts at a position."""
        if self._hosts and len(position) > _MANY:
            if not self.evaluator.is_at(position):
                self.evaluator.exact(position)
            for host in self._hosts.values():
                host.learn()

    def before_trajectory(self, rng: np.random.Generator) -> None:
        """Choose the surrogate's windows, until the next call or `redraw`."""
        self._use_wide(rng.random() < _WIDE_SHARE)

    def redraw(self, position: Vector, values: Point, rng: np.random.Generator) -> Values:
        """The values, and the collapsed paths drawn at a position. Raises `ValueError` if the sums
        are cut off there."""
        self._use_wide(False)
        # The sums that were cut off may have been those of a rejected proposal.
        if self._was_truncated() or (self._hosts and not self.evaluator.is_at(position)):
            self.evaluator.exact(position)
        if self._was_truncated():
            raise ValueError(
                f"The posterior reaches counts of {self._names} that are too large to sum out, "
                "and would be cut off there. The data may not tell abundance from detection: "
                "give one of them a firmer prior, or use `step=ps.CountHMC()`, which has no limit."
            )
        values = dict(values)
        for i, (coder, nodes) in enumerate(zip(self._coders, self._nodes, strict=True)):
            if i in self._hosts:
                self._hosts[i].forward.sample(self._hosts[i].leaves, nodes, rng)
            values |= coder.path(nodes, {**self._point, **values}, rng)
        return values

    def _use_wide(self, is_wide: bool) -> None:
        for host in self._hosts.values():
            host.is_wide = is_wide

    def _fit_windows(self, point: Point) -> Point:
        """Climb within windows as wide as the data, widen them at the peak, and again. Wider ones
        at first would follow a vague prior to any size."""
        evaluator, rng = self.evaluator, np.random.default_rng(0)
        evaluator.centring = first_centring(evaluator.target.effects_at(self.with_nodes(point)))
        parameters = evaluator.parameters(point)
        position = start.jittered(evaluator, parameters, rng, by=0.1)
        evaluator.exact(position)
        for host in self._hosts.values():
            host.forward.make_possible(host.leaves)
        self._check_cost(6)
        height, position = start.highest_peak(evaluator, parameters, rng)
        if height == -math.inf:
            raise NoStart(f"No parameters were found at which the data of {self._names} can occur.")
        while True:
            evaluator.exact(position)
            if not sum(host.forward.widen(all_years=True) for host in self._hosts.values()):
                break
            self._check_cost(6)  # these windows are yet to be trimmed
            position = start.climb(evaluator, position)[1]
        for host in self._hosts.values():
            host.widens = True
        self._trim(position[None])
        self._check_cost(1)
        reached = evaluator.values(position)
        return {**point, **{v.name: reached[v.name] for v in evaluator.target.parameters}}

    def _follow_ridges(self, pilot: Pilot) -> None:
        """Windows grow only as a chain presses on them, so it could take longer than a run to find
        that a vague prior lets abundance rise as detection falls."""
        evaluator, hosts = self.evaluator, self._hosts.values()
        spreads = pilot.geometry.metric.sd[: min(evaluator.target.n_parameters, _MOST_RIDGES)]
        loose = np.flatnonzero(spreads > _RIDGE_STEP / 2)
        if not len(loose):
            return
        before = [host.forward.trellis for host in hosts]
        for host in hosts:
            host.is_wide = True
        height, peak = start.climb(evaluator, pilot.starts[0])
        for entry, step in itertools.product(loose.tolist(), (-_RIDGE_STEP, _RIDGE_STEP)):
            for position in start.ridge(evaluator, peak, entry, step, height - _RIDGE_DEPTH):
                evaluator.exact(position)
                if self._was_truncated() or self.sum_cost > self._ceiling:
                    raise Unbounded(
                        f"the posterior reaches counts of {self._names} too large to sum out"
                    )
            for host, trellis in zip(hosts, before, strict=True):
                host.forward.trellis = trellis
        for host in hosts:
            host.is_wide = False

    def _check_cost(self, allowance: float) -> None:
        if self.sum_cost > allowance * self._limit:
            raise TooLarge(f"Summing out the counts of {self._names} would be slow.")

    def _trim(self, positions: Vector) -> None:
        needs: dict[int, list[Any]] = {i: [] for i in self._hosts}
        for position in positions if needs else ():
            self.evaluator.exact(position)
            for i, host in self._hosts.items():
                needs[i].append(host.forward.needed())
        for i, host in self._hosts.items():
            host.forward.cover(needs[i])

    def _was_truncated(self) -> bool:
        """Whether any sum has been cut short since this was last asked."""
        found = any(host.is_truncated for host in self._hosts.values())
        for host in self._hosts.values():
            host.is_truncated = False
        return found
