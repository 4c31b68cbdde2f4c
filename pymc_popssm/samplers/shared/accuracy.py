"""Show a posterior to the likelihoods whose accuracy depends on where it lies.

Such a likelihood has ``check_draws(params)``, which takes draws of its parameters and raises an
error if it has biased them. It cannot do so by itself, since warm-up visits absurd values.
"""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.basic import Constant, Variable

from pymc_popssm.compile.graphs import Evaluator, used
from pymc_popssm.samplers.shared.posterior import Point

#: A check takes this many draws, which give an sd to within an eighth.
N_DRAWS = 30
#: A chain is checked once it has them, and each time that it has grown this many times longer.
_GROWTH = 16


def checked_variables(model: pm.Model) -> list[Variable]:
    """Not those whose data a calibration has replaced, which come from the model as it is."""
    rvs = [rv for rv in model.observed_RVs if hasattr(rv.owner.op, "check_draws")]
    return [rv for rv in rvs if isinstance(model.rvs_to_values[rv], Constant)]


def checked_names(model: pm.Model) -> list[str]:
    """The free variables whose draws the checks read."""
    params = [v for rv in checked_variables(model) for v in rv.owner.op.dist_params(rv.owner)]
    return [v.name for v in used(model.free_RVs, params)]


@contextlib.contextmanager
def keeping(result: Any) -> Iterator[None]:
    """An error from the check of a finished fit carries that fit."""
    try:
        yield
    except Exception as error:
        error.result = result  # type: ignore[attr-defined]
        error.add_note("The fit is this error's `.result`; in a notebook, `sys.last_value.result`.")
        raise


def _check(op: Any, params: Sequence[Variable], draws: Mapping[Variable, Any], n: int) -> None:
    rows = np.linspace(0, n - 1, min(n, N_DRAWS)).astype(int)
    evaluators = [Evaluator({v: np.asarray(x[i]) for v, x in draws.items()}) for i in rows]
    op.check_draws([np.array([evaluate(v) for evaluate in evaluators]) for v in params])


def check_posterior(model: pm.Model, posterior: Mapping[str, Any]) -> None:
    """Each variable has a first axis of chains, and a second of draws."""
    for rv in checked_variables(model):
        params = rv.owner.op.dist_params(rv.owner)
        sources = used(model.free_RVs, params)
        draws = {v: np.concatenate(np.asarray(posterior[v.name])) for v in sources}
        _check(rv.owner.op, params, draws, max(map(len, draws.values()), default=1))


class ChainWatch:
    """Checks a chain that PyMC runs. A step is not told which draw is its last."""

    def __init__(self, model: pm.Model) -> None:
        self._checks = [
            (rv.owner.op, model.replace_rvs_by_values(rv.owner.op.dist_params(rv.owner)))
            for rv in checked_variables(model)
        ]
        self._sources = used(model.value_vars, [v for _, params in self._checks for v in params])
        self.restart()

    def restart(self) -> None:
        self._draws: dict[Variable, list[Any]] = {v: [] for v in self._sources}
        self._n, self._due = 0, N_DRAWS

    def see(self, point: Point) -> None:
        """A draw after warm-up."""
        self._n += 1
        for v, draws in self._draws.items():
            draws.append(np.array(point[v.name]))
        if self._n == self._due:
            self._due *= _GROWTH
            for op, params in self._checks:
                _check(op, params, self._draws, self._n)


class WatchedNUTS(pm.NUTS):
    """PyMC's NUTS, for a model that does not suit ours but has a likelihood to check."""

    def __init__(self, vars: Any = None, *, model: pm.Model, **kwargs: Any) -> None:
        super().__init__(vars, model=model, **kwargs)
        self._watch = ChainWatch(model)

    def step(self, point: Any) -> Any:
        point, stats = super().step(point)
        if self.tune:
            self._watch.restart()
        else:
            self._watch.see(point)
        return point, stats
