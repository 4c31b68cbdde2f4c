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

_FEW_CLASSES = 12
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
        or K values by interval.
    n_intervals : int
        K.

    Returns
    -------
    TensorVariable, shape (K, K)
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
    rows = [pt.as_tensor_variable(rate).astype("float64") for rate in rates]
    for age, row in enumerate(rows):
        if (row.ndim > 1 or can_evaluate(row)) and shape_of(row) not in ((), (n_intervals,)):
            raise ValueError(
                f"`by_age`: the rate for age class {age} has shape {shape_of(row)}, but must be a "
                f"scalar or {n_intervals} values."
            )
    releases, intervals = np.indices((n_intervals, n_intervals))
    table = pt.stack([pt.broadcast_to(row, (n_intervals,)) for row in rows])
    matrix = table[np.clip(intervals - releases, 0, len(rows) - 1), intervals]
    matrix.tag.n_age_classes = len(rows)
    return matrix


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
        if counts.ndim != 2 or not n_classes:
            return None
        passes, seen, lost = (by_class[(0,) * (by_class.ndim - 3) + (i,)] for i in range(3))
        releases, intervals = np.triu_indices(k)
        places = np.minimum(intervals - releases, n_classes - 1), intervals
        later = np.cumsum(counts[:, -2::-1], axis=1)[:, ::-1] - counts[:, :-1]
        n_passed, n_seen = np.zeros((2, n_classes, k))
        np.add.at(n_passed, places, later[releases, intervals])
        np.add.at(n_seen, places, counts[releases, intervals])

        def earlier(never: Tensors, rows: Tensors) -> tuple[Tensors, Tensors]:
            return [rows[0] + rows[1] * never[0]], []

        unseen, one = pt.exp(passes), pt.ones((), "float64")
        never = recur(earlier, [one], [lost[-1, ::-1], unseen[-1, ::-1]], k)[0][0][::-1]
        for age in reversed(range(n_classes - 1)):
            never = pt.concatenate([lost[age] + unseen[age] * never[1:], one[None]])
        fit = (n_passed * passes + n_seen * seen).sum() + (counts[:, -1] * log(never[:-1])).sum()
        ways = gammaln(counts.sum(axis=1) + 1).sum() - gammaln(counts + 1).sum()
        possible = (fit > LOG_ZERO / 2) & pt.eq(released, counts.sum(axis=1)).all()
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
        if observed is not None:
            observed, released = _checked_marray(name, observed, released)
        try:
            return super().__new__(cls, name, *args, released=released, observed=observed, **kwargs)
        except ValueError as error:
            raise ValueError(f"{name!r}: {error}") from None

    @classmethod
    def _from_rates(cls, released: Any, rates: dict[str, Any], **kwargs: Any) -> Variable:
        if released is None:
            raise ValueError("Without `observed`, an m-array needs the numbers `released`.")
        released = pt.as_tensor_variable(released)
        if released.ndim != 1 or (
            isinstance(released, Constant) and not _are_counts(released.data).all()
        ):
            raise ValueError("`released` must be a count for each release.")
        [size] = shape_of(released)
        after_release = np.triu(np.ones((size, size), bool))
        checked = [_checked_rate(key, rate, after_release) for key, rate in rates.items()]
        tables = _class_tables(checked, size)
        used = after_release if tables is None else after_release[: tables[0].type.shape[0]]
        valid = pt.all(
            [(((r >= 0) & (r <= 1)) | _ignored(r, used)).all() for r in tables or checked]
        )
        by_class = pt.zeros((3, 0, size))
        if tables is not None:  # a class is reached only from its own interval on
            by_class = pt.stack(cls._fates(*(pt.switch(used, table, 0.5) for table in tables)))

        passes, seen, lost = cls._fates(*checked)
        waited, never = waiting(passes, lost, after_release)
        cells = pt.switch(after_release, waited + seen, LOG_ZERO)
        log_p = pt.concatenate([cells, never[:, None]], axis=1)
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
        `by_age` makes. ``recapture`` is for the end of the interval; zero means no effort.
    released : tensor_like of int, shape (K,), optional
        Defaults to the row sums of ``observed``.
    observed : array_like of int, shape (K, K + 1), optional
        Releases by intervals, with a last column of animals never seen again. The pointwise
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


def _class_tables(rates: Sequence[Variable], k: int) -> list[Variable] | None:
    """The rates by age class and interval, if each is by interval or is what `by_age` makes."""
    tables = []
    for rate in rates:
        while rate.ndim == 2 and rate.owner and isinstance(rate.owner.op, SpecifyShape):
            rate = rate.owner.inputs[0]
        if rate.ndim < 2:
            tables.append(pt.broadcast_to(rate, (1, k)))
        elif (n_classes := getattr(rate.tag, "n_age_classes", np.inf)) <= _FEW_CLASSES:
            tables.append(pt.specify_shape(rate.owner.inputs[0], (n_classes, k)))
        else:
            return None
    ages = np.arange(min(max(table.type.shape[0] for table in tables), k))
    return [pt.specify_shape(t[ages.clip(0, t.type.shape[0] - 1)], (len(ages), k)) for t in tables]


def _are_counts(values: Any) -> Any:
    return np.isfinite(values) & (values >= 0) & (np.round(values) == values)


def _ignored(rate: Variable, after_release: Any) -> Any:
    return ~after_release if rate.ndim == 2 else np.array(False)


def _checked_rate(name: str, value: Any, after_release: Any) -> Variable:
    size = len(after_release)
    advice = (
        f"with {size} releases it must be a scalar, {size} values by interval, or a {size} x "
        f"{size} matrix by release and interval"
    )
    return checked_rate(name, value, [(), (size,), (size, size)], advice, ~after_release)


def _checked_marray(name: str, observed: Any, released: Any) -> tuple[Any, Any]:
    """The m-array and the numbers released."""
    symbolic = isinstance(observed, Variable)
    try:
        counts = np.asarray(Evaluator()(observed) if symbolic else observed, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name!r} is not a table of numbers. {_LAYOUT}.") from error
    if counts.ndim != 2 or not 0 < len(counts) == counts.shape[1] - 1:
        raise ValueError(f"{name!r} has shape {counts.shape}, not (K, K + 1). {_LAYOUT}.")
    for bad, fault in (
        (~_are_counts(counts), "which is not a count"),
        (np.tril(counts, -1) > 0, "below the diagonal"),
    ):
        for row, column in np.argwhere(bad)[:1]:
            cell = f"{counts[row, column]:g} in row {row}, column {column}"
            raise ValueError(f"{name!r} has {cell}, {fault}. {_LAYOUT}.")
    fixed = released is not None and not isinstance(released, Variable)
    if fixed and not np.array_equal(released, counts.sum(axis=1)):
        raise ValueError(f"The rows of {name!r} do not add up to `released`. {_LAYOUT}.")
    observed = observed if symbolic else counts.astype("int64")
    return observed, observed.sum(axis=1) if released is None else released
