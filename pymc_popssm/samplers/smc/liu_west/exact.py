"""Particles that take the years with no smoothing, by resample-move (Gilks and Berzuini 2001).

Each year's data are tempered in, so that no resampling keeps only a handful. A particle holds its
path as the latent normals of its draws, so the path follows any move of the parameters.
"""

import dataclasses
import math

import numpy as np

from pymc_popssm.kernels.variates import normals
from pymc_popssm.samplers.shared.posterior import Vector
from pymc_popssm.samplers.shared.student import Student
from pymc_popssm.samplers.smc.liu_west.particles import (
    YEARLY_DRAWS,
    DrawsAndEvidence,
    EarlierPosterior,
)
from pymc_popssm.samplers.smc.liu_west.propagation import Propagator
from pymc_popssm.samplers.smc.moves import KernelChoice, Moves, Proposals
from pymc_popssm.samplers.smc.tempering import Particles, temper, weighted

#: The powers of a particle's two terms: all that came before the latest step, and that step's data.
_BEFORE, _AFTER = (1, 0), (1, 1)
#: The excess variance that moves leave in the slowest column, so that each particle is worth half a
#: draw. With twice this, a sample of many dimensions loses its spread over the years.
_TOLERANCE = 1.0
#: The same where there is no budget, as the moves must take a datum that smoothing could not. That
#: needs dozens of temperatures, and particles that lag behind each one lower the evidence.
_CLOSE_TOLERANCE = 0.1
#: After each resampling. Moves that have not spread the particles by then have stopped working.
_MOST_MOVES = 120
#: A start ends before a year that fewer than this survive: the full sample does better.
_FEW_SURVIVORS = 20
#: The sizes of a step of the later latent normals, from a fresh draw down.
_LATENT_SIZES = 0.6 ** np.arange(8)


@dataclasses.dataclass(frozen=True)
class ExactStart:
    """Take up to ``n_steps``, for about ``budget`` steps of one particle in all.

    Each resampling is followed by ``n_moves``, or else by as many as make up for it.
    """

    n_particles: int
    n_steps: int
    budget: float = math.inf
    n_moves: int = 0


class ResampleMove:
    """The sampler, and its own `TemperedTarget`. ``yearly`` is as in `LiuWestFilter`.

    A state is the parameters, the latest stages, the data's sums, and each step's latent normals.
    """

    def __init__(
        self, propagator: Propagator, settings: ExactStart, rng: np.random.Generator
    ) -> None:
        self._propagator, self._settings, self._rng = propagator, settings, rng
        self._model = model = propagator.model
        self.yearly: dict[int, DrawsAndEvidence] = {}
        widths = [model.n, model.n_states, 1 + 2 * len(model.integrated)]
        self._ends = np.cumsum(widths + [step.n_normals for step in model.steps])
        self._n_steps, self._n_spent, self._is_stuck = 0, 0, False
        self._moves, self._latent_kernels = Moves(rng), KernelChoice(len(_LATENT_SIZES))

    def _split(self, states: Vector) -> list[Vector]:
        return np.split(states, self._ends[: self._n_steps + 2], axis=1)

    def run(self, proposal: Student | None) -> EarlierPosterior | None:
        """The posterior after the steps that it could take, if any."""
        settings, rng = self._settings, self._rng
        parameters, log_weights = self._propagator.from_prior(settings.n_particles, proposal, rng)
        if not (log_weights > -math.inf).any():
            return None
        particles = Particles(np.pad(parameters, [(0, 0), (0, self._ends[2] - self._ends[0])]))
        particles.resample(log_weights, rng)
        self._particles, latest = particles, 0
        for i in range(settings.n_steps):
            spent = self._n_spent
            if self._is_stuck or spent + latest > settings.budget or not self._add_step():
                break
            temper(particles, _BEFORE, _AFTER, self._move, rng)
            latest, year = self._n_spent - spent, self._model.year_ended_by(i)
            if year is not None:
                self.yearly[year] = self._summary()
        if not self._n_steps:
            return None
        parameters, stages, _, *latent = self._split(particles.states)
        history, draws = [np.zeros_like(stages)], []
        for step, z in zip(self._model.steps, latent, strict=False):
            history.append(history[-1].copy())
            history[-1][:, step.columns], drawn, _ = self._propagator.advance(
                step, parameters, history[-2], z
            )
            draws.append(drawn)
        size = math.ceil(1 + particles.excess_variance) if self._is_stuck else 1
        return EarlierPosterior(parameters, history[1:], draws, particles.log_evidence, size)

    def _add_step(self) -> bool:
        """Draw the next step for each particle, unless too few would survive it."""
        particles, step = self._particles, self._model.steps[self._n_steps]
        parameters, stages, sums, *latent = self._split(particles.states)
        self._propagator.renew(parameters, self._n_steps, self._rng)
        latent.append(normals((len(particles), step.n_normals), self._rng))
        drawn, _, added = self._propagator.advance(step, parameters, stages, latent[-1])
        terms = self._terms(parameters, latent[0], sums, added)
        if (terms[:, 1] > -math.inf).sum() < (1 if self._settings.n_moves else _FEW_SURVIVORS):
            return False
        stages[:, step.columns] = drawn
        particles.states = np.hstack([parameters, stages, sums + added, *latent])
        particles.terms = terms
        self._n_steps += 1
        # The first latent normals are as static as the parameters, and as tightly tied to them, so
        # one fitted distribution proposes both.
        movable = np.flatnonzero(self._model.movable(self._n_steps))
        self.columns = np.append(movable, np.arange(self._ends[2], self._ends[3]))
        # A fit's errors give the log-ratio of a step of size s a variance near (s d)^2 / n. Where
        # that is large, only particles that the fit favours move, and over the years the sample
        # shrinks towards its own fit, though it seems to mix.
        self.largest_step = min(math.sqrt(len(particles)) / max(len(self.columns), 1), 1.0)
        return True

    def _terms(self, parameters: Vector, first: Vector, sums: Vector, added: Vector) -> Vector:
        """The later latent normals have no term, as their steps keep their prior."""
        prior = self._propagator.cheap(parameters) - 0.5 * np.square(first).sum(axis=1)
        before = prior + self._propagator.log_likelihood(sums)
        return np.column_stack([before, self._propagator.gain(sums, added)])

    def _move(self, powers: Vector) -> None:
        if self._settings.n_moves:
            self._moves.run(self._particles, self, powers, -math.inf, self._settings.n_moves)
        else:
            tolerance = _TOLERANCE if self._settings.budget < math.inf else _CLOSE_TOLERANCE
            self._moves.run(self._particles, self, powers, tolerance, _MOST_MOVES)
            self._is_stuck |= self._particles.excess_variance > _TOLERANCE

    def fit(self, points: Vector) -> Student:
        return Student.fit(points)

    def weigh(
        self, proposals: Proposals, old_terms: Vector, powers: Vector, rng: np.random.Generator
    ) -> tuple[Vector, Vector, Vector]:
        """The later latent normals take a Crank-Nicolson step (Cotter et al. 2013)."""
        n, later = len(old_terms), proposals.states[:, self._ends[3] :]
        kinds = self._latent_kernels.pick(n, rng)
        sizes = _LATENT_SIZES[kinds, None]
        later[:] = np.sqrt(1 - sizes**2) * later + sizes * normals(later.shape, rng)

        parameters, stages, sums, *latent = self._split(proposals.states)
        stages[:], sums[:], added = 0.0, 0.0, np.zeros_like(sums)
        for step, z in zip(self._model.steps, latent, strict=False):
            sums += added
            stages[:, step.columns], _, added = self._propagator.advance(
                step, parameters, stages, z
            )
        terms = self._terms(parameters, latent[0], sums, added)
        sums += added
        self._n_spent += n * self._n_steps

        log_ratio, costs = proposals.log_hastings + weighted(terms - old_terms, powers), np.ones(n)
        chances = np.nan_to_num(np.exp(np.minimum(log_ratio, 0)))
        self._latent_kernels.learn(kinds, chances * sizes[:, 0] ** 2, costs)
        return terms, log_ratio, costs

    def _summary(self) -> DrawsAndEvidence:
        particles, rng = self._particles, self._rng
        rows = rng.integers(len(particles), size=YEARLY_DRAWS)
        parameters, stages, sums, *_ = self._split(particles.states[rows])
        draws = [self._propagator.drawn_back(parameters, sums, rng), stages.copy()]
        n_distinct = len(np.unique(particles.states[:, self.columns].sum(axis=1)))
        return DrawsAndEvidence(particles.log_evidence, draws, n_distinct)
