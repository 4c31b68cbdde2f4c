"""Take a step up again: from PyMC's ``sampling_state``, or from the tuning that a result holds."""

import dataclasses
import functools
import io
import operator
import pickle
from collections.abc import Sequence
from typing import Any, ClassVar

import cloudpickle
import numpy as np
import pymc as pm
from pymc.step_methods.state import DataClassState
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op

from pymc_popssm import _compat
from pymc_popssm.compile.program import Program
from pymc_popssm.samplers.shared import stored_tuning
from pymc_popssm.samplers.shared.conditional import ConditionalModel, Point
from pymc_popssm.samplers.shared.stored_tuning import STATISTIC

Tuning = dict[str, dict[str, Any]]

#: What sampling never changes, and a state therefore refers to without a copy.
_FIXED = Variable, Apply, Op, pm.Model, Program, ConditionalModel


class _Fixed(list[Any]):
    def __deepcopy__(self, memo: Any) -> "_Fixed":
        return self


@dataclasses.dataclass(kw_only=True)
class StepState(DataClassState):
    """Before a chain has begun, ``contents`` are just the generators."""

    var_names: list[str]
    has_begun: bool
    contents: bytes
    fixed: _Fixed


class RestorableStep(_compat.StepMethod):
    #: Any steps that it runs.
    steps: Any = ()
    #: What warm-up learns: by the name that it is stored under, the path of an attribute.
    tuned: ClassVar[dict[str, str]] = {}
    #: Whether this chain goes on from a stored draw, and whether its tuning is yet to be stored.
    _is_resumed, _is_unsaved = False, True
    _chains: Sequence[tuple[Point, Tuning | None]] = ()
    _fingerprint = ""

    def __init_subclass__(cls) -> None:
        if cls.stats_dtypes_shapes:
            cls.stats_dtypes_shapes = cls.stats_dtypes_shapes | {STATISTIC: (object, [])}

    @property
    def _tuning_key(self) -> str:
        """Steps with one key can use each other's tuning."""
        return " ".join([type(self).__name__, *(v.name for v in self.vars)])

    def can_resume(self, tuning: Tuning) -> bool:
        own = tuning.get(self._tuning_key)
        is_stored = own is not None and own.keys() == self.tuned.keys()
        return is_stored and all(step.can_resume(tuning) for step in self.steps)

    def start_chain(self) -> None:
        self._is_resumed, self._is_unsaved = False, True
        self._pieces: list[str] = []

    def resume(self, chains: Sequence[tuple[Point, Tuning | None]]) -> None:
        """Let the next chains go on from these points, each with any tuning that it has."""
        self._chains = chains

    def _note_start(self, point: Point) -> None:
        """PyMC does not say which chain is starting, but its first point does."""

        def distance(chain: tuple[Point, Any]) -> float:
            return sum(float(abs(1.0 * x - point[name]).sum()) for name, x in chain[0].items())

        if self._chains:
            self._take_up(min(self._chains, key=distance)[1])

    def _take_up(self, tuning: Tuning | None) -> None:
        self._is_resumed, self._is_unsaved = True, tuning is None
        for name, path in self.tuned.items() if tuning else ():
            *owners, last = path.split(".")
            owner, stored = functools.reduce(getattr, owners, self), tuning[self._tuning_key][name]  # type: ignore[index]
            setattr(owner, last, stored_tuning.shaped_like(getattr(owner, last), stored))
        for step in self.steps:
            step._take_up(tuning)

    def _tuning_lines(self) -> list[str]:
        values = {name: operator.attrgetter(path)(self) for name, path in self.tuned.items()}
        own = [self._fingerprint, stored_tuning.line(self._tuning_key, values)]
        return own + [line for step in self.steps for line in step._tuning_lines()]

    def _tuning_text(self, point: Point) -> str:
        """The statistic: after a warm-up, each draw has the next piece of the text.

        NumPy pads every draw to the longest piece, so a piece is about as large as a draw.
        """
        if self.tune:
            return ""
        if self._is_unsaved:
            text = "".join(dict.fromkeys(["\n", *self._tuning_lines()]))
            size = max(4 * sum(np.size(x) for x in point.values()), 64)
            self._pieces = stored_tuning.pieces(text, min(self.n_draws, len(text) // size + 1))[
                ::-1
            ]
            self._is_unsaved = False
        return self._pieces.pop() if self._pieces else ""

    @property
    def _has_begun(self) -> bool:
        raise NotImplementedError

    @property
    def sampling_state(self) -> StepState:
        file, fixed, places = io.BytesIO(), _Fixed(), {id(self): -1}

        class Saver(cloudpickle.Pickler):
            def persistent_id(self, value: Any) -> int | None:
                if isinstance(value, _FIXED) and id(value) not in places:
                    places[id(value)] = len(fixed)
                    fixed.append(value)
                return places.get(id(value))

        has_begun = self._has_begun
        Saver(file).dump(vars(self) if has_begun else [step.rng for step in (self, *self.steps)])
        names = [v.name for v in self.vars]
        return StepState(
            var_names=names, has_begun=has_begun, contents=file.getvalue(), fixed=fixed
        )

    @sampling_state.setter
    def sampling_state(self, state: StepState) -> None:
        if not isinstance(state, StepState) or state.var_names != [v.name for v in self.vars]:
            raise ValueError(
                f"This is not the state of a {type(self).__name__} for these variables."
            )
        step = self

        class Loader(pickle.Unpickler):
            def persistent_load(self, place: int) -> Any:
                return step if place < 0 else state.fixed[place]

        contents = Loader(io.BytesIO(state.contents)).load()
        if state.has_begun:
            self.__dict__.update(contents, vars=self.vars)
        else:
            self.start_chain()
            for each, rng in zip((self, *self.steps), contents, strict=True):
                each.rng = rng
