"""Trace a population's first year and its transition, and settle each stage's shape and dtype."""

import math
from collections.abc import Callable, Collection, Mapping
from typing import Any, NoReturn

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.elemwise import Elemwise

from pymc_popssm.compile.graphs import is_random, is_real, nodes_between
from pymc_popssm.compile.tape import check_memory
from pymc_popssm.dynamics.dynamics import Dynamics, history_name
from pymc_popssm.dynamics.structure import is_whole
from pymc_popssm.dynamics.tracing import Closure, call_on_symbols
from pymc_popssm.dynamics.year import Taken, YearGraph, split_year, writer_of
from pymc_popssm.population.labelling import Labelling
from pymc_popssm.population.lags import BeyondLags, Lags, lagged_value, shifted
from pymc_popssm.population.sharing import refuse_shared_counts

#: The most values that the draws of one population's path may hold.
MAX_PATH_SIZE = 1_000_000

Shapes = dict[str, tuple[int, ...]]


class State(dict[str, Variable]):
    """One year's stages by name. Labelled rates are matched by the ``labelling``. ``integers`` are
    the stages that start as counts. ``n[stage, -1]`` and earlier come from the ``histories``."""

    def __init__(
        self,
        population: str,
        stages: Mapping[str, Variable],
        labelling: Labelling | None = None,
        integers: Collection[str] = (),
        histories: Mapping[str, Variable] | None = None,
    ) -> None:
        super().__init__(stages)
        self.population, self.labelling, self.integers = (
            population,
            labelling or Labelling(),
            integers,
        )
        self.histories = dict(histories or {})
        #: A life cycle that starts from these stages adds to this.
        self.taken: list[Taken] = []

    def __getitem__(self, key: Any) -> Variable:
        stage, lag = key if isinstance(key, tuple) and len(key) == 2 else (key, 0)
        now = super().__getitem__(stage)
        return lagged_value(self.population, stage, lag, now, self.histories.get(stage))

    def mapped(self, function: Callable[[Variable], Variable]) -> "State":
        """With the function applied to each stage and each history."""
        stages, histories = ({k: function(v) for k, v in d.items()} for d in (self, self.histories))
        return State(self.population, stages, histories=histories)

    def __missing__(self, stage: str) -> NoReturn:
        raise UnknownStage(
            f"Population {self.population!r} has no stage {stage!r}. Its stages are {list(self)}."
        )


class UnknownStage(ValueError, KeyError):
    __str__ = ValueError.__str__


def shape_of(what: str, value: Variable, closure: Closure) -> tuple[int, ...]:
    try:
        return np.shape(closure.example(value))
    except (ValueError, IndexError, AssertionError) as error:
        raise ValueError(f"{what} cannot be computed: {error}") from error


def resized(dist: Variable, shape: tuple[int, ...], wanted: tuple[int, ...]) -> Variable | None:
    """A draw with independent elements of a larger shape, or None if there is none."""
    n_core = getattr(dist.owner.op, "ndim_supp", 0) if is_random(dist) else None
    if n_core is None or not _broadcasts(shape, wanted):
        return None
    n_batch = len(wanted) - n_core
    same_core = shape[len(shape) - n_core :] == wanted[n_batch:]
    return change_dist_size(dist, wanted[:n_batch]) if same_core else None


def _broadcasts(shape: tuple[int, ...], wanted: tuple[int, ...]) -> bool:
    pairs = zip(reversed(shape), reversed(wanted), strict=False)
    return len(shape) <= len(wanted) and all(have in (1, want) for have, want in pairs)


def detached(stages: list[Variable], taken: list[Taken], closure: Closure) -> list[Variable]:
    """The stages in the closure's symbols. ``taken`` follows suit, so that both have one set of
    draws."""
    graphs = closure.detach([*stages, *(each.amount for each in taken)])
    taken[:] = [v._replace(amount=x) for v, x in zip(taken, graphs[len(stages) :], strict=True)]
    return graphs[: len(stages)]


def _as_stages(
    owner: str,
    result: Any,
    closure: Closure,
    labelling: Labelling,
    lags: Lags | None = None,
    taken: list[Taken] | None = None,
) -> dict[str, Variable]:
    if not isinstance(result, Mapping) or not result or not all(isinstance(k, str) for k in result):
        raise ValueError(f"{owner} must give a dict from stage names to values, not {result!r}.")
    tensors = []
    for stage, value in result.items():
        what, own = f"{owner}: stage {stage!r}", labelling.of_stage(stage)
        if lags is not None and stage in lags:
            array = lags.matched(what, value, own, stage)
        else:
            array = own.matched(what, value)
        try:
            tensors.append(pt.as_tensor_variable(array))
        except (TypeError, ValueError, NotImplementedError) as error:
            raise ValueError(f"{owner} gives stage {stage!r} the value {value!r}.") from error
    tensors = detached(tensors, [] if taken is None else taken, closure)
    computed = (node.outputs[0] for node in nodes_between((), tensors) if type(node.op) is Elemwise)
    check_memory(sum(math.prod(n or 1 for n in v.type.shape) for v in computed))
    return dict(zip(result, tensors, strict=True))


def _conform(
    owner: str, stages: dict[str, Variable], shapes: Shapes, closure: Closure
) -> dict[str, Variable]:
    """Spread a constant or a lone draw over its stage's shape, and refuse any other mismatch."""
    conformed = {}
    for stage, value in stages.items():
        shape = shape_of(f"{owner}: stage {stage!r}", value, closure)
        wanted = shapes.setdefault(stage, shape)
        if shape != wanted:
            others = [v for name, v in stages.items() if name != stage]
            if not any(map(is_random, ancestors([value]))) and _broadcasts(shape, wanted):
                value = pt.broadcast_to(value, wanted)
            elif is_random(value) and writer_of(value) and value not in set(ancestors(others)):
                value = resized(value, shape, wanted)
            else:
                value = None
        if value is None:
            raise ValueError(
                f"{owner} gives stage {stage!r} the shape {shape}, but the stage has shape "
                f"{wanted}. Anything that changes by year goes in `inputs`. Otherwise set `shape=` "
                "on its draws, or check the population's `dims`."
            )
        conformed[stage] = value
    return conformed


def _with_settled_dtypes(
    owner: str,
    first: dict[str, Variable],
    following: Callable[[dict[str, Variable]], dict[str, Variable]],
    closure: Closure,
) -> tuple[dict[str, Variable], dict[str, Variable]]:
    """The symbols of one year's stages, and the next year's stages. A stage is a count if it starts
    whole, and stays whole while the other counts are whole."""
    inputs = zip(closure.rows, map(closure.arguments.get, closure.series), strict=True)
    whole_rows = [row for row, value in inputs if isinstance(value, Constant) and is_whole(value)]
    counts, previous = {stage for stage, value in first.items() if is_whole(value)}, None
    while counts != previous:
        state = {
            stage: closure.example_symbol(
                closure.example(value), "int64" if stage in counts else "float64"
            )
            for stage, value in first.items()
        }
        later = following(state)
        for stage in [*first, *later]:
            if stage not in later:
                raise ValueError(f"{owner} does not return the stage {stage!r}.")
            if stage not in first:
                raise ValueError(f"{owner} returns the stage {stage!r}, which `initial` lacks.")
        counts, previous = {s for s in counts if is_whole(later[s], whole_rows)}, counts
    return state, later


def _first_state(
    name: str,
    years: tuple[Any, ...],
    initial: Callable[[], Mapping[str, Any]],
    shapes_of: Callable[[list[str]], Shapes],
    closure: Closure,
    labelling: Labelling,
    lags: Lags,
) -> tuple[list[str], dict[str, Variable], Shapes]:
    """The stages' names; and by name, the first value and the shape of each part of the state."""
    owner = f"The initial state of {name!r}"
    first = _as_stages(owner, call_on_symbols(owner, initial), closure, labelling, lags)
    shapes = shapes_of(list(first))
    lags.check(list(first))
    for stage, value in first.items():
        if stage in lags:
            given = shape_of(f"{owner}: stage {stage!r}", value, closure)
            first[stage], shapes[stage] = lags.laid_out(
                owner, stage, value, given, shapes.get(stage)
            )
    check_size(name, len(years) * max(map(math.prod, shapes.values()), default=0))
    return list(first), lags.split(_conform(owner, first, shapes, closure), shapes), shapes


def trace_dynamics(
    name: str,
    years: tuple[Any, ...],
    initial: Callable[[], Mapping[str, Any]],
    transition: Callable[..., Mapping[str, Any]],
    rows: dict[str, Variable],
    shapes_of: Callable[[list[str]], Shapes],
    closure: Closure,
    labelling: Labelling,
    lags: Lags,
) -> Dynamics:
    """``shapes_of`` gives the shapes of those stages whose dims were declared."""
    owner = f"The initial state of {name!r}"
    stages, first, shapes = _first_state(name, years, initial, shapes_of, closure, labelling, lags)
    lagged = tuple(stage for stage in stages if history_name(stage) in first)
    first_year = split_year(owner, first, closure.example)
    refuse_shared_counts(owner, first_year, closure.example)

    owner = f"The transition of {name!r}"
    integers = {stage for stage, value in first.items() if not is_real(value)}

    taken: list[Taken] = []

    def following(state: dict[str, Variable]) -> dict[str, Variable]:
        histories = {stage: state[history_name(stage)] for stage in lagged}
        given = State(name, {s: state[s] for s in stages}, labelling, integers, histories)
        result = call_on_symbols(owner, transition, given, **rows)
        moved = {history_name(s): shifted(history, state[s]) for s, history in histories.items()}
        taken[:] = given.taken
        return _as_stages(owner, result, closure, labelling, taken=taken) | moved

    try:
        state, later = _with_settled_dtypes(owner, first, following, closure)
    except BeyondLags as fault:
        if not lags.lengthen(fault):
            raise
        return trace_dynamics(
            name, years, initial, transition, rows, shapes_of, closure, labelling, lags
        )
    later_year = split_year(owner, _conform(owner, later, shapes, closure), closure.example, taken)
    later_year.stages = [later_year.stages[list(later).index(stage)] for stage in first]
    coins = [draw.value for draw in first_year.draws if draw.levels == range(2)]
    indicators = [
        v for v, start in zip(state.values(), first_year.stages, strict=True) if start in coins
    ]
    refuse_shared_counts(owner, later_year, closure.example, indicators)
    symbols = list(state.values()), closure.series, closure.rows, closure.shared
    return Dynamics(name, tuple(stages), years, first_year, later_year, *symbols, lagged)


def trace_arrivals(
    dynamics: Dynamics,
    initial: Callable[[], Mapping[str, Any]],
    closure: Closure,
    labelling: Labelling,
    lags: Lags,
) -> YearGraph:
    """The first year of a site that joins later."""
    owner = f"The initial state of {dynamics.name!r}"
    shapes = {name: v.type.shape for name, v in zip(dynamics.stages, dynamics.state, strict=False)}
    _, state, _ = _first_state(
        dynamics.name, dynamics.years, initial, lambda _: shapes, closure, labelling, lags
    )
    return split_year(owner, state, closure.example)


def check_size(name: str, size: int) -> None:
    if size > MAX_PATH_SIZE:
        raise ValueError(
            f"Population {name!r} is too large: its path would hold {size:,} values or more, and "
            f"the limit is {MAX_PATH_SIZE:,}. Use fewer years, stages or regions."
        )
