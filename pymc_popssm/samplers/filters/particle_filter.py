"""Particle filters that users call at parameter values of their choice."""

import dataclasses
import logging
from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from numpy.typing import ArrayLike
from pytensor.graph.basic import Variable

from pymc_popssm import _compat
from pymc_popssm.compile.graphs import used
from pymc_popssm.dynamics.variables import is_path
from pymc_popssm.dynamics.year import unpacked
from pymc_popssm.errors import Refusal
from pymc_popssm.population.population import Population
from pymc_popssm.samplers.filters.forward.exact import ExactFilter, ExactPrograms
from pymc_popssm.samplers.filters.forward.trellis import TooLarge
from pymc_popssm.samplers.filters.runner import Array, FilterRunner, FilterSettings
from pymc_popssm.samplers.filters.view import PopulationView
from pymc_popssm.samplers.shared.ancestral import Formulas
from pymc_popssm.samplers.shared.posterior import compiled, data_of
from pymc_popssm.samplers.shared.results import labelled

_log = logging.getLogger("pymc.popssm")
_NOT_SUMMED = "The bootstrap filter runs at these parameters. %s"

Seed = int | np.random.Generator | None


@dataclasses.dataclass(frozen=True)
class FilterResult:
    """One run of a particle filter.

    Attributes
    ----------
    log_likelihood : float
        The log of an unbiased estimate of the likelihood; -inf if every particle died.
    by_year : xarray.Dataset
        ``log_increment``, which sums to the log-likelihood, and ``ess``, the effective number of
        particles. Years after every particle has died are NaN.
    mean, sd : xarray.Dataset
        Of each stage, given the data up to and including each year.
    paths : xarray.Dataset
        Draws of the whole path given all the data, named as in a posterior.
    is_exact : bool
        Whether the counts were summed out. The likelihood is then exact, and the particles behind
        ``mean``, ``sd`` and ``paths`` are independent draws.
    """

    log_likelihood: float
    by_year: xr.Dataset
    mean: xr.Dataset
    sd: xr.Dataset
    paths: xr.Dataset
    is_exact: bool = False


def _view(model: pm.Model, path: list[Variable]) -> tuple[PopulationView, Formulas]:
    """A population, and its table as a function of variables on their natural scale."""
    view = PopulationView(model, path[0].owner)
    others = [v for v in model.basic_RVs + model.potentials if v not in path + view.observed]
    unseen = [repr(v.name) for v in others if used(path, v.owner.inputs)]
    if unseen:
        raise Refusal(
            f"{', '.join(unseen)} uses the path of {view.dynamics.name!r} "
            "other than as a yearly observation, so a filter cannot weigh it. Write it with "
            "`observe`, or filter a model without it. `pm.sample`, `ps.PMMH` and "
            "`ps.sample_smc` do include it."
        )
    return view, Formulas(model, [view.table()], model.free_RVs + data_of(model))


def _exact_programs(model: pm.Model, path: list[Variable]) -> ExactPrograms | None:
    return ExactPrograms.of(compiled(_view, model, path)[0])


class ParticleFilter:
    """A compiled particle filter for one population and its observations.

    Parameters
    ----------
    population : Population or str
        A population, or the name of one in the model.
    n_particles : int, default 1000
    method : {"bootstrap", "guided", "auxiliary"}, optional
        By default a small population, or one of small and independent sites, is summed out, which
        gives the exact likelihood. Any other gets the bootstrap filter.
        The bootstrap filter moves particles by the transition. The guided filter leans each move
        towards that year's data, by a Gaussian approximation. The auxiliary filter leans both the
        moves and the resampling towards all the data still to come. All weights are exact.
    resampling : {"systematic", "stratified", "residual", "multinomial"}
    ess_threshold : float, default 0.5
        Resample when the effective number of particles falls below this share: 0 is never, and 1
        is every year.
    model : pymc.Model, optional
        Needed only if ``population`` is a name and no model is in context.

    Examples
    --------
    >>> with pm.Model(coords={"year": [2001, 2002]}):
    ...     survival = pm.Beta("survival", 8, 2)
    ...     deer = ps.Population(
    ...         "deer", {"n": 50}, lambda n: {"n": pm.Binomial.dist(n["n"], survival)}, time="year"
    ...     )
    ...     count = deer.observe("count", lambda n: pm.Poisson.dist(n["n"]), observed=[48, 41])
    >>> result = ps.ParticleFilter(deer).run({"survival": 0.8}, random_seed=1)
    >>> round(result.log_likelihood, 1)
    -5.8
    """

    def __init__(
        self,
        population: Population | str,
        n_particles: int = 1000,
        *,
        method: str | None = None,
        resampling: str = "systematic",
        ess_threshold: float = 0.5,
        model: pm.Model | None = None,
    ) -> None:
        kind = "bootstrap" if method is None else method
        settings = FilterSettings(n_particles, kind, resampling, ess_threshold)
        if isinstance(population, Population):
            model, population = model or population.model, population.name
        self._model = model = _compat.whole_model(model)
        paths = [rv for rv in model.free_RVs if is_path(rv)]
        path = [rv for rv in paths if rv.owner.op.dynamics.name == population]
        if len({rv.owner for rv in path}) != 1:
            raise ValueError(f"The model must have one population with draws named {population!r}.")
        self._view, self._table = compiled(_view, model, path)
        self._runner = FilterRunner(self._view.blocks, settings)
        programs = compiled(_exact_programs, model, path) if method is None else None
        self._exact = None if programs is None else ExactFilter(programs)

    def log_likelihood(
        self, parameters: Mapping[str, ArrayLike], random_seed: Seed = None
    ) -> float:
        """The log of the likelihood, or of an unbiased estimate of it.

        ``parameters`` gives each free variable that the population depends on, by name and on its
        natural scale. One draw of a posterior will do.
        """
        self._load(parameters)
        if self._exact is not None:
            try:
                return self._exact.log_likelihood()
            except TooLarge as reason:
                _log.debug(_NOT_SUMMED, reason)
        return self._checked(self._runner.run(np.random.default_rng(random_seed)))

    def run(
        self,
        parameters: Mapping[str, ArrayLike],
        random_seed: Seed = None,
        *,
        n_paths: int = 0,
        reference: Mapping[str, ArrayLike] | None = None,
    ) -> FilterResult:
        """Filter the population, and keep a summary of each year.

        Parameters
        ----------
        parameters : dict
            As for `log_likelihood`.
        random_seed : int or Generator, optional
        n_paths : int, default 0
            How many smoothed paths to trace back. Their early years share few ancestors.
        reference : xarray.Dataset, optional
            One of the ``paths`` of an earlier run, or one draw of a posterior. It makes this a run
            of conditional SMC, which keeps that path; its likelihood is then not unbiased.
        """
        rng = np.random.default_rng(random_seed)
        self._load(parameters)
        if self._exact is not None and reference is None:
            try:
                return self._run_exactly(self._exact, n_paths, rng)
            except TooLarge as reason:
                _log.debug(_NOT_SUMMED, reason)
        runner, kept = self._runner, None
        if reference is not None:
            kept = np.concatenate(
                [_value("reference", reference, v.name, v.type.shape) for v in self._view.vectors]
            )
        log_likelihood = self._checked(runner.run(rng, kept, n_paths > 0, moments=True))

        record, failed = runner.record, runner.failed_year
        if failed >= 0:
            record.increments[failed + 1 :] = record.ess[failed + 1 :] = np.nan
            record.moments[failed:], n_paths = np.nan, 0
        draws = [[v.copy() for v in runner.draw_path(rng).outputs] for _ in range(n_paths)]
        # A time has the steps that lead to it. Those after a failure add nothing.
        steps = self._view.steps
        firsts = np.r_[0, 1 : len(record.ess) : steps]
        increments = np.add.reduceat(
            np.where(np.isnan(record.increments), 0, record.increments), firsts
        )
        increments[np.isnan(record.increments[firsts])] = np.nan
        found = increments, record.ess[::steps], record.moments[::steps]
        return self._result(log_likelihood, *found, draws)

    def _run_exactly(self, exact: ExactFilter, n_paths: int, rng: Any) -> FilterResult:
        """Each year's summary comes from the series that ends there."""
        table, n = self._runner.table, int(self._runner.settings.n_particles)
        log_likelihood, totals, moments = exact.log_likelihood(), [0.0], []
        draws = [[v.copy() for v in exact.path(rng)] for _ in range(n_paths)]
        n_vectors = len(self._view.vectors)
        for t in range(0, len(table), self._view.steps):
            so_far = ExactFilter(exact.programs, exact.windows[:, :, : t + 1])
            so_far.load(table)
            totals.append(so_far.log_likelihood())
            states = [
                np.concatenate([v[t] for v in so_far.path(rng)[n_vectors:]], axis=None)
                for _ in range(n)
            ]
            moments.append([np.mean(states, axis=0), np.std(states, axis=0)])
        found = np.diff(totals), np.full(len(moments), float(n)), np.array(moments), draws
        return dataclasses.replace(self._result(log_likelihood, *found), is_exact=True)

    def _result(
        self, log_likelihood: float, increments: Array, ess: Array, moments: Array, draws: list
    ) -> FilterResult:
        stages, dynamics = self._view.stage_names, self._view.dynamics
        shapes = {name: v.type.shape for name, v in zip(stages, dynamics.state, strict=False)}
        mean, sd = (labelled(self._model, unpacked(moments[:, i].copy(), shapes)) for i in (0, 1))
        names = [v.name for v in self._view.vectors] + stages
        paths = {
            name: np.array(values, self._model[name].dtype)
            for name, values in zip(names, zip(*draws, strict=True), strict=False)
        }
        paths |= {name: paths[name][:, :: dynamics.steps] for name in stages if name in paths}
        time = self._view.time
        summaries = {"log_increment": (time, increments.copy()), "ess": (time, ess.copy())}
        by_year = xr.Dataset(summaries, {time: list(dynamics.times)})
        return FilterResult(
            log_likelihood, by_year, mean, sd, labelled(self._model, paths, ["draw"])
        )

    def feynman_kac(self, parameters: Mapping[str, ArrayLike], random_seed: Seed = None) -> Any:
        """The bootstrap model as a ``particles.FeynmanKac``, for ``particles.SMC`` to run.

        A particle is a row: the stages end to end, then any lags, and last its log-weight. Each of
        a population's ``steps`` is a time.
        """
        from pymc_popssm.samplers.filters.particles_package import PopulationFeynmanKac

        self._load(parameters)
        runner = self._runner
        return PopulationFeynmanKac(runner.blocks, runner.table, np.random.default_rng(random_seed))

    def _load(self, parameters: Mapping[str, ArrayLike]) -> None:
        values = [
            _value("parameters", parameters, v.name, symbol.type.shape)
            if v.owner
            else v.get_value()
            for v, symbol in zip(self._table.leaves, self._table.symbols, strict=True)
        ]
        [table] = self._table.program(*values)
        self._runner.load(table)
        if self._exact is not None:
            self._exact.load(table)

    def _checked(self, log_likelihood: float) -> float:
        fault = self._runner.invalid_parameters() if log_likelihood == -np.inf else None
        if fault:
            raise ValueError(fault)
        return log_likelihood


def _value(what: str, values: Mapping[str, ArrayLike], name: str, shape: tuple[int, ...]) -> Array:
    if name not in values:
        raise ValueError(f"`{what}` needs a value for {name!r}.")
    value = np.asarray(values[name], dtype=float)
    if value.shape not in ((), shape) or np.isnan(value).any():
        raise ValueError(f"`{what}` must give {name!r} numbers of shape {shape}, not {value}.")
    return np.broadcast_to(value, shape)
