"""The Crosbie-Manly-Arnason-Schwarz model of an open population (Barker and Schofield 2007)."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pytensor.graph.basic import Apply, Variable

from pymc_popssm import _compat
from pymc_popssm.compile.graphs import Evaluator
from pymc_popssm.distributions import open_population
from pymc_popssm.distributions.rates import LOG_ZERO, checked_rate, log, log_complement, shape_of
from pymc_popssm.distributions.tables import between, column
from pymc_popssm.dynamics.arrays import fixed_data
from pymc_popssm.dynamics.labels import LABELLED, Dim
from pymc_popssm.dynamics.tracing import is_constant
from pymc_popssm.dynamics.variables import Random

Rates = tuple[Variable, Variable, Variable]


def checked_rates(
    k: int,
    survival: Any,
    capture: Any,
    entry: Any,
    intervals: Any,
    sampled: Any = True,
    occasions: Dim | None = None,
) -> Rates:
    """Survival over each interval; capture at, and the share entering before, each occasion."""
    dims = {k: occasions, k - 1: between(occasions)}
    survival, capture = (
        pt.broadcast_to(checked_rate(name, rate, [(), (n,)], dims=[dims[n]]), (n,))
        for name, rate, n in (("survival", survival, k - 1), ("capture", capture, k))
    )
    if intervals is not None:
        intervals = column("`intervals`", intervals, dims[k - 1])
        survival = survival ** open_population.checked_intervals(intervals, k)
    capture = capture if np.all(sampled) else capture * sampled
    by = dims.get(len(entry)) if isinstance(entry, LABELLED) and entry.ndim else occasions
    entry = checked_rate("entry", entry, [(k,), (k - 1,)], dims=[by])
    if shape_of(entry) == (k,) and is_constant(entry) and abs(Evaluator()(entry).sum() - 1) >= 1e-6:
        raise ValueError(f"`entry` must add up to one, not to {Evaluator()(entry).sum():.12g}.")
    if shape_of(entry) == (k - 1,):
        waiting = pt.exp(pt.cumsum(pt.concatenate([[0.0], log_complement(entry)])))
        entry = waiting * pt.concatenate([entry, [1.0]])
    return survival, capture, pt.specify_shape(entry, k)


def log_binomial(x: Any, n: Any, p: Variable) -> Variable:
    x, n = pt.as_tensor(x).astype("float64"), pt.as_tensor(n).astype("float64")
    ways = pt.gammaln(n + 1) - pt.gammaln(x + 1) - pt.gammaln(n - x + 1)
    return pt.switch((x >= 0) & (x <= n), ways + x * log(p) + (n - x) * log_complement(p), LOG_ZERO)


def checked_logp(logp: Variable, rates: Rates) -> Variable:
    inside = [((rate >= 0) & (rate <= 1)).all() for rate in rates]
    logp = pt.switch(logp > LOG_ZERO / 2, logp, -np.inf)
    return check_parameters(logp, *inside, abs(rates[2].sum() - 1) < 1e-6, msg="rates in [0, 1]")


def log_likelihood(counts: Variable, rates: Rates) -> tuple[Variable, Variable]:
    """Given the total caught and the numbers released; and the chance of ever being caught.

    The statistics are one multinomial and a chain of binomials, whatever the number of animals.
    """
    unmarked, marked, released, recaptured = (counts[:, i].astype("float64") for i in range(4))
    first, again, now = open_population.cell_chances(*rates)
    logp = pt.gammaln(unmarked.sum() + 1) - pt.gammaln(unmarked + 1).sum()
    logp += (unmarked * log(first / first.sum())).sum()
    due = open_population.due(marked, recaptured)
    logp += (log_binomial(recaptured, released, again) + log_binomial(marked, due, now)).sum()
    return logp, first.sum()


class JollySeberRV(Random):
    """Inputs: the three rates, the chance of release, and the total caught or the
    superpopulation."""

    title, ndim_supp = "JollySeber", 2
    #: The data as the user gave them. Checks of fit need more than their statistics.
    observed: Any = None

    def __init__(self, k: int, counts_the_unseen: bool) -> None:
        self.k, self.counts_the_unseen = k, counts_the_unseen
        self.output_types = [pt.TensorType("int64", (k, 4))]

    def draw(self, rng: np.random.Generator, node: Apply, inputs: list[Any]) -> Sequence[Any]:
        survival, capture, entry, release, total = inputs
        first, again, now = open_population.cell_chances(survival, capture, entry)
        total = (
            rng.binomial(round(float(total)), min(first.sum(), 1))
            if self.counts_the_unseen
            else total
        )
        counts, due = np.zeros((self.k, 4), np.int64), 0
        for j, unmarked in enumerate(rng.multinomial(int(total), first / first.sum())):
            marked = rng.binomial(due, now[j])
            released = rng.binomial(unmarked + marked, release[j])
            counts[j] = unmarked, marked, released, rng.binomial(released, min(again[j], 1))
            due += counts[j, 3] - marked
        return [counts]


@_compat.register_logp(JollySeberRV)
def _logp(op: JollySeberRV, values: Any, rng: Any, *inputs: Variable, **kwargs: Any) -> Variable:
    [counts], (survival, capture, entry, release, total) = values, inputs
    logp, caught = log_likelihood(counts, (survival, capture, entry))
    logp += log_binomial(counts[:, 2], counts[:, 0] + counts[:, 1], release).sum()
    if op.counts_the_unseen:
        logp += log_binomial(counts[:, 0].sum(), total, caught)
    else:
        logp = pt.switch(pt.eq(counts[:, 0].sum(), total), logp, -np.inf)
    return checked_logp(logp, (survival, capture, entry))


class JollySeber:
    """The statistics of a study of an open population, with births and deaths summed out.

    Its value has a row for each of k occasions, as from `CaptureHistories.jolly_seber_statistics`.
    NUTS can sample its rates, which may be any tensors.

    Parameters
    ----------
    name : str
    survival : tensor_like, scalar or shape (k - 1,)
        Over each interval; or over one unit of time, if ``intervals`` are given.
    capture : tensor_like, scalar or shape (k,)
    entry : tensor_like, shape (k,) or (k - 1,)
        The share of the superpopulation that enters just before each occasion. With k - 1 values,
        the share of those that have not yet entered.
    superpopulation : tensor_like or "flat", default "flat"
        The number of animals that are ever present, which may be a real number. ``"flat"`` sums it
        out under a flat prior, and None conditions on the number caught.
    intervals : array_like, shape (k - 1,), optional
        The times between occasions.
    observed : CaptureHistories, array_like of shape (animals, occasions), or DataFrame
        Histories, or the columns ``unmarked``, ``marked``, ``recaptured`` and, if there were losses
        on capture, ``released``. Predictions lose animals at the observed rates. An occasion that
        the histories mark as not sampled has a capture probability of zero.
    model : pymc.Model, optional

    Examples
    --------
    >>> counts = ps.JollySeber.dist(0.8, 0.5, [0.6, 0.2, 0.2], superpopulation=100, n_occasions=3)
    >>> pm.draw(counts, mode="FAST_COMPILE").shape
    (3, 4)
    """

    def __new__(  # type: ignore[misc]
        cls,
        name: str,
        survival: Any,
        capture: Any,
        entry: Any,
        *,
        superpopulation: Any = "flat",
        intervals: Any = None,
        observed: Any,
        model: pm.Model | None = None,
    ) -> Variable:
        model, observed = pm.modelcontext(model), fixed_data(repr(name), observed)
        table = open_population.checked_statistics(observed)
        counts, occasions = (
            table.to_numpy(),
            open_population.checked_occasions(name, table, intervals),
        )
        flat, k = isinstance(superpopulation, str), len(counts)
        if flat and superpopulation != "flat":
            raise ValueError(
                f"`superpopulation` is a number, 'flat' or None, not {superpopulation!r}."
            )
        sampled = open_population.sampled_occasions(observed)
        rates = checked_rates(k, survival, capture, entry, intervals, sampled, occasions)
        given = not flat and superpopulation is not None
        if given and not Evaluator()(pt.as_tensor(superpopulation)).ndim == 0:
            raise ValueError("`superpopulation` must be one number.")
        release = counts[:, 2] / np.maximum(counts[:, :2].sum(axis=1), 1)
        release[counts[:, :2].sum(axis=1) == 0] = 1
        total = pt.as_tensor(superpopulation if given else counts[:, 0].sum())
        [rv] = JollySeberRV(k, given).variables([*rates, pt.as_tensor(release), total])
        rv.owner.op.observed = observed
        rv = model.register_rv(rv, name, observed=counts)
        if flat:
            pm.Potential(
                f"{name}_superpopulation",
                -pt.log(open_population.cell_chances(*rates)[0].sum()),
                model=model,
            )
        return rv

    @classmethod
    def dist(
        cls,
        survival: Any,
        capture: Any,
        entry: Any,
        *,
        superpopulation: Any,
        n_occasions: int,
        intervals: Any = None,
    ) -> Variable:
        """The distribution alone, for a study with no losses on capture."""
        rates = checked_rates(n_occasions, survival, capture, entry, intervals)
        inputs = [*rates, pt.ones(n_occasions), pt.as_tensor(superpopulation)]
        return JollySeberRV(n_occasions, True).variables(inputs)[0]
