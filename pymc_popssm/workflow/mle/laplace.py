"""The likelihood by Laplace's method, as in TMB (Kristensen et al. 2016), and a check of its error.

Second and third derivatives are differences of the compiled gradient, for each colour of columns.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.special import logsumexp

from pymc_popssm.samplers.shared.posterior import Vector
from pymc_popssm.workflow.mle.hessian import Sparsity
from pymc_popssm.workflow.mle.joint import JointEvaluator
from pymc_popssm.workflow.mle.surface import units

#: The steps for second and for third derivatives, in sds. Each balances truncation and rounding.
_SECOND, _THIRD = 1e-3, 1e-2
#: No scale is under this share of its entry, or a step would be lost in rounding.
_LEAST_SCALE = 1e-4
#: Newton's steps, in sds. The log-determinant errs by about as much as the mode does. Below the
#: second, a step cannot overshoot; and below the third, one that does not shrink is only rounding.
_AT_MODE, _SHORT, _ROUNDING = 1e-8, 1e-2, 1e-5
_MOST_STEPS, _MOST_HALVINGS = 300, 20
#: Added to the diagonal, in turn, as shares of it, until the curvature is that of a maximum.
_DAMPINGS = (0.0, *np.logspace(-2, 12, 15))
#: The pattern is found this far from a position, where a factor of exactly zero hides no entry.
_OFF_ZERO = 1e-4
#: An error in the curvature of over this share is not that of its differences.
_MISSING = 1e-5
#: The most numbers in one batch of positions.
_BATCH = 2**21


class _Mode(NamedTuple):
    """``scales`` are roughly the sds of the random entries and of the stages."""

    position: Vector
    scales: Vector | None = None
    factors: Any = None


class Laplace:
    """The log-likelihood and its gradient, as a function of the parameters. Each call begins its
    search for the latent entries' mode from the last one's."""

    def __init__(self, evaluator: JointEvaluator, start: Vector, rng: np.random.Generator) -> None:
        self._evaluate, self._rng, joint = evaluator, rng, evaluator.joint
        self._first, self._n_random = joint.n_parameters, joint.n_random
        self._latent = slice(self._first, None)
        self._free = slice(self._first, joint.size - joint.n_stages)
        self._stages = slice(self._first + joint.n_random, self._free.stop)
        self._multipliers = slice(self._free.stop, None)
        self._start, self._highest, self._tolerated = start, -math.inf, _MISSING
        self._sparsity: Any = None
        self._changes: Any = None
        self._last: Any = None
        self._best: Any = None

    @property
    def position(self) -> Vector:
        """The parameters and the mode of the last call that found one."""
        return self._last.position

    def __call__(self, parameters: Vector) -> tuple[float, Vector]:
        for begun in (self._last, self._best if self._best is not self._last else None):
            found = begun and self._climb(parameters, begun)
            if found and self._lacked_entries(found):
                self._last = found._replace(factors=None)
                return self(parameters)
            if found:
                return self._at_mode(found)
        for position in self._fresh_starts(parameters) if self._last is None else ():
            self._learn_pattern(position)
            found = self._climb(parameters, _Mode(position))
            if found:
                self._at_mode(found)  # which finds the scales
                return self(parameters)
        return -math.inf, np.zeros(len(parameters))

    def _fresh_starts(self, parameters: Vector) -> list[Vector]:
        """With latent normals of zero, and the stages that follow; or with the first year's stages
        in all years, in case those explode. The better comes first."""
        position, found = self._start.copy(), []
        position[: self._first], position[self._stages] = parameters, 1.0
        years = self._evaluate.joint.years[self._n_random :]
        for year in np.unique(years):
            gaps = self._evaluate(position)[1][self._multipliers]
            position[self._stages] += np.where(years == year, gaps, 0.0)
        level = position.copy()
        level[self._stages] = position[self._stages][self._evaluate.joint.first_years]
        for each in (position, level) if len(years) else (position,):
            found.append((self._evaluate(each)[0], each))
        return [each for value, each in sorted(found, key=lambda x: -x[0]) if value > -math.inf]

    def _scales(self, mode: _Mode) -> Vector:
        sizes = abs(mode.position[self._free])
        if mode.scales is None:
            return 0.01 * (sizes + 0.1)
        return mode.scales + _LEAST_SCALE * (sizes + _LEAST_SCALE)

    def _lacked_entries(self, mode: _Mode) -> bool:
        """Whether the factors are wrong along a random move, and a new look finds more entries. If
        it finds none, an error of that size is put down to the differences from then on."""
        move, scales = np.zeros(len(self._start)), self._scales(mode)
        move[self._free] = scales * self._varies * self._rng.uniform(-1, 1, len(scales))
        below, above = self._evaluate.gradients(mode.position + _SECOND * np.array([-move, move]))
        found = self._sparsity.solve(mode.factors, (below - above)[self._latent] / (2 * _SECOND))
        error = abs((found[: len(scales)] - move[self._free]) / scales).max()
        if not error > self._tolerated:
            return False
        has_grown = self._learn_pattern(mode.position)
        self._tolerated = self._tolerated if has_grown else 3 * error
        return has_grown

    def _learn_pattern(self, position: Vector) -> bool:
        """Add the entries of the Hessian that are not zero near a position, and say if any are new.
        A term such as a maximum has some in one place and not in another."""
        steps = np.concatenate([units(position[: self._first]), self._scales(_Mode(position))])
        moved, n, blocks = position.copy(), len(steps), []
        moved += _OFF_ZERO * self._rng.random(len(moved))
        moved[self._stages] = position[self._stages]
        base = self._evaluate(moved)[1]
        for chosen in np.array_split(np.arange(n), 1 + n * len(moved) // _BATCH):
            probes = np.tile(moved, (len(chosen), 1))
            probes[np.arange(len(chosen)), chosen] += _SECOND * steps[chosen]
            blocks.append(scipy.sparse.csr_array(self._evaluate.gradients(probes) != base))
        changes, old = scipy.sparse.vstack(blocks).T.tocsr(), self._sparsity
        self._changes = changes = changes if old is None else changes + self._changes

        # A stage that is the same on every path is never moved, as it may lie at a jump.
        varies, reads = np.arange(len(moved)) < self._stages.start, changes[self._multipliers]
        while (reads @ varies[:n] > varies[self._stages]).any():
            varies[self._stages] |= reads @ varies[:n]
        varies[self._multipliers], self._varies = True, varies[self._free]
        pattern = changes.multiply(varies[:, None]).multiply(varies[:n]).tocsr()
        pattern.eliminate_zeros()
        pattern = pattern[self._latent, self._free]
        if old is not None and (pattern + old.pattern).nnz == old.pattern.nnz:
            return False
        self._sparsity = Sparsity(pattern, self._evaluate.joint.years, self._n_random)
        self._last = self._best = self._last and self._last._replace(factors=None)
        return True

    def _probes(self, scales: Vector) -> Vector:
        """For each colour, a move of each of its entries by its scale."""
        colours = self._sparsity.colours
        probes = np.zeros((colours.max() + 1, len(self._start)))
        probes[colours, self._first + np.arange(len(colours))] = scales * self._varies
        return probes

    def _factorise(self, mode: _Mode) -> tuple[Vector | None, bool]:
        """The curvature's factors, damped as far as needed; and whether it is that of a maximum."""
        sparsity, scales = self._sparsity, self._scales(mode)
        probes, gradients = _SECOND * self._probes(scales), self._evaluate.gradients
        changes = gradients(mode.position - probes) - gradients(mode.position + probes)
        entries = changes[sparsity.colours[sparsity.columns], self._first + sparsity.rows]
        entries /= 2 * _SECOND * scales[sparsity.columns]
        entries = np.where(self._varies[sparsity.columns], entries, sparsity.rows >= len(scales))
        own = sparsity.diagonal[: self._n_random]
        diagonal = entries[own]
        for damping in _DAMPINGS if np.isfinite(entries).all() else ():
            entries[own] = diagonal + damping * np.maximum(abs(diagonal), 1)
            factors = sparsity.factors(entries)
            if (sparsity.pivots(factors) > 0).all():
                return factors, not damping
        return None, False

    def _climb(self, parameters: Vector, mode: _Mode) -> _Mode | None:
        """Newton's method, with old factors for as long as their steps shrink quickly."""
        position, factors = np.concatenate([parameters, mode.position[self._latent]]), mode.factors
        (value, gradient), before = self._evaluate(position), math.inf
        for _ in range(_MOST_STEPS if value > -math.inf else 0):
            mode, is_fresh = mode._replace(position=position), factors is None
            if is_fresh:
                factors, is_maximum = self._factorise(mode)
                if factors is None:
                    return None
            step = np.zeros(len(position))
            step[self._latent] = self._sparsity.solve(factors, gradient[self._latent])
            length = float(abs(step[self._free] / self._scales(mode)).max())
            unbalanced = abs(gradient[self._stages] * self._scales(mode)[self._n_random :])
            length = max(length, min(unbalanced.max(initial=0), _SHORT / 2))
            if is_fresh and (length < _AT_MODE or before / 2 < length < _ROUNDING):
                return mode._replace(factors=factors) if is_maximum else None
            if not is_fresh and not _AT_MODE / 10 < length < before / 2:
                factors = None
                continue
            found = self._search(position, value, gradient, step, factors, length < _SHORT)
            if found is None and is_fresh:
                return None
            if found is not None:
                share, position, value, gradient = found
            before = length
            if found is None or share < 1 or (is_fresh and not is_maximum):
                factors = None
        return None

    def _search(
        self, start: Vector, value: float, slopes: Vector, step: Vector, factors: Vector, sure: bool
    ) -> tuple[float, Vector, float, Vector] | None:
        """The share of a step that raises the density, less a penalty on the stages' gaps; and the
        position, value and gradient there. A gap that the step itself opens is closed first."""
        ties = self._multipliers
        penalties = 2 * abs(start + step)[ties]

        def merit(position: Vector, value: float, gradient: Vector) -> float:
            return value - float(position[ties] @ gradient[ties] + penalties @ abs(gradient[ties]))

        least = merit(start, value, slopes)
        for share in 0.5 ** np.arange(_MOST_HALVINGS):
            position = start + share * step
            for is_corrected in (False, True):
                value, gradient = self._evaluate(position)
                if value == -math.inf:
                    break
                if sure or merit(position, value, gradient) >= least:
                    return share, position, value, gradient
                if not is_corrected:
                    position = position + self._closing(
                        factors, gradient[ties] - (1 - share) * slopes[ties]
                    )
        return None

    def _closing(self, factors: Vector, gaps: Any, normals: Any = 0.0) -> Vector:
        """The move that closes gaps, and departs by ``normals`` sds from each random entry's mean
        given earlier years. Either may have rows."""
        leading = np.broadcast_shapes(np.shape(gaps)[:-1], np.shape(normals)[:-1])
        move = np.zeros((*leading, len(self._start)))
        move[..., self._multipliers] = gaps
        random = slice(self._first, self._stages.start)
        move[..., random] = normals * np.sqrt(self._sparsity.pivots(factors))
        move[..., self._latent] = self._sparsity.solve(factors, move[..., self._latent], True)
        move[..., self._multipliers] = 0.0
        return move

    def _log_volume(self, factors: Vector) -> float:
        return 0.5 * float(np.log(2 * math.pi / self._sparsity.pivots(factors)).sum())

    def _at_mode(self, mode: _Mode) -> tuple[float, Vector]:
        """The log-determinant's gradient is the trace of the inverse times third derivatives. The
        parameters move it directly, and through the mode."""
        sparsity, gradients, at = self._sparsity, self._evaluate.gradients, mode.position
        rows, columns, inverse = sparsity.rows, sparsity.columns, sparsity.inverse(mode.factors)
        mode = mode._replace(scales=np.sqrt(abs(inverse[sparsity.diagonal])))
        scales = self._scales(mode)
        probes = _THIRD * self._probes(scales)
        weights = np.zeros_like(probes)
        weights[sparsity.colours[columns], self._first + rows] = (
            _THIRD * np.where(rows == columns, 0.5, 1.0) * inverse / scales[columns]
        )
        value, gradient = self._evaluate(at)
        for move, sign in ((probes + weights, 1), (probes - weights, -1)):
            bends = gradients(at + move) + gradients(at - move)
            gradient += sign * bends.sum(axis=0) / (4 * _THIRD**2)
        move = np.zeros(len(at))
        move[self._latent] = sparsity.solve(mode.factors, gradient[self._latent])
        step = _SECOND / max(abs(move[self._free] / scales).max(), _SECOND)
        above, below = gradients(at + step * np.array([move, -move]))
        gradient = (gradient + (above - below) / (2 * step))[: self._first]
        value += self._log_volume(mode.factors)
        self._last = mode
        if not np.isfinite(gradient).all():
            return -math.inf, np.zeros(self._first)
        if self._best is None or value > self._highest:
            self._best, self._highest = mode, value
        return value, gradient

    def axes(self, of_parameters: Vector) -> Vector:
        """Rows that are a square root of the whole position's covariance, from such rows for the
        parameters. The mode moves with those, and the random entries vary about it."""
        moves = np.pad(of_parameters, [(0, 0), (0, len(self._start) - self._first)])
        above, below = (
            self._evaluate.gradients(self.position + h * moves) for h in (_SECOND, -_SECOND)
        )
        changes = (above - below)[:, self._latent] / (2 * _SECOND)
        moves[:, self._latent] = self._sparsity.solve(self._last.factors, changes)
        return np.vstack([moves, self._closing(self._last.factors, 0.0, np.eye(self._n_random))])

    def log_weights(self, n: int) -> Vector:
        """Importance weights of the true joint density, over the approximation of its integral, for
        n pairs of mirrored draws. Each year's latent normals are Gaussian given the stages that the
        true transition has led to, which takes at most a pass for each year."""
        joint, mode, found = self._evaluate.joint, self._last, []
        exact = self._evaluate.workspace(joint.exact if joint.has_counts else joint.smooth)
        least = _ROUNDING * self._scales(mode)[self._n_random :]
        for rows in np.array_split(np.arange(n), 1 + 2 * n * joint.size // _BATCH):
            normals = self._rng.standard_normal((len(rows), self._n_random))
            normals = np.stack([normals, -normals], axis=1).reshape(-1, self._n_random)
            positions = mode.position + self._closing(mode.factors, 0.0, normals)
            positions[:, self._multipliers] = 0.0
            logs, left = np.empty(len(normals)), np.arange(len(normals))
            for _ in range(joint.years.max() + 3):
                out = exact.run_rows(positions[left])
                gaps = np.nan_to_num(out[:, out.shape[1] - joint.n_stages :], posinf=0, neginf=0)
                logs[left], is_open = out[:, 0], (abs(gaps) > least).any(axis=1)
                left = left[is_open]
                if not len(left):
                    break
                positions[left] += self._closing(mode.factors, gaps[is_open])
            found.append(logs + 0.5 * np.square(normals).sum(axis=1))
        logs = np.concatenate(found) - self._evaluate(mode.position)[0]
        return np.where(logs < math.inf, logs, -math.inf).reshape(n, 2)


def estimated_error(log_weights: Vector) -> tuple[float, float]:
    """The true log-likelihood less its approximation, and the standard error of that."""
    pairs = logsumexp(log_weights, axis=1) - math.log(2)
    error = float(logsumexp(pairs) - math.log(len(pairs)))
    return error, float(np.exp(pairs - error).std(ddof=1) / math.sqrt(len(pairs)))
