"""A long table of records, laid out as a grid with the same slots in every year."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.basic import Variable

from pymc_popssm.dynamics.labels import Places, places, shown


def positions(what: str, dim: str, labels: Any, coordinate: Sequence[Any]) -> Places:
    """Where each label lies in a coordinate of the model."""
    if isinstance(labels, Variable) or np.ndim(labels) != 1:
        raise ValueError(f"{what} needs a list of labels of {dim!r}.")
    known = pd.Index(list(coordinate), tupleize_cols=False)
    if not known.is_unique:
        raise ValueError(f"{what}: the model's {dim!r} has {known[known.duplicated()][0]} twice.")
    labels = list(labels.to_numpy() if isinstance(labels, xr.DataArray) else labels)
    codes, distinct = pd.Index(labels, tupleize_cols=False).factorize(use_na_sentinel=False)
    found = places(distinct, known)[codes]
    if (found < 0).any():
        row = int(found.argmin())
        raise ValueError(
            f"{what} has the {dim} {shown(labels[row])} in row {row}, which is not in the model. "
            f"There, {dim!r} runs from {shown(known[0])} to {shown(known[-1])}."
        )
    return found


@dataclasses.dataclass(frozen=True)
class RecordGrid:
    """Record i lies in row ``years[i]`` and column ``slots[i]``. A slot is always at one place:
    ``places`` has its position along each dim, and ``labels`` describes it."""

    years: Places
    slots: Places
    places: dict[str, Places]
    labels: list[str]
    n_years: int

    @classmethod
    def of(
        cls, at: Mapping[str, Places], coords: Mapping[str, Any], time: str, shared: bool
    ) -> "RecordGrid":
        """Unless slots are ``shared`` between the years, each record has its own."""
        table = pd.DataFrame(dict(at))
        dims, slots = [dim for dim in at if dim != time], np.arange(len(table))
        if shared:
            visit = table.groupby(list(at)).cumcount()
            slots = table.groupby([visit, *dims]).ngroup().to_numpy()
        first = np.unique(slots, return_index=True)[1]
        labels = [", ".join(f"{d} {coords[d][at[d][i]]}" for d in dims) for i in first]
        return cls(at[time], slots, {d: at[d][first] for d in dims}, labels, len(coords[time]))

    @property
    def n_slots(self) -> int:
        return len(self.labels)

    def grid(self, rows: Any, filler: float | None = np.nan) -> Any:
        """From a row for each record. With no ``filler``, an empty slot repeats another year's."""
        which = np.full((self.n_years, self.n_slots), len(self.slots))
        if filler is None:
            which[:, self.slots] = np.arange(len(self.slots))
        which[self.years, self.slots] = np.arange(len(self.slots))
        if filler is None:
            return rows[which]
        if not isinstance(rows, Variable):
            return np.concatenate([rows, np.full((1, *rows.shape[1:]), filler)])[which]
        return pt.concatenate([rows, pt.full_like(rows[:1], filler, "float64")])[which]

    def rows(self, grid: Any) -> Any:
        return grid[self.years, self.slots]

    def of_stage(self, stage: Variable, dims: Sequence[str]) -> Variable:
        """One year's stage, with a row for each slot and then its other dims."""
        axes = [i for i, dim in enumerate(dims) if dim in self.places]
        if not axes:
            return pt.broadcast_to(stage, (self.n_slots, *stage.type.shape))
        others = [i for i in range(stage.ndim) if i not in axes]
        picked = stage.transpose(axes + others)[tuple(self.places[dims[i]] for i in axes)]
        return pt.specify_shape(picked, (self.n_slots, *(stage.type.shape[i] for i in others)))
