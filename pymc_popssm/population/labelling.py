"""Which dims the labelled arguments of a population stand for."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_popssm.dynamics import labels
from pymc_popssm.dynamics.labels import Dim


@dataclasses.dataclass
class Labelling:
    """``layouts`` has the dims of the stages that declare some, and ``likely`` those one by one.

    An axis that stands for no dim of the model lends its labels to later arguments, so that they
    agree with each other.
    """

    layouts: dict[str, list[Dim]] = dataclasses.field(default_factory=dict)
    likely: list[Dim] = dataclasses.field(default_factory=list)
    others: list[Dim] = dataclasses.field(default_factory=list)

    @classmethod
    def of(cls, coords: Mapping[str, Any], dims: Mapping[str, Sequence[str] | None]) -> "Labelling":
        """A stage whose ``dims`` are None has declared none, so it may have any."""
        known = {dim.name: dim for dim in labels.dims_of(coords)}
        layouts = {
            stage: [known[name] for name in names]
            for stage, names in dims.items()
            if names and set(names) <= set(known)
        }
        likely = {dim.name: dim for layout in layouts.values() for dim in layout}
        if None in dims.values():
            likely = {k: Dim(k, dim.labels, borrowed=True) for k, dim in known.items()} | likely
        return cls(layouts, list(likely.values()), list(known.values()))

    def of_stage(self, stage: str) -> "Labelling":
        if stage not in self.layouts:
            return self
        return Labelling({stage: self.layouts[stage]}, list(self.layouts[stage]), self.others)

    def keeping(self, is_kept: Callable[[Dim], bool]) -> "Labelling":
        """A copy with fewer likely dims."""
        return Labelling(self.layouts, list(filter(is_kept, self.likely)), self.others)

    def matched(self, what: str, value: Any, rows: Dim | None = None, gaps: bool = False) -> Any:
        """A labelled object as an array, with its further axes in the order of a stage's. With no
        ``rows``, it is laid out to broadcast against a stage that has more dims."""
        if not isinstance(value, labels.LABELLED):
            return value
        first = [] if rows is None else [rows]
        axes = labels.further_axes(what, value, first, self.likely)
        found = labels.dims_for(what, axes, self.likely, self.others)
        for axis, dim in zip(axes, found, strict=True):
            if dim is None and not labels.is_default(axis):
                self.likely.append(Dim(what, list(axis), borrowed=True))
        names = [dim and dim.name for dim in found]
        layouts = [
            layout
            for layout in self.layouts.values()
            if 0 < sum(dim.name in names for dim in layout) == len(names)
            and (rows is None or len(layout) == len(names))
        ]
        dims = [*first, *min(layouts, key=len, default=found)]
        return labels.matched(what, value, dims, gaps=gaps)


def by_record(
    name: str, at: Any, observed: Any, inputs: Mapping[str, Any], labelling: Labelling
) -> tuple[dict[str, Any], Any, dict[str, Any]]:
    """The columns of a long table, aligned with the index of the first that has one. A column may
    instead be labelled as one of ``at`` is, as ``cover.loc[rows["site"]]`` is."""
    what, at = f"Observation {name!r}", {dim: at[dim] for dim in at}
    given = (
        v for v in (*at.values(), observed, *inputs.values()) if isinstance(v, labels.LABELLED)
    )
    index = next((labels.unpacked(what, v)[1][0] for v in given if v.ndim), None)
    if index is None:
        return at, observed, dict(inputs)
    rows = Dim(f"the index of the records of {name}", list(index), borrowed=True)
    at = {dim: labels.matched(f"{what}: {dim!r} of `at`", v, [rows]) for dim, v in at.items()}
    aliases = [Dim(dim, list(v)) for dim, v in at.items() if np.shape(v) == (len(rows),)]
    rows = dataclasses.replace(rows, aliases=aliases)
    # What a stage has beside the dims of `at` is all that a record's columns can stand for.
    labelling = labelling.keeping(lambda dim: dim.name not in at)
    observed = labelling.matched(what, observed, rows)
    about = {key: f"Input {key!r} of observation {name!r}" for key in inputs}
    return at, observed, {k: labelling.matched(about[k], v, rows) for k, v in inputs.items()}


def rows_first(model: pm.Model, value: Any, rows: Dim) -> Any:
    """A variable of the model whose dims have that of the rows in a later place, with it first.
    Anything else as it is."""
    is_named = isinstance(value, Variable) and model.root.named_vars.get(value.name) is value
    names = list(model.named_vars_to_dims.get(value.name, ())) if is_named else []
    found = [i for i, name in enumerate(names) if name in rows.names]
    return pt.moveaxis(value, found[0], 0) if found and found[0] else value
