"""Sequential importance sampling of states and parameters, in batches (Newman et al. 2009)."""

import concurrent.futures
import dataclasses
import logging
import math
import warnings
from typing import Any

import numpy as np
import pymc as pm

from pymc_popssm import _compat
from pymc_popssm.compile.fallback import give_notice
from pymc_popssm.dynamics.arrays import check_whole
from pymc_popssm.samplers.shared.progress import progress_bar
from pymc_popssm.samplers.shared.workers import Cloudpickled, Workers
from pymc_popssm.samplers.smc.liu_west.batch import PILOT_PARTICLES, LiuWestFilter
from pymc_popssm.samplers.smc.liu_west.continuation import earlier_posterior
from pymc_popssm.samplers.smc.liu_west.exact import ExactStart
from pymc_popssm.samplers.smc.liu_west.particles import LiuWestSettings
from pymc_popssm.samplers.smc.liu_west.pooling import FEW_ANCESTORS, PooledBatches, count_families
from pymc_popssm.samplers.smc.liu_west.propagation import Propagator, SequentialModel
from pymc_popssm.samplers.smc.posterior import given_other_data
from pymc_popssm.samplers.smc.scoring import CompiledModel, TermEvaluator

_log = logging.getLogger("pymc.popssm")

#: A batch holds about 1 GB at most, and there are enough batches for their spread to be an error.
_BATCH_NUMBERS, _MIN_BATCHES = 120_000_000, 8
#: With fewer effective ancestors than this, the draws are no posterior at all.
_TOO_FEW_ANCESTORS = 5
#: A batch estimates the kernel's covariance from its share of a `start`.
_LEAST_SHARE = 10
#: An exact start may take this many times the steps of a particle that smoothing would.
_EXACT_BUDGET = 3
#: About how many moves it makes in a year; and the fewest particles that its proposals fit well.
_YEARLY_MOVES, _LEAST_MOVED = 64, 500


class DepletedError(ValueError):
    """The draws of ``result`` descend from too few particles to be a posterior."""

    def __init__(self, message: str, result: Any = None) -> None:
        super().__init__(message)
        self.result = result


def _n_batches(model: SequentialModel, n_particles: int, keeps_paths: bool) -> int:
    """A particle is copied up to four times, and a year's draws up to six."""
    widest = max(each.blocks.n_values for each in model.marginal.populations)
    path = sum(step.n_normals for step in model.steps) if keeps_paths else 0
    width = 4 * (model.n + model.n_states + path) + 6 * widest + 20
    return max(math.ceil(n_particles * width / _BATCH_NUMBERS), _MIN_BATCHES)


def _exact_start(model: SequentialModel, size: int) -> ExactStart:
    """For a batch of this size: as many particles as the budget takes to the last year but one."""
    n_steps = len(model.steps)
    budget = _EXACT_BUDGET * size * n_steps
    affordable = 2 * budget // (_YEARLY_MOVES * n_steps**2)  # a move replays half the steps
    return ExactStart(min(max(affordable, _LEAST_MOVED), size), n_steps - 1, budget)


def _prior_suffices(
    model: SequentialModel, settings: LiuWestSettings, n_moved: int, rng: np.random.Generator
) -> bool:
    """Whether a pilot run finds that a batch keeps as many ancestors as an exact start has."""
    n = min(settings.n_particles, PILOT_PARTICLES)
    small = dataclasses.replace(settings, n_particles=n, n_draws=n)
    pilot = LiuWestFilter(Propagator(model), small, rng)
    pilot.run()
    n_left = 0.0 if pilot.final is None else count_families(pilot.final.arrays[1])[0]
    # A few ancestors are left however poor the start, so only ten or more can be scaled up.
    return n_left >= 10 and n_left * settings.n_particles / n >= n_moved


def _effective_ancestors(result: Any) -> float:
    return float(_compat.groups(result)["sample_stats"].attrs["effective_ancestors"])


def _check_depletion(result: Any, is_exact: bool, plain: bool) -> None:
    """The paper's own form is for those who want to see what it does, so it only warns."""
    effective = _effective_ancestors(result)
    shares = _compat.groups(result)["sample_stats"]["batch_weight"].values
    if effective < FEW_ANCESTORS and not is_exact:
        why = f"the draws descend, in effect, from {effective:.0f} of the first particles"
    elif shares.std(ddof=1) * math.sqrt(len(shares)) > 0.5:  # the error of the log evidence
        why = f"one batch has {shares.max():.0%} of the weight"
    else:
        return
    message = f"The particles are depleted: {why}. Raise `n_particles`, or use `pm.sample`."
    if effective < _TOO_FEW_ANCESTORS and not is_exact and not plain:
        raise DepletedError(f"{message} The draws are in this error's `result`.", result)
    warnings.warn(message, stacklevel=3)


def sample_liu_west(
    n_particles: int | None = None,
    *,
    draws: int = 1000,
    chains: int = 4,
    shrinkage: float = 0.997,
    resample_move: int = 0,
    oversampling: float = 6,
    start: Any = None,
    trust: bool = False,
    plain: bool = False,
    cores: int | None = None,
    executor: concurrent.futures.Executor | None = None,
    model: pm.Model | None = None,
    random_seed: int | np.random.Generator | None = None,
    progressbar: bool = True,
) -> Any:
    """Learn the states and the parameters a year at a time, by the filter of Liu and West (2001).

    Kernel smoothing makes the result approximate, unless ``resample_move`` replaces it. If it
    leaves too few ancestors to be a posterior, it fits again with exact moves in every year.

    Parameters
    ----------
    n_particles : int, optional
        In all batches together. The default is a million; three million if ``plain``, and 200,000
        with ``resample_move``.
    draws, chains : int
        The shape of the posterior that is returned.
    shrinkage : float, default 0.997
        The weight of a particle's own parameters in the kernel's mean; one turns smoothing off.
    resample_move : int, default 0
        Metropolis moves of each particle in each year, in place of smoothing (Gilks and Berzuini
        2001). They are exact, and each costs as much as filtering the years so far.
    oversampling : float, default 6
        Rejection control makes this many particles for each that it keeps, up to the first data.
        An exact start has no need of it.
    start : InferenceData or DataTree, optional
        Any sampler's result for the same model with fewer years. Only the new years are filtered.
    trust : bool, default False
        Take your word that ``start`` is of this model, where it holds too little to tell.
    plain : bool, default False
        The form of Newman et al. (2009): particles start from the prior and move by the transition
        alone. Otherwise precise surveys guide them, and if few of the prior's draws would leave
        descendants, the first years are taken exactly by a smaller sample.
    cores, executor, model, random_seed, progressbar
        As for `sample_smc`.

    Returns
    -------
    InferenceData or DataTree
        As from ``pm.sample``, with two more groups. ``filtered`` has the posterior, the log
        evidence and the number of distinct ancestors after each year. ``monte_carlo_error`` has the
        error of each posterior mean. ``sample_stats`` has the attributes
        ``log_evidence``, ``log_evidence_error``, ``n_ancestors`` and ``effective_ancestors``.
    """
    if n_particles is None:
        n_particles = 200_000 if resample_move else 3_000_000 if plain else 1_000_000
    check_whole("n_particles", n_particles, least=1000)
    check_whole("draws", draws)
    check_whole("chains", chains)
    check_whole("resample_move", resample_move, least=0)
    if not 0 <= shrinkage <= 1 or not 1 <= oversampling < math.inf:
        raise ValueError("`shrinkage` must lie in [0, 1], and `oversampling` must be 1 or more.")
    if resample_move and start is not None:
        raise ValueError("`resample_move` moves whole paths, so it cannot continue from `start`.")

    model = _compat.whole_model(model)
    sequential, rng = SequentialModel(model, guided=not plain), np.random.default_rng(random_seed)
    advancing = [program for pair in sequential.advance for program in pair]
    give_notice([sequential.marginal.cheap, *advancing])
    n_batches = _n_batches(sequential, n_particles, keeps_paths=bool(resample_move))
    size, n_steps = math.ceil(n_particles / n_batches), len(sequential.steps)
    settings = LiuWestSettings(size, int(draws * chains), shrinkage, oversampling)
    if sequential.marginal.has_other_data:
        proposal = given_other_data(TermEvaluator(CompiledModel(model, filters=False)), rng)
        settings = dataclasses.replace(settings, proposal=proposal)

    def run(
        settings: LiuWestSettings, exact: ExactStart | None, earlier: tuple[float, float] = (0, 0)
    ) -> Any:
        pool = PooledBatches(sequential, n_batches)
        pickled = Cloudpickled((sequential, settings, exact))
        workers = Workers(executor, cores, n_batches)
        seeds = np.random.SeedSequence(int(rng.integers(2**63))).spawn(n_batches)
        with progress_bar("Liu-West", n_batches, progressbar) as report:
            for index, seed in enumerate(seeds):
                workers.add(pool.task(index, pickled, seed, report))
            workers.run()
        return pool.result(model, int(chains), bool(resample_move), earlier)

    if resample_move:
        exact = ExactStart(size, n_steps, n_moves=int(resample_move))
        result = run(dataclasses.replace(settings, shrinkage=1.0), exact)
    else:
        _log.info("Kernel smoothing makes the result approximate; `resample_move` is exact.")
        # Moves leave whole numbers as they are, so those need all the particles.
        exact, may_move = _exact_start(sequential, size), not plain and not sequential.whole.any()
        if start is not None:
            begun, earlier = earlier_posterior(start, model, sequential, trust, rng)
            if len(begun.parameters) < _LEAST_SHARE * n_batches:
                raise ValueError(f"`start` needs {_LEAST_SHARE * n_batches} draws or more.")
            result = run(dataclasses.replace(settings, start=begun), None, earlier)
        elif may_move and not _prior_suffices(sequential, settings, exact.n_particles, rng):
            result = run(settings, exact)
        else:
            result = run(settings, None)
        if may_move and _effective_ancestors(result) < _TOO_FEW_ANCESTORS:
            _log.warning("Smoothing depleted the particles, so exact moves will take every year.")
            result = run(settings, ExactStart(exact.n_particles, n_steps))
    _check_depletion(result, bool(resample_move), plain)
    return result
