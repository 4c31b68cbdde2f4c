"""Draws of a model's parameters from their prior, on the scale that samplers work on."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
from numpy.typing import NDArray
from pytensor.graph.basic import Variable

from pymc_popssm.compile.graphs import used
from pymc_popssm.distributions.complete_data import CompleteDataRV
from pymc_popssm.distributions.jolly_seber import JollySeberRV
from pymc_popssm.dynamics.variables import is_path
from pymc_popssm.samplers.shared.ancestral import Draws, Formulas, Redraw
from pymc_popssm.samplers.shared.posterior import Point, Vector

_IMPROPER = (pm.Flat.rv_type, pm.HalfFlat.rv_type, pm.ICAR.rv_type, CompleteDataRV)


def is_improper(rv: Variable) -> bool:
    return isinstance(rv.owner.op, _IMPROPER)


def prior_draws(model: pm.Model, n: int, rng: np.random.Generator) -> Draws:
    """Of each parameter that has a proper prior of its own."""
    found: Draws = {}
    for rv in model.free_RVs:
        if not is_path(rv) and not is_improper(rv):
            redraw = Redraw(model, rv)
            if found.keys() >= set(redraw.parents):
                found[rv.name] = redraw(found, n, rng)
    return found


class Prior:
    """``point`` has a value of the right shape for every value variable of the model."""

    def __init__(self, model: pm.Model) -> None:
        rvs = [rv for rv in model.free_RVs if not is_path(rv)]
        for rv in rvs:
            if is_improper(rv):
                raise ValueError(
                    f"The prior of {rv.name!r} is improper, so it cannot be drawn from, and the "
                    "model has no evidence. Give it a prior that integrates to one."
                )
        for rv in model.observed_RVs:
            if isinstance(rv.owner.op, JollySeberRV) and f"{rv.name}_superpopulation" in model:
                raise ValueError(
                    f"The superpopulation of {rv.name!r} has a flat prior, which is improper. Give "
                    "it a prior of your own, or pass `superpopulation=None`."
                )
        #: Whether the parameters have a density of their own, whatever the paths and the data.
        self.stands_alone = not used(
            [v for v in model.basic_RVs if v not in rvs], [v for rv in rvs for v in rv.owner.inputs]
        )
        wanted = rvs if self.stands_alone else model.basic_RVs
        order = [v for v in model.named_vars.values() if v in wanted]
        self.redraws = {rv.name: Redraw(model, rv) for rv in order}
        forward = [
            rv if transform is None else transform.forward(rv, *rv.owner.inputs)
            for rv, transform in ((rv, model.rvs_to_transforms[rv]) for rv in rvs)
        ]
        self._values = [model.rvs_to_values[rv] for rv in rvs]
        self._forward = Formulas(model, forward)

        trial = self._forward(self.natural(50, np.random.default_rng(0)), 50)
        for rv, values in zip(rvs, trial, strict=True):
            if np.isnan(values).any():
                raise ValueError(
                    f"The prior of {rv.name!r} is improper: its transform rules out some of its "
                    "own draws, so it does not integrate to one. Build the constraint into the "
                    "prior; for an order, add up positive steps."
                )
        point = {v.name: values[0] for v, values in zip(self._values, trial, strict=True)}
        for rv in filter(is_path, model.free_RVs):
            point[model.rvs_to_values[rv].name] = np.zeros(rv.type.shape, rv.dtype)
        self.point: Point = point

    def natural(self, n: int, rng: np.random.Generator) -> Draws:
        draws: Draws = {}
        for name, redraw in self.redraws.items():
            draws[name] = redraw(draws, n, rng)
        return draws

    def unconstrained(
        self, variables: Sequence[Variable], draws: Mapping[str, NDArray[Any]], n: int
    ) -> Vector:
        """A row for each draw, with these value variables end to end."""
        values = dict(zip(self._values, self._forward(draws, n), strict=True))
        return np.concatenate([np.empty((n, 0)), *(values[v].reshape(n, -1) for v in variables)], 1)

    def draw(self, variables: Sequence[Variable], n: int, rng: np.random.Generator) -> Vector:
        return self.unconstrained(variables, self.natural(n, rng), n)
