"""Log-densities of multivariate observations in which some cells were not surveyed.

Each takes the datum, a mask of its surveyed cells, and the distribution's parameters. It is the
exact marginal density of those cells, and zero if there are none.
"""

import math
from collections.abc import Callable

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_popssm.dynamics import thinning
from pymc_popssm.dynamics.families.base import x_log_y
from pymc_popssm.dynamics.families.counts import Binomial


def _total(values: Variable, cells: Variable) -> Variable:
    return pt.switch(cells, values, 0.0).sum(-1)


def _mahalanobis(y: Variable, seen: Variable, mu: Variable, cov: Variable) -> list[Variable]:
    """Squared distance and half the log-determinant. An unseen cell becomes an independent one
    of unit variance that lies at its mean, and so adds to neither."""
    both = seen[..., :, None] & seen[..., None, :]
    factor = pt.linalg.cholesky(pt.switch(both, cov, np.eye(y.type.shape[-1])))
    residual = pt.linalg.solve_triangular(factor, pt.switch(seen, y - mu, 0), lower=True, b_ndim=1)
    return [pt.sqr(residual).sum(-1), pt.log(pt.diagonal(factor, axis1=-2, axis2=-1)).sum(-1)]


def _nan_is_impossible(logp: Variable) -> Variable:
    return pt.switch(pt.isnan(logp), -np.inf, logp)


def _normal(y: Variable, seen: Variable, mu: Variable, cov: Variable) -> Variable:
    distance, half_log_det = _mahalanobis(y, seen, mu, cov)
    constant = 0.5 * math.log(2 * math.pi) * seen.sum(-1)
    return _nan_is_impossible(-0.5 * distance - half_log_det - constant)


def _student(y: Variable, seen: Variable, nu: Variable, mu: Variable, scale: Variable) -> Variable:
    distance, half_log_det = _mahalanobis(y, seen, mu, scale)
    k, nu = seen.sum(-1), nu.astype("float64")
    constant = pt.gammaln((nu + k) / 2) - pt.gammaln(nu / 2) - k / 2 * pt.log(nu * math.pi)
    return _nan_is_impossible(constant - half_log_det - (nu + k) / 2 * pt.log1p(distance / nu))


def _lumped(y: Variable, seen: Variable, total: Variable, weights: Variable) -> list[Variable]:
    """The surveyed cells, and one more that holds all the others, as (amounts, weights)."""
    rest = (total - _total(y, seen))[..., None]
    amounts = pt.concatenate([pt.switch(seen, y, 0.0), rest], axis=-1)
    pooled = _total(weights, ~seen)[..., None]
    return [amounts, pt.concatenate([pt.switch(seen, weights, 0.0), pooled], axis=-1)]


def _multinomial(y: Variable, seen: Variable, n: Variable, p: Variable) -> Variable:
    counts, shares = _lumped(y, seen, n, p)
    logp = pt.gammaln(n + 1.0) + (x_log_y(counts, shares) - pt.gammaln(counts + 1)).sum(-1)
    valid = (p >= 0).all(-1) & (abs(p.sum(-1) - 1) < 1e-6) | pt.eq(n, 0)
    return pt.switch(valid & (counts >= 0).all(-1), logp, -np.inf)


def _dirichlet_multinomial(y: Variable, seen: Variable, n: Variable, a: Variable) -> Variable:
    counts, weights = _lumped(y, seen, n, a)
    cells = pt.gammaln(counts + weights) - pt.gammaln(weights) - pt.gammaln(counts + 1)
    logp = pt.gammaln(n + 1.0) + pt.gammaln(a.sum(-1)) - pt.gammaln(n + a.sum(-1))
    logp += _total(cells, pt.neq(counts, 0))
    return pt.switch((a > 0).all(-1) & (counts >= 0).all(-1), logp, -np.inf)


def _dirichlet(y: Variable, seen: Variable, a: Variable) -> Variable:
    shares, weights = _lumped(y, seen, pt.ones(()), a)
    present = weights > 0
    logp = pt.gammaln(a.sum(-1)) + _total(
        x_log_y(weights - 1, shares) - pt.gammaln(weights), present
    )
    inside = pt.switch(present, shares >= 0, abs(shares) < 1e-6).all(-1)
    return pt.switch((a > 0).all(-1) & inside, logp, -np.inf)


def _cell_counts(y: Variable, seen: Variable, n: Variable, p: Variable) -> Variable:
    total, found, shares = thinning.as_binomial(y, seen, p)
    return Binomial(total.type.shape, n, found).logp(total) + shares


MARGINALS: dict[type, Callable[..., Variable]] = {
    pm.MvNormal.rv_type: _normal,
    pm.MvStudentT.rv_type: _student,
    pm.Multinomial.rv_type: _multinomial,
    pm.DirichletMultinomial.rv_type: _dirichlet_multinomial,
    pm.Dirichlet.rv_type: _dirichlet,
    thinning.CellCountsRV: _cell_counts,
}


def marginal_of(dist: Variable) -> Callable[..., Variable] | None:
    op = dist.owner.op
    return MARGINALS.get(getattr(op, "drawn_as", type(op)))
