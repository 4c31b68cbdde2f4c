"""Records that are binomial or Poisson samples of one node, collapsed to a few sums for each node.

Together, a node's records have the likelihood ``constant * polynomial(N) * missed^(N - least)``.
The least count that they allow and the polynomial's roots follow from the data alone.
"""

from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.graph.basic import Variable
from scipy.special import gammaln

from pymc_popssm.compile.graphs import joined, rebuild
from pymc_popssm.compile.recurrence import Tensors
from pymc_popssm.compile.scalar_graph import ScalarGraph
from pymc_popssm.dynamics.families import counts
from pymc_popssm.dynamics.network.laws import gathered
from pymc_popssm.dynamics.network.network import Given, Network
from pymc_popssm.dynamics.network.nodes import Places
from pymc_popssm.dynamics.scan import for_each
from pymc_popssm.dynamics.survey import FilteredSurvey
from pymc_popssm.errors import Refusal

#: The log of the chance that a certain survey misses an animal. Its exponential is zero.
_NEVER = -750.0


def ragged(sizes: Places) -> tuple[Places, Places]:
    """For runs of these lengths, laid end to end: each entry's run, and its place in the run."""
    run = np.repeat(np.arange(len(sizes)), sizes)
    return run, np.arange(len(run)) - (np.cumsum(sizes) - sizes)[run]


class _Stream(NamedTuple):
    """Vectors by cell. Where there is no record, the count and the rate are zero."""

    datum: Variable
    count: Variable
    rate: Variable
    nodes: Places
    is_binomial: bool


def _stream(network: Network, stream: FilteredSurvey) -> _Stream:
    survey = stream.survey
    refusal = Refusal(f"{survey.name!r} is no binomial or Poisson sample of single counts.")
    laws, offset = survey.summands or ([], None)
    if len(laws) != 1 or offset is not None:
        raise refusal
    params = survey.without_gaps([pt.broadcast_to(p, survey.shape) for p in laws[0].params])
    params = network.on_nodes(rebuild(params, dict(stream.stages)))
    graph = ScalarGraph([network.now], params, network.examples)
    nodes, is_equal = graph.multiples(graph.outputs[0].ravel())
    is_binomial = isinstance(laws[0], counts.Binomial)
    if (nodes < 0).any():
        raise refusal
    if is_binomial and (not is_equal.all() or graph.varies(graph.outputs[1]).any()):
        raise refusal
    [rate] = rebuild(params[-1:], {network.now: pt.ones(network.size)})
    datum, rate = (pt.specify_shape(joined([v]), len(nodes)) for v in (survey.datum, rate))
    count, rate = (pt.switch(pt.isnan(datum), 0.0, v) for v in (datum, rate))
    return _Stream(datum, count, rate, nodes, is_binomial)


class Thinnings:
    """Raises `Refusal` unless every cell of the surveys is ``Binomial(N, p)`` or ``Poisson(N c)``,
    for one node N and a rate that reads no node."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self._streams = streams = [_stream(network, stream) for stream in network.streams]
        self._node_of = np.concatenate([np.empty(0, int), *(each.nodes for each in streams)])
        sizes = [len(each.nodes) for each in streams]
        self._is_binomial = np.repeat([each.is_binomial for each in streams], sizes).astype(bool)

    def data(self, given: Given) -> Variable:
        """By year and cell."""
        data = pt.specify_shape(joined([v.datum for v in self._streams]), len(self._node_of))
        return for_each([data], given, self._network.n_years)[0]

    def _least(self) -> Variable:
        """A year's least counts, by node."""
        size, order = self._network.size, np.argsort(self._node_of, kind="stable")
        sizes = np.bincount(self._node_of, minlength=size)
        cells = np.full((sizes.max(initial=1), size), len(order))
        cells[ragged(sizes)[::-1]] = order
        by_cell = [v.count if v.is_binomial else pt.minimum(v.count, 1) for v in self._streams]
        return joined([*by_cell, pt.zeros(1)])[cells].max(axis=0)

    def _logs(self, least: Variable) -> tuple[Variable, Variable]:
        """A year's constants by cell, but for the data's factorials; and ``missed`` by node."""
        constants, log_misses = [], []
        for _, y, rate, nodes, is_binomial in self._streams:
            is_valid, log_missed, n_missed = (rate >= 0) & (y >= 0), -rate, least[nodes]
            if is_binomial:
                n_missed = n_missed - y
                is_valid &= (rate < 1) | (pt.eq(rate, 1) & pt.eq(n_missed, 0))
                log_missed = pt.switch(rate < 1, pt.log1p(-pt.switch(rate < 1, rate, 0.0)), _NEVER)
            log = y * pt.log(pt.switch(y > 0, rate, 1.0)) + n_missed * log_missed
            constants.append(pt.switch(is_valid, log, -np.inf))
            log_misses.append(log_missed)
        return joined(constants), self._by_node(joined(log_misses))

    def _by_node(self, by_cell: Variable) -> Variable:
        size = self._network.size
        return pt.specify_shape(gathered(by_cell, self._node_of, size), size)

    def sums(self, given: Given) -> tuple[Variable, Variable]:
        """The log of the constant, but for what `polynomials` gives; and by year and node, that of
        the chance that all the records miss an animal."""
        constants, log_missed = self._logs(self._least())
        by_year = for_each([constants.sum(), log_missed], given, self._network.n_years)
        return by_year[0].sum(), by_year[1]

    def terms(self) -> tuple[Tensors, Places, Tensors]:
        """A year's log-likelihood as vectors of terms; the node of each; and the data that they
        read, which are NaN where a term is zero.

        Each record has a term that no rate affects, and each node one that has all its rates.
        """
        now, least, seen = self._network.now, self._least(), np.unique(self._node_of)
        constants, log_missed = self._logs(least)
        own = self._by_node(constants) + (now - least) * log_missed
        terms, data = [pt.switch(now >= 0, own, -np.inf)[seen]], []
        for _, y, _, nodes, is_binomial in self._streams:
            y, n = pt.specify_shape(pt.switch(y > 0, y, np.nan), len(nodes)), now[nodes]
            ways = y * pt.log(n)
            if is_binomial:
                ways = pt.switch(n >= y, pt.gammaln(n + 1) - pt.gammaln(n - y + 1), -np.inf)
            terms.append(pt.switch(pt.isnan(y), 0.0, ways - pt.gammaln(y + 1)))
            data.append(y)
        return terms, np.concatenate([seen, self._node_of]), data

    def polynomials(self, data: NDArray[np.float64]) -> tuple[Places, Places, Places, float]:
        """For these data, with the nodes of all years end to end: each one's least value; the node
        and the value of every root but those of that value's falling factorial, in order of node;
        and the rest of the constant's log."""
        years, cells = np.nonzero(np.nan_to_num(data))
        y, is_binomial = data[years, cells].astype(int), self._is_binomial[cells]
        nodes = years * self._network.size + self._node_of[cells]
        firsts = np.where(is_binomial, y, 1)
        order = np.lexsort((-firsts, nodes))
        y, is_binomial, nodes, firsts = (v[order] for v in (y, is_binomial, nodes, firsts))
        is_greatest = np.diff(nodes, prepend=-1) > 0
        least = np.zeros(len(data) * self._network.size, int)
        least[nodes[is_greatest]] = firsts[is_greatest]
        record, place = ragged(y - firsts * is_greatest)
        return least, nodes[record], place * is_binomial[record], -gammaln(y + 1.0).sum()
