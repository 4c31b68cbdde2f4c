"""Tell whether a model has come to allow what it ruled out when a run was stored.

The run's own draws cannot show that, as all of them met the old constraints. So points around them
are stored too, with their densities; and so are the potentials, at draws from the prior.
"""

import contextlib
from typing import Any

import numpy as np
import pymc as pm

from pymc_popssm.distributions.external import external_node
from pymc_popssm.samplers.shared.ancestral import Draws, Formulas, Redraw
from pymc_popssm.samplers.shared.conditional import Vector
from pymc_popssm.samplers.shared.results import observed_data
from pymc_popssm.samplers.smc.scoring import CompiledModel

_N_AROUND, _N_PRIOR = 300, 100
#: A point this far below every draw, in log units, has no say in the posterior.
_NEGLIGIBLE = 20


def probes(model: pm.Model, compiled: CompiledModel, states: Vector) -> Draws:
    rng, n = np.random.default_rng(0), compiled.recorder.n_parameters
    around = states[rng.integers(len(states), size=_N_AROUND)]
    shifts = rng.standard_normal((_N_AROUND, n)) * states[:, :n].std(axis=0)
    shifts *= rng.random((_N_AROUND, n)) < rng.choice([1, 2 / max(n, 1)], (_N_AROUND, 1))
    around[:, :n] += shifts * rng.choice([0.5, 1.5, 4], (_N_AROUND, 1))
    found = {"states": around, "densities": _densities(compiled, around)}
    draws: Draws = {}
    if _potentials(model):
        with contextlib.suppress(ValueError, NotImplementedError):  # a prior may draw wild counts
            for rv in (v for v in model.named_vars.values() if v in model.free_RVs):
                draws[rv.name] = Redraw(model, rv)(draws, _N_PRIOR, rng)
            found["potentials"] = _total(model, draws)
            found |= {f"prior_{i}": draws[rv.name] for i, rv in enumerate(_in_order(model))}
    return found


def has_loosened(stored: Draws, model: pm.Model, compiled: CompiledModel, lowest: float) -> bool:
    """``lowest`` is the least log-density among the run's draws."""
    now = _densities(compiled, stored["states"])
    if ((now > stored["densities"] + 1) & (now > lowest - _NEGLIGIBLE)).any():
        return True
    if "potentials" not in stored:
        return False
    draws = {rv.name: stored[f"prior_{i}"] for i, rv in enumerate(_in_order(model))}
    then, now = (
        np.nan_to_num(v).clip(-1e6, 1e6) for v in (stored["potentials"], _total(model, draws))
    )
    return not np.allclose(then, now, 1e-4, 1e-4)


def _in_order(model: pm.Model) -> list[Any]:
    return sorted(model.free_RVs, key=lambda rv: rv.name)


def _densities(compiled: CompiledModel, states: Vector) -> Vector:
    with np.errstate(invalid="ignore"):
        densities = compiled.recorder.record(states)[1]
    return np.where(np.isnan(densities), -np.inf, densities)


def _potentials(model: pm.Model) -> list[Any]:
    return [v for v in model.potentials if not external_node(v)]


def _total(model: pm.Model, draws: Draws) -> Vector:
    given = {
        k: np.broadcast_to(y, (_N_PRIOR, *np.shape(y))) for k, y in observed_data(model).items()
    }
    terms = Formulas(model, [v.sum() for v in _potentials(model)])(draws | given, _N_PRIOR)
    return sum(terms, np.zeros(_N_PRIOR))
