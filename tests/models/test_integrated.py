"""Owls, herons and hoopoes against posteriors from independent programs."""

import itertools
import runpy
from pathlib import Path

import arviz as az
import numpy as np
import pytest

import pymc_popssm as ps
from tests.helpers import assert_agrees, sample, smc

slow = pytest.mark.slow

OWLS = {
    "alpha0": (-2.588, 0.251),
    "alpha1": (0.285, 0.249),
    "alpha2": (3.289, 0.286),
    "alpha3": (0.206, 0.101),
    "beta1": (-0.840, 0.388),
    "delta0": (-1.352, 0.266),
    "gamma": (0.791, 0.038),
    "beta": (-0.385, 0.243),
}
OWLS_WITH_VOLES = {"delta0": (-1.628, 0.480), "delta1": (0.428, 0.736)}
OWLS_BY_YEAR = {"alpha0": (-2.649, 0.241), "alpha2": (3.304, 0.286)}
OWLS_BY_YEAR |= {"beta1": (-1.338, 0.403), "delta0": (-1.541, 0.434)}
HERONS = {
    "omega": (-4.025, 0.188),
    "alpha0": (-1.494, 0.043),
    "beta0": (-0.806, 0.044),
    "alpha": ([-0.209, 0.364, 0.860, 1.33], [0.050, 0.073, 0.105, 0.087]),
    "beta": ([-0.265, -0.213, -0.214, -0.143], [0.055, 0.068, 0.097, 0.057]),
    "psi": (-0.06, 0.075),
}
HERONS_OF_TWO_AGES = {"alpha": ([-0.213, 0.819], [0.048, 0.051]), "psi": (0.049, 0.059)}
HOOPOES = {
    "phi_j": (0.123, 0.012),
    "phi_a": (0.364, 0.020),
    "omega": (0.281, 0.047),
    "f1": (5.463, 0.286),
    "f2": (6.137, 0.381),
    "p": (0.794, 0.033),
    "p_j": (0.604, 0.040),
    "sigma": (3.87, 2.64),
}


def example(name):
    return runpy.run_path(str(Path(__file__).parents[2] / "examples" / f"{name}.py"))


def check(model, reference, **options):
    posterior = sample(model, 1000, 1000, chains=2, **options).posterior
    for name, (means, sds) in reference.items():
        for index in np.ndindex(np.shape(means)):
            assert_agrees(
                posterior[name].values[(..., *index)], np.array(means)[index], np.array(sds)[index]
            )
    r_hat = az.rhat(posterior, var_names=[v.name for v in model.free_RVs if "_path_" not in v.name])
    assert max(float(r_hat[name].max()) for name in r_hat.data_vars) <= 1.01
    return posterior


def owls(folder, **options):
    return ps.models.little_owl(*example("little_owls")["read"](folder), **options)


def herons(folder, **options):
    return ps.models.grey_heron(*example("grey_herons")["read"](folder), **options)


@pytest.mark.parametrize(
    ("build", "options", "reference"),
    [
        (owls, {}, OWLS),
        (herons, {}, HERONS),
        pytest.param(owls, {"voles": True}, OWLS_WITH_VOLES, marks=slow),
        pytest.param(
            owls,
            {"recapture": "year", "productivity": "year", "voles": True},
            OWLS_BY_YEAR,
            marks=slow,
        ),
        pytest.param(herons, {"n_ages": 2}, HERONS_OF_TWO_AGES, marks=slow),
        pytest.param(herons, {"productivity": "threshold"}, {}, marks=slow),
    ],
    ids=["owls", "herons", "voles", "58 parameters", "two ages", "threshold"],
)
@pytest.mark.long
def test_plain_sampling(real_data, build, options, reference):
    check(build(real_data, **options), reference)


@slow
@pytest.mark.long
def test_regimes(real_data):
    omega = check(herons(real_data, productivity="regime"), {})["omega"]
    assert abs(omega.mean() + 2.1) < 0.5 * omega.std()  # the reference is only "about -2.1"


@slow
def test_hoopoes(real_data):
    hoopoes = example("hoopoes")
    check(hoopoes["hoopoe_model"](*hoopoes["read"](real_data)), HOOPOES)


@slow
@pytest.mark.parametrize("delayed", [True, False])
@pytest.mark.parametrize(
    ("build", "reference"), [(owls, OWLS), (herons, HERONS)], ids=["owls", "herons"]
)
def test_pmmh(real_data, build, reference, delayed):
    model = build(real_data)
    check(model, reference, step=ps.PMMH(model=model, delayed_acceptance=delayed))


def n_parameters(model):
    point = model.initial_point()
    return sum(value.size for name, value in point.items() if "_path_" not in name)


def test_the_owl_options_give_the_papers_numbers_of_parameters():
    *data, _ = ps.models.simulate_little_owl(random_seed=1)
    full = ps.models.little_owl(*data, recapture="year", productivity="year", voles=True)
    assert n_parameters(full) == 58
    assert n_parameters(ps.models.little_owl(*data, trend=False, sex=False)) == 5


@pytest.fixture(scope="module")
def simulated_herons():
    return ps.models.simulate_grey_heron(range(1970, 1990), n_ages=3, random_seed=1)


@pytest.mark.long
def test_every_heron_productivity_reduces_to_the_constant_one(simulated_herons):
    *data, truth = simulated_herons
    psi = float(truth["psi"])
    truth = truth | {"gamma0": psi, "epsilon0": psi, "gamma1": 0, "epsilon1": 0}
    truth |= {"zeta": [psi], "eta": [0], "varpi": [[0]]}
    estimates = []
    for kind in ("constant", "frost", "density", "threshold", "regime"):
        model = ps.models.grey_heron(*data, n_ages=3, productivity=kind, n_levels=1)
        particle_filter = ps.ParticleFilter("herons", 500, method="auxiliary", model=model)
        estimates.append([particle_filter.log_likelihood(truth, seed) for seed in range(20)])
    for one, other in itertools.combinations(np.array(estimates), 2):
        assert abs(one.mean() - other.mean()) < 4 * np.sqrt((one.var() + other.var()) / 19)


def test_bad_tables_are_named(simulated_herons):
    years, recoveries, _ = simulated_herons
    for arguments, options, message in [
        ((years.drop(1975), recoveries), {}, "from year 1974 to 1976"),
        ((years[["count"]], recoveries), {}, "frost_days_std"),
        ((years, recoveries.to_numpy()), {}, "indexed by consecutive years of release"),
        ((years.iloc[1:], recoveries), {"productivity": "frost"}, "'frost_days_std' in year 1969"),
        ((years, recoveries), {"n_ages": 5}, "n_ages"),
    ]:
        with pytest.raises(ValueError, match=message):
            ps.models.grey_heron(*arguments, **options)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, -376.39),
        pytest.param({"voles": True}, -376.89, marks=slow),
        pytest.param(
            {"recapture": "year", "productivity": "year", "voles": True}, -384.27, marks=slow
        ),
    ],
)
@pytest.mark.long
def test_the_evidence_of_owl_models(real_data, options, expected):
    model = ps.models.little_owl(*example("little_owls")["read"](real_data), **options)
    runs = smc(model).sample_stats["log_marginal_likelihood"]
    assert abs(runs.mean() - expected) < 0.3
    assert runs.std(ddof=1) <= 0.3


@slow
@pytest.mark.parametrize(
    ("options", "expected", "allowed"),
    [
        ({}, -1340.52, 0.3),
        ({"n_ages": 2}, -1373.76, 0.3),
        ({"productivity": "regime", "n_levels": 1}, -1340.52, 0.3),
        ({"productivity": "regime"}, -1314.6, 1),
    ],
    ids=["constant", "two ages", "one regime", "two regimes"],
)
def test_the_evidence_of_heron_models(real_data, options, expected, allowed):
    model = ps.models.grey_heron(*example("grey_herons")["read"](real_data), **options)
    runs = smc(model).sample_stats["log_marginal_likelihood"]
    assert abs(runs.mean() - expected) < allowed
    assert runs.std(ddof=1) <= allowed
