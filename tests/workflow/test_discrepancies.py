"""`predictive_check` of single outcomes. Each posterior is the true rates, or the wrong model's
best fit, so that nothing is sampled."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import optimize, stats

import pymc_popssm as ps
from pymc_popssm.samplers.shared.results import inference_data
from tests.helpers import years
from tests.workflow.test_recapture_tests import simulate

ENTRY = np.append(np.full(6, 1 / 6), 0)


def check(model, **values):
    arrays = {name: np.broadcast_to(v, (1, 60, *np.shape(v))) for name, v in values.items()}
    table = ps.predictive_check(inference_data(model, arrays, {}), model=model, random_seed=1)
    assert table.loc["y", "discrepancy"] == "Freeman-Tukey"
    return table.loc["y", "p_value"]


def histories(kind, seen, s, p, **options):
    with pm.Model() as model:
        if kind == "one state":
            ps.IndividualCormackJollySeber("y", s, p, observed=seen, **options)
        elif kind == "states":
            ps.MultistateRecapture("y", [[s]], [p], observed=seen, **options)
        else:
            moves = ps.state_transition([s, s])
            ps.MultieventRecapture("y", [0.3, 0.7], moves, [[p], [p]], observed=seen, **options)
        pm.Normal("idle")
    return model


def best_rates(seen):
    """The maximum-likelihood estimates of constant survival and recapture."""
    cells = ps.read_capture_histories(pd.DataFrame(seen)).marray().to_numpy()
    lags = np.arange(len(cells)) - np.arange(len(cells))[:, None]

    def deviance(x):
        chances = (lags >= 0) * x[0] * x[1] * (x[0] * (1 - x[1])) ** abs(lags)
        return -(cells * np.log(np.column_stack([chances, 1 - chances.sum(1)]) + 1e-99)).sum()

    return optimize.minimize(deviance, [0.6, 0.5], bounds=[(0.05, 0.95)] * 2).x


@pytest.mark.parametrize("kind", ["one state", "states", "events"])
@pytest.mark.parametrize("fault", [{"transients": 0.4}, {"shyness": 0.3}])
def test_misfit_of_histories_is_flagged(kind, fault):
    seen = simulate(np.random.default_rng(1), n=1500, **fault)
    assert check(histories(kind, seen, *best_rates(seen)), idle=0.0) < 0.025


@pytest.mark.parametrize("kind", ["one state", "events"])
def test_losses_on_capture_and_unsampled_occasions_are_no_misfit(kind):
    rng = np.random.default_rng(1)
    seen = simulate(rng, n=3000).astype(float)
    seen[:, 3] = 0
    taken = (seen > 0) & (rng.random(seen.shape) < 0.3)
    seen[taken.cumsum(axis=1) - taken > 0] = 0
    kept = seen.any(axis=1)
    seen[:, 3] = np.nan
    model = histories(kind, seen[kept], 0.75, 0.5, lost=taken.any(axis=1)[kept])
    assert 0.025 < check(model, idle=0.0) < 0.975


@pytest.mark.parametrize(("memory", "is_flagged"), [(0.0, False), (0.8, True)])
def test_animals_that_remember_their_sites_are_flagged(memory, is_flagged):
    rng = np.random.default_rng(1)
    sites = rng.integers(1, 3, (800, 5))
    for t in range(2, 5):
        sites[:, t] = np.where(rng.random(800) < memory, sites[:, t - 2], sites[:, t])
    with pm.Model() as model:
        ps.MultistateRecapture("y", np.full((2, 2), 0.5), pm.Beta("p", 1, 1), observed=sites)
    assert (check(model, p=1.0) < 0.025) == is_flagged


@pytest.mark.parametrize("complete", [False, True])
@pytest.mark.parametrize(("transients", "is_flagged"), [(0.0, False), (0.4, True)])
def test_a_jolly_seber_study_is_checked_by_its_histories(complete, transients, is_flagged):
    rng = np.random.default_rng(1)
    born = rng.integers(6, size=(2500, 1))
    last = born + rng.geometric(0.25, born.shape) - 1
    seen = (np.arange(7) >= born) & (np.arange(7) <= last) & (rng.random((2500, 7)) < 0.5)
    seen &= (seen.cumsum(axis=1) == 1) | (rng.random(born.shape) > transients)
    seen = seen[seen.any(axis=1)].astype(int)
    s, p = best_rates(seen) if transients else (0.75, 0.5)
    with pm.Model() as model:
        study = ps.CompleteJollySeber if complete else ps.JollySeber
        study("y", pm.Beta("s", 1, 1), p, ENTRY, observed=seen)
    assert (check(model, s=s) < 0.025) == is_flagged


@pytest.mark.parametrize(("first_risk", "is_flagged"), [(0.1, False), (0.4, True)])
def test_known_fates_with_a_dangerous_first_interval(first_risk, is_flagged):
    rng = np.random.default_rng(1)
    age = np.arange(8) - rng.integers(6, size=(300, 1))
    dies = (age >= 0) & (rng.random(age.shape) < np.where(age == 0, first_risk, 0.1))
    fates = np.where((age >= 0) & (dies.cumsum(axis=1) - dies == 0), ~dies, np.nan)
    with pm.Model() as model:
        ps.KnownFate("y", pm.Beta("s", 1, 1), observed=fates)
    assert (check(model, s=np.nanmean(fates)) < 0.025) == is_flagged


@pytest.mark.parametrize(("late_risk", "is_flagged"), [(0.04, False), (0.15, True)])
def test_nests_that_are_all_visited_on_the_same_days(late_risk, is_flagged):
    rng = np.random.default_rng(1)
    lived = (rng.random((500, 20)) > np.repeat([0.04, late_risk], 10)).cumprod(axis=1).sum(axis=1)
    alive = 1 + lived // 5 * 5
    days = {"found": np.ones(500), "last_alive": alive, "last_checked": np.minimum(alive + 5, 21)}
    with pm.Model() as model:
        ps.NestSurvival("y", pm.Beta("s", 1, 1), **days, observed=lived < 20)
    best = 1 - (lived < 20).sum() / np.minimum(lived + 1, 20).sum()
    assert (check(model, s=best) < 0.025) == is_flagged


X = np.linspace(-2, 2, 600)


@pytest.mark.parametrize(
    ("truth", "fit", "is_flagged"),
    [
        (stats.logistic.cdf(X), stats.logistic.cdf(X), False),
        (0.1 + 0.2 * X**2, 0.37 + 0.001 * X, True),
        (np.full((100, 8), 0.4), 0.4, False),
        (np.tile([[0.1], [0.7]], (50, 8)), 0.4, True),
        (np.tile([0.2, 0.6], (100, 4)), 0.4, True),
        (1.0 * (X > 0), 0.5, False),  # sorted by the outcome
    ],
)
def test_binary_data_are_counted_in_groups(truth, fit, is_flagged):
    data = np.random.default_rng(1).random(truth.shape) < truth
    with pm.Model() as model:
        pm.Bernoulli("y", pm.Beta("scale", 1, 1) * fit, observed=data)
    assert (check(model, scale=1.0) < 0.025) == is_flagged


@pytest.mark.parametrize("is_one_hot", [False, True])
def test_categories_that_differ_by_column_are_flagged(is_one_hot):
    data = np.random.default_rng(1).integers(2, size=(60, 3)) + np.arange(3)
    with pm.Model() as model:
        p = pm.Dirichlet("p", np.ones(4))
        if is_one_hot:
            pm.Multinomial("y", 1, p, observed=np.eye(4)[data])
        else:
            pm.Categorical("y", p, observed=data)
    assert check(model, p=np.bincount(data.ravel()) / data.size) < 0.025


def test_a_binary_survey_is_counted_by_year():
    with pm.Model(coords=years(60)) as model:
        a = ps.Population("a", {"x": 0.0}, lambda n: {"x": pm.Normal.dist(n["x"])}, time="year")
        data = np.where(np.arange(60) == 7, np.nan, np.arange(60) < 30)
        a.observe("y", lambda n: pm.Bernoulli.dist(logit_p=n["x"]), data)
    assert check(model, a_x=np.zeros(60)) < 0.025
