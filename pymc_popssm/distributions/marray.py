"""Likelihoods of m-arrays: ringed animals by year of release and year of next encounter."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.pytensorf import normalize_rng_param
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.tensor.random.utils import normalize_size_param
from pytensor.tensor.shape import SpecifyShape
from scipy.special import gammaln

from pymc_popssm import _compat
from pymc_popssm.compile.graphs import Evaluator
from pymc_popssm.compile.recurrence import Tensors, recur
from pymc_popssm.distributions.movement import rounded_shares
from pymc_popssm.distributions.rates import (
    LOG_ZERO,
    can_evaluate,
    checked_rate,
    log,
    log_complement,
    shape_of,
    waiting,
)
from pymc_popssm.distributions.tables import OR_PLAIN, check_years, labelled_table, matched_rate
from pymc_popssm.dynamics.arrays import digits
from pymc_popssm.dynamics.label_tags import tagged
from pymc_popssm.dynamics.labels import LABELLED, Dim, matched, unpacked
from pymc_popssm.io.years import times_of

_LAYOUT = (
    "An m-array has a row for each of K releases, a column for each of the K intervals that "
    "follow, with zeros below the diagonal, and a last column of animals never seen again"
)


def by_age(rates: Sequence[Any], n_intervals: int) -> Variable:
    """The matrix, by release and interval, of a rate that depends on the time since release.

    Parameters
    ----------
    rates : list
        One rate for each age class, youngest first; the last class is open-ended. Each is a scalar,
        or K values by interval. For m-arrays with leading dims, such as sites, it may have those
        before an axis of length K or one.
    n_intervals : int
        K.

    Returns
    -------
    TensorVariable, shape (..., K, K)
        Entries below the diagonal come before release, and have no effect.

    Examples
    --------
    >>> ps.by_age([0.2, [0.5, 0.6, 0.7]], 3).eval()
    array([[0.2, 0.6, 0.7],
           [0.2, 0.2, 0.7],
           [0.2, 0.2, 0.2]])
    """
    if isinstance(rates, Variable):
        rates = [rates[age] for age in range(shape_of(rates)[0])] if rates.ndim else []
    if not hasattr(rates, "__len__") or not len(rates) or n_intervals < 1:
        raise ValueError(
            "`by_age` needs a list with a rate for each age, and one or more intervals."
        )
    rows = [pt.as_tensor_variable(rate).astype("float64") for rate in _in_one_order(rates)]
    shapes = [shape_of(row) if row.ndim > 1 or can_evaluate(row) else () for row in rows]
    for age, shape in enumerate(shapes):
        if shape and shape[-1] not in (n_intervals, *[1] * (len(shape) > 1)):
            raise ValueError(
                f"`by_age`: the rate for age class {age} has shape {shape}, but must be a scalar "
                f"or {n_intervals} values, or have a last axis of length {n_intervals} or 1."
            )
    batch = np.broadcast_shapes(*(shape[:-1] for shape in shapes))
    table = pt.stack([pt.broadcast_to(row, (*batch, n_intervals)) for row in rows], axis=-2)
    matrix = _by_release(table, len(rows), n_intervals)
    matrix.tag.n_age_classes = len(rows)
    return matrix


def _in_one_order(rates: Sequence[Any]) -> list[Any]:
    """Labelled rates in the order of the first, whose labels the m-array can then check."""
    first = next((rate for rate in rates if isinstance(rate, LABELLED)), None)
    axes = [] if first is None else unpacked("`by_age`", first)[1]
    dims = [Dim("`by_age`", list(axis), borrowed=True) for axis in axes]
    for axis in axes:
        check_years("A rate of `by_age`", axis)
    return [
        tagged(matched("A rate of `by_age`", rate, dims), axes)
        if isinstance(rate, LABELLED)
        else rate
        for rate in rates
    ]


def _by_release(table: Variable, n_classes: int, k: int) -> Variable:
    releases, intervals = np.indices((k, k))
    return table[..., np.clip(intervals - releases, 0, n_classes - 1), intervals]


class MarrayRV(SymbolicRandomVariable):
    """A multinomial in each row, given the logarithms of its probabilities.

    ``by_class`` restates the rates by age class and interval, if they take that form: the three
    arrays of `_Marray._fates`, stacked. Otherwise it has no classes.
    """

    name = "m_array"
    extended_signature = "[rng],[size],(),(k),(),(f,a,j)->[rng],(k)"
    _print_name = ("Marray", r"\operatorname{Marray}")

    @classmethod
    def rv_op(
        cls,
        released: Any,
        log_p: Any,
        valid: Any,
        by_class: Any,
        *,
        size: Any = None,
        rng: Any = None,
    ) -> Any:
        rng, size = normalize_rng_param(rng), normalize_size_param(size)
        p = check_parameters(pt.exp(log_p), valid, msg="rates lie in [0, 1]")
        next_rng, draws = _compat.multinomial(released, p / p.sum(-1, keepdims=True), size, rng)
        inputs = [rng, size, released, log_p, valid, by_class]
        return cls(inputs=inputs, outputs=[next_rng, draws])(*inputs)

    def total_logp(self, node: Apply, counts: Any) -> Variable | None:
        """The log-density of all rows, at a cost linear in the intervals, for compiled code."""
        released, _, valid, by_class = self.dist_params(node)
        n_classes, k = by_class.type.shape[-2:]
        if not n_classes:
            return None
        passes, seen, lost = (by_class[..., 0, i, :, :] for i in range(3))
        releases, intervals = np.triu_indices(k)
        places: Any = ..., np.minimum(intervals - releases, n_classes - 1), intervals
        later = np.cumsum(counts[..., -2::-1], axis=-1)[..., ::-1] - counts[..., :-1]
        n_passed, n_seen = np.zeros((2, *counts.shape[:-2], n_classes, k))
        np.add.at(n_passed, places, later[..., releases, intervals])
        np.add.at(n_seen, places, counts[..., releases, intervals])
        shape, older = passes.type.shape[:-1], np.arange(1, n_classes + 1).clip(0, n_classes - 1)

        def earlier(never: Tensors, rows: Tensors) -> tuple[Tensors, Tensors]:
            """By class, the chance of never being seen from this interval on."""
            now = pt.specify_shape(rows[0] + rows[1] * never[0][..., older], shape)
            return [now], [now[..., 0]]

        series = [pt.moveaxis(v[..., ::-1], -1, 0) for v in (lost, pt.exp(passes))]
        [never] = recur(earlier, [pt.constant(np.ones(shape))], series, k)[1]
        fit = (n_passed * passes + n_seen * seen).sum()
        fit += (counts[..., -1] * log(pt.moveaxis(never[::-1], 0, -1))).sum()
        ways = gammaln(counts.sum(axis=-1) + 1).sum() - gammaln(counts + 1).sum()
        possible = (fit > LOG_ZERO / 2) & pt.eq(released, counts.sum(axis=-1)).all()
        return pt.switch(possible & valid.all(), ways + fit, -np.inf)


@_compat.register_logp(MarrayRV)
def _logp(op: Any, values: Any, rng: Any, size: Any, *params: Variable, **kwargs: Any) -> Variable:
    [counts], (released, log_p, valid, _) = values, params
    ways = pt.gammaln(released + 1.0) - pt.gammaln(counts.astype("float64") + 1).sum(-1)
    fit = (counts * log_p).sum(-1)
    possible = (fit > LOG_ZERO / 2) & (counts >= 0).all(-1) & pt.eq(counts.sum(-1), released)
    return check_parameters(pt.switch(possible, ways + fit, -np.inf), valid, msg="rates in [0, 1]")


@_compat.register_support_point(MarrayRV)
def _support_point(op: Any, rv: Any, rng: Any, size: Any, *params: Variable) -> Variable:
    return rounded_shares(params[0], pt.exp(params[1]), size)


class _Marray(pm.Discrete):
    """PyMC does not let ``rv_type`` and ``rv_op`` be inherited, so each subclass sets them."""

    def __new__(
        cls, name: str, *args: Any, released: Any = None, observed: Any = None, **kwargs: Any
    ) -> Any:
        dims: list[Dim | None] = []
        if observed is not None:
            observed, dims = _labelled_marray(name, observed, kwargs.get("dims"))
            released = matched(f"`released` of {name!r}", released, dims[:-1])
            observed, released, kwargs["effort"] = _checked_marray(name, observed, released)
        kwargs |= {"released": released, "observed": observed, "axes": dims}
        try:
            return super().__new__(cls, name, *args, **kwargs)
        except ValueError as error:
            raise ValueError(f"{name!r}: {error}") from None

    @classmethod
    def _from_rates(
        cls, released: Any, rates: dict[str, Any], axes: Any = (), effort: Any = True, **kwargs: Any
    ) -> Variable:
        """The second rate is that of being seen, which is zero wherever there was no ``effort``."""
        if released is None:
            raise ValueError("Without `observed`, an m-array needs the numbers `released`.")
        released = pt.as_tensor_variable(released)
        is_fixed = isinstance(released, Constant)
        if not released.ndim or (is_fixed and not _are_counts(released.data).all()):
            raise ValueError("`released` must be a count for each release.")
        *batch, size = shape_of(released)
        after_release = np.triu(np.ones((size, size), bool))
        used = after_release & (released.data[..., None] > 0 if is_fixed else True)
        (survival, by_survival), (detection, by_detection) = (
            _checked_rate(key, matched_rate(key, rate, axes), tuple(batch), used & where)
            for (key, rate), where in zip(rates.items(), (True, effort), strict=True)
        )
        if not np.all(effort):
            detection *= effort
            by_detection = None if by_detection is None else by_detection * effort
        checked, tables = (survival, detection), (by_survival, by_detection)
        by_class, reached, within = pt.zeros((1, 3, 0, size)), after_release, checked
        if all(table is not None for table in tables):
            # A class is reached only from its own interval on.
            reached = after_release[: max(table.type.shape[-2] for table in tables)]
            shape = np.broadcast_shapes(*(t.type.shape[:-2] for t in tables)) + reached.shape
            ages = np.arange(len(reached))
            within = tuple(t[..., ages.clip(0, t.type.shape[-2] - 1), :] for t in tables)
            wholes = (pt.broadcast_to(pt.switch(reached, t, 0.5), shape) for t in within)
            by_class = pt.stack(cls._fates(*wholes), axis=-3)[..., None, :, :, :]
            by_class = pt.specify_shape(by_class, (*shape[:-2], 1, 3, *shape[-2:]))
        valid = pt.all([(((r >= 0) & (r <= 1)) | ~reached).all() for r in within])

        passes, seen, lost = cls._fates(*checked)
        waited, never = waiting(passes, lost, after_release)
        cells = pt.switch(after_release, waited + seen, LOG_ZERO)
        log_p = pt.concatenate([cells, never[..., None]], axis=-1)
        return super().dist([released.astype("int64"), log_p, valid, by_class], **kwargs)

    @staticmethod
    def _fates(survival: Variable, detection: Variable) -> tuple[Variable, Variable, Variable]:
        """For an animal alive and unseen at the start of an interval: the log-probabilities that
        it still is at the end and that it is seen, and the probability that it is lost for good."""
        raise NotImplementedError


class CormackJollySeber(_Marray):
    """An m-array of live recaptures.

    An animal released at the start of interval i is next caught at the end of interval j if it
    survives intervals i to j, is missed after all but the last, and is then caught.

    Parameters
    ----------
    survival, recapture : tensor_like
        Each a scalar, K values by interval, or a K x K matrix by release and interval, such as
        `by_age` makes. ``recapture`` is for the end of the interval; zero means no effort. If the
        data have leading dims, a rate may have them too: alone, or before an axis of intervals, or
        before both axes. Any axis may then have length one.
    released : tensor_like of int, shape (..., K), optional
        Defaults to the row sums of ``observed``.
    observed : array_like of int, shape (..., K, K + 1), optional
        Releases by intervals, with a last column of animals never seen again; for each site or sex
        of any leading dims. A column of NaN is an occasion with no effort. The pointwise
        log-likelihood has one term for each release, with its multinomial coefficient.

    Examples
    --------
    >>> marray = ps.CormackJollySeber.dist(0.5, 1.0, released=[2, 0])
    >>> np.exp(pm.logp(marray, [[1, 0, 1], [0, 0, 0]]).eval())
    array([0.5, 1. ])
    """

    rv_type, rv_op = MarrayRV, MarrayRV.rv_op

    @classmethod
    def dist(cls, survival: Any, recapture: Any, *, released: Any = None, **kwargs: Any) -> Any:
        return cls._from_rates(released, {"survival": survival, "recapture": recapture}, **kwargs)

    @staticmethod
    def _fates(survival: Variable, detection: Variable) -> tuple[Variable, Variable, Variable]:
        alive = log(survival)
        return alive + log_complement(detection), alive + log(detection), 1 - survival


class RingRecovery(_Marray):
    """An m-array of animals found dead.

    An animal released at the start of interval i is recovered in interval j if it survives until
    then, dies in that interval, and is reported.

    Parameters
    ----------
    survival, recovery : tensor_like
        Shaped as for `CormackJollySeber`. ``recovery`` is the probability that a death is reported.
    released, observed
        As for `CormackJollySeber`.

    Examples
    --------
    >>> marray = ps.RingRecovery.dist(0.5, 0.2, released=[1, 0])
    >>> np.exp(pm.logp(marray, [[0, 1, 0], [0, 0, 0]]).eval())
    array([0.05, 1.  ])
    """

    rv_type, rv_op = MarrayRV, MarrayRV.rv_op

    @classmethod
    def dist(cls, survival: Any, recovery: Any, *, released: Any = None, **kwargs: Any) -> Any:
        return cls._from_rates(released, {"survival": survival, "recovery": recovery}, **kwargs)

    @staticmethod
    def _fates(survival: Variable, detection: Variable) -> tuple[Variable, Variable, Variable]:
        seen = log_complement(survival) + log(detection)
        return log(survival), seen, (1 - survival) * (1 - detection)


def _are_counts(values: Any) -> Any:
    return np.isfinite(values) & (values >= 0) & (np.round(values) == values)


def _n_axes(name: str, shape: tuple[int, ...], batch: tuple[int, ...], k: int) -> int:
    """How many of a rate's axes are its intervals and its releases, and not the leading dims."""
    readings = {len(shape)} if shape in ((), (k,), (k, k)) else set()
    own, rest = shape[: len(batch)], shape[len(batch) :]
    fits = len(own) == len(batch) and all(n in (1, m) for n, m in zip(own, batch, strict=False))
    if batch and fits and len(rest) <= 2 and set(rest) <= {1, k}:
        readings.add(len(rest))
    if len(readings) > 1 and k > 1:
        raise ValueError(
            f"`{name}` has shape {shape}, whose first axis could be the leading dim or the "
            "releases or intervals. Give it an axis for each, of length one if it is shared."
        )
    if not readings:
        leading = f", or have the leading shape {batch} before those" * bool(batch)
        raise ValueError(
            f"`{name}` has shape {shape}, but with {k} releases it must be a scalar, {k} values by "
            f"interval, or a {k} x {k} matrix by release and interval{leading}."
        )
    return max(readings)


def _checked_rate(name: str, value: Any, batch: tuple[int, ...], used: Any) -> tuple[Any, Any]:
    """A rate that broadcasts to the releases and intervals; and its table by age class and
    interval, if it is by interval or is what `by_age` makes."""
    rate, k = pt.as_tensor_variable(value), used.shape[-1]
    while rate.ndim > 1 and rate.owner and isinstance(rate.owner.op, SpecifyShape):
        if not hasattr((inner := rate.owner.inputs[0]).tag, "n_age_classes"):
            break
        rate = inner
    is_known = can_evaluate(rate) or None not in rate.type.shape
    shape = shape_of(rate) if is_known else (*batch, k, k)[-rate.ndim :]
    if (n_classes := getattr(rate.tag, "n_age_classes", 0)) and shape[-2:] == (k, k):
        _n_axes(name, shape, batch * (len(shape) > 2), k)
        ages = (np.arange(k) - np.arange(k)[:, None]).clip(0, n_classes - 1)
        needed = np.stack([(used & (ages == age)).any(axis=-2) for age in range(n_classes)], -2)
        table = checked_rate(name, rate.owner.inputs[0], [(*shape[:-2], n_classes, k)], "", ~needed)
        return _by_release(table, n_classes, k), table
    n_axes = _n_axes(name, shape, batch, k)
    ignored = ~used.any(axis=(-2, -1)[: 2 - n_axes])
    rate = checked_rate(name, rate, [shape], ignored=ignored)
    if n_axes == 2 and shape[-2] > 1:
        return rate, None
    leading = shape[: len(shape) - n_axes]
    if leading:
        rate = rate.reshape((*leading, 1, shape[-1] if n_axes else 1))
    return rate, pt.specify_shape(pt.broadcast_to(rate, (*leading, 1, k)), (*leading, 1, k))


def _labelled_marray(name: str, observed: Any, dims: Any) -> tuple[Any, list[Dim | None]]:
    """The m-array, and the dims of a rate: any leading ones, the releases and the intervals."""
    if not isinstance(observed, LABELLED) or observed.ndim < 2:
        return observed, []
    names = [dims] if isinstance(dims, str) else list(dims or ())
    counts, axes = labelled_table(name, observed, names[: observed.ndim - 2])
    releases, ends = (list(dim.labels) for dim in axes[-2:] if dim is not None)
    remedy = "Give each year a row of releases, and a column, which is NaN if it had no effort."
    follows_on = np.array_equal(times_of(releases)[1:], times_of(ends[:-1])[:-1])
    for years in (releases, releases[:1] * follows_on + ends[:-1]):
        check_years(repr(name), years, f"{remedy} {OR_PLAIN}")
    intervals = Dim(name, releases, [Dim(name, ends[:-1])], borrowed=True)
    return counts, [*axes[:-2], intervals, intervals]


def _checked_marray(name: str, observed: Any, released: Any) -> tuple[Any, Any, Any]:
    """The m-array, the numbers released, and whether each interval ended with any effort."""
    symbolic = isinstance(observed, Variable)
    try:
        counts = np.asarray(Evaluator()(observed) if symbolic else observed, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name!r} is not a table of numbers. {_LAYOUT}.") from error
    if counts.ndim < 2 or not counts.size or counts.shape[-2] != counts.shape[-1] - 1:
        raise ValueError(f"{name!r} has shape {counts.shape}, not (K, K + 1). {_LAYOUT}.")
    is_blank = np.isnan(counts) | np.tril(np.ones(counts.shape, bool), -1)
    unsampled = is_blank.all(axis=-2, keepdims=True)
    unsampled[..., -1] = False
    counts = np.where(unsampled & np.isnan(counts), 0, counts)
    for bad, fault in (
        (~_are_counts(counts), "which is not a count"),
        (np.tril(counts, -1) > 0, "below the diagonal"),
    ):
        for *which, row, column in np.argwhere(bad)[:1].tolist():
            cell = f"{digits(counts[*which, row, column])} in row {row}, column {column}"
            cell += f" of m-array {which}" * bool(which)
            raise ValueError(f"{name!r} has {cell}, {fault}. {_LAYOUT}.")
    fixed = released is not None and not isinstance(released, Variable)
    if fixed and not np.array_equal(released, counts.sum(axis=-1)):
        raise ValueError(f"The rows of {name!r} do not add up to `released`. {_LAYOUT}.")
    observed = observed if symbolic else counts.astype("int64")
    return observed, observed.sum(axis=-1) if released is None else released, ~unsampled[..., :-1]
