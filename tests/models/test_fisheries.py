import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import pymc_popssm as ps
from tests.helpers import assert_agrees, sample

CATCH = pd.Series(np.interp(range(35), [0, 14, 19, 34], [20, 150, 20, 70]), range(1980, 2015))
DERISO = {"mortality": 0.3, "rho": 0.8, "weight_ratio": 0.5}
ALBACORE = {"K": (272.6, 60), "r": (0.302, 0.086), "q": (0.245, 0.057), "msy": (19.45, 2.3)}


@pytest.mark.parametrize("step", [None, pytest.param(ps.PMMH, marks=pytest.mark.slow)])
@pytest.mark.long
def test_albacore_agree_with_the_reference(real_data, step, caplog):
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "fisheries.py"))
    model = example["albacore"](ps.read_table(real_data / "albacore.csv"))
    with caplog.at_level("INFO", "pymc.popssm"):
        posterior = sample(model, 2000, 1000, chains=2, step=step and step(model=model)).posterior
    assert step or "Chose CountHMC" in caplog.text
    for name, reference in ALBACORE.items():
        assert_agrees(posterior[name], *reference)


@pytest.mark.parametrize(
    ("build", "parameters", "options"),
    [
        (ps.models.ricker, {"a": 0.45, "K": 700}, {}),  # fished down far enough to reveal K
        (ps.models.deriso_schnute, {"recruitment": 0.15, "K": 750}, DERISO),
    ],
)
@pytest.mark.long
def test_simulated_truth_is_recovered(build, parameters, options):
    index, truth = ps.models.simulate_fishery(build, CATCH, parameters, random_seed=1, **options)
    model = build(CATCH, index, **options)
    posterior = sample(model, 500, 500).posterior
    for name in [*parameters, "msy", "biomass"]:
        draws = np.log(posterior[name].values[0])
        assert (abs(draws.mean(axis=0) - np.log(truth[name])) < 3.5 * draws.std(axis=0)).all()
        assert draws.std(axis=0).max() < 0.4
    point = {rv.name: truth[rv.name] for rv in model.free_RVs if rv.name in truth}
    assert np.isfinite(ps.ParticleFilter("stock", model=model).log_likelihood(point, 1))


def test_the_recursions_and_yields_are_the_textbook_ones():
    still = {"K": 1000, "process_variance": 0.0}
    truth = ps.models.simulate_fishery(ps.models.ricker, CATCH, still | {"a": 0.8})[1]
    escaped = (truth["biomass"] - CATCH.to_numpy())[:-1]
    np.testing.assert_allclose(truth["biomass"][1:], escaped * np.exp(0.8 - 0.0008 * escaped))
    best = optimize.minimize_scalar(lambda e: e - e * np.exp(0.8 - 0.0008 * e), (0, 1000))
    assert truth["msy"] == pytest.approx(-best.fun)

    given = still | {"recruitment": 0.15}
    truth = ps.models.simulate_fishery(ps.models.deriso_schnute, CATCH, given, **DERISO)[1]
    x, c = np.append([1000, 1000], truth["biomass"]), np.append([0, 0], CATCH)
    s = np.exp(-0.3) * (x - c) / x
    median = 1.8 * (s * x)[1:-1] - 0.8 * s[1:-1] * (s * x)[:-2] + 150 * (1 - 0.4 * s[1:-1])
    np.testing.assert_allclose(x[2:], median)
