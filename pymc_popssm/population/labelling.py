"""Which dims the labelled arguments of a population stand for."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_popssm.dynamics import labels
from pymc_popssm.dynamics.arrays import fixed_data
from pymc_popssm.dynamics.label_tags import refuse_misordered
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
        ``rows``, it is laid out to broadcast against a stage that has more dims. A tensor is only
        checked for tables that it has taken in."""
        first = [] if rows is None else [rows]
        if not isinstance(value, labels.LABELLED):
            dims = [each for dim in first for each in (dim, *dim.aliases)]
            dims += [dim for dim in self.likely if not dim.borrowed]
            graphs = value if isinstance(value, list | tuple) else [value]
            refuse_misordered(what, graphs, dims, [*self.others, *self.likely])
            return value
        axes = labels.further_axes(what, value, first, self.likely)
        found = labels.dims_for(what, axes, self.likely, self.others)
        for axis, dim in zip(axes, found, strict=True):
            if rows is not None and rows.name in list(axis):
                raise ValueError(f"{what} has a column {rows.name!r}. Make that its index.")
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

    def rows_first(self, what: str, model: pm.Model, value: Any, rows: Dim) -> Any:
        """A variable of the model, with its dim of rows first. Anything else as it is. A dim of its
        own must not have the years or the sites in another order."""
        if not isinstance(value, Variable) or model.root.named_vars.get(value.name) is not value:
            return value
        names = list(model.named_vars_to_dims.get(value.name, ()))
        dims = [rows, *rows.aliases, *(dim for dim in self.likely if not dim.borrowed)]
        for name, dim in itertools.product(set(names) - {dim.name for dim in dims}, dims):
            at = labels.places(model.coords.get(name) or (), dim.labels)
            is_same = len(at) == len(dim) and at.min() >= 0 and labels.is_distinctive(dim.labels)
            if is_same and (np.diff(at) < 0).any():
                raise ValueError(
                    f"{what} is by {name!r}, which has the labels of {dim.name!r} in another "
                    "order. Give both dims the same order."
                )
        found = [i for i, name in enumerate(names) if name in rows.names]
        return pt.moveaxis(value, found[0], 0) if found and found[0] else value

    def check_axes(
        self, what: str, data: Any, rows: Dim, shape: tuple[int, ...], is_permuted: bool
    ) -> None:
        """Refuse data whose sites lie along another axis than those of their distribution, which
        has this shape. With as many visits as sites, broadcasting would not notice. And if the
        distribution ``is_permuted`` to suit the data, they must not be sorted as well."""
        axes = labels.further_axes(what, data, [rows], self.likely)
        found = labels.dims_for(what, axes, self.likely, self.others)
        lengths = ((1,) * len(found) + shape)[len(shape) :]
        for axis, dim, length in zip(axes, found, lengths, strict=True):
            if dim is None or dim.borrowed or not any(dim is own for own in self.likely):
                continue
            if is_permuted and (np.diff(labels.places(axis, dim.labels)) < 0).any():
                raise ValueError(
                    f"{what} is put in the order of {dim.name!r} by its labels, but its "
                    "distribution reorders a stage too. Leave that index out, or pass the data's "
                    "`.to_numpy()`."
                )
            if length == 1 and 1 < len(dim) == math.prod(shape):
                raise ValueError(
                    f"{what} has its {dim.name!r} along another axis than its distribution, whose "
                    f"shape is {shape}. Give the stage an axis for each of the data's, as in "
                    '`n["adult"][:, None]`.'
                )

    def checking(self, what: str, function: Callable[..., Any], rows: Dim | None = None) -> Any:
        """The function, with its result checked as `matched` checks a tensor."""
        return lambda *args, **kwargs: self.matched(what, function(*args, **kwargs), rows)


def by_record(what: str, at: Any, values: Iterable[Any]) -> tuple[dict[str, Any], Dim | None]:
    """`at` and the dim of its records, which have the index of the first column that has one. A
    column may instead be labelled as one of ``at`` is, as ``cover.loc[rows["site"]]`` is."""
    at = {dim: fixed_data(what, at[dim]) for dim in at}
    given = (v for v in (*at.values(), *values) if isinstance(v, labels.LABELLED) and v.ndim)
    index = next((labels.unpacked(what, v)[1][0] for v in given), None)
    if index is None:
        return at, None
    rows = Dim("the index of the records", list(index), borrowed=True)
    at = {dim: labels.matched(f"{what}: {dim!r} of `at`", v, [rows]) for dim, v in at.items()}
    aliases = [Dim(dim, list(v)) for dim, v in at.items() if np.shape(v) == (len(rows),)]
    return at, dataclasses.replace(rows, aliases=aliases)


def is_by_end(value: Any, years: Sequence[Any]) -> bool | None:
    """Whether an input is labelled by the years in which its intervals end, or else by those in
    which they start. None if by neither."""
    if not isinstance(value, labels.LABELLED):
        return None
    for axis in labels.unpacked("An input", value, [Dim("year", years)])[1]:
        found = labels.places(axis, years)
        if len(axis) == len(years) - 1 and found.min() >= 0 and not labels.is_default(axis):
            return bool(found.min() == 1)
    return None
