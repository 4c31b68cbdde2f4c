"""The search for missed modes, on a density whose modes are known."""

import numpy as np
import pytest
from scipy import stats

from pymc_popssm.samplers.evidence.exploring import explore

SIZE = 8


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("share", [1e-12, 0.7])
def test_a_mode_that_the_start_lacks_is_found(seed, share):
    centre, rng = np.append([6.0, 4.0], np.zeros(SIZE - 2)), np.random.default_rng(seed)

    def log_density(x):
        near, far = (stats.norm.logpdf(x, mean).sum(axis=1) for mean in (0, centre))
        return np.logaddexp(np.log1p(-share) + near, np.log(share) + far)

    found = explore(log_density, rng.standard_normal((250, SIZE)), 1000, rng)
    assert found.log_evidence == pytest.approx(0, abs=0.05)
    assert found.doubt < 0.03
    assert ((found.points @ centre > 26).mean() > 0.3) == (share > 0.5)
