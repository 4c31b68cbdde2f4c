"""What the steps that update one number at a time have in common."""

import math
import warnings
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.stats.convergence import SamplerWarning
from pytensor.graph.basic import Variable

from pymc_popssm.compile.fallback import SlowPathWarning, give_notice
from pymc_popssm.compile.graphs import is_real
from pymc_popssm.dynamics.variables import is_path, stage_source
from pymc_popssm.kernels import circuit as ops
from pymc_popssm.kernels.lattice import MEMO_SIZE
from pymc_popssm.kernels.variates import new_stream
from pymc_popssm.samplers.hmc.count_hmc import CountHMC
from pymc_popssm.samplers.shared.base import PopulationStep, Values, check_updates
from pymc_popssm.samplers.shared.posterior import Point, Posterior
from pymc_popssm.samplers.single_site.circuit import as_code
from pymc_popssm.samplers.single_site.factors import DensityCircuit, UpdateRequest
from pymc_popssm.samplers.single_site.site_plan import Planner

_REPAIR_SWEEPS = 2000


def reporting(statistic: str) -> dict[str, Any]:
    """The types and shapes of a step's statistics, as PyMC wants them."""
    return {statistic: (np.float64, []), "warning": (SamplerWarning, None)}


class SingleSiteStep(PopulationStep):
    """A subclass defines `_sweep` and ``statistic``, which names its tally's ratio."""

    statistic: str
    tuned: ClassVar[dict[str, str]] = {"proposals": "_tuning"}
    _from_transition = False

    def _build(
        self,
        vars: Any,
        model: pm.Model | None,
        rng: Any,
        initial_point: Point | None,
        updates_per_draw: int,
        integrate: Sequence[Variable] = (),
        products: Sequence[tuple[Variable, Variable]] = (),
    ) -> None:
        check_updates(updates_per_draw)
        model, point = self._attach(vars, model, rng, initial_point)
        self._n_sweeps = int(updates_per_draw)
        request = self._request(model, vars is None, integrate, products)
        factors = DensityCircuit(model, request, point)
        self.vars = [model.rvs_to_values[rv] for rv in factors.changed]
        self._layout = Posterior(model, model.value_vars, point)
        self._prepare(factors, point)
        give_notice([self._memory])

        self._paths = [model.rvs_to_values[rv].name for rv in request.updated if is_path(rv)]
        self._starter = None
        if self._paths:
            # One site at a time, a chain could take hours to find the bulk of the posterior.
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", SlowPathWarning)
                self._starter = CountHMC(model=model, initial_point=point)
        # A trial finds errors, and compiles, here and not in a worker.
        own, self.rng = self.rng, np.random.default_rng(0)
        self.start_chain()
        self.step(point)
        self.set_rng(own)

    def _request(
        self, model: pm.Model, defaulted: bool, integrate: Any, products: Any
    ) -> UpdateRequest:
        integrate = [integrate] if isinstance(integrate, Variable) else list(integrate)
        for v in integrate + [v for pair in products for v in pair]:
            is_stage = isinstance(v, Variable) and stage_source(v) is not None
            if not (is_stage and v in integrate) and not (v in model.free_RVs and is_real(v)):
                raise ValueError(f"{v} is neither a stage nor a continuous free variable.")
        updated = [model.values_to_rvs[v] for v in self.vars]
        for v in integrate + [follower for follower, _ in products]:
            if v in updated and not defaulted:
                raise ValueError(f"{v.name!r} is among `vars`, so it cannot also follow them.")
            updated = [rv for rv in updated if rv is not v]
        for _, leader in products:
            if leader not in updated:
                raise ValueError(
                    f"{leader.name!r} is second in a product, so it must be in `vars`."
                )
        if not updated:
            raise ValueError(f"{type(self).__name__} has no variable to update.")
        return UpdateRequest(updated, integrate, list(products), self._from_transition)

    def _prepare(self, factors: DensityCircuit, point: Point) -> None:
        circuit = factors.circuit
        self._loaded, self._sources = factors.loaded, factors.variables
        self._normals, self._uniforms = factors.normals, factors.uniforms
        entering = circuit.code(circuit.ancestors(factors.entering.values()))
        entering += [(ops.COPY, site, node, 0, 0) for site, node in factors.entering.items()]
        self._entering, self._memory = as_code(entering), circuit.memory()
        self._load(point)

        planner = Planner(factors, self._memory.values, self._from_transition)
        self._plan = planner.plan
        self._names = planner.names
        self._terms = np.array(planner.terms, int)
        # A move also recomputes nodes that only the terms of other steps use.
        live = circuit.ancestors([*planner.terms, *np.unique(self._plan.code[:, 1]).tolist()])
        self._entering = as_code(entering + circuit.code(live))
        self._results, self._residuals = np.array(factors.leaving), factors.residuals
        needed = factors.leaving + [n for nodes in factors.residuals.values() for n in nodes]
        self._leaving = as_code(circuit.code(circuit.ancestors(needed, set(live))))
        self._memory, self._memo = circuit.memory(), np.zeros((MEMO_SIZE, 2))

    def _load(self, point: Point) -> None:
        arrays = [point[v.name] for v in self._sources] + self._layout.context_values(point)
        self._memory.values[self._loaded] = np.concatenate(arrays, axis=None)
        self._memory.run(self._entering)

    def _is_possible(self) -> bool:
        return bool(np.isfinite(self._memory.values[self._terms]).all())

    def _sweep(self, tally: np.ndarray, stream: np.ndarray) -> None:
        raise NotImplementedError

    def _context_changed(self, point: Point) -> bool:
        self._point = point
        self._start: dict[str, Any] = {}
        return False

    def _move_to(self, point: Point) -> None:
        """Only the tuning is kept between updates."""
        if self._last is None:
            self._begin(point)

    def start_chain(self) -> None:
        super().start_chain()
        self._tuning: Any = None

    @property
    def _tuning_key(self) -> str:
        return f"{super()._tuning_key} {len(self._plan.sites)}"

    def _begin(self, point: Point) -> None:
        self._load(point)
        untouched = all(np.array_equal(point[name], self._default[name]) for name in self._paths)
        if self._starter is not None and (untouched or not self._is_possible()):
            self._point = self._start = self._starter.disperse(point, self.rng)
            self._load(self._point)
        plan = self._plan
        values = self._memory.values[plan.moves[plan.sites[:, 0], ops.NODE]]
        scales = np.where(plan.sites[:, 2], 1 + np.sqrt(abs(values)) / 4, 0.05 * abs(values))
        if self._tuning is None:
            self._tuning = np.column_stack([np.where(scales > 0, scales, 0.3), values])
        self._n_impossible = 0

    def _update(self) -> tuple[Values, Values]:
        values, tally, stream = self._memory.values, np.zeros((2, 2)), new_stream(self.rng)
        self._load(self._point)
        for sweep in range(self._n_sweeps + _REPAIR_SWEEPS):
            self._sweep(tally, stream)
            possible = sweep + 1 >= self._n_sweeps and self._is_possible()
            if possible:
                break
        values[self._normals] = self.rng.standard_normal(len(self._normals))
        values[self._uniforms] = self.rng.random(len(self._uniforms))
        self._memory.run(self._leaving)
        accepted, proposed = tally[1] if tally[1, 1] else tally[0]
        stats = {self.statistic: accepted / proposed if proposed else math.nan}
        if not possible:
            self._give_up_in_time()
            return {v.name: self._point[v.name] for v in self.vars}, stats
        for name, nodes in self._residuals.items():
            if not abs(values[nodes]).max() < 1e-5:
                raise ValueError(f"{name!r} cannot be integrated out: it is not conjugate.")
        return self._start | self._layout.unflatten(self.vars, values[self._results]), stats

    def _give_up_in_time(self) -> None:
        """Another step may yet repair the start, so this waits a few turns before it raises."""
        self._n_impossible += 1
        if self._n_impossible < 3:
            return
        plan, values = self._plan, self._memory.values
        for name, move in zip(self._names, plan.moves[plan.sites[:, 0]], strict=True):
            if not np.isfinite(values[plan.terms[move[ops.TERMS] : move[ops.TERMS + 1]]]).all():
                raise ValueError(
                    f"No value of {name} was found that has a positive probability. Check the data "
                    "that depend on it, or give `initvals` to `pm.sample`."
                )
