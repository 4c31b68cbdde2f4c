"""PMMH's proposals for the unconstrained parameters, which adapt during warm-up."""

import itertools
import math
from collections.abc import Callable

import numpy as np
import scipy.optimize

from pymc_popssm.kernels.threads import one_thread
from pymc_popssm.samplers.shared.conditional import Vector
from pymc_popssm.samplers.shared.work import autocorrelation_time

_DEGREES = 15  # of freedom, in the independent proposal


def laplace(log_density: Callable[[Vector], float], start: Vector) -> tuple[Vector, Vector]:
    """A peak of a function, and a covariance from its curvature there."""

    def objective(x: Vector) -> float:
        value = log_density(x)
        return 1e4 * math.asinh(-value / 1e4) if math.isfinite(value) else 1e7

    size = len(start)
    if not size:
        return start, np.empty((0, 0))
    with one_thread(), np.errstate(all="ignore"):
        options = {"maxiter": 80, "eps": 1e-5, "ftol": 1e-7}
        peak = scipy.optimize.minimize(objective, start, method="L-BFGS-B", options=options).x
        centre, widths = log_density(peak), np.full(size, 0.02)

        def bend(step: Vector) -> float:
            return 2 * centre - log_density(peak + step) - log_density(peak - step)

        # Steps of about one sd see past any roughness in the function.
        for _ in range(2):
            bends = np.nan_to_num([bend(step) for step in np.diag(widths)], nan=4, posinf=4)
            widths = np.minimum(widths / np.sqrt(np.maximum(abs(bends), 0.01)), 1.0)
        # Each pass measures along the axes that the last one found, where the errors are least.
        steps = np.diag(widths)
        for _ in range(3 if size <= 40 else 0):
            curvature = np.diag([bend(step) for step in steps])
            for i, j in itertools.combinations(range(size), 2):
                across = bend(steps[i] + steps[j]) - bend(steps[i] - steps[j])
                curvature[i, j] = curvature[j, i] = across / 4
            if not np.isfinite(curvature).all():
                break
            stiffness, axes = np.linalg.eigh(curvature)
            steps = (axes / np.sqrt(np.maximum(abs(stiffness), 0.1))).T @ steps
        return peak, steps.T @ steps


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
        self.mean, self._covariance = mean, covariance
        with one_thread():
            self._root = np.linalg.cholesky(covariance)
            self._whitener = np.linalg.inv(self._root)

    def _distance(self, offset: Vector) -> float:
        return float(np.square((self._whitener * offset).sum(axis=1)).sum())

    def _log_density(self, x: Vector) -> float:
        return -0.5 * (_DEGREES + len(x)) * math.log1p(self._distance(x - self.mean) / _DEGREES)

    def spread(self, rng: np.random.Generator) -> Vector:
        return (self._root * rng.standard_normal(len(self.mean))).sum(axis=1)

    def draw(self, current: Vector, rng: np.random.Generator) -> tuple[Vector, bool, float]:
        """A proposal, whether it is independent, and the log of its Hastings ratio."""
        if rng.random() >= self._independent_share:
            return current + math.exp(self._log_scale) * self.spread(rng), False, 0.0
        proposed = self.mean + self.spread(rng) * math.sqrt(_DEGREES / rng.chisquare(_DEGREES))
        return proposed, True, self._log_density(current) - self._log_density(proposed)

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
        self._jumps[int(independent)] += self._distance(after - before) if accepted else 0.0, 1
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
        surprise = self._distance(shift) * (effective + 1) / (len(shift) + 1)
        moved = max(trust, 1 - 1.5 / max(surprise, 1.5))
        older = self._covariance * (1 if effective else 0.1)
        self._fit(self.mean + moved * shift, trust * covariance + (1 - trust) * older)
        walk, independent = self._jumps[:, 0] / self._jumps[:, 1]
        self._independent_share = min(max(independent / (walk + independent), 0.1), 0.8)
        self._jumps *= 0.2
