import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats
from scipy.special import betaln

import pymc_popssm as ps
from tests.helpers import assert_agrees, assert_gradient, draw, pointwise, sample, smc

FATES = np.array([[1, 1, 0, np.nan], [np.nan, 1, np.nan, 1], [0, np.nan, np.nan, np.nan]])
DAYS = {"found": [1, 2, 3], "last_alive": [2, 5, 3], "last_checked": [5, 5, 4]}


def test_known_fates_have_the_beta_evidence():
    with pm.Model() as model:
        ps.KnownFate("y", pm.Uniform("survival"), observed=FATES)
    idata = smc(model, 500)
    found = idata.sample_stats.attrs
    assert abs(found["log_evidence"] - betaln(5, 3)) < 4 * found["log_evidence_error"]
    assert 0.1 < ps.predictive_check(idata, model=model, random_seed=1).loc["y", "p_value"] < 0.9


def test_a_failed_nest_may_have_failed_on_any_day_between_two_visits():
    s = np.random.default_rng(1).uniform(0.5, 0.9, (3, 4))
    with pm.Model() as model:
        ps.NestSurvival("y", s + pm.Flat("shift"), **DAYS, observed=[1, 0, 1])
    by_day = [s[0, :day].prod() * (1 - s[0, day]) for day in (1, 2, 3)]
    expected = [sum(by_day), s[1, 1:].prod(), 1 - s[2, 2]]
    np.testing.assert_allclose(np.exp(pointwise(model, {"shift": 0.0})), expected)
    assert_gradient(model, {"shift": np.zeros(())})


def test_replicates_keep_the_exposure():
    with pm.Model() as model:
        ps.NestSurvival("y", 0.8, **DAYS, observed=[1, 0, 1])
    expected = [
        [0.8, np.nan, np.nan, 0.512],
        [np.nan, 0.8, 0.8, 0.8],
        [np.nan, np.nan, 0.8, np.nan],
    ]
    np.testing.assert_allclose(draw(model["y"], 4000).mean(axis=0), expected, atol=0.032)


def test_fates_that_cannot_be_are_named():
    with pm.Model():
        with pytest.raises(ValueError, match="row 0 has 0 in interval 3, after its death"):
            ps.KnownFate("y", 0.9, observed=np.nan_to_num(FATES))
        with pytest.raises(ValueError, match=r"row 1.*a check after it was last alive"):
            ps.NestSurvival("y", 0.9, **DAYS, observed=[1, 1, 1])
        with pytest.raises(ValueError, match=r"row 0.*from 1 to 4"):
            ps.NestSurvival("y", 0.9, **DAYS, observed=[1, 0, 1], n_days=4)


@pytest.mark.long
def test_the_black_ducks(case_data):
    fates = pd.read_csv(case_data / "black_duck" / "fates.csv").filter(like="week")
    for shape, evidence in [((), -70.3884), ((8,), -81.1634)]:
        with pm.Model() as model:
            ps.KnownFate("y", pm.Uniform("survival", shape=shape), observed=fates)
        found = smc(model).sample_stats.attrs
        assert abs(found["log_evidence"] - evidence) < 4 * found["log_evidence_error"]
        lived, died = ((fates == fate).to_numpy().sum(axis=0 if shape else None) for fate in (1, 0))
        draws = sample(model, 2000, chains=2).posterior["survival"].values.reshape(2, 2000, -1)
        exact = stats.beta(1 + np.ravel(lived), 1 + np.ravel(died))
        assert_agrees(draws[..., 0], exact.mean()[0], exact.std()[0], 0.1)
