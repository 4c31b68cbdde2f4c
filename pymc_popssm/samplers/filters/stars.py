"""Sum out a population whose counts, over all sites and years, fall into stars.

A *tip* is a count that no other reads, and a *hub* one that reads no other. Each tip reads one hub
at most, of its own year or the year before. So years with no carry-over are all tips, and one
species that acts on another is a hub for each site and year. `kernels.stars` has the formulas.
"""

import functools
import math
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.null_type import NullType

from pymc_popssm.compile.gradients import pull_back
from pymc_popssm.compile.graphs import (
    building_quickly,
    is_real,
    joined,
    placeholder,
    rebuild,
    split,
    used,
)
from pymc_popssm.compile.program import Program, Workspace
from pymc_popssm.dynamics.families import Family, counts
from pymc_popssm.dynamics.network.laws import YearLaws, take
from pymc_popssm.dynamics.network.network import Given, Network
from pymc_popssm.dynamics.network.nodes import Places
from pymc_popssm.dynamics.network.thinnings import Thinnings
from pymc_popssm.errors import Refusal
from pymc_popssm.kernels import stars
from pymc_popssm.samplers.filters.forward.trellis import MAX_COUNT, TooLarge
from pymc_popssm.samplers.shared.posterior import Vector

#: The share of a star's likelihood that a sum may leave out.
_TOLERANCE = 1e-9
#: The same for a surrogate, and what all its stars may leave out together. Its slopes ignore how
#: that loss changes, so the change is an error in energy that no step is short enough to remove.
_SURROGATE_TOLERANCE, _SURROGATE_LOSS = 1e-5, 0.03
#: With more roots, the ratio of two coefficients of a polynomial may overflow.
_MOST_ROOTS = 500
#: Nanoseconds of a gradient: in all; for each count or hub's value; and for each animal seen.
_CALL, _COUNT, _SEEN = 8000, 30, 4


def _excess(law: Family) -> Variable:
    """The variance over the mean, less one."""
    if isinstance(law, counts.Poisson):
        return pt.zeros(law.shape)
    chance = law.params[1]
    return -chance if isinstance(law, counts.Binomial) else (1 - chance) / chance


class Stars:
    """The structure, which no data affect. Raises `Refusal` if the network has another.

    The *leaves* are each node's mean, excess and log chance of being missed, by year; and then the
    inputs that the laws of hubs' tips read. ``hub_of`` is by year and node, with -1 for none.
    """

    def __init__(self, network: Network) -> None:
        self.network, self.name = network, network.dynamics.name
        self._refusal = f"The counts of {self.name!r} do not fall into stars."
        if network.is_real.any() or network.is_read_outside.any():
            raise Refusal(self._refusal)
        size, kinds = network.size, np.minimum(np.arange(network.n_years), 1)
        self._drawn_as = {year: self._copies(year) for year in network.years}
        drawn_as = np.array([self._drawn_as[year] for year in network.years])[kinds]
        places = np.arange(drawn_as.size).reshape(drawn_as.shape)
        #: The place that stands for each node: its own, or that of the total which is its copy.
        self.stand_ins = places.copy()
        years, nodes = np.nonzero(drawn_as >= 0)
        self.stand_ins[years, drawn_as[years, nodes]] = places[years, nodes]
        self.is_count = (drawn_as >= 0).ravel()

        read = np.array([self._read_by(year) for year in network.years])[kinds]
        hubs = self.stand_ins.ravel()[np.where(read >= 0, read + places[:, :1] - size, 0)]
        self.hub_of = np.where(read >= 0, hubs, -1).ravel()
        tips = np.flatnonzero(self.hub_of >= 0)
        #: The tips that have hubs, in the order of those.
        self.tips = tips[np.argsort(self.hub_of[tips], kind="stable")]
        if (self.hub_of[self.hub_of[tips]] >= 0).any():
            raise Refusal(self._refusal)
        self.thinnings = Thinnings(network)
        symbols = network.dynamics.rows + network.dynamics.shared
        laws = [law.laws[0] for year in network.years for law in year.laws if law.laws]
        of_tips = [law for law in laws if used([network.before, network.now], law.params)]
        self._inputs = used(symbols, [param for law in of_tips for param in law.params])
        #: Whether the table of the tips' laws has the means alone, or the excesses too.
        self.n_params = 1 if all(isinstance(law, counts.Poisson) for law in of_tips) else 2

    def _copies(self, year: YearLaws) -> Places:
        """The node whose law each count has: itself, or for a total the draw that it copies."""
        drawn_as, size = np.full(self.network.size, -1), self.network.size
        families = counts.Poisson, counts.Binomial, counts.NegativeBinomial
        copied = [np.empty(0, int)]
        for (nodes, _), law, (offsets, *_) in zip(year.groups, year.laws, year.cells, strict=True):
            if not law.laws:
                read, is_equal = year.graph.multiples(offsets)
                if not (is_equal & (read >= size)).all():
                    raise Refusal(self._refusal)
                drawn_as[nodes] = read - size
                copied.append(read - size)
                continue
            added = year.graph.tape.known(offsets)
            if (
                len(law.laws) > 1
                or type(law.laws[0]) not in families
                or added is None
                or added.any()
            ):
                raise Refusal(self._refusal)
            drawn_as[nodes] = nodes
        if np.bincount(np.concatenate(copied)).max(initial=0) > 1:
            raise Refusal(self._refusal)
        drawn_as[np.concatenate(copied)] = -1
        return drawn_as

    def _read_by(self, year: YearLaws) -> Places:
        """The one node that each count reads, among last year's and then this year's; or -1."""
        read, (rows, columns) = np.full(self.network.size + 1, -1), year.reads.nonzero()
        if len(np.unique(rows)) < len(rows):
            raise Refusal(self._refusal)
        read[rows] = columns
        return read[self._drawn_as[year]]

    def _laws_of(self, year: YearLaws) -> list[Variable]:
        """The means and the excesses, by node."""
        laws = [law.laws[0] for law in year.laws if law.laws]
        listed = np.concatenate([group.nodes for group in year.groups if group.summands])
        order = np.full(self.network.size + 1, -1)
        order[listed] = np.arange(len(listed))
        columns = [law.moments()[0] for law in laws], list(map(_excess, laws))
        return [take(joined(column), order[self._drawn_as[year]]) for column in columns]

    def _laws_at(self, value: Any, given: Given) -> list[Variable]:
        """By year and node, if every hub has this value."""
        network = self.network
        nodes = dict.fromkeys(
            (network.before, network.now), pt.full(network.size, value, "float64")
        )
        laws = {year: rebuild(self._laws_of(year), nodes) for year in network.years}
        means, excesses = ({year: pair[i] for year, pair in laws.items()} for i in range(2))
        return [network.stacked(each.__getitem__, given, {}) for each in (means, excesses)]

    def _shape(self, symbol: Variable) -> tuple[int, ...]:
        years = (self.network.n_years - 1,) if symbol in self.network.dynamics.rows else ()
        return *years, *symbol.type.shape

    def leaves(self, given: Given) -> tuple[Variable, Variable]:
        """The part of the log-likelihood that needs no sum, and the leaves."""
        constant, log_missed = self.thinnings.sums(given)
        leaves = joined([*self._laws_at(1.0, given), log_missed, *(given[v] for v in self._inputs)])
        size = 3 * len(self.hub_of) + sum(math.prod(self._shape(v)) for v in self._inputs)
        return constant, pt.specify_shape(leaves, size)

    @functools.cached_property
    def programs(self) -> list[Program]:
        """If there are hubs: a row of the table from their value, and its pullback. Both programs
        end with the inputs among the leaves."""
        if not len(self.tips):
            return []
        dynamics, shapes = self.network.dynamics, list(map(self._shape, self._inputs))
        value, inputs = pt.dscalar(), placeholder("float64", [sum(map(math.prod, shapes))])
        given = {v: pt.zeros(self._shape(v), v.dtype) for v in dynamics.rows + dynamics.shared}
        for v, piece in zip(self._inputs, split(inputs, shapes), strict=True):
            given[v] = piece if is_real(v) else piece.astype(v.dtype)
        with building_quickly():
            laws = self._laws_at(value, given)[: self.n_params]
            row = joined([law.ravel()[self.tips] for law in laws])
            seeds = placeholder("float64", [self.n_params * len(self.tips)])
            [slopes] = pull_back([row], [seeds], [inputs])
            if isinstance(slopes.type, NullType):
                raise Refusal(f"A draw of {self.name!r} uses an operation that has no gradient.")
            shapes = [(), seeds.type.shape, inputs.type.shape]
            programs = [
                Program([value, inputs], [row], shapes[::2]),
                Program([value, seeds, inputs], [slopes], shapes, exact=False),
            ]
        if any(program.callbacks for program in programs):
            raise Refusal(f"A draw of {self.name!r} uses an operation that has no compiled form.")
        return programs

    def check(self, data: Vector) -> None:
        """Raise `Refusal` if the sums cannot take these data, which are by year and cell."""
        if (data < 0).any() or (data % 1 > 0).any():
            raise Refusal(f"Some data of {self.name!r} are not counts.")
        if (
            np.nanmax(data, initial=0) > MAX_COUNT
            or np.bincount(self.thinnings.polynomials(data)[1]).max(initial=0) > _MOST_ROOTS
        ):
            raise TooLarge(f"Some counts of {self.name!r} are large.")


class StarSum:
    """One user's working copy, which answers a target's callbacks.

    A hub's sum goes as far as its leaves need, so there are no windows to keep. If that would cost
    over about the ``limit``, `exact` gives a lower bound, and ``is_truncated`` says so. ``cost`` is
    roughly the nanoseconds of the last gradient.
    """

    def __init__(self, structure: Stars, limit: float) -> None:
        self._structure, n_tips = structure, len(structure.tips)
        self._workspaces = list(map(Workspace, structure.programs))
        self._row_cost = sum(program.cost for program in structure.programs)
        self._n_rows = int(min(limit / (self._row_cost + _COUNT * n_tips + 1), MAX_COUNT))
        self._rough = min(_SURROGATE_LOSS / max(n_tips, 1), _SURROGATE_TOLERANCE)
        self._data: Any = None
        self.is_truncated, self.cost = False, 0.0

    def __getstate__(self) -> dict[str, Any]:
        return {name: v for name, v in vars(self).items() if name != "_work"}

    @functools.cached_property
    def _work(self) -> tuple[Any, ...]:
        """As `kernels.stars` takes it."""
        tips, none = self._structure.tips, (0, np.empty(0), 0, 0)
        programs = [workspace.handle for workspace in self._workspaces] or [none, none]
        tables = np.zeros((2, self._n_rows, self._structure.n_params * len(tips)))
        most_tips = np.bincount(self._structure.hub_of[tips]).max(initial=0)
        return (
            *programs,
            *tables,
            np.zeros(self._n_rows),
            np.zeros((most_tips, self._n_rows + 1, 3)),
        )

    def load_fixed(self, data: Vector) -> None:
        """Lay out the counts for these data. Raises `Refusal`."""
        if self._data is not None and np.array_equal(data, self._data, equal_nan=True):
            return
        structure, tips = self._structure, self._structure.tips
        structure.check(data)
        least, owners, roots, constant = structure.thinnings.polynomials(data)
        others = np.flatnonzero(structure.is_count & (structure.hub_of < 0))
        places = np.concatenate([others, tips])
        of_roots = np.searchsorted(owners, [places, places + 1])
        of_tips = len(others) + np.searchsorted(structure.hub_of[tips], [places, places + 1])
        table = np.column_stack([places, least[places], *of_roots, *of_tips])
        self._layout = table, roots * 1.0, np.zeros(len(roots)), len(tips)
        self._constant = constant + stars.expand(*self._layout[:3], np.zeros(_MOST_ROOTS + 1))
        self._data, self._n_counts = data, len(places)
        self._count_cost = _COUNT + _SEEN * (least.sum() + len(roots)) / len(places)

    def _load(self, leaves: Vector) -> Vector:
        """Give the programs their inputs, and return the rest."""
        n = 3 * len(self._structure.hub_of)
        for workspace in self._workspaces:
            workspace.inputs[-1][:] = leaves[n:]
        return leaves[:n].reshape(3, -1)

    def exact(self, leaves: Vector, out: Vector) -> None:
        self._leaves = leaves.copy()
        n_rows, _ = stars.add_up(self._layout, self._work, self._load(leaves), _TOLERANCE, out[:1])
        out[0] += self._constant
        self.is_truncated |= n_rows > self._n_rows

    def surrogate(self, leaves: Vector, out: Vector) -> None:
        n_rows, n_terms = stars.add_up(
            self._layout, self._work, self._load(leaves), self._rough, out
        )
        out[0] += self._constant
        self.cost = _CALL + self._count_cost * (self._n_counts + n_terms) + self._row_cost * n_rows

    def sample(self, nodes: Vector, rng: np.random.Generator) -> None:
        """Draw all the nodes, at the leaves that `exact` last had."""
        found, noise = np.empty((self._n_counts, 3)), rng.random(self._n_counts)
        stars.sample(self._layout, self._work, self._load(self._leaves), _TOLERANCE, noise, found)
        drawn, mean, excess = found.T
        wider, narrower = excess > 0, excess < 0
        mean[wider] = rng.gamma(mean[wider] / excess[wider], excess[wider])
        trials = np.round(-mean[narrower] / excess[narrower]).astype(int)
        drawn[narrower] += rng.binomial(trials, np.minimum(-excess[narrower], 1))
        drawn[~narrower] += rng.poisson(mean[~narrower])
        nodes.flat[self._layout[0][:, stars.PLACE]] = drawn
        nodes[:] = nodes.ravel()[self._structure.stand_ins]
