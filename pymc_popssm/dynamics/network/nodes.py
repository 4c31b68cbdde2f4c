"""Find a population's totals, and the draws that make up each node."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.graph.basic import Variable

from pymc_popssm.compile.graphs import Evaluator, joined, placeholder, rebuild
from pymc_popssm.compile.scalar_graph import Hashes, ScalarGraph, mixed
from pymc_popssm.dynamics.families import composed, counts, reals
from pymc_popssm.dynamics.families.base import phi_inverse
from pymc_popssm.dynamics.year import Draw, YearGraph

Places = NDArray[np.int64]


class Summand(NamedTuple):
    """Cells of some draws, with a row for each node. Only Poisson draws come several together.
    A binomial that is subtracted is ``reflected``: it counts its failures instead."""

    draws: tuple[Draw, ...]
    cells: Places
    reflected: bool


class Group(NamedTuple):
    """Nodes that are each a constant plus up to two summands, of the same kinds."""

    nodes: Places
    summands: tuple[Summand, ...]


@dataclasses.dataclass
class PlainYear(YearGraph):
    """A year with binomials in turn for each multinomial, and each beta-binomial as one draw.

    ``stored`` gives the original draws, and ``places`` the cells of each that are drawn here. A
    beta-binomial's probability is drawn given its count, from the uniform noise that has a symbol
    in ``noise``.
    """

    stored: list[Variable]
    places: list[Places]
    noise: dict[Draw, Variable]

    @classmethod
    def of(cls, year: YearGraph, examples: Mapping[Variable, Any], reorders: bool) -> "PlainYear":
        mapping: dict[Variable, Variable] = {}
        draws, places, noise, beta = [], [], {}, None
        for original in year.draws:
            draw = dataclasses.replace(original, params=rebuild(original.params, mapping))
            cells = np.arange(math.prod(draw.shape))
            if draw.family is composed.BetaBinomial:
                beta = draw
                places.append(cells[:0])
                continue
            if beta is not None:
                n, (a, b), x = draw.params[0], beta.params, draw.value
                draw = Draw(counts.BetaBinomial, [n, a, b], x, draw.stage, None)
                noise[draw] = placeholder("float64", draw.shape)
                given = reals.Beta(draw.shape, a + x, b + (n - x))
                mapping[beta.value], beta = given.quantile(phi_inverse(noise[draw])), None
            if draw.family is counts.Multinomial:
                order = cells.reshape(draw.shape)
                if reorders:
                    order = _order_of_cells(year, original, examples)
                draw, mapping[original.value] = _as_binomials(draw, order)
                cells = order[..., :-1].ravel()
            draws.append(draw)
            places.append(cells)
        stored = rebuild([draw.value for draw in year.draws], mapping)
        return cls(draws, rebuild(year.stages, mapping), stored, places, noise)


def _as_binomials(draw: Draw, order: Places) -> tuple[Draw, Variable]:
    """A multinomial's cells in this order, but for the last; and all of them, as they were."""

    def taken(cells: Variable, places: Places) -> Variable:
        if (np.diff(places.ravel()) == 1).all():  # rows that share their chances still do
            return cells
        return pt.specify_shape(pt.broadcast_to(cells, draw.shape).ravel()[places], draw.shape)

    law: Any = draw.law([draw.params[0], taken(draw.params[1], order)]).defined()
    value = placeholder("int64", law.normal_shape(draw.shape))
    n = pt.broadcast_to(draw.params[0], draw.shape[:-1])[..., None].astype("int64")
    left = pt.concatenate([n, n - pt.cumsum(value, axis=-1)], axis=-1)
    whole = pt.specify_shape(pt.concatenate([value, left[..., -1:]], axis=-1), draw.shape)
    chances = pt.switch(law.valid()[..., None], pt.minimum(law.hazards(), 1), 2.0)
    binomials = Draw(counts.Binomial, [left[..., :-1], chances], value, draw.stage, None)
    return binomials, taken(whole, np.argsort(order, axis=None).reshape(draw.shape))


def _order_of_cells(year: YearGraph, draw: Draw, examples: Mapping[Variable, Any]) -> Places:
    """A multinomial's cells, with the one that takes the remainder last in each row.

    That one changes with every other and with the total, so it must not be empty: it is the
    likeliest. But a last cell that nothing reads, such as the dead, stays last and needs no node.
    """
    examples = {d.value: np.ones(d.shape, d.value.dtype) for d in year.draws} | dict(examples)
    readers = joined([*year.stages, *(p for each in year.draws for p in each.params)])
    graph = ScalarGraph([draw.value], [readers], examples)
    [slopes] = graph.pull(graph.outputs[0], mixed(1, np.arange(len(graph.outputs[0]))))
    chances = np.broadcast_to(np.nan_to_num(Evaluator(examples)(draw.params[1])), draw.shape)
    from_end = np.where(slopes[..., -1] == 0, 0, chances[..., ::-1].argmax(axis=-1))
    is_last = np.arange(draw.shape[-1])[::-1] == from_end[..., None]
    cells = np.arange(math.prod(draw.shape)).reshape(draw.shape)
    return np.take_along_axis(cells, np.argsort(is_last, axis=-1, kind="stable"), axis=-1)


class YearReads:
    """How a year's parameters and stages read last year's stages and this year's draws."""

    def __init__(
        self, year: PlainYear, state: Sequence[Variable], examples: Mapping[Variable, Any]
    ) -> None:
        self._year, self._n_state = year, len(state)
        values = [draw.value for draw in year.draws]
        examples = {v: np.ones(v.type.shape, v.dtype) for v in values} | dict(examples)
        params = joined([p for draw in year.draws for p in draw.params])
        self._graph = ScalarGraph([*state, *values], [params, joined(year.stages)], examples)

    def pull(self, of_stages: Hashes) -> tuple[Hashes, Hashes]:
        """The slopes of last year's stages and of the draws, given weights for this year's."""
        params, stages = self._graph.outputs
        weights = np.concatenate([mixed(3, np.arange(len(params))), of_stages])
        slopes = self._graph.pull(np.concatenate([params, stages]), weights)
        none = [np.empty(0, np.uint64)]
        state, draws = slopes[: self._n_state], slopes[self._n_state :]
        return np.concatenate(none + state, axis=None), np.concatenate(none + draws, axis=None)

    def groups(self, weights: Hashes, total_of: Places, whole: Any, first_id: int) -> list[Group]:
        """``weights`` are the totals'. Nodes that are not totals are numbered from ``first_id``,
        each after those that it reads."""
        draws = self._year.draws
        slopes = self.pull(np.append(weights, np.uint64(0))[total_of])[1].tolist()
        owner = {w: (i, False) for i, w in enumerate(weights.tolist()) if whole[i]}
        owner |= {-w % 2**64: (i, True) for w, (i, _) in owner.items()}
        of_totals: list[list[_Cell]] = [[] for _ in weights]
        others: dict[Any, list[_Cell]] = {}
        cells = ((draw, i) for draw in draws for i in range(math.prod(draw.shape)))
        for order, (slope, (draw, i)) in enumerate(zip(slopes, cells, strict=True)):
            total, reflected = owner.get(slope, (None, False))
            if total is not None and (draw.family is counts.Binomial or not reflected):
                of_totals[total].append(_Cell(order, draw, i, reflected))
            else:
                key = slope if slope and draw.family.discrete else (order,)
                others.setdefault(key, []).append(_Cell(order, draw, i, False))

        nodes, left = [], list(others.values())
        for members in of_totals:
            summands, rest = _summands(members)
            nodes.append(summands)
            left += [[cell._replace(reflected=False)] for cell in rest]
        within = []
        while left:
            summands, rest = _summands(left.pop())
            within.append(summands)
            left += [rest] if rest else []
        within.sort(key=lambda summands: max(cell.order for each in summands for cell in each))
        ids = [*range(len(nodes)), *range(first_id, first_id + len(within))]
        return _grouped(ids, nodes + within)


class _Cell(NamedTuple):
    order: int
    draw: Draw
    place: int
    reflected: bool


def _summands(cells: list[_Cell]) -> tuple[list[list[_Cell]], list[_Cell]]:
    """Those of the cells whose sum has a law that `kernels.sums` knows, and the others."""

    def of(family: type) -> list[_Cell]:
        return [cell for cell in cells if cell.draw.family is family]

    poissons = [of(counts.Poisson)] if of(counts.Poisson) else []
    singles = [[cell] for cell in of(counts.NegativeBinomial)[:1] + of(counts.Binomial)]
    chosen = singles[: 2 - len(poissons)] + poissons or [[cell] for cell in cells[:1]]
    taken = {cell.order for each in chosen for cell in each}
    return chosen, [cell for cell in cells if cell.order not in taken]


def _grouped(ids: list[int], nodes: list[list[list[_Cell]]]) -> list[Group]:
    members: dict[Any, list[int]] = {}
    for i, summands in enumerate(nodes):
        kind = tuple((tuple(cell.draw for cell in each), each[0].reflected) for each in summands)
        members.setdefault(kind, []).append(i)
    groups = []
    for kind, chosen in members.items():
        parts = []
        for k, (draws, reflected) in enumerate(kind):
            cells = np.array([[cell.place for cell in nodes[i][k]] for i in chosen])
            parts.append(Summand(draws, cells, reflected))
        groups.append(Group(np.array([ids[i] for i in chosen]), tuple(parts)))
    return groups


def find_totals(
    is_real_cell: NDArray[np.bool_], transition: YearReads, read_outside: Hashes
) -> tuple[Places, Hashes]:
    """The total that each cell of the stages belongs to, or -1 if nothing reads it; and a random
    weight for each total. ``read_outside`` are the cells' slopes in all but the transition."""
    apart = mixed(4, np.arange(len(is_real_cell))) * is_real_cell
    weights, before = np.zeros(len(is_real_cell), np.uint64), None
    while True:
        slopes = read_outside + transition.pull(weights)[0]
        weights = mixed(weights, slopes, apart * (slopes != 0))
        total_of = np.full(len(weights), -1)
        total_of[weights != 0], distinct = pd.factorize(weights[weights != 0])
        if np.array_equal(total_of, before):  # type: ignore[arg-type]
            return total_of, distinct
        before = total_of
