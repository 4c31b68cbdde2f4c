"""One stream of observations of a population, as graphs of a single year."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import betaln
from pytensor.gradient import disconnected_grad
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_popssm.compile.graphs import Evaluator, is_random, placeholder, rebuild, same_operation
from pymc_popssm.compile.recurrence import Tensors
from pymc_popssm.compile.relax import relax, soft_floor
from pymc_popssm.compile.ties import stabilised
from pymc_popssm.dynamics.families import counts, family_of
from pymc_popssm.dynamics.marginals import marginal_of
from pymc_popssm.dynamics.records import RecordGrid
from pymc_popssm.dynamics.scan import for_each
from pymc_popssm.dynamics.structure import kinks_of
from pymc_popssm.dynamics.summands import WIDENING, SumOfCounts
from pymc_popssm.dynamics.thinning import CellCountsRV, as_binomial

#: The surrogate's variance for a count with no error. The next count is eight sds away.
EXACT_VARIANCE = 0.004


def missed_moments(seen: Variable, p: Variable) -> tuple[Variable, Variable]:
    """The mean and variance of the animals that a binomial survey missed, given it alone."""
    p = pt.clip(p, 1e-12, 1.0)
    return (seen + 1) * (1 - p) / p, (seen + 1) * (1 - p) / (p * p)


def _log_normal(gap: Variable, variance: Variable | float) -> Variable:
    return -0.5 * (gap * gap / variance + pt.log(2 * math.pi * variance))


def skewed_share(missed: Variable) -> Variable:
    """How much of a binomial survey's surrogate is its mass function, by the mean number missed."""
    return 1 - 1 / (1 + pt.sqr(missed * missed))


def _log_ways(seen: Variable, missed: Variable) -> Variable:
    log_gamma = counts.log_gamma
    return log_gamma(seen + missed + 1) - log_gamma(missed + 1) - log_gamma(seen + 1)


def _binomial_surrogate(y: Variable, n: Variable, p: Variable) -> Variable:
    """The mass function, extended to real n. Where hardly any animal is missed, that has the wrong
    area and no upper bound, so a normal curve of the right area takes over, all but the tail."""
    missed, (mean, variance) = soft_floor(n - y + 0.5) - 0.5, missed_moments(y, p)
    log_miss = pt.log(pt.maximum(1 - p, 1e-300))
    rest = _log_ways(y, missed) + y * pt.log(pt.maximum(p, 1e-300)) - 4 * pt.sqr(missed - (n - y))
    normal = _log_normal(n - y - mean, variance + WIDENING + EXACT_VARIANCE) - pt.log(p + 1e-12)
    core = normal + (rest + missed * log_miss - normal) * skewed_share(mean)
    tail = rest + pt.sqrt(missed * missed + 0.25) * log_miss
    tail -= pt.softplus(4 * (2 + mean - missed)) + pt.log1p(pt.sqr(mean * mean))
    return core + pt.softplus(tail - core)


class Survey:
    """The distribution of a year's datum, given that year's ``rows`` and the ``shared`` inputs.

    ``rows`` are symbols for a year of each of ``series``: stages and covariates alike. A NaN in
    the datum marks a cell that was not surveyed; ``filler`` takes its place, so that the masked
    term and its gradient stay finite. So does a one in the ``gappy`` rows, which are covariates
    that are NaN where there was no survey.

    The data of a long table are stored by record, and laid out by year through its ``records``.
    """

    records: RecordGrid | None = None
    #: What users call the rows that are not stages.
    input_names: Mapping[Variable, str] = {}

    def __init__(
        self,
        name: str,
        years: tuple[Any, ...],
        dist: Variable,
        shape: tuple[int, ...],
        series: Tensors,
        rows: Tensors,
        shared: Tensors,
        filler: float,
        gappy: Tensors,
        examples: dict[Variable, Any],
    ) -> None:
        self.name, self.years, self.dist, self.shape = name, years, dist, shape
        self.series, self.rows, self.shared = series, rows, shared
        self._gappy = gappy
        self.datum = placeholder("float64", shape)
        self.seen = ~pt.isnan(self.datum)
        self.filled = pt.switch(self.seen, disconnected_grad(self.datum), filler)
        #: A plausible value for each symbol.
        self.examples = examples | {self.datum: np.full(shape, filler)}
        self.summands = SumOfCounts.of(dist, shape)
        self._logp = self._exact_logp()
        #: The count that the data equal, if they have no error.
        self.counted: Variable | None = None
        if is_random(dist) and isinstance(dist.owner.op, pm.DiracDelta.rv_type):
            self.counted = self.params[0]

    @property
    def inputs(self) -> Tensors:
        return self.series + self.shared

    @property
    def data_shape(self) -> tuple[int, ...]:
        if self.records is None:
            return (len(self.years), *self.shape)
        return (len(self.records.slots), *self.shape[1:])

    def gridded(self, stored: Any, filler: float = np.nan) -> Any:
        """An array or a tensor like the stored data, with a row for each year."""
        return stored if self.records is None else self.records.grid(stored, filler)

    def ungridded(self, by_year: Any) -> Any:
        return by_year if self.records is None else self.records.rows(by_year)

    @property
    def event_axes(self) -> tuple[int, ...]:
        """The last axes of the data, if the cells along them have only a joint density."""
        return tuple(range(self._logp.ndim - len(self.shape), 0))

    @property
    def params(self) -> list[Variable]:
        return list(self.dist.owner.op.dist_params(self.dist.owner))

    @property
    def binomial(self) -> tuple[Variable, ...] | None:
        """If all that the data say of a count is binomial: n, p, the datum and whether it was
        surveyed. Counts in cells say it through their total."""
        if isinstance(self.dist.owner.op, CellCountsRV):
            total, p, _ = as_binomial(self.filled, self.seen, self.params[1])
            return self.params[0], p, total, self.seen.any(axis=-1)
        is_binomial = family_of(self.dist) is counts.Binomial
        return (*self.params, self.filled, self.seen) if is_binomial else None

    def _exact_logp(self) -> Variable:
        family, marginal = family_of(self.dist), marginal_of(self.dist)
        if marginal:
            logp = marginal(self.filled, self.seen, *(p.astype("float64") for p in self.params))
        elif family in (counts.Poisson, counts.NegativeBinomial):
            logp = family(self.shape, *self.params).logp(self.filled)
        elif self.summands and family is None:
            logp = self.summands.checked_logp(self.filled)
        else:
            try:
                logp = pm.logp(self.dist, self.filled.astype(self.dist.dtype), warn_rvs=False)
            except NotImplementedError as error:
                raise ValueError(
                    f"Observation {self.name!r} has no density: {error} A sum of draws has one if "
                    "it adds, with `+`, two binomials, or one and any Poissons. Make any other "
                    "draws stages of the population."
                ) from error
        is_univariate = logp.ndim == len(self.shape)
        [logp] = stabilised(
            [self._masked(logp)], Evaluator(self.examples) if is_univariate else None
        )
        if any(map(is_random, ancestors([logp]))):
            raise ValueError(
                f"Observation {self.name!r} chains several draws, so it has no density. Make the "
                "inner draw a stage of the population, or a variable of the model."
            )
        return logp

    def _masked(self, logp: Variable) -> Variable:
        surveyed = self.seen.any(axis=tuple(range(logp.ndim, len(self.shape))))
        return pt.specify_shape(pt.switch(surveyed, logp, 0.0), self.shape[: logp.ndim])

    def _surrogate(self) -> Variable:
        """A log-density that stays finite where a smooth count strays below what was seen."""
        (laws, offset), y, extra = self.summands or ([], None), self.filled, 0.0
        if offset is not None:  # the draws' own share of the datum varies, and may stray below zero
            y = soft_floor(y - offset + 0.5) - 0.5
            extra = -4 * pt.sqr(self.filled - offset - y)
        if self.summands and len(laws) == 2:
            return self._masked(self.summands.saddlepoint(y) + extra)
        if laws and isinstance(laws[0], counts.Poisson):
            mu = soft_floor(100.0 * laws[0].params[0]) / 100  # a rate may be far below one animal
            extra -= 0.0 if offset is None else counts.log_gamma(y + 1)
            return self._masked(y * pt.log(mu) - mu + extra)
        if laws:
            n, p = laws[0].params
            outside = pt.sqr(pt.minimum(p, 0)) + pt.sqr(pt.maximum(p - 1, 0))
            return self._masked(_binomial_surrogate(y, n, p) - 1e4 * outside + extra)
        if isinstance(self.dist.owner.op, CellCountsRV):
            total, p, shares = as_binomial(y, self.seen, self.params[1])
            return self._masked(_binomial_surrogate(total, self.params[0], p) + shares)
        if self.counted is not None:
            variance = EXACT_VARIANCE if kinks_of(self.counted, self.rows) == [] else 1.0
            return self._masked(_log_normal(self.counted - y, variance))
        if is_random(self.dist) and isinstance(self.dist.owner.op, pm.BetaBinomial.rv_type):
            n, a, b = self.params
            missed = soft_floor(n - y + 0.2) - 0.2
            chances = betaln(y + a, soft_floor(10 * (missed + b)) / 10) - betaln(a, b)
            return self._masked(_log_ways(y, missed) + chances - 4 * pt.sqr(missed - (n - y)))
        return self._logp

    def without_gaps(self, graphs: Sequence[Variable]) -> Tensors:
        """Graphs of this survey's symbols, with a one in place of each covariate that is NaN."""
        return rebuild(graphs, {row: pt.switch(pt.isnan(row), 1.0, row) for row in self._gappy})

    def year_logp(self, datum: Variable, values: Sequence[Variable], smooth: bool) -> Variable:
        """One year's log-density, given values for ``rows + shared``."""
        mapping = dict(zip(self.rows + self.shared, values, strict=True)) | {self.datum: datum}
        graphs = self.without_gaps([self._surrogate() if smooth else self._logp])
        return rebuild(graphs, mapping, relax if smooth else same_operation)[0]

    def logp(self, data: Variable, inputs: Sequence[Variable], smooth: bool = False) -> Variable:
        """The log-density of the stored data, up to a constant if it is smooth."""
        given = dict(zip(self.rows + self.shared, inputs, strict=True))
        given[self.datum] = self.gridded(data)
        graphs = self.without_gaps([self._surrogate() if smooth else self._logp])
        [logp] = for_each(graphs, given, len(self.years), relax if smooth else same_operation)
        return pt.specify_shape(
            self.ungridded(logp), self.data_shape[: logp.ndim - bool(self.records)]
        )

    def quantiles(self, normals: Variable, inputs: Sequence[Variable]) -> Variable:
        """The data at these latent normals, for a distribution that has a family."""
        family, z = family_of(self.dist), placeholder("float64", normals.type.shape[1:])
        assert family is not None
        given = dict(zip([z, *self.rows, *self.shared], [normals, *inputs], strict=True))
        return for_each([family(self.shape, *self.params).quantile(z)], given, len(self.years))[0]


@dataclasses.dataclass
class FilteredSurvey:
    """A survey, and for each of its rows that is a stage, that stage's symbol."""

    survey: Survey
    stages: dict[Variable, Variable]

    @property
    def given(self) -> Tensors:
        """The symbols whose values come with the year, and not from a particle."""
        rows = [row for row in self.survey.rows if row not in self.stages]
        return [*rows, *self.survey.shared, self.survey.datum]
