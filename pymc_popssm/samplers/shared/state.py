"""PyMC's ``sampling_state``, for steps whose state is whatever they hold."""

import dataclasses
import io
import pickle
from typing import Any

import cloudpickle
import pymc as pm
from pymc.step_methods.state import DataClassState
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op

from pymc_popssm import _compat
from pymc_popssm.compile.program import Program
from pymc_popssm.samplers.shared.conditional import ConditionalModel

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
            vars(self).update(contents, vars=self.vars)
        else:
            self.start_chain()
            for each, rng in zip((self, *self.steps), contents, strict=True):
                each.rng = rng
