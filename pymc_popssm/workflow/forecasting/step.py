"""Take a population's stages to new ones, for all draws at once."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
from numpy.typing import NDArray
from pytensor.graph.basic import Variable

from pymc_popssm.compile.graphs import Evaluator, is_real, used
from pymc_popssm.dynamics.faults import first_fault
from pymc_popssm.dynamics.tracing import Closure, call_on_symbols, is_whole
from pymc_popssm.dynamics.year import YearGraph, split_year
from pymc_popssm.population.labelling import Labelling
from pymc_popssm.population.life_cycle import LifeCycle, Process
from pymc_popssm.population.sharing import refuse_shared_counts
from pymc_popssm.population.stages import State, UnknownStage, shape_of
from pymc_popssm.samplers.filters.view import PopulationView
from pymc_popssm.samplers.shared.ancestral import Draws
from pymc_popssm.workflow.forecasting.ceiling import HeldSimulator


class YearStep:
    """A population's transition, or a scenario's processes.

    ``shared`` has the model's graph for each symbol that is the same in all years.
    """

    def __init__(
        self,
        title: str,
        year: YearGraph,
        state: Mapping[str, Variable],
        rows: list[Variable],
        shared: Mapping[Variable, Variable],
        max_count: float,
    ) -> None:
        # A real stage that nothing reads only keeps a record, such as a ratio, which may be 0 / 0.
        read = used(list(state.values()), year.graphs)
        self._may_be_nan = [name for name, v in state.items() if is_real(v) and v not in read]
        self._title, self._year, self._state, self.shared = title, year, state, shared
        self._simulate = HeldSimulator(year, list(state.values()), [*rows, *shared], max_count)

    @classmethod
    def of_transition(cls, population: PopulationView, max_count: float) -> "YearStep":
        dynamics = population.dynamics
        state = dict(zip(dynamics.stages, dynamics.state, strict=True))
        shared = dict(zip(dynamics.shared, population.inputs[len(dynamics.rows) :], strict=True))
        return cls(
            repr(dynamics.name), dynamics.transition, state, dynamics.rows, shared, max_count
        )

    @classmethod
    def of_processes(
        cls,
        model: pm.Model,
        population: PopulationView,
        draws: Draws,
        processes: list[Process],
        max_count: float,
    ) -> "YearStep":
        dynamics, closure, owner = population.dynamics, Closure(model), f"The scenario {processes}"
        state, dims, symbols = {}, {}, dynamics.state + dynamics.rows + dynamics.shared
        # A count that is held in reals gets an integer symbol, so that processes draw from it.
        for i, (stage, name) in enumerate(
            zip(dynamics.stages, population.stage_names, strict=True)
        ):
            is_count = not is_real(dynamics.initial.stages[i]) and not (draws[name] % 1).any()
            is_count &= is_whole(dynamics.transition.stages[i], symbols)
            symbol = dynamics.state[i]
            dtype = "int64" if is_count else symbol.dtype
            state[stage] = closure.example_symbol(np.ones(symbol.type.shape), dtype)
            dims[stage] = model.named_vars_to_dims[name][1:]
        before = State(dynamics.name, state, Labelling.of(model.coords, dims))
        try:
            after = call_on_symbols(owner, LifeCycle(dynamics.stages, processes), before)
        except UnknownStage:
            raise
        except ValueError as error:
            raise ValueError(f"{owner} does not fit {dynamics.name!r}: {error}") from error
        after = dict(zip(after, closure.detach(list(after.values())), strict=True))
        for stage, value in after.items():
            shape, wanted = shape_of(owner, value, closure), state[stage].type.shape
            if shape != wanted:
                raise ValueError(
                    f"{owner} gives stage {stage!r} the shape {shape}, but the stage has shape "
                    f"{wanted}. The rate of a process is that of one year, and must fit its stage."
                )
        year = split_year(owner, after, closure.example)
        refuse_shared_counts(owner, year, closure.example)
        shared = {symbol: closure.arguments[symbol] for symbol in closure.shared}
        return cls(str(processes), year, state, [], shared, max_count)

    def __call__(
        self, year: int, before: list[Any], inputs: Mapping[Variable, Any], held: Any, rng: Any
    ) -> list[NDArray[Any]]:
        """The new stages. ``held`` marks the draws that have reached a ceiling, and gains more."""
        values = dict(zip(self._state.values(), before, strict=True)) | dict(inputs)
        *after, is_held, invalid = self._simulate(values, len(held), rng)
        held |= is_held
        for (name, symbol), old, new in zip(self._state.items(), before, after, strict=True):
            is_lost = (np.isnan(new) & ~np.isnan(old)).reshape(len(new), -1).any(axis=1)
            invalid |= is_lost & (held | (name not in self._may_be_nan))
            kept = new[~invalid]
            if not is_real(symbol) and not (np.isfinite(kept) & (kept == kept.round())).all():
                raise ValueError(
                    f"In future year {year}, {self._title} leaves a fraction in the stage "
                    f"{name!r}, which is a count. Give whole numbers, or round them."
                )
        faulty = invalid & ~held
        if faulty.any():
            example = Evaluator(
                {v: np.asarray(x[faulty.argmax()], v.dtype) for v, x in values.items()}
            )
            raise ValueError(
                f"In future year {year}, {faulty.sum()} draws of {self._title} have invalid "
                f"parameters{first_fault(self._year, example)}."
            )
        for old, new in zip(before, after, strict=True):  # rates may fail far beyond the data
            new[invalid] = np.where(abs(new) > abs(old), new, old)[invalid]
        return after
