"""Draw variables from their priors, many at a time, given draws of the other variables."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
from numpy.typing import NDArray
from pymc.pytensorf import find_rng_nodes, reseed_rngs
from pytensor.graph.basic import Variable
from pytensor.tensor.random.op import RandomVariable

from pymc_popssm import _compat
from pymc_popssm.compile.graphs import Evaluator, placeholder, rebuild, used
from pymc_popssm.compile.program import RowProgram
from pymc_popssm.dynamics.tracing import fixed_dim_lengths
from pymc_popssm.samplers.shared.posterior import data_of

#: Values by variable name. The first axis is the draws.
Draws = dict[str, NDArray[Any]]


class Formulas(RowProgram):
    """Graphs of a model's variables on their natural scale, to run for many draws.

    ``names`` are the ``leaves`` that they need, and a leaf with no name stands for itself. By
    default those are random variables, and data are fixed at their present values.
    """

    def __init__(
        self, model: pm.Model, graphs: Sequence[Variable], leaves: Sequence[Variable] | None = None
    ) -> None:
        example = Evaluator()
        self.leaves = used(model.basic_RVs if leaves is None else leaves, graphs)
        self.names = [v.name or v for v in self.leaves]
        symbols = [placeholder(v.dtype, shape_of(v, example)) for v in self.leaves]
        mapping = fixed_dim_lengths(model)
        mapping |= {
            v: v.type.make_constant(v.get_value())
            for v in [*data_of(model, True), *model.data_vars]
        }
        super().__init__(
            symbols, rebuild(graphs, mapping | dict(zip(self.leaves, symbols, strict=True)))
        )

    def __call__(self, given: Mapping[Any, Any], n: int) -> list[NDArray[Any]]:
        if not self.leaves:
            return [np.broadcast_to(x, (n, *np.shape(x))) for x in map(Evaluator(), self.graphs)]
        for name in self.names:
            if name not in given:
                raise ValueError(f"The posterior has no {name!r}, which this model needs.")
        return super().__call__(
            {v: given[k] for v, k in zip(self.symbols, self.names, strict=True)}, n
        )


def shape_of(variable: Variable, example: Evaluator) -> tuple[int, ...]:
    return np.shape(example(variable)) if None in variable.type.shape else variable.type.shape


class Redraw:
    """Draws one random variable given its ``parents``, which are among the ``leaves``."""

    def __init__(
        self, model: pm.Model, rv: Variable, leaves: Sequence[Variable] | None = None
    ) -> None:
        op, self._dtype = rv.owner.op, rv.dtype
        self._op = op if isinstance(op, RandomVariable) else None
        others = [
            v for v in (model.basic_RVs if leaves is None else leaves) if v.owner is not rv.owner
        ]
        example = Evaluator(
            {
                v: np.ones(v.type.shape, v.dtype)
                for v in others
                if v.owner is None and None not in v.type.shape
            }
        )
        self.shape = shape_of(rv, example)
        graphs = list(op.dist_params(rv.owner)) if self._op else [rv]
        self._formulas = Formulas(model, graphs, others)
        self.is_elementwise = getattr(op, "ndim_supp", 1) == 0
        #: How many leading axes hold independent draws.
        self.n_independent = len(self.shape)
        if not self.is_elementwise:
            self.n_independent = len(self.shape) - op.ndim_supp if self._op else 0
        self.parents = self._formulas.names
        if self._op and self.parents:
            _ = self._formulas.program  # compiled here, and not in a worker

    def __call__(
        self, given: Mapping[str, NDArray[Any]], n: int, rng: np.random.Generator
    ) -> NDArray[Any]:
        op, formulas = self._op, self._formulas
        if op is None:  # PyMC's composite distributions are drawn by PyTensor, one at a time
            function = _compat.pytensor_function(formulas.symbols, formulas.graphs, quick=True)
            reseed_rngs(find_rng_nodes(formulas.graphs), int(rng.integers(2**63)))
            pairs = zip(self.parents, formulas.symbols, strict=True)
            parents = [given[name].astype(symbol.dtype) for name, symbol in pairs]
            return np.array([function(*(np.asarray(v[i]) for v in parents))[0] for i in range(n)])
        size, params = (n, *self.shape[: len(self.shape) - op.ndim_supp]), []
        for value, n_core in zip(formulas(given, n), op.ndims_params, strict=True):
            missing = range(1, 1 + len(size) + n_core - value.ndim)
            params.append(np.expand_dims(value, tuple(missing)))
        return np.asarray(op.rng_fn(rng, *params, size), self._dtype)
