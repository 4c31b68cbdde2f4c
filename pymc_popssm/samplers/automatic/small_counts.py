"""Choose between summing small counts out and moving them locally, site by site."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
from pymc.step_methods.compound import BlockedStep
from pytensor.graph.basic import Variable

from pymc_popssm.compile.graphs import Evaluator
from pymc_popssm.dynamics.variables import is_path
from pymc_popssm.samplers.filters.filtered import FilterView
from pymc_popssm.samplers.filters.forward.trellis import LARGE
from pymc_popssm.samplers.filters.sites import SiteView
from pymc_popssm.samplers.hmc.collapsed import CollapsedHMC
from pymc_popssm.samplers.hmc.summed import Collapse, Unbounded
from pymc_popssm.samplers.local.local_moves import LocalMoves
from pymc_popssm.samplers.shared.base import Values, autocorrelation_time
from pymc_popssm.samplers.shared.candidate import Candidate
from pymc_popssm.samplers.shared.conditional import Point, compiled
from pymc_popssm.samplers.shared.cycle import Cycle
from pymc_popssm.samplers.shared.progress import announce

Choice = tuple[BlockedStep, str]

#: A count below this has no good stand-in, and a guide fails if there are this many of them.
_SMALL, _MANY = 8, 20
#: Summing pays only if it leaves no more than this share of the sites to local moves.
_FEW_HELD = 0.2
# Nanoseconds of a gradient: cheap for any model, cheap for each site and year, and the most to pay.
_CHEAP, _CHEAP_CELL, _DEAR, _DEAR_CELL = 300e3, 400, 4e6, 4000
#: And for each parameter. With very many, a round of local moves is no cheaper.
_CHEAP_PARAMETER = 2500
#: The far end of a ridge may cost this many times the most, as no other sampler follows it as well.
_RIDGE_COST = 6
#: Local moves that need more rounds than this for an effective draw are worth replacing.
_SLOW_MIXING = 12
#: If an effective draw takes them more nanoseconds than this, guided scores get a trial first.
#: Guides seldom survive hundreds of small counts, so the limit grows with each hundred.
_SLOW_DRAW = 4.5e6
_PILOT_ROUNDS = 400
#: The nanoseconds of local moves that one draw may take, unless it mixes very slowly.
_DRAW_BUDGET = 26e6


@dataclasses.dataclass
class _Starts:
    """Stands in for a `Candidate`, with points that a pilot reached."""

    points: list[Point]
    step = None

    def start(self, point: Point, rng: np.random.Generator) -> Values:
        return {**point, **self.points[rng.integers(len(self.points))]}


@dataclasses.dataclass
class _LocalPilot:
    cycle: Cycle
    point: Point
    rounds: float
    #: The nanoseconds of one round's local moves.
    cost: float
    n_small: int


def _observed(model: pm.Model, vectors: list[Variable]) -> Any:
    streams, example = FilterView(model, vectors[0].owner).observed, Evaluator()
    data = np.concatenate([[], *(example(model.rvs_to_values[rv]) for rv in streams)], axis=None)
    return data[~np.isnan(data)]


def _has_many_small_sites(vectors: list[Variable], data: Any) -> bool:
    """A guess from the data alone, so that other models pay nothing."""
    dynamics = vectors[0].owner.op.dynamics
    has_levels = any(d.levels and math.prod(d.shape) > 2 for d in dynamics.transition.draws)
    has_sites = any(math.prod(v.type.shape) > 2 for v in dynamics.state)
    return has_levels or (has_sites and ((abs(data) < _SMALL) & (data % 1 == 0)).sum() >= _MANY)


class SmallCounts:
    """Each method gives a step and the reason, or None. ``options`` are those of `CountHMC`.

    With ``only_sites``, it takes just the populations that seem to have many small sites. Any that
    it leaves get guided scores, in the same trajectories as the parameters.
    """

    def __init__(
        self, vars: Sequence[Variable], only_sites: bool, model: pm.Model, **options: Any
    ) -> None:
        self._vars, self._model, self._options = list(vars), model, options
        self._point, self.views = options.pop("initial_point"), []
        for node in dict.fromkeys(
            rv.owner for rv in map(model.values_to_rvs.get, vars) if is_path(rv)
        ):
            data = _observed(model, vectors := node.outputs[1:])
            is_small = not len(data) or np.quantile(data, 0.25) < LARGE
            if _has_many_small_sites(vectors, data) or (is_small and not only_sites):
                with contextlib.suppress(ValueError):
                    self.views.append(compiled(SiteView, model, vectors))
        networks = [view.network for view in self.views]
        self._n_cells = sum(each.n_years * int(each.parts[0].max() + 1) for each in networks)
        self._dear = max(_DEAR, _DEAR_CELL * self._n_cells)

    def by_structure(self) -> Choice | None:
        """Unless guided scores are likely to do."""
        rvs = self._model.values_to_rvs
        size = sum(self._point[v.name].size for v in self._vars if not is_path(rvs[v]))
        if choice := self.summed(max(_CHEAP, _CHEAP_CELL * self._n_cells, _CHEAP_PARAMETER * size)):
            return choice
        if (pilot := self._local_pilot) is None:
            return self.summed()
        if pilot.n_small < _MANY:
            return None
        if pilot.rounds > _SLOW_MIXING and (choice := self.summed()):
            return choice
        limit = _SLOW_DRAW * max(pilot.n_small / 100, 1)
        return self.local() if pilot.rounds * pilot.cost < limit else None

    def summed(self, limit: float | None = None) -> Choice | None:
        """If a gradient takes no more than this many nanoseconds."""
        collapses = [Collapse(view, self._summable(view)) for view in self.views]
        if not any(collapse.summed for collapse in collapses):
            return None
        limit = limit or self._dear
        why = "the counts are small, and independent between sites"
        try:
            if any(collapse.held.any() for collapse in collapses):
                return self._in_turn(collapses, limit).cycle, f"{why} but for a few"
            hmc = self._hmc(collapses, self._point, limit)
            return (hmc.step, why) if hmc.trial().suits else None
        except Unbounded:
            raise
        except ValueError:
            return None

    def local(self, even_if_slow: bool = True) -> Choice | None:
        pilot = self._local_pilot
        if pilot is None or (pilot.rounds > _SLOW_MIXING and not even_if_slow):
            return None
        return (pilot.cycle, "many counts are small, and cannot be cheaply summed out")

    @staticmethod
    def _summable(view: SiteView) -> tuple[int, ...]:
        try:
            parts = view.factors.parts
        except ValueError:
            return ()
        (part_of, of_cells), data = view.network.parts, view.data
        totals, counts = (
            np.bincount(of_cells, v.sum(axis=0), part_of.max() + 1)
            for v in (np.nan_to_num(data), ~np.isnan(data))
        )
        chosen = np.flatnonzero((totals <= LARGE * counts)[parts])
        is_enough = np.isin(part_of, parts[chosen]).mean() >= 1 - _FEW_HELD
        return tuple(chosen.tolist()) if is_enough else ()

    def _hmc(self, collapses: list[Collapse], point: Point, limit: float) -> Candidate:
        options = self._options | {"model": self._model, "initial_point": point}
        options |= {"collapses": collapses, "limit": limit, "ceiling": _RIDGE_COST * self._dear}
        return Candidate(CollapsedHMC, self._vars, **options)

    @functools.cached_property
    def _local_pilot(self) -> _LocalPilot | None:
        with contextlib.suppress(ValueError):
            return self._in_turn(list(map(Collapse, self.views)), 0.0) if self.views else None
        return None

    def _in_turn(self, collapses: list[Collapse], limit: float) -> _LocalPilot:
        """Local moves for the held nodes, then NUTS; and what a pilot of them shows."""
        announce("Mending a path site by site, and running a pilot of local moves")
        point, moves = self._point, []
        for collapse in (each for each in collapses if each.held.any()):
            options = {"view": collapse.view, "held": collapse.held, "initial_point": point}
            moves.append(LocalMoves(collapse.view.vectors, model=self._model, **options))
            point = moves[-1].settled(point)
        hmc = self._hmc(collapses, point, limit)
        cost = sum(step.cost for step in moves)
        cycle = Cycle(
            self._vars,
            steps=[*moves, hmc.taking_turns()],
            starter=(starts := _Starts([hmc.trial().point])),  # type: ignore[arg-type]
            rounds=self._options.get("updates_per_draw"),
            most_rounds=int(np.clip(_DRAW_BUDGET / (cost + hmc.trial().cost), 2, 100)),
            model=self._model,
        )
        cycle.set_rng(np.random.default_rng(0))
        names, trace = [v.name for v in self._vars], []
        parameters = [v.name for v in self._vars if not is_path(self._model.values_to_rvs[v])]
        point, starts.points = starts.points[0], []
        for i in range(1, _PILOT_ROUNDS + 1):
            for step in cycle.steps:
                point = step.step(point)[0]
            trace.append(np.concatenate([[], *(point[name] for name in parameters)], axis=None))
            if i > _PILOT_ROUNDS // 2 and i % 25 == 0:
                starts.points.append({name: point[name] for name in names})
        for step in moves:
            step.keep_tuning()
        n_small = sum(int((step.totals < _SMALL).sum()) for step in moves)
        rounds = autocorrelation_time(trace[_PILOT_ROUNDS // 4 :])
        return _LocalPilot(cycle, point, rounds, cost, n_small)
