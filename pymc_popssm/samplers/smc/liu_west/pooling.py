"""Run the batches, and merge them into one result."""

import dataclasses
import math
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from scipy.special import logsumexp, softmax

from pymc_popssm.compile.graphs import split
from pymc_popssm.samplers.shared.progress import Report
from pymc_popssm.samplers.shared.results import inference_data, labelled
from pymc_popssm.samplers.shared.workers import Cloudpickled, Task
from pymc_popssm.samplers.smc.liu_west.batch import LiuWestFilter
from pymc_popssm.samplers.smc.liu_west.exact import ExactStart, ResampleMove
from pymc_popssm.samplers.smc.liu_west.particles import DrawsAndEvidence, LiuWestSettings
from pymc_popssm.samplers.smc.liu_west.propagation import Propagator, SequentialModel

#: With fewer effective ancestors than this, a mean's error is over a tenth of the posterior sd.
FEW_ANCESTORS = 100


@dataclasses.dataclass
class _BatchResult:
    """Draws by the position of a year, and last the final ones, with `PooledBatches`' keys."""

    samples: dict[int, tuple[DrawsAndEvidence, np.ndarray]]
    means: dict[str, np.ndarray]
    failure: str


def _run_batch(
    pickled: Cloudpickled[tuple[SequentialModel, LiuWestSettings, ExactStart | None]],
    seed: np.random.SeedSequence,
    index: int,
    count: int,
) -> _BatchResult:
    (model, settings, exact), rng = pickled.open(), np.random.default_rng(seed)
    settings = dataclasses.replace(
        settings, start=settings.start and settings.start.share(index, count)
    )
    propagator, samples, means = Propagator(model), {}, {}
    if exact is not None:
        with np.errstate(all="ignore"):
            sampler = ResampleMove(propagator, exact, rng)
            start, samples = sampler.run(settings.proposal), sampler.yearly
        if start is not None:
            settings = dataclasses.replace(settings, start=start, oversampling=1)
    batch = LiuWestFilter(propagator, settings, rng)
    batch.run()
    samples |= batch.yearly
    if batch.final is not None:
        samples[len(model.years)] = batch.final
        record = model.recorder.record(batch.final.arrays[0])[0]
        means = {name: values.mean(axis=0) for name, values in record.items()}
    failure = f"at the terms {model.marginal.rest_names}"
    if batch.failed is not None:
        dynamics = model.marginal.populations[batch.failed.population].dynamics
        failure = f"in year {batch.failed.year} of {dynamics.name!r}"
    keyed = {i: (s, s.log_evidence + rng.gumbel(size=len(s.arrays[0]))) for i, s in samples.items()}
    return _BatchResult(keyed, means, failure)


def count_families(families: np.ndarray) -> tuple[float, int]:
    """The effective and the actual number of distinct rows."""
    sizes = np.unique(families, axis=0, return_counts=True)[1]
    return len(families) ** 2 / float(sizes @ sizes), len(sizes)


def _family_error(draws: np.ndarray, family: np.ndarray) -> np.ndarray:
    """The error of a mean, from the covariance of draws that share a first particle (Chan and Lai
    2013). Where one batch outweighs the rest, its families still show an error."""
    n, shape = len(family), draws.shape[2:]
    sums, shares = np.zeros((family.max() + 1, *shape)), np.bincount(family) / n
    with np.errstate(all="ignore"):
        offsets = draws.reshape(n, *shape) - draws.mean(axis=(0, 1))
        np.add.at(sums, family, offsets)
        pairs = np.square(sums).sum(axis=0) - np.square(offsets).sum(axis=0)
        return np.sqrt(pairs.clip(0) / (1 - shares @ shares)) / n


class PooledBatches:
    """Each draw comes from the batch with the largest key for it: the log evidence plus a Gumbel
    variable. That weighs batches by their evidence in whatever order they arrive, in fixed
    memory."""

    def __init__(self, model: SequentialModel, n_batches: int) -> None:
        self._model, n_samples = model, len(model.years) + 1
        self._log_evidence = np.full((n_batches, n_samples), -math.inf)
        self._n_ancestors = np.zeros(n_samples, int)
        self._means: dict[int, dict[str, np.ndarray]] = {}
        self._kept: dict[int, list[np.ndarray]] = {}
        self._failure = ""

    def task(self, index: int, pickled: Any, seed: np.random.SeedSequence, report: Report) -> Task:
        outcome: _BatchResult = yield _run_batch, pickled, seed, index, len(self._log_evidence)
        for i, (sample, keys) in outcome.samples.items():
            self._log_evidence[index, i] = sample.log_evidence
            self._n_ancestors[i] += sample.n_ancestors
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
        _, batches, states, ancestors = self._kept[last]
        order = np.argsort(batches, kind="stable")  # so that chains share few ancestors
        posterior, lp = sequential.recorder.record(
            states[order].reshape(chains, -1, states.shape[1])
        )
        stats = labelled(model, {"lp": lp}, ("chain", "draw"))

        n_batches, years = len(self._log_evidence), sorted(self._kept)[:-1]
        evidence = earlier[0] + logsumexp(self._log_evidence, axis=0) - math.log(n_batches)
        shares = softmax(self._log_evidence[:, -1])
        stats["batch_weight"] = "batch", shares
        families = np.column_stack([batches, ancestors])
        effective, n_ancestors = count_families(families)
        spread = float(shares.std(ddof=1)) * math.sqrt(n_batches)
        stats.attrs = {
            "log_evidence": float(evidence[-1]),
            "log_evidence_error": math.hypot(spread, earlier[1]),
            "n_ancestors": n_ancestors,
            "effective_ancestors": effective,
        }
        filtered = self._filtered(model, years)
        filtered["log_evidence"] = "through", evidence[years]
        filtered["n_ancestors"] = "through", self._n_ancestors[years]
        attrs = {
            "sampler": "liu_west",
            "approximation": "none" if is_exact else "kernel smoothing",
        }
        errors = self._errors(shares)
        if not is_exact:
            family = np.unique(families[order], axis=0, return_inverse=True)[1].ravel()
            errors = {k: np.fmax(v, _family_error(posterior[k], family)) for k, v in errors.items()}
            if effective < FEW_ANCESTORS:  # too few to measure their own spread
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
        populations = sequential.marginal.populations
        blocks = split(states, [(population.blocks.n_states,) for population in populations])
        for population, block in zip(populations, blocks, strict=True):
            dynamics = population.dynamics
            absent = np.where([year in dynamics.times for year in through], 0, np.nan)
            stages = split(block + absent[:, None, None], [v.type.shape for v in dynamics.state])
            for name, values in zip(population.stage_names, stages, strict=False):
                dims = model.named_vars_to_dims[name][1:]
                dataset[name] = ("through", "draw", *dims), values
                labels = {d: list(model.coords[d] or range(dataset.sizes[d])) for d in dims}
                dataset = dataset.assign_coords(labels)
        return dataset
