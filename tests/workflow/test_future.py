"""Where the future of an input comes from. Each year's state is its input, so it can be read."""

import numpy as np
import pandas as pd
import pymc as pm
import pymc.dims as pmd
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr
from scipy import interpolate, stats

import pymc_popssm as ps
from pymc_popssm import _compat
from pymc_popssm.compile.graphs import Evaluator
from pymc_popssm.samplers.shared.results import inference_data
from pymc_popssm.workflow.forecasting.years import later_labels
from tests.workflow.test_forecast import assert_moments

YEARS = np.arange(2010, 2020)
ALL = np.arange(2010, 2022)  # the years in which the past and three future intervals start
STANDARD = (ALL - ALL[:9].mean()) / ALL[:9].std(ddof=1)
PAST = np.array([0.3, 0.1, 0, 0.5, 0.2, 0.9, 0.4, 1.0, 2.0])
GAPS = np.where(np.arange(9) % 4 == 1, np.nan, PAST)
STEPS = np.arange(9.0)
FIRST = {"init_dist": pm.Normal.dist()}
BY_YEAR = {"dims": "interval"}

pytestmark = pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")


def driven(build, n=2, name="r", **values):
    """A model, and a result in which ``e`` is 2, ``z`` is PAST, and the rest are given or one."""
    coords = {"year": YEARS, "interval": YEARS[:-1], "site": ["north", "east"]}
    with pm.Model(coords=coords) as model:

        def step(n, **inputs):
            return {"x": pm.Normal.dist(inputs[name].sum(), 1e-9)}

        ps.Population(
            "a", {"x": 0.0}, step, inputs={name: build()}, time="year", interval="interval"
        )
    example = Evaluator()
    ones = {v.name: np.ones(np.shape(example(v))) for v in model.free_RVs}
    known = {
        k: v for k, v in {"e": 2.0, "z": PAST}.items() if np.shape(ones.get(k, ())) == np.shape(v)
    }
    values = ones | {k: v for k, v in known.items() if k in ones} | {"a_x": np.zeros(10)} | values
    arrays = {k: np.broadcast_to(v, (1, n, *np.shape(v))) for k, v in values.items()}
    return model, inference_data(model, arrays, {})


def future(build, inputs=None, years=3, **options):
    model, idata = driven(build, **options)
    result = ps.forecast(idata, years, model=model, inputs=inputs, random_seed=1)
    return result.predictions["a_x"].values[0].T


def e():
    return pm.Normal("e")


def z(**options):
    return pm.Normal("z", **BY_YEAR | options)


def standardised(x):
    return (x - x.mean()) / x.std()


def hsgp(x, scale=3, **options):
    gp = pm.gp.HSGP(m=[40], cov_func=pm.gp.cov.ExpQuad(1, scale), **options)
    return gp.prior("f", X=x[:, None], **BY_YEAR)


def periodic(x):
    gp = pm.gp.HSGPPeriodic(m=3, scale=1.0, cov_func=pm.gp.cov.Periodic(1, period=5, ls=1))
    return gp.prior("f", X=x[:, None], **BY_YEAR)


def spline(x):
    knots = np.r_[[0] * 4, 4, [x.max()] * 4]
    return interpolate.BSpline.design_matrix(x, knots, 3).toarray() @ pm.Normal("w", shape=5)


def time():
    return pm.Data("time", STEPS, **BY_YEAR)


def penalised(add):
    effect = z()
    add(pt.diff(effect))
    return effect


@pytest.mark.parametrize(
    ("build", "expected"),
    [
        (lambda: e() * STANDARD[:9] + STANDARD[:9] ** 2, 2 * STANDARD[9:] + STANDARD[9:] ** 2),
        (lambda: pm.Uniform("e", -5, 5) * STEPS, [18, 20, 22]),
        (lambda: e() * (STEPS + 1) ** 2, [200, 242, 288]),
        (lambda: e() * (YEARS[:-1] - 2000) / 10, [3.8, 4, 4.2]),
        (lambda: pm.HalfNormal("e") * YEARS[:-1], 2 * ALL[9:]),
        (lambda: pm.HalfNormal("e") * pt.log1p(pt.arange(9)), 2 * np.log([10, 11, 12])),
        (lambda: e() * (YEARS[:-1] - 1990), [58, 60, 62]),
        (lambda: pm.Data("zyear", STEPS) + pm.Data("yearNorm", STEPS), [18, 20, 22]),
        (lambda: pm.Data("year_std", 10 * STEPS), [90, 100, 110]),
        (lambda: e() * standardised(time()), 2 * (np.arange(9, 12) - 4) / STEPS.std()),
        (lambda: np.c_[ALL**0, STANDARD][:9] @ pm.Normal("w", shape=2), 1 + STANDARD[9:]),
        (lambda: pm.Normal("w", dims="site") * STEPS[:, None], [18, 20, 22]),
        (lambda: e() * np.ones(9) + np.zeros(9), [2, 2, 2]),
        (lambda: e() * np.tile([1.0, 3], (9, 1)), [8, 8, 8]),
        (lambda: pt.stack([pm.Normal("w", dims="site")] * 9), [2, 2, 2]),
        (lambda: pt.cumsum(pt.full(9, e())), [20, 22, 24]),
        (lambda: spline(np.arange(12.0))[:9], [1, 1, 1]),  # it was built for the later years too
        (lambda: pt.concatenate([np.zeros(3), z()[:-3]]), PAST[-3:]),
        (lambda: pt.set_subtensor(pt.zeros(9)[3:], z()[:-3]), PAST[-3:]),
        (lambda: pt.inc_subtensor(pt.zeros((9, 2))[:, [0, 0]], time()[:, None]), [18, 20, 22]),
    ],
)
def test_time_and_what_follows_from_it_go_on(build, expected):
    np.testing.assert_allclose(future(build)[:, 0], expected, 1e-6)


def test_an_input_that_is_named_as_time_goes_on():
    np.testing.assert_allclose(future(lambda: STEPS, name="t")[:, 0], [9, 10, 11])


@pytest.mark.long
@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: 90 - 10 * STEPS, "given for past years only"),
        (lambda: pt.arange(90, 0, -10), "given for past years only"),
        (lambda: STEPS, "given for past years only"),
        (lambda: STEPS - 4, "given for past years only"),
        (lambda: np.ones(9), "given for past years only"),
        (lambda: pm.Data("released", STEPS), "'released' have no future"),
        (lambda: e() * pm.Data("catch_t", STEPS), "'catch_t' have no future"),
        (lambda: e() * pm.Data("effort", np.ones(9)), "'effort' have no future"),
        (lambda: pm.Beta("e", 2, 2) * STEPS, "an array of past years"),
        (lambda: pm.Uniform("e", 0, 5) * STEPS, "an array of past years"),
        (lambda: pt.exp(e()) * STEPS, "an array of past years"),
        (lambda: e() + STEPS, "an array of past years"),
        (lambda: e() * (10 * STEPS), "an array of past years"),
        (lambda: e() * (12.5 + STEPS / 2), "an array of past years"),
        (lambda: e() * (STEPS + PAST), "an array of past years"),
        (lambda: np.full(9, 10.0) / e(), "an array of past years"),
        (lambda: e() * np.zeros(9), "an array of past years"),
        (lambda: e() * np.maximum(STEPS - 2, 0), "an array of past years"),
        (lambda: z(mu=PAST), "the prior of 'z' uses an array"),
        (lambda: spline(STEPS), "a basis or a design matrix"),
        (lambda: pt.exp(-pt.sqr(time()[:, None] - [0, 4, 8])) @ pm.Normal("w", shape=3), "basis"),
        (lambda: pm.Normal("w", shape=2)[[0, 0, 1, 1, 1, 1, 1, 1, 1]], "ties its years"),
        (lambda: z()[::-1], "ties its years"),
        (lambda: (x := pt.exp(z())) / x.sum(), "a summary of its own years"),
        (lambda: pt.exp((x := z()) - pt.logsumexp(x)), "a summary of its own years"),
        (lambda: pt.concatenate([w := pm.Normal("w", shape=8), -w.sum(keepdims=True)]), "ties"),
        (lambda: pt.sort(z()), "ties its years"),
        (lambda: pm.gp.Latent(cov_func=pm.gp.cov.ExpQuad(1, 3)).prior("f", time()[:, None]), "'f'"),
        (lambda: pm.MvNormal("z", np.zeros(9), np.eye(9) + 1, **BY_YEAR), "one at a time"),
        (lambda: pm.ZeroSumNormal("z", **BY_YEAR), "one at a time"),
        (lambda: penalised(lambda x: pm.Potential("p", -pt.sqr(x).sum())), "one at a time"),
        (lambda: penalised(lambda x: pm.Normal("p", x, observed=np.zeros(8))), "one at a time"),
        (lambda: pm.Flat("z", **BY_YEAR), "cannot be drawn"),
        (lambda: hsgp(time(), c=1.5), "'f' is a Gaussian process.*wider boundary"),
        (lambda: hsgp(STEPS, c=2.0), "'f' is a Gaussian process"),  # inside, but with less variance
    ],
)
def test_nothing_else_goes_on(build, message):
    with pytest.raises(ValueError, match=f"future is not known.*{message}.*Give it in `inputs`"):
        future(build)


@pytest.mark.parametrize(
    ("build", "means", "variances"),
    [
        (lambda: z(mu=e() * STANDARD[:9], sigma=np.full(9, 3.0)), 2 * STANDARD[9:], [9] * 3),
        (lambda: pm.Normal("z", shape=9), [0] * 3, [1] * 3),
        (lambda: (x := z()) - x.mean(), [-PAST.mean()] * 3, [1] * 3),
        (lambda: pt.cumsum(e() * z()), [10.8] * 3, [4, 8, 12]),
        (lambda: pt.diff(pm.Normal("y", dims="year")), [-1, 0, 0], [1, 2, 2]),
        (lambda: pm.GaussianRandomWalk("z", 1, e(), **BY_YEAR, **FIRST), [3, 4, 5], [4, 8, 12]),
        (lambda: pm.GaussianRandomWalk("z", 0, 1, shape=9, **FIRST), [2, 2, 2], [1, 2, 3]),
        (
            lambda: pm.GaussianRandomWalk("y", np.array([1.0, 10]), 1, shape=(2, 9), **FIRST)[1],
            [11, 21, 31],
            [1, 2, 3],
        ),
        (lambda: pm.AR("z", [0.5], e(), **BY_YEAR, **FIRST), [1, 0.5, 0.25], [4, 5, 5.25]),
        (
            lambda: pm.AR("z", [1, 0.5, -1], 1, constant=True, **BY_YEAR, **FIRST),
            [1, -0.5, -0.25],
            [1, 1.25, 1.8125],
        ),
        (lambda: pt.constant([1.0, 5])[pm.Bernoulli("y", 0.25, **BY_YEAR)], [2] * 3, [3] * 3),
        (lambda: z(mu=e(), observed=PAST), [2] * 3, [1] * 3),
        (lambda: z(mu=e() * STEPS, sigma=3, observed=GAPS), [18, 20, 22], [9] * 3),
        (
            lambda: pm.Normal("y", [1, 4], observed=np.c_[GAPS, PAST], dims=("interval", "site")),
            [5] * 3,
            [2] * 3,
        ),
        (lambda: pm.AR("z", [0.5], observed=GAPS, **FIRST), [1, 0.5, 0.25], [1, 1.25, 1.3125]),
        (
            lambda: pm.Censored("z", pm.Normal.dist(time()), 0, None, **BY_YEAR),
            [9, 10, 11],
            [1] * 3,
        ),
        (
            lambda: pm.Truncated("z", pm.Exponential.dist(1), lower=time(), **BY_YEAR),
            [10, 11, 12],
            [1] * 3,
        ),
        (lambda: pmd.Normal("z", pmd.Normal("e"), 3, **BY_YEAR).values, [2] * 3, [9] * 3),
    ],
)
def test_what_the_model_draws_is_drawn(build, means, variances):
    for draws, mean, variance in zip(future(build, n=1500), means, variances, strict=True):
        assert_moments(draws, mean, variance)


def test_a_gaussian_process_with_room_gives_the_exact_conditional():
    """Its weights are drawn from their posterior, given noisy values of the past."""
    model, idata = driven(lambda: hsgp(time(), scale=2, c=4.0), n=4000)
    evaluate = pytensor.function([model["f_hsgp_coeffs"]], model["f"], mode="FAST_COMPILE")
    basis = np.array([evaluate(w) for w in np.eye(40)]).T
    covariance = np.linalg.inv(np.eye(40) + basis.T @ basis / 0.1)
    weights = stats.multivariate_normal(covariance @ basis.T @ PAST / 0.1, covariance)
    idata.posterior["f_hsgp_coeffs"].values = weights.rvs(4000, random_state=1)[None]
    found = ps.forecast(idata, 6, model=model).predictions["f"].values[0].T
    kernel = np.exp(-(np.subtract.outer(range(15), range(15)) ** 2) / 8)
    gain = kernel[9:, :9] @ np.linalg.inv(kernel[:9, :9] + 0.1 * np.eye(9))
    variances = np.diag(kernel[9:, 9:] - gain @ kernel[:9, 9:])
    for draws, mean, variance in zip(found, gain @ PAST, variances, strict=True):
        assert_moments(draws, mean, variance)
    for inputs in (None, {"time": [9, 10, 34] * 6}):  # 34 lies where the mirror shows year 6
        with pytest.raises(ValueError, match="does not reach future year"):
            ps.forecast(idata, 18, model=model, inputs=inputs)


def test_a_periodic_process_repeats_and_one_of_a_covariate_interpolates():
    for build, inputs, rows in (
        (lambda: periodic(time()), None, np.arange(9, 21) % 5),
        (lambda: hsgp(pm.Data("rain", PAST), c=1.2), {"rain": PAST[[3, 8]]}, [3, 8]),
    ):
        model, idata = driven(build)
        weights = model.free_RVs[0]
        past = Evaluator({weights: idata.posterior[weights.name].values[0, 0]})
        found = ps.forecast(idata, len(rows), model=model, inputs=inputs).predictions["f"]
        np.testing.assert_allclose(found[0, 0], past(model["f"])[rows], atol=1e-9)


@pytest.mark.parametrize(
    ("build", "inputs", "expected"),
    [
        (lambda: standardised(pm.Data("x", PAST)), {"x": 3}, (3 - PAST.mean()) / PAST.std()),
        (lambda: (x := pm.Data("x", PAST)) / x.max(), {"x": [1, 6, 1]}, [0.5, 3, 0.5]),
        (
            lambda: pt.constant([1.0, 5])[pm.Data("x", np.zeros(9, int))],
            {"x": [1, 0, 1]},
            [5, 1, 5],
        ),
        (lambda: pm.Data("x", np.ones((2, 9))).T, {"x": [[1, 2], [3, 4], [5, 6]]}, [3, 7, 11]),
        (lambda: pm.Data("r", np.r_[PAST, 7], dims="year")[:-1], {"r": [1, 2, 3]}, [7, 1, 2]),
        (lambda: e() * z(observed=GAPS), {"z": [1, 2, 3]}, [2, 4, 6]),
        (lambda: e() * z(observed=PAST), {"z": 4}, 8),
        (lambda: e() * pm.ZeroSumNormal("z", **BY_YEAR), {"z": 1}, 2),
        (lambda: e() * hsgp(time(), c=1.5), {"f": 1}, 2),
        (lambda: e() * time(), {"time": 8}, 16),
    ],
)
def test_what_is_given_is_used(build, inputs, expected):
    np.testing.assert_allclose(future(build, inputs)[:, 0], expected, 1e-6)


def test_an_imputed_covariate_is_found_after_an_intervention():
    model, idata = driven(lambda: e() * z(observed=GAPS))
    found = ps.forecast(idata, 2, model=pm.do(model, {"e": 3.0}), inputs={"z": [1, 2]}).predictions
    np.testing.assert_allclose(found["a_x"][0, 0], [3, 6], 1e-6)


def test_only_the_whole_of_an_imputed_covariate_can_be_given():
    with pytest.raises(ValueError, match="'z_observed', but the inputs and data are"):
        future(lambda: z(observed=GAPS), {"z_observed": 0})


def test_a_result_is_matched_to_the_models_labels():
    model, idata = driven(lambda: pm.Normal("w", dims="site") * np.tile([1, 10], (9, 1)), w=[1, 2])
    found = ps.forecast(idata.isel(site=[1, 0]), 1, model=model).predictions["a_x"]
    np.testing.assert_allclose(found, 21)
    later = _compat.groups(idata)["posterior"].assign_coords(year=YEARS + 1)
    idata = _compat.inference_data({"posterior": later})
    with pytest.raises(ValueError, match="another model: its 'year' has 2011"):
        ps.forecast(idata, model=model)


@pytest.mark.parametrize(
    ("past", "later"),
    [
        (["1997/98", "1998/99"], ["1999/00", "2000/01"]),
        (["2008", "2009"], ["2010", "2011"]),
        (["dry", "wet"], ["wet + 1", "wet + 2"]),
        (
            pd.to_datetime(["2000-07-15", "2001-07-15"]),
            pd.to_datetime(["2002-07-15", "2003-07-15"]),
        ),
        (
            pd.to_datetime(["2000-05-03", "2001-04-11", "2002-11-01"]),
            pd.to_datetime(["2003-11-01", "2004-11-01"]),
        ),
    ],
)
def test_labels_of_time_go_on(past, later):
    assert later_labels(past, 2) == list(later)


def test_residuals_take_the_data_of_an_imputed_covariate():
    with pm.Model(coords={"year": YEARS, "interval": YEARS[:-1]}) as model:
        inputs = {"r": z(observed=GAPS)}
        herd = ps.Population(
            "a", {"x": 0.0}, lambda n, r: {"x": pm.Normal.dist(r, 1e-9)}, inputs=inputs, time="year"
        )
        herd.observe("y", lambda n: pm.Normal.dist(n["x"]), np.r_[0, PAST] + 0.5)
    idata = inference_data(model, {"z_unobserved": PAST[None, None, np.isnan(GAPS)]}, {})
    found = ps.one_step_residuals(idata, n_particles=4000, model=model, random_seed=1)["y"]
    np.testing.assert_allclose(found, 0.5, atol=4 * 1.32 / np.sqrt(4000))  # a quantile's error


def test_a_name_that_is_both_data_and_input_must_mean_one_thing():
    with pytest.raises(ValueError, match=r"'r' names both a pm\.Data and an input"):
        future(lambda: pm.Data("r", PAST) - 3, {"r": 5})


def test_a_result_follows_an_input_that_is_set_or_is_left_out():
    def build():
        rate = pm.Deterministic("r", pt.exp(z()), **BY_YEAR)
        pm.Deterministic("double", 2 * rate, **BY_YEAR)
        return rate

    model, idata = driven(build)
    assert {"r", "double", "z"} <= set(ps.forecast(idata, model=model).predictions)
    assert (ps.forecast(idata, model=model, inputs={"r": 3}).predictions["double"] == 6).all()
    model, idata = driven(build, name="rate")
    found = ps.forecast(idata, model=model, inputs={"rate": 1}).predictions
    assert set(found) == {"a_x", "rate"}
    assert "'double': it reads what the input 'rate' would have been" in found.attrs["left_out"]


def by_site():
    return pm.Data("x", np.ones((9, 2)), dims=("interval", "site")) * [1, 100]


TABLE = pd.DataFrame({"east": [3, 2, 1], "north": [6, 5, 4]}, [2021, 2020, 2019])


@pytest.mark.parametrize(
    ("value", "expected"),
    [
        (TABLE, [104, 205, 306]),
        (TABLE.T, [104, 205, 306]),
        (TABLE.set_axis(["2021", "2020", "2019"]), [104, 205, 306]),
        (xr.DataArray(TABLE.T, dims=["site", "interval"]), [104, 205, 306]),
        (xr.DataArray(TABLE, dims=["interval", "site"]).expand_dims(draw=2), [104, 205, 306]),
        (TABLE["east"], [101, 202, 303]),
        (TABLE.loc[2019], [104] * 3),
    ],
)
def test_labelled_futures_reach_their_own_years_and_sites(value, expected):
    np.testing.assert_allclose(future(by_site, {"x": value})[:, 0], expected)


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (TABLE.set_axis([2020, 2021, 2022]), "has 2022 among its labels.*2019, 2020, 2021"),
        (TABLE.iloc[1:], "no number for 2021"),
        (TABLE.rename(columns={"east": "west"}), "'west'"),
        (TABLE[["east"]], "no number for 2019"),
        ([1, 2, 3], r"shape \(3, 2\)"),
        (np.inf, "infinity"),
        ("dry", "must be numbers"),
        (lambda x: x, "'x' have no future"),
    ],
)
def test_a_future_that_does_not_fit_is_refused(value, message):
    with pytest.raises(ValueError, match=message):
        future(by_site, {"x": value})


@pytest.mark.parametrize("shift", [0, 1])
def test_future_intervals_are_labelled_as_the_past_ones_were(shift):
    with pm.Model(coords={"year": YEARS}) as model:
        inputs = {"r": pd.Series(PAST, YEARS[:-1] + shift)}
        ps.Population(
            "a", {"x": 0.0}, lambda n, r: {"x": pm.Normal.dist(r, 1e-9)}, inputs=inputs, time="year"
        )
    idata = inference_data(model, {"a_x": np.zeros((1, 1, 10))}, {})
    same, other = ({"r": pd.Series([2, 1], [2020 + k, 2019 + k])} for k in (shift, 1 - shift))
    found = ps.forecast(idata, 2, model=model, inputs=same).predictions["a_x"]
    np.testing.assert_allclose(found[0, 0], [1, 2])
    with pytest.raises(ValueError, match="among its labels"):
        ps.forecast(idata, 2, model=model, inputs=other)


def test_a_table_of_one_column_goes_by_year_and_not_by_draw():
    table = pd.DataFrame({"rain": [7, 8, 9]}, ALL[9:])
    found = future(lambda: PAST, {"r": table}, n=3)
    np.testing.assert_allclose(found.T, [[7, 8, 9]] * 3, 1e-6)
