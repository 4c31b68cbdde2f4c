"""The dims and names that a population's variables have in its model."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable

from pymc_popssm.compile.graphs import Evaluator
from pymc_popssm.population.labelling import Labelling

Dims = str | Sequence[str] | None


class Coordinates:
    """``years`` are the labels of the dim ``time``. Errors name the ``population``."""

    def __init__(self, model: pm.Model, population: str, time: str) -> None:
        self.model, self.population, self.time = model, population, time
        self.years = self.labels(time)

    def labels(self, dim: str) -> tuple[Any, ...]:
        if dim not in self.model.dim_lengths:
            raise ValueError(
                f"Population {self.population!r}: the model has no coordinate {dim!r}. Add it with "
                f"`pm.Model(coords={{{dim!r}: ...}})`."
            )
        labels = self.model.coords.get(dim)
        length = int(Evaluator()(self.model.dim_lengths[dim]))
        return tuple(range(length) if labels is None else labels)

    def shape(self, dims: Sequence[str]) -> tuple[int, ...]:
        return tuple(len(self.labels(dim)) for dim in dims)

    def without_time(self, dims: Dims) -> tuple[str, ...]:
        names = (dims,) if isinstance(dims, str) else tuple(dims or ())
        return names[1:] if names[:1] == (self.time,) else names

    def labelling_of(self, dims: Mapping[str, Dims], *not_of_stages: str | None) -> Labelling:
        names = {key: None if v is None else self.without_time(v) for key, v in dims.items()}
        coords = {k: v for k, v in self.model.coords.items() if k not in not_of_stages}
        coords |= {dim: self.labels(dim) for each in names.values() for dim in each or ()}
        return Labelling.of(coords, names)

    def complete(self, dims: tuple[str, ...] | None, value: Variable, name: str) -> tuple[str, ...]:
        """All of a variable's dims. Undeclared ones are numbered and added to the model."""
        if dims is None:
            dims = tuple(f"{self.model.name_for(name)}_dim_{i}" for i in range(1, value.ndim))
            for dim, length in zip(dims, value.type.shape[1:], strict=True):
                self.model.add_coord(dim, np.arange(length))
        return (self.time, *dims)

    def check_names(self, names: list[str]) -> None:
        """Refuse a clash before anything is added, so that an error leaves the model as it was."""
        taken = {*self.model.root.named_vars, *self.model.dim_lengths}
        for name in map(self.model.name_for, names):
            if name in taken:
                raise ValueError(
                    f"Population {self.population!r}: the name {name!r} is already in use."
                )
            taken.add(name)
