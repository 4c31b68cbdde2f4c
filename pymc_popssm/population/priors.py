"""Draws of a model's parameters from their prior, on the scale that samplers work on."""

from collections.abc import Sequence

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable

from pymc_popssm import _compat
from pymc_popssm.compile.graphs import used
from pymc_popssm.population.conditional import Point, Vector
from pymc_popssm.population.variables import is_path

_IMPROPER = (pm.Flat.rv_type, pm.HalfFlat.rv_type, pm.ICAR.rv_type)


class Prior:
    """``point`` has a value of the right shape for every value variable of the model."""

    def __init__(self, model: pm.Model) -> None:
        rvs = [rv for rv in model.free_RVs if not is_path(rv)]
        for rv in rvs:
            if isinstance(rv.owner.op, _IMPROPER):
                raise ValueError(
                    f"The prior of {rv.name!r} is improper, so it cannot be drawn from, and the "
                    "model has no evidence. Give it a prior that integrates to one."
                )
        paths = [rv for rv in model.free_RVs if is_path(rv)]
        #: Whether the parameters have a density of their own, whatever the paths and the data.
        self.stands_alone = not used(
            paths + model.observed_RVs, [v for rv in rvs for v in rv.owner.inputs]
        )
        self._graphs: dict[Variable, Variable] = {}
        for rv in rvs:
            transform = model.rvs_to_transforms[rv]
            free = rv if transform is None else transform.forward(rv, *rv.owner.inputs)
            self._graphs[model.rvs_to_values[rv]] = free

        trial = self._draw(list(self._graphs), 50, np.random.default_rng(0))
        for rv, values in zip(rvs, trial, strict=True):
            if np.isnan(values).any():
                raise ValueError(
                    f"The prior of {rv.name!r} is improper: its transform rules out some of its "
                    "own draws, so it does not integrate to one. Build the constraint into the "
                    "prior; for an order, add up positive steps."
                )
        self.point: Point = {
            v.name: values[0] for v, values in zip(self._graphs, trial, strict=True)
        } | {model.rvs_to_values[rv].name: np.zeros(rv.type.shape, rv.dtype) for rv in paths}

    def _draw(self, variables: Sequence[Variable], n: int, rng: np.random.Generator) -> list:
        if not variables:
            return []
        seed = int(rng.integers(2**63))
        function = _compat.pytensor_function([], [self._graphs[v] for v in variables], True, seed)
        with np.errstate(all="ignore"):
            return [
                np.array(values) for values in zip(*(function() for _ in range(n)), strict=True)
            ]

    def draw(self, variables: Sequence[Variable], n: int, rng: np.random.Generator) -> Vector:
        """A row for each draw, with these value variables end to end."""
        columns = [values.reshape(n, -1) for values in self._draw(variables, n, rng)]
        return np.concatenate([np.empty((n, 0)), *columns], axis=1)
