"""Vital rates that depend on the stages, written once for the transition and for other data."""

import inspect
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import ancestors
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise

from pymc_popssm.compile.graphs import Evaluator, is_random, nodes_between, rebuild, used
from pymc_popssm.compile.recurrence import Tensors
from pymc_popssm.dynamics.dynamics import Dynamics
from pymc_popssm.dynamics.scan import for_each
from pymc_popssm.dynamics.tracing import Closure
from pymc_popssm.population.rates import Rate, Year
from pymc_popssm.population.stages import State


class WithRates:
    """A transition that is also given the rates. It need take only the inputs that it uses itself.

    ``graphs`` has the rates of its last call, which are part of what that call returned.
    """

    def __init__(
        self,
        name: str,
        transition: Callable[..., Any],
        rates: Mapping[str, Rate],
        inputs: Collection[str],
        steps: int,
        closure: Closure,
    ) -> None:
        self._owner, self._transition, self._closure = f"Population {name!r}", transition, closure
        self._rates, self._inputs = dict(rates), inputs
        self.graphs: dict[str, Variable] = {}
        if steps > 1:
            raise ValueError(
                f"{self._owner}: with `steps`, a rate has no one value for an interval. Write it "
                "in the transition, and not in `rates`."
            )

    def __call__(self, n: State, /, **inputs: Variable) -> Any:
        year = Year(n, inputs, n.labelling)
        for key, rate in self._rates.items():
            if key in self._inputs or key in n:
                raise ValueError(f"{self._owner}: the rate {key!r} is also an input or a stage.")
            # A copy, so that a rate which is just an input is told from it.
            [value] = self._closure.detach([pt.identity(year.value(rate).astype("float64"))])
            if any(map(is_random, ancestors([value]))):
                raise ValueError(
                    f"{self._owner}: the rate {key!r} has a draw of its own. Make that a year "
                    "effect in `inputs`."
                )
            self.graphs[key] = inputs[key] = value
        accepted = inspect.signature(self._transition).parameters
        takes_all = any(p.kind is p.VAR_KEYWORD for p in accepted.values())
        return self._transition(
            n, **{k: v for k, v in inputs.items() if takes_all or k in accepted}
        )


def by_interval(
    dynamics: Dynamics, state: Tensors, inputs: Tensors
) -> Iterator[tuple[str, Variable]]:
    """Each rate's name and values. Plain arithmetic needs no loop, so forecasts can carry it on."""
    n, example = len(dynamics.years) - 1, Evaluator(dynamics.examples)
    yearly = {v: x[:-1] for v, x in zip(dynamics.state, state, strict=True)}
    yearly |= zip(dynamics.rows, inputs, strict=False)
    shared = dict(zip(dynamics.shared, inputs[len(dynamics.rows) :], strict=True))
    for key, rate in dynamics.rates.items():
        ops = [v.op for v in nodes_between((), [rate]) if used(list(yearly), v.outputs)]
        if all(isinstance(op, Elemwise | DimShuffle | CAReduce) for op in ops):
            [value] = rebuild([vectorize_graph(rate, yearly)], dict(shared))
        else:
            [value] = for_each([rate], yearly | shared, n)
        shape = (n, *np.shape(example(rate)))
        value = value if value.ndim == len(shape) else pt.broadcast_to(value, shape)
        yield key, pt.specify_shape(value, shape)
