"""Run the forward algorithm, and keep its windows wide enough."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_popssm.compile.program import Workspace
from pymc_popssm.kernels import forward
from pymc_popssm.kernels.variates import new_stream
from pymc_popssm.kernels.vectors import CHUNK
from pymc_popssm.samplers.filters.forward.alike import Alike, distinct
from pymc_popssm.samplers.filters.forward.factors import Places, SiteFactors
from pymc_popssm.samplers.filters.forward.trellis import Impossible, TooLarge, Trellis
from pymc_popssm.samplers.shared.posterior import Vector

#: A window is widened when it loses more than this share of the posterior.
TOLERANCE = 1e-9
#: Those that lose this much are widened with it, and trimming leaves no window that loses more.
_MARGIN = 1e-11
#: A site whose data are still impossible at this count is taken to be impossible.
_LAST_RESORT = 500


def hull(windows: Sequence[Places]) -> Places:
    """The narrowest windows that hold all of these."""
    return np.array([np.min(windows, axis=0)[0], np.max(windows, axis=0)[1]])


def _chunks(size: int) -> Vector:
    """Zeros, with each chunk on one cache line."""
    spare = np.zeros(size + CHUNK)
    return spare[-spare.ctypes.data // 8 % CHUNK :][:size]


def _addresses(workspace: Workspace) -> list[int]:
    code, memory, *ports = workspace.handle
    return [code, memory.ctypes.data, len(memory), *ports]


class ForwardFilter:
    """One user's working copy, for these ``sites`` of the factors.

    Its state is the leaves that were last loaded, and its ``trellis``, which it replaces when the
    windows change or leaves stop being alike. No pass is made twice at the same leaves.
    """

    def __init__(
        self, factors: SiteFactors, sites: Places | None = None, windows: Places | None = None
    ) -> None:
        self.factors = factors
        self.sites = np.arange(len(factors.nodes)) if sites is None else sites
        shape = len(self.sites), factors.network.n_years, factors.nodes.shape[1]
        self._first_windows = np.indices((2, *shape))[0] if windows is None else windows
        self._source = np.concatenate([np.zeros(factors.n_leaves), factors.constants])
        self._trellis: Trellis | None = None
        self._is_checked, self._done = False, forward.NOTHING
        self._workspaces = [list(map(Workspace, factor.programs)) for factor in factors.all]
        self._programs = np.array([list(map(_addresses, pair)) for pair in self._workspaces])
        self._result = np.zeros(1 + factors.n_varying)

    def __reduce__(self) -> tuple[Any, ...]:
        given = self.factors, self.sites, self._first_windows
        return ForwardFilter, given, (self._source, self._trellis)

    def __setstate__(self, state: tuple[Vector, Trellis | None]) -> None:
        self._source, self.trellis = state

    @property
    def windows(self) -> Places:
        return self._first_windows if self._trellis is None else self._trellis.windows

    @property
    def trellis(self) -> Any:
        return self._trellis

    @trellis.setter
    def trellis(self, new: Trellis | None) -> None:
        old, self._trellis = self._trellis, new
        self._is_checked &= old is not None and new is not None and new.alike is old.alike
        if new is None or new is old:
            return
        layout, self._done = new.layout, forward.NOTHING
        self._source = np.concatenate([self._source[: len(new.alike.like)], new.counts])
        n_steps, n_lanes, n_chances = layout.steps.shape[1], len(layout.copies), new.n_chances
        self._work = forward.Work(
            programs=self._programs,
            source=self._source,
            source_slopes=np.zeros(len(self._source)),
            values=np.zeros(new.n_values),
            value_slopes=np.zeros(new.n_values),
            chances=_chunks(n_chances + 2 * CHUNK),
            chance_slopes=_chunks(n_chances + 2 * CHUNK),
            fixed_logs=np.zeros(len(layout.groups)),
            weights=np.zeros(len(layout.groups)),
            log_weight_slopes=np.zeros(len(layout.groups)),
            group_tops=np.zeros(len(layout.group_sizes)),
            masses=_chunks(new.n_masses),
            future=_chunks(new.n_masses),
            weighted=_chunks(len(layout.weight_of)),
            scales=np.zeros((n_steps + 1, n_lanes)),
            logs=np.zeros(n_lanes),
            scratch=np.zeros((2, 4 * int(len(new.counts) + abs(new.counts).max()) + 4096)),
        )
        self._work.chances[0] = self._work.masses[:CHUNK] = 1.0
        self._tails, self._leaks = np.zeros((2, n_chances)), np.zeros((2, n_steps - 1, n_lanes))
        # Sites are drawn in the order of their lanes, which is that of the memory.
        order = np.argsort(new.lanes, kind="stable")
        nodes = self.factors.nodes[self.sites[order]].T[new.step_nodes]
        cells = new.step_years[:, None] * self.factors.network.size + nodes
        self._to_draw = new.lanes[order], np.ascontiguousarray(cells, np.uint32)

    def load(self, leaves: Vector, start: int = 0) -> None:
        """Take the leaves from this one on: those that vary, the fixed ones, or all."""
        like = np.empty(0, np.uint32) if self._trellis is None else self._trellis.alike.like
        n_varying, bits = self.factors.n_varying, self._source.view(np.int64)
        has_fixed = start + len(leaves) > n_varying
        n_checked = len(like) if has_fixed else min(n_varying, len(like))
        has_changed, are_alike = forward.put(leaves.view(np.int64), bits, start, like, n_checked)
        if has_changed:
            self._done = min(self._done, forward.NOTHING if has_fixed else forward.FIXED)
        self._is_checked = self._is_checked and are_alike

    def _check_alike(self) -> None:
        """Leaves that vary are never like the others, so each kind can be checked alone."""
        values = self._source[: self.factors.n_leaves + len(self.factors.constants)]
        bits, old = values.view(np.int64), self._trellis
        like = np.arange(len(values)) < self.factors.n_varying if old is None else old.alike.like
        if old is None or not np.array_equal(bits, bits[like]):
            first, kinds = distinct(bits, like)
            alike = Alike(self.factors, self.sites, self.windows.shape[2], first[kinds])
            self.trellis = Trellis(alike, self.windows)
        self._is_checked = True

    def run(self, wanted: int = forward.FORWARD) -> Vector:
        """The log-likelihood within the present windows; and then, if the gradient is wanted, its
        slopes in the leaves that vary."""
        if not self._is_checked:
            self._check_alike()
        if self._done < wanted:
            forward.advance(self.trellis.layout, self._work, self._done, wanted, self._result)
            self._done = wanted
        return self._result

    def cover(self, windows: Places, limit: float = math.inf) -> None:
        """Take these windows. Raises `TooLarge` if a gradient would then cost over the limit."""
        if not np.array_equal(windows, self.windows):
            self.trellis = Trellis(self.trellis.alike, windows, limit)

    def make_possible(self, limit: float = math.inf) -> float:
        """Widen the sites whose data are impossible, and return the log-likelihood."""
        self.run()
        before = self.trellis
        try:
            while self.run()[0] == -math.inf:
                windows = self.windows.copy()
                failed = self._work.logs[self.trellis.lanes] == -math.inf
                tops = self.trellis.covered[1, failed].max(axis=(1, 2), keepdims=True)
                if tops.min() >= _LAST_RESORT:
                    raise Impossible(f"The data of {self.factors.name!r} are impossible.")
                windows[0, failed] = windows[0, failed].clip(max=0)
                windows[1, failed] = 2 * tops + 1
                self.cover(windows, limit)
        except TooLarge:
            self.trellis = before
            raise
        return float(self._result[0])

    def loss(self) -> float:
        """The greatest share of a count's posterior that lies beyond one edge of its window."""
        self.run(forward.BACKWARD)
        forward.leaks(self.trellis.layout, self._work, self._tails, self._leaks)
        return float(self._leaks.max())

    def _by_node(self, by_step: Any, others: Any) -> Any:
        """From an array by edge, step and lane, one that is shaped like the windows."""
        trellis, by_node = self.trellis, others.copy()
        by_node[:, :, trellis.step_years, trellis.step_nodes] = by_step.swapaxes(1, 2)[
            :, trellis.lanes
        ]
        return by_node

    def widen(self, all_years: bool = False, limit: float = math.inf) -> bool:
        """Widen the windows if any loses too much, and say whether one did.

        With ``all_years`` a site's years share their windows, so that one with no data can hold
        counts like those of the others, however unlikely the counts between may be.
        """
        if not self.loss() > TOLERANCE:
            return False
        lost, (low, high) = self._by_node(self._leaks, 0.0 * self.windows), self.trellis.covered
        # The more is lost, the further there is to go.
        share = np.log(lost.clip(_MARGIN, 1) / _MARGIN) / -math.log(_MARGIN)
        growth = np.ceil(share * (high - low + 1) * 0.8).astype(int) + 1
        grown = np.maximum(low - growth[0], np.where(low > 0, 0, -np.inf)), high + growth[1]
        # A site may come into another bundle, so it asks for all that it uses of this one's.
        windows = np.where(share > 0, grown, hull([self.windows, self.needed()])).astype(int)
        if all_years:
            windows[:] = hull(list(np.moveaxis(windows, 2, 0)))[:, :, None]
        self.cover(windows, limit)
        return True

    def log_likelihood(self, all_years: bool = False, limit: float = math.inf) -> float:
        """To within the tolerance. Raises `TooLarge`, and keeps its windows, if none will do at a
        cost below the limit."""
        self.run()
        before = self.trellis
        try:
            self.make_possible()
            while self.widen(all_years, limit):
                pass
        except TooLarge:
            self.trellis = before
            raise
        return float(self._result[0])

    def bulk(self, least: float) -> Places:
        """Windows for the values that have this much of the posterior."""
        self.run(forward.BACKWARD)
        spans = np.zeros(self._leaks.shape, np.int64)
        forward.spans(self.trellis.layout, self._work, least, spans)
        return self._by_node(spans, self.windows)

    def needed(self) -> Places:
        """Windows that `widen` would leave as they are. Data often rule out all counts below some
        least, which shows only if a window holds one of those."""
        windows = self.bulk(_MARGIN / 10)
        windows[0] = np.maximum(windows[0] - 1, self.trellis.covered[0])
        return windows

    def sample(self, nodes: Vector, rng: np.random.Generator) -> None:
        """Put a draw of these sites' nodes among the others, which must be contiguous."""
        self.run()
        layout, stream = self.trellis.layout, new_stream(rng)
        forward.sample(layout, self._work, *self._to_draw, stream, nodes.ravel())
