"""Take a population's stages to new ones, for all draws at once."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pytensor.graph.basic import Variable

from pymc_popssm.compile.graphs import Evaluator, is_real, used
from pymc_popssm.dynamics.faults import first_fault
from pymc_popssm.dynamics.year import YearGraph
from pymc_popssm.samplers.filters.view import PopulationView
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
        self._title, self._year, self._state, self.taken = title, year, state, year.taken
        year = YearGraph(year.draws, [*year.stages, *(each.amount for each in year.taken)])
        self.rows = rows
        self.shared = {v: shared[v] for v in used(list(shared), year.graphs)}
        self._simulate = HeldSimulator(year, list(state.values()), [*rows, *self.shared], max_count)

    @classmethod
    def of_transition(cls, population: PopulationView, max_count: float) -> "YearStep":
        dynamics = population.dynamics
        state = dict(zip(dynamics.state_names, dynamics.state, strict=True))
        shared = dict(zip(dynamics.shared, population.inputs[len(dynamics.rows) :], strict=True))
        return cls(
            repr(dynamics.name), dynamics.transition, state, dynamics.rows, shared, max_count
        )

    def __call__(
        self, year: int, before: list[Any], inputs: Mapping[Variable, Any], held: Any, rng: Any
    ) -> list[NDArray[Any]]:
        """The new stages, and then what was taken. ``held`` marks the draws that have reached a
        ceiling, and gains more."""
        values = dict(zip(self._state.values(), before, strict=True)) | dict(inputs)
        *after, is_held, invalid = self._simulate(values, len(held), rng)
        after, taken = after[: len(before)], after[len(before) :]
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
        return after + [np.where(invalid, 0, amount.T).T for amount in taken]
