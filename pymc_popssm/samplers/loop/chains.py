"""Take one chain through one leg of a run, in this process or in a worker.

A worker keeps the steps and their compiled code. What travels is a `Chain`, which the steps take
up, and so any worker can run any leg.
"""

import collections
import dataclasses
import time
from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
from pymc.step_methods.compound import BlockedStep

from pymc_popssm import _compat
from pymc_popssm.samplers.loop import snapshots
from pymc_popssm.samplers.shared import identity, state, stored_tuning
from pymc_popssm.samplers.shared.posterior import Point
from pymc_popssm.samplers.shared.results import Arrays, DrawRecorder
from pymc_popssm.samplers.shared.state import RestorableStep
from pymc_popssm.samplers.shared.stored_tuning import Tuning
from pymc_popssm.samplers.shared.workers import Cloudpickled

#: The draws in one call of a step. A leg is whole blocks, so its length cannot change the draws.
#: A block is long enough to hide the cost of the call, and short enough for a slow model to save.
BLOCK = 20


@dataclasses.dataclass(frozen=True)
class Chain:
    point: Point
    #: The generator that the steps get when they first take the chain up.
    rng: np.random.Generator
    #: What our steps have learnt. It is None for a chain that has yet to take its first step.
    tuning: Tuning | None = None
    #: With one for each step, the chain goes on from those and not from its tuning.
    snapshots: Sequence[dict[str, Any]] = ()
    #: The steps' attributes after its last leg in this call, and the fixed objects new to them.
    memory: tuple[bytes, state.Fixed] | None = None


@dataclasses.dataclass(frozen=True)
class Leg:
    """Its draws and statistics have a leading axis of draws. In warm-up there are none."""

    chain: Chain
    draws: Arrays
    stats: Arrays
    warnings: list[Any]
    seconds: float


class ChainRunner:
    """``names`` are the variables to record."""

    def __init__(
        self, model: pm.Model, steps: Sequence[BlockedStep], names: Sequence[str], point: Point
    ) -> None:
        self._steps, self._recorder = list(steps), DrawRecorder(model, names, point)
        self._fixed = list(steps)
        self._unused = state.pickled(list(map(vars, steps)), self._fixed)

    def run(self, chain: Chain, n: int, warm_up: int, draws: int) -> Leg:
        """The next ``n`` iterations of a chain that has this much warm-up and these draws to go."""
        self._take_up(chain, warm_up, draws)
        began, point, blocks, warnings = time.monotonic(), chain.point, [], []
        for start in range(0, n, BLOCK):
            point, values, stats = self._block(point, min(BLOCK, n - start))
            warnings += [w for each in stats for w in each.get("warning", ()) if w is not None]
            if not warm_up:
                blocks.append((values, self._statistics(stats)))
        seconds = time.monotonic() - began
        if n == warm_up:
            for step in self._steps:
                step.stop_tuning()

        fixed = list(self._fixed)
        contents = state.pickled(list(map(vars, self._steps)), fixed)
        memory = contents, state.Fixed(fixed[len(self._fixed) :])
        ours = [step for step in self._steps if isinstance(step, RestorableStep)]
        tuning = {key: values for step in ours for key, values in step.present_tuning().items()}
        point = {name: np.asarray(value) for name, value in point.items()}
        chain = Chain(point, chain.rng, tuning, list(map(snapshots.taken, self._steps)), memory)
        if warm_up:
            return Leg(chain, {}, {}, warnings, seconds)
        values, statistics = map(end_to_end, zip(*blocks, strict=True))
        return Leg(chain, self._recorder.record(values), statistics, warnings, seconds)

    def _take_up(self, chain: Chain, warm_up: int, draws: int) -> None:
        contents, new = chain.memory or (self._unused, [])
        attributes = state.unpickled(contents, self._fixed + new)
        for step, own in zip(self._steps, attributes, strict=True):
            step.__dict__ = own
        if chain.memory is not None:
            return
        for i, rng in enumerate(chain.rng.spawn(len(self._steps))):
            step = self._steps[i]
            _compat.start_chain(step, rng, warm_up, draws)
            if chain.snapshots:
                snapshots.restore(step, chain.snapshots[i])
            elif chain.tuning is not None and isinstance(step, RestorableStep):
                step.take_up(chain.tuning)

    def _block(self, point: Point, n: int) -> tuple[Point, Arrays, list[dict[str, Any]]]:
        """The last point, the values by draw, and each step's statistics by draw."""
        if len(self._steps) == 1 and isinstance(self._steps[0], RestorableStep):
            point, values, stats = self._steps[0].run(point, n)
            return point, values, [stats]
        points: list[Arrays] = []
        by_step: list[dict[str, Any]] = [collections.defaultdict(list) for _ in self._steps]
        for _ in range(n):
            for step, gathered in zip(self._steps, by_step, strict=True):
                point, found = step.step(point)
                for name, value in (item for each in found for item in each.items()):
                    gathered[name].append(value)
            points.append(dict(point))
        for gathered in by_step[:-1]:  # as in PyMC, since a later step has moved the point
            if "model_logp" in gathered:
                gathered["model_logp"] = [0.0] * n
        return point, state.stacked(points), by_step

    def _statistics(self, by_step: list[dict[str, Any]]) -> Arrays:
        """As PyMC names them, with a column for each step where several have the same one."""
        columns = collections.defaultdict(list)
        for step, stats in zip(self._steps, by_step, strict=True):
            for name, (kind, _) in step.stats_dtypes_shapes.items():
                is_added_later = stored_tuning.is_tuning(name) or name in identity.STATISTICS
                if name in stats and name != "tune" and not is_added_later:
                    values = np.asarray(stats[name], kind)
                    columns[stored_tuning.RENAMED.get(name, name)].append(values)
        arrays = {k: np.stack(v, axis=1) if len(v) > 1 else v[0] for k, v in columns.items()}
        return {name: array for name, array in arrays.items() if array.dtype != object}


def run_leg(runner: Cloudpickled[ChainRunner], chain: Chain, *lengths: int) -> Leg:
    return runner.open().run(chain, *lengths)


def end_to_end(parts: Sequence[Arrays]) -> Arrays:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
