"""Counts that are split among cells, such as distance bands or removal passes (Royle 2004).

Each visit's total follows an N-mixture, whose detection is the sum of the cells.
"""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import ancestors
from scipy.special import gammaln, softmax

from pymc_popssm.compile.graphs import Evaluator
from pymc_popssm.distributions.discrepancies import of_cells
from pymc_popssm.distributions.likelihood import Array, Likelihood
from pymc_popssm.distributions.rates import checked_rate, is_ruled_out, log, rate_by_cell, shape_of
from pymc_popssm.distributions.tables import labelled_table, matched_rate
from pymc_popssm.dynamics import thinning
from pymc_popssm.dynamics.labels import Dim
from pymc_popssm.dynamics.structure import is_constant


class CellsRV(Likelihood):
    """Parameters: those of the N-mixture of the ``totals``, and then the logs of the cells."""

    title = "NMixture"

    def __init__(self, totals: Likelihood, data: Array) -> None:
        super().__init__(data.shape, data, "float64" if np.isnan(data).any() else "int64")
        self.totals, self._made = totals, ~np.isnan(self._by_visit(data))

    def written_out(self, node: Apply) -> list[Variable]:
        return self.totals.written_out(node)

    def _by_visit(self, table: Any) -> Any:
        return table[:, None] if self.data.ndim == 2 else table

    def simulate(self, rng: np.random.Generator, *params: Array) -> Array:
        totals = np.nan_to_num(self.totals.simulate(rng, *params[:-1])).astype(np.int64)
        logs = np.where(self._made | ~self._made.any(axis=2, keepdims=True), params[-1], -np.inf)
        counts = rng.multinomial(totals, softmax(logs, axis=2))
        return np.where(self._made, counts, np.nan).reshape(self.data.shape)

    def terms(self, value: Variable, *params: Variable) -> Variable:
        y = pt.switch(self._made, self._by_visit(value), 0.0)
        shares = thinning.log_shares(y, self._made, params[-1]).sum(axis=1)
        return self.totals.terms(y.sum(axis=2), *params[:-1]) + shares

    def data_terms(self, *params: Variable) -> Variable:
        shares = thinning.log_shares(self._by_visit(self.data), self._made, params[-1])
        return self.totals.data_terms(*params[:-1]) + shares.sum(axis=1)

    def data_total(self, *params: Variable) -> Variable:
        """Visits that have the same cells are pooled."""
        y, shape = np.nan_to_num(self._by_visit(self.data)), (1, 1, *params[-1].type.shape)[-3:]
        is_made = self._made.any(axis=2, keepdims=True)
        if (self._made != is_made).any():
            return super().data_total(*params)
        pooled = y.sum(axis=tuple(i for i in range(2) if shape[i] == 1), keepdims=True)
        shares = thinning.log_shares(pooled, np.array(True), params[-1]).sum()
        return self.totals.data_total(*params[:-1]) + shares + (_log_ways(y) - _log_ways(pooled))

    def discrepancies(self, data: Array, params: list[Array], rng: np.random.Generator) -> Any:
        return of_cells(data, lambda: self.simulate(rng, *params))


def _log_ways(y: Array) -> float:
    return float(gammaln(y.sum(axis=-1) + 1).sum() - gammaln(y + 1).sum())


def check_sites_first(name: str, observed: Any, dims: Any) -> None:
    """Our readers put the years first, and the sites would then pass for visits."""
    names = list(dims or observed.dims) if isinstance(observed, xr.DataArray) else []
    if "site" in names[1:] and names[0] in ("year", "visit"):
        raise ValueError(
            f"{name!r} is by {names}, but each row must be a closed population. Put the sites "
            "first. For years, select one, or use `.stack(row=['year', 'site']).transpose('row', "
            "...)`, or a `Population`."
        )


def _shapes(leading: Sequence[Any], n_cells: int) -> list[tuple[int, ...]]:
    """Those that the cells may have, for surveys of this shape."""
    whole = [(*shape, n_cells) for shape in itertools.product(*([n, 1] for n in leading))]
    return list(dict.fromkeys([(n_cells,), (*leading[1:], n_cells), *whole]))


def cells_for(cells: Any, leading: Sequence[Any]) -> Any:
    """With the one reading of any `removal_cells` that fits surveys of this shape."""
    for v in list(ancestors([cells])) if isinstance(cells, Variable) else ():
        other = getattr(v.tag, "if_not_by_pass", None)
        shapes = [] if other is None else _shapes(leading, shape_of(v)[-1])
        if other is None or shape_of(other) not in shapes:
            continue
        if v is not cells or shape_of(v) in shapes:
            raise ValueError(
                f"The last axis of `p` in `removal_cells` could be the passes, or one of the "
                f"surveys', which have shape {tuple(leading)}. Give `p` all {len(leading) + 1} "
                "axes, with the passes last, and a length of one where it does not vary."
            )
        return other
    return cells


def cell_table(
    name: str, observed: Any, dims: Any, model: pm.Model
) -> tuple[Array, list[Dim | None]]:
    """The counts by site, perhaps visit, and cell; and what those axes stand for."""
    if isinstance(observed, pd.DataFrame) and observed.index.names[1:] == ["visit"]:
        sites = observed.index.unique(0)  # in their own order, where xarray would sort them
        observed = observed.to_xarray().sel({sites.name or "level_0": sites.to_numpy()})
    if isinstance(observed, xr.Dataset):
        observed = observed.to_dataarray("cell").transpose(..., "cell")
    check_sites_first(name, observed, dims)
    observed, axes = labelled_table(name, observed, dims, model)
    layout = "by site and cell, or by site, visit and cell"
    try:
        data = np.array(observed, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(f"{name!r} must be numbers, {layout}.") from None
    if data.ndim not in (2, 3) or not data.size:
        raise ValueError(f"{name!r} has shape {data.shape}, but with `cells` it must be {layout}.")
    return data, [*axes, None, None, None][: data.ndim]


def as_visits(
    name: str, data: Array, axes: list[Dim | None], detection: Any, cells: Any
) -> tuple[Array, Variable, Variable]:
    """By site and visit, the total and its chance; and the logs of the cells."""
    cells, is_made = pt.as_tensor_variable(matched_rate("cells", cells, axes)), ~np.isnan(data)
    *leading, n_cells = data.shape
    n_given = shape_of(pt.atleast_1d(cells))[-1]
    if n_given != n_cells:
        beyond = np.nan_to_num(data[..., n_given:]).reshape(len(data), -1).any(axis=1)
        row = f" Row {beyond.argmax()} has a count beyond the last." if beyond.any() else ""
        raise ValueError(
            f"{name!r} has {n_cells} columns of counts, but there are {n_given} cells.{row} "
            "Select the columns, or give each its cell."
        )
    cells = checked_rate("cells", cells, _shapes(leading, n_cells), ~is_made)
    _check_sums(cells)
    if data.ndim == 2:
        data, is_made, cells = data[:, None], is_made[:, None], cells[..., None, :]
        if detection is not None:
            detection = pt.as_tensor_variable(matched_rate("detection", detection, axes[:1]))
            detection = detection[:, None] if detection.ndim == 1 else detection
    is_visited = is_made.any(axis=2)
    is_whole = (is_made == is_visited[..., None]).all()
    rate = thinning.chance_counted(np.array(True) if is_whole else is_made, cells)
    if detection is not None:
        by = [axes[0], axes[1] if len(axes) == 3 else None]
        rate = pt.switch(
            rate > 1, rate, rate * rate_by_cell("detection", detection, is_visited, by)
        )
    log_cells = pt.specify_shape(thinning.log_of(cells), shape_of(cells))
    is_wrong = (data > 0) & is_ruled_out(log_cells + log(rate)[..., None])
    if is_wrong.any():
        row, *_, cell = np.argwhere(is_wrong)[0]
        raise ValueError(
            f"{name!r} has a count in row {row}, cell {cell}, where the chance of detection is "
            "zero. Check the rates, and any effort in them."
        )
    return np.where(is_visited, np.nansum(data, axis=2), np.nan), rate, log_cells


def _check_sums(cells: Variable) -> None:
    sums = np.atleast_1d(Evaluator()(cells.sum(-1))) if is_constant(cells) else np.zeros(1)
    is_over = sums > 1 + thinning.SLACK
    if is_over.any():
        raise ValueError(
            f"`cells` must add up to at most one, but in row {np.argwhere(is_over)[0, 0]} the sum "
            f"is {sums[is_over][0]:.12g}. Each is the chance of being counted in that cell."
        )


class CellCounts(pm.Discrete):
    """How many of ``n`` animals are counted in each cell, for `Population.observe`.

    It is a multinomial without its last cell, that of the animals that were missed.

    Parameters
    ----------
    n : tensor_like of int
    cells : tensor_like, shape (..., cells)
        As from `distance_cells` or `removal_cells`. They add up to at most one.

    Examples
    --------
    >>> passes = ps.CellCounts.dist(2, ps.removal_cells(0.5, 2))
    >>> float(np.exp(pm.logp(passes, [1, 0]).eval()).round(6))
    0.25
    """

    rv_op = thinning.CellCountsRV()

    @classmethod
    def dist(cls, n: Any, cells: Any, **kwargs: Any) -> Variable:
        n = pt.as_tensor_variable(n)
        cells = pt.as_tensor_variable(cells_for(cells, n.type.shape)).astype("float64")
        if not cells.ndim:
            raise ValueError("`cells` must have a last axis, with a chance for each cell.")
        _check_sums(cells)
        return super().dist([n, cells], **kwargs)

    def support_point(rv: Variable, size: Variable, n: Variable, cells: Variable) -> Variable:  # type: ignore[misc]
        return pt.zeros_like(rv) + pt.floor(n[..., None] * cells).astype(rv.dtype)

    def logp(value: Variable, n: Variable, cells: Variable) -> Variable:  # type: ignore[misc]
        y = value.astype("float64")
        total, found, shares = thinning.as_binomial(y, pt.ones_like(y, dtype="bool"), cells)
        return pt.switch(
            (y >= 0).all(-1), pm.logp(pm.Binomial.dist(n, found), total) + shares, -np.inf
        )
