"""Abundance, births and growth of an open population, by maximum likelihood or from a posterior."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pytensor.graph.basic import Variable

from pymc_popssm.compile.graphs import Evaluator, is_real
from pymc_popssm.distributions import open_population
from pymc_popssm.distributions.complete_data import CompleteDataRV
from pymc_popssm.distributions.jolly_seber import JollySeberRV
from pymc_popssm.distributions.likelihood import Array
from pymc_popssm.samplers.shared.ancestral import Draws, Formulas
from pymc_popssm.workflow.fitted import fitted_draws

_BY_OCCASION = ("capture", "abundance")


def _demography(survival: Array, capture: Array, entrants: Array) -> dict[str, Array]:
    """Expected values, given the expected numbers that enter and no losses on capture."""
    sizes = open_population.expected_sizes(survival, entrants)
    rate = entrants[..., 1:] / sizes[..., :-1]
    return {
        "survival": survival,
        "capture": capture,
        "birth_rate": rate,
        "growth_rate": survival + rate,
        "abundance": sizes,
        "births": entrants[..., 1:],
    }


def jolly_seber_mle(data: Any, *, intervals: Any = None) -> pd.DataFrame:
    """Closed-form maximum-likelihood estimates, with every rate free in every interval.

    Parameters
    ----------
    data : CaptureHistories, array_like or DataFrame
        As ``observed`` in `JollySeber`.
    intervals : array_like, optional
        The times between occasions. Survival is then for one unit of time. An occasion with no
        captures is passed over: the interval before it runs on to the next that has some.

    Returns
    -------
    DataFrame
        Indexed by quantity and occasion, with an interval named by the occasion that starts it. The
        columns are ``estimate``, its large-sample standard error ``se``, and ``identifiable``. What
        the data cannot identify is NaN. Survival may exceed one, and births may be negative. The
        errors of the abundance and the births are those of their expected values, so they are wider
        than the posterior sds of the realised numbers.

    Examples
    --------
    >>> ps.jolly_seber_mle(ps.models.meadow_voles()).loc["survival"].round(3)
              estimate     se  identifiable
    occasion
    1            0.875  0.041          True
    2            0.659  0.049          True
    3            0.681  0.050          True
    4            0.619  0.050          True
    5              NaN    NaN         False
    """
    whole = open_population.checked_statistics(data)
    times = np.cumsum([0, *open_population.checked_intervals(intervals, len(whole))])
    has_captures = (whole["unmarked"] + whole["marked"]).to_numpy() > 0
    if has_captures.sum() < 2:
        raise ValueError("The estimates need captures at two or more occasions.")
    table, lengths = whole[has_captures], np.diff(times[has_captures])
    (unmarked, marked, released, recaptured), k = table.to_numpy(float).T, len(table)
    due, lost = open_population.due(marked, recaptured), unmarked + marked - released

    def estimates(again: Array, now: Array, first: Array) -> dict[str, Array]:
        capture = now * again / (1 - now + now * again)
        capture[[0, -1]] = np.nan
        survival = again[:-1] / (capture + (1 - capture) * again)[1:]
        # The marked animals that the estimates imply, and those that there would be with no losses.
        sizes = np.tile(first / capture, (2, 1))
        for row, losses in zip(sizes, (lost, 0 * lost), strict=True):
            carried = 0.0
            for j in range(k - 1):
                carried = (carried + first[j] - losses[j]) * survival[j]
                row[j + 1] += carried
        births = (first / capture)[1:] - survival * (first / capture - first)[:-1]
        rate = births / sizes[1, :-1]
        values = survival ** (1 / lengths), capture, rate, survival + rate, sizes[0], births
        return dict(zip(_demography(lengths, capture, np.ones(k)), values, strict=True))

    with np.errstate(all="ignore"):
        # These proportions and counts are independent, so the delta method adds their parts.
        point = np.array([recaptured / released, marked / due, unmarked])
        variances = np.nan_to_num([*(point[:2] * (1 - point[:2]) / [released, due]), unmarked])
        found = estimates(*point)
        total = np.zeros(sum(map(len, found.values())))
        for index in np.argwhere(variances > 0):
            step = np.zeros_like(point)
            step[tuple(index)] = 1e-4 * np.sqrt(variances[tuple(index)])
            up, down = (np.concatenate([*estimates(*(point + s)).values()]) for s in (step, -step))
            total += np.square((up - down) / 2e-4)
    labels = [(name, j) for name, values in found.items() for j in table.index[: len(values)]]
    values = np.concatenate(list(found.values()))
    result = pd.DataFrame(
        {"estimate": values, "se": np.sqrt(total)},
        pd.MultiIndex.from_tuples(labels, names=["quantity", "occasion"]),
    )
    result[~np.isfinite(values)] = np.nan
    every = [
        (name, j) for name in found for j in whole.index[: None if name in _BY_OCCASION else -1]
    ]
    result = result.reindex(every)
    return result.assign(identifiable=result["estimate"].notna()).sort_index()


def jolly_seber_posterior(
    idata: Any,
    name: str | None = None,
    *,
    model: pm.Model | None = None,
    random_seed: int | np.random.Generator | None = None,
) -> xr.Dataset:
    """The rates and the realised numbers of a `JollySeber` or a `CompleteJollySeber`.

    Where births and deaths were summed out, they are drawn from their conditional for each draw.

    Parameters
    ----------
    idata : InferenceData or DataTree
    name : str, optional
        The study, if the model has several.
    model : pymc.Model, optional
    random_seed : int or Generator, optional

    Returns
    -------
    xarray.Dataset
        ``capture`` and ``abundance`` by occasion; ``survival``, ``births``, the per-capita
        ``birth_rate`` and the ``growth_rate`` over each interval; and the ``superpopulation``. For
        each, a coordinate such as ``survival_identifiable`` is false where the data leave the value
        to the prior.
    """
    model, rng = pm.modelcontext(model), np.random.default_rng(random_seed)
    rv = _study(model, name)
    op, (draws, leading) = rv.owner.op, fitted_draws(model, idata)
    n = leading.sizes["chain"] * leading.sizes["draw"]
    is_complete = isinstance(op, CompleteDataRV)
    counts = op.counts if is_complete else Evaluator()(model.rvs_to_values[rv])
    node = (op.summed_out(model) if is_complete else rv).owner
    *graphs, _, size = node.op.dist_params(node)
    formulas, total = Formulas(model, graphs), None
    survival, capture, entry = rates = [np.array(rate) for rate in formulas(draws, n)]
    if node.op.counts_the_unseen:
        total = np.round(Formulas(model, [size])(draws, n)[0]).astype(np.int64)
    if is_complete:
        complete = draws[rv.name]
    else:
        complete = open_population.draw_complete_data(counts, survival, capture, entry, rng, total)

    arrays = _demography(*rates) | {
        "abundance": open_population.abundance(counts, complete),
        "births": complete[:, 0, 1:],
        "superpopulation": complete[:, 0].sum(axis=1),
    }
    occasions = model.coords.get("occasion")
    occasions = list(
        occasions if len(occasions or ()) == len(counts) else range(1, len(counts) + 1)
    )
    result = leading.assign_coords(occasion=occasions, interval=occasions[:-1])
    known = _identifiable(formulas, draws, model)
    for key, values in arrays.items():
        dims = ["occasion" if key in _BY_OCCASION else "interval"][: values.ndim - 1]
        shape = leading.sizes["chain"], leading.sizes["draw"], *values.shape[1:]
        result[key] = ("chain", "draw", *dims), values.reshape(shape)
        result.coords[f"{key}_identifiable"] = dims, known[key]
    return result


def _study(model: pm.Model, name: str | None) -> Variable:
    ours = [rv for rv in model.basic_RVs if isinstance(rv.owner.op, JollySeberRV | CompleteDataRV)]
    studies = {getattr(rv.owner.op, "prefix", rv.name): rv for rv in ours}
    if name not in studies and (name is not None or len(studies) != 1):
        raise ValueError(f"`name` must be one of the model's Jolly-Seber studies: {list(studies)}.")
    return studies[name or next(iter(studies))]


def _identifiable(formulas: Formulas, draws: Draws, model: pm.Model) -> dict[str, Array]:
    """A quantity is identifiable if no change of the parameters alters it and leaves the chances of
    the data as they were. That is tested to first order, at one draw."""
    point = {name: draws[name][-1] for name in formulas.names}
    parameters = [v.name for v in formulas.leaves if is_real(v) and v in model.free_RVs]
    entries = [(name, i) for name in parameters for i in np.ndindex(point[name].shape)]
    moved = {name: np.array([value] * (2 * len(entries) + 1)) for name, value in point.items()}
    for row, (name, index) in enumerate(entries):
        value = point[name][index]
        step = 1e-4 * (min(abs(value), abs(1 - value)) or 1)
        moved[name][(slice(2 * row, 2 * row + 2), *index)] += [step, -step]
    survival, capture, entry = (np.array(rate) for rate in formulas(moved, 2 * len(entries) + 1))
    first, again, now = open_population.cell_chances(survival, capture, entry)
    entrants = entry / first.sum(axis=1, keepdims=True)

    def slopes(values: Array) -> Array:
        return (values[:-1:2] - values[1::2]).reshape(len(entries), values[0].size)

    data = slopes(np.column_stack([first / first.sum(axis=1, keepdims=True), again, now[:, 1:]]))
    quantities = _demography(survival, capture, entrants) | {
        "superpopulation": entrants.sum(axis=1)
    }
    scale = (
        np.linalg.norm(np.column_stack([data, *map(slopes, quantities.values())]), axis=1)[:, None]
        + 1e-300
    )
    axes, strengths, _ = np.linalg.svd(data / scale)
    blind = axes[:, (strengths > 1e-6).sum() :].T
    return {
        key: (np.linalg.norm(blind @ (slopes(values) / scale), axis=0) < 1e-4).reshape(
            values.shape[1:]
        )
        for key, values in quantities.items()
    }
