"""The parts of a graph that have no compiled form, which PyTensor runs when called back."""

import ctypes
import dataclasses
import warnings
from collections.abc import Callable, Generator, Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pytensor.graph.basic import Variable
from pytensor.graph.op import HasInnerGraph

from pymc_popssm import _compat
from pymc_popssm.compile.graphs import is_real, nodes_between


class SlowPathWarning(UserWarning):
    """Part of a model gets no help from the compiler, which costs time only."""


@dataclasses.dataclass(eq=False)
class Deferred:
    """A value left to PyTensor. It joins the tape as soon as its shape is certain."""

    variable: Variable
    reason: str


class Callback:
    """PyTensor's function for one deferred value, working on slices of a program's memory."""

    def __init__(self, deferred: Deferred, inputs: Sequence[Variable]) -> None:
        self.reason = deferred.reason
        self.input_starts: list[int] = []
        self.output_start = 0
        self._inputs, self._output = list(inputs), deferred.variable
        self._function: Any = None
        self.shape = self._output.type.shape
        if None in self.shape:
            rng = np.random.default_rng(0)
            trial = [
                rng.random(v.type.shape) if is_real(v) else np.ones(v.type.shape) for v in inputs
            ]
            self.shape = np.shape(self._evaluate(trial))

    def compile(self) -> None:
        if self._function is None:
            nodes = nodes_between(self._inputs, [self._output])
            # A few plain operations run as fast in Python, and need no compiler.
            quick = len(nodes) < 8 and not any(isinstance(n.op, HasInnerGraph) for n in nodes)
            self._function = _compat.pytensor_function(self._inputs, [self._output], quick)

    def _evaluate(self, values: Sequence[Any]) -> Any:
        self.compile()
        with np.errstate(all="ignore"):
            pairs = zip(self._inputs, values, strict=True)
            return self._function(*(np.array(value, v.type.dtype) for v, value in pairs))[0]

    def __call__(self, memory: NDArray[np.float64], handlers: Any = None) -> None:
        def view(start: int, shape: tuple[int, ...]) -> Any:
            return np.ndarray(shape, buffer=memory, offset=8 * start)

        shapes = [v.type.shape for v in self._inputs]
        result = self._evaluate(list(map(view, self.input_starts, shapes)))
        if np.shape(result) != self.shape:
            raise ValueError(f"Through {self.reason}, a value has no fixed shape.")
        view(self.output_start, self.shape)[...] = result


#: Takes a vector, and fills another with a function's value and then, if it has room, its slopes.
Handler = Callable[[NDArray[np.float64], NDArray[np.float64]], None]


@dataclasses.dataclass
class HandlerCallback:
    """Gives two slices of a program's memory to its workspace's handler for this key."""

    key: Any
    given: slice
    result: slice
    reason = ""

    def compile(self) -> None:
        pass

    def __call__(self, memory: NDArray[np.float64], handlers: Any = None) -> None:
        handlers[self.key](memory[self.given], memory[self.result])


class CallbackServer:
    """A C function, at ``address``, that calls ``serve`` with its one argument.

    Machine code cannot unwind, so an error is kept until the code has returned.
    """

    def __init__(self, argument_type: Any, serve: Callable[[Any], None]) -> None:
        self._errors: list[BaseException] = []
        self._calls = _serving(serve, self._errors)
        next(self._calls)
        self._function = ctypes.CFUNCTYPE(None, argument_type)(self._calls.send)
        self.address = ctypes.cast(self._function, ctypes.c_void_p).value or 0

    def raise_pending(self) -> None:
        if self._errors:
            raise self._errors.pop()


def _serving(
    serve: Callable[[Any], None], errors: list[BaseException]
) -> Generator[None, Any, None]:
    """A generator, because it resumes inside ``try``, where a function would lose a Ctrl-C."""
    while True:
        try:
            while True:
                argument = yield
                if not errors:
                    serve(argument)
        except GeneratorExit:
            return
        except BaseException as error:
            errors.append(error)


def give_notice(users: Iterable[Any]) -> None:
    """Say, once, if any of these programs or circuits must call back to PyTensor."""
    reasons = [c.reason for user in users for c in user.callbacks.values() if c.reason]
    if reasons:
        warnings.warn(
            f"The model uses {reasons[0]}, which the fast path cannot compile. That part falls "
            "back to PyTensor's own function: the result is the same, but sampling is slower.",
            SlowPathWarning,
            stacklevel=3,
        )
