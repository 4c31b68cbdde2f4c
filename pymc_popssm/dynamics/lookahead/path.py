"""A population's dynamics with every draw informed by the later data, and their reference."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable

from pymc_popssm.compile.graphs import is_real, placeholder
from pymc_popssm.compile.lowering import Lowering, Value
from pymc_popssm.compile.ops import OwnOp
from pymc_popssm.compile.recurrence import Tensors
from pymc_popssm.dynamics.dynamics import Dynamics
from pymc_popssm.dynamics.lookahead.draws import InformedYear
from pymc_popssm.dynamics.lookahead.elimination import Eliminate, Plan
from pymc_popssm.dynamics.lookahead.linearised import LinearisedYear
from pymc_popssm.dynamics.scan import Symbols
from pymc_popssm.dynamics.structure import kinks_of
from pymc_popssm.dynamics.survey import FilteredSurvey
from pymc_popssm.errors import Refusal

#: The nanoseconds that a gradient takes for a multiplication of the filter, a probe and a node.
_EACH_PRODUCT, _EACH_PROBE, _EACH_NODE = 2.0, 5.0, 60.0
#: A plan has a table of all pairs of a year's variables, which this many fit into 32 MB.
_MOST_VARIABLES = 2000


class _FiniteGradient(OwnOp):
    """The identity, with zero for a gradient that is not finite. Some parameters may make a year
    undefined at the reference, and yet not at the path that goes with them."""

    __props__ = ()

    def make_node(self, x: Variable) -> Apply:
        return Apply(self, [x], [x.type()])

    def record(self, lowering: Lowering, args: list[Value], wanted: Sequence[bool]) -> list[Any]:
        return args

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> Tensors:
        return [pt.switch(abs(cotangents[0]) < np.inf, cotangents[0], 0.0)]


def _check_applies(dynamics: Dynamics, streams: Sequence[FilteredSurvey]) -> None:
    symbols = [*dynamics.state * 2, *(draw.value for draw in dynamics.transition.draws)]
    symbols += [stream.survey.datum for stream in streams]
    if sum(math.prod(v.type.shape) for v in symbols) > _MOST_VARIABLES:
        raise Refusal("A year has too many numbers.")
    if any(draw.levels for draw in dynamics.draws):
        raise Refusal("A draw with only a few levels has no reference value.")
    # A survey that rules counts out makes a proposal so narrow that a wrong slope would hide paths.
    hard = [(s.survey.counted, list(s.stages)) for s in streams if s.survey.counted is not None]
    hard += [(s.survey.binomial[0], list(s.stages)) for s in streams if s.survey.binomial]
    if not hard:
        return
    for year in (dynamics.initial, dynamics.transition):
        symbols = [*dynamics.state, *(draw.value for draw in year.draws)]
        pairs = zip(dynamics.state, year.stages, strict=True)
        hard += [(stage, symbols) for v, stage in pairs if not is_real(v)]
    if any(kinks_of(graph, symbols) != [] for graph, symbols in hard):
        raise Refusal("A survey rules counts out, and they are not linear in the draws.")


def _has_logs(dynamics: Dynamics) -> bool:
    """Whether logarithms may straighten the real stages. They cannot, if those are linear in draws
    that are themselves linear in their latent normals."""
    year = dynamics.transition
    symbols = [*dynamics.state, *(draw.value for draw in year.draws)]
    reals = [stage for v, stage in zip(dynamics.state, year.stages, strict=True) if is_real(v)]
    is_linear = all(kinks_of(stage, symbols) == [] for stage in reals)
    return not is_linear or any(draw.law().log_moments() is not None for draw in year.draws)


class LookAhead:
    """``dynamics`` takes what `inputs` makes of those of the ``plain`` dynamics, whose symbols must
    include the surveys'. Raises `Refusal` where it does not apply.

    The reference is three inputs of a program:

    ``centres``
        the values of the draws, and then of the stages
    ``is_curved``
        for each of those arrays, which of a year's entries are measured on its entry of ``curves``
    ``trust``
        one; or zero, to ignore the surveys when there is no reference yet
    """

    def __init__(
        self, plain: Dynamics, streams: Sequence[FilteredSurvey], examples: Mapping[Variable, Any]
    ) -> None:
        _check_applies(plain, streams)
        self._plain, years = plain, (plain.initial, plain.transition)
        given = plain.state, streams, examples, _has_logs(plain)
        self._linearised = [LinearisedYear(year, *given) for year in years]
        message = self._linearised[1].nodes.lasting_message()
        self._plans = [Plan(each.nodes, message) for each in self._linearised]
        if not message.any() and not any(p.pairs.any() for p in self._plans):
            raise Refusal("No survey has a mean and a variance.")
        symbols = [*(draw.value for draw in plain.draws), *plain.state]
        shapes = [*map(plain.value_shape, plain.draws)]
        shapes += [(len(plain.years), *v.type.shape) for v in plain.state]
        self.centres = [placeholder("float64", shape) for shape in shapes]
        self.is_curved = [placeholder("float64", v.type.shape) for v in symbols]
        self.trust = placeholder("float64", ())
        first, later = self._linearised
        self.curves = [c.curve for c in first.drawn + later.drawn + later.after]
        yearly = _EACH_PRODUCT * self._plans[1].work + _EACH_PROBE * self._plans[1].n_probes
        #: Roughly the nanoseconds of a gradient.
        self.cost = len(plain.years) * (yearly + _EACH_NODE * len(later.nodes.variables))

        parts = zip(years, self._linearised, self._plans, strict=True)
        self._years = [InformedYear(year, plain.state, own, plan) for year, own, plan in parts]
        self._own = [[*self._centred(i), *year.symbols] for i, year in enumerate(self._years)]
        n = len(plain.years) - 1
        self.dynamics = dataclasses.replace(
            plain,
            initial=self._years[0],
            transition=self._years[1],
            series=plain.series
            + [placeholder("float64", (n, *v.type.shape)) for v in self._own[1]],
            rows=plain.rows + self._own[1],
            shared=plain.shared + self._own[0],
        )

    def _centred(self, which: int) -> Symbols:
        """The centres of the first year, or of the later ones, with a leading axis of years."""
        arrays = [
            (v, self.is_curved[i] * (v > 0 if self.curves[i] == "log" else pt.ones_like(v)))
            for i, v in enumerate(self.centres)
        ]
        n_first, n_draws = len(self._plain.initial.draws), len(self._plain.draws)
        stages, year = arrays[n_draws:], self._linearised[which]
        parts: Sequence[tuple[Any, slice | None]]
        if which:
            parts = (
                (stages, slice(-1)),
                (arrays[n_first:n_draws], slice(None)),
                (stages, slice(1, None)),
            )
        else:
            parts = (stages, slice(1)), (arrays[:n_first], None), (stages, slice(1))
        given = [[v[rows] for v in centre] for group, rows in parts for centre in group]
        pairs = zip(year.before + year.drawn + year.after, given, strict=True)
        return {v: x for c, own in pairs for v, x in zip((c.value, c.is_curved), own, strict=True)}

    def inputs(self, plain_inputs: Tensors, smooth: bool) -> Tensors:
        plain, n_rows = self._plain, len(self._plain.rows)
        guarded = [_FiniteGradient()(v) if is_real(v) else v for v in plain_inputs]
        shared = dict(zip(plain.shared, guarded[n_rows:], strict=True))
        given = shared, shared | dict(zip(plain.rows, guarded, strict=False))
        n_message = self._plans[1].n_message
        message, found = pt.constant(np.zeros(n_message)), []
        for which, n_years in (1, len(plain.years) - 1), (0, 1):
            plan, centres = self._plans[which], self._centred(which)
            probes = self._linearised[which].probes(
                plan.colours, given[which] | centres, n_years, self.trust, smooth
            )
            picks = [*self._years[which].picks, np.arange(n_message)]
            _, *picked, messages = Eliminate(plan, picks)(*probes, message)
            message = messages[0]
            found.append([*centres.values(), *picked])
        later, first = found
        return [*plain_inputs[:n_rows], *later, *plain_inputs[n_rows:], *(v[0] for v in first)]
