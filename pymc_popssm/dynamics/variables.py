"""A population's latent path and its observations, as PyMC random variables."""

import copy
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.logprob.abstract import MeasurableOp
from pymc.pytensorf import find_rng_nodes, reseed_rngs
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Apply, Variable
from pytensor.scalar import Identity
from pytensor.tensor.random.op import RNGConsumerOp
from pytensor.tensor.subtensor import Subtensor

from pymc_popssm import _compat
from pymc_popssm.compile.graphs import placeholder, split, used
from pymc_popssm.compile.ops import Compiled, OwnOp, check_shapes
from pymc_popssm.dynamics import rules
from pymc_popssm.dynamics.dynamics import Dynamics
from pymc_popssm.dynamics.families import family_of
from pymc_popssm.dynamics.faults import explain_invalid_path
from pymc_popssm.dynamics.nearest import NearestPath
from pymc_popssm.dynamics.structure import is_constant
from pymc_popssm.dynamics.survey import Survey


class Random(MeasurableOp, RNGConsumerOp, _compat.RandomOp, OwnOp):
    """Inputs: a generator, then parameters. Outputs: the next generator, then the draws."""

    output_types: list[Any]

    def draw(self, rng: np.random.Generator, node: Apply, inputs: list[Any]) -> Sequence[Any]:
        raise NotImplementedError

    def variables(self, inputs: Sequence[Variable]) -> list[Variable]:
        return self(pytensor.shared(np.random.default_rng()), *inputs, return_list=True)[1:]

    def make_node(self, rng: Variable, *inputs: Variable) -> Apply:
        return Apply(self, [rng, *inputs], [rng.type(), *(t() for t in self.output_types)])

    def update(self, node: Apply) -> dict[Variable, Variable]:
        return {node.inputs[0]: node.outputs[0]}

    def dist_params(self, node: Apply) -> list[Variable]:
        return node.inputs[1:]

    def infer_shape(self, *arguments: Any) -> list[Any]:
        return [None, *(t.shape for t in self.output_types)]

    def perform(self, node: Apply, inputs: Sequence[Any], output_storage: Any) -> None:
        output_storage[0][0] = rng = copy.deepcopy(inputs[0])
        draws = self.draw(rng, node, list(inputs[1:]))
        for cell, value, kind in zip(output_storage[1:], draws, self.output_types, strict=True):
            cell[0] = np.array(value, dtype=kind.dtype)


class PathRV(Random):
    """Every draw of every year: a vector of the integer ones, and a vector of the real ones."""

    title = "PopulationPath"
    ndim_supp = 1

    def __init__(self, dynamics: Dynamics) -> None:
        self.dynamics = dynamics
        self.output_types = [
            pt.TensorType(part[0].value.dtype, (size,))
            for part, size in zip(dynamics.parts, dynamics.part_sizes, strict=True)
        ]
        self._n_normals = sum(int(np.prod(dynamics.normal_shape(d))) for d in dynamics.draws)

    @functools.cached_property
    def _at_normals(self) -> Compiled:
        dynamics, normals = self.dynamics, placeholder("float64", [self._n_normals])
        by_draw = split(normals, map(dynamics.normal_shape, dynamics.draws))
        values = dynamics.scan(rules.QUANTILE, dynamics.inputs, dynamics.by_draw(by_draw)).values
        return Compiled([normals, *dynamics.inputs], dynamics.pack(values))

    @functools.cached_property
    def logp_op(self) -> Compiled:
        dynamics, vectors = self.dynamics, [t() for t in self.output_types]
        terms = dynamics.logp(dynamics.unpack(vectors), dynamics.inputs)
        term_of = dynamics.by_draw(terms)
        totals = [pt.sum([term_of[draw].sum() for draw in part]) for part in dynamics.parts]
        # After an impossible draw, later terms may be NaN.
        totals = [pt.switch(pt.isnan(total), -np.inf, total) for total in totals]
        return Compiled(vectors + dynamics.inputs, totals)

    @functools.cached_property
    def _stages_op(self) -> "Stages":
        dynamics, vectors = self.dynamics, [t() for t in self.output_types]
        outputs = dynamics.replay(dynamics.unpack(vectors), dynamics.inputs)
        return Stages(vectors + used(dynamics.inputs, outputs), outputs, dynamics.steps)

    def states(self, vectors: Sequence[Variable], inputs: Sequence[Variable]) -> list[Variable]:
        """All of the state, at every step."""
        op, given = self._stages_op, dict(zip(self.dynamics.inputs, inputs, strict=True))
        return op(*vectors, *(given[v] for v in op.inputs[len(vectors) :]), return_list=True)

    def draw(self, rng: np.random.Generator, node: Apply, inputs: list[Any]) -> Sequence[Any]:
        check_shapes(node.inputs[1:], self.dynamics.inputs, inputs)
        vectors = self._at_normals.program(rng.standard_normal(self._n_normals), *inputs)
        if any(np.isnan(vector).any() for vector in vectors):
            values = self.dynamics.unpack(vectors)
            raise ValueError(explain_invalid_path(self.dynamics, values, inputs))
        return vectors

    def update(self, node: Apply) -> dict[Variable, Variable]:
        """PyMC asks this of each variable that a function is about to draw."""
        inputs = _compat.prediction_inputs()
        if inputs:
            (stored, asked), names = inputs, [v.name for v in node.outputs[1:]]
            if all(names) and not stored.issuperset(names) and asked.isdisjoint(names):
                raise ValueError(
                    f"The result lacks {names}, so predictions would rest on a population "
                    f"{self.dynamics.name!r} that is drawn afresh, and not on the fitted one. Keep "
                    "that in `var_names` when you sample. To draw a new population on purpose, "
                    "list it in `var_names` here."
                )
        return super().update(node)

    def median_path(self, inputs: Sequence[Variable]) -> list[Variable]:
        """Each draw at its median, given those before it."""
        vectors = self._at_normals(np.zeros(self._n_normals), *inputs, return_list=True)
        return [pt.switch(pt.isnan(vector), 0, vector) for vector in vectors]


@_compat.register_logp(PathRV)
def _path_logp(op: PathRV, values: Any, rng: Variable, *inputs: Variable, **kwargs: Any) -> Any:
    if len(values) != len(op.output_types):
        raise ValueError(
            f"The integer and the real part of the path of {op.dynamics.name!r} have only a joint "
            "density. Use `model.logp`, and fix both parts or neither."
        )
    if not is_constant(*values) and _compat.is_finding_map():
        raise ValueError(
            f"`pm.find_MAP` cannot integrate out the path of {op.dynamics.name!r}. It cannot move "
            "counts, and the joint mode of real stages and their parameters is no estimate of "
            "those: it shrinks the process noise. Use `ps.find_mle`, or `pm.sample`."
        )
    vectors = [v.astype(t.dtype) for v, t in zip(values, op.output_types, strict=True)]
    return op.logp_op(*vectors, *inputs)


@_compat.register_support_point(PathRV)
def _path_support_point(op: PathRV, rv: Variable, rng: Variable, *inputs: Variable) -> Variable:
    given = _compat.starting_values() if rv.name else {}
    names = zip(op.dynamics.stages, stage_names(rv), strict=True) if given else ()
    wanted = {stage: given[name] for stage, name in names if name in given}
    if wanted:
        return NearestPath(op.dynamics, wanted)(*inputs, return_list=True)[rv.index - 1]
    return op.median_path(inputs)[rv.index - 1]


class Stages(Compiled):
    """The state that a path leads to, at every step. Its first inputs are the path's vectors."""

    def __init__(self, inputs: Sequence[Variable], outputs: Sequence[Variable], steps: int) -> None:
        super().__init__(inputs, outputs)
        self.steps = steps


def is_path(rv: Variable) -> bool:
    return rv.owner is not None and isinstance(rv.owner.op, PathRV)


def stage_names(vector: Variable) -> list[str]:
    """The names in the model of the stages that a path leads to."""
    prefix = vector.name.rpartition("_path_")[0]
    return [f"{prefix}_{stage}" for stage in vector.owner.op.dynamics.stages]


def stage_source(variable: Variable) -> Variable | None:
    """The output of a `Stages` node that the variable is a plain copy of, at the user's times."""
    while variable.owner is not None and variable.owner.inputs:
        op, first = variable.owner.op, variable.owner.inputs[0]
        if isinstance(op, Stages):
            return variable
        is_copy = isinstance(op, ViewOp) or isinstance(getattr(op, "scalar_op", None), Identity)
        # Users are never handed the steps themselves, so a slice of those is that of `at_times`.
        source = first.owner.op if isinstance(op, Subtensor) and first.owner else None
        if not is_copy and not (isinstance(source, Stages) and source.steps > 1):
            break
        variable = first
    return None


class SurveyLogp(Compiled):
    def __init__(self, survey: Survey) -> None:
        data = placeholder("float64", survey.data_shape)
        super().__init__([data, *survey.inputs], [survey.logp(data, survey.inputs)])
        self.survey = survey

    def relaxed(self, inputs: Sequence[Variable], relax: Any) -> Sequence[Variable]:
        data = pt.specify_shape(inputs[0], self.inputs[0].type.shape)
        return [self.survey.logp(data, inputs[1:], smooth=True)]


class SurveyRV(Random):
    """One stream's data for all years. It is real-valued if it must hold NaN."""

    def __init__(self, survey: Survey, title: str, dtype: str) -> None:
        self.survey, self.title = survey, title
        self.output_types = [pt.TensorType(dtype, survey.data_shape)]
        self.logp_op = SurveyLogp(survey)
        self.ndim_supp = len(survey.event_axes)

    @functools.cached_property
    def _at_normals(self) -> Compiled | None:
        survey, family = self.survey, family_of(self.survey.dist)
        if family is None:
            return None
        normals = placeholder("float64", (len(survey.years), *family.normal_shape(survey.shape)))
        return Compiled([normals, *survey.inputs], [survey.quantiles(normals, survey.inputs)])

    @functools.cached_property
    def _draw_one_year(self) -> Any:
        survey = self.survey
        return _compat.pytensor_function(survey.rows + survey.shared, [survey.dist], quick=True)

    def draw(self, rng: np.random.Generator, node: Apply, inputs: list[Any]) -> Sequence[Any]:
        survey = self.survey
        check_shapes(node.inputs[1:], survey.inputs, inputs)
        series, shared = inputs[: len(survey.series)], inputs[len(survey.series) :]
        # A covariate that is NaN in an unsurveyed year leaves that year's prediction unknown.
        unknown = np.zeros(len(survey.years), bool)
        for values in series:
            unknown |= np.isnan(values).reshape(len(values), -1).any(axis=1)
        if self._at_normals is not None:
            normals = rng.standard_normal(self._at_normals.inputs[0].type.shape)
            [data] = self._at_normals.program(normals, *inputs)
        else:
            function, data = self._draw_one_year, np.full((len(unknown), *survey.shape), np.nan)
            reseed_rngs(find_rng_nodes([survey.dist]), int(rng.integers(2**63)))
            for t in np.flatnonzero(~unknown):
                [data[t]] = function(*(values[t, ...] for values in series), *shared)
        data = survey.ungridded(data)
        invalid = survey.gridded(np.isnan(data), 0).reshape(len(unknown), -1).any(axis=1) & ~unknown
        if invalid.any():
            year = survey.years[invalid.argmax()]
            raise ValueError(f"Observation {survey.name!r} has invalid parameters in year {year}.")
        return [data]


@_compat.register_logp(SurveyRV)
def _survey_logp(op: SurveyRV, values: Any, rng: Variable, *inputs: Variable, **kwargs: Any) -> Any:
    return op.logp_op(values[0].astype("float64"), *inputs)
