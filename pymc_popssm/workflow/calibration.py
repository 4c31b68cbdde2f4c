"""Simulation-based calibration (Talts et al. 2018)."""

import concurrent.futures
import copy
import functools
import logging
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import scipy
from pymc.pytensorf import find_rng_nodes, reseed_rngs

from pymc_popssm import _compat
from pymc_popssm.dynamics.variables import is_path, stage_source
from pymc_popssm.samplers.shared.posterior import compiled
from pymc_popssm.samplers.shared.progress import progress_bar
from pymc_popssm.samplers.shared.results import (
    Arrays,
    Recorder,
    entry_labels,
    observed_data,
    stored_draws,
)
from pymc_popssm.samplers.shared.workers import Cloudpickled, Task, Workers, compiling
from pymc_popssm.samplers.smc.priors import Prior

_N_RANKED = 39  # evenly spaced draws


class Calibration:
    """What `calibrate` returns.

    Attributes
    ----------
    ranks : DataFrame
        By replicate and quantity, the share of the posterior below the truth. Ties are broken at
        random, so each column is uniform on (0, 1) if the sampler is right and has mixed.
    table : DataFrame
        By quantity: the ``mean_rank``, and the ``p_value`` of Neyman's smooth test of uniformity,
        which sees a wrong centre, spread, skew or tails.
    failures : dict
        The exception, for each replicate that had one. Any such leaves the ranks incomplete.
    """

    def __init__(self, ranks: pd.DataFrame, failures: dict[int, Exception]) -> None:
        self.ranks, self.failures = ranks, failures
        terms = np.polynomial.legendre.legvander(2 * ranks.to_numpy() - 1, 4)[..., 1:].mean(axis=0)
        statistics = len(ranks) * (terms**2) @ (2 * np.arange(1, 5) + 1)
        self.table = pd.DataFrame(
            {"mean_rank": ranks.mean(), "p_value": scipy.stats.chi2.sf(statistics, 4)}
        )

    @property
    def p_value(self) -> float:
        """The smallest p-value, times the number of quantities."""
        return min(float(self.table["p_value"].min()) * len(self.table), 1.0)

    @property
    def passed(self) -> bool:
        """Whether no replicate failed, and `p_value` is above 0.01."""
        return self.p_value > 0.01 and not self.failures

    def __repr__(self) -> str:
        return (
            f"Calibration {'passed' if self.passed else 'FAILED'}: p = {self.p_value:.2g} over "
            f"{len(self.table)} quantities, the worst being {self.table['p_value'].idxmin()}; "
            f"{len(self.ranks)} replicates, and {len(self.failures)} that raised"
        )


class _Trials:
    """A model whose data can be replaced without compiling again."""

    def __init__(self, model: pm.Model, step: Any, sampler: Any, draws: int, tune: int) -> None:
        self._point, self._original = Prior(model).point, observed_data(model)
        if model.potentials:
            raise ValueError(
                f"Simulations cannot follow the potentials {[v.name for v in model.potentials]}, "
                "so a right sampler would fail. Write each as a prior or as an observed variable."
            )
        self._model, self._make_step, self._sampler = model, step, sampler
        self._draws, self._tune = draws, tune

    @functools.cached_property
    def _prepared(self) -> tuple[pm.Model, Any, list[Any], Any]:
        with compiling, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Detected variables likely created by GP")
            model = self._model.copy()
            for rv in model.observed_RVs:
                data = np.array(self._original[rv.name], rv.dtype)
                _compat.replace_data(model, rv, pytensor.shared(data, shape=data.shape))
            wanted = model.unobserved_RVs + model.observed_RVs
            simulate = _compat.pytensor_function([], wanted, quick=True)
            step = self._make_step and self._make_step(model)
            return model, simulate, wanted, (step, model.initial_point())

    def ranks(self, seed: np.random.SeedSequence) -> dict[str, float]:
        (model, simulate, wanted, (step, point)), rng = self._prepared, np.random.default_rng(seed)
        reseed_rngs(find_rng_nodes(wanted), int(rng.integers(2**63)))
        truth = {v.name: value for v, value in zip(wanted, simulate(), strict=True)}
        for rv in model.observed_RVs:
            unsurveyed = np.isnan(self._original[rv.name])
            model.rvs_to_values[rv].set_value(
                np.where(unsurveyed, np.nan, truth[rv.name]).astype(rv.dtype)
            )
        draws = self._chain(model, step, point, rng) if step else self._fit(model, rng)

        ranks: dict[str, float] = {}
        stages = [v for v in model.deterministics if stage_source(v) is not None]
        for v in [rv for rv in model.free_RVs if not is_path(rv)] + stages:
            picks = np.linspace(
                0, len(draws[v.name]) - 1, min(_N_RANKED, len(draws[v.name]))
            ).astype(int)
            values, true = draws[v.name][picks], truth[v.name]
            below = (values < true).sum(axis=0) + rng.random(true.shape) * (
                (values == true).sum(axis=0) + 1
            )
            labels = np.reshape(entry_labels(model, v.name, v.name, true.shape), true.shape)
            kept = np.unique([0, len(true) // 2, len(true) - 1]) if v in stages else ...
            ranks |= dict(
                zip(labels[kept].ravel(), np.ravel(below[kept]) / (len(picks) + 1), strict=True)
            )
        return ranks

    def _fit(self, model: pm.Model, rng: np.random.Generator) -> Arrays:
        seed = int(rng.integers(2**31))
        if self._sampler is not None:
            return stored_draws(self._sampler(model, seed))[0]
        options = {"chains": 1, "cores": 1, "quiet": True, "compute_convergence_checks": False}
        return stored_draws(
            pm.sample(self._draws, tune=self._tune, model=model, random_seed=seed, **options)
        )[0]

    def _chain(self, model: pm.Model, step: Any, point: Any, rng: np.random.Generator) -> Arrays:
        """Without ``pm.sample``, whose own set-up would cost more than a short chain."""
        recorder, states = compiled(Recorder, model, model.value_vars, self._point), []
        missing = [v.name for v in model.value_vars if v not in step.vars]
        if missing:
            raise ValueError(f"The step does not update {missing}. Join steps with `ps.in_turn`.")
        step.set_rng(rng)
        point = copy.deepcopy(point)
        for i in range(self._tune + self._draws):
            if i == self._tune:
                step.stop_tuning()
            point = step.step(point)[0]
            states.append(recorder.flatten(recorder.parameters + recorder.vectors, point))
        return recorder.record(np.array(states[self._tune :]))[0]


def _replicate(trials: Cloudpickled[_Trials], seed: np.random.SeedSequence) -> dict[str, float]:
    log = logging.getLogger("pymc.popssm")
    level = log.level
    log.setLevel(logging.WARNING)
    try:
        return trials.open().ranks(seed)
    finally:
        log.setLevel(level)


def calibrate(
    replicates: int = 200,
    *,
    step: Callable[[pm.Model], Any] | None = None,
    sampler: Callable[[pm.Model, int], Any] | None = None,
    draws: int = 400,
    tune: int = 200,
    cores: int | None = None,
    executor: concurrent.futures.Executor | None = None,
    model: pm.Model | None = None,
    random_seed: int | np.random.Generator | None = None,
    progressbar: bool = True,
) -> Calibration:
    """Check a sampler on a model: simulate from the prior, fit, and rank the truth among the draws.

    The model's own data give the shapes and the gaps. The quantities are every parameter, and every
    stage in the first, middle and last year.

    Parameters
    ----------
    replicates : int, default 200
    step : callable, optional
        Takes a model and gives one of this package's steps, which must update every variable. It is
        built once for each worker, so this is much the quickest way.
    sampler : callable, optional
        Instead: takes a model and a seed, and gives a result. The default is plain ``pm.sample``.
    draws, tune : int
        The length of each chain, unless ``sampler`` is given. Of its draws, 39 are ranked, and
        those should be nearly independent.
    cores, executor, model, random_seed, progressbar
        As for `sample_smc`.

    Returns
    -------
    Calibration
    """
    if not replicates >= 10 or replicates % 1 or (step is not None and sampler is not None):
        raise ValueError(
            "`replicates` must be 10 or more, and only one of `step` and `sampler` given."
        )
    trials = Cloudpickled(_Trials(_compat.whole_model(model), step, sampler, int(draws), int(tune)))
    seeds = np.random.SeedSequence(int(np.random.default_rng(random_seed).integers(2**63)))
    workers, ranks, failures = Workers(executor, cores, int(replicates)), {}, {}
    with progress_bar("Calibration", int(replicates), progressbar) as report:

        def task(index: int, seed: np.random.SeedSequence) -> Task:
            try:
                ranks[index] = yield _replicate, trials, seed
            except Exception as error:
                failures[index] = error
            report(index, 1.0, "")

        for pair in enumerate(seeds.spawn(int(replicates))):
            workers.add(task(*pair))
        workers.run()
    if not ranks:
        raise failures[0]
    return Calibration(
        pd.DataFrame.from_dict(ranks, "index").sort_index(), dict(sorted(failures.items()))
    )
