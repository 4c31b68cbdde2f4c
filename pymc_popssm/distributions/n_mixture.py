"""Repeated counts of closed populations, with the abundance summed out (Royle 2004).

A product of binomial coefficients in N is a finite sum of single ones, and the mean of each
is a derivative of the abundance's generating function (Haines 2016). So for the usual distributions
the likelihood is a short sum, with no truncation. Any other is summed as far as it needs.
"""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pymc.pytensorf import find_rng_nodes, reseed_rngs
from pytensor.graph.basic import Apply, Variable
from scipy.special import logsumexp

from pymc_popssm import _compat
from pymc_popssm.compile.graphs import Evaluator, is_random, is_real, rebuild
from pymc_popssm.compile.ties import stabilised
from pymc_popssm.distributions.abundance_sum import AbundanceSum, log_choose
from pymc_popssm.distributions.cells import (
    CellsRV,
    as_visits,
    cell_table,
    cells_for,
    check_sites_first,
)
from pymc_popssm.distributions.likelihood import Array, Likelihood
from pymc_popssm.distributions.rates import (
    LOG_ZERO,
    are_chances,
    log_sum,
    only_if,
    rate_by_cell,
    safe_log,
)
from pymc_popssm.distributions.resizing import NewRows, lengths_of
from pymc_popssm.distributions.tables import are_counts, data_table, matched_rate
from pymc_popssm.dynamics.arrays import check_whole, digits
from pymc_popssm.dynamics.families.counts import log_rising
from pymc_popssm.dynamics.gaps import filled
from pymc_popssm.dynamics.label_tags import refuse_misordered
from pymc_popssm.dynamics.labels import Dim
from pymc_popssm.dynamics.structure import is_constant
from pymc_popssm.dynamics.tracing import Closure

#: Beyond this many animals, a midpoint rule is as good as the sum, for a smooth density.
_LEAST_REACH = 2**14
#: Up to this many terms, it is quicker to compile a whole sum than to stop one early in Python.
_MOST_LISTED = 2**15


@functools.lru_cache(4096)
def _log_coefficients(counts: tuple[int, ...]) -> Any:
    """The c with ``prod(choose(N, counts)) = sum(c[i] choose(N, counts[0] + i))``. The counts are
    in falling order."""
    if len(counts) == 1:
        return np.zeros(1)
    old, y = _log_coefficients(counts[:-1]), counts[-1]
    a, m = counts[0] + np.arange(len(old))[:, None], counts[0] + np.arange(len(old) + y)
    with np.errstate(invalid="ignore"):
        ways = log_choose(m, a) + log_choose(a, m - y)
    return logsumexp(np.where((a <= m) & (m <= a + y), old[:, None] + ways, -np.inf), axis=0)


def _parts(dist: Variable) -> list[tuple[Any, type, list[Variable]]] | None:
    """The weight, kind and parameters of each part of a mixture, if all have a closed form."""
    op, one = dist.owner.op, pt.ones(())
    if isinstance(op, pm.Mixture.rv_type):
        weights, components = _compat.mixture_parts(dist)
        found = []
        for i, parts in enumerate(map(_parts, components)):
            if parts is None or len(components) == 1:  # a single one holds all along an axis
                return None
            found += [(weights[..., i] * weight, kind, params) for weight, kind, params in parts]
        return found
    for kind in (pm.Poisson, pm.NegativeBinomial, pm.Binomial, pm.Bernoulli, pm.DiracDelta):
        if type(op) is kind.rv_type:
            params = [v.astype("float64") for v in op.dist_params(dist.owner)]
            as_binomial = {pm.Bernoulli: [one, *params], pm.DiracDelta: [*params, one]}.get(kind)
            return [(one, pm.Binomial, as_binomial) if as_binomial else (one, kind, params)]
    return None


def _upper_bound(dist: Variable) -> float:
    """The largest value of a distribution, if that is known to be fixed; or else infinity."""
    op, bound = dist.owner.op, None
    if type(op) is pm.DiscreteUniform.rv_type:
        bound = op.dist_params(dist.owner)[-1]
    elif type(op) is pm.BetaBinomial.rv_type:
        bound = op.dist_params(dist.owner)[0]
    return np.max(Evaluator()(bound)) if bound is not None and is_constant(bound) else np.inf


def _log_derivative(kind: type, params: Sequence[Variable], m: Any, q: Variable) -> Variable:
    """The log of the mean of ``choose(N, m) q^(N - m)``."""
    if kind is pm.Poisson:
        [mu] = params
        return pt.switch(
            (mu > 0) | pt.eq(m, 0), m * safe_log(mu) - mu * (1 - q) - pt.gammaln(m + 1), LOG_ZERO
        )
    n, p = params
    if kind is pm.NegativeBinomial:
        odds = (1 - p) / p
        logs = (
            log_rising(n, m)
            - pt.gammaln(m + 1)
            + m * safe_log(odds)
            - (n + m) * pt.log1p(odds * (1 - q))
        )
        return pt.switch((odds > 0) | pt.eq(m, 0), logs, LOG_ZERO)
    rest, most = 1 - p + p * q, pt.maximum(n, m)
    logs = log_choose(most, m, pt.gammaln) + m * safe_log(p) + (most - m) * safe_log(rest)
    return pt.switch((m <= n) & ((p > 0) | pt.eq(m, 0)), logs, LOG_ZERO)


class NMixtureRV(Likelihood):
    """``abundance`` and ``detection`` are graphs of ``symbols``, which its parameters stand for.
    The abundance has ``n_rows`` entries."""

    title = "NMixture"

    def __init__(
        self,
        symbols: list[Variable],
        abundance: Variable,
        n_rows: int,
        detection: Variable,
        data: Any,
        reach: int,
    ) -> None:
        super().__init__(data.shape, data, "float64" if np.isnan(data).any() else "int64")
        self.symbols, self._abundance, self._reach = symbols, abundance, reach
        self.shapes = [v.type.shape for v in symbols]
        self._n_rows, self._made = n_rows, ~np.isnan(data)
        self._detection = pt.switch(self._made, detection, 0.0)

    def __getstate__(self) -> dict[str, Any]:
        return {name: v for name, v in vars(self).items() if name != "_draw_abundance"}

    @functools.cached_property
    def _draw_abundance(self) -> Any:
        sized = change_dist_size(self._abundance, len(self.data))
        return _compat.pytensor_function(self.symbols, [sized, self._detection], quick=True), sized

    def simulate(self, rng: np.random.Generator, *params: Array) -> Array:
        function, sized = self._draw_abundance
        reseed_rngs(find_rng_nodes([sized]), int(rng.integers(2**63)))
        n, p = function(*params)
        return np.where(self._made, rng.binomial(n[:, None], p), np.nan)

    def written_out(self, node: Apply) -> list[Variable]:
        """Also for the node of a `CellsRV`, whose last parameter is its own."""
        params, n = node.op.dist_params(node), len(self.symbols)
        given = dict(zip(self.symbols, params, strict=False))
        return rebuild([*self._abundance.owner.inputs, self._detection], given) + params[n:]

    def _given(self, graph: Variable, params: Sequence[Variable]) -> Variable:
        return rebuild([graph], dict(zip(self.symbols, params, strict=True)))[0]

    @functools.cached_property
    def sum(self) -> AbundanceSum:
        return AbundanceSum(self._abundance, self._n_rows, self.symbols, self._reach)

    @property
    def all_missed(self) -> Variable:
        """By site: the log of the chance that every visit misses an animal."""
        return pt.specify_shape(safe_log(1 - self._detection).sum(1), len(self.data))

    def _of_counts(self, y: Any, log_sums: Variable) -> Variable:
        """Each site's term, given the log of its sum over the abundances."""
        p = self._detection
        total = log_sums + (y * (safe_log(p) - safe_log(1 - p))).sum(1)
        possible = (((p > 0) | pt.eq(y, 0)) & ((p < 1) | pt.eq(y, y.max(1, keepdims=True)))).all(1)
        return pt.specify_shape(only_if(possible & are_chances(p), total), len(self.data))

    def terms(self, value: Variable, *params: Variable) -> Variable:
        y, is_visited = pt.switch(self._made, value, 0.0), self._made.any(axis=1)
        parts, most = _parts(self._abundance), _upper_bound(self._abundance)
        if parts is not None and self.data.shape[1] == 1:
            log_sums = self._closed_form(parts, np.arange(len(self.data)), 0.0, y)
        elif most * len(self.data) < _MOST_LISTED:
            log_sums = self._listed(y, np.arange(int(most) + 1))
        else:
            log_sums = self.sum(y, pt.switch(is_visited, self.all_missed, np.nan), *self.symbols)
        return self._given(self._of_counts(y, pt.switch(is_visited, log_sums, 0.0)), params)

    def _listed(self, y: Variable, n: Array) -> Variable:
        """The log of each site's sum over these abundances, which are all that it can have."""
        [prior] = stabilised([pm.logp(self._abundance, n[:, None], warn_rvs=False)])
        y = y[..., None]
        ways = pt.switch(y <= n, log_choose(pt.maximum(n, y), y, pt.gammaln), LOG_ZERO).sum(1)
        prior = pt.switch(prior > LOG_ZERO, prior, LOG_ZERO).T
        return log_sum(ways + prior + self.all_missed[:, None] * n)

    def _closed_form(self, parts: list[Any], sites: Array, coefficients: Any, m: Any) -> Variable:
        """The log of these sites' sums, from the `_log_coefficients` of each ``choose(N, m)``."""

        def here(v: Variable) -> Variable:
            return pt.broadcast_to(v, (len(self.data),))[sites][:, None]

        log_q, logs = here(self.all_missed), []
        for weight, kind, given in parts:
            log_weight = pt.switch(here(weight) > 0, safe_log(here(weight)), LOG_ZERO)
            log_mean = _log_derivative(kind, list(map(here, given)), m, pt.exp(log_q))
            logs.append(coefficients + m * log_q + log_mean + log_weight)
        chances = [w for w, *_ in parts] + [v[1] for _, kind, v in parts if kind is not pm.Poisson]
        is_valid = are_chances(*chances) & pt.all([(v[0] >= 0).all() for *_, v in parts])
        return pt.switch(is_valid, log_sum(pt.concatenate(logs, axis=1)), LOG_ZERO)

    def data_terms(self, *params: Variable) -> Variable:
        parts = _parts(self._abundance)
        if parts is None:
            return super().data_terms(*params)
        y = np.nan_to_num(self.data).astype(int)
        coefficients = [_log_coefficients(tuple(row)) for row in np.sort(y)[:, ::-1].tolist()]
        sizes = np.array([len(each) for each in coefficients])
        # Sites with about as many terms are summed together.
        classes, totals = np.ceil(np.log2(sizes) / 2), []
        for chosen in (np.flatnonzero(classes == each) for each in np.unique(classes)):
            table = np.full((len(chosen), sizes[chosen].max()), LOG_ZERO)
            for row, i in zip(table, chosen, strict=True):
                row[: sizes[i]] = coefficients[i]
            m = y[chosen].max(1, keepdims=True) + np.arange(table.shape[1]) * 1.0
            totals.append(self._closed_form(parts, chosen, table, m))
        log_sums = pt.concatenate(totals)[np.argsort(np.argsort(classes, kind="stable"))]
        return self._given(self._of_counts(y, log_sums), params)


class NMixture:
    """Counts on repeated visits to sites whose abundances are unseen, and are summed out.

    With a Bernoulli abundance it is the occupancy model. The pointwise log-likelihood has one term
    for each site, and `n_mixture_abundance` draws the abundances after a fit.

    Parameters
    ----------
    name : str
    abundance : unnamed distribution, of shape () or (sites,)
        Any distribution of counts. The sum has a closed form for ``Poisson``, ``NegativeBinomial``,
        ``Binomial`` and ``Bernoulli``, and their zero-inflated forms and other mixtures. For any
        other it goes on until the rest is under 1e-9 of the whole, at each value of the parameters.
    detection : tensor_like
        A scalar, or of shape (visits,), (sites, 1) or (sites, visits). With ``cells`` it is the
        chance of being available on a visit, and by default one.
    observed : array_like, shape (sites, visits)
        NaN marks a visit that was not made. Its covariates may then be NaN too; and so may those of
        a site with no visit, whose abundance then has their means.
    cells : tensor_like, optional
        The chance that an animal is counted in each distance band, removal pass or other cell, as
        from `distance_cells` or `removal_cells`. The counts then have the shape (sites, cells) or
        (sites, visits, cells), or are a Dataset with a variable for each cell; and this broadcasts
        against them.
    max_missed : int, optional
        How far above the largest count such a sum takes every abundance; at least 16,384. Further
        out it is a midpoint rule, whose points are under 1 part in 5,000 apart.
    dims : tuple of str, optional
    model : pymc.Model, optional

    Examples
    --------
    >>> with pm.Model() as model:
    ...     found = ps.NMixture("found", pm.Bernoulli.dist(0.5), 0.8, observed=[[1, 0], [0, 0]])
    >>> np.exp(pm.logp(found, [[1, 0], [0, 0]]).eval())
    array([0.08, 0.52])
    """

    def __new__(  # type: ignore[misc]
        cls,
        name: str,
        abundance: Variable,
        detection: Any = None,
        *,
        observed: Any,
        cells: Any = None,
        max_missed: int | None = None,
        dims: Any = None,
        model: pm.Model | None = None,
    ) -> Variable:
        model = pm.modelcontext(model)
        if max_missed is not None:
            check_whole("max_missed", max_missed)
        if cells is not None:
            data, axes = cell_table(name, observed, dims, model)
            cells = cells_for(cells, data.shape[:-1])
            totals, rate, log_cells = as_visits(name, data, axes, detection, cells)
            _check_counts(name, data)
            op, params = n_mixture(name, abundance, rate, totals, axes[0], model, max_missed)
            by_visit = matched_rate("detection", 1.0 if detection is None else detection, axes[:-1])
            chances = pt.as_tensor(by_visit)[..., None] * matched_rate("cells", cells, axes)
            new = new_sites(abundance, chances, data, dims, model, has_cells=True)
            return CellsRV(op, data).register(name, [*params, log_cells], dims, model, new)
        if detection is None:
            raise ValueError(f"{name!r} needs `detection`, or `cells`.")
        check_sites_first(name, observed, dims)
        layout = "a row for each site, and a column for each visit"
        data, axes = data_table(name, observed, layout, dims, model)
        _check_counts(name, data)
        rate = rate_by_cell("detection", detection, ~np.isnan(data), axes)
        op, params = n_mixture(name, abundance, rate, data, axes[0], model, max_missed)
        new = new_sites(abundance, matched_rate("detection", detection, axes), data, dims, model)
        return op.register(name, params, dims, model, new)


def new_sites(
    abundance: Variable, chances: Any, data: Array, dims: Any, model: Any, has_cells: bool = False
) -> NewRows:
    lengths, chances = lengths_of(data.shape, dims, model), pt.atleast_Nd(chances, n=data.ndim)
    n_sites = pt.max([lengths[0], chances.shape[0], abundance.size])
    graphs = [change_dist_size(abundance, n_sites), chances, lengths]
    return NewRows(functools.partial(_counts, has_cells), graphs)


def _counts(has_cells: bool, rng: np.random.Generator, n: Array, p: Array, shape: Array) -> Array:
    p = np.broadcast_to(p, (len(n), *shape[1:]))
    if not has_cells:
        return rng.binomial(n[:, None], p)
    missed = np.maximum(1 - p.sum(axis=-1, keepdims=True), 0)
    chances = np.concatenate([p, missed], axis=-1)
    return rng.multinomial(n.reshape(-1, *[1] * (p.ndim - 2)), chances)[..., :-1]


def _check_counts(name: str, data: Array) -> None:
    is_wrong = ~np.isnan(data) & ~are_counts(data)
    if is_wrong.any():
        site, *columns = np.argwhere(is_wrong)[0]
        cell = f"{digits(data[is_wrong][0])} in row {site}, column {', '.join(map(str, columns))}"
        raise ValueError(f"{name!r} has {cell}, which is not a count.")


def n_mixture(
    name: str,
    abundance: Any,
    rate: Variable,
    data: Array,
    sites: Dim | None,
    model: pm.Model,
    max_missed: int | None = None,
) -> tuple[NMixtureRV, list[Variable]]:
    """The operation and its parameters, once the data and the detection have been checked."""
    abundance = _checked_abundance(name, abundance, ~np.isnan(data).all(axis=1), sites, model)
    closure = Closure(model)
    abundance, rate = closure.detach([abundance, rate])
    shape = np.shape(closure.example(abundance))
    if shape not in ((), (1,), (len(data),)):
        raise ValueError(f"{name!r} has {len(data)} sites, but its abundance has shape {shape}.")
    reach = max(_LEAST_REACH, int(max_missed or 0))
    op = NMixtureRV(closure.shared, abundance, max(shape, default=1), rate, data, reach)
    return op, [closure.arguments[v] for v in closure.shared]


def _checked_abundance(
    name: str, abundance: Any, is_visited: Array, sites: Dim | None, model: pm.Model
) -> Variable:
    """With the means of its covariates at the sites that had no visit."""
    is_draw = isinstance(abundance, Variable) and is_random(abundance)
    if not is_draw or is_real(abundance) or abundance in model.root.basic_RVs:
        raise ValueError(
            f"{name!r}: the abundance must be an unnamed distribution of counts, such as "
            "`pm.Poisson.dist(mean)`."
        )
    refuse_misordered(f"The abundance of {name!r}", [abundance], [] if sites is None else [sites])
    whole = filled(abundance, model.root.basic_RVs)
    if whole is not abundance:
        gaps = np.isnan(Evaluator()(pm.logp(abundance, 0, warn_rvs=False)))
        if gaps.size in (1, len(is_visited)) and (gaps & is_visited).any():
            site = (gaps & is_visited).argmax()
            raise ValueError(f"{name!r}: the abundance of the site in row {site} is NaN.")
    return whole
