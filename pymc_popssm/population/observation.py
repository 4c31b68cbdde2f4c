"""Build the random variable for one stream of observations, after checking its data."""

import contextlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_popssm import _compat
from pymc_popssm.compile.graphs import is_random, is_real, nodes_between, perform, used
from pymc_popssm.dynamics import arrays
from pymc_popssm.dynamics.families import counts, family_of
from pymc_popssm.dynamics.faults import fixed_faults
from pymc_popssm.dynamics.gaps import filled
from pymc_popssm.dynamics.marginals import MARGINALS, marginal_of
from pymc_popssm.dynamics.records import RecordGrid
from pymc_popssm.dynamics.structure import is_whole
from pymc_popssm.dynamics.survey import Survey
from pymc_popssm.dynamics.tracing import Closure, call_on_symbols
from pymc_popssm.dynamics.variables import SurveyRV
from pymc_popssm.dynamics.year import distribution_name
from pymc_popssm.population.stages import State, resized, shape_of


def observation_variable(
    model: pm.Model,
    name: str,
    paths: State,
    years: tuple[Any, ...],
    distribution: Callable[..., Variable],
    observed: Variable | None,
    inputs: Mapping[str, Any],
    records: RecordGrid | None = None,
) -> Variable:
    """With ``records``, the data and the inputs are their grids."""
    what, closure = f"Observation {name!r}", Closure(model)
    data = None if observed is None else _checked_data(what, observed, years, closure)
    state = _one_year(paths, closure)
    rows, covariates = _add_inputs(name, inputs, years, closure)
    dist = _distribution(what, call_on_symbols(what, distribution, state, **rows), state, closure)
    dist, shape = _fitted_to(what, dist, data, closure)

    series = dict(zip(closure.rows, closure.series, strict=True))
    series = {row: series[row] for row in used(closure.rows, [dist])}
    missing = np.ones((len(years), *shape), bool) if data is None else np.isnan(data)
    gappy = [
        row
        for row, about in covariates.items()
        if row in series and _has_gaps(about, closure.example(series[row]), missing, years)
    ]
    filler = 1.0 if data is None else float(max(data[~missing], default=1.0))
    symbols = list(series.values()), list(series), closure.shared
    survey = Survey(name, years, dist, shape, *symbols, filler, gappy, closure.examples())
    survey.records, survey.input_names = records, {row: key for key, row in rows.items()}
    if data is not None:
        _check_support(what, data, survey)
    _check_parameters(what, survey, missing, closure)

    arrays.warn_of_unused(f"observation {name!r}", [k for k in rows if rows[k] not in series])
    title = distribution_name(dist) if is_random(dist) else "Observation"
    op = SurveyRV(survey, title, "float64" if survey.ungridded(missing).any() else dist.dtype)
    return op.variables([closure.arguments[symbol] for symbol in survey.inputs])[0]


def about_input(key: str, observation: str) -> str:
    return f"Input {key!r} of observation {observation!r}"


def _add_inputs(
    name: str, inputs: Mapping[str, Any], years: Sequence[Any], closure: Closure
) -> tuple[dict[str, Variable], dict[Variable, str]]:
    """The symbol of each input's row; and for those that may have gaps, how an error names them."""
    rows, covariates = {}, {}
    for key, value in inputs.items():
        about = about_input(key, name)
        tensor = arrays.checked_input(closure, about, value, len(years), "one for each year")
        is_data = not any(map(is_random, ancestors([tensor])))
        whole = tensor if is_data else filled(tensor)
        has_gaps = whole is not tensor
        if has_gaps:
            tensor = pt.switch(np.isnan(closure.example(tensor)), np.nan, whole)
        rows[key] = closure.add_series(tensor)
        if is_data or has_gaps:
            covariates[rows[key]] = about
    return rows, covariates


def _distribution(what: str, result: Any, state: State, closure: Closure) -> Variable:
    """What the user's function returned, as a distribution in the closure's symbols."""
    if isinstance(result, Variable):
        [result] = closure.detach([result])
        if any(map(is_random, ancestors([result]))):
            return result
        stages = used([*state.values(), *state.histories.values()], [result])
        if stages and (is_whole(result) or not any(map(is_real, stages))):
            return pm.DiracDelta.dist(result)
    raise ValueError(
        f"{what}: the function must return a distribution, such as `pm.Poisson.dist(mu)`, "
        "or a whole number of animals that was counted without error."
    )


def _fitted_to(
    what: str, dist: Variable, data: Any, closure: Closure
) -> tuple[Variable, tuple[int, ...]]:
    """The distribution in the shape of a year's data, if there are any; and that shape."""
    shape = shape_of(what, dist, closure)
    if data is None or shape == data.shape[1:]:
        return dist, shape
    larger = resized(dist, shape, data.shape[1:])
    if larger is None:
        raise ValueError(
            f"{what} has data of shape {data.shape[1:]} in each year, but its distribution "
            f"has shape {shape}."
        )
    return larger, data.shape[1:]


def shape_of_a_year(
    model: pm.Model, paths: State, distribution: Callable[..., Variable], inputs: Mapping[str, Any]
) -> tuple[tuple[int, ...] | None, bool]:
    """That of the distribution with the inputs as they stand, unless they do not fit it; and
    whether it reads a whole stage in another order."""
    closure = Closure(model)
    with contextlib.suppress(ValueError, TypeError, IndexError, AssertionError):
        state = _one_year(paths, closure)
        rows = {key: closure.add_series(arrays.as_tensor(key, v)) for key, v in inputs.items()}
        result = call_on_symbols("", distribution, state, **rows)
        shape, is_permuted = np.shape(closure.example(result)), False
        for node in nodes_between((), [result]):
            if isinstance(node.op, _compat.TAKE_OPS) and node.inputs[0] in state.values():
                stage, *index = map(closure.example, node.inputs)
                cells = np.arange(stage.size).reshape(stage.shape)
                taken = perform(node, [cells, *index])[0]
                is_permuted |= taken.shape == cells.shape and bool((taken != cells).any())
        return shape, is_permuted
    return None, False


def _one_year(paths: State, closure: Closure) -> State:
    # Only a stage's shape matters here, and finding its real values would compile the path.
    series = [*paths.values(), *paths.histories.values()]
    closure.example.values |= {v: np.ones(v.type.shape, v.dtype) for v in series}
    return paths.mapped(closure.add_series)


def records_variable(
    model: pm.Model,
    name: str,
    paths: State,
    coords: Mapping[str, Sequence[Any]],
    time: str,
    places: Mapping[str, Any],
    distribution: Callable[..., Variable],
    observed: Any,
    inputs: Mapping[str, Any],
) -> tuple[Variable, Variable]:
    """The variable for a long table, and its data. ``places`` are the records' positions by dim."""
    n, example = len(places[time]), Closure(model).example

    def checked(what: str, value: Any) -> Variable:
        tensor = arrays.as_tensor(what, value)
        arrays.check_rows(what, np.asarray(example(tensor)), n, "one for each record of `at`")
        return tensor

    inputs = {k: checked(about_input(k, name), v) for k, v in inputs.items()}
    data = None if observed is None else checked(f"Observation {name!r}", observed)
    dims_of = {stage: model.named_vars_to_dims[v.name][1:] for stage, v in paths.items()}

    def laid_out(records: RecordGrid) -> Variable:
        def by_slot(state: State, **rows: Variable) -> Variable:
            stages = {stage: records.of_stage(v, dims_of[stage]) for stage, v in state.items()}
            histories = {
                stage: records.of_stage(v, ("", *dims_of[stage])).swapaxes(0, 1)
                for stage, v in state.histories.items()
            }
            dist = distribution(State(paths.population, stages, histories=histories), **rows)
            n_rows = dist.type.shape[:1] if isinstance(dist, Variable) else (None,)
            if data is None and n_rows not in ((None,), (records.n_slots,)):
                raise ValueError(f"Observation {name!r} must have a row for each record.")
            return dist

        grids = {k: arrays.take_rows(v, lambda x: records.grid(x, None)) for k, v in inputs.items()}
        grid = None if data is None else arrays.take_rows(data, records.grid)
        years = tuple(coords[time])
        return observation_variable(model, name, paths, years, by_slot, grid, grids, records)

    # A function that brings in rows of its own fits only the layout with a slot for each record.
    rv, compact = None, RecordGrid.of(places, coords, time, shared=True)
    with contextlib.suppress(ValueError, TypeError, IndexError, AssertionError):
        rv = laid_out(compact) if compact.n_slots < n else None
    rv = laid_out(RecordGrid.of(places, coords, time, shared=False)) if rv is None else rv
    return rv, arrays.as_tensor(name, np.full(rv.type.shape, np.nan)) if data is None else data


def _checked_data(
    what: str, observed: Variable, years: Sequence[Any], closure: Closure
) -> NDArray[np.float64]:
    if any(map(is_random, ancestors([observed]))):
        raise ValueError(f"{what}: the data cannot depend on a random variable.")
    data = np.asarray(closure.example(observed), dtype=float)
    arrays.check_rows(what, data, len(years), "one for each year, with NaN if it had no survey")
    arrays.refuse_cells(what, data, np.isinf(data), years, "data must be finite, or NaN")
    return data


def _check_support(what: str, data: NDArray[np.float64], survey: Survey) -> None:
    dist = survey.dist
    if not is_real(dist):
        user_defined = not is_random(dist) or "Custom" in distribution_name(dist)
        signed = user_defined or family_of(dist) is counts.DiscreteUniform
        arrays.check_counts(what, data, survey.years, signed)
    if survey.event_axes and marginal_of(dist) is None:
        missing = np.isnan(data)
        partly = missing & ~missing.all(axis=survey.event_axes, keepdims=True)
        names = ", ".join(op.__name__.removesuffix("RV") for op in MARGINALS)
        why = f"a row may be partly missing only under {names}"
        arrays.refuse_cells(what, data, partly, survey.years, why)


def _check_parameters(what: str, survey: Survey, missing: Any, closure: Closure) -> None:
    """Those that are known already must be valid in every year that has data."""
    family = family_of(survey.dist)
    faults = fixed_faults(family(survey.shape, *survey.params), closure) if family else ()
    for t, fault in faults:
        if not missing[t].all():
            raise ValueError(f"{what} is invalid in year {survey.years[t]}: {fault}.")


def _has_gaps(what: str, values: Any, missing: NDArray[np.bool_], years: Any) -> bool:
    """A covariate may be NaN only where nothing that it describes was surveyed."""
    if values.shape == missing.shape:
        unused = missing
    elif values.shape == missing.shape + missing.shape[-1:]:  # a covariance matrix
        unused = missing[..., :, None] | missing[..., None, :]
    else:
        unused = missing.reshape(len(missing), -1).all(axis=1)
        unused = unused.reshape((-1,) + (1,) * (values.ndim - 1))
    arrays.refuse_cells(what, values, np.isnan(values) & ~unused, years, "that year has data")
    return bool(np.isnan(values).any())
