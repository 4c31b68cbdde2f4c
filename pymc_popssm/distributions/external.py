"""A likelihood that comes from a state-space model of the ``particles`` package."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import ancestors

from pymc_popssm.compile.ops import OwnOp
from pymc_popssm.distributions.tables import check_years
from pymc_popssm.dynamics.arrays import fixed_data


class ExternalLikelihood(OwnOp):
    """Stands for a log-likelihood that can be estimated but not computed."""

    def __init__(self, label: str, build: Callable[..., Any], names: list[str], data: Any) -> None:
        self.label, self.build, self.names, self.data = label, build, names, data

    def make_node(self, *inputs: Variable) -> Apply:
        return Apply(self, list(inputs), [pt.dscalar()])

    def refuse(self) -> None:
        raise ValueError(
            f"The likelihood {self.label!r} can only be estimated, so `ps.PMMH` must update every "
            "variable of the model."
        )

    def perform(self, node: Apply, inputs: Sequence[Any], output_storage: Any) -> None:
        self.refuse()

    def record(self, *arguments: Any) -> None:
        self.refuse()

    def do_constant_folding(self, *arguments: Any) -> bool:
        return False

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Variable]:
        return self._gradients(inputs, {})


def external_node(term: Variable) -> Apply | None:
    """The node of an estimated likelihood, if the term has one."""
    nodes = (v.owner for v in ancestors([term]) if v.owner)
    return next((node for node in nodes if isinstance(node.op, ExternalLikelihood)), None)


def ParticlesLikelihood(
    name: str,
    state_space_model: Callable[..., Any],
    parameters: Mapping[str, Any],
    observed: Sequence[Any],
    *,
    model: pm.Model | None = None,
) -> Variable:
    """Add the likelihood of your own ``particles`` model, to be sampled with `PMMH`.

    Its bootstrap filter is run by that package. Its states are not stored.

    Parameters
    ----------
    name : str
    state_space_model : callable
        A subclass of ``particles.state_space_models.StateSpaceModel``, or any function that takes
        the parameters as keywords and returns such a model.
    parameters : dict
        Model variables, tensors or numbers, by keyword.
    observed : sequence
        The data, with one entry for each time.
    model : pymc.Model, optional

    Examples
    --------
    >>> from particles.kalman import LinearGauss
    >>> with pm.Model():
    ...     rho = pm.Uniform("rho", -1, 1)
    ...     series = ps.ParticlesLikelihood("series", LinearGauss, {"rho": rho}, [0.3, 0.5, 0.1])
    """
    observed = fixed_data(repr(name), observed)
    if not callable(state_space_model) or not len(observed):
        raise ValueError(f"{name!r} needs a state-space model class, and at least one observation.")
    if isinstance(observed, pd.Series | pd.DataFrame):
        check_years(repr(name), observed.index, "Give each year an entry.")
        observed = observed.to_numpy()
    op = ExternalLikelihood(name, state_space_model, list(parameters), observed)
    return pm.Potential(name, op(*map(pt.as_tensor_variable, parameters.values())), model=model)
