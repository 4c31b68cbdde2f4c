"""What the step methods for populations have in common."""

import dataclasses
import multiprocessing
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
from pymc.stats.convergence import SamplerWarning, WarningType
from pymc.util import get_random_generator, get_value_vars_from_user_vars
from pytensor.graph.basic import Variable

from pymc_popssm.compile.graphs import is_real
from pymc_popssm.dynamics.variables import is_path, stage_source
from pymc_popssm.errors import Refusal
from pymc_popssm.samplers.shared.posterior import Point
from pymc_popssm.samplers.shared.state import RestorableStep

Values = dict[str, Any]

_STUCK_AFTER = 100  # identical draws


class NoStart(Refusal):
    """A search found nothing that the data allow. ``nearest`` is the point that came closest."""

    def __init__(self, message: str, nearest: Point | None = None) -> None:
        super().__init__(message)
        self.nearest = nearest or {}


@dataclasses.dataclass(frozen=True)
class Trial:
    """What a step's pilot showed, also as a clause; and a possible point that it reached.

    ``cost`` is the work for an effective draw, and is infinite for a step that is of no use even
    beside others. A step that ``suits`` the model can be trusted to explore it alone.
    """

    suits: bool
    cost: float
    finding: str
    point: Point


class PopulationStep(RestorableStep):
    """A subclass defines `_begin`, `_move_to` and `_update`.

    To be chosen by plain ``pm.sample()``, it also defines `cost` and `trial`, and if it needs them
    `take_turns` and `disperse`.
    """

    #: What to try when a chain has stopped moving.
    advice = ""

    def _attach(
        self, vars: Any, model: pm.Model | None, rng: Any, initial_point: Point | None
    ) -> tuple[pm.Model, Point]:
        model = pm.modelcontext(model)
        self.vars, self.rng = self._value_variables(vars, model), get_random_generator(rng)
        self._default = dict(model.initial_point() if initial_point is None else initial_point)
        self._note_model(model, self._default)
        return model, self._default

    def _takes(self, rv: Variable) -> bool:
        return is_path(rv) or is_real(rv)

    def _value_variables(self, vars: Any, model: pm.Model) -> list[Variable]:
        """The value variables to update, in the model's order, with each path whole."""
        if vars is None:
            rvs = list(filter(self._takes, model.free_RVs))
        else:
            given = vars if isinstance(vars, Sequence) else [vars]
            given = [
                v if (stage := stage_source(v)) is None else stage.owner.inputs[0] for v in given
            ]
            rvs = [model.values_to_rvs[v] for v in get_value_vars_from_user_vars(given, model)]
        for rv in rvs:
            if not self._takes(rv):
                raise ValueError(f"{type(self).__name__} cannot update {rv.name!r}.")
        nodes = {rv.owner for rv in rvs if is_path(rv)}
        return [model.rvs_to_values[rv] for rv in model.free_RVs if rv in rvs or rv.owner in nodes]

    def _need_path(self, model: pm.Model) -> None:
        if not any(is_path(model.values_to_rvs[v]) for v in self.vars):
            name = type(self).__name__
            raise ValueError(f"{name} needs the path of a Population. Without one, use `pm.NUTS`.")

    def start_chain(self) -> None:
        super().start_chain()
        self.tune = True
        self._last: Values | None = None
        self._n_unchanged = 0
        self._warning: SamplerWarning | None = None

    @property
    def _has_begun(self) -> bool:
        return self._last is not None or not self.tune

    @property
    def cost(self) -> float:
        """The work of one update; see `samplers.shared.work`."""
        raise NotImplementedError

    def trial(self) -> Trial:
        """How well the step would do on this model. The answer is seeded."""
        raise NotImplementedError

    def disperse(self, point: Point, rng: np.random.Generator) -> Values:
        """A random, possible point, to start a chain of other steps."""
        raise NotImplementedError

    def take_turns(self) -> None:
        """Prepare to be one of several steps, which then decide together how much work to do."""
        self.advice = ""

    def _context_changed(self, point: Point) -> bool:
        """Load the variables that this step does not update, and say whether any has changed."""
        raise NotImplementedError

    def _begin(self, point: Point) -> None:
        """Find the chain's first state."""
        raise NotImplementedError

    def _move_to(self, point: Point) -> None:
        """Take up a point that another step has changed."""
        raise NotImplementedError

    def _update(self) -> tuple[Values, Values]:
        """New values, and statistics."""
        raise NotImplementedError

    def _take_point(self, point: Point) -> None:
        context_changed = self._context_changed(point)
        if self._last is None:
            (self._move_to if self._is_resumed else self._begin)(point)
        elif context_changed or not self._matches(point, self._last):
            self._move_to(point)

    def advance(self, point: Point) -> tuple[Values, Values]:
        self._take_point(point)
        self._last, stats = self._update()

        unchanged = not self.tune and self._matches(point, self._last)
        self._n_unchanged = self._n_unchanged + 1 if unchanged else 0
        if self._n_unchanged == _STUCK_AFTER and self.advice:
            name = type(self).__name__
            self._warn(f"{name} has not moved for {_STUCK_AFTER} draws. {self.advice}")
        stats["warning"], self._warning = self._warning, None
        return {**point, **{name: value.copy() for name, value in self._last.items()}}, stats

    def _matches(self, point: Point, other: Point) -> bool:
        return all(
            np.asarray(point[v.name]).tobytes() == other[v.name].tobytes() for v in self.vars
        )

    def _warn(self, message: str) -> None:
        """A worker's warnings are lost in a notebook, so PyMC logs those in the main process."""
        if multiprocessing.parent_process() is None:
            warnings.warn(message, stacklevel=2)
        else:
            self._warning = SamplerWarning(WarningType.BAD_ACCEPTANCE, message, "warn")


def check_updates(count: int | None, name: str = "updates_per_draw") -> None:
    if count is not None and (count < 1 or count % 1):
        raise ValueError(f"`{name}` must be 1 or more, not {count}.")
