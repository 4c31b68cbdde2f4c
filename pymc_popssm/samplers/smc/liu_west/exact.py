"""Particles that take the years with no smoothing, by resample-move (Gilks and Berzuini 2001).

Each year's data are tempered in, so that no resampling keeps only a handful.
"""

import math

import numpy as np
from scipy.special import logsumexp

from pymc_popssm.kernels.variates import normals
from pymc_popssm.samplers.shared.conditional import Vector
from pymc_popssm.samplers.shared.student import Student, cross_fits
from pymc_popssm.samplers.smc.liu_west.particles import (
    YEARLY_DRAWS,
    DrawsAndEvidence,
    EarlierPosterior,
    Index,
)
from pymc_popssm.samplers.smc.liu_west.propagation import Propagator
from pymc_popssm.samplers.smc.tempered_particles import next_rise, systematic

#: After each resampling. Moves that have not spread the particles by then have stopped working.
_MOST_MOVES = 120
_MOVES_PER_FIT = 8
#: Moves go on until the parameters' correlation is the effective share to this power.
_FORGETTING = 0.5
#: A start ends before a year that fewer particles than this survive.
_FEW_SURVIVORS = 20


class MovedParticles:
    """Equally weighted parameters and scores. ``yearly`` is as in `LiuWestFilter`.

    Each resampling is followed by ``n_moves``, or else by as many as make up for it.
    """

    def __init__(
        self,
        propagator: Propagator,
        n: int,
        proposal: Student | None,
        rng: np.random.Generator,
        n_moves: int = 0,
    ) -> None:
        self._propagator, self._model = propagator, propagator.model
        self._n, self._rng, self._n_moves = n, rng, n_moves
        self.yearly: dict[int, DrawsAndEvidence] = {}
        self._parameters, self._log_weights = propagator.from_prior(n, proposal, rng)
        self._scores: list[Vector] = []
        self._states = np.zeros((n, self._model.n_states))
        # The sums of the steps before the last, and of the last.
        self._sums = np.zeros((n, 2, 1 + 2 * len(self._model.integrated)))
        self._log_evidence, self._n_spent, self._is_stuck = 0.0, 0, False
        self._reach = np.ones(2)  # of a move of the static part, and of the later scores

    def run(self, n_steps: int, budget: float = math.inf) -> EarlierPosterior | None:
        """Take up to this many steps, for about ``budget`` steps of one particle in all."""
        if not (self._log_weights > -math.inf).any():
            return None
        self._resample(self._log_weights - math.log(self._n))
        steps, latest = self._model.steps, 0
        for i in range(n_steps):
            before = self._n_spent
            if self._is_stuck or before + latest > budget or not self._advance(i):
                break
            latest = self._n_spent - before
            if (year := self._model.year_ended_by(i)) is not None:
                rows = self._rng.integers(self._n, size=YEARLY_DRAWS)
                drawn = self._propagator.drawn_back(
                    self._parameters[rows], self._sums[rows].sum(axis=1), self._rng
                )
                n_distinct = len(np.unique(self._parameters.sum(axis=1) + self._scores[0].sum(1)))
                self.yearly[year] = DrawsAndEvidence(
                    self._log_evidence, [drawn, self._states[rows]], n_distinct
                )
        states, draws = [np.zeros_like(self._states)], []
        for step, scores in zip(steps, self._scores, strict=False):
            states.append(now := states[-1].copy())
            now[:, step.columns], drawn, _ = self._propagator.advance(
                step, self._parameters, now, scores
            )
            draws.append(drawn)
        if not draws:
            return None
        return EarlierPosterior(self._parameters, states[1:], draws, self._log_evidence)

    def _advance(self, index: int) -> bool:
        step = self._model.steps[index]
        self._propagator.renew(self._parameters, index, self._rng)
        scores = normals((self._n, step.n_normals), self._rng)
        stages, _, sums = self._propagator.advance(step, self._parameters, self._states, scores)
        sums = np.stack([self._sums.sum(axis=1), sums], axis=1)
        if (self._gain(sums) > -math.inf).sum() < (1 if self._n_moves else _FEW_SURVIVORS):
            return False
        self._states[:, step.columns], self._sums = stages, sums
        self._scores.append(scores)
        left = 1.0
        while left > 0:
            gain = self._gain(self._sums)
            left -= (rise := next_rise(gain, left))
            self._spread(1 - left, self._resample(rise * gain - math.log(self._n)))
        return True

    def _gain(self, sums: Vector) -> Vector:
        return self._propagator.gain(sums[:, 0], sums[:, 1])

    def _resample(self, log_weights: Vector) -> float:
        """Returns the effective share of the particles."""
        self._log_evidence += (total := float(logsumexp(log_weights)))
        chosen = systematic(log_weights, self._n, self._rng)
        self._parameters, self._states, self._sums, *self._scores = (
            v[chosen] for v in (self._parameters, self._states, self._sums, *self._scores)
        )
        return math.exp(2 * total - logsumexp(2 * log_weights)) / self._n

    def _spread(self, power: float, share: float) -> None:
        """The more a resampling lost, the further its copies must move."""
        moving = self._model.movable(len(self._scores))
        if share > 0.999:
            return

        def standardised() -> Vector:
            values = self._parameters[:, moving] if moving.any() else self._scores[0]
            return (values - values.mean(axis=0)) / (values.std(axis=0) + 1e-300)

        start = standardised()
        for i in range(self._n_moves or _MOST_MOVES):
            if i % _MOVES_PER_FIT == 0:
                fits = list(cross_fits(self._static(moving)))
            self._move(moving, fits, power)
            memory = (start * standardised()).mean(axis=0).mean()
            if not self._n_moves and not memory > max(share, 0.25) ** _FORGETTING:
                return
        self._is_stuck = not self._n_moves

    def _replay(self, parameters: Vector, scores: list[Vector]) -> tuple[Vector, Vector]:
        states, sums = np.zeros_like(self._states), np.zeros_like(self._sums)
        for step, z in zip(self._model.steps, scores, strict=False):
            sums[:, 0] += sums[:, 1]
            states[:, step.columns], _, sums[:, 1] = self._propagator.advance(
                step, parameters, states, z
            )
        self._n_spent += self._n * len(scores)
        return states, sums

    def _static(self, moving: np.ndarray) -> Vector:
        return np.column_stack([self._parameters[:, moving], self._scores[0]])

    def _move(self, moving: np.ndarray, fits: list[tuple[Index, Student]], power: float) -> None:
        """The first year's scores are as static as the parameters, and as tightly tied to them, so
        one fitted distribution proposes both. Later scores take a step that keeps their prior."""
        rng, n, propagator = self._rng, self._n, self._propagator

        def log_density(parameters: Vector, first: Vector, sums: Vector) -> Vector:
            data = propagator.log_likelihood(sums[:, 0]) + power * self._gain(sums)
            return propagator.cheap(parameters) + data - 0.5 * np.square(first).sum(axis=1)

        static = self._static(moving)
        sizes = np.minimum(self._reach[:, None] * 2 ** rng.uniform(-1, 1, (2, n)), 1)
        parameters, after, log_ratio = self._parameters.copy(), static.copy(), np.zeros(n)
        for fold, fit in fits:
            after[fold] = fit.step(static[fold], sizes[0, fold], rng)
            log_ratio[fold] = fit.log_density(static[fold]) - fit.log_density(after[fold])
        parameters[:, moving], first = np.split(after, [moving.sum()], axis=1)
        kept, lost = np.sqrt(1 - sizes[1, :, None] ** 2), sizes[1, :, None]
        scores = [first, *(kept * z + lost * normals(z.shape, rng) for z in self._scores[1:])]
        states, sums = self._replay(parameters, scores)
        log_ratio += log_density(parameters, first, sums)
        log_ratio -= log_density(self._parameters, self._scores[0], self._sums)
        accepted = log_ratio > -rng.exponential(size=n)
        olds = self._parameters, self._states, self._sums, *self._scores
        for old, new in zip(olds, (parameters, states, sums, *scores), strict=True):
            old[accepted] = new[accepted]
        # The part whose size matters more to the acceptance is the one to shorten.
        logs = np.log(sizes)
        blame = -(logs - logs.mean(axis=1, keepdims=True)) @ accepted / n
        change = 2 * (accepted.mean() - 0.3) - 5 * (blame - blame.mean())
        self._reach = np.minimum(self._reach * np.exp(change), 1.0)
