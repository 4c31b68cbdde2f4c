"""The posterior as one sampler sees it: some variables to update, given everything else."""

import math
import weakref
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
import pymc as pm
from numpy.typing import NDArray
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors

from pymc_popssm.compile.graphs import Evaluator, building_quickly, is_array, rebuild
from pymc_popssm.compile.ops import check_shapes
from pymc_popssm.compile.program import Ports, Program, Workspace, listed
from pymc_popssm.compile.ties import stabilised
from pymc_popssm.dynamics.tracing import fixed_dim_lengths
from pymc_popssm.dynamics.variables import PathRV, SurveyRV, is_path

Point = Mapping[str, NDArray[Any]]
Vector = NDArray[np.float64]

_NOTHING = np.empty(0)


def data_of(model: pm.Model, with_deterministics: bool = False) -> list[Variable]:
    """The ``pm.Data`` and other shared tensors that the model's density depends on."""
    graphs = [*model.basic_RVs, *model.potentials, *model.rvs_to_values.values()]
    graphs += model.deterministics * with_deterministics
    lengths = fixed_dim_lengths(model)
    shared = [v for v in ancestors(graphs) if isinstance(v, SharedVariable) and v not in lengths]
    return [v for v in shared if is_array(v)]


class Posterior:
    """``parameters`` and the paths' ``vectors`` are value variables that the step updates.

    ``context`` is the other value variables and the data. ``sources`` are the variables and
    potentials whose terms make up the log-density, apart from those of the updated paths.
    """

    reads_deterministics = False

    def __init__(self, model: pm.Model, variables: Sequence[Variable], point: Point) -> None:
        rvs = [model.values_to_rvs[v] for v in variables]
        paths = [rv for rv in model.free_RVs if rv in rvs and is_path(rv)]
        self.nodes = list(dict.fromkeys(rv.owner for rv in paths))
        self.vectors = [model.rvs_to_values[rv] for rv in paths]
        self.parameters = [v for v in variables if v not in self.vectors]
        self.parameters.sort(key=lambda v: point[v.name].size)
        self.n_parameters = sum(point[v.name].size for v in self.parameters)
        self.sources = [v for v in model.basic_RVs if v not in paths] + model.potentials

        self._symbols = {v: v.type() for v in data_of(model, self.reads_deterministics)}
        self._constants = fixed_dim_lengths(model)
        self.context = [v for v in model.value_vars if v not in variables] + list(self._symbols)
        self._shapes = {v: point[v.name].shape for v in model.value_vars}
        self._shapes |= {v: v.get_value(borrow=True).shape for v in self._symbols}

    def plain(self, graphs: Sequence[Variable]) -> list[Variable]:
        """Graphs of value variables, made ready for `evaluator`."""
        return rebuild(graphs, self._constants | self._symbols)

    @staticmethod
    def log_terms(model: pm.Model, sources: Sequence[Variable]) -> list[Variable]:
        """Each source's term. A distribution that has a quicker form of its total gives that."""
        totals: dict[Variable, Variable] = {}
        for rv in (v for v in sources if v in model.observed_RVs):
            data, quick = model.rvs_to_values[rv], getattr(rv.owner.op, "total_logp", None)
            total = quick(rv.owner, data.data) if quick and isinstance(data, Constant) else None
            totals |= {} if total is None else {rv: total}
        terms = dict(zip(totals, model.replace_rvs_by_values(list(totals.values())), strict=True))
        if others := [v for v in sources if v not in totals]:
            terms.update(zip(others, model.logp(vars=others, sum=False), strict=True))
        return [terms[v] for v in sources]

    def lift(self, graphs: Sequence[Variable]) -> list[Variable]:
        """Graphs of value variables, made ready to compile."""
        return stabilised(self.plain(graphs)) if graphs else []

    def program(self, leading: Ports, outputs: Ports, exact: bool = True) -> Program:
        """A program whose inputs are the leading ones and then the ``"context"``."""
        named = dict(leading) if isinstance(leading, Mapping) else {"leading": leading}
        shapes = [self._shapes.get(v, v.type.shape) for v in listed(named) + self.context]
        named["context"] = [self._symbols.get(v, v) for v in self.context]
        return Program(named, outputs, shapes, exact)

    def context_values(self, point: Point) -> list[NDArray[Any]]:
        return [
            v.get_value(borrow=True) if v in self._symbols else point[v.name] for v in self.context
        ]

    def evaluator(self, point: Point) -> Evaluator:
        """Evaluates lifted graphs at a point, in Python."""
        given = {v: point[v.name] for v in self.parameters + self.vectors}
        pairs = zip(self.context, self.context_values(point), strict=True)
        return Evaluator(given | {self._symbols.get(v, v): value for v, value in pairs})

    def flatten(self, variables: Sequence[Variable], point: Point) -> Vector:
        return np.concatenate([_NOTHING, *(point[v.name] for v in variables)], axis=None)

    def unflatten(self, variables: Sequence[Variable], vector: Vector) -> dict[str, NDArray[Any]]:
        """Values by name. Any leading axes of ``vector`` lead each of them."""
        values, start = {}, 0
        for v in variables:
            shape = self._shapes[v]
            piece = vector[..., start : (start := start + math.prod(shape))]
            values[v.name] = piece.reshape(vector.shape[:-1] + shape).astype(v.type.dtype)
        return values


class ContextLoader:
    """Keeps the context inputs of some workspaces up to date."""

    def __init__(self, posterior: Posterior, workspaces: Sequence[Workspace]) -> None:
        self._posterior, self.workspaces = posterior, workspaces
        self._loaded: bytes | None = None

    def forget(self) -> None:
        """Say that something else has written to those inputs."""
        self._loaded = None

    def load(self, point: Point) -> bool:
        """Returns whether anything has changed."""
        values = self._posterior.context_values(point)
        vector = np.concatenate([_NOTHING, *values], axis=None)
        if (contents := vector.tobytes()) == self._loaded:
            return False
        shapes = self.workspaces[0].program.inputs.shapes[::-1]
        for variable, value, shape in zip(
            self._posterior.context[::-1], values[::-1], shapes, strict=False
        ):
            if np.shape(value) != shape:
                raise ValueError(f"{variable} has changed shape since this step was built.")
        for workspace in self.workspaces:
            workspace["context"][:] = vector
        self._loaded = contents
        return True


def check_input_shapes(model: pm.Model) -> None:
    """Refuse a ``pm.Data`` that has changed its shape since its population was built."""
    evaluate = Evaluator()
    for rv in model.basic_RVs:
        op = rv.owner.op
        if isinstance(op, PathRV | SurveyRV):
            outer, inner = rv.owner.inputs[1:], op.logp_op.inputs[len(op.output_types) :]
            if rv in model.observed_RVs:
                outer, inner = [model.rvs_to_values[rv], *outer], op.logp_op.inputs
            for variable, symbol in zip(outer, inner, strict=True):
                if variable.type.shape != symbol.type.shape:
                    check_shapes([variable], [symbol], [evaluate(variable)])


Compiled = TypeVar("Compiled")
_COMPILED: weakref.WeakKeyDictionary[pm.Model, tuple[Any, dict]] = weakref.WeakKeyDictionary()


def compiled(
    kind: Callable[..., Compiled], model: pm.Model, variables: Sequence[Any], *rest: Any
) -> Compiled:
    """``kind(model, variables, *rest)``, reused until the model's terms or shapes change."""
    version = (
        [*model.basic_RVs, *model.potentials, *model.rvs_to_values.values()],
        [v.get_value(borrow=True).shape for v in data_of(model)],
        [int(length.data) for length in fixed_dim_lengths(model).values()],
    )
    if model not in _COMPILED or _COMPILED[model][0] != version:
        check_input_shapes(model)
        _COMPILED[model] = version, {}
    known, key = _COMPILED[model][1], (kind, *variables)
    if getattr(kind, "reads_deterministics", False):
        shapes = (v.get_value(borrow=True).shape for v in data_of(model, True))
        key = (*key, *model.deterministics, *shapes)
    if key not in known:
        with building_quickly():
            known[key] = kind(model, variables, *rest)
    return known[key]
