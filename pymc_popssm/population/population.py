"""The model block that users write."""

import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from pytensor.graph.basic import Variable

from pymc_popssm.compile import numba_backend  # noqa: F401  (registers our operations)
from pymc_popssm.compile.graphs import is_real, used
from pymc_popssm.distributions.tables import check_years
from pymc_popssm.dynamics import arrays, labels
from pymc_popssm.dynamics.dynamics import Dynamics
from pymc_popssm.dynamics.faults import check_fixed_parameters
from pymc_popssm.dynamics.gaps import with_gaps_found
from pymc_popssm.dynamics.label_tags import refuse_misordered
from pymc_popssm.dynamics.labels import Dim
from pymc_popssm.dynamics.records import positions
from pymc_popssm.dynamics.tracing import Closure
from pymc_popssm.dynamics.variables import PathRV
from pymc_popssm.io.years import disorder
from pymc_popssm.population.coordinates import Coordinates, Dims
from pymc_popssm.population.joining import join
from pymc_popssm.population.labelling import is_by_end
from pymc_popssm.population.lags import Lags
from pymc_popssm.population.observer import Observer
from pymc_popssm.population.rates import Rate
from pymc_popssm.population.stages import State, check_size, trace_arrivals, trace_dynamics
from pymc_popssm.population.steps import Steps
from pymc_popssm.population.vital_rates import WithRates, by_interval

_EVERY_YEAR = (
    "List every year once and in order, as `range(first, last + 1)` does; those that labelled "
    "data leave out then have no survey. If longer steps are meant, number them 0, 1, 2, ..."
)


def _needs(function: Any) -> list[str]:
    """The arguments that a function cannot do without."""
    parameters = inspect.signature(function).parameters.values() if callable(function) else []
    named = (p for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD))
    return [p.name for p in named if p.default is p.empty]


class Population:
    """An unseen population that changes from year to year, as a block of a PyMC model.

    Each stage becomes the model variable ``{name}_{stage}``, with dims ``(time, *dims)``.

    Parameters
    ----------
    name : str
        The prefix of the population's variables.
    initial : dict or callable
        The first year: a dict from stage names to draws (``pm.Poisson.dist(20)``), tensors or
        numbers, or a function that returns one. The function gets that year's row of any of the
        ``inputs`` that it names.
    transition : callable or LifeCycle
        ``transition(n, **inputs)`` takes last year's stages, as a dict, and returns this year's.
        It may chain draws, and use any variable of the model.
    time : str
        The model coordinate that lists the T years, in order and with none left out.
    inputs : dict, optional
        Arrays, tables or tensors of T - 1 rows. Row t takes year t to year t + 1, and may be
        labelled by either. An input that ``initial`` names has T rows, one for each year, and the
        transition into a year gets that year's.
    rates : dict, optional
        Vital rates that depend on the stages, by name: each a `BevertonHolt`, a `Ricker`, or a
        function of last year's stages and of any inputs that it names. The transition gets each as
        it would an input. ``population[name]`` has its T - 1 values, for an m-array or other data,
        and `ltre` reports it.
    interval : str, optional
        The model coordinate of length T - 1 that year effects carry.
    dims : str, tuple of str or dict, optional
        The dims of every stage, or a dict of them by stage.
    first_year : array_like, dict or pandas.Series, optional
        For sites that join in different years: each site's first, as a label of ``time``. A site's
        stages are zero before then, and are drawn from ``initial`` in that year.
    lags : dict, optional
        By stage, how many of its values a step may read. With ``{"adult": 3}`` those are
        ``n["adult", -2]``, ``n["adult", -1]`` and ``n["adult"]``, and ``initial`` gives all three,
        oldest first and ending with the first year's. `observe` may read them too.
    steps : int, optional
        How many times the transition runs between two times, each with that interval's inputs. It
        may take ``dt``, a step's length in the units of ``time``, and ``step``, which counts from
        0 in each interval. Lags then count steps.
    model : pymc.Model, optional
        Defaults to the model in context.

    Examples
    --------
    >>> with pm.Model(coords={"year": range(2000, 2004)}):
    ...     survival = pm.Beta("survival", 8, 2)
    ...     deer = ps.Population(
    ...         "deer",
    ...         initial={"adult": pm.Poisson.dist(200)},
    ...         transition=lambda n: {
    ...             "adult": pm.Binomial.dist(n["adult"], survival) + pm.Poisson.dist(40)
    ...         },
    ...         time="year",
    ...     )
    ...     count = deer.observe(
    ...         "count", lambda n: pm.Poisson.dist(n["adult"]), observed=[190, 215, np.nan, 204]
    ...     )
    >>> deer["adult"].type.shape
    (4,)
    """

    def __init__(
        self,
        name: str,
        initial: Mapping[str, Any] | Callable[..., Mapping[str, Any]],
        transition: Callable[..., Mapping[str, Any]],
        *,
        time: str,
        inputs: Mapping[str, Any] | None = None,
        rates: Mapping[str, Rate] | None = None,
        interval: str | None = None,
        dims: Dims | Mapping[str, Dims] = None,
        first_year: Any = None,
        lags: Mapping[str, int] | None = None,
        steps: int | None = None,
        model: pm.Model | None = None,
    ) -> None:
        self._model = model = pm.modelcontext(model)
        self._name, self._time = name, time
        self._coords = Coordinates(model, name, time)
        self._years = years = self._coords.years
        self._check_time(interval)
        if not callable(transition):
            raise TypeError(f"The transition of {name!r} must be a function or a LifeCycle.")

        self._steps = Steps(name, steps, years)
        held = Lags(name, lags, time, years[0], self._steps.length)

        closure = Closure(model)
        # The stages are not known yet, so "" stands for any that `dims` does not name.
        declared = {"": None, **dims} if isinstance(dims, Mapping) else {"": dims}
        self._labelling = self._coords.labelling_of(declared, time, interval)
        rows, first_rows, gaps = self._add_inputs(closure, inputs or {}, _needs(initial), interval)
        arguments = rows | self._steps.arguments(transition, rows, closure)

        def first(given: Mapping[str, Variable]) -> Mapping[str, Any]:
            return (
                initial(**{key: given[key] for key in first_rows}) if callable(initial) else initial
            )

        def shapes_of(stages: list[str]) -> dict[str, tuple[int, ...]]:
            self._dims = self._dims_by_stage(dims, stages)
            return {stage: self._coords.shape(names) for stage, names in self._dims.items()}

        in_year_one = functools.partial(first, first_rows)
        tracing = closure, self._labelling, held
        if rates:
            transition = WithRates(name, transition, rates, list(arguments), self._steps.n, closure)
        dynamics = trace_dynamics(
            name, self._steps.labels, in_year_one, transition, arguments, shapes_of, *tracing
        )
        dynamics.steps = self._steps.n
        dynamics.clock = None if "step" in rows else arguments.get("step")
        dynamics.rates = transition.graphs if isinstance(transition, WithRates) else {}
        starts = np.zeros(1, int)
        if first_year is not None:
            starts, site_of = self._first_years(first_year, dynamics.stages)
            if starts.any():
                arrivals = trace_arrivals(dynamics, functools.partial(first, rows), *tracing)
                join(dynamics, arrivals, starts * dynamics.steps, site_of, closure)
        self._check_gaps(gaps, starts)
        read = used(list(rows.values()), [*dynamics.transition.graphs, *dynamics.rates.values()])
        unread = [key for key, row in rows.items() if row not in read and key not in first_rows]
        arrays.warn_of_unused(f"population {name!r}", unread)
        check_size(name, sum(dynamics.part_sizes))
        dynamics.input_names, dynamics.interval = tuple(rows), interval
        by_end = {k: k in first_rows or is_by_end(v, years) for k, v in (inputs or {}).items()}
        dynamics.labelled_by_end = {k: v for k, v in by_end.items() if v is not None}
        dynamics.examples = closure.examples()
        check_fixed_parameters(dynamics, closure)
        self._paths = self._register(dynamics, closure)

    def _check_time(self, interval: str | None) -> None:
        name, time, years = self._name, self._time, self._years
        if len(years) < 2:
            raise ValueError(f"Population {name!r} needs two or more years in {time!r}.")
        where, fault = f"Population {name!r}: in the coordinate {time!r}", disorder(years)
        if fault is not None:
            raise ValueError(f"{where}, {fault}, but each label is one step. {_EVERY_YEAR}")
        check_years(f"{where}, the list", years, _EVERY_YEAR)
        if interval is not None and len(self._coords.labels(interval)) != len(years) - 1:
            raise ValueError(
                f"Population {name!r}: the coordinate {interval!r} must have length "
                f"{len(years) - 1}, one less than {time!r}."
            )

    def _register(self, dynamics: Dynamics, closure: Closure) -> State:
        """Add the path and its stages to the model, and return the stages."""
        name, model, coords, path = self._name, self._model, self._coords, PathRV(dynamics)
        path_names = [
            f"{name}_path_{'reals' if is_real(t()) else 'counts'}" for t in path.output_types
        ]
        stage_names = [f"{name}_{stage}" for stage in dynamics.stages]
        coords.check_names(path_names + stage_names + [f"{name}_{key}" for key in dynamics.rates])

        inputs = [closure.arguments[symbol] for symbol in dynamics.inputs]
        vectors = path.variables(inputs)
        for vector, vector_name in zip(vectors, path_names, strict=True):
            model.register_rv(vector, vector_name)
        states = [arrays.at_times(v, dynamics.steps) for v in path.states(vectors, inputs)]
        histories = dict(zip(dynamics.lagged, states[len(stage_names) :], strict=True))
        paths = State(name, {}, histories=histories)
        for stage, stage_name, value in zip(dynamics.stages, stage_names, states, strict=False):
            stage_dims = coords.complete(self._dims.get(stage), value, stage_name)
            paths[stage] = pm.Deterministic(stage_name, value, model=model, dims=stage_dims)
        self._rates = {}
        for key, value in by_interval(dynamics, [*paths.values(), *histories.values()], inputs):
            fitting = {d for d in self._dims.values() if coords.shape(d) == value.type.shape[1:]}
            own = fitting.pop() if len(fitting) == 1 else None
            dims = coords.complete(own, value, f"{name}_{key}")
            by = (dynamics.interval, *dims[1:]) if dynamics.interval else None
            self._rates[key] = pm.Deterministic(f"{name}_{key}", value, model=model, dims=by)
        return paths

    def _dims_by_stage(self, dims: Any, stages: list[str]) -> dict[str, tuple[str, ...]]:
        if not isinstance(dims, Mapping):
            dims = {} if dims is None else dict.fromkeys(stages, dims)
        strays = [stage for stage in dims if stage not in stages]
        if strays:
            raise ValueError(f"Population {self._name!r}: `dims` names no stage: {strays[0]!r}.")
        return {stage: self._coords.without_time(names) for stage, names in dims.items()}

    def _add_inputs(
        self, closure: Closure, inputs: Mapping[str, Any], of_first: list[str], interval: str | None
    ) -> tuple[dict[str, Variable], dict[str, Variable], dict[str, Any]]:
        """The symbols for the transition's rows, the first rows of those ``of_first``, and where
        each input was NaN."""
        years, rows, first_rows, gaps = self._years, {}, {}, {}
        absent = [key for key in of_first if key not in inputs]
        if absent:
            raise ValueError(
                f"The initial state of {self._name!r} takes {absent[0]!r}, which is no input."
            )
        starts, ends = Dim(self._time, years[:-1]), Dim(self._time, years[1:])
        between = Dim(self._time, starts.labels, [ends])
        if interval is not None:
            between = Dim(interval, self._coords.labels(interval), [starts, ends])
            check_years(f"Population {self._name!r}: the coordinate {interval!r}", between.labels)
        for key, value in inputs.items():
            what = f"Input {key!r} of population {self._name!r}"
            by, reason = between, f"one for each interval between the {len(years)} years"
            if key in of_first:
                by, reason = Dim(self._time, years), "one for each year, as `initial` takes it too"
            refuse_misordered(what, [value], [Dim(self._time, years)], self._labelling.others)
            value = self._labelling.rows_first(what, self._model, value, by)
            value = self._labelling.matched(what, value, by)
            tensor = arrays.checked_input(closure, what, value, len(by), reason)
            tensor, gaps[what] = with_gaps_found(tensor)
            if key in of_first:
                first_rows[key] = arrays.take_rows(tensor, lambda x: x[0])
                tensor = arrays.take_rows(tensor, lambda x: x[1:])
            rows[key] = closure.add_series(arrays.at_each_step(tensor, self._steps.n))
        return rows, first_rows, gaps

    def _check_gaps(self, gaps: Mapping[str, Any], starts: Any) -> None:
        """An input may be NaN only for a site that has yet to join."""
        for what, is_nan in gaps.items():
            axes = [i for i, n in enumerate(is_nan.shape) if i and n == len(starts)]
            if len(axes) == 1:
                places = np.indices(is_nan.shape, sparse=True)
                is_nan = is_nan & (places[0] >= starts[places[axes[0]]])
            if is_nan.any():
                nans = np.full(is_nan.shape, np.nan)
                arrays.refuse_cells(what, nans, is_nan, self._years, "it must be a number")

    def _first_years(self, first_year: Any, stages: Sequence[str]) -> tuple[Any, list[Any]]:
        """The position of each site's first year, and the site of each cell of each stage."""
        what = f"`first_year` of population {self._name!r}"
        common = set.intersection(*(set(self._dims.get(stage, ())) for stage in stages))
        candidates = [Dim(dim, self._coords.labels(dim)) for dim in sorted(common)]
        first_year = arrays.fixed_data(what, first_year)
        first_year = pd.Series(first_year) if isinstance(first_year, dict) else first_year
        dims = [dim for dim in candidates if (len(dim),) == np.shape(first_year)]
        if isinstance(first_year, labels.LABELLED) and first_year.ndim == 1:
            [dim] = labels.dims_for(what, labels.unpacked(what, first_year)[1], candidates, ())
            dims = dims if dim is None else [dim]
        if len(dims) != 1:
            raise ValueError(
                f"{what} needs a year for each label of just one dim that every stage has; those "
                f"dims are {sorted(common)}. If two are equally long, pass a labelled Series."
            )
        own = (self._dims[stage] for stage in stages)
        site_of = [
            np.indices(self._coords.shape(names))[names.index(dims[0].name)] for names in own
        ]
        first_year = labels.matched(what, first_year, dims)
        return positions(what, self._time, first_year, self._years), site_of

    @property
    def name(self) -> str:
        return self._name

    @property
    def model(self) -> pm.Model:
        return self._model

    @property
    def stages(self) -> tuple[str, ...]:
        """The names of the stages."""
        return tuple(self._paths)

    def __getitem__(self, stage: str) -> Variable:
        """A stage in all years, as a tensor of shape (T, ...); or one of the ``rates``, of shape
        (T - 1, ...)."""
        return self._rates[stage] if stage in self._rates else self._paths[stage]

    def __repr__(self) -> str:
        span = f"{self._time} {self._years[0]} to {self._years[-1]}"
        return f"Population({self._name!r}, stages: {', '.join(self._paths)}; {span})"

    def observe(
        self,
        name: str,
        distribution: Callable[..., Variable],
        observed: Any = None,
        *,
        inputs: Mapping[str, Any] | None = None,
        dims: Dims = None,
        at: Mapping[str, Any] | None = None,
    ) -> Variable:
        """Add a stream of observations: a row for each year, or with ``at``, for each record.

        Parameters
        ----------
        name : str
            The name of the observed variable.
        distribution : callable
            ``distribution(n, **inputs)`` takes one year's stages and returns the distribution of
            that year's data, such as ``pm.Normal.dist(n["adult"], 10)``. For a count with no
            error it returns the count itself, such as ``n["young"] + n["adult"]``.
        observed : array_like, pandas or xarray object, or pymc.Data, optional
            T rows, or labelled ones for any of the years. NaN marks a cell that was not surveyed.
            The default is no survey in any year, which leaves a variable for predictive sampling.
        inputs : dict, optional
            Arrays, tables or tensors of T rows.
        dims : str or tuple of str, optional
            The dims of one year's data. The default is those of the stages of the same shape.
        at : dict or DataFrame, optional
            For a long table: each record's label of the time dim, and of any dims of the stages.
            A year and site may have any number of records. The stages, ``observed`` and ``inputs``
            then have a row for each record, in the table's order, and ``dims`` starts with the
            records' dim, which is by default ``{name}_record``.

        Returns
        -------
        TensorVariable
            The observed variable, of shape (T, ...) or (records, ...).
        """
        self._coords.check_names([name])
        observer = Observer(self._coords, self._paths, self._dims, self._labelling)
        if at is None:
            return observer.add_years(name, distribution, observed, inputs or {}, dims)
        return observer.add_records(name, distribution, observed, inputs or {}, dims, at)
