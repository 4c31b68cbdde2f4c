"""What the published models share: checks of their tables, and simulation."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from numpy.typing import ArrayLike

Seed = int | np.random.Generator | None


def check_choice(name: str, value: Any, choices: Sequence[Any]) -> None:
    if value not in choices:
        raise ValueError(f"`{name}` must be one of {tuple(choices)}, not {value!r}.")


def yearly_table(name: str, table: pd.DataFrame, columns: Sequence[str]) -> pd.DataFrame:
    """These columns as reals, from a table indexed by consecutive years."""
    if isinstance(table, pd.DataFrame):
        table = table.rename(columns=lambda c: c if str(c).lower() in table else str(c).lower())
    if not isinstance(table, pd.DataFrame) or not set(columns) <= set(table.columns):
        raise ValueError(
            f"`{name}` must be a DataFrame, indexed by year, with columns {list(columns)}."
        )
    years = table.index
    if not pd.api.types.is_integer_dtype(years) or len(years) < 2:
        raise ValueError(f"`{name}` must have two or more years as its index.")
    for before, after in itertools.pairwise(years):
        if after != before + 1:
            raise ValueError(f"`{name}` goes from year {before} to {after}. Give every year a row.")
    return as_numbers(name, table[list(columns)])


def as_numbers(name: str, table: pd.DataFrame) -> pd.DataFrame:
    """A table by year as reals. Only its empty cells become NaN."""
    numbers = table.apply(pd.to_numeric, errors="coerce").astype(float)
    is_text = (numbers.isna() & table.notna()).to_numpy()
    if is_text.any():
        row, column = np.argwhere(is_text)[0]
        raise ValueError(
            f"`{name}` has no number for {table.columns[column]!r} in year {table.index[row]}."
        )
    return numbers


def complete(name: str, values: pd.Series) -> np.ndarray:
    if values.hasnans:
        raise ValueError(f"`{name}` needs {values.name!r} in year {values.isna().idxmax()}.")
    return values.to_numpy()


def counts(name: str, values: pd.Series) -> np.ndarray:
    is_odd = (values < 0) | (values % 1 != 0)
    if is_odd.any():
        year = is_odd.idxmax()
        raise ValueError(
            f"`{name}` has {values[year]:.15g} {values.name} in year {year}: not a count."
        )
    return values.to_numpy(dtype=int)


def standardised(values: ArrayLike) -> np.ndarray:
    array = np.asarray(values, dtype=float)
    return (array - array.mean()) / array.std(ddof=1)


def unrecovered(released: int, years: Any) -> pd.DataFrame:
    """An m-array in which no animal is seen again, as a template for simulation."""
    table = pd.DataFrame(0, pd.Index(years, name="released"), [*years, "never"])
    return table.assign(never=released)


def simulate(
    model: pm.Model,
    defaults: Mapping[str, ArrayLike],
    parameters: Mapping[str, ArrayLike] | None,
    random_seed: Seed,
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """Draw a model's data at fixed parameters. Returns the data, and the parameters and stages."""
    priors = [rv for rv in model.free_RVs if rv.name in defaults]
    examples = pm.draw(priors, random_seed=0, mode="FAST_COMPILE")
    shapes = {rv.name: np.shape(value) for rv, value in zip(priors, examples, strict=True)}
    unknown = [name for name in parameters or {} if name not in shapes]
    if unknown:
        raise ValueError(f"This model has no parameter {unknown[0]!r}, only {list(shapes)}.")
    given = {**defaults, **(parameters or {})}
    truth = {
        name: np.broadcast_to(np.asarray(given[name], float), shapes[name]).copy()
        for name in shapes
    }
    fixed = pm.do(model, truth)
    names = [v.name for v in model.observed_RVs + model.deterministics]
    draws = pm.draw([fixed[name] for name in names], random_seed=random_seed, mode="FAST_COMPILE")
    drawn = dict(zip(names, draws, strict=True))
    return {rv.name: drawn.pop(rv.name) for rv in model.observed_RVs}, truth | drawn
