"""Take a step up again: from PyMC's ``sampling_state``, or from the tuning that a result holds."""

import dataclasses
import functools
import io
import operator
import pickle
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import cloudpickle
import numpy as np
import pymc as pm
from numpy.typing import NDArray
from pymc.step_methods.state import DataClassState
from pytensor.compile import Function
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op

from pymc_popssm import _compat
from pymc_popssm.compile.program import Program
from pymc_popssm.compile.scalar_graph import ScalarGraph
from pymc_popssm.samplers.shared import identity, stored_tuning
from pymc_popssm.samplers.shared.accuracy import ChainWatch
from pymc_popssm.samplers.shared.posterior import Point, Posterior, compiled
from pymc_popssm.samplers.shared.stored_tuning import STATISTIC, Tuning

#: What sampling never changes, and a state therefore refers to without a copy.
_FIXED = Variable, Apply, Op, Function, pm.Model, Program, ScalarGraph, Posterior


class Fixed(list[Any]):
    def __deepcopy__(self, memo: Any) -> "Fixed":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        """Plain pickle cannot write PyMC's variables."""
        return _loaded, (cloudpickle.dumps(list(self)),)


def _loaded(data: bytes) -> Fixed:
    return Fixed(pickle.loads(data))


def _fixed_at(place: int) -> Any:
    raise pickle.UnpicklingError("Only `unpickled` has the objects that this refers to.")


def pickled(value: Any, fixed: list[Any]) -> bytes:
    """It refers to the ``fixed`` objects by their places, and adds any new ones to that list."""
    file, places = io.BytesIO(), {id(each): place for place, each in enumerate(fixed)}

    class Saver(cloudpickle.Pickler):
        def reducer_override(self, value: Any) -> Any:
            """Unlike `persistent_id`, this is not called for each number and tuple."""
            if type(value) is np.ndarray:
                return NotImplemented
            if isinstance(value, _FIXED) and id(value) not in places:
                places[id(value)] = len(fixed)
                fixed.append(value)
            if id(value) in places:
                return _fixed_at, (places[id(value)],)
            return super().reducer_override(value)

    Saver(file).dump(value)
    return file.getvalue()


def unpickled(contents: bytes, fixed: Sequence[Any]) -> Any:
    class Loader(pickle.Unpickler):
        def find_class(self, module: str, name: str) -> Any:
            found = super().find_class(module, name)
            return fixed.__getitem__ if found is _fixed_at else found

    return Loader(io.BytesIO(contents)).load()


def stacked(rows: Sequence[dict[str, Any]]) -> dict[str, Any]:
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}


@dataclasses.dataclass(kw_only=True)
class StepState(DataClassState):
    """Before a chain has begun, ``contents`` are just the generators."""

    var_names: list[str]
    has_begun: bool
    contents: bytes
    fixed: Fixed


class RestorableStep(_compat.StepMethod):
    #: Any steps that it runs.
    steps: Any = ()
    #: What warm-up learns: by the name that it is stored under, the path of an attribute.
    tuned: ClassVar[dict[str, str]] = {}
    #: The paths of what else a saved run needs: to finish its warm-up, and to give the same draws.
    adapting: ClassVar[tuple[str, ...]] = ()
    running: ClassVar[tuple[str, ...]] = ("rng",)
    #: Whether this chain goes on from a stored draw.
    _is_resumed = False
    #: The length of the row of stored tuning that each draw carries.
    _width = 0

    def __init_subclass__(cls) -> None:
        """PyMC wants the shapes of the statistics before a chain starts, and only a step that has
        been built knows the size of its tuning."""
        super().__init_subclass__()
        build = cls.__init__

        @functools.wraps(build)
        def build_and_make_room(self: RestorableStep, *args: Any, **kwargs: Any) -> None:
            build(self, *args, **kwargs)
            if type(self) is cls:
                self._first_size = len(stored_tuning.packed(self.present_tuning()))
                self.make_room(_compat.sample_arguments().get("draws") or stored_tuning.MOST_PIECES)

        cls.__init__ = build_and_make_room  # type: ignore[method-assign, assignment]

    def _note_model(self, model: pm.Model, point: Point) -> None:
        self._identity = identity.ModelIdentity.of(model)
        self._reference = compiled(identity.ReferencePoint, model, [], point).stored
        self._n_model_variables, self._watch = len(model.value_vars), ChainWatch(model)

    @property
    def tuning_statistic(self) -> str:
        """PyMC stacks the statistics of steps that have one name, and rows differ in length."""
        name = f"{STATISTIC}_{type(self).__name__}"
        return name if len(self.vars) == self._n_model_variables else f"{name}_{self.vars[0].name}"

    def make_room(self, n_draws: int) -> None:
        """Declare the statistics, with rows long enough for this many draws to hold the tuning."""
        self._width = stored_tuning.width_for(self._first_size, n_draws)
        kinds = {
            k: v for k, v in self.stats_dtypes_shapes.items() if not stored_tuning.is_tuning(k)
        }
        kinds |= dict.fromkeys(identity.STATISTICS, (np.float64, []))
        # PyMC's default trace takes a statistic's shape from its dtype, and ZarrTrace does not.
        dtypes = {name: kind for name, (kind, _) in kinds.items()}
        dtypes[self.tuning_statistic] = np.dtype((np.float64, self._width))
        kinds[self.tuning_statistic] = np.float64, [self._width]
        self.__dict__.update(stats_dtypes=[dtypes], stats_dtypes_shapes=kinds)  # not the class's

    @property
    def _tuning_key(self) -> str:
        """Steps with one key can use each other's tuning."""
        return " ".join([type(self).__name__, *(v.name for v in self.vars)])

    def can_resume(self, tuning: Tuning) -> bool:
        own = tuning.get(self._tuning_key)
        is_stored = own is not None and own.keys() <= self.tuned.keys()  # the rest have defaults
        return is_stored and all(step.can_resume(tuning) for step in self.steps)

    def start_chain(self) -> None:
        self._is_resumed, self._n_stored = False, 0
        self._identifiers: dict[str, float] = {}
        self._watch.restart()

    def go_on(self, attributes: Mapping[str, Any]) -> None:
        """Let the new chain go on from its first point, with these stored values by their paths."""
        self._is_resumed = True
        for path, stored in attributes.items():
            *owners, last = path.split(".")
            owner = functools.reduce(getattr, owners, self)
            setattr(owner, last, stored_tuning.shaped_like(getattr(owner, last), stored))

    def take_up(self, tuning: Tuning) -> None:
        """`go_on` with a result's tuning, which may be empty."""
        own = tuning.get(self._tuning_key, {})
        self.go_on({path: own[name] for name, path in self.tuned.items() if name in own})
        for step in self.steps:
            step.take_up(tuning)

    def present_tuning(self) -> Tuning:
        values = {name: operator.attrgetter(path)(self) for name, path in self.tuned.items()}
        tuning = self._reference | {self._tuning_key: values}
        for step in self.steps:
            tuning |= step.present_tuning()
        return tuning

    def tuning_rows(self, tunings: Sequence[Tuning], n_draws: int) -> NDArray[np.float64]:
        """The statistic, by chain and draw, of a fit that ended its warm-ups with these tunings."""
        keys = self.present_tuning().keys()
        data = [
            stored_tuning.packed({k: v for k, v in (each | self._reference).items() if k in keys})
            for each in tunings
        ]
        width = stored_tuning.width_for(self._first_size, n_draws, max(map(len, data)))
        tables = [stored_tuning.pieces(each, width) for each in data]
        return np.array([x[stored_tuning.piece_at(np.arange(n_draws), len(x))] for x in tables])

    def advance(self, point: Point) -> tuple[dict[str, Any], dict[str, Any]]:
        """The next point, and the step's own statistics."""
        raise NotImplementedError

    def run(self, point: Point, n: int) -> tuple[dict[str, Any], dict[str, Any], dict[str, Any]]:
        """The point after n draws with no other step between them; their values, unless this is
        warm-up; and their statistics."""
        values, stats = [], []
        for _ in range(n):
            point, each = self.advance(point)
            values.append({} if self.tune else {v.name: point[v.name] for v in self.vars})
            stats.append({name: x for name, x in each.items() if name != "warning"})
        return dict(point), stacked(values), stacked(stats)

    def step(self, point: Point) -> tuple[dict[str, Any], list[dict[str, Any]]]:
        point, stats = self.advance(point)
        self._identifiers = self._identifiers or self._identity.statistics()
        if not self.tune:
            self._watch.see(point)
        row = np.zeros(self._width)
        if self._width and not self.tune:
            if not self._n_stored:
                data = stored_tuning.packed(self.present_tuning())
                self._pieces = stored_tuning.pieces(data, self._width)
            row = self._pieces[stored_tuning.piece_at(self._n_stored, len(self._pieces))]
            self._n_stored += 1
        return point, [stats | self._identifiers | {self.tuning_statistic: row}]

    @property
    def _has_begun(self) -> bool:
        raise NotImplementedError

    @property
    def sampling_state(self) -> StepState:
        has_begun, fixed = self._has_begun, [self]
        generators = [step.rng for step in (self, *self.steps)]
        contents = pickled(vars(self) if has_begun else generators, fixed)
        names = [v.name for v in self.vars]
        return StepState(
            var_names=names, has_begun=has_begun, contents=contents, fixed=Fixed(fixed[1:])
        )

    @sampling_state.setter
    def sampling_state(self, state: StepState) -> None:
        if not isinstance(state, StepState) or state.var_names != [v.name for v in self.vars]:
            raise ValueError(
                f"This is not the state of a {type(self).__name__} for these variables."
            )
        contents = unpickled(state.contents, [self, *state.fixed])
        if state.has_begun:
            # A state that was pickled has copies of the data, which must follow `pm.set_data`.
            for copy, own in zip(contents["_identity"].data, self._identity.data, strict=True):
                copy.container = own.container
            self.__dict__.update(contents, vars=self.vars)
        else:
            self.start_chain()
            for each, rng in zip((self, *self.steps), contents, strict=True):
                each.rng = rng
