"""Run the forward algorithm, and keep its windows wide enough."""

import math
from typing import Any

import numpy as np

from pymc_popssm.compile.program import Program, Workspace
from pymc_popssm.kernels import forward, sums
from pymc_popssm.kernels.variates import new_stream
from pymc_popssm.kernels.vectors import CHUNK
from pymc_popssm.samplers.filters.forward.factors import Places, SiteFactors
from pymc_popssm.samplers.filters.forward.trellis import (
    Impossible,
    Table,
    TooLarge,
    Trellis,
    distinct,
)
from pymc_popssm.samplers.shared.conditional import Vector

#: A window is widened when it loses more than this share of the posterior.
TOLERANCE = 1e-9
#: Those that lose this much are widened with it, and trimming leaves no window that loses more.
_MARGIN = 1e-11
#: A site whose data are still impossible at this count is taken to be impossible.
_LAST_RESORT = 500


class ForwardFilter:
    """One user's working copy, for these ``sites`` of the factors.

    Its whole state is its ``trellis``, which it replaces when windows or shared leaves change.
    """

    def __init__(
        self,
        factors: SiteFactors,
        sites: Places | None = None,
        windows: Places | None = None,
    ) -> None:
        self.factors = factors
        self.sites = np.arange(len(factors.nodes)) if sites is None else sites
        shape = len(self.sites), factors.network.n_years, factors.nodes.shape[1]
        self._first_windows = np.indices((2, *shape))[0] if windows is None else windows
        self._source = np.concatenate([np.zeros(factors.n_leaves), factors.constants])
        self._workspaces: dict[Program, Workspace] = {}
        self._trellis: Trellis | None = None

    def __getstate__(self) -> dict[str, Any]:
        names = "factors", "sites", "_first_windows", "_source", "_trellis"
        return {name: vars(self)[name] for name in names}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _workspaces={}, _trellis=None)
        self.trellis = state["_trellis"]

    @property
    def windows(self) -> Places:
        return self._first_windows if self._trellis is None else self._trellis.windows

    @property
    def trellis(self) -> Any:
        return self._trellis

    @trellis.setter
    def trellis(self, new: Trellis | None) -> None:
        old, self._trellis = self._trellis, new
        if new is None or new is old:
            return
        n_weights, self._has_passed = len(new.groups) + 1, False
        self._chances, self._slopes = np.zeros((2, new.n_chances + 2 * CHUNK))
        self._weights, self._shares = np.ones((2, n_weights))
        self._logs, self._tops = np.zeros(new.n_logs), np.zeros(len(new.group_sizes))
        self._work = (
            np.zeros(new.n_masses),
            np.zeros(len(new.states)),
            np.zeros(new.steps.shape[:2]),
        )
        self._future, self._site_logs = np.zeros(new.n_masses), np.zeros(len(new.steps))
        self._chances[0] = self._work[0][0] = 1.0
        self._scratch = np.zeros((2, 4 * int(np.ptp(new.windows) + abs(new.windows).max()) + 4096))
        shapes = [(len(t.factor.program.outputs.shapes), len(t.rows)) for t in new.tables]
        self._params = [(np.zeros(shape), np.zeros(shape)) for shape in shapes]
        ends = np.cumsum([table.counts.shape[1] for table in new.surveys], dtype=int)
        self._survey_logs = [each[None] for each in np.split(self._logs, ends)[:-1]]

    def _lay_out(self, windows: Places, like: Any = None) -> None:
        like = self.trellis.like if like is None else like
        self.trellis = Trellis(self.factors, self.sites, windows, like, np.isnan(self._source))

    def _load(self, leaves: Vector) -> None:
        self._source[: len(leaves)] = leaves
        bits, old = self._source.view(np.int64), self._trellis
        if old is None or not forward.are_alike(bits, old.like):
            first, classes = distinct(bits, 0 if old is None else old.like)
            self._lay_out(self.windows, first[classes])

    def _inputs(self, program: Any, table: Table) -> tuple[Any, ...]:
        if program not in self._workspaces:
            self._workspaces[program] = Workspace(program)
        return self._workspaces[program].handle, self._source, table.places, table.counts

    def _forward(self) -> float:
        trellis = self.trellis
        for table, (params, _) in zip(trellis.tables, self._params, strict=True):
            forward.evaluate(*self._inputs(table.factor.program, table), params)
            sums.fill_rows(table.codes, params, table.rows, self._chances, self._scratch)
        for table, logs in zip(trellis.surveys, self._survey_logs, strict=True):
            forward.evaluate(*self._inputs(table.factor.program, table), logs)
        forward.weigh(trellis.terms, self._logs, trellis.groups, self._tops, self._weights[1:])
        forward.forward(self._tables, self._chances, self._weights, self._work, self._site_logs)
        total, self._has_passed = float(self._site_logs.sum()), True
        return total + float(self._tops @ trellis.group_sizes) if total > -math.inf else -math.inf

    @property
    def _tables(self) -> tuple[Any, Any]:
        return self.trellis.states, self.trellis.steps

    def _backward(self) -> None:
        self._slopes[:] = self._shares[:] = 0
        given = self._tables, self._chances, self._weights, self._work
        forward.backward(*given, self._future, self._slopes, self._shares)

    def __call__(self, leaves: Vector, out: Vector) -> None:
        """The log-likelihood within the present windows, and then its slopes in the leaves."""
        self._load(leaves)
        out[0], out[1:] = self._forward(), 0.0
        if len(out) == 1 or out[0] == -math.inf:
            return
        self._backward()
        trellis, slopes = self.trellis, np.zeros(len(self._source))
        forward.spread(trellis.terms, self._shares[1:], self._logs)
        pending = list(zip(trellis.surveys, self._survey_logs, strict=True))
        for table, (params, found) in zip(trellis.tables, self._params, strict=True):
            if table.factor.pullback is not None:
                given = table.codes, params, table.rows, self._chances
                sums.row_slopes(*given, self._slopes, self._scratch, found)
                pending.append((table, found))
        for table, found in pending:
            if (factor := table.factor).pullback is not None:
                forward.pull_back(
                    *self._inputs(factor.pullback, table), found, factor.wanted, slopes
                )
        out[1:] = slopes[: len(leaves)]

    def make_possible(self, leaves: Vector) -> float:
        """Widen the sites whose data are impossible, and return the log-likelihood."""
        self._load(leaves)
        before = self.trellis
        while (total := self._forward()) == -math.inf:
            windows, failed = self.trellis.windows.copy(), self._site_logs == -math.inf
            tops = windows[1, failed].max(axis=(1, 2), keepdims=True)
            windows[0, failed], windows[1, failed] = windows[0, failed].clip(max=0), 2 * tops + 1
            try:
                if tops.min() >= _LAST_RESORT:
                    raise Impossible(
                        f"The data of {self.factors.network.dynamics.name!r} are impossible."
                    )
                self._lay_out(windows)
            except TooLarge:
                self.trellis = before
                raise
        return total

    def leaks(self) -> Vector:
        """After a pass: the share of the posterior lost below and above, by site and step."""
        trellis, tails = self.trellis, np.zeros((2, len(self._chances)))
        self._backward()
        for table, (params, _) in zip(trellis.tables, self._params, strict=True):
            sums.fill_tails(table.codes, params, table.rows, self._chances, tails)
        by_step = np.zeros((2, len(self.sites), len(trellis.step_years)))
        forward.leaks(self._tables, tails, self._work[1], self._future, by_step)
        return by_step

    def widen(self, all_years: bool = False) -> bool:
        """After a pass: widen the windows if any loses too much, and say whether one did.

        With ``all_years`` a site's years share their windows, so that one with no data can hold
        counts like those of the others, however unlikely the counts between may be.
        """
        trellis, by_step = self.trellis, self.leaks()
        if not by_step.max() > TOLERANCE:
            return False
        lost, (low, high) = np.zeros(trellis.windows.shape), trellis.windows
        lost[:, :, trellis.step_years, trellis.step_nodes] = by_step
        # The more is lost, the further there is to go.
        share = np.log(lost.clip(_MARGIN, 1) / _MARGIN) / -math.log(_MARGIN)
        growth = np.ceil(share * (high - low + 1) * 0.8).astype(int) + (share > 0)
        windows = np.array(
            [np.maximum(low - growth[0], np.where(low > 0, 0, -np.inf)), high + growth[1]], int
        )
        if all_years:
            windows[0], windows[1] = (
                windows[0].min(1, keepdims=True),
                windows[1].max(1, keepdims=True),
            )
        self._lay_out(windows)
        return True

    def log_likelihood(
        self, leaves: Vector, all_years: bool = False, limit: float = math.inf
    ) -> float:
        """To within the tolerance. Raises `TooLarge`, and keeps its windows, if none will do at a
        cost below the limit."""
        self._load(leaves)
        before = self.trellis
        try:
            total = self.make_possible(leaves)
            while self.widen(all_years):
                if self.trellis.cost > limit:
                    raise TooLarge("Summing out these counts would be slow.")
                total = self._forward()
        except TooLarge:
            self.trellis = before
            raise
        return total

    def needed(self, least: float = _MARGIN / 10) -> Places:
        """After `widen`: windows for the values that have this much of the posterior there."""
        trellis = self.trellis
        spans = np.zeros((2, len(self.sites), len(trellis.step_years)), np.int64)
        forward.spans(trellis.steps, self._work[0], self._future, least, spans)
        windows, at = trellis.windows.copy(), (slice(None), trellis.step_years, trellis.step_nodes)
        windows[:, *at] = trellis.windows[0][at] + spans
        return windows

    def cover(self, windows: list[Places]) -> None:
        """Take the narrowest windows that hold all of these."""
        self._lay_out(np.array([np.min(windows, axis=0)[0], np.max(windows, axis=0)[1]]))

    def sample(self, leaves: Vector, nodes: Vector, rng: np.random.Generator) -> None:
        """Put a draw of these sites' nodes among the others."""
        if not self._has_passed or leaves.tobytes() != self._source[: len(leaves)].tobytes():
            self(leaves, np.zeros(1))
        trellis = self.trellis
        drawn = np.zeros((len(self.sites), len(trellis.step_years)), np.int64)
        forward.sample(self._tables, self._chances, self._work, new_stream(rng), drawn)
        low = trellis.windows[0][:, trellis.step_years, trellis.step_nodes]
        nodes[trellis.step_years, self.factors.nodes[self.sites][:, trellis.step_nodes]] = (
            low + drawn
        )
