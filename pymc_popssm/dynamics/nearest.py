"""The path that best fits starting values for its stages.

A path stores draws, and stages do not determine those: any number of the adults may be recruits.
So this finds the likeliest draws that lead to the stages, by least squares in the latent normals.
"""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
import scipy.optimize
from numpy.typing import ArrayLike, NDArray
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op

from pymc_popssm.compile.gradients import pull_back
from pymc_popssm.compile.graphs import placeholder, split
from pymc_popssm.compile.program import Program
from pymc_popssm.dynamics.dynamics import Dynamics

#: A miss of one Poisson sd weighs as much as a latent normal of this size.
_STIFFNESS = 30.0
#: Fits. Each after the first aims off by what rounding added to the one before.
_N_FITS = 8


class NearestPath(Op):
    """From a population's inputs to its path's vectors. ``wanted`` has values for some stages, in
    which NaN leaves a cell free."""

    def __init__(self, dynamics: Dynamics, wanted: Mapping[str, ArrayLike]) -> None:
        self.dynamics, self._names = dynamics, list(wanted)
        arrays = [np.full((len(dynamics.years), *v.type.shape), np.nan) for v in dynamics.state]
        for stage, array in zip(dynamics.stages, arrays, strict=False):
            values = np.asarray(wanted.get(stage, np.nan), float)
            shape = array[:: dynamics.steps].shape
            if values.ndim and values.shape != shape:
                raise ValueError(
                    f"`initvals` for stage {stage!r} of {dynamics.name!r} has shape "
                    f"{values.shape}, and not {shape}."
                )
            array[:: dynamics.steps] = values
        self._wanted = np.concatenate(arrays, axis=None)
        self._sd = np.sqrt(1 + abs(np.nan_to_num(self._wanted)))

    def make_node(self, *inputs: Variable) -> Apply:
        parts = zip(self.dynamics.parts, self.dynamics.part_sizes, strict=True)
        return Apply(self, inputs, [placeholder(part[0].value.dtype, [n]) for part, n in parts])

    def _programs(self, size: int, is_level: NDArray[np.bool_]) -> tuple[Program, Program]:
        """The surrogate's loss and its gradient; and the exact stages and vectors."""
        dynamics, normals = self.dynamics, placeholder("float64", [size])
        aim = placeholder("float64", self._wanted.shape)
        by_draw = split(normals, map(dynamics.normal_shape, dynamics.draws))
        smooth, (stages, values, _) = (
            dynamics.from_normals(by_draw, dynamics.inputs, is_smooth)
            for is_smooth in (True, False)
        )
        weights = np.where(np.isnan(self._wanted), 0, _STIFFNESS / self._sd)
        misses = weights * (pt.concatenate([v.ravel() for v in smooth[0]]) - aim)
        loss = pt.sqr(misses).sum() + pt.sqr(normals * ~is_level).sum()
        inputs = [normals, aim, *dynamics.inputs]
        shapes = [v.type.shape for v in inputs]
        reached = pt.concatenate([v.astype("float64").ravel() for v in stages])
        return (
            Program(inputs, [loss, *pull_back([loss], [1.0], [normals])], shapes, exact=False),
            Program(inputs, [reached, *dynamics.pack(values)], shapes),
        )

    def vectors(self, inputs: Sequence[Any]) -> list[NDArray[np.float64]]:
        dynamics = self.dynamics
        # A draw with a few levels has its value in place of a latent normal.
        ranges = [(d.levels[0], d.levels[-1]) if d.levels else (-8, 8) for d in dynamics.draws]
        sizes = [int(np.prod(dynamics.normal_shape(d))) for d in dynamics.draws]
        bounds = np.repeat(ranges, sizes, axis=0).astype(float)
        is_level = np.repeat([bool(d.levels) for d in dynamics.draws], sizes)
        loss, exact = self._programs(len(bounds), is_level)

        def objective(normals: NDArray[np.float64]) -> tuple[float, NDArray[np.float64]]:
            value, gradient = loss(normals, aim, *inputs)
            return float(np.nan_to_num(value, nan=1e300)), np.nan_to_num(gradient)

        normals, aim, fits = np.clip(0.0, *bounds.T), np.nan_to_num(self._wanted), []
        for _ in range(_N_FITS):
            normals = scipy.optimize.minimize(
                objective, normals, jac=True, bounds=bounds, options={"maxiter": 200}
            ).x
            reached, *vectors = exact(np.where(is_level, normals.round(), normals), aim, *inputs)
            gaps = np.nan_to_num(
                np.where(np.isnan(self._wanted), 0, self._wanted - reached), nan=1e9
            )
            fits.append((np.square(gaps / self._sd), vectors))
            if abs(gaps).max() < 0.01:
                break
            aim = aim + gaps.clip(-1, 1) / 2
        misses, vectors = min(fits, key=lambda fit: fit[0].sum())
        if misses.max() > 1:
            warnings.warn(
                f"No path of {dynamics.name!r} was found that has the `initvals` of {self._names} "
                "at the parameters' starting values. The nearest one is used.",
                stacklevel=2,
            )
        return [np.nan_to_num(vector) for vector in vectors]

    def perform(self, node: Apply, inputs: Sequence[Any], output_storage: Any) -> None:
        for cell, vector, v in zip(output_storage, self.vectors(inputs), node.outputs, strict=True):
            cell[0] = vector.astype(v.dtype)
