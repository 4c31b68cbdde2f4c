"""The built-in processes of a life cycle.

Every rate is a number or tensor, the name of one of the population's inputs, a `BevertonHolt` or
`Ricker` rate, or a function ``rate(n, **inputs)`` of the stages at the start of the year. In a
forecast's scenario it may also be a `Rule`, or have a row for each future year.

Where each animal of a count has some probability, a real stage such as a biomass has that share.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_popssm.compile.graphs import Evaluator, is_real
from pymc_popssm.distributions.movement import MovementMultinomial
from pymc_popssm.dynamics.labels import LABELLED
from pymc_popssm.dynamics.structure import is_constant, is_whole
from pymc_popssm.dynamics.year import Taken
from pymc_popssm.population.life_cycle import Process, may_be_whole
from pymc_popssm.population.rates import Rate, Year, names

Stages = Mapping[str, Variable]


def _exactly_one(process: Process, *options: str) -> None:
    if sum(getattr(process, option) is not None for option in options) != 1:
        choices = " and ".join(f"`{option}`" for option in options)
        raise ValueError(f"{type(process).__name__} takes exactly one of {choices}.")


def _distinct(process: Process, stages: Sequence[str | None]) -> None:
    if len(set(stages)) != len(stages):
        raise ValueError(f"{process!r} names a stage twice.")


def _not_negative(process: Process, number: Any, verb: str) -> None:
    is_fixed = isinstance(number, (int, float, list, np.ndarray, *LABELLED))
    if is_fixed and (np.asarray(number) < 0).any():
        raise ValueError(f"{process!r}: the number to {verb} cannot be negative.")


def _is_count(n: Stages, stage: str) -> bool:
    """A stage that starts as a count stays one if it is only held in reals."""
    return is_whole(n[stage]) or (stage in getattr(n, "integers", ()) and may_be_whole(n[stage]))


def _checked(process: Process, shares: Variable, is_valid: Variable) -> Variable:
    """NaN for shares that are not valid, as a draw with such probabilities would be."""
    if is_constant(is_valid) and not np.all(Evaluator()(is_valid)):
        raise ValueError(f"{process!r}: shares must lie in [0, 1], and those of a whole sum to 1.")
    return pt.switch(is_valid, shares, np.nan)


def _part(process: Process, n: Stages, stages: str | Sequence[str], chance: Variable) -> Variable:
    """Of the sum of some stages: a binomial draw of a count, or that share of a real."""
    total = sum((n[stage] for stage in names(stages)[1:]), n[names(stages)[0]])
    if all(_is_count(n, stage) for stage in names(stages)):
        return pm.Binomial.dist(total, chance)
    return total * _checked(process, chance, (chance >= 0) & (chance <= 1))


@dataclasses.dataclass(repr=False, eq=False)
class Survival(Process):
    """Each animal survives independently.

    Parameters
    ----------
    rates : dict
        The probability of surviving, by stage. Stages left out all survive.
    """

    rates: Mapping[str, Rate]

    def apply(self, n: Stages, year: Year) -> dict[str, Any]:
        return {s: _part(self, n, s, year.value(rate, s)) for s, rate in self.rates.items()}


@dataclasses.dataclass(repr=False, eq=False)
class Ageing(Process):
    """Every animal moves to the next age class. The first class empties and the last accumulates.

    Parameters
    ----------
    stages : list of str
        The age classes, youngest first.
    last_dies : bool, default False
        Whether animals leave the last class instead of staying in it.
    """

    stages: Sequence[str]
    last_dies: bool = dataclasses.field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        if len(names(self.stages)) < 2:
            raise ValueError(f"Ageing needs two or more stages, not {self.stages!r}.")
        _distinct(self, self.stages)

    def apply(self, n: Stages, year: Year) -> dict[str, Any]:
        first, *older = self.stages
        aged = {new: n[old] for old, new in zip(self.stages, older, strict=False)}
        if not self.last_dies:
            aged[older[-1]] += n[older[-1]]
        return {first: pt.zeros_like(n[first]), **aged}


@dataclasses.dataclass(repr=False, eq=False)
class SexAssignment(Process):
    """The animals of an unsexed stage each turn out female or male, and leave that stage.

    Parameters
    ----------
    stage : str
        The unsexed animals.
    females : str
        The stage that females join. It may be ``stage`` itself.
    males : str, optional
        The stage that males join. By default they leave the model.
    female_share : rate, default 0.5
        The probability of being female.
    """

    stage: str
    females: str
    males: str | None = None
    female_share: Rate = dataclasses.field(default=0.5, kw_only=True)

    def __post_init__(self) -> None:
        _distinct(self, [self.females, self.males])

    def apply(self, n: Stages, year: Year) -> dict[str, Any]:
        females = _part(self, n, self.stage, year.value(self.female_share, self.stage))
        changes = {self.stage: pt.zeros_like(n[self.stage])}
        for stage, animals in ((self.females, females), (self.males, n[self.stage] - females)):
            if stage is not None:
                changes[stage] = animals if stage == self.stage else n[stage] + animals
        return changes


@dataclasses.dataclass(repr=False, eq=False)
class Maturation(Process):
    """Each animal of one stage moves to another with some probability.

    Parameters
    ----------
    stage, into : str
        The stage that maturing animals leave, and the one that they join.
    probability : rate
    """

    stage: str
    into: str
    probability: Rate

    def __post_init__(self) -> None:
        _distinct(self, [self.stage, self.into])

    def apply(self, n: Stages, year: Year) -> dict[str, Any]:
        matured = _part(self, n, self.stage, year.value(self.probability, self.stage))
        return {self.stage: n[self.stage] - matured, self.into: n[self.into] + matured}


@dataclasses.dataclass(repr=False, eq=False)
class Birth(Process):
    """Young are added to a stage.

    Parameters
    ----------
    parents : str or list of str
        The stages that breed.
    into : str
        The stage that the young join.
    rate : rate, optional
        The mean number of young for each parent, whose total is Poisson.
    probability : rate, optional
        Instead of ``rate``: the probability that a parent has its single young.
    """

    parents: str | Sequence[str]
    into: str
    _: dataclasses.KW_ONLY
    rate: Rate | None = None
    probability: Rate | None = None

    def __post_init__(self) -> None:
        _exactly_one(self, "rate", "probability")

    def apply(self, n: Stages, year: Year) -> dict[str, Any]:
        if self.rate is not None:
            parents = sum(n[stage] for stage in names(self.parents))
            young = pm.Poisson.dist(parents * year.value(self.rate, self.into))
        else:
            young = _part(self, n, self.parents, year.value(self.probability, self.into))
        return {self.into: n[self.into] + young}


@dataclasses.dataclass(repr=False, eq=False)
class Immigration(Process):
    """A Poisson number of animals arrives, independently in each element of the stage.

    Parameters
    ----------
    into : str
        The stage that immigrants join.
    rate : rate
        The mean number of arrivals.
    per : str or list of str, optional
        Makes ``rate`` the mean for each animal that these stages held at the start of the year.
    """

    into: str
    rate: Rate
    per: str | Sequence[str] | None = dataclasses.field(default=None, kw_only=True)

    def apply(self, n: Stages, year: Year) -> dict[str, Any]:
        residents = 1 if self.per is None else sum(year.start[s] for s in names(self.per))
        mean = residents * year.value(self.rate, self.into)
        return {self.into: n[self.into] + pm.Poisson.dist(mean, shape=n[self.into].shape)}


@dataclasses.dataclass(repr=False, eq=False)
class Release(Process):
    """A known number of animals, or a known amount, is added to a stage.

    Parameters
    ----------
    into : str
    number : rate
        Rounded if the stage is a count. It is usually the name of an input, with a number for each
        interval.
    """

    into: str
    number: Rate

    def __post_init__(self) -> None:
        _not_negative(self, self.number, "release")

    def apply(self, n: Stages, year: Year) -> dict[str, Any]:
        number = year.value(self.number, self.into)
        if is_real(number) and is_whole(n[self.into]):
            number = pt.round(number).astype("int64")
        return {self.into: n[self.into] + number}

    def _taken(self, n: Stages, after: Stages) -> list[Taken]:
        return [Taken("release", self.into, after[self.into] - n[self.into])]


@dataclasses.dataclass(repr=False, eq=False)
class Harvest(Process):
    """Animals are removed from a stage.

    Parameters
    ----------
    stage : str
    probability : rate, optional
        The probability that each animal is taken, or the share of a real stage.
    number : rate, optional
        Instead of ``probability``: the number or the amount to take, rounded if the stage is a
        count. If there is less, all is taken.
    record : str, optional
        A stage that is set to the number taken, so that it can be observed.
    """

    stage: str
    _: dataclasses.KW_ONLY
    probability: Rate | None = None
    number: Rate | None = None
    record: str | None = None

    def __post_init__(self) -> None:
        _exactly_one(self, "probability", "number")
        _distinct(self, [self.stage, self.record])
        _not_negative(self, self.number, "take")

    def apply(self, n: Stages, year: Year) -> dict[str, Any]:
        present = n[self.stage]
        if self.probability is not None:
            taken = _part(self, n, self.stage, year.value(self.probability, self.stage))
        elif not is_whole(present):
            taken = pt.maximum(pt.minimum(present, year.value(self.number, self.stage)), 0)
        else:
            number = pt.round(1.0 * year.value(self.number, self.stage))
            taken = pt.minimum(present, pt.maximum(number, 0)).astype(present.dtype)
        return {self.stage: present - taken} | ({self.record: taken} if self.record else {})

    def _taken(self, n: Stages, after: Stages) -> list[Taken]:
        return [Taken("harvest", self.stage, n[self.stage] - after[self.stage])]


@dataclasses.dataclass(repr=False, eq=False)
class Movement(Process):
    """The animals of a stage move between regions, which are its last axis.

    Parameters
    ----------
    stage : str
    transition : rate
        A matrix whose row i holds the probability of each destination from region i.
    per_origin : bool, default False
        Whether to draw one multinomial for each origin, or one for all; see `MovementMultinomial`.
    """

    stage: str
    transition: Rate
    per_origin: bool = dataclasses.field(default=False, kw_only=True)

    def apply(self, n: Stages, year: Year) -> dict[str, Any]:
        present, shares = n[self.stage], year.value(self.transition, self.stage, is_matrix=True)
        if not _is_count(n, self.stage):
            is_valid = (shares >= 0) & pt.isclose(shares.sum(-1, keepdims=True), 1)
            return {self.stage: (present[..., None] * _checked(self, shares, is_valid)).sum(-2)}
        moved = MovementMultinomial.dist(present, shares, per_origin=self.per_origin)
        return {self.stage: moved.sum(axis=-2) if self.per_origin else moved}
