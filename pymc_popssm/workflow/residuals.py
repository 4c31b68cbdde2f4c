"""One-step-ahead residuals of a population's observations."""

from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph.basic import Variable
from scipy.special import ndtri

from pymc_popssm.compile.program import RowProgram
from pymc_popssm.dynamics.survey import FilteredSurvey
from pymc_popssm.samplers.filters.filtered import FilterView
from pymc_popssm.samplers.shared.ancestral import Draws, Formulas, Redraw
from pymc_popssm.samplers.shared.results import labelled, observed_data, stored_draws, thinned
from pymc_popssm.samplers.shared.tempered_particles import systematic
from pymc_popssm.workflow.fitted import FittedPopulation, Simulator, fitted_model


class _SurveyResiduals:
    """One stream's density and replicates for particles, ``each`` of which share a posterior
    draw."""

    def __init__(
        self, model: pm.Model, rv: Variable, stream: FilteredSurvey, draws: Draws, n: int, each: int
    ) -> None:
        survey, self._stream, self._each = stream.survey, stream, each
        self.name, self.data = rv.name, np.asarray(observed_data(model)[rv.name], float)
        symbols = survey.rows + survey.shared
        others = {
            s: v
            for s, v in zip(symbols, rv.owner.inputs[1:], strict=True)
            if s not in stream.stages
        }
        self._others = dict(
            zip(others, Formulas(model, list(others.values()))(draws, n), strict=True)
        )
        density = survey.year_logp(survey.datum, symbols, smooth=False).sum()
        self._density = RowProgram([*symbols, survey.datum], [density])
        self._redraw = Redraw(model, survey.dist, symbols)
        self.ranks = np.full(self.data.shape, np.nan)

    def weigh(self, t: int, state: dict[Variable, Any], rng: np.random.Generator) -> Any:
        """Rank the year's data among replicates, and return the particles' log-weights."""
        survey, datum = self._stream.survey, self.data[t]
        if np.isnan(datum).all():
            return 0.0
        values = {row: state[stage] for row, stage in self._stream.stages.items()}
        for symbol, array in self._others.items():
            array = array[:, t] if symbol in survey.rows else array
            values[symbol] = np.repeat(np.where(array == array, array, 1), self._each, axis=0)
        n = len(next(iter(values.values())))
        again = self._redraw({v.name or v: x for v, x in values.items()}, n, rng)
        below = (again < datum).sum(axis=0) + rng.random(datum.shape) * (
            (again == datum).sum(axis=0) + 1
        )
        self.ranks[t] = np.where(np.isnan(datum), np.nan, below / (n + 1))
        return self._density(values | {survey.datum: np.broadcast_to(datum, (n, *datum.shape))}, n)[
            0
        ]


def one_step_residuals(
    idata: Any,
    *,
    draws: int = 20,
    n_particles: int = 2000,
    model: pm.Model | None = None,
    random_seed: int | np.random.Generator | None = None,
) -> xr.Dataset:
    """How surprising each count was, given the earlier years and the fitted parameters.

    Each is the normal quantile of the datum's rank among a particle filter's predictions, with ties
    broken at random. Under the right model they are close to standard normals, though a little
    narrower because the parameters were fitted to the same data. They are independent between
    years, but not within one.

    Parameters
    ----------
    idata : InferenceData or DataTree
    draws : int, default 20
        The posterior draws to average over.
    n_particles : int, default 2000
        For each of those.
    model : pymc.Model, optional
    random_seed : int or Generator, optional

    Returns
    -------
    xarray.Dataset
        A variable for each of the populations' observations, with NaN where there was no survey.
    """
    model, rng = fitted_model(model), np.random.default_rng(random_seed)
    given, n = thinned(stored_draws(idata)[0], draws)
    found: dict[str, Any] = {}
    for fitted in FittedPopulation.all_of(model):
        dynamics, filtered = fitted.dynamics, FilterView(model, fitted.node)
        pairs = zip(filtered.observed, filtered.blocks.streams, strict=True)
        surveys = [_SurveyResiduals(model, *pair, given, n, n_particles) for pair in pairs]
        inputs = Formulas(model, fitted.inputs)(given, n)
        symbols = dynamics.rows + dynamics.shared
        state: dict[Variable, Any] = {}
        first = Simulator(dynamics.initial, symbols)
        later = Simulator(dynamics.transition, symbols + dynamics.state)
        for t in range(len(dynamics.years)):
            rows = [
                v[:, max(t - 1, 0)] if i < len(dynamics.rows) else v for i, v in enumerate(inputs)
            ]
            values = {
                s: np.repeat(v, n_particles, axis=0) for s, v in zip(symbols, rows, strict=True)
            }
            *stages, invalid = (later if t else first)(values | state, n * n_particles, rng)
            state = dict(zip(dynamics.state, stages, strict=True))
            weights = sum(
                (survey.weigh(t, state, rng) for survey in surveys), np.zeros(len(invalid))
            )
            weights = np.where(invalid | ~np.isfinite(weights), -1e300, weights).reshape(n, -1)
            chosen = [
                i * n_particles + systematic(row, n_particles, rng) for i, row in enumerate(weights)
            ]
            state = {symbol: array[np.concatenate(chosen)] for symbol, array in state.items()}
        found |= {survey.name: ndtri(survey.ranks) for survey in surveys}
    return labelled(model, found)
