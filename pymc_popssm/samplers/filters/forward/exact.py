"""The forward algorithm in a particle filter's place, for a population that it covers whole."""

import contextlib
import logging
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_popssm.compile.graphs import Evaluator, building_quickly, placeholder
from pymc_popssm.compile.program import Program, Workspace
from pymc_popssm.dynamics.network.network import Network
from pymc_popssm.errors import Refusal
from pymc_popssm.samplers.filters.forward.factors import Places, SiteFactors
from pymc_popssm.samplers.filters.forward.filter import TOLERANCE, ForwardFilter, hull
from pymc_popssm.samplers.filters.forward.trellis import LARGE, TooLarge
from pymc_popssm.samplers.filters.view import PopulationView
from pymc_popssm.samplers.shared.posterior import Vector

_log = logging.getLogger("pymc.popssm")

#: The most nanoseconds that sums are worth to a sampler: in all, or for each site and year.
_LIMIT, _LIMIT_BY_CELL = 400e3, 4000


class ExactPrograms:
    """Both programs begin with the filter's table. ``path`` then takes nodes and uniform noise,
    and gives the path's vectors and its stages."""

    def __init__(self, filtered: PopulationView) -> None:
        blocks, dynamics = filtered.blocks, filtered.dynamics
        network = Network(dynamics, blocks.streams, np.zeros(blocks.n_states, bool))
        self.factors = SiteFactors(network, [])
        if self.factors.nodes.size < network.size:
            raise Refusal(f"Some sites of {dynamics.name!r} cannot be summed out.")
        for factor in self.factors.all:
            _ = factor.programs  # refuse now, and compile once for all workers

        table, given = blocks.table, blocks.columns(blocks.table)
        self.leaves = Program([table], [self.factors.leaves(given, False)], [table.type.shape])

        nodes = placeholder("float64", (network.n_years, network.size))
        noise = placeholder("float64", network.noise_shape)
        inputs = [table, nodes, noise]
        vectors = list(map(pt.as_tensor, network.decode(nodes, noise, given)))
        typed = [v.astype(rv.dtype) for v, rv in zip(vectors, filtered.vectors, strict=True)]
        stages = dynamics.replay(dynamics.unpack(typed), blocks.inputs(table))
        self.path = Program(inputs, vectors + stages, [v.type.shape for v in inputs])

    @classmethod
    def of(cls, filtered: PopulationView) -> "ExactPrograms | None":
        """None if the counts are large, or some cannot be summed out."""
        example = Evaluator()
        streams = [example(filtered.surveyed[s.survey.datum]) for s in filtered.blocks.streams]
        data = np.concatenate([[], *streams], axis=None)
        if 2 * (data > LARGE).sum() > (~np.isnan(data)).sum():
            return None
        try:
            with building_quickly():
                return cls(filtered)
        except Refusal as reason:
            _log.debug("The counts are not summed out. %s", reason)
            return None


class ExactFilter:
    """One user's working copy. It covers as many years as its first ``windows`` have."""

    def __init__(self, programs: ExactPrograms, windows: Places | None = None) -> None:
        self.programs, network = programs, programs.factors.network
        self._limit = max(_LIMIT, _LIMIT_BY_CELL * len(programs.factors.nodes) * network.n_years)
        self._forward = ForwardFilter(programs.factors, windows=windows)
        self._leaves, self._path = Workspace(programs.leaves), Workspace(programs.path)

    @property
    def windows(self) -> Places:
        return self._forward.windows

    def load(self, table: Vector) -> None:
        self._leaves.run_at(table.ravel())
        self._forward.load(self._leaves.outputs[0])
        self._path.inputs[0][...] = table

    def make_possible(self) -> None:
        self._forward.make_possible()

    def log_likelihood(self, limit: float = math.inf) -> float:
        """Raises `TooLarge` if no windows will do."""
        return self._forward.log_likelihood(limit=limit)

    def lower_bound(self, is_rough: bool) -> tuple[float, float]:
        """Of the log-likelihood; and the most that the windows lose of any count's posterior.

        They are widened only while that is quick, as they would follow a vague prior to any size.
        """
        bound = float(self._forward.run()[0])
        loss = math.inf if bound == -math.inf else self._forward.loss()
        limit = _LIMIT if is_rough else self._limit
        if loss > TOLERANCE and self._forward.trellis.cost < limit / 3:
            with contextlib.suppress(TooLarge):
                return self.log_likelihood(limit), 0.0
        return bound, loss

    def affordable(self) -> float:
        """The log-likelihood, or `TooLarge` if a sampler would wait too long for it."""
        return self.log_likelihood(2 * self._limit)

    def path(self, rng: np.random.Generator) -> list[Vector]:
        """A draw of the vectors and the stages. The next call overwrites them."""
        self._forward.sample(self._path.inputs[1], rng)
        rng.random(out=self._path.inputs[2])
        self._path.run()
        return self._path.outputs

    def fit(self, tables: Sequence[Any], trim: bool) -> bool:
        """Widen the windows for each table, and say whether they changed. Raises `TooLarge` if the
        sums would then be slow."""
        needs, before = [], self.windows
        for table in tables:
            self.load(table)
            self._forward.log_likelihood(not trim, 8 * self._limit)
            needs.append(self._forward.needed())
        if trim:
            self._forward.cover(hull(needs))
            if self._forward.trellis.cost > self._limit:
                raise TooLarge("Summing out these counts would be slow.")
        return not np.array_equal(before, self.windows)
