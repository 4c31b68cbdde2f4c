"""One stream of observations of a population, as graphs of a single year."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_popssm.compile.graphs import (
    is_random,
    placeholder,
    rebuild,
    stabilised,
)
from pymc_popssm.compile.recurrence import Tensors, recur
from pymc_popssm.compile.relax import relax, soft_floor
from pymc_popssm.dynamics.families import counts, family_of
from pymc_popssm.dynamics.marginals import marginal_of


class Survey:
    """The distribution of a year's datum, given that year's ``rows`` and the ``shared`` inputs.

    ``rows`` are symbols for a year of each of ``series``: stages and covariates alike. A NaN in
    the datum marks a cell that was not surveyed; ``filler`` stands in for it, so that the masked
    term and its gradient stay finite. So does a one in the ``gappy`` rows, which are covariates
    that are NaN where there was no survey.
    """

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
    ) -> None:
        self.name, self.years, self.dist, self.shape = name, years, dist, shape
        self.series, self.rows, self.shared = series, rows, shared
        self._gappy = gappy
        self.datum = placeholder("float64", shape)
        self._seen = ~pt.isnan(self.datum)
        self._filled = pt.switch(self._seen, disconnected_grad(self.datum), filler)
        self._logp = self._exact_logp()

    @property
    def inputs(self) -> Tensors:
        return self.series + self.shared

    @property
    def event_axes(self) -> tuple[int, ...]:
        """The last axes of the data, if the cells along them have only a joint density."""
        return tuple(range(self._logp.ndim - len(self.shape), 0))

    @property
    def params(self) -> list[Variable]:
        return list(self.dist.owner.op.dist_params(self.dist.owner))

    def _exact_logp(self) -> Variable:
        family = family_of(self.dist)
        if marginal := marginal_of(self.dist):
            logp = marginal(self._filled, self._seen, *(p.astype("float64") for p in self.params))
        elif family in (counts.Poisson, counts.NegativeBinomial):
            logp = family(self.shape, *self.params).logp(self._filled)
        else:
            try:
                logp = pm.logp(self.dist, self._filled.astype(self.dist.dtype), warn_rvs=False)
            except NotImplementedError as error:
                raise ValueError(f"Observation {self.name!r} has no density: {error}") from error
        [logp] = stabilised([self._masked(logp)])
        if any(map(is_random, ancestors([logp]))):
            raise ValueError(
                f"Observation {self.name!r} chains several draws, so it has no density. Make the "
                "inner draw a stage of the population, or a variable of the model."
            )
        return logp

    def _masked(self, logp: Variable) -> Variable:
        surveyed = self._seen.any(axis=tuple(range(logp.ndim, len(self.shape))))
        return pt.specify_shape(pt.switch(surveyed, logp, 0.0), self.shape[: logp.ndim])

    def _stand_in(self) -> Variable:
        """A log-density that stays finite where a smooth count strays below what was seen."""
        family, y = family_of(self.dist), self._filled
        if family is counts.Poisson:
            [mu] = self.params
            mu = soft_floor(100.0 * mu) / 100  # a rate may rightly be far below one animal
            return self._masked(y * pt.log(mu) - mu)
        if family is counts.Binomial:
            n, p = self.params
            missed = soft_floor(n - y + 0.5) - 0.5
            ways = pt.gammaln(y + missed + 1) - pt.gammaln(missed + 1)
            chances = y * pt.log(p + 1e-9) + missed * pt.log(1 - p + 1e-9)
            return self._masked(ways + chances - 4 * pt.sqr(missed - (n - y)))
        return self._logp

    def year_logp(self, datum: Variable, values: Sequence[Variable], smooth: bool) -> Variable:
        """One year's log-density, given values for ``rows + shared``."""
        mapping = dict(zip(self.rows + self.shared, values, strict=True)) | {self.datum: datum}
        for row in self._gappy:
            mapping[row] = pt.switch(pt.isnan(mapping[row]), 1.0, mapping[row])
        if smooth:
            return rebuild([self._stand_in()], mapping, relax)[0]
        return rebuild([self._logp], mapping)[0]

    def logp(self, data: Variable, inputs: Sequence[Variable], smooth: bool = False) -> Variable:
        """The log-density of each year's data, up to a constant if it is smooth."""
        return self._each_year(functools.partial(self.year_logp, smooth=smooth), data, inputs)

    def quantiles(self, scores: Variable, inputs: Sequence[Variable]) -> Variable:
        """The data at these normal scores, for a distribution that has a family."""
        family = family_of(self.dist)
        assert family is not None

        def year(z: Variable, values: Tensors) -> Variable:
            mapping = dict(zip(self.rows + self.shared, values, strict=True))
            return family(self.shape, *rebuild(self.params, mapping)).quantile(z)

        return self._each_year(year, scores, inputs)

    def _each_year(
        self, year: Callable[..., Variable], array: Variable, inputs: Sequence[Variable]
    ) -> Variable:
        inputs = [
            pt.specify_shape(v, s.type.shape) for v, s in zip(inputs, self.inputs, strict=True)
        ]
        n_series = len(self.series)

        def body(_: Tensors, rows: Tensors) -> tuple[Tensors, Tensors]:
            return [], [year(rows[0], rows[1:] + inputs[n_series:])]

        return recur(body, [], [array, *inputs[:n_series]], len(self.years))[1][0]
