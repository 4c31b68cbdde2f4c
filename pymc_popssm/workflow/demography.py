"""Matrix-model summaries, derived from a population's own transition (Caswell 2001)."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from pymc_popssm.compile.graphs import joined, split
from pymc_popssm.compile.program import RowProgram
from pymc_popssm.compile.recurrence import Tensors
from pymc_popssm.population.population import Population
from pymc_popssm.samplers.filters.linearised import linearise
from pymc_popssm.workflow.expectation import ExpectedYear


def _slopes(year: ExpectedYear) -> RowProgram:
    """Of the chosen stages' expected values in those stages, given the year's categories."""
    symbols = [year.dynamics.state[i] for i in year.chosen]
    state = joined(symbols)
    size = sum(int(np.prod(v.type.shape)) for v in symbols)

    def expected(_: Tensors, rows: Tensors) -> tuple[Tensors, Tensors]:
        mapping = dict(zip(symbols, split(rows[0], [v.type.shape for v in symbols]), strict=True))
        return [], [pt.specify_shape(joined(year.graphs(mapping)), size)]

    steps = 1e-5 * (abs(state) + 1e-3)
    slopes = 0.5 * sum(linearise(expected, state, sign * steps, size)[1] for sign in (1, -1))
    return RowProgram(year.symbols, [pt.specify_shape(slopes, (size, size))])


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
    state, with each of the transition's draws at its mean. That is the usual matrix if no rate
    depends on density. Otherwise it describes small changes from that state.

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
        asymptotic ``growth_rate``; the ``stable_stages``, which sum to one; the
        ``reproductive_value``, whose mean over those is one; and the ``realised_growth`` of the
        total, by ``from_year``.
    """
    expected = ExpectedYear(idata, population, stages, model)
    dynamics, program = expected.dynamics, _slopes(expected)
    if year is not None and year not in dynamics.years[:-1]:
        raise ValueError(f"`year` must be from {dynamics.years[0]} to {dynamics.years[-2]}.")
    times = range(len(dynamics.years) - 1) if year is None else [dynamics.years.index(year)]
    given = (dict(zip(expected.symbols, expected.values(t), strict=True)) for t in times)
    matrix = np.asarray(sum(program(values, expected.n)[0] for values in given)) / len(times)
    if not np.isfinite(matrix).all():
        raise ValueError(f"The transition of {dynamics.name!r} has no slope at some draws' states.")

    (growth, stable), (_, value) = _dominant(matrix), _dominant(matrix.transpose(0, 2, 1))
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
            "realised_growth": (["from_year"], expected.totals[:, 1:] / expected.totals[:, :-1]),
        }
    labels = [label for i in expected.chosen for label in expected.labels(i)]
    return expected.dataset(arrays, stage=labels, to_stage=labels)
