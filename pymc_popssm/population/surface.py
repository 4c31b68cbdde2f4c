"""One sampler's working copy of a compiled target: NumPy arrays in, numbers out."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_popssm.compile.dynamics import split
from pymc_popssm.compile.program import Frame, Program
from pymc_popssm.population.target import Point, Target

Vector = NDArray[np.float64]


class Surface:
    """Evaluates a target at positions, with the other steps' variables and the data held fixed."""

    def __init__(self, target: Target, point: Point) -> None:
        self.target = target
        self._smooth, self._exact = Frame(target.smooth), Frame(target.exact)
        self._to_scores = Frame(target.to_scores)
        self._shapes = [point[v.name].shape for v in target.parameters]
        self._context: list[Any] = []
        self.condition_on(point)

    @property
    def programs(self) -> list[Program]:
        return [frame.program for frame in (self._smooth, self._exact, self._to_scores)]

    def condition_on(self, point: Point) -> bool:
        """Load what this sampler does not update, and say whether any of it has changed."""
        values = self.target.context_values(point)
        if len(values) == len(self._context) and all(map(np.array_equal, values, self._context)):
            return False
        self._context = [np.array(value) for value in values]
        for frame in (self._smooth, self._exact, self._to_scores):
            for variable, view, value in zip(
                self.target.context[::-1], frame.inputs[::-1], values[::-1], strict=False
            ):
                if np.shape(value) != view.shape:
                    raise ValueError(f"{variable} has changed shape since this step was built.")
                view[...] = value
        self._exact.memory[self._exact.program.inputs.start] = np.nan  # its outputs are stale
        return True

    @staticmethod
    def _run(frame: Frame, position: Vector) -> float:
        start = frame.program.inputs.start
        frame.memory[start : start + len(position)] = position
        frame.run()
        logp = float(frame.outputs[0])
        return logp if logp < math.inf else -math.inf  # NaN too

    def smooth(self, position: Vector) -> tuple[float, Vector]:
        """The stand-in's log-density and its gradient."""
        logp = self._run(self._smooth, position)
        outputs = self._smooth.program.outputs
        return logp, self._smooth.memory[outputs.start + 1 : outputs.span.stop].copy()

    def smooth_program(self, position: Vector) -> tuple[int, Vector, int, int]:
        """The stand-in as kernels take it, at this position's levels."""
        frame, start = self._smooth, self._smooth.program.inputs.start
        frame.memory[start : start + len(position)] = position
        return frame.address, frame.memory, start, frame.program.outputs.start

    def raise_pending(self) -> None:
        """Raise any error that a kernel met in the stand-in's callbacks."""
        self._smooth.raise_pending()

    def exact(self, position: Vector) -> float:
        """The log-density of the posterior in these coordinates."""
        return self._run(self._exact, position)

    def values(self, position: Vector) -> dict[str, NDArray[Any]]:
        """PyMC's values for a position."""
        target, start = self.target, self._exact.program.inputs.start
        if self._exact.memory[start : start + len(position)].tobytes() != position.tobytes():
            self.exact(position)
        arrays = split(position, self._shapes) + self._exact.outputs[1 : 1 + len(target.vectors)]
        pairs = zip(target.parameters + target.vectors, arrays, strict=True)
        return {v.name: array.astype(v.dtype) for v, array in pairs}

    def parameters(self, point: Point) -> Vector:
        return np.concatenate([[], *(np.ravel(point[v.name]) for v in self.target.parameters)])

    def position(self, point: Point, rng: np.random.Generator) -> Vector:
        """A draw from the positions that lead to a point."""
        parameters, frame = self.parameters(point), self._to_scores
        noise = rng.uniform(np.finfo(float).tiny, 1.0, self.target.size - len(parameters))
        inputs = np.concatenate([parameters, *(point[v.name] for v in self.target.vectors), noise])
        frame.memory[frame.program.inputs.start :][: len(inputs)] = inputs
        frame.run()
        return np.concatenate([parameters, frame.memory[frame.program.outputs.span]])

    def failures(self) -> list[tuple[int, int, int]]:
        """For each check that failed when `exact` last ran: (check, first bad entry, entries)."""
        outputs = self._exact.outputs[1 + len(self.target.vectors) :]
        return [
            (i, int(finite.argmin()), len(finite))
            for i, finite in enumerate(map(np.isfinite, outputs))
            if not finite.all()
        ]

    def explain(self, position: Vector, point: Point) -> str:
        """Why the posterior is zero at a position."""
        self.exact(position)
        index, entry, _ = min(self.failures(), key=lambda failure: failure[1])
        check = self.target.checks[index]
        if check.path is not None:
            names = [v.name for v in self.target.parameters]
            parameters = dict(zip(names, split(position, self._shapes), strict=True))
            vectors = self._exact.outputs[1 : 1 + len(self.target.vectors)]
            return self.target.explain(check.path, {**point, **parameters}, vectors)
        if check.years is None:
            return f"No path was found at which {check.label} has a positive probability."
        return (
            f"No path was found that can produce the data of {check.label} in year "
            f"{check.years[entry]}. Check that datum, and the parameters of its distribution."
        )
