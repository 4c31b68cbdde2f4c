import numpy as np
import pymc as pm
import pytest
from scipy.special import expit

import pymc_popssm as ps
from pymc_popssm import _compat
from pymc_popssm.compile.graphs import Evaluator
from pymc_popssm.samplers.shared.results import inference_data

RAIN = np.array([0.5, -1.0, 0.2, 1.0, -0.4])
COORDS = {"year": range(6), "interval": range(5)}
MARRAY = np.triu(np.ones((5, 6), int)) * 4


def survival(n, rain):
    return pm.math.invlogit(1 - n["adult"] / 500 + 0.3 * rain)


def grow(n, survival, young):
    return {"adult": pm.Binomial.dist(n["adult"], survival) + pm.Poisson.dist(young * n["adult"])}


def birds(transition=grow, **options):
    rates = {"survival": survival, "young": ps.BevertonHolt(0.9, 0.002, "adult")}
    options = {"inputs": {"rain": RAIN}, "rates": rates, "time": "year"} | options
    return ps.Population("birds", {"adult": pm.Poisson.dist(200)}, transition, **options)


@pytest.mark.long
def test_a_rate_written_once_gives_the_density_of_one_written_twice():
    def by_hand(n, rain):
        return grow(n, survival(n, rain), 0.9 / (1 + 0.002 * n["adult"]))

    cycle = ps.LifeCycle(["adult"], [ps.Survival({"adult": "survival"})])
    with pm.Model(coords=COORDS):
        assert birds(cycle)["survival"].type.shape == (5,)
    with pm.Model(coords=COORDS) as once:
        ps.CormackJollySeber("m", birds(interval="interval")["survival"], 0.5, observed=MARRAY)
    with pm.Model(coords=COORDS) as twice:
        n = birds(by_hand, rates=None)["adult"][:-1]
        ps.CormackJollySeber("m", survival({"adult": n}, RAIN), 0.5, observed=MARRAY)
    assert once.named_vars_to_dims["birds_survival"] == ("interval",)
    path = np.array([210, 130, 120, 150, 160, 170, 120, 140, 150, 160, 150])
    logps = [Evaluator({m.value_vars[0]: path})(m.logp()) for m in (once, twice)]
    assert np.isfinite(logps[0])
    assert logps[0] == pytest.approx(logps[1])


@pytest.mark.long
def test_ltre_reports_the_rates_and_a_forecast_carries_them_on():
    path, rates = [200], []
    for rain in RAIN:
        rates.append([expit(1 - path[-1] / 500 + 0.3 * rain), 0.9 / (1 + 0.002 * path[-1])])
        path.append(round(path[-1] * sum(rates[-1])))
    with pm.Model(coords=COORDS) as model:
        birds(interval="interval", inputs={"rain": pm.Data("rain", RAIN, dims="interval")})
    idata = inference_data(model, {"birds_adult": np.array([[path]])}, {})
    found = ps.ltre(idata, model=model)["contribution"][0, 0].to_series()
    assert list(found.index) == ["survival", "young", "structure", "population size", "other"]
    expected = [*np.cov(np.transpose(rates)).sum(axis=1), 0, 0]
    assert found.tolist()[:4] == pytest.approx(expected, abs=1e-9)
    # The dynamics themselves keep their density dependence.
    future = ps.forecast(idata, 2, model=model, inputs={"rain": 0.0}, random_seed=1)
    future = _compat.groups(future)["predictions"].isel(chain=0, draw=0)
    starts = np.array([path[-1], future["birds_adult"][0]])
    assert future["birds_survival"].to_numpy() == pytest.approx(expit(1 - starts / 500))


@pytest.mark.long
def test_a_rate_may_be_by_site_and_index_the_stages():
    rates = {"first": lambda n: 1 / n["x"][0], "each": lambda n, first: first * n["x"]}
    with pm.Model(coords=COORDS | {"site": ["a", "b"]}) as model:
        mice = ps.Population(
            "mice",
            {"x": pm.Normal.dist([2, 6], 1)},
            lambda n, each: {"x": pm.Normal.dist(n["x"] + each, 1)},
            rates=rates,
            time="year",
            interval="interval",
            dims="site",
        )
    assert model.named_vars_to_dims["mice_each"] == ("interval", "site")
    x, each = map(Evaluator(), (mice["x"], mice["each"]))
    assert each == pytest.approx(x[:-1] / x[:-1, :1])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"steps": 2}, "no one value for an interval"),
        ({"rates": {"rain": survival}}, "'rain' is also an input"),
        ({"rates": {"survival": lambda n: pm.Beta.dist(2, 2)}}, "a draw of its own"),
    ],
)
def test_a_rate_that_is_no_series_is_refused(options, message):
    with pm.Model(coords=COORDS), pytest.raises(ValueError, match=message):
        birds(**options)
