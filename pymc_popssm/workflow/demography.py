"""Matrix-model summaries, derived from a population's own transition (Caswell 2001)."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.basic import Variable

from pymc_popssm.compile.graphs import joined, placeholder, split
from pymc_popssm.compile.program import RowProgram
from pymc_popssm.compile.recurrence import Tensors
from pymc_popssm.compile.relax import relax
from pymc_popssm.dynamics.dynamics import Dynamics
from pymc_popssm.dynamics.families import Family, counts
from pymc_popssm.dynamics.year import Draw
from pymc_popssm.population.population import Population
from pymc_popssm.samplers.filters.linearised import linearise
from pymc_popssm.samplers.shared.ancestral import Formulas
from pymc_popssm.samplers.shared.results import entry_labels, stored_draws
from pymc_popssm.workflow.fitted import FittedPopulation, fitted_model


def _slopes(dynamics: Dynamics, chosen: list[int], regimes: list[Draw]) -> RowProgram:
    """Of the chosen stages' expected values in those stages, given the year's categories."""
    symbols = [dynamics.state[i] for i in chosen]
    state = joined(symbols)
    size = sum(int(np.prod(v.type.shape)) for v in symbols)
    given = {draw: placeholder("int64", draw.shape) for draw in regimes}

    def value_of(draw: Draw, law: Family) -> Variable:
        return given[draw] if draw in given else law.gaussian(pt.zeros(law.score_shape(draw.shape)))

    def expected(_: Tensors, rows: Tensors) -> tuple[Tensors, Tensors]:
        mapping = dict(zip(symbols, split(rows[0], [v.type.shape for v in symbols]), strict=True))
        stages = dynamics.transition.unroll(mapping, value_of, relax)
        return [], [pt.specify_shape(joined([stages[i] for i in chosen]), size)]

    slopes = linearise(expected, state, 1e-5 * (abs(state) + 1e-3), size)[1]
    inputs = dynamics.state + dynamics.rows + dynamics.shared + list(given.values())
    return RowProgram(inputs, [pt.specify_shape(slopes, (size, size))])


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
    model = fitted_model(model or getattr(population, "model", None))
    fitted, (draws, result) = FittedPopulation.one_of(model, population), stored_draws(idata)
    fitted.check(draws)
    dynamics, n = fitted.dynamics, len(draws[fitted.stages[0]])
    regimes = [draw for draw in dynamics.transition.draws if draw.family is counts.Categorical]
    if stages is None:
        pairs = zip(dynamics.stages, dynamics.transition.stages, strict=True)
        stages = [name for name, v in pairs if not any(v is draw.value for draw in regimes)]
    for name in set(stages) - set(dynamics.stages):
        raise ValueError(
            f"Population {dynamics.name!r} has no stage {name!r}, only {dynamics.stages}."
        )
    if year is not None and year not in dynamics.years[:-1]:
        raise ValueError(f"`year` must be from {dynamics.years[0]} to {dynamics.years[-2]}.")
    chosen = [dynamics.stages.index(name) for name in stages]
    program, inputs = _slopes(dynamics, chosen, regimes), Formulas(model, fitted.inputs)(draws, n)

    path = np.concatenate([draws[v.name] for v in fitted.node.outputs[1:]], 1) if regimes else None
    places = dynamics.unpack(
        np.split(np.arange(sum(dynamics.part_sizes)), np.cumsum(dynamics.part_sizes)[:-1])
    )
    times = range(len(dynamics.years) - 1) if year is None else [dynamics.years.index(year)]
    total = 0.0
    for t in times:
        rows = [draws[name][:, t] for name in fitted.stages]
        rows += [v[:, t] if i < len(dynamics.rows) else v for i, v in enumerate(inputs)]
        rows += [
            path[:, places[dynamics.draws.index(draw)][t]] for draw in regimes if path is not None
        ]
        total = total + program(dict(zip(program.symbols, rows, strict=True)), n)[0]
    matrix = np.asarray(total) / len(times)
    if not np.isfinite(matrix).all():
        raise ValueError(f"The transition of {dynamics.name!r} has no slope at some draws' states.")

    (growth, stable), (_, value) = _dominant(matrix), _dominant(matrix.transpose(0, 2, 1))
    value /= (value * stable).sum(axis=1, keepdims=True)
    sensitivity = value[:, :, None] * stable[:, None, :]
    sizes = sum(
        draws[fitted.stages[i]].reshape(n, len(dynamics.years), -1).sum(axis=2) for i in chosen
    )
    with np.errstate(all="ignore"):
        arrays = {
            "projection": (["to_stage", "stage"], matrix),
            "growth_rate": ([], growth),
            "stable_stages": (["stage"], stable),
            "reproductive_value": (["stage"], value),
            "sensitivity": (["to_stage", "stage"], sensitivity),
            "elasticity": (["to_stage", "stage"], sensitivity * matrix / growth[:, None, None]),
            "realised_growth": (
                ["from_year"],
                np.divide(np.asarray(sizes)[:, 1:], np.asarray(sizes)[:, :-1]),
            ),
        }
    for name, (dims, values) in arrays.items():
        shape = result.sizes["chain"], result.sizes["draw"], *values.shape[1:]
        result[name] = ["chain", "draw", *dims], values.reshape(shape)
    labels = [
        label
        for i in chosen
        for label in entry_labels(
            model, fitted.stages[i], dynamics.stages[i], dynamics.state[i].type.shape, 1
        )
    ]
    return result.assign_coords(stage=labels, to_stage=labels, from_year=list(dynamics.years[:-1]))
