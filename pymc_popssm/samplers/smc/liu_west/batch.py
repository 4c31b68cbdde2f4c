"""One batch of the auxiliary particle filter for states and parameters (Liu and West 2001)."""

import dataclasses
import math
from collections.abc import Iterator

import numpy as np
from scipy.optimize import brentq
from scipy.special import logsumexp

from pymc_popssm.kernels.variates import normals
from pymc_popssm.samplers.shared.posterior import Vector
from pymc_popssm.samplers.smc.liu_west.particles import (
    YEARLY_DRAWS,
    DrawsAndEvidence,
    LiuWestSettings,
)
from pymc_popssm.samplers.smc.liu_west.propagation import PopulationYear, Propagator
from pymc_popssm.samplers.smc.tempering import Index, systematic

#: Rejection control makes this many particles at a time, so that those it drops take no memory.
_CHUNK = 20_000
#: The particles from which a batch sets its level of rejection, or the power of its look-ahead.
PILOT_PARTICLES = 4000
#: The look-ahead is a guess, so each particle gets this share of its mean, and none is ruled out.
_DEFENSIVE_SHARE = 0.02
#: A term that no year sees is weighed at whole paths, of which this many are made for each draw.
_PATHS_PER_DRAW = 8


@dataclasses.dataclass
class WeightedParticles:
    """``ancestors`` are the first particles that these descend from, and ``lineage`` is each one's
    row in the last entry of the batch's history."""

    parameters: Vector
    states: Vector
    sums: Vector
    log_weights: Vector
    ancestors: Index
    lineage: Index

    def __getitem__(self, chosen: np.ndarray) -> "WeightedParticles":
        return WeightedParticles(*(array[chosen] for array in vars(self).values()))


class LiuWestFilter:
    """Weights are never normalised: their sum is the estimate of the evidence so far.

    After `run`, ``yearly`` has the parameters and states of each year that the batch survived, and
    ``final`` has whole states and their ancestors, if it survived them all.
    """

    def __init__(
        self, propagator: Propagator, settings: LiuWestSettings, rng: np.random.Generator
    ) -> None:
        self._propagator = propagator
        self._model = propagator.model
        self._settings = settings
        self._rng = rng
        self.yearly: dict[int, DrawsAndEvidence] = {}
        self.final: DrawsAndEvidence | None = None
        self.failed: PopulationYear | None = None
        # For each step: its draws, and each row's row before.
        self._history: list[tuple[Vector, Index]] = []

    def run(self) -> None:
        steps = self._model.steps
        n_done = self._settings.start.n_steps if self._settings.start else 0
        # Rejection control needs weights, so it covers the steps up to the first data.
        stop = next((i + 1 for i in range(n_done, len(steps)) if steps[i].has_data), len(steps))
        with np.errstate(all="ignore"):
            particles = self._controlled(range(n_done, stop))
            for i in range(max(stop - 1, n_done), len(steps)):
                if i >= stop:
                    particles = self._rejuvenated(particles, i)
                    self._history.append(self._advance(particles, steps[i]))
                if not (particles.log_weights > -math.inf).any():
                    self.failed = steps[i]
                    return
                year = self._model.year_ended_by(i)
                if year is not None:
                    self._summarise(particles, year)
            self._finish(particles)

    def _fresh(self, n: int) -> WeightedParticles:
        model, rng, start = self._model, self._rng, self._settings.start
        sums, log_weights = np.zeros((n, 1 + 2 * len(model.integrated))), np.zeros(n)
        if start is not None:
            rows = rng.integers(len(start.parameters), size=n)
            log_weights += start.log_evidence
            particles = WeightedParticles(
                start.parameters[rows], start.states[-1][rows], sums, log_weights, rows, rows
            )
            particles.sums += self._start_sums[rows]
            self._smooth(particles, *self._moments(particles, start.n_steps))
            self._propagator.renew(particles.parameters, start.n_steps, rng)
            return particles
        parameters, log_weights = self._propagator.from_prior(n, self._settings.proposal, rng)
        rows = np.arange(n)
        return WeightedParticles(
            parameters, np.zeros((n, model.n_states)), sums, log_weights, rows, rows
        )

    def _controlled(self, indices: range) -> WeightedParticles:
        """Liu's (2001) rejection control: make too many particles, and thin out the light ones."""
        settings, start, steps = self._settings, self._settings.start, self._model.steps
        if start is not None:
            pairs = zip(steps, start.states, strict=False)
            sums = [self._propagator.weigh(s, start.parameters, x) for s, x in pairs]
            self._start_sums = np.sum(sums, axis=0)

        def chunks(total: int) -> Iterator[tuple[WeightedParticles, list[tuple[Vector, Index]]]]:
            for done in range(0, total, _CHUNK):
                particles = self._fresh(min(_CHUNK, total - done))
                particles.ancestors = particles.ancestors + (0 if start else done)
                yield particles, [self._advance(particles, steps[i]) for i in indices]

        total = round(settings.n_particles * settings.oversampling)
        pilot, _ = next(chunks(min(total, PILOT_PARTICLES)))
        level = _cutoff(pilot.log_weights, 1 / settings.oversampling)
        kept, records = [], []
        for particles, history in chunks(total):
            uniforms = self._rng.random(len(particles.log_weights))
            chosen = particles.log_weights > level + np.log(uniforms)
            kept.append(particles[chosen])
            records.append([(values[chosen], before[chosen]) for values, before in history])
        particles = WeightedParticles(
            *map(np.concatenate, zip(*(vars(s).values() for s in kept), strict=True))
        )
        particles.log_weights = np.maximum(particles.log_weights, level) - math.log(total)
        particles.lineage = np.arange(len(particles.lineage))
        for i, parts in enumerate(zip(*records, strict=True)):
            values, before = map(np.concatenate, zip(*parts, strict=True))
            self._history.append((values, particles.lineage if i else before))
        return particles

    def _advance(self, particles: WeightedParticles, step: PopulationYear) -> tuple[Vector, Index]:
        """Draw the next year, in place. Returns its entry of the history."""
        propagator, n, before = self._propagator, len(particles.lineage), particles.lineage
        latent = normals((n, step.n_normals), self._rng)
        stages, draws, sums = propagator.advance(
            step, particles.parameters, particles.states, latent
        )
        particles.log_weights += propagator.gain(particles.sums, sums)
        particles.states[:, step.columns], particles.sums = stages, particles.sums + sums
        particles.lineage = np.arange(n)
        return draws, before

    def _moments(self, particles: WeightedParticles, index: int) -> tuple[Index, Vector]:
        """Shrink the parameters towards their mean. Returns the columns that are smoothed, and the
        root of the covariance that this took away."""
        shrinkage, columns = self._settings.shrinkage, np.flatnonzero(self._model.smoothed(index))
        weights = np.exp(particles.log_weights - logsumexp(particles.log_weights))
        values = np.where(weights[:, None] > 0, particles.parameters[:, columns], 0.0)
        mean = weights @ values
        offsets = values - mean
        variances, axes = np.linalg.eigh((weights * offsets.T) @ offsets)
        particles.parameters[:, columns] = mean + shrinkage * offsets
        return columns, axes * np.sqrt((1 - shrinkage**2) * np.maximum(variances, 0))

    def _smooth(self, particles: WeightedParticles, columns: Index, root: Vector) -> None:
        noise = normals((len(particles.lineage), len(columns)), self._rng)
        particles.parameters[:, columns] += noise @ root.T

    def _rejuvenated(self, particles: WeightedParticles, index: int) -> WeightedParticles:
        """Resample, leaning towards the next year's data, and give the copies new parameters."""
        step, n = self._model.steps[index], self._settings.n_particles
        self._propagator.renew(particles.parameters, index, self._rng)
        if not step.has_data:
            return particles
        kernel = self._moments(particles, index)
        particles = self._resampled(particles, self._look_ahead(particles, step), n)
        self._smooth(particles, *kernel)
        return particles

    def _look_ahead(self, particles: WeightedParticles, step: PopulationYear) -> Vector:
        """The data's log-density at the expected state, to the power that a pilot finds best."""
        if not step.t:
            return np.zeros(len(particles.lineage))
        expected = self._propagator.expect(step, particles.parameters, particles.states)
        ahead = self._propagator.gain(particles.sums, expected)
        mean = logsumexp(particles.log_weights + ahead) - logsumexp(particles.log_weights)
        floor = mean + math.log(_DEFENSIVE_SHARE)
        ahead = np.logaddexp(ahead, floor) if math.isfinite(floor) else np.zeros_like(ahead)
        rows = systematic(particles.log_weights, PILOT_PARTICLES, self._rng)
        pilot = particles[rows]
        pilot.log_weights[:] = 0.0
        self._advance(pilot, step)
        # The second moment of the weights at each power. Its first factor is summed over every
        # particle, as the pilot may lack the few that a sharp look-ahead would pile onto.
        costs = [
            logsumexp(particles.log_weights + power * ahead)
            + logsumexp(2 * pilot.log_weights - power * ahead[rows])
            for power in (0, 0.5, 1)
        ]
        return 0.5 * int(np.argmin(costs)) * ahead

    def _resampled(self, particles: WeightedParticles, ahead: Vector, n: int) -> WeightedParticles:
        tilted = particles.log_weights + ahead
        chosen = systematic(tilted, n, self._rng)
        particles = particles[chosen]
        particles.log_weights = logsumexp(tilted) - math.log(n) - ahead[chosen]
        # Forget the rows of the history that no particle descends from.
        wanted = particles.lineage
        for i in reversed(range(len(self._history))):
            values, before = self._history[i]
            alive = np.zeros(len(values), bool)
            alive[wanted] = True
            if alive.mean() > 0.9:  # the copying would free little, here or further back
                break
            wanted[:] = (np.cumsum(alive) - 1)[wanted]
            wanted = before[alive]
            self._history[i] = values[alive], wanted
        return particles

    def _traced(self, lineage: Index) -> list[Vector]:
        """Each step's draws for these particles."""
        found = []
        for values, before in reversed(self._history):
            found.append(values[lineage])
            lineage = before[lineage]
        return found[::-1]

    def _picked(self, particles: WeightedParticles, n: int) -> WeightedParticles:
        rng = self._rng
        few = particles[rng.permutation(systematic(particles.log_weights, n, rng))]
        few.parameters = self._propagator.drawn_back(few.parameters, few.sums, rng)
        return few

    def _summarise(self, particles: WeightedParticles, year: int) -> None:
        few = self._picked(particles, YEARLY_DRAWS)
        n_ancestors = len(np.unique(particles.ancestors[particles.log_weights > -math.inf]))
        self.yearly[year] = DrawsAndEvidence(
            float(logsumexp(particles.log_weights)), [few.parameters, few.states], n_ancestors
        )

    def _finish(self, particles: WeightedParticles) -> None:
        marginal, n = self._model.marginal, self._settings.n_draws
        log_evidence = float(logsumexp(particles.log_weights))
        # A term that no year sees is weighed at whole paths, so more of those are made.
        few = self._picked(particles, _PATHS_PER_DRAW * n if marginal.rest_names else n)
        drawn = self._traced(few.lineage)
        if self._settings.start is not None:
            drawn = [draws[few.ancestors] for draws in self._settings.start.draws] + drawn
            few.ancestors //= self._settings.start.family_size
        states = np.pad(few.parameters, [(0, 0), (0, marginal.size - self._model.n)])
        for step, draws in zip(self._model.steps, drawn, strict=True):
            places = marginal.populations[step.population].dynamics.places
            path = states[:, marginal.spans[step.population]]
            path[:, places[step.t, : draws.shape[1]]] = draws
        chosen = np.arange(n)
        if marginal.rest_names:
            rest = self._propagator.run(marginal.rest, states)[0]
            rest = np.nan_to_num(rest, nan=-math.inf, neginf=-math.inf)
            if rest.max() == -math.inf:
                return
            log_evidence += float(logsumexp(rest)) - math.log(len(rest))
            chosen = self._rng.permutation(systematic(rest, n, self._rng))
        self.final = DrawsAndEvidence(log_evidence, [states[chosen], few.ancestors[chosen]])


def _cutoff(log_weights: Vector, share: float) -> float:
    """The level at which rejection control keeps this share of the particles."""
    alive = log_weights[log_weights > -math.inf]
    wanted = share * len(log_weights)
    if len(alive) <= wanted:
        return -math.inf

    def surplus(level: float) -> float:
        return float(np.exp(np.minimum(alive - level, 0)).sum() - wanted)

    # The level is at least that which so many exceed, and at the most it keeps none for certain.
    return brentq(
        surplus, np.sort(alive)[-math.floor(wanted) - 1], alive.max() + 1 - math.log(share)
    )
