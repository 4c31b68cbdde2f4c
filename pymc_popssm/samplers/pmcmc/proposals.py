"""PMMH's proposals for the unconstrained parameters, which adapt during warm-up."""

import math

import numpy as np

from pymc_popssm.kernels.threads import one_thread
from pymc_popssm.samplers.shared.posterior import Vector
from pymc_popssm.samplers.shared.student import Student
from pymc_popssm.samplers.shared.work import autocorrelation_time


class Proposal:
    """A random walk, mixed with independent draws from a t distribution fitted to the chain.

    Both use the chain's covariance (Haario, Saksman and Tamminen 2001). Each gets a share of the
    proposals that follows how far it has been moving the chain.
    """

    def __init__(self, mean: Vector, covariance: Vector) -> None:
        self._fit(mean, covariance)
        self._log_scale = math.log(2.4 / math.sqrt(max(len(mean), 1)))
        self._n_walks, self._independent_share = 0, 0.3
        self._draws: list[Vector] = []
        self._jumps = np.full((2, 2), 1e-9)  # for each kind: squared distance moved, proposals

    def _fit(self, mean: Vector, covariance: Vector) -> None:
        """With a normal's tails, the chain could stick beyond them. Degrees of freedom that follow
        the dimension lose about as few proposals in any."""
        self._covariance = covariance
        with one_thread():
            self._student = Student(mean, np.linalg.cholesky(covariance), len(mean) + 2)

    @property
    def mean(self) -> Vector:
        return self._student.mean

    def spread(self, rng: np.random.Generator) -> Vector:
        return self._student.noise(1, rng)[0]

    def draw(self, current: Vector, rng: np.random.Generator) -> tuple[Vector, bool, float]:
        """A proposal, whether it is independent, and the log of its Hastings ratio."""
        if rng.random() >= self._independent_share:
            return current + math.exp(self._log_scale) * self.spread(rng), False, 0.0
        [proposed] = self._student.draw(1, rng)
        before, after = self._student.log_density(np.array([current, proposed]))
        return proposed, True, before - after

    def draw_one(
        self, current: Vector, i: int, rng: np.random.Generator
    ) -> tuple[Vector, bool, float]:
        """As `draw`, for one parameter: a heavy-tailed draw from its own fitted distribution."""
        proposed, sd = current.copy(), math.sqrt(self._covariance[i, i])
        proposed[i] = self.mean[i] + sd * rng.standard_t(4)
        before, after = (
            math.log1p(((x[i] - self.mean[i]) / sd) ** 2 / 4) for x in (current, proposed)
        )
        return proposed, True, 2.5 * (after - before)

    def learn(self, before: Vector, after: Vector, independent: bool, accepted: bool) -> None:
        self._draws.append(after)
        self._jumps[int(independent)] += self._student.squared_length(after - before), 1
        if not independent:
            self._n_walks += 1
            self._log_scale += (accepted - 0.15) / (self._n_walks + 10) ** 0.6
            # A noisy likelihood lowers acceptance at every scale, so shrinking further is futile.
            self._log_scale = max(self._log_scale, math.log(0.5 / math.sqrt(max(len(after), 1))))

    def refit(self) -> None:
        """Take the mean and covariance from the later two thirds of the chain so far."""
        draws = np.array(self._draws[len(self._draws) // 3 :])
        effective = len(draws) / autocorrelation_time(draws) if np.ptp(draws, axis=0).any() else 0.0
        trust = effective / (effective + 3 * len(self.mean) + 1)
        offsets = draws - draws.mean(axis=0)
        covariance = np.einsum("ni,nj->ij", offsets, offsets) / len(draws)
        # The old mean is dropped the sooner, the more clearly the chain disagrees with it.
        shift = draws.mean(axis=0) - self.mean
        surprise = float(self._student.squared_length(shift)) * (effective + 1) / (len(shift) + 1)
        moved = max(trust, 1 - 1.5 / max(surprise, 1.5))
        older = self._covariance * (1 if effective else 0.1)
        self._fit(self.mean + moved * shift, trust * covariance + (1 - trust) * older)
        walk, independent = self._jumps[:, 0] / self._jumps[:, 1]
        self._independent_share = min(max(independent / (walk + independent), 0.1), 0.8)
        self._jumps *= 0.2
