"""Sum an abundance out of repeated counts, for any distribution, as far as the parameters need.

The number of terms is known only at run time, so the loop is in Python. Each block of the
abundance's log-density comes from a compiled program.
"""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.gradient import grad_undefined
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.null_type import NullType
from scipy.special import gammaln

from pymc_popssm.compile.gradients import pull_back
from pymc_popssm.compile.graphs import is_real, joined, placeholder, split
from pymc_popssm.compile.ops import OwnOp
from pymc_popssm.compile.program import Program, Workspace
from pymc_popssm.compile.ties import stabilised
from pymc_popssm.distributions.rates import LOG_ZERO

#: The share of a site's likelihood that a sum may leave out.
TOLERANCE = 1e-9
#: A program takes a chunk of abundances. Blocks of them grow, as each has a cost in Python.
_CHUNK, _LONGEST_BLOCK = 64, 2048
_LARGEST_COUNT = 1e15
#: Counts that are this much less likely than at their best, in log units, have underflowed.
_UNDERFLOW = 700


def log_choose(n: Any, k: Any, log_gamma: Any = gammaln) -> Any:
    return log_gamma(n + 1.0) - log_gamma(k + 1.0) - log_gamma(n - k + 1.0)


@functools.lru_cache(8)
def _log_ways(counts: bytes, n_sites: int, start: int, stride: int, size: int) -> Any:
    """By site and abundance: the log of the product of its visits' binomial coefficients."""
    y, n = (
        np.frombuffer(counts).reshape(n_sites, -1),
        start + stride // 2 + stride * np.arange(size),
    )
    seen, which = np.unique(y, return_inverse=True)
    ways = log_choose(np.maximum(n, seen[:, None]), seen[:, None])
    total = sum(ways[visit] for visit in which.reshape(y.shape).T)
    return np.where(n < y.max(axis=1, keepdims=True), LOG_ZERO, total)


class Block(NamedTuple):
    """Abundances that each stand for the ``stride`` about them; and by site, the log of their
    terms' sum and each one's share of it."""

    n: Any
    stride: int
    log_sums: Any
    shares: Any


class AbundanceSum(OwnOp):
    """By site: the log of the sum over n of ``P(N = n) prod(choose(n, y)) q^n``.

    Its inputs are the counts y, log q, and values for the ``symbols`` of the ``abundance``, which
    has ``n_rows`` entries: one, or one for each site. Every n is taken up to ``reach`` above the
    largest count. Beyond that the sum is a midpoint rule, whose stride grows in proportion to n.
    """

    runs_in_python = True

    def __init__(
        self, abundance: Variable, n_rows: int, symbols: Sequence[Variable], reach: int
    ) -> None:
        self._symbols, self._reach = list(symbols), reach
        self._n, self._weights = (placeholder(t, [n_rows, _CHUNK]) for t in ("int64", "float64"))
        [logp] = stabilised([pm.logp(abundance, self._n.T, warn_rvs=False)])
        self._log_prior = pt.switch(logp > LOG_ZERO, logp, LOG_ZERO).T

    def _program(self, leading: list[Variable], output: Variable) -> Program:
        inputs = [*leading, *self._symbols]
        return Program(inputs, [output], [v.type.shape for v in inputs])

    @functools.cached_property
    def _prior(self) -> Program:
        return self._program([self._n], self._log_prior)

    @functools.cached_property
    def _prior_slopes(self) -> list[Variable]:
        return pull_back([self._log_prior], [self._weights], [*filter(is_real, self._symbols)])

    @functools.cached_property
    def _prior_pullback(self) -> Program:
        return self._program([self._n, self._weights], joined(self._prior_slopes))

    def _by_chunk(self, program: Program, params: Sequence[Any]) -> Callable[..., Any]:
        """Runs a program along arrays whose last axis is a block's."""
        workspace = Workspace(program)
        for view, value in zip(workspace.inputs[::-1], params[::-1], strict=False):
            view[...] = value

        def run(*arrays: Any) -> Any:
            chunks = [x.reshape(len(x), -1, _CHUNK).swapaxes(0, 1) for x in arrays]
            return workspace.run_rows(np.stack(chunks, axis=1).reshape(len(chunks[0]), -1))

        return run

    def blocks(self, y: Any, log_q: Any, params: Sequence[Any]) -> Iterator[Block]:
        """The terms, until at every site the rest are too small to matter. NaN asks for none."""
        log_prior, n_rows = self._by_chunk(self._prior, params), self._n.type.shape[0]
        largest, start, counts = y.max(axis=1), 0, y.astype(float).tobytes()
        total, best = np.full((2, len(y)), LOG_ZERO)
        mass, is_done, log_q = 0.0, np.isnan(log_q), np.nan_to_num(log_q)
        while start < _LARGEST_COUNT and not is_done.all():
            stride = 1 + 2 * (max(start - int(largest.max()), 0) // self._reach)
            size = min(max(3 * start, _CHUNK), _LONGEST_BLOCK)
            n = start + stride // 2 + stride * np.arange(size)
            fit = _log_ways(counts, len(y), start, stride, size) + log_q[:, None] * n
            start += stride * size
            prior = log_prior(np.broadcast_to(n, (n_rows, size))) + math.log(stride)
            prior = prior.reshape(-1, n_rows, _CHUNK).swapaxes(0, 1).reshape(n_rows, size)
            logs = prior + fit
            top = logs.max(axis=1)
            shares = np.exp(logs - top[:, None])
            sums = shares.sum(axis=1)
            log_sums = top + np.log(sums)
            yield Block(n, stride, log_sums, shares / sums[:, None])

            total, best = np.logaddexp(total, log_sums), np.maximum(best, fit.max(axis=1))
            mass += np.exp(prior.clip(max=0)).sum(axis=1)
            # The fit is log-concave in n, so once it falls it bounds that of every larger n.
            falls = (n[-2] >= largest) & (fit[:, -1] <= fit[:, -2])
            small = total + math.log(TOLERANCE)
            is_done |= falls & (fit[:, -1] < np.maximum(small, best - _UNDERFLOW))
            # A midpoint rule finds the prior's mass only to within one of its points.
            is_spent = mass > 1 - (TOLERANCE if stride == 1 else stride / start)
            is_done |= is_spent & (n[-1] >= largest) & (logs[:, -1] + math.log(start) <= small)

    def make_node(self, y: Variable, log_q: Variable, *params: Variable) -> Apply:
        return Apply(self, [y, log_q, *params], [log_q.type()])

    def perform(self, node: Apply, inputs: Sequence[Any], output_storage: Any) -> None:
        y, log_q, *params = inputs
        totals = (block.log_sums for block in self.blocks(y, log_q, params))
        output_storage[0][0] = functools.reduce(np.logaddexp, totals, np.full(len(y), LOG_ZERO))

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Variable]:
        if any(isinstance(slope.type, NullType) for slope in self._prior_slopes):
            return [grad_undefined(self, i, v) for i, v in enumerate(inputs)]
        reals = {i: v.type.shape for i, v in enumerate(self._symbols, 2) if is_real(v)}
        shapes = {1: inputs[1].type.shape} | reals
        size = sum(map(math.prod, shapes.values()))
        slopes = _Slopes(self, size)(outputs[0], cotangents[0], *inputs)
        found = dict(zip(shapes, split(slopes, shapes.values()), strict=True))
        return self._gradients(inputs, {0: pt.zeros_like(inputs[0])} | found)

    def slopes(self, totals: Any, cotangent: Any, y: Any, log_q: Any, *params: Any) -> Any:
        """In log q and in each real parameter, end to end."""
        pullback = self._by_chunk(self._prior_pullback, params)
        in_log_q, in_params = np.zeros(len(y)), np.zeros(self._prior_pullback.outputs.shapes[0])
        for n, _, log_sums, shares in self.blocks(y, log_q, params):
            weights = (cotangent * np.exp(log_sums - totals))[:, None] * shares
            in_log_q += weights @ n
            if self._n.type.shape[0] == 1:
                weights = weights.sum(axis=0, keepdims=True)
            in_params += pullback(np.broadcast_to(n, weights.shape), weights).sum(axis=0)
        return np.concatenate([in_log_q, in_params])


class _Slopes(OwnOp):
    runs_in_python = True

    def __init__(self, forward: AbundanceSum, size: int) -> None:
        self._forward, self._size = forward, size

    def make_node(self, *inputs: Variable) -> Apply:
        return Apply(self, list(inputs), [placeholder("float64", [self._size])])

    def perform(self, node: Apply, inputs: Sequence[Any], output_storage: Any) -> None:
        output_storage[0][0] = self._forward.slopes(*inputs)
