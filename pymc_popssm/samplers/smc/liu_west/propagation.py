"""Move particles that each have their own parameters, one year of one population at a time."""

import dataclasses
import itertools
import math
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_popssm.compile.graphs import Evaluator, placeholder, rebuild, split, used
from pymc_popssm.compile.program import Program, Workspace
from pymc_popssm.compile.scalar_graph import ScalarGraph
from pymc_popssm.dynamics import rules
from pymc_popssm.dynamics.guide import GuidedYear
from pymc_popssm.dynamics.year import YearGraph
from pymc_popssm.errors import Refusal
from pymc_popssm.kernels.blocks import LANES, run_blocks
from pymc_popssm.samplers.filters.blocks import over_lanes
from pymc_popssm.samplers.filters.marginal import SplitDensity
from pymc_popssm.samplers.filters.view import PopulationView
from pymc_popssm.samplers.shared.conjugacy import Conjugate
from pymc_popssm.samplers.shared.posterior import ContextLoader, Vector, compiled
from pymc_popssm.samplers.shared.results import Recorder
from pymc_popssm.samplers.shared.student import Student
from pymc_popssm.samplers.smc.priors import Prior

#: Draws are guided by the data if their variance is this many times a survey's. Short of that,
#: a guide costs more than it saves.
_STRONG_GUIDE = 4.0


@dataclasses.dataclass
class IntegratedVariable:
    """An observation's precision or variance. ``prior`` is its c, a and b."""

    name: str
    column: int
    form: Conjugate
    prior: Vector


@dataclasses.dataclass
class PopulationYear:
    """Step ``t`` of a population, whose stages are the ``columns`` of a particle's state. It leads
    to the time ``year``."""

    population: int
    t: int
    year: Any
    columns: slice
    n_normals: int
    has_data: bool


class SequentialModel:
    """A model as a sequence of steps, with the programs that take particles through them.

    The data's log-density is given as *sums*: c, and then a and b for each of ``integrated``.
    With ``guided``, draws are guided where the surveys are precise, and c includes their weights.
    """

    def __init__(self, model: pm.Model, guided: bool) -> None:
        self.prior = prior = Prior(model)
        self.marginal = marginal = compiled(SplitDensity, model, model.value_vars, prior.point)
        self.recorder = compiled(Recorder, model, model.value_vars, prior.point)
        _check_sequential(marginal, prior)
        rvs = [model.values_to_rvs[v] for v in marginal.parameters]
        self.names = [rv.name for rv in rvs]
        natural = marginal.lift(model.replace_rvs_by_values(rvs))
        self.natural = marginal.program(marginal.parameters, natural)
        sizes = [prior.point[v.name].size for v in marginal.parameters]
        self.n, self._starts = sum(sizes), dict(zip(rvs, np.cumsum([0, *sizes]), strict=False))
        self.whole = marginal.whole
        read = [v for population in marginal.populations for v in _read_by_stages(population)]
        in_stages = used(marginal.parameters, model.replace_rvs_by_values(read))
        self._in_stages = np.repeat([v in in_stages for v in marginal.parameters], sizes) > 0

        self.steps, self.n_states = [], 0
        for i, population in enumerate(marginal.populations):
            blocks = population.blocks
            columns = slice(self.n_states, self.n_states + blocks.n_states)
            self.n_states = columns.stop
            data = [Evaluator()(population.surveyed[each.survey.datum]) for each in blocks.streams]
            for t in range(len(blocks.dynamics.years)):
                year = blocks.dynamics.times[math.ceil(t / population.steps)]
                seen = any(not np.isnan(rows[t]).all() for rows in data)
                self.steps.append(
                    PopulationYear(i, t, year, columns, blocks.n_normals[bool(t)], seen)
                )
        self.years = _common_years(
            [population.dynamics.times for population in marginal.populations]
        )
        self.steps.sort(key=lambda step: (self.years.index(step.year), step.population))

        self.integrated: list[IntegratedVariable] = []
        self.guides: list[list[GuidedYear]] = [[] for _ in marginal.populations]
        self._compile(model)
        rng = np.random.default_rng(0)
        trial = Propagator(self).trial(prior.draw(marginal.parameters, 64, rng), rng)
        if guided:
            self.guides = [self._guide(i, trial) for i in range(len(self.guides))]
        found: list[IntegratedVariable] = []
        # A guide needs the surveys' precision, so that cannot be integrated out.
        for candidate in [] if any(self.guides) else self._candidates(model):
            if self._is_conjugate([*found, candidate], trial):
                found.append(candidate)
        if found or any(self.guides):
            self.integrated = found
            self._compile(model)
        self.first_use = self._first_uses()

    def _compile(self, model: pm.Model) -> None:
        programs = [_Programs(model, self, population) for population in self.marginal.populations]
        self.advance = [
            list(map(each.advance, guide or each.years))
            for each, guide in zip(programs, self.guides, strict=True)
        ]
        self.expect = [each.expect() for each in programs]
        self.weigh = [each.weigh() for each in programs]

    def year_ended_by(self, index: int) -> int | None:
        """The position of this step's year, unless other populations have yet to take it."""
        year, following = self.steps[index].year, self.steps[index + 1 : index + 2]
        return None if following and following[0].year == year else self.years.index(year)

    def movable(self, n_steps: int) -> np.ndarray:
        """Which entries of the parameters are real, and have been used by the first steps."""
        chosen = ~self.whole & (self.first_use < n_steps)
        chosen[[each.column for each in self.integrated]] = False
        return chosen

    def smoothed(self, n_steps: int) -> np.ndarray:
        """Which entries may be jittered while a particle keeps its draws and its stages.

        A parameter that the stages are computed from, and not only drawn given, may not. The
        particle's draws would then lead to other stages than those that the data have weighed,
        and a difference in one year can grow without bound in the later ones.
        """
        return self.movable(n_steps) & ~self._in_stages

    def _guide(self, index: int, trial: list[tuple[Vector, Vector]]) -> list[GuidedYear]:
        """A population's two years with guided draws, if typical prior draws would gain by them."""
        blocks = self.marginal.populations[index].blocks
        years, symbols = blocks.guided(blocks.streams), blocks.given + blocks.dynamics.state
        if not years or blocks.meeting_counts:
            return years
        own = [(s, x) for s, (_, x) in zip(self.steps, trial, strict=True) if s.population == index]
        padded = np.pad(trial[0][0], [(0, 0), (0, self.marginal.size - self.n)])
        [tables], strengths = Propagator(self).run(self.marginal.tables[index], padded), []
        pairs = [(after, x) for (_, x), (after, _) in itertools.pairwise(own) if after.has_data]
        for (step, states), i in itertools.product(pairs[:3], range(9)):
            row = np.append(tables[i, step.t], states[i, step.columns])
            values = zip(symbols, split(row, [v.type.shape for v in symbols]), strict=True)
            with np.errstate(all="ignore"):
                strengths.append(years[1].strength({v: x.astype(v.dtype) for v, x in values}))
        return years if strengths and np.median(strengths) > _STRONG_GUIDE else []

    def _candidates(self, model: pm.Model) -> list[IntegratedVariable]:
        """Positive scalars with a fixed, conjugate prior, which only the observations use."""
        inputs = [v for node in self.marginal.nodes for v in node.inputs]
        taken, found = self.marginal.used_elsewhere + used(model.free_RVs, inputs), []
        for rv, column in self._starts.items():
            logged = getattr(model.rvs_to_transforms[rv], "name", "") == "log"
            if rv.ndim or rv in taken or not logged or self.prior.redraws[rv.name].parents:
                continue
            form = Conjugate.of(rv, float(Evaluator()(rv)))
            if form is not None and form.power:
                prior = form.solver @ Evaluator()(pm.logp(rv, form.probes))
                found.append(IntegratedVariable(rv.name, int(column), form, prior))
        return found

    def _is_conjugate(
        self, variables: list[IntegratedVariable], trial: list[tuple[Vector, Vector]]
    ) -> bool:
        """Whether the sums predict the data's density at another value, in every year."""
        propagator, (probes, solver) = Propagator(self), _design(variables)
        other = np.array([each.form.typical * (1.3 + 0.2 * i) for i, each in enumerate(variables)])
        columns, n_checked = [each.column for each in variables], 0
        for step, (parameters, states) in zip(self.steps, trial, strict=True):
            at = []
            for values in [*probes, other]:
                probe = parameters.copy()
                probe[:, columns] = np.log(values)
                at.append(propagator.weigh(step, probe, states)[:, 0])
            *known, actual = np.array(at)[:, np.isfinite(at).all(axis=0)]
            predicted = _statistics(variables, other) @ solver @ known
            if not np.allclose(predicted, actual, 1e-8, 1e-8):
                return False
            n_checked += len(actual) * step.has_data
        return n_checked > 0

    def _first_uses(self) -> Vector:
        """For each entry of the parameters, the step before which it is still just a prior draw.

        That is found for year effects that have a fixed prior and no other data.
        """
        marginal, first = self.marginal, np.zeros(self.n)
        lengths = {len(each.dynamics.times) - i for each in marginal.populations for i in (0, 1)}
        columns: list[int] = []
        sources = {}
        for rv, start in self._starts.items():
            redraw = self.prior.redraws[rv.name]
            is_alone = rv not in marginal.used_elsewhere and not redraw.parents
            if is_alone and redraw.is_elementwise and redraw.shape and redraw.shape[0] in lengths:
                columns += range(start, start + math.prod(redraw.shape))
                sources[rv] = placeholder(rv.dtype, redraw.shape)
        if not sources:
            return first
        examples = {v: np.ones(v.type.shape, v.dtype) for v in sources.values()}
        tables = rebuild([each.table() for each in marginal.populations], dict(sources))
        graph = ScalarGraph(list(sources.values()), tables, examples)
        cells = [graph.outputs[step.population][step.t] for step in self.steps]
        rows = [np.full(len(row), i) for i, row in enumerate(cells)]
        first[columns] = graph.reads(cells, rows, len(cells)).toarray().argmax(axis=0)
        return first


class _Programs:
    """Builds one population's programs, each for a block of particles and one year's number."""

    def __init__(self, model: pm.Model, owner: SequentialModel, population: PopulationView) -> None:
        self._owner, self._blocks, marginal = owner, population.blocks, owner.marginal
        self.years = population.dynamics.initial, population.dynamics.transition
        self._t = placeholder("int64", ())
        [self._row] = marginal.lift(model.replace_rvs_by_values([population.row(self._t)]))
        self._parameters = placeholder("float64", (LANES, owner.n))
        self._states = placeholder("float64", (LANES, self._blocks.n_states))

    def _given(self, parameters: Variable) -> Variable:
        variables, point = self._owner.marginal.parameters, self._owner.prior.point
        pieces = split(parameters, [point[v.name].shape for v in variables])
        mapping = {v: piece.astype(v.dtype) for v, piece in zip(variables, pieces, strict=True)}
        return pt.specify_shape(rebuild([self._row], mapping)[0], self._blocks.year.type.shape)

    def _sums(self, parameters: Variable, state: Variable, smooth: bool = False) -> Variable:
        integrated, blocks = self._owner.integrated, self._blocks
        (probes, solver), weight, at = _design(integrated), blocks.log_weight(state, smooth), []
        for row in probes:
            for each, x in zip(integrated, row, strict=True):
                parameters = pt.set_subtensor(parameters[each.column], np.log(x))
            at += rebuild([weight], {blocks.year: self._given(parameters)})
        return (solver * pt.stack(at)).sum(axis=1)

    def _program(self, outputs: list[Variable], *more: Variable, exact: bool = True) -> Program:
        inputs = {"t": [self._t], "particles": [self._parameters, self._states, *more]}
        return self._owner.marginal.program(inputs, outputs, exact)

    def advance(self, year: YearGraph) -> Program:
        """Given latent normals too: the next states, the draws and the sums."""
        blocks = self._blocks
        normals = placeholder("float64", (LANES, year.n_normals))
        [given] = over_lanes(lambda row: [self._given(row)], self._parameters)
        states, draws, weights = blocks.move(year, self._states, normals, given)
        [sums] = over_lanes(lambda *rows: [self._sums(*rows)], self._parameters, states)
        return self._program([states, draws, sums + weights[:, None]], normals)

    def expect(self) -> Program:
        """The sums, if every draw were at its mean, or at its median level."""
        blocks, year = self._blocks, self._blocks.dynamics.transition
        rule, zeros = rules.drawing_levels(rules.GAUSSIAN), year.normals(pt.zeros(year.n_normals))

        def one(parameters: Variable, state: Variable) -> list[Variable]:
            stages = blocks.apply(year, rule, state, zeros).stages
            [expected] = rebuild(stages, {blocks.year: self._given(parameters)})
            return [self._sums(parameters, expected, smooth=True)]

        return self._program(over_lanes(one, self._parameters, self._states), exact=False)

    def weigh(self) -> Program:
        """The sums at the given states."""
        sums = over_lanes(lambda *rows: [self._sums(*rows)], self._parameters, self._states)
        return self._program(sums)


def _read_by_stages(population: PopulationView) -> list[Variable]:
    """The inputs that enter a year's stages by arithmetic, given its draws."""
    dynamics = population.dynamics
    symbols = dynamics.rows + dynamics.shared
    read = used(symbols, dynamics.initial.stages + dynamics.transition.stages)
    return [v for symbol, v in zip(symbols, population.inputs, strict=True) if symbol in read]


def _common_years(each: list[tuple[Any, ...]]) -> list[Any]:
    """Every label once, in an order that keeps each population's own."""
    labels = list(dict.fromkeys(year for years in each for year in years))
    numeric = all(isinstance(year, int | float | np.number) for year in labels)
    for order in [sorted(labels), labels] if numeric else [labels]:
        if all((np.diff([order.index(year) for year in years]) > 0).all() for years in each):
            return order
    raise ValueError("The years must have distinct labels, in the same order in every population.")


def _check_sequential(marginal: SplitDensity, prior: Prior) -> None:
    if not marginal.populations:
        raise ValueError("The model has no Population with draws. Use `ps.sample_smc`.")
    faults = [f"{op.label!r} can only be estimated" for op, _ in marginal.externals]
    faults += [] if prior.stands_alone else ["a parameter's prior depends on a path or on data"]
    driven = itertools.compress(marginal.populations, marginal.is_driven)
    faults += [f"population {each.dynamics.name!r} is driven by another" for each in driven]
    if faults:
        raise Refusal(
            f"The model cannot be taken a year at a time: {faults[0]}. Use `ps.sample_smc`."
        )


def _statistics(variables: list[IntegratedVariable], values: Any) -> Vector:
    pairs = (each.form.statistics(x) for each, x in zip(variables, values, strict=True))
    return np.array([1.0, *itertools.chain(*pairs)])


def _design(variables: list[IntegratedVariable]) -> tuple[Vector, Vector]:
    """Values at which to evaluate the data's density, and the matrix that takes those to the
    sums."""
    probes = np.tile([each.form.probes[0] for each in variables], (1 + 2 * len(variables), 1))
    for i, each in enumerate(variables):
        probes[1 + 2 * i : 3 + 2 * i, i] = each.form.probes[1:]
    return probes, np.linalg.inv([_statistics(variables, row) for row in probes])


class Propagator:
    """One worker's copy of a `SequentialModel`. Every array has a row for each particle."""

    def __init__(self, model: SequentialModel) -> None:
        self.model = model
        self._workspaces: dict[Program, Workspace] = {}

    def _workspace(self, program: Program) -> Workspace:
        if program not in self._workspaces:
            self._workspaces[program] = Workspace(program)
            ContextLoader(self.model.marginal, [self._workspaces[program]]).load(
                self.model.prior.point
            )
        return self._workspaces[program]

    def run(self, program: Program, rows: Vector) -> list[Vector]:
        return self._workspace(program).run_each(rows)

    def _at(
        self,
        program: Program,
        step: PopulationYear,
        parameters: Vector,
        states: Vector,
        *more: Vector,
    ) -> list[Vector]:
        workspace = self._workspace(program)
        workspace["t"][:] = step.t
        given = tuple(map(np.ascontiguousarray, (parameters, states[:, step.columns], *more)))
        results = tuple(np.empty((len(states), shape[1])) for shape in program.outputs.shapes)
        run_blocks(workspace.handle, 1, given, results)
        workspace.raise_pending()
        return list(results)

    def advance(
        self, step: PopulationYear, parameters: Vector, states: Vector, normals: Vector
    ) -> list[Vector]:
        """The population's next stages, its draws, and the sums; NaN if a draw was invalid."""
        program = self.model.advance[step.population][bool(step.t)]
        stages, draws, sums = self._at(program, step, parameters, states, normals)
        sums[np.isnan(draws.sum(axis=1))] = np.nan
        return [stages, draws, sums]

    def expect(self, step: PopulationYear, parameters: Vector, states: Vector) -> Vector:
        return self._at(self.model.expect[step.population], step, parameters, states)[-1]

    def weigh(self, step: PopulationYear, parameters: Vector, states: Vector) -> Vector:
        return self._at(self.model.weigh[step.population], step, parameters, states)[-1]

    def trial(self, parameters: Vector, rng: np.random.Generator) -> list[tuple[Vector, Vector]]:
        """The parameters and the states after each step, with no regard to the data."""
        states, history = np.zeros((len(parameters), self.model.n_states)), []
        for step in self.model.steps:
            normals, states = rng.standard_normal((len(states), step.n_normals)), states.copy()
            states[:, step.columns] = self.advance(step, parameters, states, normals)[0]
            history.append((parameters, states))
        return history

    def cheap(self, parameters: Vector) -> Vector:
        """The log-density of the prior and the other data."""
        total = self.run(self.model.marginal.cheap, parameters)[0]
        return np.where(total < math.inf, total, -math.inf)

    def from_prior(
        self, n: int, proposal: Student | None, rng: np.random.Generator
    ) -> tuple[Vector, Vector]:
        """Parameters and their log-weights. ``proposal`` allows for any other data."""
        model = self.model
        if proposal is None:
            return model.prior.draw(model.marginal.parameters, n, rng), np.zeros(n)
        parameters = proposal.draw(n, rng)
        log_weights = -proposal.log_density(parameters)
        parameters[:, model.whole] = parameters[:, model.whole].round()
        return parameters, log_weights + self.cheap(parameters)

    def renew(self, parameters: Vector, index: int, rng: np.random.Generator) -> None:
        """A year effect that nothing has used yet is a prior draw, so it can be drawn again."""
        model = self.model
        columns = np.flatnonzero((model.first_use >= index) & (model.first_use > 0))
        if len(columns):
            fresh = model.prior.draw(model.marginal.parameters, len(parameters), rng)
            parameters[:, columns] = fresh[:, columns]

    def gain(self, before: Vector, sums: Vector) -> Vector:
        """The log-weight of a step with these sums."""
        gain = self.log_likelihood(before + sums) - self.log_likelihood(before)
        return np.where(gain < math.inf, gain, -math.inf)

    def log_likelihood(self, sums: Vector) -> Vector:
        """From the sums over some years, with the conjugate variables integrated out."""
        total = sums[:, 0].copy()
        for i, each in enumerate(self.model.integrated):
            a, b = (sums[:, 1 + 2 * i : 3 + 2 * i] + each.prior[1:]).T
            total += each.prior[0] + each.form.log_integral(a, b)
        return np.where(total < np.inf, total, -np.inf)

    def drawn_back(self, parameters: Vector, sums: Vector, rng: np.random.Generator) -> Vector:
        parameters = parameters.copy()
        for i, each in enumerate(self.model.integrated):
            a, b = (sums[:, 1 + 2 * i : 3 + 2 * i] + each.prior[1:]).T
            parameters[:, each.column] = np.log(each.form.quantile(a, b, rng.random(len(a))))
        return parameters
