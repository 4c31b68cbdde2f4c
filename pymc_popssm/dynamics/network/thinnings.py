"""Records that are binomial or Poisson samples of one node, collapsed to a few sums for each node.

Together, a node's records have the likelihood ``constant * polynomial(N) * missed^(N - least)``.
The least count that they allow and the polynomial's roots follow from the data alone.
"""

import numpy as np
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.graph.basic import Variable
from scipy.special import gammaln

from pymc_popssm.compile.graphs import joined, rebuild
from pymc_popssm.compile.scalar_graph import ScalarGraph
from pymc_popssm.dynamics.families import counts
from pymc_popssm.dynamics.network.laws import gathered
from pymc_popssm.dynamics.network.network import Given, Network
from pymc_popssm.dynamics.network.nodes import Places
from pymc_popssm.dynamics.scan import for_each
from pymc_popssm.errors import Refusal

#: The log of the chance that a certain survey misses an animal. Its exponential is zero.
_NEVER = -750.0


def ragged(sizes: Places) -> tuple[Places, Places]:
    """For runs of these lengths, laid end to end: each entry's run, and its place in the run."""
    run = np.repeat(np.arange(len(sizes)), sizes)
    return run, np.arange(len(run)) - (np.cumsum(sizes) - sizes)[run]


class Thinnings:
    """Raises `Refusal` unless every cell of the surveys is ``Binomial(N, p)`` or ``Poisson(N c)``,
    for one node N and a rate that reads no node."""

    def __init__(self, network: Network) -> None:
        self._network, self._rates, self._data = network, [], []
        refusal = Refusal(f"Some survey of {network.dynamics.name!r} is no sample of one count.")
        nodes, is_binomial = [np.empty(0, int)], [np.empty(0, bool)]
        for stream in network.streams:
            survey = stream.survey
            laws, offset = survey.summands or ([], None)
            if len(laws) != 1 or offset is not None:
                raise refusal
            params = survey.without_gaps([pt.broadcast_to(p, survey.shape) for p in laws[0].params])
            params = network.on_nodes(rebuild(params, dict(stream.stages)))
            graph = ScalarGraph([network.now], params, network.examples)
            read, is_equal = graph.multiples(graph.outputs[0].ravel())
            is_trial = isinstance(laws[0], counts.Binomial)
            if (read < 0).any() or (is_trial and not is_equal.all()):
                raise refusal
            if is_trial and graph.varies(graph.outputs[1]).any():
                raise refusal
            self._rates += rebuild(params[-1:], {network.now: pt.ones(network.size)})
            self._data.append(survey.datum)
            nodes.append(read)
            is_binomial.append(np.full(len(read), is_trial))
        self._node_of, self._is_binomial = np.concatenate(nodes), np.concatenate(is_binomial)

    def data(self, given: Given) -> Variable:
        """By year and cell."""
        data = pt.specify_shape(joined(self._data), len(self._node_of))
        return for_each([data], given, self._network.n_years)[0]

    def _least(self, firsts: list[Variable]) -> Variable:
        """The greatest of each node's cells."""
        size, order = self._network.size, np.argsort(self._node_of, kind="stable")
        sizes = np.bincount(self._node_of, minlength=size)
        cells = np.full((max(sizes.max(), 1), size), len(order))
        cells[ragged(sizes)[::-1]] = order
        return pt.concatenate([joined(firsts), pt.zeros(1)])[cells].max(axis=0)

    def sums(self, given: Given) -> tuple[Variable, Variable]:
        """The log of the constant, but for what `polynomials` gives; and by year and node, that of
        the chance that all the records miss an animal."""
        network, start = self._network, 0
        firsts, logs, log_misses, streams = [], [], [], []
        for datum, rate in zip(self._data, self._rates, strict=True):
            cells = slice(start, start := start + int(np.prod(datum.type.shape)))
            is_seen = ~pt.isnan(datum).ravel()
            y, rate = (pt.switch(is_seen, v.ravel().astype("float64"), 0.0) for v in (datum, rate))
            is_binomial = self._is_binomial[cells].all()
            firsts.append(y if is_binomial else pt.minimum(y, 1))
            streams.append((y, rate, is_binomial, self._node_of[cells]))
        least = self._least(firsts)
        for y, rate, is_binomial, nodes in streams:
            is_valid, log_missed, n_missed = rate >= 0, -rate, least[nodes]
            if is_binomial:
                n_missed = n_missed - y
                is_valid &= (rate < 1) | (pt.eq(rate, 1) & pt.eq(n_missed, 0))
                log_missed = pt.switch(rate < 1, pt.log1p(-pt.switch(rate < 1, rate, 0.0)), _NEVER)
            log = y * pt.log(pt.switch(y > 0, rate, 1.0)) + n_missed * log_missed
            logs.append(pt.switch(is_valid, log, -np.inf))
            log_misses.append(log_missed)
        by_node = gathered(joined(log_misses), self._node_of, network.size)
        graphs = [joined(logs).sum(), pt.specify_shape(by_node, network.size)]
        constants, log_missed = for_each(graphs, given, network.n_years)
        return constants.sum(), log_missed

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
