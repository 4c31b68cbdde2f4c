"""One-step-ahead residuals of a population's observations."""

import logging
import math
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph.basic import Variable
from scipy.special import ndtri

from pymc_popssm.compile.graphs import split
from pymc_popssm.compile.program import RowProgram
from pymc_popssm.dynamics.network.network import Network
from pymc_popssm.dynamics.survey import FilteredSurvey
from pymc_popssm.errors import Refusal
from pymc_popssm.samplers.filters.view import PopulationView
from pymc_popssm.samplers.shared.ancestral import Draws, Formulas, Redraw
from pymc_popssm.samplers.shared.results import labelled, observed_data, thinned
from pymc_popssm.samplers.smc.tempering import systematic
from pymc_popssm.workflow.fitted import Simulator, fitted_draws, fitted_model, populations_of

_log = logging.getLogger("pymc.popssm")


class _SurveyResiduals:
    """One stream's density and replicates for particles, ``each`` of which share a posterior
    draw."""

    def __init__(
        self, model: pm.Model, rv: Variable, stream: FilteredSurvey, draws: Draws, n: int, each: int
    ) -> None:
        survey, self._stream, self._each = stream.survey, stream, each
        self.name = rv.name
        self.data = survey.gridded(np.asarray(observed_data(model)[rv.name], float))
        symbols = survey.rows + survey.shared
        others = {
            s: v
            for s, v in zip(symbols, rv.owner.inputs[1:], strict=True)
            if s not in stream.stages
        }
        self._others = dict(
            zip(others, Formulas(model, list(others.values()))(draws, n), strict=True)
        )
        density = survey.year_logp(survey.datum, symbols, smooth=False).ravel()
        self._density = RowProgram([*symbols, survey.datum], [density])
        self._redraw = Redraw(model, survey.dist, symbols)
        self.ranks = np.full(self.data.shape, np.nan)

    def residuals(self) -> Any:
        return self._stream.survey.ungridded(ndtri(self.ranks))

    def weigh(self, t: int, state: dict[Variable, Any], rng: np.random.Generator) -> Any:
        """Rank the year's data among replicates, and return each particle's log-densities."""
        survey, datum = self._stream.survey, self.data[t]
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


def _parts(population: PopulationView) -> tuple[list[Any], Any]:
    """The independent part of each cell of the stages, and of the surveys. Each part has its own
    filter, as one filter cannot follow many sites."""
    shapes = [v.type.shape for v in population.dynamics.state]
    is_read = np.zeros(sum(map(math.prod, shapes)), bool)
    try:
        network = Network(population.dynamics, population.blocks.streams, is_read)
    except Refusal as reason:
        _log.debug("One filter follows all of %r. %s", population.dynamics.name, reason)
        sizes = [
            math.prod(s.survey.shape[: len(s.survey.shape) - len(s.survey.event_axes)])
            for s in population.blocks.streams
        ]
        return split(is_read * 0, shapes), np.zeros(sum(sizes), int)
    return split(network.parts[0][network.total_of], shapes), network.parts[1]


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
    given, n = thinned(fitted_draws(model, idata)[0], draws)
    found: dict[str, Any] = {}
    for population in populations_of(model):
        dynamics = population.dynamics
        pairs = zip(population.observed, population.blocks.streams, strict=True)
        surveys = [_SurveyResiduals(model, *pair, given, n, n_particles) for pair in pairs]
        inputs = Formulas(model, population.inputs)(given, n)
        symbols = dynamics.rows + dynamics.shared
        state: dict[Variable, Any] = {}
        of_stages, of_cells = _parts(population)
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
            terms = [np.where(invalid, -np.inf, 0.0)[:, None]]
            if t % dynamics.steps == 0:
                terms += [survey.weigh(t // dynamics.steps, state, rng) for survey in surveys]
            elif not invalid.any():
                continue
            else:
                terms += [np.zeros((len(invalid), len(of_cells)))]
            logs = np.nan_to_num(np.hstack(terms), nan=-1e100, neginf=-1e100, posinf=-1e100)
            chosen = np.empty((len(logs), max(part.max() for part in of_stages) + 1), int)
            for part, column in enumerate(chosen.T):
                weights = (logs[:, 0] + logs[:, 1:][:, of_cells == part].sum(axis=1)).reshape(n, -1)
                for i, row in enumerate(weights):
                    start = i * n_particles
                    column[start : start + n_particles] = start + systematic(row, n_particles, rng)
            state = {
                symbol: np.take_along_axis(array, chosen[:, parts], axis=0)
                for (symbol, array), parts in zip(state.items(), of_stages, strict=True)
            }
        found |= {survey.name: survey.residuals() for survey in surveys}
    return labelled(model, found)
