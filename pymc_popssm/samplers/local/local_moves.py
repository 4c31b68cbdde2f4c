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
from pymc_popssm.compile.graphs import building_quickly, placeholder, rebuild
from pymc_popssm.compile.program import Workspace
from pymc_popssm.compile.scalar_graph import frontier
from pymc_popssm.errors import Refusal
from pymc_popssm.kernels import pools
from pymc_popssm.kernels.variates import new_stream
from pymc_popssm.samplers.filters.forward.trellis import LARGE
from pymc_popssm.samplers.filters.sites import NodeCoder, NodePrograms, SiteView
from pymc_popssm.samplers.local.colouring import lay_out
from pymc_popssm.samplers.shared.base import NoStart, PopulationStep, Values
from pymc_popssm.samplers.shared.posterior import (
    ContextLoader,
    Point,
    Posterior,
    Vector,
    compiled,
)
from pymc_popssm.samplers.shared.work import SET_UP

#: What an impossible term counts as while a path is repaired.
_IMPOSSIBLE = -1e9
#: A repair ends after this many sweeps without progress; or, but for the fewest, after this work.
_PATIENCE, _FEWEST_SWEEPS, _REPAIR_WORK = 300, 30, SET_UP / 2
#: The updates that carry a repaired path towards the data, and the most work to give them.
_SETTLING, _SETTLING_WORK = 30, SET_UP / 8
#: Counts up to this have pools that hold every value.
_FEW = 2
#: A first path with counts this many times the data has grown at a rate far from the posterior's.
#: It is cut down, as the sums of its counts would be slow, and pools would take long to return.
_RUNAWAY = 100
#: Nanoseconds of an update in all, and for each pair of points in a node's pools of two years.
_UPDATE_COST, _PAIR_COST = 100e3, 20


class LocalTerms(Posterior):
    """The programs that `pools.sweep` takes: of the laws, the sites' own surveys, the shared ones,
    and the rest. Their inputs ``"fixed"`` are the outputs of ``fixed``, which no node affects."""

    def __init__(
        self,
        model: pm.Model,
        variables: Sequence[Variable],
        point: Point,
        view: SiteView,
        is_shared: Any,
    ) -> None:
        super().__init__(model, variables, point)
        network, given = view.network, view.graphs(model, self)
        nodes = placeholder("float64", (network.n_years, network.size))
        points = placeholder("float64", (pools.MAX_SIZE, *nodes.type.shape))
        wanted = placeholder("float64", (pools.MAX_SIZE, network.size))
        whole = network.completed(nodes, given)
        versions = [network.completed(points[j], given) for j in range(pools.MAX_SIZE)]
        rest = view.on_nodes(self.lift(self.log_terms(model, view.readers)), self.vectors[0], whole)
        outputs = [
            network.logp(whole, pt.stack(versions), given, wanted),
            network.survey_logp(whole, given, ~is_shared),
            network.survey_logp(whole, given, is_shared),
            sum((v.sum() for v in rest), pt.zeros(())),
        ]
        leaves = frontier([nodes, points, wanted], outputs)
        fixed = [v for v, is_constant in leaves.items() if v.owner and not is_constant]
        self.fixed = self.program([], {"fixed": fixed})
        symbols = list(map(placeholder, (v.dtype for v in fixed), self.fixed.outputs.shapes))
        laws, *others = rebuild(outputs, dict(zip(fixed, symbols, strict=True)))
        inputs = {"nodes": [nodes], "fixed": symbols}
        self.programs = [
            self.program(inputs | {"versions": [points], "wanted": [wanted]}, {"logps": [laws]}),
            *(self.program(inputs, {"logps": [output]}) for output in others),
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
        self._layout, is_shared = lay_out(network, self._held)
        of_held, in_shared = (
            np.isin(network.parts[1], network.parts[0][self._held]),
            is_shared[network.stream_of],
        )
        #: For each program, the terms that held nodes can change.
        self._reached = self._held, of_held[~in_shared], of_held[in_shared], np.ones(1, bool)
        self._coder = NodeCoder(compiled(NodePrograms, model, self.vars, point, view))
        with building_quickly():
            terms = LocalTerms(model, self.vars, point, view, is_shared)
        self._fixed, self._programs = Workspace(terms.fixed), list(map(Workspace, terms.programs))
        self._context = ContextLoader(terms, [self._fixed, *self._programs])
        give_notice([terms.fixed, *terms.programs])

        self._context_changed(point)
        self._move_to(point)
        largest, is_count = np.nan_to_num(view.data).max(initial=1), self._held & ~network.is_real
        if self._nodes[:, is_count].max(initial=0) > _RUNAWAY * max(largest, LARGE):
            self._nodes[:, is_count] = self._nodes[:, is_count].clip(max=math.ceil(2 * largest))
        self._repair(np.random.default_rng(0), largest)
        self._repaired = self._coder.path(self._nodes, point, np.random.default_rng(0))
        self._is_total = is_count & (np.arange(network.size) < network.n_totals)
        spreads = np.where(network.is_real, 0.3, np.sqrt(abs(self._nodes)) / 2 + 0.5)
        self._first = np.array([self._nodes, spreads]), 0, self._nodes[:, self._held].max()
        self.start_chain()
        if not self.lists_all_values and (network.is_rigid & self._held).any():
            raise Refusal(f"Some counts of {self._name!r} are carried on with no draw.")

    def settled(self, point: Point) -> Point:
        """The first point, with a possible path that has had a few sweeps."""
        point = {**point, **self._repaired}
        self.set_rng(np.random.default_rng(0))
        for _ in range(min(_SETTLING, math.ceil(_SETTLING_WORK / self.cost))):
            point = self.advance(point)[0]
        return point

    @property
    def totals(self) -> Vector:
        """The held totals that are counts, after the last update."""
        return self._nodes[:, self._is_total]

    @property
    def cost(self) -> float:
        """Roughly the nanoseconds of an update."""
        return (
            _UPDATE_COST + self._fixed.program.cost + self._n_sweeps * self._sweep_cost(self._size)
        )

    @property
    def _n_sweeps(self) -> int:
        """Enough to move each node about once; more if other terms may refuse a site's moves."""
        n_nodes = np.diff(self._layout.node_starts[1]).mean()
        n_sweeps = math.ceil(n_nodes / (2 if self._size == pools.SQUARE else 1.5)) or 1
        return n_sweeps * (3 if self._layout.is_read.any() else 1)

    def _sweep_cost(self, size: int) -> float:
        """Each colour computes every node's law, but about half of that only where it is wanted."""
        laws, own, shared, rest = (workspace.program.cost for workspace in self._programs)
        by_point = own + laws / 2 + (len(self._layout.colours) - 1) * (shared + laws / 2)
        pairs = _PAIR_COST * size * size * self._nodes.size
        return size * by_point + pairs + rest * self._layout.is_read.sum()

    def _sweep(self, tuned: Vector, size: int, floor: float, stream: Any) -> float:
        laws = self._programs[0]
        terms = [pools.Terms(each.handle, each["nodes"], each["logps"]) for each in self._programs]
        programs = terms[0], laws["versions"], laws["wanted"], *terms[1:]
        rate = pools.sweep(self._layout, programs, self._nodes, tuned, size, floor, stream)
        for workspace in self._programs:
            workspace.raise_pending()
        return rate

    def _n_impossible(self) -> int:
        laws, count = self._programs[0], 0
        laws["versions"][: self._nodes.size], laws["wanted"][:] = self._nodes.ravel(), 1.0
        for workspace, reached in zip(self._programs, self._reached, strict=True):
            workspace["nodes"][:] = self._nodes.ravel()
            workspace.run()
            logps = laws.outputs[0][0] if workspace is laws else workspace.outputs[0]
            count += int((~np.isfinite(logps) & reached).sum())
        return count

    def _repair(self, rng: np.random.Generator, largest: float) -> None:
        """All sites are repaired at once, so the cost is linear in the sites. Raises `NoStart`.

        If the counts are few, pools of all those values are tried while they help. Other pools
        have spacings of all sizes, as a count may have far to go.
        """
        nodes, held = self._nodes, self._held
        highest = max(abs(nodes[:, held]).max(), 1)
        size, fewest, n_idle, n_sweeps, work = self._size_for(highest), math.inf, 0, 0, 0.0
        n_impossible = self._n_impossible()
        while n_impossible:
            fewest, n_idle = min(fewest, n_impossible), 0 if n_impossible < fewest else n_idle + 1
            if n_idle > _PATIENCE or (n_sweeps > _FEWEST_SWEEPS and work > _REPAIR_WORK):
                raise NoStart(f"No path of {self._name!r} was found that the data allow.")
            size = pools.MAX_SIZE if n_idle > 2 else size
            reach = max(largest, abs(nodes).max(), 2.0) if n_idle % 2 else 2.0
            scales = np.tile(reach ** rng.uniform(-0.2, 1, len(held)), (len(nodes), 1))
            centres = nodes + scales * rng.uniform(-2, 2, len(held))
            self._sweep(np.array([centres, scales]), size, _IMPOSSIBLE, new_stream(rng))
            if size < pools.MAX_SIZE:
                nodes[:, held] = nodes[:, held].clip(0, highest)
            n_sweeps, work = n_sweeps + 1, work + self._sweep_cost(size)
            n_impossible = self._n_impossible()

    def _size_for(self, highest: float) -> int:
        if highest > _FEW or self._layout.is_real.any():
            return pools.MAX_SIZE
        if highest < _FEW and np.diff(self._layout.node_starts).max() > 1:
            return pools.SQUARE
        return max(int(highest) + 1, 2)

    @property
    def _size(self) -> int:
        return self._size_for(self._highest)

    @property
    def lists_all_values(self) -> bool:
        """Whether the counts are so few that a move draws from their exact conditional."""
        return self._size < pools.MAX_SIZE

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
        for workspace in self._programs:
            workspace["fixed"][:] = self._fixed["fixed"]
        return True

    def _move_to(self, point: Point) -> None:
        self._nodes = self._coder.nodes(point)

    def _begin(self, point: Point) -> None:
        self._move_to(point)
        self._repair(self.rng, 1.0)

    def _update(self) -> tuple[Values, Values]:
        settings = self._tuned, self._size, -math.inf, new_stream(self.rng)
        rates = [self._sweep(*settings) for _ in range(self._n_sweeps)]
        if self.tune:
            self._n_tuned += 1
            (centres, spreads), gain = self._tuned, 3 / (self._n_tuned + 6)
            gaps = self._nodes - centres
            centres += gain * gaps
            spreads[:] = np.sqrt(spreads * spreads * (1 - gain) + gain * gaps * gaps) + 1e-12
            self._highest = max(self._highest, self._nodes[:, self._held].max())
        return self._coder.path(self._nodes, self._point, self.rng), {
            "move_rate": sum(rates) / len(rates)
        }
