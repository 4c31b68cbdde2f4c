"""The sums that a `CollapsedTarget` calls for, and the draw that puts the counts back.

A population that falls into stars is summed out whole, and so are the independent sites of any
other, by the forward algorithm. Of the remaining sites the nodes are held fixed, and only the
splits that nothing reads are summed out. After each trajectory, all that was summed out is drawn
again.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable

from pymc_popssm.compile.graphs import split
from pymc_popssm.compile.program import Workspace
from pymc_popssm.errors import Refusal
from pymc_popssm.kernels.forward import GRADIENT
from pymc_popssm.samplers.filters.forward.filter import ForwardFilter, hull
from pymc_popssm.samplers.filters.forward.trellis import TooLarge, Trellis, check_cost
from pymc_popssm.samplers.filters.sites import NodeCoder, NodePrograms, SiteView
from pymc_popssm.samplers.filters.stars import StarSum
from pymc_popssm.samplers.hmc import start
from pymc_popssm.samplers.hmc.collapsed_target import Collapse, CollapsedTarget
from pymc_popssm.samplers.hmc.effects import first_centring
from pymc_popssm.samplers.hmc.evaluator import TargetEvaluator
from pymc_popssm.samplers.hmc.pilot import Pilot
from pymc_popssm.samplers.shared.base import NoStart, Values
from pymc_popssm.samplers.shared.posterior import ContextLoader, Point, Vector, compiled
from pymc_popssm.samplers.shared.work import SET_UP, Budget

#: With more dimensions than this, trajectories are long enough to be worth narrower windows. A
#: share of them keep the wide ones, so as to reach the tails.
_MANY, _WIDE_SHARE = 30, 0.05
#: Roughly the share of the posterior that all the narrow windows together may lose.
_NARROW_LOSS = 0.3
#: Windows that are yet to be trimmed may cost this many times the limit.
_UNTRIMMED = 6
#: A ridge is followed in steps that the windows' margins can hold: a log abundance gains this much.
_RIDGE_STEP = 0.25
#: It matters until it is this far below the peak in log units, as a normal curve is at 2.8 sds.
_RIDGE_DEPTH = 4.0
#: The parameters whose ridges are followed. The smallest arrays come first, and hold intercepts.
_MOST_RIDGES = 12


class Unbounded(Refusal):
    """The posterior has a ridge that leads to more counts than can be summed out."""


class _Sum:
    """Answers a target's callbacks for the likelihood of one population's summed sites.

    `exact` widens the windows as far as its leaves need, unless a gradient would then cost over
    the ``limit``. It then gives a lower bound, and ``is_truncated`` says so. `surrogate` never
    widens. Unless ``is_wide``, it uses any cheaper windows that `learn` gave it.
    """

    def __init__(self, view: SiteView, sites: Any, limit: float) -> None:
        windows = view.first_windows(sites)
        check_cost(view.factors, windows, limit)
        self.wide = ForwardFilter(view.factors, sites, windows)
        self.narrow: ForwardFilter | None = None
        self.limit, self.widens, self.is_truncated, self.is_wide = math.inf, False, False, False

    def load_fixed(self, leaves: Vector) -> None:
        self._fixed = leaves
        for each in filter(None, (self.wide, self.narrow)):
            each.load(leaves, each.factors.n_varying)

    def exact(self, leaves: Vector, out: Vector) -> None:
        self._leaves = leaves.copy()
        self.wide.load(leaves)
        try:
            while self.widens and self.wide.run()[0] > -math.inf:
                if not self.wide.widen(limit=self.limit):
                    break
        except TooLarge:
            self.is_truncated = True
        out[0] = self.wide.run()[0]

    def surrogate(self, leaves: Vector, out: Vector) -> None:
        forward = self.wide if self.is_wide or self.narrow is None else self.narrow
        forward.load(leaves)
        out[:] = forward.run(GRADIENT)[: len(out)]

    def at_exact(self) -> ForwardFilter:
        """The wide filter, at the leaves that `exact` last had."""
        self.wide.load(self._leaves)
        return self.wide

    @property
    def cost(self) -> float:
        return (self.wide if self.is_wide or self.narrow is None else self.narrow).trellis.cost

    def sample(self, nodes: Vector, rng: np.random.Generator) -> None:
        self.at_exact().sample(nodes, rng)

    def learn(self) -> None:
        """Let the narrow windows hold the bulk of the posterior where `exact` last ran."""
        wide = self.at_exact()
        if wide.run()[0] == -math.inf:
            return
        bulk = wide.bulk(_NARROW_LOSS / wide.windows.size)
        if self.narrow is None:
            self.narrow = ForwardFilter(wide.factors, wide.sites, bulk)
            self.narrow.load(np.concatenate([self._leaves, self._fixed]))
            self.narrow.run()
        low, high = self.narrow.trellis.covered
        if (bulk[0] < low).any() or (bulk[1] > high).any():
            self.narrow.cover(hull([bulk, self.narrow.windows]))

    def keep_windows(self) -> None:
        """Let each chain begin with the present ones."""
        narrow = self.narrow
        self._first = self.wide.trellis, narrow, None if narrow is None else narrow.trellis

    def start_chain(self) -> None:
        (self.wide.trellis, self.narrow, trellis), self.is_truncated = self._first, False
        if self.narrow is not None:
            self.narrow.trellis = trellis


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
        self._sums: dict[int, _Sum | StarSum] = {}
        for i, c in enumerate(collapses):
            if c.as_stars:
                self._sums[i] = StarSum(c.view.stars, ceiling)
            elif c.summed:
                self._sums[i] = _Sum(c.view, np.array(c.summed), _UNTRIMMED * limit)
        self._windowed = [each for each in self._sums.values() if isinstance(each, _Sum)]
        #: Whether any sum grows with the counts, and so has a limit.
        self._can_grow = any(c.summed or (c.as_stars and len(c.view.stars.tips)) for c in collapses)
        paths = [[model.rvs_to_values[rv] for rv in c.view.vectors] for c in collapses]
        others = [v for v in variables if not any(v in vectors for vectors in paths)]
        self._coders = [
            NodeCoder(compiled(NodePrograms, model, vectors, point, collapse.view))
            for vectors, collapse in zip(paths, collapses, strict=True)
        ]
        target = compiled(CollapsedTarget, model, [*others, *collapses], point)
        self._nodes_names, self.count_terms = target.nodes_names, target.count_terms
        #: Whether some nodes are held, for another step to move.
        self.is_held = any(self._nodes_names)
        self._nodes = [coder.nodes(point) for coder in self._coders]
        surrogates = {i: each.surrogate for i, each in self._sums.items()}
        exact = {i: each.exact for i, each in self._sums.items()}
        self.evaluator = TargetEvaluator(target, self.with_nodes(point), surrogates, exact)
        self._fixed = ContextLoader(target, [Workspace(target.fixed_leaves)])
        self._load_fixed(self.with_nodes(point))

    @property
    def cost(self) -> float:
        """Roughly the nanoseconds that the sums add to a gradient of the surrogate."""
        return sum(each.cost for each in self._sums.values())

    @property
    def _wide_cost(self) -> float:
        return self.cost + sum(each.wide.trellis.cost - each.cost for each in self._windowed)

    def with_nodes(self, point: Point) -> Point:
        """The point, and the held nodes that were last loaded."""
        pairs = zip(self._nodes_names, self._nodes, strict=True)
        return {**point, **{name: nodes for name, nodes in pairs if name}}

    def prepare(self, point: Point) -> Point:
        """Fit the windows, and return the point for a pilot to begin at. Raises `Refusal`."""
        return self.with_nodes(self._fit_windows(point) if self._sums else point)

    def after_pilot(self, pilot: Pilot) -> None:
        """Settle the windows that each chain begins with. Raises `Refusal`."""
        if self._was_truncated():
            raise TooLarge(f"The counts of {self._names} range too widely.")
        if self._can_grow:
            self._follow_ridges(pilot)
        self._trim(pilot.starts)
        self.evaluator.smooth(pilot.starts[0])  # stars tell their cost where they last ran
        for each in self._windowed:
            each.keep_windows()

    def start_chain(self) -> None:
        for each in self._windowed:
            each.start_chain()

    def load(self, point: Point) -> bool:
        """Take the data and the other steps' variables, and say whether they have changed."""
        self._point = point
        if self.is_held:
            self._nodes = [coder.nodes(point) for coder in self._coders]
        point = self.with_nodes(point)
        has_changed = self.evaluator.context.load(point)
        if has_changed and self._sums:
            self._load_fixed(point)
        return has_changed

    def hold(self, nodes: Vector) -> None:
        """Take the nodes that a trajectory has carried."""
        self._nodes = split(nodes, [each.shape for each in self._nodes])

    def _load_fixed(self, point: Point) -> None:
        self._fixed.load(point)
        [workspace] = self._fixed.workspaces
        workspace.run()
        for each, leaves in zip(self._sums.values(), workspace.outputs, strict=True):
            each.load_fixed(leaves.copy())

    def learn(self, position: Vector) -> None:
        """In warm-up only: let the surrogate's narrow windows hold the counts at a position."""
        if self._windowed and len(position) > _MANY:
            if not self.evaluator.is_at(position):
                self.evaluator.exact(position)
            for each in self._windowed:
                each.learn()

    def before_trajectory(self, rng: np.random.Generator) -> None:
        """Choose the surrogate's windows, until the next call or `redraw`."""
        self._use_wide(rng.random() < _WIDE_SHARE)

    def redraw(self, position: Vector, values: Point, rng: np.random.Generator) -> Values:
        """The values, and the collapsed paths drawn at a position. Raises `ValueError` if the sums
        are cut off there."""
        self._use_wide(False)
        # The sums that were cut off may have been those of a rejected proposal.
        if self._was_truncated() or (self._sums and not self.evaluator.is_at(position)):
            self.evaluator.exact(position)
        if self._was_truncated():
            raise ValueError(
                f"The posterior reaches counts of {self._names} that are too large to sum out, "
                "and would be cut off there. The data may not tell abundance from detection: "
                "give one of them a firmer prior, or use `step=ps.CountHMC()`, which has no limit."
            )
        values = dict(values)
        for i, (coder, nodes) in enumerate(zip(self._coders, self._nodes, strict=True)):
            if i in self._sums:
                self._sums[i].sample(nodes, rng)
            values |= coder.path(nodes, {**self._point, **values}, rng)
        return values

    def _use_wide(self, is_wide: bool) -> None:
        for each in self._windowed:
            each.is_wide = is_wide

    def _fit_windows(self, point: Point) -> Point:
        """Climb within windows as wide as the data, widen them at the peak, and again. Wider ones
        at first would follow a vague prior to any size."""
        evaluator, rng = self.evaluator, np.random.default_rng(0)
        evaluator.centring = first_centring(evaluator.target.effects_at(self.with_nodes(point)))
        parameters = evaluator.parameters(point)
        position = start.jittered(evaluator, parameters, rng, by=0.1)
        evaluator.exact(position)
        filters, limit = [each.wide for each in self._windowed], _UNTRIMMED * self._limit
        for forward in filters:
            forward.make_possible(limit)
        self._check_cost(_UNTRIMMED)
        height, position = start.highest_peak(evaluator, parameters, rng)
        if height == -math.inf:
            raise NoStart(f"No parameters were found at which the data of {self._names} can occur.")
        while True:
            evaluator.exact(position)
            before = [forward.trellis for forward in filters]
            for forward in filters:
                forward.log_likelihood(all_years=True, limit=limit)
            if before == [forward.trellis for forward in filters]:
                break
            self._check_cost(_UNTRIMMED)
            for forward in filters:
                if forward.trellis.cost > self._limit:  # spare the climb if trimming will not help
                    Trellis(forward.trellis.alike, forward.needed(), self._limit)
            position = start.climb(evaluator, position)[1]
        for each in self._windowed:
            each.widens = True
        self._was_truncated()  # at a first guess, which is of no account
        self._trim(position[None])
        evaluator.smooth(position)
        self._check_cost(1)
        reached = evaluator.values(position)
        return {**point, **{v.name: reached[v.name] for v in evaluator.target.parameters}}

    def _follow_ridges(self, pilot: Pilot) -> None:
        """Windows grow only as a chain presses on them, so it could take longer than a run to find
        that a vague prior lets abundance rise as detection falls."""
        evaluator, sums = self.evaluator, self._windowed
        spreads = pilot.geometry.metric.sd[: min(evaluator.target.n_parameters, _MOST_RIDGES)]
        loose = np.flatnonzero(spreads > _RIDGE_STEP / 2)
        if not len(loose):
            return
        before = [each.wide.trellis for each in sums]
        for each in sums:
            each.is_wide, each.limit = True, self._ceiling
        budget, evaluator.callback_cost = Budget(SET_UP / 2), self._wide_cost
        height, peak = start.climb(evaluator, pilot.starts[0], budget.part(0.25))
        for entry, step in itertools.product(loose.tolist(), (-_RIDGE_STEP, _RIDGE_STEP)):
            if not budget.left:
                break
            for position in start.ridge(
                evaluator, peak, entry, step, height - _RIDGE_DEPTH, budget
            ):
                evaluator.exact(position)
                evaluator.callback_cost = self._wide_cost
                if self._was_truncated() or self._wide_cost > self._ceiling:
                    raise Unbounded(
                        f"the posterior reaches counts of {self._names} too large to sum out"
                    )
            for each, trellis in zip(sums, before, strict=True):
                each.wide.trellis = trellis
        for each in sums:
            each.is_wide, each.limit = False, math.inf

    def _check_cost(self, allowance: float) -> None:
        """Also tell the evaluator, whose searches count their work."""
        self.evaluator.callback_cost = self._wide_cost
        if self._wide_cost > allowance * self._limit:
            raise TooLarge(f"Summing out the counts of {self._names} would be slow.")

    def _trim(self, positions: Vector) -> None:
        needs: dict[_Sum, list[Any]] = {each: [] for each in self._windowed}
        for position in positions if needs else ():
            self.evaluator.exact(position)
            for each, windows in needs.items():
                windows.append(each.wide.needed())
        for each, windows in needs.items():
            each.wide.cover(hull(windows))

    def _was_truncated(self) -> bool:
        """Whether any sum has been cut short since this was last asked."""
        found = any(each.is_truncated for each in self._sums.values())
        for each in self._sums.values():
            each.is_truncated = False
        return found
