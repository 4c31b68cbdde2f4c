"""How plain ``pm.sample()`` questions a step, and sets it to work beside others.

A sampler joins by defining the hooks of `PopulationStep` that a `Candidate` calls. Nothing else
calls those hooks, and none of this is public.
"""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable

from pymc_popssm.samplers.shared.base import PopulationStep, Trial, Values
from pymc_popssm.samplers.shared.conditional import Point


class Candidate:
    """A step that can start. If it cannot, building it raises a ``ValueError`` that says why.

    ``near`` is a point that another sampler has found, where the step's own search may begin.
    """

    #: The step that finds starts for those that cannot. `samplers.automatic` chooses it.
    starter: ClassVar[type[PopulationStep]]

    def __init__(
        self,
        kind: Any,
        vars: Sequence[Variable] | None,
        near: Point | None = None,
        **options: Any,
    ) -> None:
        self.step: PopulationStep = kind.__new__(kind, vars, **options)
        self.step._near = near
        kind.__init__(self.step, vars, **options)

    @classmethod
    def for_starting(cls, model: pm.Model, point: Point) -> "Candidate":
        return cls(cls.starter, None, model=model, initial_point=point)

    def trial(self) -> Trial:
        """How well the step would do on this model. The answer is seeded."""
        return self.step._trial()

    def start(self, point: Point, rng: np.random.Generator) -> Values:
        """A dispersed, possible point, for a chain of other steps."""
        return self.step._disperse(point, rng)

    def taking_turns(self) -> PopulationStep:
        """The step, set to do one share of the work of a `Cycle`."""
        self.step._take_turns()
        return self.step
