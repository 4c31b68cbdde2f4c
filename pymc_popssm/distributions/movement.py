"""Movement between regions (Newman, Fernández, Thomas and Buckland 2009)."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pymc.distributions.shape_utils import rv_size_is_none
from pytensor.graph.basic import Constant, Variable
from pytensor.tensor.random.basic import MultinomialRV

from pymc_popssm import _compat
from pymc_popssm.distributions.tables import by_place


class MovementRV(_compat.Titled, MultinomialRV):
    name, title = "movement_multinomial", "MovementMultinomial"
    drawn_as = MultinomialRV


def _is_stochastic(transition: Any) -> Any:
    """Whether each row is a probability vector, for a tensor or an array."""
    return (transition >= 0).all(-1) & (abs(transition.sum(-1) - 1) <= 1e-6)


def _check(counts: Variable, transition: Variable) -> None:
    if counts.ndim < 1 or transition.ndim < 2:
        raise ValueError("Movement needs `counts` by region and a `transition` matrix.")
    lengths = {counts.type.shape[-1], *transition.type.shape[-2:]} - {None}
    if len(lengths) > 1:
        raise ValueError(
            f"Movement needs a square `transition` with a row for each region, but `counts` has "
            f"shape {counts.type.shape} and `transition` has shape {transition.type.shape}."
        )
    if isinstance(counts, Constant) and not np.all((counts.data >= 0) & (counts.data % 1 == 0)):
        given = counts.data.tolist()
        raise ValueError(f"Movement `counts` must be whole and not negative, not {given}.")
    if isinstance(transition, Constant) and not _is_stochastic(transition.data).all():
        row = np.argwhere(~_is_stochastic(transition.data))[0]
        chances = transition.data[tuple(row)]
        raise ValueError(
            f"Each row of a movement `transition` must hold probabilities in [0, 1] that sum "
            f"to 1, but row {row[-1]} is {chances.tolist()}, whose sum is {chances.sum():.12g}."
        )


class MovementMultinomial(pm.Discrete):
    """The numbers of animals in each region after they move.

    The default is equation 8 of Newman et al. (2009): one multinomial of all the animals, whose
    probabilities are ``counts @ transition / counts.sum()``. It has the mean of independent moves
    but more variance: even an identity ``transition`` reshuffles the animals.

    With ``per_origin=True`` each animal moves independently, by one multinomial for each origin.
    The value is then the matrix of flows, whose column sums are the numbers after moving.

    Parameters
    ----------
    counts : tensor_like of int, shape (..., R)
        The animals in each region before they move.
    transition : tensor_like, shape (..., R, R)
        Row i holds the probability of each destination from region i, and sums to one.
    per_origin : bool, default False
        Whether the value is the flows, of shape (..., R, R), or the totals, of shape (..., R).

    Examples
    --------
    >>> moved = ps.MovementMultinomial.dist([30, 10], [[0.8, 0.2], [0.0, 1.0]])
    >>> int(pm.draw(moved).sum())
    40
    """

    rv_op = MovementRV()

    @classmethod
    def dist(cls, counts: Any, transition: Any, *, per_origin: bool = False, **kwargs: Any) -> Any:
        counts, transition = by_place("`counts`", counts, "`transition`", transition)
        _check(counts, transition)
        valid = _is_stochastic(transition).all() & (counts >= 0).all()
        check = _compat.CheckParameterValue("counts >= 0, and rows of transition sum to 1", True)
        transition = check(transition.astype("float64"), valid)
        if per_origin:
            n, weights = counts, transition
        else:
            n = counts.sum(-1)
            # With no animals at all, any probabilities will do.
            present = counts + pt.eq(n, 0)[..., None]
            weights = (present[..., :, None] * transition).sum(-2)
        shares = weights / weights.sum(-1, keepdims=True)
        return super().dist([n.astype("int64"), shares], **kwargs)


def rounded_shares(n: Variable, p: Variable) -> Variable:
    """A multinomial's support point. Rounded running totals keep the sum, and put no animal where
    none can go."""
    running = pt.round(n[..., None] * pt.cumsum(p, axis=-1))
    return pt.concatenate([running[..., :1], pt.diff(running, axis=-1)], axis=-1)


@_compat.register_support_point(MovementRV)
def _support_point(op: Any, rv: Variable, rng: Any, size: Any, n: Variable, p: Variable) -> Any:
    point = rounded_shares(n, p)
    return point if rv_size_is_none(size) else pt.broadcast_to(point, (*size, p.shape[-1]))


def movement_kernel(
    quality: ArrayLike | Variable,
    distances: ArrayLike | Variable,
    attraction: ArrayLike | Variable,
    decay: ArrayLike | Variable,
) -> Variable:
    """Movement probabilities for animals that leave only for a better region.

    The odds of moving from region i to region r, against staying, are
    ``attraction * max(quality[r] - quality[i], 0) * exp(-decay * distances[i, r])``, as in
    Newman et al. (2009). Movement depends on density when ``quality`` does.

    Parameters
    ----------
    quality : tensor_like, shape (..., R)
        What animals seek, such as the survival of their young.
    distances : tensor_like, shape (R, R)
        A labelled table is put in the order of a labelled ``quality``, or else of its own rows.
    attraction, decay : tensor_like
        Not negative; the paper's gamma_dd and gamma_dist.

    Returns
    -------
    TensorVariable, shape (..., R, R)
        Rows are origins, and sum to one.

    Examples
    --------
    >>> ps.movement_kernel([0.2, 0.7], [[0, 1], [1, 0]], attraction=2.0, decay=0.0).eval()
    array([[0.5, 0.5],
           [0. , 1. ]])
    """
    levels, apart = by_place("`quality`", quality, "`distances`", distances)
    lengths = {*levels.type.shape[-1:], *apart.type.shape} - {None}
    if levels.ndim < 1 or apart.ndim != 2 or len(lengths) > 1:
        raise ValueError(
            f"`distances` must be a square matrix with a row for each region, but it has shape "
            f"{apart.type.shape} and `quality` has shape {levels.type.shape}."
        )
    gain = pt.maximum(levels[..., None, :] - levels[..., :, None], 0)
    pull = attraction * pt.exp(-apart.astype("float64") * decay)
    odds = pt.eye(lengths.pop() if lengths else apart.shape[0]) + gain * pull
    return odds / odds.sum(-1, keepdims=True)
