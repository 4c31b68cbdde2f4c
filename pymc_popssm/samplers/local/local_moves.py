"""A step that redraws each site's path given the other sites and the parameters."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.stats.convergence import SamplerWarning
from pytensor.graph.basic import Variable

from pymc_popssm.compile.fallback import give_notice
from pymc_popssm.compile.graphs import placeholder, rebuild
from pymc_popssm.compile.program import Workspace
from pymc_popssm.compile.scalar_graph import frontier
from pymc_popssm.errors import Refusal
from pymc_popssm.kernels import pools
from pymc_popssm.kernels.variates import new_stream
from pymc_popssm.samplers.filters.sites import NodeCoder, NodePrograms, SiteView
from pymc_popssm.samplers.local.colouring import lay_out
from pymc_popssm.samplers.shared.base import NoStart, PopulationStep, Values
from pymc_popssm.samplers.shared.conditional import (
    ConditionalModel,
    ContextLoader,
    Point,
    Vector,
    compiled,
)

#: What an impossible term counts as while a start is mended.
_IMPOSSIBLE = -1e9
_PATIENCE = 300  # sweeps of mending without progress


class LocalTerms(ConditionalModel):
    """The three programs that `pools.sweep` takes. Each ends its inputs with the outputs of
    ``fixed``, which are whatever no node affects, and then the context."""

    def __init__(
        self, model: pm.Model, variables: Sequence[Variable], point: Point, view: SiteView
    ) -> None:
        super().__init__(model, variables, point)
        network, given = view.network, view.graphs(model, self)
        before, now = (placeholder("float64", (network.n_years, network.size)) for _ in "ab")
        points = placeholder("float64", (pools.MAX_SIZE, *now.type.shape))
        wanted = placeholder("float64", (pools.MAX_SIZE, network.size))
        whole = network.completed(now, given)
        versions = [network.completed(points[j], given) for j in range(pools.MAX_SIZE)]
        terms = self.lift(self.log_terms(model, view.readers))
        outputs = [
            network.logp(network.completed(before, given), pt.stack(versions), given, wanted),
            network.survey_logp(whole, given),
            pt.add(
                pt.zeros(()), 0, *(v.sum() for v in view.on_nodes(terms, self.vectors[0], whole))
            ),
        ]
        leaves = frontier([before, now, points, wanted], outputs)
        fixed = [v for v, is_constant in leaves.items() if v.owner and not is_constant]
        self.fixed = self.program([], fixed)
        symbols = list(map(placeholder, (v.dtype for v in fixed), self.fixed.outputs.shapes))
        outputs = rebuild(outputs, dict(zip(fixed, symbols, strict=True)))
        self.programs = [
            self.program(leading + symbols, [output])
            for leading, output in zip(
                ([before, points, wanted], [now], [now]), outputs, strict=True
            )
        ]


class LocalMoves(PopulationStep):
    """Moves one population's path, or just the nodes of it that are ``held``."""

    name = "local_moves"
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {
        "move_rate": (np.float64, []),
        "warning": (SamplerWarning, None),
    }
    progress_columns: tuple[tuple[str, str, str], ...] = (("move_rate", "Moved", ".2f"),)
    tuned: ClassVar[dict[str, str]] = {"pools": "_tuned", "highest": "_highest"}
    adapting = ("_n_tuned",)

    def __init__(
        self,
        vars: Sequence[Variable],
        *,
        view: SiteView,
        held: Any = None,
        model: pm.Model | None = None,
        rng: Any = None,
        initial_point: Point | None = None,
        blocked: bool = True,
    ) -> None:
        model, point = self._attach(vars, model, rng, initial_point)
        network, self._name = view.network, view.network.dynamics.name
        self._held = np.ones(network.size, bool) if held is None else held
        self._layout, self._n_cells = lay_out(network, self._held), len(network.survey_cells)
        self._is_own = np.append(
            self._held, np.isin(network.parts[1], network.parts[0][self._held])
        )
        self._coder = NodeCoder(compiled(NodePrograms, model, self.vars, point, view))
        terms = compiled(LocalTerms, model, self.vars, point, view)
        self._fixed, self._programs = Workspace(terms.fixed), list(map(Workspace, terms.programs))
        self._context = ContextLoader(terms, [self._fixed, *self._programs])
        self._n_context = len(terms.context)
        give_notice([terms.fixed, *terms.programs])
        self._n_sweeps = math.ceil(np.diff(self._layout.node_starts[1]).mean() / 1.5) or 1
        self._n_sweeps *= 3 if self._layout.is_read.any() else 1  # their moves are often refused

        self._context_changed(point)
        self._move_to(point)
        self._mend(np.random.default_rng(0), np.nan_to_num(view.data).max(initial=1))
        self._mended = self._coder.path(self._nodes, point, np.random.default_rng(0))
        self._is_total = (
            self._held & (np.arange(network.size) < network.n_totals) & ~network.is_real
        )
        spreads = np.where(network.is_real, 0.3, np.sqrt(abs(self._nodes)) / 2 + 0.5)
        self._first = np.array([self._nodes, spreads]), 0, self._nodes[:, self._held].max()
        self.start_chain()
        if self._size > 3 and (network.is_rigid & self._held).any():
            raise Refusal(f"Some counts of {self._name!r} are carried on with no draw.")

    def settled(self, point: Point) -> Point:
        """The first point, with a possible path that has had a few sweeps."""
        point = {**point, **self._mended}
        self.set_rng(np.random.default_rng(0))
        for _ in range(30):
            point = self.step(point)[0]
        return point

    @property
    def totals(self) -> Vector:
        return self._coder.nodes({**self._point, **(self._last or {})})[:, self._is_total]

    @property
    def cost(self) -> float:
        """Roughly the nanoseconds of an update."""
        runs = self._n_sweeps * (len(self._layout.colours) - 1) * self._size
        return 100e3 + runs * self._nodes.size * (40 + 7 * self._size)

    def _sweep(self, tuned: Vector, size: int, floor: float, rng: Any) -> float:
        programs = tuple(workspace.handle for workspace in self._programs)
        settings = size, floor, self._n_sweeps, new_stream(rng)
        rate = pools.sweep(self._layout, programs, self._n_cells, self._nodes, tuned, *settings)
        for workspace in self._programs:
            workspace.raise_pending()
        return rate

    def _n_impossible(self) -> int:
        laws, surveys, rest = self._programs
        wanted = np.eye(pools.MAX_SIZE, 1) * np.ones(len(self._held))
        laws.run_at(np.concatenate([*[self._nodes] * (1 + pools.MAX_SIZE), wanted], axis=None))
        surveys.run_at(self._nodes.ravel())
        terms = np.concatenate([laws.outputs[0][0], surveys.outputs[0]], axis=1)[:, self._is_own]
        return int((~np.isfinite(terms)).sum()) + (
            rest.log_density(self._nodes.ravel()) == -math.inf
        )

    def _mend(self, rng: np.random.Generator, largest: float) -> None:
        """Every site mends at once, so the cost is linear in the sites. The pools have spacings of
        all sizes, as a count may have far to go."""
        fewest, idle = math.inf, 0
        while (n_impossible := self._n_impossible()) and idle < _PATIENCE:
            fewest, idle = min(fewest, n_impossible), 0 if n_impossible < fewest else idle + 1
            reach = max(largest, abs(self._nodes).max(), 2.0) if idle % 2 else 2.0
            scales = reach ** rng.uniform(-0.2, 1, self._nodes.shape[1]) + np.zeros_like(
                self._nodes
            )
            centres = self._nodes + scales * rng.uniform(-2, 2, len(self._held))
            self._sweep(np.array([centres, scales]), pools.MAX_SIZE, _IMPOSSIBLE, rng)
        if n_impossible:
            raise NoStart(f"No path of {self._name!r} was found that the data allow.")

    @property
    def _size(self) -> int:
        """Pools just hold every state, if there are few."""
        is_few = self._highest <= 2 and not self._layout.is_real.any()
        return max(int(self._highest) + 1, 2) if is_few else pools.MAX_SIZE

    @property
    def _tuning_key(self) -> str:
        return f"{super()._tuning_key} {self._nodes.shape}"

    def keep_tuning(self) -> None:
        """Let each chain begin with what has been learnt so far."""
        self._first = self._tuned.copy(), min(self._n_tuned, 100), self._highest

    def start_chain(self) -> None:
        super().start_chain()
        tuned, self._n_tuned, self._highest = self._first
        self._tuned = tuned.copy()

    def stop_tuning(self) -> None:
        self.tune = False

    def _context_changed(self, point: Point) -> bool:
        self._point = point
        if not self._context.load(point):
            return False
        self._fixed.run()
        values = self._fixed.memory[self._fixed.program.outputs.span]
        for workspace in self._programs:
            stop = workspace.program.inputs.bounds[-1 - self._n_context]
            workspace.memory[stop - len(values) : stop] = values
        return True

    def _move_to(self, point: Point) -> None:
        self._nodes = self._coder.nodes(point)

    def _begin(self, point: Point) -> None:
        self._move_to(point)
        self._mend(self.rng, 1.0)

    def _update(self) -> tuple[Values, Values]:
        rate = self._sweep(self._tuned, self._size, -math.inf, self.rng)
        if self.tune:
            self._n_tuned += 1
            (centres, spreads), gain = self._tuned, 3 / (self._n_tuned + 6)
            gaps = self._nodes - centres
            centres += gain * gaps
            spreads[:] = np.sqrt(spreads * spreads * (1 - gain) + gain * gaps * gaps) + 1e-12
            self._highest = max(self._highest, self._nodes[:, self._held].max())
        return self._coder.path(self._nodes, self._point, self.rng), {"move_rate": rate}
