"""The transient life table response experiment of Koons, Iles, Schaub and Caswell (2016)."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.scalar as scalar
import xarray as xr
from pytensor.graph.basic import Variable

from pymc_popssm import _compat
from pymc_popssm.compile.graphs import nodes_between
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
    results, reached = year.graphs, {row}
    for node in nodes_between([row], results):
        is_switch = isinstance(getattr(node.op, "scalar_op", None), scalar.Switch)
        terms = node.inputs[:1] if isinstance(node.op, _compat.TAKE_OPS) else node.inputs
        if not reached.isdisjoint(terms[1:] if is_switch else terms):
            reached.update(v for v in node.outputs if getattr(v, "dtype", "") != "bool")
    return reached.isdisjoint(results)


class _Part(NamedTuple):
    """An input or a stage: its ``values`` by draw, interval and entry, and each entry's source."""

    symbol: Variable
    values: Array
    sources: list[str]


def _parts(year: ExpectedYear, by_element: bool) -> tuple[list[_Part], list[_Part]]:
    """The rates, which include any stages that are not animals; and the animals."""
    dynamics, leading = year.dynamics, (year.n, len(year.dynamics.years) - 1, -1)

    def part(symbol: Variable, values: Array, name: str, entries: list[str]) -> _Part:
        sources = entries if by_element else [name] * len(entries)
        return _Part(symbol, values.reshape(leading).astype(float), sources)

    rates, animals = [], []
    for name, symbol, values in zip(dynamics.input_names, dynamics.rows, year.rows, strict=False):
        entries = [f"{name}{list(index) or ''}" for index in np.ndindex(symbol.type.shape)]
        rates.append(part(symbol, values, name, entries))
    for i, (name, symbol) in enumerate(zip(dynamics.state_names, dynamics.state, strict=True)):
        if i not in year.chosen and not year.is_category[i]:
            rates.append(part(symbol, year.stages[i][:, :-1], name, year.labels(i)))
    for i in year.chosen:
        entries = [f"structure: {label}" for label in year.labels(i)]
        animals.append(part(dynamics.state[i], year.stages[i][:, :-1], "structure", entries))
    return rates, animals


class _Growth:
    """Expected growth as a function of one vector: the rates, any stages that are not animals, the
    animals' shares of their total, and that total. ``x`` has it by draw and interval.

    ``sources`` has each source's entries of that vector. An input that only chooses among rates
    stays at each year's own value, and its term is the jump in growth that it makes.
    """

    def __init__(self, year: ExpectedYear, by_element: bool) -> None:
        dynamics, self._year = year.dynamics, year
        rates, animals = _parts(year, by_element)
        totals = year.animals[:, :-1, : year.n_present].sum(axis=2, keepdims=True)
        columns = [part.values for part in rates] + [part.values / totals for part in animals]
        self.x = np.concatenate([*columns, totals], axis=2)
        self._first_share = sum(len(part.sources) for part in rates)
        self.mean = year.mean([part.symbol for part in rates + animals])

        self.sources: dict[str, list[int]] = {}
        self._choices: list[int] = []
        places = itertools.count()
        for symbol, _, sources in rates + animals:
            is_choice = symbol in dynamics.rows and _only_chooses(symbol, dynamics.transition)
            for source, place in zip(sources, places, strict=False):
                self.sources.setdefault(source, []).append(place)
                self._choices += [place] * is_choice
        self.sources["population size"] = [next(places)]
        if len(self.sources) > _MOST_SOURCES:
            raise ValueError(f"There are {len(self.sources)} elements. Leave `by_element` out.")

    def _values(self, x: Array) -> Array:
        """The rates and the stages. A share counts only relative to the sum of all, so its slope is
        its stage's growth less that of the whole population."""
        rates, shares, total = np.split(x, [self._first_share, -1], axis=1)
        return np.column_stack([rates, shares / self._total(shares)[:, None] * total])

    def _total(self, animals: Array) -> Array:
        """Those of earlier years do not count."""
        return animals[:, : self._year.n_present].sum(axis=1)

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
                found[:, i] = self._total(new - old) / point[:, -1]
            elif step.any():
                low, high = point - step, point + step
                below, above = expectations(fixed, centre, self._values(low), self._values(high))
                rise = self._total(above) / high[:, -1] - self._total(below) / low[:, -1]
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
    population's ``rates`` and ``inputs``, the stage ``structure`` and the ``population size``. Each
    contributes through the slope of the expected growth in it (Koons et al. 2016, 2017). What they
    leave is ``other``: chance in the transition's draws, and curvature.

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
    year = ExpectedYear(idata, population, stages, model, rates_as_inputs=True)
    k = len(year.dynamics.years) - 1
    if k < 2:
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
