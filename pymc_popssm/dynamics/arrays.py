"""Check what users pass as inputs and data, and turn it into tensors."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.sharedvar import TensorSharedVariable

from pymc_popssm.compile.graphs import Evaluator, is_random
from pymc_popssm.dynamics.tracing import Closure
from pymc_popssm.kernels.quantiles import MAX_COUNT


def warn_of_unused(owner: str, inputs: Sequence[str]) -> None:
    if inputs:
        warnings.warn(
            f"Nothing in {owner} uses the input {', '.join(map(repr, inputs))}. Check its spelling "
            "and the function that should take it, or leave it out.",
            stacklevel=3,
        )


def as_tensor(what: str, value: Any) -> Variable:
    """A tensor for an array or a tensor. Masked and absent cells become NaN."""
    if isinstance(value, Variable):
        return pt.as_tensor_variable(value)
    if isinstance(value, list | tuple) and any(isinstance(v, Variable) for v in value):
        return pt.stack(list(value))
    try:
        array: Any = np.ma.asarray(value)
        if array.dtype.kind not in "biu" or array.mask.any():
            absent = np.ma.getmaskarray(array) | pd.isna(array.data)
            array = np.where(absent, np.nan, array.data.astype(object)).astype(float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{what} must be an array of numbers: {error}") from error
    return pt.constant(np.asarray(array, dtype="int64" if array.dtype.kind in "iu" else None))


class _FixedData(TensorSharedVariable):
    def set_value(self, new_value: Any, borrow: bool = False) -> None:
        if not np.array_equal(new_value, self.get_value(borrow=True), equal_nan=True):
            raise ValueError(
                f"The pm.Data {self.name!r} cannot be changed, as a likelihood was laid out for "
                "its values. Build the model again with the new ones."
            )


def fixed_data(what: str, value: Any) -> Any:
    """The numbers in a tensor, for a likelihood whose layout follows from its data. Anything else
    as it is. From then on ``pm.set_data`` refuses to change them, so they cannot go stale."""
    if not isinstance(value, Variable):
        return value
    sources = list(ancestors([value]))
    if any(map(is_random, sources)):
        raise ValueError(f"{what}: the data cannot depend on a random variable.")
    for source in sources:
        if type(source) is TensorSharedVariable:
            source.__class__ = _FixedData  # which copies and pickles of the model keep
    return np.asarray(Evaluator()(value))


def check_rows(what: str, array: NDArray[Any], count: int, reason: str) -> None:
    if array.ndim == 0 or len(array) != count:
        found = f"{len(array)} rows" if array.ndim else "no rows, being a single value"
        raise ValueError(f"{what} has {found}, but needs {count}: {reason}.")


def check_whole(name: str, value: Any, least: int = 1) -> None:
    """Refuse an argument that should count something, and does not."""
    is_number = np.ndim(value) == 0 and np.asarray(value).dtype.kind in "biuf"
    if not is_number or not value >= least or value % 1:
        raise ValueError(f"`{name}` must be {least} or more, and whole, not {value!r}.")


def digits(number: Any) -> str:
    """A number for an error, with every digit that tells 1.0000001 from 1."""
    short = f"{number:g}"
    return short if float(short) == number else repr(float(number))


def refuse_cells(what: str, array: NDArray[Any], bad: Any, years: Sequence[Any], why: str) -> None:
    """Raise for the first bad cell, naming its year."""
    if np.any(bad):
        index = np.argwhere(bad)[0]
        value = digits(array[tuple(index)])
        raise ValueError(f"{what} is {value} in year {years[index[0]]}: {why}.")


def checked_input(closure: Closure, what: str, value: Any, n_rows: int, reason: str) -> Variable:
    tensor = as_tensor(what, value)
    check_rows(what, np.asarray(closure.example(tensor)), n_rows, reason)
    return tensor


def take_rows(tensor: Variable, take: Callable[[Any], Any]) -> Variable:
    """Some rows of a tensor. Those of a constant are a constant."""
    if not isinstance(tensor, Constant):
        return take(tensor)
    rows = take(tensor.data)
    return tensor if rows is tensor.data else pt.constant(rows)


def at_each_step(series: Variable, steps: int) -> Variable:
    """Each interval's row, once for each of its steps."""
    if steps == 1:
        return series
    n_rows = series.type.shape[0] or len(Evaluator()(series))
    return take_rows(series, lambda x: x[np.arange(n_rows * steps) // steps])


def by_interval(series: Variable, steps: int) -> Variable:
    """What `at_each_step` was given."""
    is_taken = steps > 1 and series.owner is not None
    return series.owner.inputs[0] if is_taken else at_times(series, steps)


def at_times(by_step: Variable, steps: int) -> Variable:
    """The rows of the user's times."""
    return by_step if steps == 1 else take_rows(by_step, lambda x: x[::steps])


def check_counts(what: str, data: NDArray[Any], years: Sequence[Any], signed: bool) -> None:
    """Refuse data that a distribution of whole numbers cannot give."""
    missing = "counts cannot be negative; mark a missing survey with NaN"
    refuse_cells(what, data, (data < 0) & (not signed), years, missing)
    whole = "its distribution gives whole numbers only"
    refuse_cells(what, data, np.nan_to_num(data) % 1 != 0, years, whole)
    refuse_cells(what, data, abs(data) > MAX_COUNT, years, f"the limit is {MAX_COUNT:.0e}")
