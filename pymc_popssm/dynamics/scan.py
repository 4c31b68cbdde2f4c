"""The one loop over years, for graphs that are written in a single year's symbols."""

from collections.abc import Callable, Mapping, Sequence

import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_popssm.compile.graphs import Builder, rebuild, same_operation, used
from pymc_popssm.compile.recurrence import Tensors, recur

#: A tensor for each symbol. In a loop, a tensor with one more axis than its symbol has a row for
#: each pass, and any other is the same in all passes.
Symbols = dict[Variable, Variable]
#: The symbols' values in one year -> the next state, and any results to keep.
Step = Callable[[Symbols], tuple[Sequence[Variable], Sequence[Variable]]]


def _loop(step: Step, state: Symbols, given: Symbols, n: int) -> tuple[Tensors, Tensors]:
    rows = {v: pt.specify_shape(x, (n, *v.type.shape)) for v, x in given.items() if x.ndim > v.ndim}
    fixed = {v: pt.specify_shape(x, v.type.shape) for v, x in given.items() if v not in rows}

    def body(carried: Tensors, row: Tensors) -> tuple[Sequence[Variable], Sequence[Variable]]:
        return step(fixed | dict(zip([*state, *rows], carried + row, strict=True)))

    return recur(body, list(state.values()), list(rows.values()), n)


def for_each(
    graphs: Sequence[Variable],
    given: Mapping[Variable, Variable],
    n: int,
    build: Builder = same_operation,
) -> Tensors:
    """The graphs for each of n independent rows, which may be years or particles."""
    read = {v: given[v] for v in used(list(given), graphs)}
    return _loop(lambda symbols: ([], rebuild(graphs, symbols, build)), {}, read, n)[1]


def over_years(
    steps: Sequence[Step], state: Sequence[Variable], given: Sequence[Symbols], n_years: int
) -> tuple[Tensors, Tensors, Tensors]:
    """Take the first year's step, and then loop over the later years, carrying the ``state``.

    ``steps`` and ``given`` are pairs: for the first year, and for the ``n_years - 1`` later ones.
    Returns the state in all years, the first year's results, and the later years' results.
    """
    start, first = steps[0]({v: pt.specify_shape(x, v.type.shape) for v, x in given[0].items()})
    states, later = _loop(steps[1], dict(zip(state, start, strict=True)), given[1], n_years - 1)
    return states, list(first), later
