"""Variables that can be integrated out, because their log-density is c + a s(x) + b t(x).

Such a log-density is found from its values at three points, whatever formula it was written in.
The formulas here work on arrays and on a circuit's scalars alike.
"""

import dataclasses
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable
from scipy.special import betaincinv, gammaincinv, gammaln


@dataclasses.dataclass(frozen=True)
class Conjugate:
    """A beta (``power`` 0), gamma (1) or inverse gamma (-1) form, for a variable near
    ``typical``."""

    power: int
    typical: float

    @classmethod
    def of(cls, rv: Variable, typical: float) -> "Conjugate | None":
        powers = {pm.Beta: 0, pm.Gamma: 1, pm.Exponential: 1, pm.InverseGamma: -1}
        found = [power for kind, power in powers.items() if type(rv.owner.op) is kind.rv_type]
        return cls(found[0], typical) if found else None

    @property
    def probes(self) -> np.ndarray:
        return self.typical * np.array([1, 0.5, 2]) if self.power else np.array([0.5, 0.2, 0.8])

    @property
    def solver(self) -> np.ndarray:
        """Takes the log-density at the probes to c, a and b."""
        return np.linalg.inv(np.column_stack([np.ones(3), *self.statistics(self.probes)]))

    def statistics(self, x: Any) -> tuple[Any, Any]:
        if not self.power:
            return np.log(x), np.log(1 - x)
        return np.log(x), 0 - (x if self.power > 0 else (0 * x + 1) / x)

    def log_integral(self, a: Any, b: Any) -> Any:
        if not self.power:
            return gammaln(a + 1) + gammaln(b + 1) - gammaln(a + b + 2)
        shape = (a + 1) * self.power
        return gammaln(shape) - shape * np.log(b)

    def quantile(self, a: Any, b: Any, uniform: Any) -> Any:
        if not self.power:
            return betaincinv(a + 1, b + 1, uniform)
        standard = gammaincinv((a + 1) * self.power, uniform)
        return standard / b if self.power > 0 else b / standard
