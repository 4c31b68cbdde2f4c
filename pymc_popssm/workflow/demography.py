"""Matrix-model summaries, derived from a population's own transition (Caswell 2001)."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_popssm.compile.graphs import is_real
from pymc_popssm.population.population import Population
from pymc_popssm.workflow.expectation import ExpectedYear
from pymc_popssm.workflow.mean_transition import Array, Expectations

#: The error of integration that is allowed in a stage's growth through any one entry of the matrix.
_TOLERANCE = 0.002


def _either_side(state: Array, is_count: Any, is_integrated: bool) -> tuple[Array, Array]:
    """The values between which each entry's slope is taken. Those of zero are both above it."""
    # A draw of a count moves in jumps, which would swamp the change over a short step.
    step = (1e-2 if is_integrated else 1e-5) * (abs(state) + 1e-3)
    low, high = np.where(state == 0, step / 2, state - step), state + step
    if not is_integrated:
        return low, high
    animals = np.ceil(np.sqrt(abs(state) + 1) / 8)  # well within the sd of a draw from them
    fewer = np.where(state == 0, 0, state - animals)
    return np.where(is_count, fewer, low), np.where(is_count, state + animals, high)


def _projection(year: ExpectedYear, times: Sequence[int]) -> Array:
    """The slopes of the chosen stages' expected values in those stages, averaged over the times."""
    symbols, animals = [year.dynamics.state[i] for i in year.chosen], year.animals
    mean, size = year.mean(symbols), animals.shape[2]
    is_count = np.repeat(
        [not is_real(v) for v in symbols], [math.prod(v.type.shape) for v in symbols]
    )

    def slopes(expectations: Expectations) -> Array:
        matrix = np.zeros((year.n, size, size))
        for t in times:
            fixed, state = year.values(t), animals[:, t]
            low, high = _either_side(state, is_count, bool(mean.integrated))
            for j, is_moved in enumerate(np.eye(size, dtype=bool)):
                ends = (np.where(is_moved, end, state) for end in (low, high))
                below, above = expectations(fixed, state, *ends)
                matrix[:, :, j] += (above - below) / (high - low)[:, [j]]
        return matrix / len(times)

    typical = abs(animals).mean(axis=(0, 1)) + np.where(is_count, 1, 1e-3)
    with np.errstate(invalid="ignore"):
        return mean.summarise(slopes, year.n, _TOLERANCE * typical[:, None] / typical)


def _dominant(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The largest modulus of an eigenvalue, and its vector; NaN if changes oscillate."""
    values, vectors = np.linalg.eig(matrices)
    # Among roots of one modulus, as in a life cycle of fixed length, the positive one wins.
    rows, largest = np.arange(len(matrices)), (abs(values) + 1e-6 * values.real).argmax(axis=1)
    root, vector = values[rows, largest], vectors[rows, :, largest].real
    vector[~np.isclose(root, abs(root))] = np.nan
    return abs(root), vector / vector.sum(axis=1, keepdims=True)


def demography(
    idata: Any,
    population: Population | str | None = None,
    *,
    stages: Sequence[str] | None = None,
    year: Any = None,
    model: pm.Model | None = None,
) -> xr.Dataset:
    """The projection matrix of every posterior draw, and what follows from it.

    The matrix holds the slopes of next year's expected stages in this year's, at the draw's own
    state. That is the usual matrix if no rate depends on density. Otherwise it describes small
    changes from that state. The expectation is over all of the transition's draws but its regimes,
    and is found by numerical integration where it has no closed form.

    With ``lags``, a stage's earlier values are stages of the matrix too, labelled as "adult, -1".
    With ``steps``, the matrix spans all the steps between two times, and each step starts from the
    expectation of the one before. That is an approximation if a step's expectation is not linear.

    Parameters
    ----------
    idata : InferenceData or DataTree
    population : Population or str, optional
        Needed if the model has several.
    stages : list of str, optional
        The stages that are animals. The default is all but the categories.
    year : optional
        The year from which to project. The default is the mean of all years' matrices.
    model : pymc.Model, optional

    Returns
    -------
    xarray.Dataset
        ``projection``, ``sensitivity`` and ``elasticity``, by ``to_stage`` and ``stage``; the
        asymptotic ``growth_rate``; the ``stable_stages``, which sum to one but for lags; the
        ``reproductive_value``, whose mean over those is one; and the ``realised_growth`` of the
        total, by ``from_year``.
    """
    expected = ExpectedYear(idata, population, stages, model)
    dynamics = expected.dynamics
    if year is not None and year not in dynamics.years[:-1]:
        raise ValueError(f"`year` must be from {dynamics.years[0]} to {dynamics.years[-2]}.")
    times = range(len(dynamics.years) - 1) if year is None else [dynamics.years.index(year)]
    matrix = _projection(expected, times)
    if not np.isfinite(matrix).all():
        raise ValueError(f"The transition of {dynamics.name!r} has no slope at some draws' states.")

    (growth, stable), (_, value) = _dominant(matrix), _dominant(matrix.transpose(0, 2, 1))
    stable /= stable[:, : expected.n_present].sum(axis=1, keepdims=True)
    value /= (value * stable).sum(axis=1, keepdims=True)
    sensitivity = value[:, :, None] * stable[:, None, :]
    with np.errstate(all="ignore"):
        arrays = {
            "projection": (["to_stage", "stage"], matrix),
            "growth_rate": ([], growth),
            "stable_stages": (["stage"], stable),
            "reproductive_value": (["stage"], value),
            "sensitivity": (["to_stage", "stage"], sensitivity),
            "elasticity": (["to_stage", "stage"], sensitivity * matrix / growth[:, None, None]),
            "realised_growth": (["from_year"], expected.realised_growth),
        }
    labels = [label for i in expected.chosen for label in expected.labels(i)]
    return expected.dataset(arrays, stage=labels, to_stage=labels)
