"""A model's populations, as the tools that work on a posterior see them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from numpy.typing import NDArray
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_popssm import _compat
from pymc_popssm.compile.graphs import Evaluator, joined, placeholder
from pymc_popssm.compile.program import RowProgram
from pymc_popssm.dynamics.families import Family
from pymc_popssm.dynamics.labels import Dim, dims_of, is_default, places, span
from pymc_popssm.dynamics.variables import is_path
from pymc_popssm.dynamics.year import Draw, DrawRule, YearGraph
from pymc_popssm.population.population import Population
from pymc_popssm.samplers.filters.view import PopulationView
from pymc_popssm.samplers.shared.ancestral import Draws
from pymc_popssm.samplers.shared.results import stored_draws

Values = Mapping[Variable, NDArray[Any]]


def fitted_model(model: pm.Model | None) -> pm.Model:
    if model is None and pm.Model.get_context(error_if_none=False) is None:
        raise TypeError("Pass `model=`, the model that was fitted, or call this inside its block.")
    return _compat.whole_model(model)


def _in_order(model: pm.Model, posterior: xr.Dataset) -> xr.Dataset:
    for dim in dims_of(model.coords):
        stored = posterior.indexes.get(dim.name)
        if stored is None or len(stored) != len(dim) or is_default(pd.Index(list(stored))):
            continue
        at = places(dim.labels, stored)
        if (at < 0).any() and list(stored) != list(dim.labels):
            raise ValueError(
                f"The result is of another model: its {dim.name!r} has {span(Dim('', stored))}, "
                f"but the model's has {span(dim)}."
            )
        if (np.diff(at) < 0).any():
            posterior = posterior.isel({dim.name: at})
    return posterior


def fitted_draws(model: pm.Model, idata: Any) -> tuple[Draws, xr.Dataset]:
    """As `stored_draws`, with its data in every draw for each observed variable that others read.

    A covariate that PyMC imputes is one: its known years are the variable ``<name>_observed``.
    Every dim is in the model's order.
    """
    groups = _compat.groups(idata)
    if "posterior" in groups:
        idata = _compat.inference_data({"posterior": _in_order(model, groups["posterior"])})
    draws, leading = stored_draws(idata)
    n = leading.sizes["chain"] * leading.sizes["draw"]
    parents = [v for rv in model.basic_RVs for v in rv.owner.inputs]
    read = set(ancestors(parents + model.deterministics + model.potentials))
    for rv in (rv for rv in model.observed_RVs if rv in read):
        data = np.asarray(Evaluator()(model.rvs_to_values[rv]))
        draws[rv.name] = np.broadcast_to(data, (n, *data.shape))
    return draws, leading


def populations_of(model: pm.Model) -> list[PopulationView]:
    nodes = dict.fromkeys(rv.owner for rv in model.free_RVs if is_path(rv))
    if not nodes:
        raise ValueError("The model has no Population with any random draw.")
    return [PopulationView(model, node) for node in nodes]


def population_of(model: pm.Model, population: Population | str | None) -> PopulationView:
    found = {each.dynamics.name: each for each in populations_of(model)}
    name = population.name if isinstance(population, Population) else population
    if name not in found and (name is not None or len(found) > 1):
        raise ValueError(f"`population` must be one of {list(found)}.")
    return found[name or next(iter(found))]


def check_stages(population: PopulationView, draws: Draws) -> None:
    n_years = len(population.dynamics.times)
    for name, symbol in zip(population.stage_names, population.dynamics.state, strict=False):
        if name not in draws or draws[name].shape[1:] != (n_years, *symbol.type.shape):
            raise ValueError(f"The posterior has no {name!r} of {n_years} years, as the model has.")


class Simulator:
    """One year's draws, for many sets of values of the symbols that the year is written in."""

    def __init__(self, year: YearGraph, symbols: Sequence[Variable]) -> None:
        normals = {draw: placeholder("float64", draw.normal_shape) for draw in year.draws}
        rule = DrawRule(lambda draw, law, z: [self._quantile(draw, law, z)])
        stages, values, _ = year.apply(rule, {}, normals)
        self._normals = list(normals.values())
        self._program = RowProgram(
            [*symbols, *self._normals], [*self._results(stages), pt.isnan(joined(values).sum())]
        )

    def _quantile(self, draw: Draw, law: Family, normal: Variable) -> Variable:
        return law.quantile(normal)

    def _results(self, stages: list[Variable]) -> list[Variable]:
        return stages

    def __call__(self, values: Values, n: int, rng: np.random.Generator) -> list[NDArray[Any]]:
        """The stages, and last whether any draw was invalid. The same generator gives the same
        latent normals, whatever the values."""
        normals = {z: rng.standard_normal((n, *z.type.shape)) for z in self._normals}
        return self._program({**values, **normals}, n)
