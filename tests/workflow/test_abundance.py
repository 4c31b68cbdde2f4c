"""The designs for abundance as whole analyses: their maxima, checks and calibration."""

import numpy as np
import pymc as pm
import pytest
from scipy.special import expit, gammaln

import pymc_popssm as ps
from pymc_popssm.samplers.hmc.parameter_nuts import CompiledNUTS
from tests.helpers import sample, years

EDGES = np.arange(0, 301, 50)


def assert_maximum(model, log_likelihood, estimates, errors):
    """Against unmarked 1.5.1, whose own search ends within a hundredth of a standard error."""
    fit = ps.find_mle(model=model)
    assert fit.exact
    assert fit.log_likelihood == pytest.approx(log_likelihood, abs=1e-3)
    assert (abs(fit.table["estimate"] - estimates) < 0.01 * np.array(errors)).all()
    np.testing.assert_allclose(fit.table["se"], errors, rtol=0.02)


@pytest.mark.long
@pytest.mark.parametrize(
    "key", ["half-normal", pytest.param("hazard-rate", marks=pytest.mark.slow)]
)
def test_the_wagtails_maximum_is_that_of_gdistsamp(field_data, key):
    visits = ps.read_visits(field_data / "wagtail_visits.csv")
    with pm.Model() as model:
        b = pm.Normal("b", 0, 10, shape=3 if key == "half-normal" else 6)
        if key == "half-normal":
            abundance = pm.Poisson.dist(np.exp(b[0]))
            cells = ps.distance_cells(EDGES, np.exp(b[2]), "point")
        else:
            abundance = pm.NegativeBinomial.dist(mu=np.exp(b[0]), alpha=np.exp(b[5]))
            sigma = np.exp(b[2] + b[3] * visits["grass"].to_numpy()[:, None] / 100)
            cells = ps.distance_cells(EDGES, sigma, "point", key, np.exp(b[4]))
        bands = visits[[f"band{i}" for i in range(1, 7)]]
        ps.NMixture("y", abundance, pm.math.invlogit(b[1]), cells=cells, observed=bands)
    log_likelihood, *table = WAGTAILS[key]
    left_out = gammaln(bands.to_dataarray() + 1).sum().item()  # by gdistsamp, as a constant
    assert_maximum(model, log_likelihood - left_out, *table)


WAGTAILS = {
    "half-normal": (-2320.599065, [1.270201, 2.462594, 4.783100], [0.088302, 1.199564, 0.023129]),
    "hazard-rate": (
        -2263.391177,  # with K = 300; at 80, its cut-off moves the estimates
        [2.805679, -1.810878, 5.137002, -0.313295, 1.579380, 0.562886],
        [0.886631, 1.031659, 0.032853, 0.093334, 0.087063, 0.181411],
    ),
}


@pytest.mark.long
def test_a_removal_models_maximum_is_that_of_multinom_pois():
    passes = np.array(
        [[9, 3, 0, 12, 6, 2, 7, 4], [4, 2, 1, 5, 1, 0, 6, 1], [1, 2, 0, 3, 0, 0, 2, 1]]
    )
    x = np.array([0.5, -0.3, -1.2, 1.1, 0.2, -0.9, 0.8, -0.2])
    with pm.Model() as model:
        b = pm.Normal("b", 0, 10, shape=4)
        cells = ps.removal_cells(pm.math.invlogit(b[2] + b[3] * x), 3)
        ps.NMixture("y", pm.Poisson.dist(np.exp(b[0] + b[1] * x)), cells=cells, observed=passes.T)
    errors = [0.164839, 0.213761, 0.406852, 0.561577]
    assert_maximum(model, -34.792309, [2.011069, 1.059817, 0.219613, -0.115470], errors)


def p_value(model):
    idata = sample(model, 150, 100)
    return ps.predictive_check(idata, model=model, random_seed=1).loc["y", "p_value"]


def trapped(rng, logits, response=0.0):
    """The captures of each animal, whether or not it had any."""
    y = np.zeros(logits.shape, int)
    for t in range(y.shape[1]):
        y[:, t] = rng.random(len(y)) < expit(logits[:, t] + response * y.any(axis=1))
    return y


@pytest.mark.long
@pytest.mark.parametrize("effect", ["time", "recapture", "heterogeneity"])
def test_the_check_sees_what_a_closed_model_lacks(effect):
    rng, trend = np.random.default_rng(1), np.linspace(-1, 1, 6) * (effect == "time")
    logits = -1 + 0.6 * trend + rng.normal(size=(300, 1)) * 1.2 * (effect == "heterogeneity")
    y, found = trapped(rng, logits, 1.2 * (effect == "recapture")), []
    for is_right in (False, True):
        with pm.Model() as model:
            b = pm.Uniform("b") if is_right else 0
            options = {effect: b * (3 if effect == "heterogeneity" else 1)}
            options = options if is_right and effect != "time" else {}
            capture = pm.math.invlogit(pm.Normal("a") + b * trend)
            ps.ClosedCaptures("y", None, capture, observed=y[y.any(axis=1)], **options)
        found.append(p_value(model))
    assert found[0] < 0.025 < found[1] < 0.975


@pytest.mark.long
def test_the_check_sees_temporary_emigration():
    rng, found = np.random.default_rng(1), []
    is_alive = np.arange(5) < rng.geometric(0.15, (400, 1))
    is_present = np.repeat(is_alive & (rng.random((400, 5)) > 0.3), 3, axis=1)
    y = trapped(rng, np.zeros((400, 15))) * is_present
    for is_right in (False, True):
        with pm.Model() as model:
            rates = pm.Uniform("survival"), pm.Uniform("p")
            leave = pm.Uniform("leave") if is_right else 0
            ps.RobustDesign("y", *rates, observed=y[y.any(axis=1)], sessions=[3] * 5, leave=leave)
        found.append(p_value(model))
    assert found[0] < 0.025 < found[1] < 0.975


@pytest.mark.slow
def test_the_check_sees_a_wrong_curve_or_spread():
    rng, found = np.random.default_rng(1), []
    distances = [300 * rng.random(n) for n in rng.negative_binomial(2, 2 / 22, 150)]
    heard = [x[rng.random(len(x)) < np.exp(-((x / 100) ** 2) / 2)] for x in distances]
    bands = [np.histogram(x, EDGES)[0] for x in heard]
    for key, is_clumped in (("exponential", True), ("half-normal", False), ("half-normal", True)):
        with pm.Model() as model:
            mean, sigma = pm.Uniform("mean", 0, 100), pm.Uniform("sigma", 0, 300)
            abundance = pm.Poisson.dist(mean)
            if is_clumped:
                abundance = pm.NegativeBinomial.dist(mu=mean, alpha=pm.Exponential("alpha", 1))
            ps.NMixture(
                "y", abundance, cells=ps.distance_cells(EDGES, sigma, "line", key), observed=bands
            )
        found.append(p_value(model))
    assert max(found[:2]) < 0.025 < found[2] < 0.975


def plausible(n_occasions):
    """The step's pilot sees these data, so they must be like those that the prior gives."""
    y = np.random.default_rng(1).random((55, n_occasions)) < 0.4
    return y[y.any(axis=1)]


def closed(abundance):
    histories = dict.fromkeys([2000, 2002, 2003], plausible(3))
    rates = {"recapture": pm.Beta("recapture", 4, 4), "heterogeneity": pm.Gamma("sd", 4, 5)}
    ps.ClosedCaptures("y", abundance, pm.Beta("p", 4, 8), observed=histories, **rates)


def robust(abundance, is_driven):
    rates = pm.Beta("phi", 8, 3), pm.Beta("p", 5, 7)
    if is_driven:
        abundance = ps.Population(
            "animals",
            {"all": pm.Gamma.dist(mu=abundance, sigma=5)},
            lambda n: {"all": n["all"] * (rates[0] + pm.LogNormal.dist(-1.2, 0.3))},
            time="year",
        )["all"]
    away = {name: pm.Beta(name, 3, 6) for name in ("leave", "stay_away")}
    ps.RobustDesign(
        "y", *rates, observed=plausible(8), sessions=[2] * 4, abundance=abundance, **away
    )


def bands():
    return ps.distance_cells([0, 1, 2, 3], pm.Gamma("sigma", 12, 8), "point")


@pytest.mark.slow
@pytest.mark.parametrize("design", ["closed", "robust", "distance", "removal"])
@pytest.mark.parametrize("is_driven", [False, True])
def test_calibration(design, is_driven):
    with pm.Model(coords=years(4)) as model:
        mean = pm.Gamma("mean", 20, 0.35)
        abundance = pm.NegativeBinomial.dist(mu=mean, alpha=20)
        if is_driven and design != "robust":
            animals = ps.Population(
                "animals",
                {"all": pm.Poisson.dist(mean)},
                lambda n: {"all": pm.Binomial.dist(n["all"], 0.7) + pm.Poisson.dist(0.3 * mean)},
                time="year",
            )
            abundance = animals["all"]
        if design == "closed":
            closed(abundance)
        elif design == "robust":
            robust(mean, is_driven)
        else:
            cells = bands() if design == "distance" else ps.removal_cells(pm.Beta("p", 4, 6), 3)
            counts = np.array([[9, 9, 9], [np.nan] * 3, [9, 9, np.nan], [9, 9, 9]])
            if is_driven:
                animals.observe("y", lambda n: ps.CellCounts.dist(n["all"], cells), counts)
            else:
                ps.NMixture("y", abundance, cells=cells, observed=counts)
    kind = ps.CountHMC if is_driven else CompiledNUTS
    options = {"draws": 80, "tune": 60, "cores": 1}
    calibration = ps.calibrate(
        60,
        step=lambda model: kind(model=model),
        model=model,
        random_seed=1,
        progressbar=False,
        **options,
    )
    assert calibration.passed, (calibration.table, calibration.failures)
