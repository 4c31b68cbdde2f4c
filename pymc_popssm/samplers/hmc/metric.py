"""A mass matrix from the posterior's curvature, refined by warm-up draws.

The latent normals of a path are standard normal a priori, and the data tighten only a few
directions among them. So the curvature is the identity plus a matrix of low rank, which a
randomised range finder (Halko, Martinsson and Tropp 2011) gets from differences of gradients. Where
there are draws, the variance along each direction is the one that best matches both the draws and
their gradients (their ratio of standard deviations), which needs no mode.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_popssm.kernels.threads import one_thread
from pymc_popssm.samplers.hmc.warp import Warp

Array = NDArray[np.float64]

_NEGLIGIBLE = np.log(1.3)  # a variance this close to one, in log, is not worth a basis vector
_MANY_ENTRIES = 300_000  # a larger basis costs as much as a gradient, so it is thinned further
_MAX_AXES = 300
_MAX_ENTRIES = 4_000_000  # in a block of probes
_HUGE = 1e30  # products of a few numbers of this size are still finite


@dataclasses.dataclass(frozen=True)
class Metric:
    """The covariance ``diag(scale) (I + basis' diag(variances - 1) basis) diag(scale)``.

    It applies after the warp. The rows of the basis are orthonormal, and zero outside the entries
    listed in ``support``, which are all that it stores.

    Along a curved ridge, a parameter ranges more widely than any step that stays on the ridge
    would suggest. ``reach`` is the largest such ratio.

    With a ``centre``, it is a normal distribution, whose orbits `kernels.nuts` follows exactly.
    """

    scale: Array
    support: NDArray[np.uint64]
    basis: Array
    variances: Array
    reach: float = 0.0
    warp: Warp = dataclasses.field(default_factory=Warp)
    #: The gradients that it took for each anchor.
    n_probes: int = 1
    centre: Array = dataclasses.field(default_factory=lambda: np.empty(0))

    def cost(self, gradient_cost: float, n_anchors: int) -> float:
        """The work of estimating it: two rounds of probes, and their linear algebra."""
        return self.n_probes * (2 * n_anchors * gradient_cost + self.n_probes * len(self.scale))

    @property
    def arrays(self) -> tuple[Any, ...]:
        """As `kernels.nuts` takes it."""
        return self.scale, self.support, self.basis, self.variances, self.centre

    @property
    def sd(self) -> Array:
        relative = np.ones_like(self.scale)
        relative[self.support] += np.einsum("k,ki->i", self.variances - 1, self.basis**2)
        return self.scale * np.sqrt(abs(relative))

    def times(self, vector: Array) -> Array:
        """The covariance times a vector."""
        scaled = vector * self.scale
        scaled[self.support] += (
            (self.variances - 1) * (self.basis @ scaled[self.support]) @ self.basis
        )
        return scaled * self.scale


def estimate_metric(
    gradient: Callable[[Array], Array],
    anchors: Array,
    n_parameters: int,
    rng: np.random.Generator,
    draws: Array | None = None,
    conditional: bool = False,
    fit: Callable[[Array, Array], Warp] = lambda draws, gradients: Warp(),
) -> Metric:
    """Average the curvature over the anchors. ``gradient`` takes positions in rows, which may be
    longer than its own. If the density is ``conditional`` on counts that changed between the
    draws, it is narrower than they are, and only their gradients show its width.
    ``fit`` gives the warp, from the draws and the parameters' gradients."""
    warp = Warp()
    if draws is not None:
        gradients = _bounded(gradient(draws))
        warp = fit(draws, gradients[:, :n_parameters])
        anchors, draws = warp.straighten(anchors), warp.straighten(draws[:, : gradients.shape[1]])
        gradients = warp.pull_back(draws, gradients)

    def straight_gradients(points: Array) -> Array:
        return warp.pull_back(points, gradient(warp.bend(points)))

    centres = straight_gradients(anchors)
    size = len(centres[0])

    def curvature(directions: Array) -> Array:
        products = np.zeros_like(directions)
        for anchor, centre in zip(anchors if len(directions) else (), centres, strict=False):
            moved = np.tile(anchor, (len(directions), 1))
            moved[:, :size] += 1e-5 * directions
            products += centre - straight_gradients(moved)
        return _bounded(products) / (1e-5 * len(anchors))

    n_axes = min(n_parameters, _MAX_AXES, _MAX_ENTRIES // (3 * size))
    axes, scale = np.eye(n_axes, size), np.ones(size)
    variance = _inverse_information if conditional else _matched_variance
    if draws is not None:
        scale[:n_parameters] = variance(draws, gradients, 1.0)[:n_parameters] ** 0.5
        scale = np.clip(np.nan_to_num(scale, nan=1.0), 1 / _HUGE, _HUGE)
    along_axes = curvature(axes * scale)
    if draws is None:
        scale[:n_axes] = np.maximum(abs(along_axes.diagonal()), 1e-8) ** -0.5
        _equilibrate(curvature, scale, slice(n_axes, n_parameters), rng)

    with one_thread():
        spanning = [axes, along_axes * scale, *_stiff_range(curvature, scale, n_axes, rng)]
        rows = np.concatenate(spanning)
        if len(rows) >= size:
            space = np.eye(size)
        else:
            rows /= np.linalg.norm(rows, axis=1, keepdims=True) + 1e-300
            space = np.linalg.qr(rows.T)[0].T
        projected = (curvature(space * scale) * scale) @ space.T
        stiffness, rotation = np.linalg.eigh(0.5 * (projected + projected.T))
        basis = rotation.T @ space
        variances = 1 / np.clip(abs(stiffness), 1e-6, 1e12)
        if draws is not None:
            along = (draws / scale) @ basis.T, (gradients * scale) @ basis.T
            variances = variance(*along, variances).clip(1 / _HUGE, _HUGE)
        keep = abs(np.log(variances)) > _NEGLIGIBLE
        if keep.sum() * min(size, n_parameters) > _MANY_ENTRIES:
            keep = abs(np.log(variances)) > 2.5 * _NEGLIGIBLE
        thinned = _thinned(basis[keep], variances[keep])
        metric = Metric(scale, *thinned, variances[keep], warp=warp, n_probes=len(space))
    if draws is None:
        return metric
    ratios = (draws.std(axis=0) / metric.sd)[:n_parameters]
    metric = dataclasses.replace(metric, reach=float(ratios.max(initial=0)))
    # In the metric's units a gradient's variance is its ratio squared, of which orbits leave twice
    # the excess over one. An energy error's variance is the sum of the squares of what is left.
    whole = np.append(ratios**2, np.ones(size - len(ratios)))
    if not np.square(2 * (whole - 1)).sum() < np.square(whole).sum():
        return metric
    # The mean gradient should be zero, so it shows the error in the mean of the draws.
    error = metric.times(gradients.mean(axis=0))
    limit = draws.std(axis=0)
    centre = draws.mean(axis=0) + error.clip(-limit, limit)
    return dataclasses.replace(metric, centre=centre)


def _bounded(values: Array) -> Array:
    return np.nan_to_num(values, posinf=0, neginf=0).clip(-_HUGE, _HUGE)


def _equilibrate(
    curvature: Callable[[Array], Array], scale: Array, entries: slice, rng: np.random.Generator
) -> None:
    """Scale entries that are too many to probe one by one, until their rows of the curvature have
    about unit length (Bradley and Murray 2011). None is widened, as its prior may be all it has."""
    for _ in range(3 if len(scale[entries]) else 0):
        probes = np.zeros((16, len(scale)))
        probes[:, entries] = rng.standard_normal(probes[:, entries].shape)
        lengths = np.sqrt(np.square(curvature(probes * scale) * scale).mean(axis=0))
        scale[entries] = np.minimum(scale / np.sqrt(lengths + 1e-300), 1)[entries]


def _stiff_range(
    curvature: Callable[[Array], Array], scale: Array, n_axes: int, rng: np.random.Generator
) -> list[Array]:
    """Vectors that span where the curvature differs from one, off the first axes."""
    size, found, block = len(scale), [], 32
    while True:
        probes = rng.standard_normal((block, size))
        probes[:, :n_axes] = 0
        found.append(curvature(probes * scale) * scale - probes)
        found[-1][:, :n_axes] = 0
        rows = np.concatenate(found)
        # Each direction appears in the rows about as strongly as its curvature differs from one.
        weakest = np.linalg.eigvalsh(rows @ rows.T)[len(rows) // 8] / len(rows)
        block = len(rows) // 2 if len(rows) > 32 else 32
        if weakest < 0.1 or len(rows) >= size or (len(rows) + block) * size > _MAX_ENTRIES:
            return found


def _thinned(basis: Array, variances: Array) -> tuple[NDArray[np.uint64], Array]:
    """The entries that matter, and an orthonormal basis on them.

    In a large population most latent normals barely touch the data, and leaving them out of the
    basis makes a leapfrog step several times cheaper.
    """
    harm = (np.maximum(variances, 1 / variances) - 1)[:, None] * basis**2
    order = np.argsort(harm.sum(axis=0))
    n_dropped = np.searchsorted(np.cumsum(harm[:, order], axis=1).max(axis=0, initial=0), 0.05)
    support = np.sort(order[min(n_dropped, len(order) - len(basis)) :])
    left, _, right = np.linalg.svd(basis[:, support], full_matrices=False)
    return support.astype(np.uint64), np.ascontiguousarray(left @ right)


def _inverse_information(draws: Array, gradients: Array, otherwise: Any) -> Array:
    information = gradients.var(axis=0)
    return np.where(information > 0, 1 / np.where(information > 0, information, 1), otherwise)


def _matched_variance(draws: Array, gradients: Array, otherwise: Any) -> Array:
    spread, pull = draws.std(axis=0), gradients.std(axis=0)
    usable = (spread > 1e-12 * abs(draws).max(axis=0)) & (pull > 0)
    return np.where(usable, spread / np.where(usable, pull, 1), otherwise)
