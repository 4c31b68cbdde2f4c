"""Everything that differs between PyMC 5.28 and PyMC 6, and every use of PyMC's private names."""

import inspect
import pickle
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import xarray as xr
from pymc.distributions.distribution import PartialObservedRV, _support_point
from pymc.distributions.transforms import _default_transform
from pymc.initial_point import make_initial_point_expression
from pymc.logprob.abstract import _logprob
from pymc.logprob.utils import CheckParameterValue
from pymc.sampling.mcmc import assign_step_methods, instantiate_steppers
from pymc.step_methods import STEP_METHODS
from pymc.step_methods.compound import BlockedStep, Competence
from pytensor import scalar
from pytensor.graph.basic import Variable, equal_computations
from pytensor.graph.op import Op
from pytensor.tensor import _as_tensor_variable, special, subtensor
from pytensor.tensor.elemwise import DimShuffle

PYMC_6 = int(pm.__version__.partition(".")[0]) >= 6

if PYMC_6:
    from pytensor.tensor.linalg.decomposition.cholesky import Cholesky
    from pytensor.tensor.linalg.inverse import MatrixInverse
    from pytensor.tensor.linalg.solvers.general import Solve
    from pytensor.tensor.linalg.solvers.psd import CholeskySolve
    from pytensor.tensor.linalg.solvers.triangular import SolveTriangular
    from pytensor.tensor.linalg.summary import Det

    TAKE_OPS: tuple[type, ...] = (subtensor.Subtensor, subtensor.AdvancedSubtensor)
    PUT_OPS: tuple[type, ...] = (subtensor.IncSubtensor, subtensor.AdvancedIncSubtensor)
    SOFTMAX_OPS: tuple[type, ...] = ()  # these have inner graphs
else:
    from pytensor.tensor.nlinalg import Det, MatrixInverse
    from pytensor.tensor.slinalg import Cholesky, CholeskySolve, Solve, SolveTriangular

    TAKE_OPS = (subtensor.Subtensor, subtensor.AdvancedSubtensor, subtensor.AdvancedSubtensor1)
    PUT_OPS = (
        subtensor.IncSubtensor,
        subtensor.AdvancedIncSubtensor,
        subtensor.AdvancedIncSubtensor1,
    )
    SOFTMAX_OPS = (special.Softmax, special.LogSoftmax, special.SoftmaxGrad)

__all__ = [
    "CheckParameterValue",
    "Cholesky",
    "CholeskySolve",
    "Det",
    "MatrixInverse",
    "Solve",
    "SolveTriangular",
]

register_logp = _logprob.register
register_support_point = _support_point.register
#: Says how PyTensor turns objects of some class into tensors.
register_conversion = _as_tensor_variable.register


def numpy_index(op: Op, entries: Sequence[Any]) -> tuple[Any, ...]:
    """The NumPy index of an indexing operation, given the values of its index inputs."""
    if not hasattr(op, "idx_list"):
        return tuple(entries)
    if not op.idx_list:
        return ()
    return tuple(subtensor.indices_from_subtensor(entries, op.idx_list))


def join_arguments(op: Any, args: Sequence[Any], fixed: Callable[[Any], Any]) -> tuple[int, Any]:
    """The axis and the parts of a concatenation."""
    return (op.axis, args) if PYMC_6 else (int(fixed(args[0])), args[1:])


def inner_graph(op: Any) -> tuple[list[Variable], list[Variable]]:
    """The inputs and outputs of an OpFromGraph, as variables that new graphs may use."""
    if PYMC_6:
        inputs = [v.type() for v in op.inner_inputs]
        return inputs, list(op.fgraph.bind(inputs))
    return op.inner_inputs, op.inner_outputs


def float_operation(kind: type) -> Any:
    """An instance of a scalar operation whose result is real."""
    return kind() if PYMC_6 else kind(pytensor.scalar.upgrade_to_float, name=kind.__name__)


def pytensor_function(
    inputs: Sequence[Variable], outputs: Sequence[Variable], quick: bool = False
) -> Any:
    """PyTensor's own function for a graph; a quick one runs in Python and compiles nothing."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Numba will use object mode")
        return pm.compile(
            list(inputs),
            list(outputs),
            mode=pytensor.compile.mode.Mode("py", "fast_compile") if quick else None,
            on_unused_input="ignore",
        )


def inference_data(groups: Mapping[str, xr.Dataset]) -> Any:
    """The container that ``pm.sample`` returns."""
    if PYMC_6:
        return xr.DataTree.from_dict(dict(groups))
    import arviz

    return arviz.InferenceData(**groups)


def groups(idata: Any) -> dict[str, xr.Dataset]:
    """The groups of either container. One may have been saved under the other line."""
    if hasattr(idata, "children"):
        return {name: node.to_dataset() for name, node in idata.children.items()}
    if not hasattr(idata, "groups"):
        raise TypeError(f"Expected what `pm.sample` returns, not a {type(idata).__name__}.")
    return {name: idata[name] for name in idata.groups()}


class DifferentiableOp(Op):
    """An operation that states its vector-Jacobian product once, as ``pullback``."""

    if not PYMC_6:

        def L_op(self, inputs: Any, outputs: Any, output_grads: Any) -> Any:
            return self.pullback(inputs, outputs, output_grads)


def pullback(op: Any, inputs: Any, outputs: Any, cotangents: Any) -> Sequence[Variable]:
    """Any operation's vector-Jacobian product."""
    return (op.pullback if PYMC_6 else op.L_op)(inputs, outputs, cotangents)


class Titled:
    """Gives a random variable's operation the name that PyMC prints for its distribution."""

    title: str

    @property
    def _print_name(self) -> tuple[str, str]:
        return self.title, rf"\operatorname{{{self.title}}}"


class RandomOp(Titled, Op):
    @property
    def name(self) -> str:
        return self.title


def register_step(step: type) -> None:
    """Let ``pm.sample`` choose a step by its competence; it wins ties."""
    if step not in STEP_METHODS:
        STEP_METHODS.insert(0, step)


def all_steps(
    model: pm.Model, step: Any, point: Any = None, nuts_options: Any = None
) -> list[BlockedStep]:
    """These steps, and those that ``pm.sample`` would add to them, with no compound among them."""

    def flat(step: Any) -> list[BlockedStep]:
        methods = step if isinstance(step, list | tuple) else getattr(step, "methods", None)
        return [step] if methods is None else [each for v in methods for each in flat(v)]

    with model:
        given, selected = assign_step_methods(model, step, methods=STEP_METHODS)
        options = {"nuts": nuts_options} if nuts_options else {}
        steps = instantiate_steppers(
            model, given, selected, step_kwargs=options, initial_point=point
        )
    return flat(steps)


def whole_model(model: pm.Model | None) -> pm.Model:
    """The outermost model around this one, or around that of the ``with`` block."""
    model = pm.modelcontext(model).root
    if not PYMC_6:  # whose `sample_posterior_predictive` lists each twice, which breaks `logp`
        observed = list(dict.fromkeys(model.observed_RVs))
        model.observed_RVs.clear()
        model.observed_RVs.extend(observed)
    return model


def start_chain(step: BlockedStep, rng: np.random.Generator, tune: int, draws: int) -> None:
    """What ``pm.sample`` does to any step before a chain's first iteration."""
    if PYMC_6:
        step.setup_chain(rng, tune, draws)
    else:
        step.set_rng(rng)
    step.tune = bool(tune)
    if hasattr(step, "reset_tuning"):
        step.reset_tuning()
    if not tune:
        step.stop_tuning()


def model_being_sampled() -> pm.Model | None:
    """The model whose steps PyMC is now choosing.

    ``competence`` is shown one variable, and ``pm.sample(model=...)`` enters no context. A tag on
    the variable cannot stand in, since a variable may join the model after its last population.
    """
    model = _locals_of(assign_step_methods).get("model")
    return pm.Model.get_context(error_if_none=False) if model is None else model


def sample_arguments() -> Mapping[str, Any]:
    """Those of the running ``pm.sample``, if any.

    A step is told neither whether to be quiet, nor the number of draws before it must declare the
    shapes of its statistics, nor whether the user asked for anything that only PyMC's NUTS heeds.
    """
    return _locals_of(pm.sample)


def has_ideal_step(variable: Variable, has_grad: bool, other_than: type) -> bool:
    """Whether a step other than NUTS claims the variable as its own, as BART's does."""
    steps = [s for s in STEP_METHODS if s is not other_than and not issubclass(s, pm.NUTS)]
    return any(Competence.IDEAL in step._competence(variable, has_grad) for step in steps)


def asks_for_own_nuts(shared_options: set[str]) -> bool:
    """Whether the running ``pm.sample`` has any argument that only PyMC's NUTS would heed."""
    given = sample_arguments()
    options = dict(given.get("kwargs", {}))
    own = options.pop("nuts", {})
    is_unusual = own.keys() - shared_options or own.get("max_treedepth", 1) not in range(1, 16)
    asked = [options, is_unusual, given.get("nuts_sampler_kwargs"), given.get("compile_kwargs")]
    default = inspect.signature(pm.sample).parameters["nuts_sampler"].default
    return (
        any(asked)
        or given.get("init", "auto") != "auto"
        # PyMC 6 fills this in once it has assigned the steps.
        or ("selected_steps" not in given and given.get("nuts_sampler", default) != default)
    )


def starting_values() -> dict[str, Any]:
    """By name, the numbers that were given for the initial point that is now being built. PyMC
    ignores those for a Deterministic, which a stage is."""
    strategies = _locals_of(make_initial_point_expression).get("initval_strategies", {})
    return {v.name: x for v, x in strategies.items() if not isinstance(x, str | Variable | None)}


def is_finding_map() -> bool:
    return bool(_locals_of(pm.find_MAP))


def prediction_inputs() -> tuple[set[str], set[str]] | None:
    """Within ``pm.sample_posterior_predictive``: the names that are stored, and those asked for."""
    given = _locals_of(pm.sample_posterior_predictive)
    if "vars_in_trace" not in given:
        return None
    asked = (given.get(name) or () for name in ("var_names", "sample_vars"))
    return {v.name for v in given["vars_in_trace"]}, set().union(*asked)


def mixture_parts(dist: Variable) -> tuple[Variable, list[Variable]]:
    """The weights and the components of a ``pm.Mixture``."""
    _, weights, *components = dist.owner.inputs
    return weights, components


def walk_steps(walk: Variable) -> Variable:
    """The distribution of a random walk's steps, whose first axis is time."""
    return walk.owner.inputs[1]


def autoregression_parts(rv: Variable) -> tuple[Variable, Variable, Variable]:
    """A ``pm.AR``'s constant and its coefficients, both along a last axis; and its sd."""
    (rho, sd, *_), op = rv.owner.inputs, rv.owner.op
    return rho[..., :1] * int(op.constant_term), rho[..., -op.ar_order :], sd


def partly_observed(part: Variable) -> tuple[Variable, Variable, Variable] | None:
    """For either part of a variable whose gaps PyMC imputes, if it kept the whole distribution:
    that, the mask of the gaps, and the part that fills them."""
    if not isinstance(part.owner.op, PartialObservedRV):
        return None
    whole, is_gap = part.owner.inputs
    return whole, is_gap, part.owner.outputs[1]


def before_imputing(unobserved: Variable, shape: tuple[int, ...]) -> Variable:
    """The whole distribution, of this shape, from the part that fills its gaps."""
    node, op, parts = unobserved.owner, unobserved.owner.op, partly_observed(unobserved)
    if parts is not None:
        return parts[0]
    params = []
    for param in op.dist_params(node):  # PyMC has taken the gaps' entries from each
        while isinstance(param.owner.op, DimShuffle):
            param = param.owner.inputs[0]
        params.append(param.owner.inputs[0])
    return op.make_node(node.inputs[0], shape[: len(shape) - op.ndim_supp], *params).outputs[-1]


def core_ndims(rv: Variable) -> dict[Variable, int]:
    """For each parameter of one of PyMC's distributions, how many axes a single draw reads."""
    node, op = rv.owner, rv.owner.op
    if op.ndims_params is None:  # a truncated distribution, whose second input is its size
        return {v: 0 for v in node.inputs[2:] if type(v.type) is pytensor.tensor.TensorType}
    return dict(zip(op.dist_params(node), op.ndims_params, strict=True))


def replace_data(model: pm.Model, rv: Variable, data: Variable) -> None:
    """Give an observed variable other data, in place."""
    del model.values_to_rvs[model.rvs_to_values[rv]]
    model.rvs_to_values[rv], model.values_to_rvs[data] = data, rv


def negative_binomial_mean(n: Variable, p: Variable) -> Variable | None:
    """The ``mu`` that PyMC made ``p`` from, if it did."""

    def bare(v: Variable) -> Variable:
        while v.owner and isinstance(v.owner.op, DimShuffle) and v.owner.op.is_left_expand_dims:
            v = v.owner.inputs[0]
        return v

    def operands(v: Variable, kind: type) -> list[Variable]:
        node = bare(v).owner
        is_kind = node and isinstance(getattr(node.op, "scalar_op", None), kind)
        return [bare(x) for x in node.inputs] if is_kind else []

    if PYMC_6:  # sigmoid(log(n) - log(mu))
        logs = [x for v in operands(p, scalar.Sigmoid) for x in operands(v, scalar.Sub)]
        found = [x for v in logs for x in operands(v, scalar.Log)]
        alphas, means = found[:1], found[1:]
    else:  # n / (mu + n)
        ratio = operands(p, scalar.TrueDiv)
        terms = [x for v in ratio[1:] for x in operands(v, scalar.Add)]
        alphas, means = ratio[:1] + terms[1:], terms[:1]
    is_so = len(means) == 1 and all(equal_computations([v], [bare(n)]) for v in alphas)
    return means[0] if is_so else None


def _locals_of(function: Callable[..., Any]) -> Mapping[str, Any]:
    """The variables of the innermost running call of a function, if there is one."""
    frame, code = inspect.currentframe(), inspect.unwrap(function).__code__
    while frame is not None and frame.f_code is not code:
        frame = frame.f_back
    return frame.f_locals if frame else {}


class StepMethod(BlockedStep):
    """A step method with one hook for the start of a chain, and public progress-bar hooks."""

    #: Heading and format of each statistic that the progress bar shows.
    progress_columns: tuple[tuple[str, str, str], ...] = ()

    def __init_subclass__(cls) -> None:
        """Cloudpickle writes a step in the usual way, so that it still shares its variables with
        a model that is written along with it."""
        cloudpickle.Pickler.dispatch_table[cls] = lambda step: object.__reduce_ex__(step, 4)

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        """Plain pickle cannot write PyMC's variables."""
        return pickle.loads, (cloudpickle.dumps(self),)

    def start_chain(self) -> None:
        """Forget the last chain. ``self.rng`` is already the new chain's generator."""

    def set_rng(self, rng: np.random.Generator) -> None:  # PyMC 5
        self.rng = pm.util.get_random_generator(rng, copy=False)
        self.start_chain()

    def setup_chain(self, rng: np.random.Generator, tune: int, draws: int) -> None:  # PyMC 6
        self.set_rng(rng)

    def _progressbar_config(self, n_chains: int = 1) -> tuple[list[Any], dict[str, list[int]]]:
        from rich.progress import TextColumn
        from rich.table import Column

        columns = [
            TextColumn(f"{{task.fields[{stat}]:{spec}}}", table_column=Column(heading, ratio=1))
            for stat, heading, spec in self.progress_columns
        ]
        return columns, {stat: [0] * n_chains for stat, _, _ in self.progress_columns}

    def _make_progressbar_update_functions(self) -> tuple[Callable[..., dict[str, Any]]]:
        def update(stats: dict[str, Any]) -> dict[str, Any]:
            shown = {stat: stats[stat] for stat, _, _ in self.progress_columns}
            return shown | {"failing": stats.get("divergences", 0) > 0}

        return (update,)


def default_transform(rv: Variable) -> Any:
    """The transform that PyMC would give a free variable with this distribution, if any."""
    return _default_transform(rv.owner.op, rv)
