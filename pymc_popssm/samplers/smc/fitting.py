"""Take each of several models through all of its SMC runs."""

import concurrent.futures
import logging
import math
import os
import time
import warnings
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import scipy
from scipy.special import logsumexp

from pymc_popssm import _compat
from pymc_popssm.compile.fallback import give_notice
from pymc_popssm.dynamics.arrays import check_whole
from pymc_popssm.samplers.shared.identity import ModelIdentity, objection
from pymc_popssm.samplers.shared.posterior import Vector
from pymc_popssm.samplers.shared.progress import Report, progress_bar
from pymc_popssm.samplers.shared.results import inference_data, labelled, observed_data
from pymc_popssm.samplers.shared.workers import Cloudpickled, Task, Workers, compiling
from pymc_popssm.samplers.smc.checkpoints import Checkpoints, StoredRun
from pymc_popssm.samplers.smc.evidence import EvidenceRun, FinishedRun
from pymc_popssm.samplers.smc.probes import probed_densities
from pymc_popssm.samplers.smc.scoring import CompiledModel, TermEvaluator
from pymc_popssm.samplers.smc.stages import SMCOptions

_log = logging.getLogger("pymc.popssm")

_SLICE = 1.0  # seconds of work between reports of progress
#: Past this error in one run's log evidence, its particles' families are too few to measure it.
_POOR_ERROR = 0.7


def combined(estimates: Vector, errors: Vector) -> tuple[float, float]:
    """The log of the runs' mean evidence, and its Monte Carlo error.

    A few runs measure their own spread badly, so that is used only if it is clearly the larger, or
    if their own errors are too large to be relied on.
    """
    n, variance = len(estimates), float(np.mean(np.square(errors)))
    if n > 1:
        margin = 1 if variance > _POOR_ERROR**2 else scipy.stats.chi2.isf(0.05, n - 1) / (n - 1)
        spread = float(np.var(estimates, ddof=1))
        variance = spread if spread > margin * variance else variance
    return float(logsumexp(estimates)) - math.log(n), math.sqrt(variance / n)


def _compile(model: Cloudpickled[pm.Model], options: SMCOptions) -> Cloudpickled[CompiledModel]:
    with compiling:
        return Cloudpickled(CompiledModel(model.open(), options.linear_gaussian))


def _advance(model: Cloudpickled[CompiledModel], run: EvidenceRun) -> EvidenceRun:
    evaluator, deadline = TermEvaluator(model.open()), time.monotonic() + _SLICE
    run.step(evaluator)
    while run.outcome is None and time.monotonic() < deadline:
        run.step(evaluator)
    return run


class _Fit:
    """One model's runs. It ends with a ``result``, or with the ``error`` that stopped it."""

    def __init__(
        self, name: str, model: pm.Model, options: SMCOptions, chains: int, folder: Any, seed: Any
    ) -> None:
        self.name, self.model, self.options = name, _compat.whole_model(model), options
        self.result: Any = None
        self.error: Exception | None = None
        self._runs: list[StoredRun | None] = [None] * chains
        self._checkpoints = None
        if folder is not None:
            self._checkpoints = Checkpoints(folder, name, options, observed_data(model))
            self._runs = [self._checkpoints.load(run, seed) for run in range(chains)]
        self._seed = int(np.random.default_rng().integers(2**63)) if seed is None else seed

    def task(self, workers: Workers, rank: int, report: Report, here: bool) -> Task:
        """With ``here``, the model is compiled in this process, which then keeps the code."""
        arguments = Cloudpickled(self.model), self.options
        try:
            self._pickled = _compile(*arguments) if here else (yield _compile, *arguments)
            self._compiled = self._pickled.open()
            with compiling:
                self._identity = ModelIdentity.of(self.model).statistics()
        except Exception as error:
            self.error = error
            return
        give_notice(self._compiled.programs)
        for run, stored in enumerate(self._runs):
            if stored is not None:
                self._verify(run, stored)
        for run in range(len(self._runs)):
            workers.add(self._run(run, report), rank)

    def _record(self, outcome: FinishedRun) -> tuple[dict[str, np.ndarray], Vector]:
        marginal = self._compiled.marginal
        arrays = [outcome.values[v.name] for v in marginal.parameters + marginal.vectors]
        states = np.concatenate([a.reshape(len(a), -1) for a in arrays], axis=1, dtype=float)
        return self._compiled.recorder.record(states)

    def _verify(self, run: int, stored: StoredRun) -> None:
        assert self._checkpoints is not None
        shapes = {name: array.shape[1:] for name, array in stored.outcome.values.items()}
        if shapes != {name: value.shape for name, value in self._compiled.prior.point.items()}:
            raise self._checkpoints.refusal(run, "is of another model, with other variables")
        now = self._record(stored.outcome)[1]
        densities = {"or of other covariates": (stored.log_density, now)}
        if stored.probes:
            recorder, lowest = self._compiled.recorder, stored.log_density.min()
            densities |= probed_densities(stored.probes, self.model, recorder, lowest)
        # A file of an earlier release has probes in place of hashes, or neither.
        trust = bool(stored.probes) or not stored.identity
        why = objection(self.model, stored.identity, densities, trust=trust)
        if why:
            raise self._checkpoints.refusal(run, why)

    def _run(self, index: int, report: Report) -> Task:
        key = zlib.crc32(self.name.encode()), index
        run = EvidenceRun(self.options, np.random.SeedSequence(self._seed, spawn_key=key))
        while self._runs[index] is None and self.error is None:
            try:
                run = yield _advance, self._pickled, run
            except Exception as error:
                self.error = error
                return
            share, words = run.progress
            report((self.name, index), share, f"{self.name}, run {index + 1}: {words}")
            if run.outcome is not None:
                log_density = self._record(run.outcome)[1]
                stored = StoredRun(run.outcome, self._seed, log_density, identity=self._identity)
                self._runs[index] = stored
                if self._checkpoints is not None:
                    self._checkpoints.save(index, stored)
        report((self.name, index), 1.0, "")
        finished = [stored.outcome for stored in self._runs if stored is not None]
        if len(finished) == len(self._runs) and self.result is None:
            try:
                self.result = self._assemble(finished)
            except ValueError as error:  # a refused mask must not stop the other models' fits
                self.error = error

    def _assemble(self, outcomes: list[FinishedRun]) -> Any:
        records, densities = zip(*map(self._record, outcomes), strict=True)
        posterior = {name: np.array([record[name] for record in records]) for name in records[0]}
        stats = labelled(self.model, {"lp": np.array(densities)}, ("chain", "draw"))
        for name in outcomes[0].statistics:
            stats[name] = "chain", np.array([outcome.statistics[name] for outcome in outcomes])
        evidence, error = combined(
            stats["log_marginal_likelihood"].values, stats["log_marginal_likelihood_error"].values
        )
        approximation = "linear-Gaussian" if self.options.linear_gaussian else "none"
        stats.attrs = {"log_evidence": evidence, "log_evidence_error": error}
        if error * math.sqrt(len(outcomes)) > _POOR_ERROR:
            warnings.warn(
                f"The particles of {self.name} mixed poorly, so its evidence, {evidence:.1f}, may "
                f"be off by more than its error, {error:.1f}. Raise `draws` or `n_particles`.",
                stacklevel=2,
            )
        attrs = {"sampler": "smc", "approximation": approximation}
        return inference_data(self.model, posterior, attrs, sample_stats=stats)


def fit_models(
    models: Mapping[str, pm.Model],
    options: SMCOptions,
    chains: int,
    cores: int | None,
    executor: concurrent.futures.Executor | None,
    checkpoint: str | os.PathLike[str] | None,
    random_seed: Any,
    progressbar: bool,
) -> dict[str, Any]:
    """For each model, its result or the exception that stopped it."""
    check_whole("chains", chains)
    n_runs = int(chains) * len(models)
    workers = Workers(executor, cores, n_runs)
    seed = None if random_seed is None else int(np.random.default_rng(random_seed).integers(2**63))
    fits = [_Fit(*pair, options, int(chains), checkpoint, seed) for pair in models.items()]
    if options.linear_gaussian:
        _log.info("The likelihood is a linear-Gaussian approximation, so results are approximate.")
    with progress_bar("SMC", n_runs, progressbar) as report:
        for rank, fit in enumerate(fits):
            workers.add(fit.task(workers, rank, report, here=len(fits) == 1), rank)
        workers.run()
    return {fit.name: fit.error or fit.result for fit in fits}


def sample_smc(
    draws: int = 1000,
    *,
    chains: int = 4,
    tempering: str = "refined",
    importance_stage: bool = True,
    n_particles: int | None = None,
    linear_gaussian: bool = False,
    cores: int | None = None,
    executor: concurrent.futures.Executor | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    model: pm.Model | None = None,
    random_seed: int | np.random.Generator | None = None,
    progressbar: bool = True,
) -> Any:
    """Sample the posterior and estimate the model's evidence, by sequential Monte Carlo.

    Parameters
    ----------
    draws : int, default 1000
        Parameter particles in each run.
    chains : int, default 4
        Independent runs.
    tempering : {"refined", "standard"}
        Refined tempering brings in the data that need no particle filter first, and then the
        counts. Standard tempering brings in all together.
    importance_stage : bool, default True
        Whether to measure the evidence from a t distribution fitted to a first, small pass. If
        not, it is measured from the prior, which is slower and noisier.
    n_particles : int, optional
        The size of each particle filter. By default the first pass picks the filter and its size.
        A small population needs none, nor do small, independent sites: they are summed out.
    linear_gaussian : bool, default False
        Replace the counts' likelihood by a Kalman filter's. The result is then approximate.
    cores : int, optional
        The number of processes. The default is every core.
    executor : concurrent.futures.Executor, optional
        Runs the work in place of those processes. A Dask client will do.
    checkpoint : path, optional
        A folder that keeps each finished run. A later call takes those runs from it.
    model : pymc.Model, optional
    random_seed : int or Generator, optional
        The result depends on neither the workers nor any checkpoint.
    progressbar : bool, default True

    Returns
    -------
    InferenceData or DataTree
        As from ``pm.sample``. In ``sample_stats``, ``log_marginal_likelihood`` and
        ``log_marginal_likelihood_error`` are by run, and the attributes ``log_evidence`` and
        ``log_evidence_error`` combine the runs.

    Examples
    --------
    >>> with pm.Model():
    ...     heads = pm.Binomial("heads", 9, pm.Uniform("p"), observed=6)
    ...     idata = ps.sample_smc(cores=1, random_seed=1, progressbar=False)
    >>> round(np.exp(idata.sample_stats.attrs["log_evidence"]).item(), 2)
    0.1
    """
    options = SMCOptions(
        draws, tempering, bool(importance_stage), n_particles, bool(linear_gaussian)
    )
    models = {"model": pm.modelcontext(model).root}
    [result] = fit_models(
        models, options, chains, cores, executor, checkpoint, random_seed, progressbar
    ).values()
    if isinstance(result, Exception):
        raise result
    return result
