"""What `Population.observe` does: match data to the model's dims, and add their variable."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable

from pymc_popssm.dynamics import arrays, labels
from pymc_popssm.dynamics.labels import Dim
from pymc_popssm.dynamics.records import positions
from pymc_popssm.population.coordinates import Coordinates, Dims
from pymc_popssm.population.labelling import Labelling, by_record
from pymc_popssm.population.observation import (
    about_input,
    observation_variable,
    records_variable,
    shape_of_a_year,
)
from pymc_popssm.population.stages import State


class Observer:
    """``paths`` are a population's stages in all years, and ``dims`` those that each declares."""

    def __init__(
        self,
        coords: Coordinates,
        paths: State,
        dims: Mapping[str, tuple[str, ...]],
        labelling: Labelling,
    ) -> None:
        self._coords, self._paths, self._dims, self._labelling = coords, paths, dims, labelling
        self._model, self._time, self._years = coords.model, coords.time, coords.years

    def add_years(
        self, name: str, distribution: Any, observed: Any, inputs: Mapping[str, Any], dims: Dims
    ) -> Variable:
        """A stream with a row for each year."""
        declared = None if dims is None else self._coords.without_time(dims)
        candidates = set(self._dims.values()) if declared is None else {declared}
        shapes = {names: self._coords.shape(names) for names in candidates}
        observed, inputs = self._by_year(name, distribution, observed, inputs, declared)
        distribution = self._of_stages().checking(f"Observation {name!r}", distribution)
        rv = observation_variable(
            self._model, name, self._paths, self._years, distribution, observed, inputs
        )
        matches = [names for names, shape in shapes.items() if shape == rv.type.shape[1:]]
        if declared is not None and not matches:
            raise ValueError(
                f"Observation {name!r} has shape {rv.type.shape[1:]} in each year, but its dims "
                f"{declared} have shape {shapes[declared]}."
            )
        if observed is None:
            observed = arrays.as_tensor(name, np.full(rv.type.shape, np.nan))
        rv_dims = self._coords.complete(matches[0] if len(matches) == 1 else None, rv, name)
        return self._model.register_rv(rv, name, observed=observed, dims=rv_dims)

    def _by_year(
        self, name: str, distribution: Any, observed: Any, inputs: Mapping[str, Any], dims: Dims
    ) -> tuple[Variable | None, dict[str, Any]]:
        """The data and the inputs in the model's order, with NaN for what they leave out."""
        what, year = f"Observation {name!r}", Dim(self._time, self._years)
        about = {key: about_input(key, name) for key in inputs}
        of_data = of_stages = self._of_stages()
        observed = of_data.rows_first(what, self._model, observed, year)
        inputs = {k: of_data.rows_first(about[k], self._model, v, year) for k, v in inputs.items()}
        if dims is not None:
            of_data = self._coords.labelling_of({name: dims}, self._time)
        elif isinstance(observed, labels.LABELLED) and of_stages.likely:
            # Columns may be sites, or visits to their total. The distribution's shape tells.
            given = {k: labels.matched(about[k], v, [year], gaps=True) for k, v in inputs.items()}
            shape, is_permuted = shape_of_a_year(self._model, self._paths, distribution, given)
            of_data = of_stages.keeping(lambda dim: shape is None or len(dim) in shape)
            of_data.check_axes(what, observed, year, shape or (), is_permuted)
        if observed is not None:
            observed = arrays.as_tensor(what, of_data.matched(what, observed, year, gaps=True))
        likely = {dim.name: dim for dim in (*of_stages.likely, *of_data.likely)}
        both = Labelling(of_data.layouts | of_stages.layouts, [*likely.values()], of_data.others)
        return observed, {k: both.matched(about[k], v, year, gaps=True) for k, v in inputs.items()}

    def _of_stages(self) -> Labelling:
        """Without the borrowed labels that no stage can have."""
        undeclared = (v for stage, v in self._paths.items() if stage not in self._dims)
        lengths = {length for v in undeclared for length in v.type.shape[1:]}
        return self._labelling.keeping(lambda dim: not dim.borrowed or len(dim) in lengths)

    def add_records(
        self, name: str, distribution: Any, observed: Any, inputs: Any, dims: Dims, at: Any
    ) -> Variable:
        """A stream with a row for each record of a long table."""
        model, what = self._model, f"Observation {name!r}"
        known = dict.fromkeys(
            d for v in self._paths.values() for d in model.named_vars_to_dims[v.name]
        )
        if not hasattr(at, "keys") or self._time not in at or set(at.keys()) - set(known):
            raise ValueError(
                f"{what}: `at` must be a dict of labels by dim. It needs {self._time!r}, and may "
                f"have {list(known)[1:]}."
            )
        coords = {dim: self._coords.labels(dim) for dim in at}
        at, rows = by_record(what, at, [observed, *inputs.values()])
        labelling = self._of_stages()
        distribution = labelling.checking(what, distribution, rows)
        # A record's columns can stand only for what a stage has beside the dims of `at`.
        columns = labelling.keeping(lambda dim: dim.name not in at)
        observed = columns.matched(what, observed, rows)
        inputs = {k: columns.matched(about_input(k, name), v, rows) for k, v in inputs.items()}
        places = {dim: positions(what, dim, at[dim], coords[dim]) for dim in coords}
        lengths = {dim: len(v) for dim, v in places.items()}
        if len(set(lengths.values())) > 1 or not lengths[self._time]:
            raise ValueError(
                f"{what}: `at` needs a label of each dim for each record, but has {lengths}."
            )
        rv, observed = records_variable(
            model, name, self._paths, coords, self._time, places, distribution, observed, inputs
        )
        return self._register_records(name, rv, observed, dims, places)

    def _register_records(
        self, name: str, rv: Variable, observed: Variable, dims: Dims, places: Mapping[str, Any]
    ) -> Variable:
        model, what, prefix = self._model, f"Observation {name!r}", self._model.name_for(name)
        names = [dims] if isinstance(dims, str) else list(dims or [f"{prefix}_record"])
        names += [f"{prefix}_dim_{i}" for i in range(len(names), rv.ndim)]
        pairs = list(zip(names, rv.type.shape, strict=False))
        if len(names) > rv.ndim or any(
            d in model.dim_lengths and self._coords.shape([d]) != (k,) for d, k in pairs
        ):
            raise ValueError(f"{what} has shape {rv.type.shape}, which its dims {names} do not.")
        self._coords.check_names([f"{name}_{dim}_index" for dim in places])
        for dim, length in pairs:
            if dim not in model.dim_lengths:
                model.add_coord(dim, np.arange(length))
        for dim, values in places.items():  # so that a result shows where each record was
            index = pm.Data(f"{name}_{dim}_index", values, dims=names[0], model=model)
            arrays.fixed_data(what, index)
        return model.register_rv(rv, name, observed=observed, dims=names)
