"""The complete-data Gibbs sampler of Barker and Schofield (2007)."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.stats.convergence import SamplerWarning
from pymc.step_methods.compound import Competence
from pytensor.graph.basic import Variable

from pymc_popssm import _compat
from pymc_popssm.compile.graphs import Evaluator, placeholder, used
from pymc_popssm.compile.program import Program, Workspace
from pymc_popssm.distributions import open_population
from pymc_popssm.distributions.complete_data import RATES, CompleteDataRV, complete_logp
from pymc_popssm.distributions.jolly_seber import log_likelihood
from pymc_popssm.samplers.shared.base import PopulationStep, Values, check_updates
from pymc_popssm.samplers.shared.posterior import ContextLoader, Point, Posterior


class _Study:
    """The updates of one `CompleteJollySeber`."""

    def __init__(
        self, model: pm.Model, rv: Variable, updated: list[Variable], point: Point
    ) -> None:
        op = rv.owner.op
        self._counts = op.counts
        self._sampled = op.sampled
        self._name = model.rvs_to_values[rv].name
        self._layout = layout = Posterior(model, [model.rvs_to_values[rv]], point)
        rates = [model[f"{op.prefix}_{key}"] for key in RATES]
        graphs = layout.lift(model.replace_rvs_by_values(rates))
        #: Whether anything but the study's own counting depends on the births and deaths.
        self._feeds_back = bool(used([rv], rates + _other_inputs(model, op)))
        graphs += layout.lift([model.logp()]) if self._feeds_back else []
        self._workspace = Workspace(layout.program(layout.parameters, graphs))
        self._context = ContextLoader(layout, [self._workspace])
        if self._feeds_back:
            complete, k = rv.type(), len(op.counts)
            symbols: Any = tuple(placeholder("float64", [n]) for n in (k - 1, k, k))
            logp, caught = log_likelihood(pt.as_tensor(op.counts), symbols)
            proposal = complete_logp(op.counts, complete, symbols) - logp + pt.log(caught)
            inputs = [complete, *symbols]
            self._log_proposal = Program(inputs, [proposal], [v.type.shape for v in inputs])

        self._priors = {}
        for key, rate in conjugate_rates(model, rv).items():
            if rate in updated:
                params = [Evaluator()(p) for p in rate.owner.op.dist_params(rate.owner)]
                natural = placeholder("float64", np.shape(Evaluator()(rate)))
                transform = model.rvs_to_transforms[rate]
                free = (
                    natural if transform is None else transform.forward(natural, *rate.owner.inputs)
                )
                forward = Workspace(Program([natural], [free], [natural.type.shape]))
                self._priors[key] = model.rvs_to_values[rate].name, params, forward

    def _rates_at(self, complete: np.ndarray) -> list[np.ndarray]:
        self._workspace.run_at(complete.ravel())
        return [values.copy() for values in self._workspace.outputs]

    def update(self, point: Values, rng: np.random.Generator) -> bool:
        """Change the point in place, and say whether the births and deaths were accepted."""
        self._context.load(point)
        before = point[self._name]
        old = self._rates_at(before)
        survival, capture, entry = old[:3]
        complete = open_population.draw_complete_data(self._counts, survival, capture, entry, rng)
        accepted = True
        if self._feeds_back:
            new = self._rates_at(complete)
            log_ratio = new[3] - old[3] + self._log_proposal(before, *new[:3])[0]
            log_ratio -= self._log_proposal(complete, *old[:3])[0]
            accepted = bool(log_ratio > -rng.exponential() or not old[3] > -np.inf)
        point[self._name] = complete if accepted else before
        for key, (name, params, forward) in self._priors.items():
            hits, misses = self._trials(key, point[self._name])
            if len(params) == 1:
                drawn = rng.dirichlet(params[0] + hits)
            else:
                n = forward.inputs[0].size
                shared = n == 1 and key != "entry"
                hits, misses = (x.sum() if shared else x[:n] for x in (hits, misses))
                drawn = np.clip(rng.beta(params[0] + hits, params[1] + misses), 1e-300, 1 - 2**-53)
            forward.run_at(np.ravel(drawn))
            point[name] = forward.outputs[0].copy()
        return accepted

    def _trials(self, key: str, complete: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The successes and the failures that inform a rate."""
        if key == "entry":
            return complete[0], complete[0].sum() - np.cumsum(complete[0])
        present = open_population.abundance(self._counts, complete)
        caught = self._counts[:, :2].sum(1)
        if key == "capture":
            return caught, (present - caught) * self._sampled
        return present[1:] - complete[0, 1:], complete[1:, :-1].sum(axis=0)


def _other_inputs(model: pm.Model, op: CompleteDataRV) -> list[Variable]:
    """Those of every term but the study's own."""
    others = [v for v in model.basic_RVs + model.potentials if v.name != op.prefix]
    return [i for v in others for i in v.owner.inputs]


def conjugate_rates(model: pm.Model, rv: Variable) -> dict[str, Variable]:
    """The rates that are Beta or Dirichlet variables with fixed priors, and that serve nothing
    else."""
    op, found = rv.owner.op, {}
    for key, name in op.given.items():
        rate, k = model[name], len(op.counts)
        shares = key == "entry" and np.shape(Evaluator()(rate)) == (k,)
        if type(rate.owner.op) is not (pm.Dirichlet if shares else pm.Beta).rv_type:
            continue
        users = [model[f"{op.prefix}_{other}"] for other in RATES if other != key]
        users += _other_inputs(model, op)
        if not used([rate], users) and not used(
            model.basic_RVs + model.data_vars, rate.owner.inputs
        ):
            found[key] = rate
    return found


class JollySeberGibbs(PopulationStep):
    """Update the births, the deaths and the superpopulation of a `CompleteJollySeber`, and its
    conjugate rates.

    The superpopulation changes by a reversible jump (Green 1995) that proposes its new size, and
    the lives of the animals never caught, from their conditional at the present rates. That is
    always accepted, unless a rate or another term depends on the abundance.

    Parameters
    ----------
    vars : list of variables, optional
        The default is each study's ``{name}_counts``, and those of its rates that are Beta or
        Dirichlet variables with no other use. PyMC leaves the rest to NUTS.
    updates_per_draw : int, default 1
    model, rng, initial_point, compile_kwargs, blocked
        As for `CountHMC`.
    """

    name = "jolly_seber_gibbs"
    advice = "The rates may depend too sharply on the abundance; try `ps.DiscreteTMetropolis`."
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {
        "jump_acceptance": (np.float64, []),
        "warning": (SamplerWarning, None),
    }
    progress_columns = (("jump_acceptance", "Jumps accepted", ".2f"),)

    def __init__(
        self,
        vars: Sequence[Variable] | Variable | None = None,
        *,
        updates_per_draw: int = 1,
        model: pm.Model | None = None,
        rng: Any = None,
        initial_point: Point | None = None,
        compile_kwargs: dict[str, Any] | None = None,
        blocked: bool = True,
    ) -> None:
        check_updates(updates_per_draw)
        model = pm.modelcontext(model)
        studies = [rv for rv in model.free_RVs if isinstance(rv.owner.op, CompleteDataRV)]
        self._able = studies + [v for rv in studies for v in conjugate_rates(model, rv).values()]
        model, point = self._attach(vars, model, rng, initial_point)
        updated = [model.values_to_rvs[v] for v in self.vars]
        self._studies = [_Study(model, rv, updated, point) for rv in studies if rv in updated]
        if not self._studies:
            raise ValueError("JollySeberGibbs needs the counts of a `CompleteJollySeber`.")
        self._n_updates, self._able = int(updates_per_draw), []
        self.start_chain()

    @staticmethod
    def competence(var: Variable, has_grad: bool) -> Competence:
        ours = isinstance(var.owner.op, CompleteDataRV)
        return Competence.IDEAL if ours else Competence.INCOMPATIBLE

    def _takes(self, rv: Variable) -> bool:
        return rv in self._able

    def _context_changed(self, point: Point) -> bool:
        self._point = dict(point)
        return False

    def _begin(self, point: Point) -> None:
        """Nothing is kept between updates."""

    _move_to = _begin

    def _update(self) -> tuple[Values, Values]:
        accepted = [s.update(self._point, self.rng) for s in self._studies * self._n_updates]
        values = {v.name: self._point[v.name] for v in self.vars}
        return values, {"jump_acceptance": sum(accepted) / len(accepted)}


_compat.register_step(JollySeberGibbs)
