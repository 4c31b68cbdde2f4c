"""Say which draw of a population has invalid parameters, in which year, and why."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from pytensor.graph.basic import Constant
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import ancestors

from pymc_popssm.compile.graphs import Evaluator, used
from pymc_popssm.dynamics.arrays import digits
from pymc_popssm.dynamics.dynamics import Dynamics
from pymc_popssm.dynamics.families import Family
from pymc_popssm.dynamics.tracing import Closure
from pymc_popssm.dynamics.year import Draw, YearGraph
from pymc_popssm.kernels.quantiles import MAX_COUNT


def _describe(dynamics: Dynamics, draw: Draw, year: int, fault: str) -> str:
    labels = dynamics.years
    when = f"from year {labels[year - 1]} to {labels[year]}" if year else f"in year {labels[0]}"
    return f"Population {dynamics.name!r}: the {draw} is invalid {when}: {fault}."


def _first_failure(holds: Any, value: Any, requirement: str) -> str | None:
    holds, value = np.broadcast_arrays(np.array(holds), np.array(value))
    if holds.all():
        return None
    if value.dtype == bool:
        return requirement
    return f"{requirement}, but it is {digits(value[~holds][0])}"


def _fault_of(draw: Draw, evaluate: Evaluator) -> str | None:
    faults = (
        _first_failure(evaluate(holds), evaluate(value), requirement)
        for holds, value, requirement in draw.law().conditions()
    )
    return next(filter(None, faults), None)


def fixed_faults(law: Family, closure: Closure) -> Iterator[tuple[int, str]]:
    """The row and the fault of each parameter that is invalid whatever the random variables are."""
    series = dict(zip(closure.rows, closure.series, strict=True))
    for holds, value, requirement in law.conditions():
        leaves = [v for v in ancestors([value]) if v.owner is None]
        if not all(isinstance(v, Constant) or closure.is_data(v) for v in leaves):
            continue
        rows = used(closure.rows, [value])
        if rows:
            graphs = vectorize_graph([holds, value], {row: series[row] for row in rows})
            by_row = list(zip(*map(closure.example, graphs), strict=True))
        else:
            by_row = [(closure.example(holds), closure.example(value))]
        for row, (valid, values) in enumerate(by_row):
            # NaN comes from a covariate of a year with no survey.
            fault = _first_failure(valid | np.isnan(values), values, requirement)
            if fault:
                yield row, fault


def check_fixed_parameters(dynamics: Dynamics, closure: Closure) -> None:
    for draw in dynamics.draws:
        for row, fault in fixed_faults(draw.law(), closure):
            year = row + (draw in dynamics.transition.draws)
            raise ValueError(_describe(dynamics, draw, year, fault))


def first_fault(year: YearGraph, example: Evaluator) -> str:
    """As a clause, for the draws whose parameters follow from the example's symbols alone."""
    for draw in year.draws:
        is_known = not used([d.value for d in year.draws], draw.params)
        fault = _fault_of(draw, example) if is_known else None
        if fault:
            return f" in the {draw}: {fault}"
    return ""


def explain_invalid_path(dynamics: Dynamics, values: Sequence[Any], inputs: Sequence[Any]) -> str:
    fault = invalid_draw(dynamics, values, inputs)
    return fault or f"Population {dynamics.name!r} has a draw that cannot occur."


def invalid_draw(dynamics: Dynamics, values: Sequence[Any], inputs: Sequence[Any]) -> str | None:
    """Describe the first invalid draw of a path, if any, by running it again in Python."""
    given = dict(zip(dynamics.inputs, inputs, strict=True))
    value_of = dict(zip(dynamics.draws, values, strict=True))
    for t in range(len(dynamics.years)):
        year = dynamics.transition if t else dynamics.initial
        rows = zip(dynamics.rows, dynamics.series, strict=True)
        evaluate = Evaluator(given | {row: given[series][t - 1, ...] for row, series in rows})
        for draw in year.draws:
            value = value_of[draw][t - 1, ...] if t else value_of[draw]
            fault = _fault_of(draw, evaluate)
            if fault:
                return _describe(dynamics, draw, t, fault)
            if not np.isfinite(value).all():
                return _describe(dynamics, draw, t, f"it exceeds the limit of {MAX_COUNT:.0e}")
            evaluate.values[draw.value] = np.asarray(value, dtype=draw.value.dtype)
        for symbol, stage in zip(dynamics.state, year.stages, strict=True):
            given[symbol] = np.asarray(evaluate(stage), dtype=symbol.dtype)
    return None
