"""Several steps taken in turn, as often for each stored draw as their mixing needs."""

import collections
import math
from collections.abc import Sequence
from typing import Any, ClassVar, Protocol

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable

from pymc_popssm.dynamics.variables import is_path
from pymc_popssm.samplers.shared import work
from pymc_popssm.samplers.shared.base import PopulationStep, Values, check_updates
from pymc_popssm.samplers.shared.posterior import Point, Vector
from pymc_popssm.samplers.shared.state import RestorableStep

#: The work of handing a point to a step, and of taking its new one.
_TURN = 0.1 * work.MILLISECOND
#: Warm-up draws after which it may take more rounds, and the fewest and most to measure mixing by.
_CHECKS, _LEAST_TRACE, _TRACE = (200, 400), 100, 600
_SUMMED = ("n_steps", "n_updates", "n_proposals", "n_failed_filters")


class Starter(Protocol):
    def disperse(self, point: Point, rng: np.random.Generator) -> Values: ...


class Cycle(RestorableStep):
    """Unlike PyMC's compound step it can go round several times, and it merges the statistics.

    A ``starter`` gives each chain its first point. Without ``rounds``, warm-up finds their number.
    The steps in ``once`` take the first round only. The others could do without a ``spare`` step,
    so its divergences are no more than rejected moves, and are not reported.
    """

    name = "cycle"
    tuned: ClassVar[dict[str, str]] = {"rounds": "_rounds"}
    adapting = "_n_tuned", "_trace"

    def __init__(
        self,
        vars: Sequence[Variable],
        *,
        steps: Sequence[PopulationStep],
        starter: Starter | None,
        rounds: int | None,
        model: pm.Model,
        once: Sequence[PopulationStep] = (),
        spare: PopulationStep | None = None,
        blocked: bool = True,
    ) -> None:
        self.vars, self.steps, self._fixed_rounds = list(vars), list(steps), rounds
        self._starter, self._once, self._spare = starter, list(once), spare
        self._parameters = [v.name for v in vars if not is_path(model.values_to_rvs[v])]
        sizes = np.array([np.size(steps[0]._default[name]) for name in self._parameters], int)
        self._singles = np.repeat(sizes == 1, sizes)
        self.stats_dtypes_shapes = {k: v for s in steps for k, v in s.stats_dtypes_shapes.items()}
        self._note_model(model, steps[0]._default)
        columns = {column[1]: column for step in steps[::-1] for column in step.progress_columns}
        self.progress_columns = tuple(columns.values())
        self.set_rng(np.random.default_rng())

    def start_chain(self) -> None:
        super().start_chain()
        self.tune, self._rounds, self._n_divergent = True, 1, 0
        if self._starter is None:  # the user asked for these rounds, in warm-up too
            self._rounds = int(self._fixed_rounds or 1)
        self._started, self._n_tuned = False, 0
        self._trace: collections.deque[Vector] = collections.deque(maxlen=_TRACE)
        for step, seed in zip(
            self.steps, self.rng.integers(2**63, size=len(self.steps)), strict=True
        ):
            step.set_rng(np.random.default_rng(seed))

    @property
    def _has_begun(self) -> bool:
        return self._started or not self.tune

    def stop_tuning(self) -> None:
        self.tune = False
        for step in self.steps:
            step.stop_tuning()
        if self._fixed_rounds:  # such steps need not know their cost
            self._rounds = int(self._fixed_rounds)
            return
        # If a stuck entry of an array is past helping, the single parameters can still converge.
        self._rounds = max(self._rounds_for(slice(None)), self._rounds_for(self._singles))

    def _rounds_for(self, columns: Any) -> int:
        # The paths are not traced, and one round seldom renews them.
        time, lasting = (max(each, 2) for each in self._times(columns))
        return work.updates_per_draw(time, self.cost, lasting)

    @property
    def cost(self) -> float:
        """The work of a round after the first."""
        return sum(step.cost + _TURN for step in self.steps if step not in self._once)

    def parameters_at(self, point: Point) -> Vector:
        return np.concatenate([[], *(point[name] for name in self._parameters)], axis=None)

    def _times(self, columns: Any = slice(None)) -> tuple[float, float]:
        """These parameters' autocorrelation time and its `work.lasting_time`, in rounds."""
        if len(self._trace) < _LEAST_TRACE:
            return self._rounds, self._rounds
        trace = np.array(self._trace)[:, columns]
        time = max(work.autocorrelation_time(trace), work.time_of_spread(trace))
        return self._rounds * time, self._rounds * work.lasting_time(trace)

    def _lengthen_warm_up(self) -> None:
        """Until its draws are few enough autocorrelation times apart for that to be measured."""
        self._n_tuned += 1
        if self._n_tuned in _CHECKS:
            rounds = int(min(1 + self._times()[0] / 4, work.QUICK_DRAW / self.cost))
            if rounds > self._rounds:
                self._rounds = rounds
                self._trace.clear()

    def advance(self, point: Point) -> tuple[Values, Values]:
        gathered, values = collections.defaultdict(list), dict(point)
        if not self._started:
            starter = None if self._is_resumed else self._starter
            if starter is not None and starter not in self.steps:
                values = starter.disperse(point, self.rng)
        self._started = True
        for i in range(self._rounds):
            for step in self.steps:
                if i and step in self._once:
                    continue
                values, stats = step.advance(values)
                if step is self._spare and "diverging" in stats:
                    stats["diverging"] = False
                for name, value in stats.items():
                    gathered[name].append(value)
        if self.tune and not self._fixed_rounds:
            self._trace.append(self.parameters_at(values))
            self._lengthen_warm_up()
        merged = {name: self._merge(name, each) for name, each in gathered.items()}
        if "diverging" in merged:
            self._n_divergent += merged["diverging"] and not self.tune
            merged["divergences"] = self._n_divergent
        return values, merged

    @staticmethod
    def _merge(name: str, values: list[Any]) -> Any:
        if name in _SUMMED:
            return sum(values)
        if name.endswith(("_rate", "_acceptance")):
            known = [value for value in values if not math.isnan(value)]
            return sum(known) / len(known) if known else math.nan
        return next((value for value in reversed(values) if value), values[-1])


def in_turn(
    steps: Sequence[Any],
    rounds: int = 1,
    *,
    once: Sequence[Any] = (),
    model: pm.Model | None = None,
) -> Any:
    """One step that runs several of this package's steps in turn, ``rounds`` times for each draw.

    Slow chains of cheap updates need many rounds, and storing each would cost time and memory.
    The steps in ``once`` are costlier ones, which are taken just once for each draw.

    Examples
    --------
    >>> with pm.Model():
    ...     p = pm.Beta("p", 4, 4)
    ...     seen = pm.Binomial("seen", pm.Poisson("present", 90), p, observed=41)
    ...     step = ps.in_turn([ps.DiscreteTMetropolis(), ps.ARSGibbs()], rounds=20)
    """
    check_updates(rounds, "rounds")
    every = [*once, *steps]
    if not len(steps) or not all(isinstance(step, PopulationStep) for step in every):
        raise TypeError("`in_turn` takes a list of one or more of this package's steps.")
    variables = list(dict.fromkeys(v for step in every for v in step.vars))
    options: dict[str, Any] = {"starter": None, "rounds": rounds, "once": once}
    return Cycle(variables, steps=every, model=pm.modelcontext(model), **options)
