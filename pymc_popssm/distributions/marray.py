"""Likelihoods of m-arrays: ringed animals by year of release and year of next encounter."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.shape_utils import convert_shape, convert_size, find_size
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.tensor.shape import SpecifyShape
from scipy.special import gammaln

from pymc_popssm import _compat
from pymc_popssm.compile.graphs import Evaluator
from pymc_popssm.distributions.discrepancies import freeman_tukey
from pymc_popssm.distributions.likelihood import Array, Likelihood
from pymc_popssm.distributions.movement import rounded_shares
from pymc_popssm.distributions.rates import (
    LOG_ZERO,
    are_chances,
    array_module,
    can_evaluate,
    checked_rate,
    log,
    only_if,
    shape_of,
)
from pymc_popssm.distributions.resizing import NewRows
from pymc_popssm.distributions.tables import (
    OR_PLAIN,
    are_counts,
    check_years,
    labelled_table,
    matched_rate,
)
from pymc_popssm.distributions.unseen import log_waiting, never_after, never_seen
from pymc_popssm.dynamics.arrays import digits
from pymc_popssm.dynamics.label_tags import tagged
from pymc_popssm.dynamics.labels import LABELLED, Dim, matched, unpacked
from pymc_popssm.io.years import times_of

#: (survival, detection) -> for an animal that is alive and unseen at the start of an interval, the
#: chances that it still is at the end, that it is seen, and that it is lost for good.
Fates = Callable[[Any, Any], tuple[Any, Any, Any]]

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


def _by_release(table: Any, n_classes: int, k: int) -> Any:
    releases, intervals = np.indices((k, k))
    return table[..., np.clip(intervals - releases, 0, n_classes - 1), intervals]


class MarrayRV(Likelihood):
    """A multinomial in each row. Parameters: the numbers released; and survival and detection,
    whose last axes are ``n_classes`` of age and the intervals."""

    title, is_opaque = "Marray", False

    def __init__(self, shape: Sequence[int | None], k: int, n_classes: int, fates: Fates) -> None:
        super().__init__((*shape, k, k + 1))
        self._k, self._n_classes, self._fates = k, n_classes, fates

    def infer_shape(self, *arguments: Any) -> list[Any]:
        """Its leading dims follow those of the data, which ``pm.set_data`` may change."""
        if self.resizable:
            return super().infer_shape(*arguments)
        return [None, (*arguments[-1][1], self._k + 1)]

    def log_chances(self, survival: Any, detection: Any) -> Any:
        """Of each cell, for arrays or tensors."""
        xp, is_out = array_module(survival), np.triu(np.ones((self._k, self._k), bool))
        passes, seen, lost = self._fates(survival, detection)
        passes, seen, lost = (
            _by_release(v, self._n_classes, self._k) for v in (log(passes), log(seen), lost)
        )
        waited = log_waiting(passes, is_out)
        cells = xp.where(is_out, waited[..., :-1] + seen, LOG_ZERO)
        return xp.concatenate([cells, log(never_after(waited, lost, is_out))[..., None]], axis=-1)

    def simulate(self, rng: np.random.Generator, *params: Array) -> Array:
        released, *rates = params
        if not all(((rate >= 0) & (rate <= 1)).all() for rate in rates):
            raise ValueError("The rates of an m-array must lie in [0, 1].")
        chances = np.exp(self.log_chances(*rates))
        return rng.multinomial(released, chances / chances.sum(axis=-1, keepdims=True))

    def at_new_sites(self, rng: np.random.Generator, released: Array, *rates: Array) -> Array:
        """From the rates as they were given, with a class for each time since release."""
        (*batch, k), tables = released.shape, []
        lags = (np.arange(k) - np.arange(k)[:, None]).clip(0)
        for rate in rates:
            n_axes = _n_axes("a rate", rate.shape, tuple(batch), k)
            matrix = np.expand_dims(rate, tuple(range(-2, -n_axes)))
            tables.append(np.broadcast_to(matrix, (*batch, k, k))[..., lags, np.arange(k)])
        return MarrayRV(batch, k, k, self._fates).simulate(rng, released, *tables)

    def terms(self, value: Variable, *params: Variable) -> Variable:
        released, *rates = params
        ways = pt.gammaln(released + 1.0) - pt.gammaln(value.astype("float64") + 1).sum(-1)
        possible = (value >= 0).all(-1) & pt.eq(value.sum(-1), released)
        logp = only_if(possible, ways + (value * self.log_chances(*rates)).sum(-1))
        return check_parameters(logp, are_chances(*rates), msg="rates in [0, 1]")

    def total_logp(self, node: Apply, value: Array) -> Variable:
        """For any counts, at a cost in proportion to the age classes and the intervals."""
        (released, *rates), k, n_classes = self.dist_params(node), self._k, self._n_classes
        passes, seen, lost = self._fates(*rates)
        releases, intervals = np.triu_indices(k)
        places: Any = ..., np.minimum(intervals - releases, n_classes - 1), intervals
        later = np.cumsum(value[..., -2::-1], axis=-1)[..., ::-1] - value[..., :-1]
        n_passed, n_seen = np.zeros((2, *value.shape[:-2], n_classes, k))
        np.add.at(n_passed, places, later[..., releases, intervals])
        np.add.at(n_seen, places, value[..., releases, intervals])
        older = np.arange(1, n_classes + 1).clip(0, n_classes - 1)
        onward, gone = (pt.moveaxis(v, -1, 0) for v in (passes, lost))
        never = never_seen(onward, gone, lambda passes, later: passes * later[..., older])
        fit = (n_passed * log(passes) + n_seen * log(seen)).sum()
        fit += (value[..., -1] * log(pt.moveaxis(never[:-1, ..., 0], 0, -1))).sum()
        ways = gammaln(value.sum(axis=-1) + 1).sum() - gammaln(value + 1).sum()
        return only_if(pt.eq(released, value.sum(axis=-1)).all() & are_chances(*rates), ways + fit)

    def discrepancies(self, data: Array, params: list[Array], rng: np.random.Generator) -> Any:
        released, *rates = params
        expected = released[..., None] * np.exp(self.log_chances(*rates))
        return [freeman_tukey(y, expected) for y in (data, self.simulate(rng, *params))]


@_compat.register_support_point(MarrayRV)
def _support_point(op: MarrayRV, rv: Any, rng: Any, *inputs: Variable) -> Variable:
    released, *rates = op.params_of(inputs)
    return rounded_shares(released, pt.exp(op.log_chances(*rates)))


class _Marray(pm.Discrete):
    _fates: Fates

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
        cls,
        released: Any,
        rates: dict[str, Any],
        axes: Any = (),
        effort: Any = True,
        shape: Any = None,
        size: Any = None,
    ) -> Variable:
        """The second rate is that of being seen, which is zero wherever there was no ``effort``."""
        if released is None:
            raise ValueError("Without `observed`, an m-array needs the numbers `released`.")
        released = pt.as_tensor_variable(released)
        is_fixed = isinstance(released, Constant)
        if not released.ndim or (is_fixed and not are_counts(released.data).all()):
            raise ValueError("`released` must be a count for each release.")
        *batch, k = shape_of(released)
        after_release = np.triu(np.ones((k, k), bool))
        used = after_release & (released.data[..., None] > 0 if is_fixed else True)
        survival, detection = (
            _by_class(key, matched_rate(key, rate, axes), tuple(batch), used & where)
            for (key, rate), where in zip(rates.items(), (True, effort), strict=True)
        )
        tables = [survival, detection if np.all(effort) else detection * effort]
        ages = np.arange(max(table.type.shape[-2] for table in tables))
        full = *np.broadcast_shapes(*(t.type.shape[:-2] for t in tables)), len(ages), k
        for i, table in enumerate(tables):
            table = table[..., ages.clip(0, table.type.shape[-2] - 1), :]
            # A class is reached only from its own interval on.
            table = pt.broadcast_to(pt.switch(after_release[ages], table, 0.5), full)
            tables[i] = pt.specify_shape(table, full)
        size = find_size(convert_shape(shape), convert_size(size), ndim_supp=1)
        sized = released if size is None else pt.broadcast_to(released, size)
        op = MarrayRV(sized.type.shape[:-1], k, len(ages), cls._fates)
        model = pm.Model.get_context(error_if_none=False)
        if not full[:-2] or model is None:  # shared rates suit any number of sites
            return op.variable(sized.astype("int64"), *tables)
        given = [released.astype("int64"), *(matched_rate(*each, axes) for each in rates.items())]
        new = NewRows(op.at_new_sites, given)
        return op.variable(sized.astype("int64"), *tables, model=model, new=new)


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

    @classmethod
    def dist(cls, survival: Any, recapture: Any, *, released: Any = None, **kwargs: Any) -> Any:
        return cls._from_rates(released, {"survival": survival, "recapture": recapture}, **kwargs)

    @staticmethod
    def _fates(survival: Any, detection: Any) -> tuple[Any, Any, Any]:
        return survival * (1 - detection), survival * detection, 1 - survival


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

    @classmethod
    def dist(cls, survival: Any, recovery: Any, *, released: Any = None, **kwargs: Any) -> Any:
        return cls._from_rates(released, {"survival": survival, "recovery": recovery}, **kwargs)

    @staticmethod
    def _fates(survival: Any, detection: Any) -> tuple[Any, Any, Any]:
        return survival, (1 - survival) * detection, (1 - survival) * (1 - detection)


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


def _by_class(name: str, value: Any, batch: tuple[int, ...], used: Any) -> Variable:
    """A rate by age class and interval. One by interval has a single class; any matrix but those
    of `by_age` has a class for each time since release."""
    rate, k = pt.as_tensor_variable(value), used.shape[-1]
    while rate.ndim > 1 and rate.owner and isinstance(rate.owner.op, SpecifyShape):
        if not hasattr(rate.owner.inputs[0].tag, "n_age_classes"):
            break
        rate = rate.owner.inputs[0]
    is_known = can_evaluate(rate) or None not in rate.type.shape
    shape = shape_of(rate) if is_known else (*batch, k, k)[-rate.ndim :]
    n_classes = getattr(rate.tag, "n_age_classes", 0)
    lags = (np.arange(k) - np.arange(k)[:, None]).clip(0)
    if n_classes and shape[-2:] == (k, k):
        _n_axes(name, shape, batch * (len(shape) > 2), k)
        ages = lags.clip(max=n_classes - 1)
        needed = np.stack([(used & (ages == age)).any(axis=-2) for age in range(n_classes)], -2)
        table = checked_rate(name, rate.owner.inputs[0], [(*shape[:-2], n_classes, k)], ~needed)
        return table[..., :k, :]
    n_axes = _n_axes(name, shape, batch, k)
    rate = checked_rate(name, rate, [shape], ~used.any(axis=(-2, -1)[: 2 - n_axes]))
    leading = shape[: len(shape) - n_axes]
    rows, columns = (1, 1, *shape[len(leading) :])[-2:]
    table = pt.broadcast_to(rate.reshape((*leading, rows, columns)), (*leading, rows, k))
    table = table[..., lags, np.arange(k)] if rows > 1 else table
    return pt.specify_shape(table, (*leading, rows, k))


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
        (~are_counts(counts), "which is not a count"),
        (np.tril(counts, -1) > 0, "below the diagonal"),
    ):
        if bad.any():
            *which, row, column = np.argwhere(bad)[0].tolist()
            cell = f"{digits(counts[*which, row, column])} in row {row}, column {column}"
            cell += f" of m-array {which}" * bool(which)
            raise ValueError(f"{name!r} has {cell}, {fault}. {_LAYOUT}.")
    fixed = released is not None and not isinstance(released, Variable)
    if fixed and not np.array_equal(released, counts.sum(axis=-1)):
        raise ValueError(f"The rows of {name!r} do not add up to `released`. {_LAYOUT}.")
    observed = observed if symbolic else counts.astype("int64")
    return observed, observed.sum(axis=-1) if released is None else released, ~unsampled[..., :-1]
