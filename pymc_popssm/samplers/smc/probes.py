"""Read the densities that a checkpoint without hashes holds at points away from its draws.

The draws cannot show that a constraint has been loosened, as all of them met it. So such a file
also has the density at points around them, and the potentials at draws from the prior.
"""

from typing import Any

import numpy as np
import pymc as pm

from pymc_popssm.distributions.external import external_node
from pymc_popssm.samplers.shared.ancestral import Draws, Formulas
from pymc_popssm.samplers.shared.results import Recorder, observed_data

#: A point this far below every draw, in log units, has no say in the posterior.
_NEGLIGIBLE = 20
#: Potentials are compared within this size, past which few of their digits mean anything.
_LARGEST_POTENTIAL = 1e6


def probed_densities(
    probes: Draws, model: pm.Model, recorder: Recorder, lowest: float
) -> dict[str, Any]:
    """As `identity.objection` takes them. ``lowest`` is the least log-density among the draws."""
    with np.errstate(invalid="ignore"):
        around = probes["densities"], recorder.record(probes["states"])[1]
    densities = {"with other constraints near its draws": np.fmax(around, lowest - _NEGLIGIBLE)}
    if "potentials" in probes:
        n, rvs = len(probes["potentials"]), sorted(model.free_RVs, key=lambda rv: rv.name)
        given = {k: np.broadcast_to(y, (n, *np.shape(y))) for k, y in observed_data(model).items()}
        given |= {rv.name: probes[f"prior_{i}"] for i, rv in enumerate(rvs)}
        terms = [v.sum() for v in model.potentials if not external_node(v)]
        now = sum(Formulas(model, terms)(given, n), np.zeros(n))
        totals = np.nan_to_num([probes["potentials"], now])
        densities["with other constraints"] = totals.clip(-_LARGEST_POTENTIAL, _LARGEST_POTENTIAL)
    return densities
