"""The transient life table response experiment of Koons, Iles, Schaub and Caswell (2016)."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.scalar as scalar
import xarray as xr
from pytensor.graph.basic import Variable

from pymc_popssm import _compat
from pymc_popssm.compile.graphs import nodes_between, split
from pymc_popssm.dynamics.year import YearGraph
from pymc_popssm.population.population import Population
from pymc_popssm.workflow.expectation import ExpectedYear
from pymc_popssm.workflow.mean_transition import Array, Expectations

#: Shares of the way from a point to a year's values. A draw of a count moves in jumps, so the
#: longer step is for expectations that are integrated.
_STEP, _LONG_STEP = 1e-4, 0.1
#: The error of integration that is allowed in a source's term, as a share of the sd of growth.
_TOLERANCE = 0.01
_MOST_SOURCES = 300


def _only_chooses(row: Variable, year: YearGraph) -> bool:
    """Whether an input enters only conditions and indices, so that growth has no slope in it."""
    results, reached = [*year.stages, *(p for draw in year.draws for p in draw.params)], {row}
    for node in nodes_between([row], results):
        is_switch = isinstance(getattr(node.op, "scalar_op", None), scalar.Switch)
        terms = node.inputs[:1] if isinstance(node.op, _compat.TAKE_OPS) else node.inputs
        if not reached.isdisjoint(terms[1:] if is_switch else terms):
            reached.update(v for v in node.outputs if getattr(v, "dtype", "") != "bool")
    return reached.isdisjoint(results)


class _Growth:
    """Expected growth as a function of one vector: the rates, any stages that are not animals, the
    animals' shares of their total, and that total. ``x`` has it by draw and interval.

    ``sources`` has each source's entries of that vector. An input that only chooses among rates
    stays at each year's own value, and its term is the jump in growth that it makes.
    """

    def __init__(self, year: ExpectedYear, by_element: bool) -> None:
        dynamics, self._year = year.dynamics, year
        others = [i for i, is_category in enumerate(year.is_category) if not is_category]
        others = [i for i in others if i not in year.chosen]
        named = list(zip(dynamics.input_names, dynamics.rows, year.rows, strict=False))
        for i in others + year.chosen:
            named.append((dynamics.stages[i], dynamics.state[i], year.stages[i][:, :-1]))
        shapes = [v.type.shape for _, v, _ in named]
        totals = year.animals[:, :-1].sum(axis=2, keepdims=True)
        columns = [values.reshape(*totals.shape[:2], -1).astype(float) for *_, values in named]
        n_rates = len(named) - len(year.chosen)
        columns[n_rates:] = [values / totals for values in columns[n_rates:]]
        self.x = np.concatenate([*columns, totals], axis=2)
        self._first_share = sum(values.shape[2] for values in columns[:n_rates])
        self.mean = year.mean([symbol for _, symbol, _ in named])

        self.sources: dict[str, list[int]] = {}
        self._choices: list[int] = []
        stage_labels = [year.labels(i) for i in others + year.chosen]
        for i, places in enumerate(split(np.arange(self.x.shape[2]), shapes)):
            name, at = named[i][0], i - len(named) + len(stage_labels)
            if at < 0 and _only_chooses(named[i][1], dynamics.transition):
                self._choices += list(places.flat)
            own = stage_labels[at] if at >= 0 else [
                f"{name}{list(index) or ''}" for index in np.ndindex(places.shape)
            ]  # fmt: skip
            for label, place in zip(own, places.flat, strict=True):
                label = label if by_element else name
                if i >= n_rates:
                    label = f"structure: {label}" if by_element else "structure"
                self.sources.setdefault(label, []).append(place)
        self.sources["population size"] = [self.x.shape[2] - 1]
        if len(self.sources) > _MOST_SOURCES:
            raise ValueError(f"There are {len(self.sources)} elements. Leave `by_element` out.")

    def _values(self, x: Array) -> Array:
        """The rates and the stages. A share counts only relative to the sum of all, so its slope is
        its stage's growth less that of the whole population."""
        rates, shares, total = np.split(x, [self._first_share, -1], axis=1)
        return np.column_stack([rates, shares / shares.sum(axis=1, keepdims=True) * total])

    def _terms(
        self, expectations: Expectations, point: Array, change: Array, t: int, before: int
    ) -> Array:
        """By draw and source, the slope of growth at a point times that source's change; or its
        jump from the interval ``before``."""
        point = point.copy()
        point[:, self._choices] = self.x[:, t, self._choices]
        fixed, centre = self._year.values(t), self._values(point)
        # A rate may be invalid outside the range that it has over the years.
        room = np.minimum(point - self.x.min(axis=1), self.x.max(axis=1) - point) / abs(change)
        room[~(room > _STEP)] = np.inf  # it does not change, but for rounding
        found = np.zeros((len(point), len(self.sources)))
        for i, places in enumerate(self.sources.values()):
            longest = _LONG_STEP if self.mean.integrated else _STEP
            share, step = room[:, places].min(axis=1).clip(max=longest), np.zeros_like(point)
            step[:, places] = share[:, None] * change[:, places]
            if places[0] in self._choices:
                earlier = point.copy()
                earlier[:, places] = self.x[:, before, places]
                old, new = (
                    expectations(fixed, *[self._values(v)] * 3)[0] for v in (earlier, point)
                )
                found[:, i] = (new - old).sum(axis=1) / point[:, -1]
            elif step.any():
                low, high = point - step, point + step
                below, above = expectations(fixed, centre, self._values(low), self._values(high))
                rise = above.sum(axis=1) / high[:, -1] - below.sum(axis=1) / low[:, -1]
                found[:, i] = rise / (2 * share)
        return found

    def terms(self, expectations: Expectations) -> Array:
        """By draw, interval and source: each interval's departure from the mean of all, and after
        those, each one's change from the one before."""
        x, centre = self.x, self.x.mean(axis=1)
        offsets = np.where(np.ptp(x, axis=1)[:, None] == 0, 0.0, x - centre[:, None])
        moves = [(centre, offsets[:, t], t, 0) for t in range(x.shape[1])]
        moves += [
            ((x[:, t] + x[:, t - 1]) / 2, x[:, t] - x[:, t - 1], t, t - 1)
            for t in range(1, x.shape[1])
        ]
        return np.stack([self._terms(expectations, *move) for move in moves], axis=1)


def ltre(
    idata: Any,
    population: Population | str | None = None,
    *,
    stages: Sequence[str] | None = None,
    by_element: bool = False,
    model: pm.Model | None = None,
) -> xr.Dataset:
    """What made a population's growth vary between years, for every posterior draw.

    Realised growth is the ratio of one year's total to the last. Its sources are each of the
    population's ``inputs``, the stage ``structure`` and the ``population size``. Each contributes
    through the slope of the expected growth in it (Koons et al. 2016, 2017). What they leave is
    ``other``: chance in the transition's draws, and curvature.

    Parameters
    ----------
    idata : InferenceData or DataTree
    population : Population or str, optional
        Needed if the model has several.
    stages : list of str, optional
        The stages that are animals. The default is all but the categories. Any other is a source.
    by_element : bool, default False
        Whether each entry of an input, and each stage's share of the total, is a source of its own.
    model : pymc.Model, optional

    Returns
    -------
    xarray.Dataset
        ``realised_growth`` by ``from_year``, and its ``variance``. By ``source``: the
        ``contribution`` to that variance, and its ``share``, which sum to one. By ``from_year`` and
        ``source``: the part of the ``change`` in growth since the interval before. A draw whose
        population is ever empty before the last year has NaN.
    """
    year = ExpectedYear(idata, population, stages, model)
    if (k := len(year.dynamics.years) - 1) < 2:
        raise ValueError("Growth can vary only over three or more years.")
    with np.errstate(all="ignore"):
        growth, realised = _Growth(year, by_element), year.realised_growth
        variance = realised.var(axis=1, ddof=1)
        tolerance = _TOLERANCE * np.sqrt(np.mean(np.nan_to_num(variance, posinf=0))) + 1e-6
        terms, changes = np.split(growth.mean.summarise(growth.terms, year.n, tolerance), [k], 1)
        terms -= terms.mean(axis=1, keepdims=True)
        parts = np.einsum("dts,dt->ds", terms, terms.sum(axis=2)) / (k - 1)
        changes = np.insert(changes, 0, math.nan, axis=1)
        contribution = _with_the_rest(parts, variance)
        change = _with_the_rest(changes, np.diff(realised, prepend=math.nan))
        arrays = {
            "realised_growth": (["from_year"], realised),
            "variance": ([], variance),
            "contribution": (["source"], contribution),
            "share": (["source"], contribution / variance[:, None]),
            "change": (["from_year", "source"], change),
        }
    return year.dataset(arrays, source=[*growth.sources, "other"])


def _with_the_rest(parts: Array, total: Array) -> Array:
    return np.concatenate([parts, (total - parts.sum(axis=-1))[..., None]], axis=-1)
