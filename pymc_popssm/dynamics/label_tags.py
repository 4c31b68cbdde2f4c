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
    for axis in (axis for axis in axes if axis.is_unique):
        known = (places(axis, d.labels) for d in [*dims, *others] if len(d) == len(axis))
        if any(np.array_equal(at, np.arange(len(axis))) for at in known):
            continue
        for dim in (dim for dim in suspects if len(dim) == len(axis)):
            at = places(axis, dim.labels)
            is_theirs = (at >= 0).all() or is_distinctive(axis)
            is_theirs &= dim.borrowed or not is_default(axis)
            if is_theirs and (np.diff(at[at >= 0]) < 0).any():
                raise ValueError(
                    f"{what} uses a table labelled {span(Dim('', axis))} in arithmetic, where it "
                    f"counts by position, but {dim.name!r} has {span(dim)}. Put it in that order "
                    "with `.loc`; or, if its order is meant, use its `.to_numpy()`."
                )
