"""The model block that users write."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable

from pymc_popssm.compile import numba_backend  # noqa: F401  (registers our operations)
from pymc_popssm.compile.graphs import Evaluator, is_real, used
from pymc_popssm.dynamics import arrays
from pymc_popssm.dynamics.faults import check_fixed_parameters
from pymc_popssm.dynamics.tracing import Closure
from pymc_popssm.dynamics.variables import PathRV, Stages
from pymc_popssm.population.observation import observation_variable
from pymc_popssm.population.stages import State, trace_dynamics

Dims = str | Sequence[str] | None


class Population:
    """An unseen population that changes from year to year, as a block of a PyMC model.

    Each stage becomes the model variable ``{name}_{stage}``, with dims ``(time, *dims)``.

    Parameters
    ----------
    name : str
        The prefix of the population's variables.
    initial : dict or callable
        The first year: a dict from stage names to draws (``pm.Poisson.dist(20)``), tensors or
        numbers, or a function of no arguments that returns one.
    transition : callable or LifeCycle
        ``transition(n, **inputs)`` takes last year's stages, as a dict, and returns this year's.
        It may chain draws, and use any variable of the model.
    time : str
        The model coordinate that lists the T years.
    inputs : dict, optional
        Arrays or tensors of T - 1 rows. Row t takes year t to year t + 1.
    interval : str, optional
        The model coordinate of length T - 1 that year effects carry.
    dims : str, tuple of str or dict, optional
        The dims of every stage, or a dict of them by stage.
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
        initial: Mapping[str, Any] | Callable[[], Mapping[str, Any]],
        transition: Callable[..., Mapping[str, Any]],
        *,
        time: str,
        inputs: Mapping[str, Any] | None = None,
        interval: str | None = None,
        dims: Dims | Mapping[str, Dims] = None,
        model: pm.Model | None = None,
    ) -> None:
        self._model = model = pm.modelcontext(model)
        self._name, self._time = name, time
        self._years = years = self._coordinate(time)
        if len(years) < 2:
            raise ValueError(f"Population {name!r} needs two or more years in {time!r}.")
        if interval is not None and len(self._coordinate(interval)) != len(years) - 1:
            raise ValueError(
                f"Population {name!r}: the coordinate {interval!r} must have length "
                f"{len(years) - 1}, one less than {time!r}."
            )
        if not callable(transition):
            raise TypeError(f"The transition of {name!r} must be a function or a LifeCycle.")

        closure = Closure(model)
        reason = f"one for each interval between the {len(years)} years"
        labellings = [years[:-1], years[1:], *([self._coordinate(interval)] if interval else [])]
        rows = arrays.add_inputs(closure, f"population {name!r}", inputs, labellings, reason)
        for key, series in zip(rows, closure.series, strict=True):
            if closure.is_data(series):
                values, what = closure.example(series), f"Input {key!r} of population {name!r}"
                arrays.refuse_cells(what, values, np.isnan(values), years, "it must be a number")

        def shapes_of(stages: list[str]) -> dict[str, tuple[int, ...]]:
            self._dims = self._dims_by_stage(dims, stages)
            return {stage: self._shape(names) for stage, names in self._dims.items()}

        dynamics = trace_dynamics(name, years, initial, transition, rows, shapes_of, closure)
        dynamics.input_names, dynamics.interval = tuple(rows), interval
        dynamics.examples = closure.examples()
        check_fixed_parameters(dynamics, closure)

        path = PathRV(dynamics)
        symbols = [kind() for kind in path.output_types]
        path_names = [f"{name}_path_{'reals' if is_real(v) else 'counts'}" for v in symbols]
        stage_names = [f"{name}_{stage}" for stage in dynamics.stages]
        self._check_names(path_names + stage_names)

        vectors = path.variables([closure.arguments[symbol] for symbol in dynamics.inputs])
        for vector, vector_name in zip(vectors, path_names, strict=True):
            model.register_rv(vector, vector_name)
        outputs = dynamics.replay(dynamics.unpack(symbols), dynamics.inputs)
        needed = used(dynamics.inputs, outputs)
        stages = Stages(symbols + needed, outputs)(
            *vectors, *(closure.arguments[symbol] for symbol in needed), return_list=True
        )
        self._paths = State(name, {})
        for stage, stage_name, value in zip(dynamics.stages, stage_names, stages, strict=True):
            stage_dims = self._complete(self._dims.get(stage), value, stage_name)
            self._paths[stage] = pm.Deterministic(stage_name, value, model=model, dims=stage_dims)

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
        """A stage in all years, as a tensor of shape (T, ...)."""
        return self._paths[stage]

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
    ) -> Variable:
        """Add a stream of yearly observations.

        Parameters
        ----------
        name : str
            The name of the observed variable.
        distribution : callable
            ``distribution(n, **inputs)`` takes one year's stages and returns the distribution of
            that year's data, such as ``pm.Normal.dist(n["adult"], 10)``. For a count with no
            error it returns the count itself, such as ``n["young"] + n["adult"]``.
        observed : array_like, pandas object or pymc.Data, optional
            T rows. NaN marks a cell that was not surveyed. The default is no survey in any year,
            which leaves a variable for predictive sampling.
        inputs : dict, optional
            Arrays or tensors of T rows.
        dims : str or tuple of str, optional
            The dims of one year's data. The default is those of the stages of the same shape.

        Returns
        -------
        TensorVariable
            The observed variable, of shape (T, ...).
        """
        self._check_names([name])
        declared = None if dims is None else self._without_time(dims)
        candidates = set(self._dims.values()) if declared is None else {declared}
        shapes = {names: self._shape(names) for names in candidates}
        if observed is not None:
            own = [self._coordinate(names[0]) for names in sorted(candidates) if len(names) == 1]
            what, coordinates = f"Observation {name!r}", [*own, *self._model.coords.values()]
            arrays.warn_of_other_years(what, observed, self._years)
            observed = arrays.as_tensor(what, observed, [self._years, *coordinates])
        rv = observation_variable(
            self._model, name, self._paths, self._years, distribution, observed, inputs
        )
        matches = [names for names, shape in shapes.items() if shape == rv.type.shape[1:]]
        if declared is not None and not matches:
            raise ValueError(
                f"Observation {name!r} has shape {rv.type.shape[1:]} in each year, but its dims "
                f"{declared} have shape {shapes[declared]}."
            )
        if observed is None:
            observed = arrays.as_tensor(name, np.full(rv.type.shape, np.nan))
        rv_dims = self._complete(matches[0] if len(matches) == 1 else None, rv, name)
        return self._model.register_rv(rv, name, observed=observed, dims=rv_dims)

    def _coordinate(self, dim: str) -> tuple[Any, ...]:
        if dim not in self._model.dim_lengths:
            raise ValueError(
                f"Population {self._name!r}: the model has no coordinate {dim!r}. Add it with "
                f"`pm.Model(coords={{{dim!r}: ...}})`."
            )
        labels = self._model.coords.get(dim)
        length = int(Evaluator()(self._model.dim_lengths[dim]))
        return tuple(range(length) if labels is None else labels)

    def _shape(self, dims: Sequence[str]) -> tuple[int, ...]:
        return tuple(len(self._coordinate(dim)) for dim in dims)

    def _without_time(self, dims: Dims) -> tuple[str, ...]:
        names = (dims,) if isinstance(dims, str) else tuple(dims or ())
        return names[1:] if names[:1] == (self._time,) else names

    def _dims_by_stage(self, dims: Any, stages: list[str]) -> dict[str, tuple[str, ...]]:
        if not isinstance(dims, Mapping):
            dims = {} if dims is None else dict.fromkeys(stages, dims)
        for stage in dims.keys() - set(stages):
            raise ValueError(f"Population {self._name!r}: `dims` names no stage: {stage!r}.")
        return {stage: self._without_time(names) for stage, names in dims.items()}

    def _complete(
        self, dims: tuple[str, ...] | None, value: Variable, name: str
    ) -> tuple[str, ...]:
        """All of a variable's dims. Undeclared ones are numbered and added to the model."""
        if dims is None:
            dims = tuple(f"{self._model.name_for(name)}_dim_{i}" for i in range(1, value.ndim))
            for dim, length in zip(dims, value.type.shape[1:], strict=True):
                self._model.add_coord(dim, np.arange(length))
        return (self._time, *dims)

    def _check_names(self, names: list[str]) -> None:
        """Refuse a clash before anything is added, so that an error leaves the model as it was."""
        taken = {*self._model.root.named_vars, *self._model.dim_lengths}
        for name in map(self._model.name_for, names):
            if name in taken:
                raise ValueError(f"Population {self._name!r}: the name {name!r} is already in use.")
            taken.add(name)
