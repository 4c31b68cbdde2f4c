import arviz as az
import numpy as np
import pandas as pd
import pytest

import pymc_popssm as ps
from tests.helpers import assert_agrees, logp_at, sample

REFERENCE = {
    "alpha": (0.954, 0.040),
    "phi_ad": (0.9746, 0.0109),
    "phi_j": (0.710, 0.089),
    "gamma_dd": (0.60, 0.87, 0.3),
    "gamma_dist": (0.637, 0.42),
    "psi": (117.5, 21.4),
}
REFERENCE_BETA = [(8.10, 2.10), (11.73, 2.86), (3.73, 1.03), (1.32, 0.40)]
PUPS = pd.DataFrame({"north": [900, 950, 1000], "south": [400, np.nan, 450]}, [1990, 1991, 1992])


@pytest.fixture
def pups(real_data):
    return ps.read_table(real_data / "grey_seal_pups.csv")


@pytest.mark.long
def test_the_real_fit_agrees_with_the_reference(pups):
    posterior = sample(ps.models.grey_seal(pups.loc[:2002]), 1000, 1000, chains=2).posterior
    for name, reference in REFERENCE.items():
        assert_agrees(posterior[name], *reference)
    for region, reference in enumerate(REFERENCE_BETA):
        assert_agrees(1e4 * posterior["beta"][..., region], *reference)
    assert posterior["seals_age6plus"].dtype == np.int64
    assert posterior["seals_pups"].dims == ("chain", "draw", "year", "region")


@pytest.mark.long
def test_the_series_with_missing_years_converges(pups):
    posterior = sample(ps.models.grey_seal(pups), 1000, 1000, chains=2).posterior
    r_hat = az.rhat(posterior, var_names=[*REFERENCE, "beta"])
    assert max(float(r_hat[name].max()) for name in r_hat.data_vars) <= 1.01


@pytest.mark.parametrize(
    ("first", "density_dependence"),
    [([2000, 900, 4000], "fecundity"), pytest.param([2000], "survival", marks=pytest.mark.slow)],
)
@pytest.mark.long
def test_simulated_truth_is_recovered_and_a_total_narrows_it(first, density_dependence):
    options = {"density_dependence": density_dependence}
    pups, truth = ps.models.simulate_grey_seal(
        first, range(2000, 2012), parameters={"phi_ad": 0.96}, random_seed=3, **options
    )

    def total(draws):
        females = sum(draws[f"seals_age{age}"] for age in [1, 2, 3, 4, 5, "6plus"])
        return np.sum(np.asarray(draws["seals_pups"] + 2 * females)[..., 8, :], axis=-1)

    estimate = {2008: (total(truth), 0.01 * total(truth))}
    posterior = sample(ps.models.grey_seal(pups, total=estimate, **options), 500, 400).posterior
    for name in ("alpha", "phi_ad", "phi_j", "beta", "psi", "seals_age6plus"):
        draws = posterior[name].values[0]
        assert (abs(draws.mean(0) - truth[name]) < 4 * draws.std(0)).all()
    assert total(posterior).std() < 0.012 * total(truth)


def test_the_first_row_and_skipped_years_are_not_observations():
    model = ps.models.grey_seal(PUPS.set_axis([1990, 1991, 1993]))
    assert model.coords["year"] == (1990, 1991, 1992, 1993)
    counted = logp_at(model, model["pups"], model.initial_point()) != 0
    assert counted.tolist() == [[False, False], [True, False], [False, False], [True, True]]


@pytest.mark.parametrize(
    ("pups", "options", "message"),
    [
        (PUPS.to_numpy(), {}, "must be a DataFrame"),
        (PUPS.iloc[1:], {}, "nan in year 1991 for region 'south'.*initial state"),
        (PUPS.fillna(-1), {}, "-1.0 in year 1991 for region 'south'"),
        (PUPS.set_axis([1990, 1991, 1991]), {}, "1991 twice"),
        (PUPS.reset_index(names="Year"), {}, "set_index"),
        (PUPS, {"distances": np.zeros((3, 3))}, r"`distances` must have shape \(2, 2\)"),
        (PUPS, {"density_dependence": "both"}, "'both'"),
        (PUPS, {"total": {2005: (9000, 500)}}, "year 2005"),
    ],
)
def test_bad_input_is_named(pups, options, message):
    with pytest.raises(ValueError, match=message):
        ps.models.grey_seal(pups, **options)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The particles are depleted")
@pytest.mark.parametrize(
    ("options", "within"), [({}, 1.0), ({"n_particles": 10_000_000, "plain": True}, 0.5)]
)
def test_liu_west_is_near_the_reference(pups, options, within):
    model = ps.models.grey_seal(pups.loc[:2002])
    means = ps.sample_liu_west(model=model, random_seed=1, **options).posterior.mean(
        ["chain", "draw"]
    )
    found = [*(means[name].item() for name in REFERENCE), *(1e4 * means["beta"].values)]
    expected, sds = np.transpose([each[:2] for each in [*REFERENCE.values(), *REFERENCE_BETA]])
    assert abs((found - expected) / sds).max() < within
