"""The transient life table response experiment of Koons, Iles, Schaub and Caswell (2016)."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from numpy.typing import NDArray

from pymc_popssm.compile.graphs import joined, placeholder, split
from pymc_popssm.compile.program import RowProgram
from pymc_popssm.population.population import Population
from pymc_popssm.workflow.expectation import ExpectedYear

Array = NDArray[np.float64]

_STEP = 1e-4  # of the way from a point to a year's values
_MOST_SOURCES = 300


class _Growth:
    """Expected growth as a function of one vector: the rates, any stages that are not animals, the
    animals' shares of their total, and that total. ``x`` has it by draw and interval.

    ``sources`` has each source's entries of that vector.
    """

    def __init__(self, year: ExpectedYear, by_element: bool) -> None:
        dynamics, self._year = year.dynamics, year
        others = [i for i, is_category in enumerate(year.is_category) if not is_category]
        others = [i for i in others if i not in year.chosen]
        named = list(zip(dynamics.input_names, dynamics.rows, year.rows, strict=False))
        for i in others + year.chosen:
            named.append((dynamics.stages[i], dynamics.state[i], year.stages[i][:, :-1]))
        shapes, totals = [v.type.shape for _, v, _ in named], year.totals[:, :-1, None]
        columns = [values.reshape(*totals.shape[:2], -1).astype(float) for *_, values in named]
        n_rates = len(named) - len(year.chosen)
        columns[n_rates:] = [values / totals for values in columns[n_rates:]]
        self.x = np.concatenate([*columns, totals], axis=2)

        vector = placeholder("float64", self.x.shape[2:])
        pieces = split(vector, shapes)
        pieces[n_rates:] = [share * vector[-1] for share in pieces[n_rates:]]
        mapping = {symbol: piece for (_, symbol, _), piece in zip(named, pieces, strict=True)}
        growth = joined(year.graphs(dict(mapping))).sum() / vector[-1]
        self._held = [v for v in year.symbols if v not in mapping]
        self._program = RowProgram([vector, *self._held], [growth])

        self.sources: dict[str, list[int]] = {}
        stage_labels = [year.labels(i) for i in others + year.chosen]
        for i, places in enumerate(split(np.arange(self.x.shape[2]), shapes)):
            name, at = named[i][0], i - len(named) + len(stage_labels)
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

    def terms(self, point: Array, change: Array, t: int) -> Array:
        """By draw and source, the slope of growth at a point times that source's change."""
        given = dict(zip(self._year.symbols, self._year.values(t), strict=True))
        found = np.zeros((len(point), len(self.sources)))
        for i, places in enumerate(self.sources.values()):
            step = np.zeros_like(point)
            step[:, places] = _STEP * change[:, places]
            if step.any():
                up, down = (
                    self._program(given | {self._program.symbols[0]: x}, len(x))[0]
                    for x in (point + step, point - step)
                )
                found[:, i] = (up - down) / (2 * _STEP)
        return found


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
        growth, realised = _Growth(year, by_element), year.totals[:, 1:] / year.totals[:, :-1]
        x, centre = growth.x, growth.x.mean(axis=1)
        offsets = np.where(np.ptp(x, axis=1)[:, None] == 0, 0.0, x - centre[:, None])
        terms = np.stack([growth.terms(centre, offsets[:, t], t) for t in range(k)], axis=1)
        terms -= terms.mean(axis=1, keepdims=True)
        parts = np.einsum("dts,dt->ds", terms, terms.sum(axis=2)) / (k - 1)
        changes = [np.full_like(parts, math.nan)] + [
            growth.terms((x[:, t] + x[:, t - 1]) / 2, x[:, t] - x[:, t - 1], t) for t in range(1, k)
        ]
        variance = realised.var(axis=1, ddof=1)
        contribution = _with_the_rest(parts, variance)
        change = _with_the_rest(np.stack(changes, axis=1), np.diff(realised, prepend=math.nan))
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
