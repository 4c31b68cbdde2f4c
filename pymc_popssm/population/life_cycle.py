"""A transition written as an ordered list of processes."""

import abc
import functools
import html
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import pytensor.tensor as pt
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors

from pymc_popssm.dynamics.structure import is_whole
from pymc_popssm.dynamics.year import Taken
from pymc_popssm.population.rates import Year, describe, names
from pymc_popssm.population.stages import State


def may_be_whole(value: Variable) -> bool:
    """Whether it holds whole numbers, if the stages, inputs and data that it is made of do."""
    given = [v for v in ancestors([value]) if v.owner is None and not isinstance(v, Constant)]
    return is_whole(value, given)


class Process(abc.ABC):
    """One thing that happens to the animals in a year. Subclass it and define `apply`.

    Examples
    --------
    >>> class Flood(ps.Process):
    ...     def __init__(self, stage, chance):
    ...         self.stage, self.chance = stage, chance
    ...
    ...     def apply(self, n, year):
    ...         spared = pm.Binomial.dist(1, 1 - year.value(self.chance))
    ...         return {self.stage: spared * n[self.stage]}
    >>> Flood("eggs", 0.1)
    Flood(stage=eggs, chance=0.1)
    """

    @abc.abstractmethod
    def apply(self, n: Mapping[str, Variable], year: Year) -> Mapping[str, Any]:
        """The new value of each stage that the process changes.

        Parameters
        ----------
        n : dict
            The stages as the previous process left them.
        year : Year
            ``year.value(rate)`` is this year's value of a rate; ``year.start`` holds the stages
            at the start of the year, and ``year.inputs`` the inputs.
        """

    def _taken(self, n: Mapping[str, Variable], after: Mapping[str, Variable]) -> list[Taken]:
        """What a forecast reports of it, from the stages before it and those that it changed."""
        return []

    def _settings(self) -> str:
        shown = {k: v for k, v in vars(self).items() if v is not None and v is not False}
        return ", ".join(f"{k}={describe(v)}" for k, v in shown.items() if not k.startswith("_"))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._settings()})"


class LifeCycle:
    """Processes that act in order on named stages, for use as a population's transition.

    Parameters
    ----------
    stages : list of str
        The stages, which must be those of the population's initial state.
    processes : list of Process
        What happens between one year's census and the next.

    Examples
    --------
    >>> ps.LifeCycle(
    ...     ["young", "adult"],
    ...     [
    ...         ps.Survival({"young": 0.3, "adult": 0.8}),
    ...         ps.Ageing(["young", "adult"]),
    ...         ps.Birth("adult", into="young", rate=0.7),
    ...     ],
    ... )
    LifeCycle of young, adult
      1. Survival(rates={young: 0.3, adult: 0.8})
      2. Ageing(stages=[young, adult])
      3. Birth(parents=adult, into=young, rate=0.7)
    """

    def __init__(self, stages: Sequence[str], processes: Sequence[Process]) -> None:
        self.stages, self.processes = tuple(names(stages)), tuple(processes)
        if not self.stages or len(set(self.stages)) != len(self.stages):
            raise ValueError(f"A life cycle needs distinct stages, not {list(self.stages)}.")
        for process in self.processes:
            if not isinstance(process, Process):
                raise TypeError(f"A life cycle takes Process objects, not {process!r}.")

    def __call__(self, n: Mapping[str, Any], /, **inputs: Any) -> dict[str, Variable]:
        """This year's stages, from last year's."""
        start = n if isinstance(n, State) else State("life cycle", n)
        odd = sorted(set(n) ^ set(self.stages))
        if odd:
            lacking = "life cycle" if odd[0] in n else "initial state"
            raise ValueError(f"The {lacking} of {start.population!r} lacks the stage {odd[0]!r}.")
        after, taken = self._after(start, inputs, start.integers)
        # A biomass may start at a whole number. The year's end shows that it is no count.
        counts = {stage for stage in start.integers if may_be_whole(after[stage])}
        if counts != set(start.integers):
            after, taken = self._after(start, inputs, counts)
        start.taken += taken
        return after

    def _after(
        self, start: State, inputs: Any, integers: Collection[str]
    ) -> tuple[dict[str, Variable], list[Taken]]:
        state = {stage: pt.as_tensor_variable(start[stage]) for stage in self.stages}
        view = functools.partial(State, start.population, histories=start.histories)
        year = Year(view(state), inputs, start.labelling)
        taken = []
        for process in self.processes:
            before = view(state, integers=integers)
            changes = process.apply(before, year)
            if not isinstance(changes, Mapping):
                raise TypeError(f"{process!r} must return a dict of the stages that it changes.")
            for stage, value in changes.items():
                if stage not in state:
                    raise ValueError(f"{process!r} sets {stage!r}, which is not a stage.")
                state[stage] = pt.as_tensor_variable(value)
            taken += process._taken(before, {stage: state[stage] for stage in changes})
        return state, taken

    def __repr__(self) -> str:
        lines = [f"  {i}. {process!r}" for i, process in enumerate(self.processes, start=1)]
        return "\n".join([f"LifeCycle of {', '.join(self.stages)}", *lines])

    def _repr_html_(self) -> str:
        cell = '<td style="text-align: left">{}</td>'
        rows = [
            "".join(cell.format(html.escape(str(v))) for v in (i, type(p).__name__, p._settings()))
            for i, p in enumerate(self.processes, start=1)
        ]
        stages = html.escape(", ".join(self.stages))
        body = "".join(f"<tr>{row}</tr>" for row in rows)
        return f"<p><b>Life cycle</b> of {stages}</p><table>{body}</table>"
