"""The base of every likelihood that works with no population.

A new one subclasses `Likelihood` and defines ``terms`` and ``simulate``. Its public function
checks the data with `tables.data_table` and the rates with `rates.checked_rate`, and ends with
``register``. `fates.py` is the shortest example.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.basic import node_rewriter
from pytensor.tensor.exceptions import ShapeError
from pytensor.tensor.math import Sum
from pytensor.tensor.rewriting.basic import register_canonicalize

from pymc_popssm import _compat
from pymc_popssm.compile.graphs import building_quickly, is_real, placeholder
from pymc_popssm.compile.ops import Compiled
from pymc_popssm.distributions.rates import shape_of
from pymc_popssm.distributions.resizing import NewRows, Resizable
from pymc_popssm.dynamics.variables import Random

Array = NDArray[Any]


class Likelihood(Random):
    """Data with a row for each animal, release or site, whose log-density has a term for each row.

    ``data`` is the observed value, if there is one. A subclass may give its density quicker forms
    than that of any other value, as ``data_terms`` and ``data_total``.

    `predictive_check` uses the deviance, unless a subclass has ``discrepancies(data, params, rng)``
    to give one draw's Freeman-Tukey statistics for the data and for a replicate.
    """

    ndim_supp = 1
    #: Whether PyTensor sees the density as one compiled operation, whose insides it need not
    #: optimise. Otherwise ``terms`` has only PyTensor's own operations, and JAX can run it too.
    is_opaque = True
    resizable: Resizable | None = None

    def __init__(self, shape: Sequence[int | None], data: Any = None, dtype: str = "int64") -> None:
        self.output_types, self.data = [pt.TensorType(dtype, shape)], data
        self._shape: Any = tuple(shape)
        #: The static shapes of the parameters, by default those that the variable is given.
        self.shapes: list[tuple[int, ...]] = []
        self._operations: dict[bool, Any] = {}

    def terms(self, value: Variable, *params: Variable) -> Variable:
        """The log-density of each row of any value."""
        raise NotImplementedError

    def simulate(self, rng: np.random.Generator, *params: Array) -> Array:
        """One random value."""
        raise NotImplementedError

    def data_terms(self, *params: Variable) -> Variable:
        return self.terms(pt.constant(self.data), *params)

    def data_total(self, *params: Variable) -> Variable:
        return self.data_terms(*params).sum()

    def variable(
        self, *params: Variable, model: pm.Model | None = None, new: NewRows | None = None
    ) -> Variable:
        """With a ``model``, its ``pm.Data`` may change size, and ``new`` then draws the value."""
        self.shapes = self.shapes or [shape_of(v) if model else v.type.shape for v in params]
        self.resizable, [kind] = Resizable.of(model, params, new), self.output_types
        if self.resizable and new:
            self.output_types = [kind.clone(shape=[None] * kind.ndim)]
        return self.variables(self.resizable.inputs if self.resizable else params)[0]

    def register(
        self,
        name: str,
        params: Sequence[Variable],
        dims: Any,
        model: pm.Model | None,
        new: NewRows | None = None,
    ) -> Variable:
        """Add the variable to the model, with its data."""
        rv = self.variable(*params, model=pm.modelcontext(model), new=new)
        dims = (dims,) if isinstance(dims, str) else dims
        # PyMC would impute the gaps of an array, and would hide a constant of integers in a cast.
        observed = pt.constant(self.data) if is_real(rv) else self.data.astype(rv.dtype)
        return pm.modelcontext(model).register_rv(rv, name, observed=observed, dims=dims)

    def draw(self, rng: np.random.Generator, node: Apply, inputs: list[Any]) -> Sequence[Any]:
        if self.resizable and self.resizable.is_resized(inputs):
            return [self.resizable.new_rows(node.outputs[1].name or self.title, rng, inputs)]
        return [self.simulate(rng, *(self.resizable.values(inputs) if self.resizable else inputs))]

    def params_of(self, inputs: Sequence[Variable]) -> list[Variable]:
        """The parameters, from a node's inputs after its generator."""
        return self.resizable.params(inputs) if self.resizable else list(inputs)

    def dist_params(self, node: Apply) -> list[Variable]:
        return self.params_of(node.inputs[1:])

    def written_out(self, node: Apply) -> list[Variable]:
        """Its rates, as graphs of the model's variables."""
        return self.dist_params(node)

    def infer_shape(self, *arguments: Any) -> list[Any]:
        if None in self.output_types[0].shape:
            raise ShapeError
        return super().infer_shape(*arguments)

    def logp(self, value: Variable, params: Sequence[Variable]) -> Variable:
        if isinstance(value, Constant) and self._is_data(value.data):
            density = self._compiled(params, True) if self.is_opaque else self.data_terms
            return density(*params)
        if self.is_opaque:
            return self._compiled(params, False)(value.astype("float64"), *params)
        return self.terms(value, *params)

    def total_logp(self, node: Apply, value: Array) -> Variable | None:
        """For our samplers: the quickest form of the whole log-density, if the value has one."""
        if not self._is_data(value):
            return None
        params = self.dist_params(node)
        total = self._compiled(params, True).total if self.is_opaque else self.data_total
        return total(*params)

    def _is_data(self, value: Array) -> bool:
        return self.data is not None and np.array_equal(value, self.data, equal_nan=True)

    def _compiled(self, params: Sequence[Variable], of_data: bool) -> Any:
        if of_data not in self._operations:
            symbols = list(map(placeholder, (v.dtype for v in params), self.shapes))
            with building_quickly():
                if of_data:
                    self._operations[True] = _DataTerms(self, symbols)
                else:
                    value = placeholder("float64", self._shape)
                    outputs = [self.terms(value, *symbols)]
                    self._operations[False] = Compiled([value, *symbols], outputs)
        return self._operations[of_data]


class _DataTerms(Compiled):
    def __init__(self, likelihood: Likelihood, symbols: list[Variable]) -> None:
        super().__init__(symbols, [likelihood.data_terms(*symbols)])
        self.total = Compiled(symbols, [likelihood.data_total(*symbols)])


@_compat.register_logp(Likelihood)
def _logp(op: Likelihood, values: Any, rng: Any, *params: Variable, **kwargs: Any) -> Variable:
    return op.logp(values[0], op.params_of(params))


@register_canonicalize
@node_rewriter([_DataTerms])
def _sum_at_once(fgraph: FunctionGraph, node: Apply) -> dict[Variable, Variable] | None:
    """PyMC does this before it takes a gradient, whose cost then does not grow with the rows."""
    readers = (reader for reader, _ in fgraph.clients[node.outputs[0]])
    sums = [each.out for each in readers if isinstance(each.op, Sum) and not each.out.ndim]
    return dict.fromkeys(sums, node.op.total(*node.inputs)) if sums else None
