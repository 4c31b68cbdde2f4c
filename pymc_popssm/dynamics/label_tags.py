"""Keep the labels of a pandas object that becomes a tensor, to check a user's own arithmetic.

In ``pm.Poisson.dist(means)`` or ``slope * rain`` a Series counts by position before this package
sees it. It cannot be sorted afterwards, as the user may have indexed it, but it can be refused.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_popssm import _compat
from pymc_popssm.dynamics.labels import Dim, is_default, is_distinctive, places, span


def tagged(array: Any, axes: Iterable[pd.Index], *args: Any, **kwargs: Any) -> Variable:
    tensor = pt.as_tensor_variable(array, *args, **kwargs)
    tensor.tag.labels = list(axes)
    return tensor


@_compat.register_conversion(pd.Series)
@_compat.register_conversion(pd.DataFrame)
def _from_pandas(table: Any, *args: Any, **kwargs: Any) -> Variable:
    """The tensor that PyMC would make, but for its tag."""
    return tagged(table.to_numpy(), table.axes, *args, **kwargs)


def refuse_misordered(
    what: str, graphs: Iterable[Any], dims: Sequence[Dim], others: Sequence[Dim] = ()
) -> None:
    """Refuse a table in these graphs that has the labels of one of the dims in another order,
    unless that is the order of another dim. Those of the ``others`` must not be small numbers."""
    sources = ancestors([graph for graph in graphs if isinstance(graph, Variable)])
    axes = [axis for v in sources for axis in getattr(v.tag, "labels", ())]
    suspects = [*dims, *(dim for dim in others if is_distinctive(dim.labels))]
    for axis in axes:
        if not axis.is_unique or any(_is_in_order(axis, dim) for dim in [*dims, *others]):
            continue
        for dim in suspects:
            if _is_reordered(axis, dim):
                raise ValueError(
                    f"{what} uses a table labelled {span(Dim('', axis))} in arithmetic, where it "
                    f"counts by position, but {dim.name!r} has {span(dim)}. Put it in that order "
                    "with `.loc`; or, if its order is meant, use its `.to_numpy()`."
                )


def _is_in_order(axis: pd.Index, dim: Dim) -> bool:
    return len(dim) == len(axis) and np.array_equal(places(axis, dim.labels), np.arange(len(dim)))


def _is_reordered(axis: pd.Index, dim: Dim) -> bool:
    if len(dim) != len(axis) or (is_default(axis) and not dim.borrowed):
        return False
    at = places(axis, dim.labels)
    return bool(((at >= 0).all() or is_distinctive(axis)) and (np.diff(at[at >= 0]) < 0).any())
