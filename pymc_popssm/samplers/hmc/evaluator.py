"""One sampler's working copy of a compiled target: NumPy arrays in, numbers out."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_popssm.compile.program import Workspace
from pymc_popssm.samplers.hmc.target import Target
from pymc_popssm.samplers.shared.conditional import ContextLoader, Point, Vector


class TargetEvaluator:
    """Evaluates a target at positions, with the other steps' variables and the data held fixed."""

    def __init__(self, target: Target, point: Point) -> None:
        self.target = target
        self._smooth, self._exact = Workspace(target.smooth), Workspace(target.exact)
        self._to_scores = Workspace(target.to_scores)
        self.context = ContextLoader(target, [self._smooth, self._exact, self._to_scores])
        self._evaluated: Vector | None = None  # positions are never changed in place
        self.context.load(point)

    def smooth(self, position: Vector) -> tuple[float, Vector]:
        """The stand-in's log-density and its gradient."""
        logp = self._smooth.log_density(position)
        outputs = self._smooth.program.outputs
        return logp, self._smooth.memory[outputs.start + 1 : outputs.span.stop].copy()

    def smooth_program(self, position: Vector) -> tuple[int, Vector, int, int]:
        """The stand-in as kernels take it, at this position's levels."""
        self._smooth.load(position)
        return self._smooth.handle

    def raise_pending(self) -> None:
        """Raise any error that a kernel met in the stand-in's callbacks."""
        self._smooth.raise_pending()

    def exact(self, position: Vector) -> float:
        """The log-density of the posterior in these coordinates."""
        self._evaluated = position
        return self._exact.log_density(position)

    def values(self, position: Vector) -> dict[str, NDArray[Any]]:
        """PyMC's values for a position."""
        target, workspace = self.target, self._exact
        if position is not self._evaluated:
            self.exact(position)
        vectors = workspace.memory[workspace.program.outputs.start + 1 :]
        return target.unflatten(target.parameters, position) | target.unflatten(
            target.vectors, vectors
        )

    def parameters(self, point: Point) -> Vector:
        return self.target.flatten(self.target.parameters, point)

    def position(self, point: Point, rng: np.random.Generator) -> Vector:
        """A draw from the positions that lead to a point."""
        parameters, workspace = self.parameters(point), self._to_scores
        if not self.target.vectors:
            return parameters
        noise = rng.uniform(np.finfo(float).tiny, 1.0, self.target.size - len(parameters))
        inputs = np.concatenate(
            [parameters, self.target.flatten(self.target.vectors, point), noise]
        )
        workspace.run_at(inputs)
        return np.concatenate([parameters, workspace.memory[workspace.program.outputs.span]])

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
            parameters = self.target.unflatten(self.target.parameters, position)
            vectors = self._exact.outputs[1 : 1 + len(self.target.vectors)]
            return self.target.explain(check.path, {**point, **parameters}, vectors)
        if check.years is None:
            return f"No path was found at which {check.label} has a positive probability."
        return (
            f"No path was found that can produce the data of {check.label} in year "
            f"{check.years[entry]}. Check that datum, the parameters of its distribution, and "
            "any input that removes animals before then."
        )
