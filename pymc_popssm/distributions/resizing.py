"""Let a likelihood be drawn after ``pm.set_data`` has changed its number of sites or animals.

A likelihood's parameters are laid out for its data, and cannot even be computed for other sizes. So
if they depend on a ``pm.Data``, its node takes the model's own variables in their place.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.pytensorf import find_rng_nodes, reseed_rngs
from pytensor.graph.basic import Variable

from pymc_popssm import _compat
from pymc_popssm.compile.graphs import Evaluator, has_named_dims, placeholder, rebuild, used
from pymc_popssm.compile.program import Program
from pymc_popssm.dynamics.tracing import fixed_dim_lengths


class NewRows(NamedTuple):
    """``draw(rng, *values)`` gives the data of a study with no gaps, from values of the ``graphs``.
    Those have no fixed shapes, and may be random."""

    draw: Callable[..., Any]
    graphs: Sequence[Any]


def lengths_of(shape: Sequence[int], dims: Any, model: pm.Model | None) -> Variable:
    """Those of the dims as they will be. With no dim: one row, and the data's other axes."""
    names, known = [dims] if isinstance(dims, str) else list(dims or ()), pm.modelcontext(model)
    pairs = zip([*names, *[None] * len(shape)], [1, *shape[1:]], strict=False)
    return pt.stack([pt.as_tensor(known.dim_lengths.get(d, n)).astype("int64") for d, n in pairs])


class Resizable:
    """The parameters, and any `NewRows`, as graphs of symbols for the ``inputs``."""

    def __init__(self, model: pm.Model, params: Sequence[Variable], new: NewRows | None) -> None:
        graphs = [*params, *map(pt.as_tensor, new.graphs if new else ())]
        lengths = fixed_dim_lengths(model)
        self.inputs = used([*model.named_vars.values(), *lengths], graphs)
        self._symbols, example = [v.type() for v in self.inputs], Evaluator()
        graphs = rebuild(graphs, dict(zip(self.inputs, self._symbols, strict=True)))
        self._params, self._graphs = graphs[: len(params)], graphs[len(params) :]
        self._draw = None if new is None else new.draw
        self._shapes = [
            np.shape(example(v)) if None in v.type.shape else v.type.shape for v in self.inputs
        ]
        self._lengths = {i: lengths[v] for i, v in enumerate(self.inputs) if v in lengths}

    @classmethod
    def of(
        cls, model: pm.Model | None, params: Sequence[Variable], new: NewRows | None
    ) -> "Resizable | None":
        """None unless a ``pm.Data`` could change the parameters' shapes."""
        if model is None:
            return None
        leaves = used(list(model.root.named_vars.values()), params)
        free = [v for v in leaves if v.type.ndim and None in v.type.shape]
        if any(map(has_named_dims, leaves)) or not used(model.root.data_vars, free):
            return None
        return cls(model.root, params, new)

    def __getstate__(self) -> dict[str, Any]:
        return {name: v for name, v in vars(self).items() if name != "_new_values"}

    def params(self, inputs: Sequence[Variable]) -> list[Variable]:
        return rebuild(self._params, dict(zip(self._symbols, inputs, strict=True)))

    def is_resized(self, values: Sequence[Any]) -> bool:
        is_longer = any(values[i] != length.data for i, length in self._lengths.items())
        return is_longer or list(map(np.shape, values)) != self._shapes

    @functools.cached_property
    def _program(self) -> Program:
        symbols = list(map(placeholder, (v.dtype for v in self._symbols), self._shapes))
        params = self.params([self._lengths.get(i, v) for i, v in enumerate(symbols)])
        return Program(symbols, params, self._shapes)

    def values(self, values: Sequence[Any]) -> list[Any]:
        """Those of the parameters, at the data's own size."""
        pairs = zip(self._program(*values), self._params, strict=True)
        return [x.astype(v.dtype) for x, v in pairs]

    @functools.cached_property
    def _new_values(self) -> Any:
        return _compat.pytensor_function(self._symbols, self._graphs, quick=True)

    def new_rows(self, name: str, rng: np.random.Generator, values: Sequence[Any]) -> Any:
        if self._draw is None:
            raise ValueError(
                f"`pm.set_data` has changed the size of a rate of {name!r}, which is laid out for "
                "its own animals and efforts. Predict a Deterministic of the rate, by `var_names`."
            )
        reseed_rngs(find_rng_nodes(self._graphs), int(rng.integers(2**63)))
        try:
            return self._draw(rng, *self._new_values(*values))
        except ValueError as error:
            raise ValueError(
                f"{name!r} cannot be drawn at its new size. Make all that varies by row a pm.Data, "
                f"and set each, with the coords of its dim. {str(error).splitlines()[0]}"
            ) from None
