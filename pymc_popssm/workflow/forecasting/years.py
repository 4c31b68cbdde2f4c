"""The labels of the years and intervals that follow a fit."""

import itertools
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from pymc_popssm.dynamics.labels import Dim, places
from pymc_popssm.samplers.filters.view import PopulationView


def later_labels(labels: Sequence[Any], n: int) -> list[Any]:
    """The next n numbers, dates, or texts such as "2019/20"."""
    index, ahead = pd.Index(list(labels)), range(1, n + 1)
    if isinstance(index, pd.DatetimeIndex) and len(index) > 1:
        months = np.unique(np.diff(12 * index.year + index.month))
        if len(months) == 1 and index.day.nunique() == 1:
            return [index[-1] + pd.DateOffset(months=int(months[0]) * i) for i in ahead]
        frequency = pd.infer_freq(index) if len(index) > 2 else None
        if frequency:
            return list(pd.date_range(index[-1], periods=n + 1, freq=frequency)[1:])
        if len(index) > 2 and (np.diff(index.year) == 1).all():  # a survey on any day of each year
            return [index[-1] + pd.DateOffset(years=i) for i in ahead]
    if isinstance(index[-1], str) and all(_raised(a, 1) == b for a, b in itertools.pairwise(index)):
        return [_raised(index[-1], i) for i in ahead]
    try:
        step = index[-1] - index[-2] if len(index) > 1 else 1
        return [index[-1] + step * i for i in ahead]
    except TypeError:
        return [f"{index[-1]} + {i}" for i in ahead]


def _raised(label: Any, by: int) -> str:
    """A text with every number in it raised. The second year of "1998/99" goes on to "00"."""

    def raised(found: re.Match[str]) -> str:
        digits = str(int(found[0]) + by).zfill(len(found[0]))
        is_short_year = len(found[0]) == 2 and re.search(r"\d{4}", found.string)
        return digits[-2:] if is_short_year else digits

    text, n_numbers = re.subn(r"\d+", raised, str(label))
    return text if n_numbers else f"{label} + {by}"


def later_intervals(
    model: pm.Model, population: PopulationView, n: int, by_end: bool | None = None
) -> Dim:
    """The forecast's intervals. They are labelled as the past ones were: ``by_end`` or by start, or
    else as the dim of intervals is. If nothing shows how, either way will do."""
    years, interval = population.dynamics.years, population.dynamics.interval
    later = later_labels(years, n)
    starts, ends = Dim(population.time, [years[-1], *later[:-1]]), Dim(population.time, later)
    readings = [starts, ends] if by_end is None else [ends if by_end else starts]
    labels = model.coords.get(interval)
    if interval is not None and labels is not None:
        own = Dim(interval, later_labels(labels, n))
        if (places(labels, years) < 0).all():
            readings.append(own)
        elif by_end is None:
            readings = [own]
    return Dim(readings[0].name, readings[0].labels, readings[1:])


def later_years(population: PopulationView, n: int) -> Dim:
    return Dim(population.time, later_labels(population.dynamics.years, n))


def result_intervals(model: pm.Model, population: PopulationView, n: int) -> Dim:
    """The dim of a result that is by interval. A population that names none is given one."""
    name, years = population.dynamics.interval, list(population.dynamics.years)
    if name is None and list(model.coords.get("interval") or ()) in (years[:-1], years[1:]):
        name = "interval"
    if name is not None:
        return Dim(name, later_labels(model.coords[name] or range(len(years) - 1), n))
    is_free = population.time == "year" and "interval" not in model.dim_lengths
    name = "interval" if is_free else f"{population.time}_interval"
    return Dim(name, [years[-1], *later_labels(years, n - 1)])
