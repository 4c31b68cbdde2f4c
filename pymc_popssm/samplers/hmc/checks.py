"""Name the term, the year and the cell that make a position impossible."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import pymc as pm
from pytensor.graph.basic import Variable

from pymc_popssm.dynamics.records import RecordGrid
from pymc_popssm.dynamics.variables import SurveyRV


class Check(NamedTuple):
    """An output of the exact program that is finite wherever the posterior is positive.

    It has a row for each of ``years``, or else just one entry. ``cells`` labels a row's axes.
    """

    label: str
    years: tuple[Any, ...] | None = None
    path: int | None = None
    cells: tuple[tuple[str, Any], ...] = ()
    records: RecordGrid | None = None

    def blame(self, row: int, cell: Sequence[int]) -> str:
        if self.years is None:
            return (
                f"No start was found at which {self.label} has a positive probability. Check its "
                "data against the values that its distribution allows, and its parameters."
            )
        if self.path is not None:
            return f"In year {self.years[row]}, {self.label} has a draw that cannot occur."
        places = [
            f", {dim} {i if labels is None else labels[i]}"
            for (dim, labels), i in zip(self.cells, cell, strict=False)
        ]
        if self.records is not None and self.records.places:
            places = [f", {self.records.labels[cell[0]]}"]
        return (
            f"No path was found that can produce the data of {self.label} in year "
            f"{self.years[row]}{''.join(places)}. Check that datum, the parameters of its "
            "distribution, and any input that removes animals before then."
        )


def check_of(model: pm.Model, source: Variable) -> Check:
    if not isinstance(op := source.owner.op if source.owner else None, SurveyRV):
        return Check(repr(source.name))
    dims = model.named_vars_to_dims.get(source.name, ())[1:]
    cells = tuple((dim, model.coords.get(dim)) for dim in dims)
    return Check(repr(source.name), op.survey.years, None, cells, op.survey.records)
