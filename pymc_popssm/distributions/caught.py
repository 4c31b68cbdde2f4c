"""The number of different animals that a study caught, given their abundance.

The likelihood of a capture study has two factors (Sanathanan 1972): each history, given that the
animal was caught at all; and how many were caught. Only the second involves the abundance, and it
is the same for every design: a binomial count. It is a variable of its own, so that it can be a
survey of a population, which every sampler knows how to weigh.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import Sum

from pymc_popssm import _compat
from pymc_popssm.compile.graphs import Evaluator, is_random, is_real, perform, placeholder, used
from pymc_popssm.distributions.likelihood import Array
from pymc_popssm.distributions.n_mixture import n_mixture, new_sites
from pymc_popssm.distributions.rates import shape_of
from pymc_popssm.dynamics import labels
from pymc_popssm.dynamics.arrays import digits
from pymc_popssm.dynamics.label_tags import refuse_misordered
from pymc_popssm.dynamics.labels import Dim
from pymc_popssm.dynamics.scan import for_each
from pymc_popssm.dynamics.structure import is_constant, is_whole
from pymc_popssm.dynamics.survey import Survey
from pymc_popssm.dynamics.variables import SurveyRV, stage_source


class Sessions:
    """The closed populations of a study, such as its years or its grids, and their abundances.

    Parameters
    ----------
    name : str
        That of the histories.
    abundance : unnamed distribution of counts, tensor_like or None
        One for all sessions, or one for each. What is certain to be whole is the abundance, and any
        other tensor its Poisson mean. None stands for a likelihood that is conditional on the
        number caught.
    given : list or None
        The labels of the sessions that have data, or None for a study of one. They are matched to
        the model's dim, so the abundance may have others too. ``range(n)`` counts by position.

    Attributes
    ----------
    size : int
        The number of sessions, with or without data.
    places : array of int
        Where each of the given sessions lies among those.
    dim : Dim or None
        Their labels, to match rates to.
    """

    def __init__(
        self, name: str, abundance: Any, given: Sequence[Any] | None, model: pm.Model
    ) -> None:
        self.name, self.model, self.is_single = name, model, given is None
        self._stages = [v for v in model.root.deterministics if stage_source(v) is not None]
        # Finding a stage's real values would compile its path.
        self._example = Evaluator({v: np.ones(v.type.shape, v.dtype) for v in self._stages})
        index = pd.Index([0] if given is None else list(given), tupleize_cols=False)
        self.dim = None if labels.is_default(index) else Dim("session", list(index), borrowed=True)
        if isinstance(abundance, labels.LABELLED):
            self.dim = self.dim and Dim("session", list(labels.unpacked(name, abundance)[1][0]))
            abundance = abundance.to_numpy()
        self.abundance = None if abundance is None else pt.as_tensor_variable(abundance)
        shape = () if abundance is None else np.shape(self._example(self.abundance))
        may_have_dim = shape not in ((), (1,)) if self.dim is None else self.dim.borrowed
        if may_have_dim:
            self.dim = self._model_dim(index, shape) or self.dim
        order = pd.Series(np.arange(len(index)), index)
        order = labels.matched(repr(name), order, [self.dim], gaps=True)
        self.size, self.places = len(order), np.argsort(order)[: len(index)]
        if shape not in ((), (1,), (self.size,)):
            raise ValueError(
                f"{name!r} has {self.size} session(s), but its abundance has shape {shape}. Select "
                "its entries, or give the data of each session under its label in the model."
            )
        refuse_misordered(
            f"The abundance of {name!r}", [self.abundance], [self.dim] if self.dim else []
        )

    def _model_dim(self, index: pd.Index, shape: tuple[int, ...]) -> Dim | None:
        """That of the abundance's entries; or else the one that the labels point to."""
        dims = labels.dims_of(self.model.root.coords)
        if shape not in ((), (1,)):
            dims = [d for d in dims if (len(d),) == shape]
            own = [d for d in self._dims_in(self.abundance) if (len(d),) == shape]
            if own or labels.is_default(index):
                return max(
                    own, key=lambda d: (labels.places(index, d.labels) >= 0).sum(), default=None
                )
        dims = [d for d in dims if len(d) == len(index) or labels.is_distinctive(index)]
        return next((d for d in dims if (labels.places(index, d.labels) >= 0).all()), None)

    def _dims_in(self, graph: Variable) -> list[Dim]:
        """Those of the model's variables that it is made of."""
        dims_of = self.model.root.named_vars_to_dims
        names = {name for v in ancestors([graph]) for name in dims_of.get(v.name, ())}
        return [d for d in labels.dims_of(self.model.root.coords) if d.name in names]

    def is_by_session(self, what: str, rate: Variable, n_occasions: int) -> bool:
        """Whether the dims of a vector show that it is by session, and not by occasion."""
        if self.dim is None or shape_of(rate) != (self.size,):
            return False
        dims = [d for d in self._dims_in(rate) if len(d) == self.size]
        alike = [d.name for d in dims if list(d.labels) == list(self.dim.labels)]
        is_clear = len(dims) == 1 and labels.is_distinctive(self.dim.labels)
        if alike and self.size == n_occasions and not is_clear:
            raise ValueError(
                f"The entries of `{what}` could be those of the sessions or of the occasions. "
                "Index it with `[:, None]` if it is by session, or `[None, :]` if by occasion."
            )
        return self.dim_name in alike

    @property
    def dim_name(self) -> str | None:
        """The sessions' dim in the model, if they have one."""
        is_own = self.dim is None or self.dim.borrowed or self.dim.name not in self.model.coords
        return None if is_own else self.dim.name  # type: ignore[union-attr]

    def register(self, caught: Any, seen: Variable) -> Variable:
        """Add the variable ``<name>_caught``.

        By session, ``caught`` is the number of animals, or NaN if there was no effort; and ``seen``
        is an animal's chance of being caught at all, or one chance for all sessions.
        """
        caught, seen = np.asarray(caught, float).reshape(self.size), pt.minimum(seen, 1.0)
        abundance, name = self.distribution(caught), f"{self.name}_caught"
        kind = type(abundance.owner.op)
        if used(self._stages, [abundance]) and kind in (pm.Poisson.rv_type, pm.Binomial.rv_type):
            rv, data, time = self._survey(name, abundance, caught, seen)
            data = pt.constant(data) if is_real(rv) else data.astype(rv.dtype)
            self.model.register_rv(rv, name, observed=data, dims=time and (time,))
        else:
            rate = pt.broadcast_to(seen, (self.size,))[:, None]
            dims = self.dim_name and (self.dim_name, f"{name}_column")
            if dims:
                self.model.add_coord(dims[1], length=1)
            op, params = n_mixture(name, abundance, rate, caught[:, None], None, self.model)
            # A new site's chance of capture is known only if all sessions have the same.
            new = None if seen.ndim else new_sites(abundance, seen, op.data, dims, self.model)
            rv = op.register(name, params, dims, self.model, new)
        rv.owner.op.sessions = self.description
        return rv

    @property
    def description(self) -> tuple[str, Dim | None, bool]:
        """For `n_mixture_abundance`: the name and dim of its result, and whether it has none."""
        name = self.dim_name or f"{self.name}_session"
        return (
            self.model.name_for(self.name),
            self.dim and Dim(name, self.dim.labels),
            self.is_single,
        )

    def distribution(self, caught: Any = 0) -> Variable:
        """That of the abundance. A constant is checked against the numbers ``caught``."""
        abundance: Variable = self.abundance
        if is_random(abundance) and abundance not in self.model.root.basic_RVs:
            return abundance
        if is_constant(abundance):
            sizes = np.broadcast_to(self._example(abundance), self.size)
            is_short = sizes < (caught if is_whole(abundance) else 0)
            if is_short.any():
                i, caught = is_short.argmax(), np.broadcast_to(caught, self.size)
                raise ValueError(
                    f"{self.name!r} has {digits(caught[i])} animals in session {i}, but an "
                    f"abundance of {digits(sizes[i])}."
                )
        return (
            pm.Binomial.dist(abundance, 1.0) if is_whole(abundance) else pm.Poisson.dist(abundance)
        )

    def _survey(
        self, name: str, abundance: Variable, caught: Array, seen: Variable
    ) -> tuple[Variable, Array, Any]:
        """The variable, its data and its dims. They are by the population's years, if each session
        reads one year's stages."""
        kind, params = type(abundance.owner.op), abundance.owner.op.dist_params(abundance.owner)
        cells, year = np.arange(self.size), _OneYear(self._stages, self._example)
        rows = [year.of(v, cells, (self.size,)) for v in (*params, seen)]
        if not year.is_found:
            year = _OneYear([], self._example)
            rows = [year.of(v, cells, (self.size,)) for v in (*params, seen)]
        times, dims = cells, self.dim_name
        if year.stages:
            times, dims = year.times, self.model.named_vars_to_dims[next(iter(year.stages)).name][0]
        years = tuple(self.model.coords.get(dims) or (self.dim.labels if self.dim else cells))
        data, source = np.full(len(years), np.nan), np.zeros(len(years), int)
        data[times], source[times] = caught, cells
        inputs = {row: stage for stage, row in year.stages.items()}
        is_plain = np.array_equal(source, cells)
        inputs |= {row: v if is_plain else v[source] for row, v in year.series.items()}
        series = [placeholder(row.dtype, (len(years), *row.type.shape)) for row in inputs]
        examples = {v: np.ones(v.type.shape, v.dtype) for v in (*inputs, *series, *year.shared)}
        examples |= {v: x / 2 for v, x in examples.items() if is_real(v)}
        *size, chance, found = rows
        dist = (pm.Binomial if kind is pm.Binomial.rv_type else pm.Poisson).dist(
            *size, chance * found
        )
        symbols = series, list(inputs), list(year.shared)
        survey = Survey(name, years, dist, (), *symbols, max(np.nanmax(data), 1.0), [], examples)
        op = CaughtRV(survey, rows, data, times)
        return op.variables([*inputs.values(), *year.shared.values()])[0], data, dims


class CaughtRV(SurveyRV):
    """The numbers caught, as a survey. ``parts`` are the parameters of a Poisson or a binomial
    abundance and then the chance of being caught, in its symbols. The sessions are in ``times``."""

    def __init__(self, survey: Survey, parts: list[Variable], data: Array, times: Array) -> None:
        super().__init__(survey, "Caught", "float64" if np.isnan(data).any() else "int64")
        self._parts, self._times, self._caught = parts, times, np.nan_to_num(data[times])
        self._was_sought = ~np.isnan(data[times])

    def missed(self, *inputs: Variable) -> tuple[Variable, Array, Array]:
        """A distribution of animals that were not caught; the session of each of its entries; and
        by session, the number that were, or NaN if the abundance is unknown."""
        survey = self.survey
        given = dict(zip(survey.rows + survey.shared, inputs, strict=True))
        *size, chance, seen = (
            v[self._times] for v in for_each(self._parts, given, len(survey.years))
        )
        seen = seen * self._was_sought
        if size:
            share = chance * (1 - seen) / pt.maximum(1 - chance * seen, 1e-300)
            missed = pm.Binomial.dist((size[0] - self._caught).astype("int64"), share.clip(0, 1))
        else:
            missed = pm.Poisson.dist(chance * (1 - seen))
        return missed, np.arange(len(self._times)), self._caught


class _OneYear:
    """Writes entries of a tensor, for each session, in the symbols of a single year.

    ``stages`` has the row of each stage that is read, at the ``times``. The rest is in ``series``,
    by session, and in ``shared``. ``is_found`` is false if some session reads several years, or
    through an operation that is not followed here.
    """

    def __init__(self, stages: list[Variable], example: Evaluator) -> None:
        self._all, self._example, self.is_found = stages, example, True
        self.stages: dict[Variable, Variable] = {}
        self.series: dict[Variable, Variable] = {}
        self.shared: dict[Variable, Variable] = {}
        self.times: Any = None

    def of(self, v: Variable, cells: Array, shape: tuple[int, ...]) -> Variable:
        """``cells`` has a row for each session, of flat places in ``v`` broadcast to this shape."""
        own = np.shape(self._example(v))
        numbered = np.arange(math.prod(own)).reshape(own)
        cells = np.broadcast_to(numbered, shape).ravel()[cells]
        if v in self._all:
            return self._of_stage(v, cells)
        if used(self._all, [v]):
            op, others = v.owner.op, v.owner.inputs[1:]
            if isinstance(op, Elemwise):
                return op(*(self.of(each, cells, own) for each in v.owner.inputs))
            if isinstance(op, (*_compat.TAKE_OPS, DimShuffle, Sum)) and not used(self._all, others):
                return self._of_part(v, cells)
            self.is_found = False
        row = placeholder(v.dtype, cells.shape[1:])
        if (cells == cells[0]).all() and (len(cells) > 1 or self._all):
            self.shared[row] = v.ravel()[cells[0]]
        else:
            self.series[row] = v if np.array_equal(cells, numbered) else v.ravel()[cells]
        return row

    def _of_part(self, v: Variable, cells: Array) -> Variable:
        """For a tensor that selects or adds up the entries of another."""
        op, (whole, *index) = v.owner.op, v.owner.inputs
        shape = np.shape(self._example(whole))
        numbered = np.arange(math.prod(shape)).reshape(shape)
        if isinstance(op, Sum):
            axes = range(len(shape)) if op.axis is None else op.axis
            last = np.moveaxis(numbered, list(axes), list(range(-len(axes), 0)))
            terms = last.reshape(np.size(self._example(v)), -1)[cells]
            return self.of(whole, terms, shape).sum(-1)
        self.is_found &= is_constant(*index)
        taken = perform(v.owner, [numbered, *map(self._example, index)])[0]
        return self.of(whole, np.ravel(taken)[cells], shape)

    def _of_stage(self, stage: Variable, cells: Array) -> Variable:
        shape = stage.type.shape[1:]
        times, within = np.divmod(cells, math.prod(shape))
        if self.times is None:
            self.times = times.reshape(len(cells), -1)[:, 0]
        self.is_found &= bool((self.times == times.T).all() and (within == within[0]).all())
        self.is_found &= len(set(self.times)) == len(cells)
        self.is_found &= all(v.type.shape[0] == stage.type.shape[0] for v in self.stages)
        row = self.stages.setdefault(stage, placeholder(stage.dtype, shape))
        return row.ravel()[within[0]] if shape or within.ndim > 1 else row
