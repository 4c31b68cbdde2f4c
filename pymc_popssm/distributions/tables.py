"""The labels of a likelihood's data, and the rates and columns that are matched to them."""

import dataclasses
import itertools
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.graph.basic import Variable

from pymc_popssm.compile.graphs import used
from pymc_popssm.dynamics import labels
from pymc_popssm.dynamics.arrays import fixed_data
from pymc_popssm.dynamics.label_tags import refuse_misordered, tagged
from pymc_popssm.dynamics.labels import Dim
from pymc_popssm.io.years import are_calendar, times_of

#: For data that skip years on purpose.
OR_PLAIN = "If the rates allow for the gap, pass a plain array."


def labelled_table(
    name: str, observed: Any, dims: Any = None, model: pm.Model | None = None
) -> tuple[Any, list[Dim | None]]:
    """The data in the order of any ``dims`` of the model, and what each of their axes stands for.

    An array has no labels of its own, and gives no Dim unless ``dims`` does.
    """
    names = [dims] if isinstance(dims, str) else list(dims or ())
    coords = pm.modelcontext(model).coords if names else {}
    found = [None if coords.get(dim) is None else Dim(dim, coords[dim]) for dim in names]
    observed = fixed_data(repr(name), observed)
    if not isinstance(observed, labels.LABELLED):
        return observed, found
    array, axes = labels.unpacked(repr(name), observed)
    found = (found + [None] * array.ndim)[: array.ndim]
    own = (
        Dim(name, list(axes[i]), borrowed=True) for i in np.argsort(labels.slots_of(axes, found))
    )
    array = labels.matched(repr(name), observed, found, gaps=True)
    return array, [theirs if dim is None else dim for dim, theirs in zip(found, own, strict=True)]


def data_table(
    name: str, observed: Any, layout: str, dims: Any = None, model: pm.Model | None = None
) -> tuple[NDArray[np.float64], list[Dim | None]]:
    """A `labelled_table` of numbers with two axes, which ``layout`` describes for an error."""
    observed, axes = labelled_table(name, observed, dims, model)
    try:
        data = np.array(observed, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(f"{name!r} must be a table of numbers, with {layout}.") from None
    if data.ndim != 2 or not data.size:
        raise ValueError(f"{name!r} has shape {data.shape}, but needs {layout}.")
    return data, [*axes, None, None][:2]


def are_counts(values: Any) -> Any:
    return np.isfinite(values) & (values >= 0) & (np.round(values) == values)


def between(occasions: Dim | None) -> Dim | None:
    """The intervals, which go by the occasions at which they start or at which they end."""
    if occasions is None:
        return None
    ends = dataclasses.replace(occasions, labels=occasions.labels[1:])
    return dataclasses.replace(occasions, labels=occasions.labels[:-1], aliases=[ends])


def check_years(what: str, given: Sequence[Any], remedy: str | None = None) -> None:
    """Refuse calendar years that are out of order; and with a ``remedy``, any that skip some.

    Dates within a year are occasions, which need not be evenly spaced.
    """
    times = times_of(given)
    if remedy is not None and np.isnan(times).all():  # as in "Winter 2001" and "caught_2001"
        years = [re.findall(r"(?<!\d)\d{4}(?!\d)|$", str(label))[0] for label in given]
        times = times_of(years) if len(set(years)) == len(years) else times
    if len(times) < 2 or not are_calendar(times):
        return
    steps = np.diff(times)
    is_yearly = np.round(steps[steps > 0].min(initial=1)) >= 1
    is_back = (steps < 0) | ((steps == 0) & is_yearly)
    if is_back.any():
        i = int(is_back.argmax())
        raise ValueError(
            f"{what} has {given[i + 1]} after {given[i]}. List each year once, oldest first."
        )
    if remedy is not None and is_yearly and np.round(steps).max() > 1:
        i = int(steps.argmax())
        gap = f"from {given[i]} to {given[i + 1]}"
        raise ValueError(f"{what} skips {gap}, which would be one interval. {remedy}")


def matched_rate(name: str, value: Any, dims: Sequence[Dim | None]) -> Any:
    """A rate that is laid out to broadcast against these dims, if it is labelled. Years that the
    data have no labels for must at least be in order."""
    what, known = f"`{name}`", [dim for dim in dims if dim is not None]
    refuse_misordered(what, [value], [each for dim in known for each in (dim, *dim.aliases)])
    if isinstance(value, Variable):
        _check_year_effects(what, value, known)
    if not isinstance(value, labels.LABELLED):
        return value
    if not any(are_calendar(times_of(dim.labels)) for dim in known):
        for axis in labels.unpacked(what, value)[1]:
            check_years(what, axis)
    return labels.matched(what, value, dims)


def _check_year_effects(what: str, rate: Variable, dims: Sequence[Dim]) -> None:
    """Refuse a parameter that has as many calendar years as the data, but other ones."""
    model = pm.Model.get_context(error_if_none=False)
    if model is None:
        return
    parameters = used(model.root.free_RVs, [rate])
    names = {name for rv in parameters for name in model.named_vars_to_dims.get(rv.name, ())}
    for name, dim in itertools.product(names, dims):
        years, ours = times_of(model.coords.get(name) or ()), times_of(dim.labels)
        if len(years) != len(ours) or not (are_calendar(years) and are_calendar(ours)):
            continue
        # An interval may go by the year in which it ends.
        lead, step = np.floor(years) - np.floor(ours), np.ceil(np.diff(ours).max(initial=1))
        if ((lead < 0) | (lead > step * bool(dim.aliases))).any():
            raise ValueError(
                f"{what} is by {name!r}, which has {labels.span(Dim(name, model.coords[name]))}, "
                f"but the data have {labels.span(dim)}. Select the years that they share. To "
                "count by position instead, pass the data as a plain array."
            )


def aligned_columns(
    name: str, columns: Mapping[str, Any], dims: Any, model: pm.Model | None
) -> tuple[list[Any], Dim | None]:
    """Columns of one table, in the order of the model's dim or else of the first that has an
    index; and what their rows stand for."""
    first = next((v for v in columns.values() if isinstance(v, labels.LABELLED)), None)
    rows = [*labelled_table(name, first, dims, model)[1], None][0]
    return [column(f"`{key}` of {name!r}", v, rows) for key, v in columns.items()], rows


def column(what: str, value: Any, rows: Dim | None) -> Any:
    """Data with an entry for each row."""
    return labels.matched(what, fixed_data(what, value), [rows])


def by_place(what: str, values: Any, about_matrix: str, matrix: Any) -> tuple[Variable, Variable]:
    """Values whose last axis is the places, and a matrix from place to place, all in the order of
    the first of them that has labels."""
    axes = labels.unpacked(what, values)[1][-1:] if isinstance(values, labels.LABELLED) else []
    if isinstance(matrix, labels.LABELLED):
        axes += labels.unpacked(about_matrix, matrix)[1][-2:]
    axes = [axis for axis in axes if not labels.is_default(axis)][:1] or axes[:1]
    if not axes:
        return pt.as_tensor_variable(values), pt.as_tensor_variable(matrix)
    places = Dim(what if isinstance(values, labels.LABELLED) else about_matrix, list(axes[0]))

    def tensor(about: str, value: Any, n_axes: int) -> Variable:
        if not isinstance(value, labels.LABELLED):
            refuse_misordered(about, [value], [places])
            return pt.as_tensor_variable(value)
        dims = [None] * (value.ndim - n_axes) + [places] * n_axes
        return tagged(labels.matched(about, value, dims), axes)

    return tensor(what, values, 1), tensor(about_matrix, matrix, 2)
