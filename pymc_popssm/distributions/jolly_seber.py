"""The Crosbie-Manly-Arnason-Schwarz model of an open population (Barker and Schofield 2007)."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pytensor.graph.basic import Variable

from pymc_popssm.compile.graphs import Evaluator
from pymc_popssm.distributions import open_population
from pymc_popssm.distributions.discrepancies import freeman_tukey
from pymc_popssm.distributions.individuals import HistoriesRV
from pymc_popssm.distributions.likelihood import Array, Likelihood
from pymc_popssm.distributions.open_population import OpenStudy
from pymc_popssm.distributions.rates import (
    LOG_ZERO,
    are_chances,
    checked_rate,
    log,
    log_complement,
    only_if,
    shape_of,
)
from pymc_popssm.distributions.tables import between, column
from pymc_popssm.dynamics.labels import LABELLED
from pymc_popssm.dynamics.structure import is_constant

Rates = tuple[Variable, Variable, Variable]


def checked_rates(
    k: int, survival: Any, capture: Any, entry: Any, intervals: Any, study: OpenStudy | None = None
) -> Rates:
    """Survival over each interval; capture at, and the share entering before, each occasion."""
    occasions, sampled = (study.occasions, study.sampled) if study else (None, True)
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


def checked_logp(possible: Any, logp: Variable, rates: Rates) -> Variable:
    is_valid = are_chances(*rates) & (abs(rates[2].sum() - 1) < 1e-6)
    return check_parameters(only_if(possible, logp), is_valid, msg="rates in [0, 1]")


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


class JollySeberRV(Likelihood):
    """Parameters: the three rates, the chance of release, and the total caught or the
    superpopulation. The whole study is one term."""

    title, ndim_supp, is_opaque = "JollySeber", 2, False

    def __init__(self, k: int, counts_the_unseen: bool, study: OpenStudy | None = None) -> None:
        super().__init__((k, 4), study and study.counts)
        self.k, self.counts_the_unseen, self.study = k, counts_the_unseen, study

    def simulate(self, rng: np.random.Generator, *params: Array) -> Array:
        survival, capture, entry, release, total = params
        first, again, now = open_population.cell_chances(survival, capture, entry)
        if self.counts_the_unseen:
            total = np.array(rng.binomial(round(float(total)), min(first.sum(), 1)))
        counts, due = np.zeros((self.k, 4), np.int64), 0
        for j, unmarked in enumerate(rng.multinomial(int(total), first / first.sum())):
            marked = rng.binomial(due, now[j])
            released = rng.binomial(unmarked + marked, release[j])
            counts[j] = unmarked, marked, released, rng.binomial(released, min(again[j], 1))
            due += counts[j, 3] - marked
        return counts

    def terms(self, value: Variable, *params: Variable) -> Variable:
        survival, capture, entry, release, total = params
        logp, caught = log_likelihood(value, (survival, capture, entry))
        logp += log_binomial(value[:, 2], value[:, 0] + value[:, 1], release).sum()
        if self.counts_the_unseen:
            logp += log_binomial(value[:, 0].sum(), total, caught)
        possible = pt.eq(value[:, 0].sum(), total) | np.array(self.counts_the_unseen)
        return checked_logp(possible, logp, (survival, capture, entry))

    def discrepancies(self, data: Array, params: list[Array], rng: np.random.Generator) -> Any:
        """First captures by occasion; and the later ones, from the histories if there are any."""
        survival, capture, entry, _, size = params
        first, again, now = open_population.cell_chances(survival, capture, entry)
        expected = size * first / (1 if self.counts_the_unseen else first.sum())
        tables = data, self.simulate(rng, *params)
        found = np.array([freeman_tukey(table[:, 0], expected) for table in tables])
        animals = self.study.animals if self.study else None
        if animals is not None:
            histories = HistoriesRV(animals.first, animals.end, self.k)
            rates = [np.broadcast_to(v, histories.followed.shape) for v in (survival, capture[1:])]
            return found + histories.discrepancies(animals.seen, rates, rng)
        for i, (_, marked, released, recaptured) in enumerate(table.T for table in tables):
            due = open_population.due(marked, recaptured)
            for x, n, p in ((recaptured, released, again), (marked, due, now)):
                found[i] += freeman_tukey(x, n * p) + freeman_tukey(n - x, n * (1 - p))
        return found


def study_variable(study: OpenStudy, rates: Sequence[Variable], total: Any = None) -> Variable:
    """With no superpopulation as the ``total``, it is conditional on the number caught."""
    op = JollySeberRV(len(study.counts), total is not None, study)
    total = study.counts[:, 0].sum() if total is None else total
    return op.variable(*rates, pt.as_tensor(study.release), pt.as_tensor(total))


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
        model, study = pm.modelcontext(model), OpenStudy.of(name, observed, intervals)
        flat = isinstance(superpopulation, str)
        if flat and superpopulation != "flat":
            raise ValueError(
                f"`superpopulation` is a number, 'flat' or None, not {superpopulation!r}."
            )
        rates = checked_rates(len(study.counts), survival, capture, entry, intervals, study)
        total = None if flat else superpopulation
        if total is not None and pt.as_tensor(total).ndim:
            raise ValueError("`superpopulation` must be one number.")
        rv = model.register_rv(study_variable(study, rates, total), name, observed=study.counts)
        if flat:
            caught = open_population.cell_chances(*rates)[0].sum()
            pm.Potential(f"{name}_superpopulation", -pt.log(caught), model=model)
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
        return JollySeberRV(n_occasions, True).variable(*inputs)
