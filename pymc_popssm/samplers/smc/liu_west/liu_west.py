"""Sequential importance sampling of states and parameters, in batches (Newman et al. 2009)."""

import concurrent.futures
import dataclasses
import logging
import math
import warnings
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from scipy.special import logsumexp, softmax

from pymc_popssm import _compat
from pymc_popssm.compile.fallback import give_notice
from pymc_popssm.compile.graphs import split
from pymc_popssm.samplers.shared.progress import Report, progress_bar
from pymc_popssm.samplers.shared.results import inference_data, labelled
from pymc_popssm.samplers.shared.student import Student
from pymc_popssm.samplers.shared.workers import Cloudpickled, Task, Workers
from pymc_popssm.samplers.smc.liu_west.batch import LiuWestFilter
from pymc_popssm.samplers.smc.liu_west.continuation import earlier_posterior
from pymc_popssm.samplers.smc.liu_west.exact import MovedParticles
from pymc_popssm.samplers.smc.liu_west.particles import DrawsAndEvidence, LiuWestSettings
from pymc_popssm.samplers.smc.liu_west.propagation import Propagator, SequentialModel
from pymc_popssm.samplers.smc.scoring import CompiledModel, TermEvaluator
from pymc_popssm.samplers.smc.tempered_particles import given_other_data

_log = logging.getLogger("pymc.popssm")

_BATCH_NUMBERS, _MIN_BATCHES = 120_000_000, 8  # a batch holds about 1 GB at most
#: The effective numbers of ancestors under which the draws are noisy, and are no posterior at all.
_FEW_FOUNDERS, _TOO_FEW_FOUNDERS = 100, 5
_LEAST_SHARE = 10
_PILOT_PARTICLES, _LEAST_MOVED = 4000, 500
#: About how many moves an exact start makes in a year.
_YEARLY_MOVES = 64


class DepletedError(ValueError):
    """The draws of ``result`` descend from too few particles to stand for the posterior."""

    def __init__(self, message: str, result: Any = None) -> None:
        super().__init__(message)
        self.result = result


@dataclasses.dataclass(frozen=True)
class _ExactStart:
    """The arguments of `MovedParticles` and of its run."""

    n_particles: int
    n_steps: int
    budget: float = math.inf
    n_moves: int = 0


@dataclasses.dataclass
class _BatchResult:
    """Draws by the position of a year, and last the final ones, with `_PooledBatches`' keys."""

    samples: dict[int, tuple[DrawsAndEvidence, np.ndarray]]
    means: dict[str, np.ndarray]
    failure: str


def _run_batch(
    pickled: Cloudpickled[tuple[SequentialModel, LiuWestSettings, _ExactStart | None]],
    seed: np.random.SeedSequence,
    index: int,
    count: int,
) -> _BatchResult:
    (model, design, exact), rng = pickled.open(), np.random.default_rng(seed)
    design = dataclasses.replace(design, start=design.start and design.start.share(index, count))
    propagator, samples, means = Propagator(model), {}, {}
    if exact is not None:
        with np.errstate(all="ignore"):
            few = MovedParticles(propagator, exact.n_particles, design.proposal, rng, exact.n_moves)
            start, samples = few.run(exact.n_steps, exact.budget), few.yearly
        if start is not None:
            design = dataclasses.replace(design, start=start, oversampling=1)
    batch = LiuWestFilter(propagator, design, rng)
    batch.run()
    samples |= batch.yearly
    if batch.final is not None:
        samples[len(model.years)] = batch.final
        record = model.recorder.record(batch.final.arrays[0])[0]
        means = {name: values.mean(axis=0) for name, values in record.items()}
    failure = f"at the terms {model.marginal.rest_names}"
    if step := batch.failed:
        dynamics = model.marginal.populations[step.population].filtered.dynamics
        failure = f"in year {step.year} of {dynamics.name!r}"
    keyed = {i: (s, s.log_evidence + rng.gumbel(size=len(s.arrays[0]))) for i, s in samples.items()}
    return _BatchResult(keyed, means, failure)


def _effective(families: np.ndarray) -> tuple[float, int]:
    """The effective and the actual number of distinct rows."""
    sizes = np.unique(families, axis=0, return_counts=True)[1]
    return len(families) ** 2 / float(sizes @ sizes), len(sizes)


def _family_error(draws: np.ndarray, family: np.ndarray) -> np.ndarray:
    """The error of a mean, from the covariance of draws that share a first particle (Chan and Lai
    2013). Where one batch outweighs the rest, its families still show an error."""
    offsets = draws.reshape(n := len(family), *draws.shape[2:]).astype(float)
    sums, shares = np.zeros((family.max() + 1, *draws.shape[2:])), np.bincount(family) / n
    with np.errstate(all="ignore"):
        np.add.at(sums, family, offsets := offsets - offsets.mean(axis=0))
        pairs = np.square(sums).sum(axis=0) - np.square(offsets).sum(axis=0)
        return np.sqrt(pairs.clip(0) / (1 - shares @ shares)) / n


def _exact_start(
    model: SequentialModel, design: LiuWestSettings, rng: np.random.Generator
) -> _ExactStart | None:
    """Unless a pilot shows that more draws of the prior would leave descendants than it has.

    It may take three times as many steps of a particle as the smoothing would.
    """
    if model.whole.any():  # moves leave these as they are, so they need the whole cloud
        return None
    size, n_steps = design.n_particles, len(model.steps)
    n_moved = min(max(6 * size // (_YEARLY_MOVES * n_steps), _LEAST_MOVED), size)
    n = min(size, _PILOT_PARTICLES)
    settings = dataclasses.replace(design, n_particles=n, n_draws=n)
    (pilot := LiuWestFilter(Propagator(model), settings, rng)).run()
    n_left = 0.0 if pilot.final is None else _effective(pilot.final.arrays[1])[0]
    if n_left >= 10 and 2 * n_left * size / n >= n_moved:
        return None
    return _ExactStart(n_moved, n_steps - 1, 3 * size * n_steps)


class _PooledBatches:
    """Each draw comes from the batch with the largest key for it: the log evidence plus a Gumbel
    variable. That weighs batches by their evidence in whatever order they arrive, in fixed
    memory."""

    def __init__(self, model: SequentialModel, n_batches: int) -> None:
        self._model, n_samples = model, len(model.years) + 1
        self._log_evidence = np.full((n_batches, n_samples), -math.inf)
        self._n_founders = np.zeros(n_samples, int)
        self._means: dict[int, dict[str, np.ndarray]] = {}
        self._kept: dict[int, list[np.ndarray]] = {}
        self._failure = ""

    def task(self, index: int, pickled: Any, seed: np.random.SeedSequence, report: Report) -> Task:
        outcome: _BatchResult = yield _run_batch, pickled, seed, index, len(self._log_evidence)
        for i, (sample, keys) in outcome.samples.items():
            self._log_evidence[index, i] = sample.log_evidence
            self._n_founders[i] += sample.n_founders
            arrays = [keys, np.full(len(keys), index), *sample.arrays]
            better = keys > self._kept.setdefault(i, arrays)[0]
            for old, new in zip(self._kept[i], arrays, strict=True):
                old[better] = new[better]
        self._means[index], self._failure = outcome.means, outcome.failure
        report(index, 1.0, "")

    def result(
        self, model: pm.Model, chains: int, is_exact: bool, earlier: tuple[float, float]
    ) -> Any:
        sequential, last = self._model, len(self._model.years)
        if last not in self._kept:
            raise ValueError(
                f"Every particle died {self._failure}. Check those data, or add particles."
            )
        _, batches, states, founders = self._kept[last]
        order = np.argsort(batches, kind="stable")  # so that chains share few ancestors
        posterior, lp = sequential.recorder.record(
            states[order].reshape(chains, -1, states.shape[1])
        )
        stats = labelled(model, {"lp": lp}, ("chain", "draw"))

        n_batches, years = len(self._log_evidence), sorted(self._kept)[:-1]
        evidence = earlier[0] + logsumexp(self._log_evidence, axis=0) - math.log(n_batches)
        shares = softmax(self._log_evidence[:, -1])
        stats["batch_weight"] = "batch", shares
        effective, n_ancestors = _effective(families := np.column_stack([batches, founders]))
        spread = float(shares.std(ddof=1)) * math.sqrt(n_batches)
        stats.attrs = {
            "log_evidence": float(evidence[-1]),
            "log_evidence_error": math.hypot(spread, earlier[1]),
            "n_ancestors": n_ancestors,
            "effective_ancestors": effective,
        }
        filtered = self._filtered(model, years)
        filtered["log_evidence"] = "through", evidence[years]
        filtered["n_ancestors"] = "through", self._n_founders[years]
        attrs = {
            "sampler": "liu_west",
            "approximation": "none" if is_exact else "kernel smoothing",
        }
        errors = self._errors(shares)
        if not is_exact:
            family = np.unique(families[order], axis=0, return_inverse=True)[1].ravel()
            errors = {k: np.fmax(v, _family_error(posterior[k], family)) for k, v in errors.items()}
            if effective < _FEW_FOUNDERS:  # too few to measure their own spread
                floors = {k: posterior[k].std(axis=(0, 1)) / math.sqrt(effective) for k in errors}
                errors = {k: np.fmax(v, floors[k]) for k, v in errors.items()}
        return inference_data(
            model,
            posterior,
            attrs,
            sample_stats=stats,
            filtered=filtered,
            monte_carlo_error=labelled(model, errors),
        )

    def _errors(self, shares: np.ndarray) -> dict[str, np.ndarray]:
        """The between-batch standard error of each posterior mean."""
        alive = sorted(index for index, means in self._means.items() if means)
        errors, weights = {}, shares[alive]
        for name in self._means[alive[0]]:
            means = np.array([self._means[index][name] for index in alive])
            squares = np.square(means - np.tensordot(weights, means, 1))
            with np.errstate(all="ignore"):  # one batch alone has no error to show
                spread = np.tensordot(weights**2, squares, 1) / (1 - weights @ weights)
            errors[name] = np.sqrt(spread)
        return errors

    def _filtered(self, model: pm.Model, years: list[int]) -> xr.Dataset:
        sequential, through = self._model, [self._model.years[i] for i in years]
        parameters, states = (np.array([self._kept[i][j] for i in years]) for j in (2, 3))
        rows = parameters.reshape(len(years) * parameters.shape[1], -1)
        natural = Propagator(sequential).run(sequential.natural, rows)
        arrays = {
            name: values.reshape(parameters.shape[:2] + values.shape[1:])
            for name, values in zip(sequential.names, natural, strict=True)
        }
        dataset = labelled(model, arrays, ("through", "draw"), {"through": through})
        columns = iter(np.moveaxis(states, 2, 0))
        for population in sequential.marginal.populations:
            dynamics = population.filtered.dynamics
            absent = np.where([year in dynamics.years for year in through], 0, np.nan)[:, None]
            block = np.array(
                [next(columns) + absent for _ in range(population.filtered.blocks.n_states)]
            )
            shapes = [v.type.shape + block.shape[1:] for v in dynamics.state]
            for name, values in zip(
                population.filtered.stage_names, split(block.ravel(), shapes), strict=True
            ):
                dims = model.named_vars_to_dims[name][1:]
                dataset[name] = ("through", "draw", *dims), np.moveaxis(values, (-2, -1), (0, 1))
                dataset = dataset.assign_coords(
                    {d: list(model.coords[d] or range(dataset.sizes[d])) for d in dims}
                )
        return dataset


def _check_depletion(result: Any, is_exact: bool, plain: bool) -> None:
    """The paper's own form is for those who want to see what it does, so it only warns."""
    stats = _compat.groups(result)["sample_stats"]
    effective, shares = stats.attrs["effective_ancestors"], stats["batch_weight"].values
    if effective < _FEW_FOUNDERS and not is_exact:
        why = f"the draws descend, in effect, from {effective:.0f} of the first particles"
    elif shares.std(ddof=1) * math.sqrt(len(shares)) > 0.5:
        why = f"one batch has {shares.max():.0%} of the weight"
    else:
        return
    message = f"The particles are depleted: {why}. Raise `n_particles`, or use `pm.sample`."
    if effective < _TOO_FEW_FOUNDERS and not is_exact and not plain:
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

    Kernel smoothing makes the result approximate, unless ``resample_move`` replaces it.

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
        descendants, the first years are taken exactly by a smaller cloud.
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
    wholes = {"n_particles": (n_particles, 1000), "draws": (draws, 1), "chains": (chains, 1)}
    for name, (value, least) in (wholes | {"resample_move": (resample_move, 0)}).items():
        if not value >= least or value % 1:
            raise ValueError(f"`{name}` must be {least} or more, and whole, not {value}.")
    if not 0 <= shrinkage <= 1 or not 1 <= oversampling < math.inf:
        raise ValueError("`shrinkage` must lie in [0, 1], and `oversampling` must be 1 or more.")
    if resample_move and start is not None:
        raise ValueError("`resample_move` moves whole paths, so it cannot continue from `start`.")

    model = pm.modelcontext(model).root
    seeds = np.random.default_rng(random_seed).integers(2**63, size=2)
    sequential, rng = SequentialModel(model, aims=not plain), np.random.default_rng(seeds[0])
    give_notice(
        [sequential.marginal.cheap, *(program for pair in sequential.advance for program in pair)]
    )
    widest = max(
        population.filtered.blocks.n_values for population in sequential.marginal.populations
    )
    width = 4 * (sequential.n + sequential.n_states) + 6 * widest + 20
    width += 4 * sum(step.n_normals for step in sequential.steps) if resample_move else 0
    n_batches = max(math.ceil(n_particles * width / _BATCH_NUMBERS), _MIN_BATCHES)
    size = math.ceil(n_particles / n_batches)
    design = LiuWestSettings(size, int(draws * chains), shrinkage, oversampling)
    earlier = 0.0, 0.0
    if start is not None:
        begun, earlier = earlier_posterior(start, model, sequential, trust, rng)
        if len(begun.parameters) < _LEAST_SHARE * n_batches:
            raise ValueError(f"`start` needs {_LEAST_SHARE * n_batches} draws or more.")
        design = dataclasses.replace(design, start=begun)
    elif sequential.marginal.has_other_data:
        points = given_other_data(TermEvaluator(CompiledModel(model, filters=False)), rng)
        design = dataclasses.replace(design, proposal=Student(points))
    exact: _ExactStart | None
    if resample_move:
        design = dataclasses.replace(design, shrinkage=1.0)
        exact = _ExactStart(size, len(sequential.steps), n_moves=int(resample_move))
    else:
        _log.info("Kernel smoothing makes the result approximate; `resample_move` is exact.")
        exact = None if plain or start is not None else _exact_start(sequential, design, rng)

    pool, pickled = _PooledBatches(sequential, n_batches), Cloudpickled((sequential, design, exact))
    workers = Workers(executor, cores, n_batches)
    with progress_bar("Liu-West", n_batches, progressbar) as report:
        for index, seed in enumerate(np.random.SeedSequence(int(seeds[1])).spawn(n_batches)):
            workers.add(pool.task(index, pickled, seed, report))
        workers.run()
    result = pool.result(model, int(chains), bool(resample_move), earlier)
    _check_depletion(result, bool(resample_move), plain)
    return result
