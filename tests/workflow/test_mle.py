import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import scipy.optimize
import scipy.stats as st
from scipy.special import expit, logit, logsumexp

import pymc_popssm as ps
from pymc_popssm.errors import Refusal
from pymc_popssm.workflow.mle.roles import find_roles

Z = st.norm.ppf(0.975)


def maximum(function, start):
    found = scipy.optimize.minimize(lambda x: -function(x), start, method="BFGS", jac="3-point")
    return found.x, -found.fun


def hessian(function, x, h=1e-3):
    steps = h * np.eye(len(x))
    corners = [(1, 1), (1, -1), (-1, 1), (-1, -1)]
    return np.array(
        [
            [sum(i * j * function(x + i * a + j * b) for i, j in corners) for a in steps]
            for b in steps
        ]
    ) / (4 * h * h)


def standard_errors(function, x, h=1e-3):
    return np.sqrt(np.diag(np.linalg.inv(-hessian(function, x, h))))


def dippers(real_data, **shape):
    birds = ps.read_capture_histories(real_data / "mark" / "dipper.inp", groups=["male", "female"])
    with pm.Model(coords={"year": range(1981, 1987)}) as model:
        survival, recapture = pm.Beta("survival", 9, 2, **shape), pm.Uniform("recapture", **shape)
        ps.IndividualCormackJollySeber("birds", survival, recapture, observed=birds)
        pm.Deterministic("both", survival * recapture, **shape)
    return ps.find_mle(model=model)


@pytest.mark.long
def test_the_dippers_match_mark(real_data):
    fit = dippers(real_data)
    assert fit.exact
    assert fit.converged
    assert not fit.integrated
    assert (-2 * fit.log_likelihood, fit.aic) == pytest.approx((666.8377, 670.8377), abs=5e-5)
    published = np.array([[0.560243, 0.025133], [0.902584, 0.028586]])
    assert fit.table[["estimate", "se"]].to_numpy() == pytest.approx(published, abs=1e-6)


@pytest.mark.long
def test_the_last_survival_and_recapture_are_known_only_by_their_product(real_data):
    fit = dippers(real_data, dims="year")
    marked = fit.table[fit.table["note"] != ""]
    assert marked["note"].to_dict() == dict.fromkeys(
        ["survival[1986]", "recapture[1986]"], "not separable"
    )
    assert marked[["se", "lower", "upper"]].isna().all(axis=None)
    assert (fit.n_parameters, fit.aic) == (11, pytest.approx(678.9502, abs=1e-3))
    product = fit.derived("both").loc["both[1986]"]
    # 52 of the 98 birds of the last release were seen again.
    assert product["estimate"] == pytest.approx(52 / 98, abs=1e-5)
    assert product["se"] == pytest.approx(np.sqrt(52 * 46 / 98**3), rel=1e-3)


@pytest.fixture(scope="module")
def trials():
    with pm.Model(coords={"site": ["a", "b", "c", "d"], "fate": ["x", "y", "z"]}):
        p = pm.Beta("p", 30, 2, dims="site")
        pm.Binomial("alive", [40, 12, 9, 0], p, observed=[30, 12, 0, 0])
        pm.Multinomial(
            "n", 50, pm.Dirichlet("share", np.ones(3), dims="fate"), observed=[35, 15, 0]
        )
        pm.Deterministic("odds", p[0] / (1 - p[0]))
        return ps.find_mle()


@pytest.mark.long
def test_boundaries_and_parameters_with_no_data_are_marked(trials):
    table = trials.table
    assert table["note"].tolist() == [
        "",
        "boundary",
        "boundary",
        "not separable",
        "",
        "",
        "boundary",
    ]
    assert table["estimate"].drop("p[d]").tolist() == pytest.approx(
        [0.75, 1, 0, 0.7, 0.3, 0], abs=1e-6
    )
    se = np.sqrt([0.75 * 0.25 / 40, 0.21 / 50, 0.21 / 50])
    assert table["se"].dropna().tolist() == pytest.approx(se, rel=1e-4)
    ends = expit(logit(0.75) + np.array([-Z, Z]) * se[0] / (0.75 * 0.25))
    assert table.loc["p[a]", ["lower", "upper"]].tolist() == pytest.approx(ends, abs=1e-5)
    assert trials.n_parameters == 5
    assert trials.converged
    assert "boundary" in repr(trials)
    assert "(exact)" in repr(trials)


@pytest.mark.long
@pytest.mark.parametrize("logit", [20, 28, 34])
def test_a_profile_from_a_boundary_does_not_depend_on_where_the_climb_ended(logit):
    with pm.Model():
        pm.Binomial("alive", [40, 12], pm.Uniform("p", shape=2), observed=[30, 12])
        fit = ps.find_mle()
    fit._peak.x[1] = logit
    profile = fit.profile("p[1]")
    assert [profile.lower, profile.upper] == pytest.approx([np.exp(-Z * Z / 24), 1], rel=1e-3)


@pytest.mark.long
def test_profiles_match_the_binomial_likelihood_ratio(trials):
    def ends(y, n):
        def excess(p):
            return st.binom.logpmf(y, n, y / n) - st.binom.logpmf(y, n, p) - Z * Z / 2

        return np.array([scipy.optimize.brentq(excess, y / n, end) for end in (1e-9, 1 - 1e-9)])

    expected = {
        "p[a]": ends(30, 40),
        "odds": ends(30, 40) / (1 - ends(30, 40)),
        "share[x]": ends(35, 50),
        "p[b]": [np.exp(-Z * Z / 24), 1],
        "p[c]": [0, 1 - np.exp(-Z * Z / 18)],
        "p[d]": [0, 1],
    }
    for name, interval in expected.items():
        profile = trials.profile(name)
        assert [profile.lower, profile.upper] == pytest.approx(interval, rel=1e-3, abs=1e-4), name
    curve = trials.profile("p[a]").log_likelihood
    assert np.ptp(curve - st.binom.logpmf(30, 40, curve.index)) < 1e-4
    with pytest.raises(ValueError, match=r"one entry, such as 'p\[a\]'"):
        trials.profile("p")
    with pytest.raises(ValueError, match="has no 'q'"):
        trials.profile("q")


@pytest.mark.long
def test_a_raw_covariate_and_a_missing_transform_give_least_squares():
    year = np.arange(1990, 2020.0)
    y = 5000 + 30 * (year - 2000) + np.random.default_rng(1).normal(0, 200, 30)
    with pm.Model():
        sd = pm.HalfNormal("sd", 1, default_transform=None)
        pm.Normal("y", pm.Normal("a") + pm.Flat("b") * year, sd, observed=y)
        fit = ps.find_mle()
    line, shrink = st.linregress(year, y), np.sqrt(28 / 30)
    table = fit.table.loc[["a", "b"]]
    assert table["estimate"].tolist() == pytest.approx([line.intercept, line.slope], rel=1e-5)
    expected = [line.intercept_stderr * shrink, line.stderr * shrink]
    assert table["se"].tolist() == pytest.approx(expected, rel=1e-3)


@pytest.mark.long
def test_open_counts_match_a_plain_forward_algorithm():
    rng, n = np.random.default_rng(1), np.arange(45)
    counts = [rng.poisson(4, 30)]
    while len(counts) < 4:
        counts.append(rng.binomial(counts[-1], 0.6) + rng.poisson(1.5, 30))
    y = rng.binomial(np.array(counts)[:, None], 0.5, (4, 2, 30))

    def likelihood(x):
        first, recruits, survival, p = x
        move = st.binom.pmf(n, n[:, None], survival) @ st.poisson.pmf(n - n[:, None], recruits)
        mass = st.poisson.pmf(n, first)
        for t, seen in enumerate(st.binom.pmf(y[..., None], n, p).prod(axis=1)):
            mass = (mass @ move if t else mass) * seen
        return np.log(mass.sum(axis=1)).sum()

    with pm.Model(coords={"year": range(4), "site": range(30)}):
        first, recruits = pm.Uniform("first", 0, 30), pm.Exponential("recruits", 1)
        survival, p = pm.Uniform("survival"), pm.Uniform("p")
        birds = ps.Population(
            "birds",
            {"n": pm.Poisson.dist(first)},
            lambda n: {
                "n": pm.Binomial.dist(n["n"], survival) + pm.Poisson.dist(recruits, size=30)
            },
            time="year",
            dims="site",
        )
        birds.observe("count", lambda n: pm.Binomial.dist(n["n"], p), y)
        fit = ps.find_mle()
    x = fit.table["estimate"].to_numpy()
    assert fit.exact
    assert fit.integrated == ["birds"]
    assert fit.log_likelihood == pytest.approx(likelihood(x), abs=1e-5)
    assert fit.table["se"].to_numpy() == pytest.approx(standard_errors(likelihood, x), rel=1e-3)
    slopes = scipy.optimize.approx_fprime(x, likelihood, 1e-7)
    assert abs(slopes * fit.table["se"]).max() < 1e-3
    with pytest.raises(ValueError, match="summed out"):
        fit.derived("birds_n")


def walks(y):
    with pm.Model(coords={"year": range(len(y)), "site": range(2)}) as model:
        drift, q, r = pm.Normal("drift"), pm.HalfNormal("q"), pm.HalfNormal("r")
        root = q * np.linalg.cholesky([[1, 0.5], [0.5, 1]])
        seals = ps.Population(
            "seals",
            {"x": pm.Normal.dist(6, 2)},
            lambda n: {"x": n["x"] + drift + root @ pm.Normal.dist(shape=2)},
            time="year",
            dims="site",
        )
        seals.observe("count", lambda n: pm.Normal.dist(n["x"], r), y)
    return model


def kalman(y, drift, q, r):
    mean, cov, total = np.full(2, 6.0), 4 * np.eye(2), 0.0
    for row in y:
        seen = np.eye(2)[~np.isnan(row)]
        gap, spread = seen @ (np.nan_to_num(row) - mean), seen @ (cov + r * r * np.eye(2)) @ seen.T
        total += st.multivariate_normal.logpdf(gap, cov=spread)
        gain = cov @ seen.T @ np.linalg.inv(spread)
        last = mean + gain @ gap
        mean, cov = last + drift, cov - gain @ seen @ cov + q * q * np.array([[1, 0.5], [0.5, 1]])
    return total, last


@pytest.mark.long
def test_a_linear_gaussian_model_is_exact():
    rng = np.random.default_rng(2)
    y = 6 + rng.normal(0.05, 0.15, (20, 2)).cumsum(axis=0) + rng.normal(0, 0.15, (20, 2))
    y[[3, 7], [0, 1]] = np.nan
    fit = ps.find_mle(model=walks(y))
    x, top = maximum(lambda x: kalman(y, *x)[0], [0, 0.1, 0.1])
    assert fit.exact
    assert fit.error == 0
    assert fit.log_likelihood == pytest.approx(top, abs=1e-6)
    assert fit.table["estimate"].to_numpy() == pytest.approx(x, abs=1e-5)
    se = standard_errors(lambda x: kalman(y, *x)[0], x, 1e-4)
    assert fit.table["se"].to_numpy() == pytest.approx(se, rel=1e-3)
    assert fit.derived("seals_x")["estimate"][-2:].tolist() == pytest.approx(kalman(y, *x)[1])
    profile = fit.profile("q")
    at_end = maximum(lambda x: kalman(y, x[0], profile.upper, x[1])[0], [0, 0.1])[1]
    assert top - at_end == pytest.approx(Z * Z / 2, abs=0.01)


@pytest.mark.long
def test_a_process_sd_of_zero_is_on_the_boundary():
    y = 6 + 0.1 * (-1.0) ** np.arange(12)[:, None] * np.ones(2)
    fit = ps.find_mle(model=walks(y))
    assert fit.table["note"].tolist() == ["", "boundary", ""]
    assert fit.converged
    top = maximum(lambda x: kalman(y, x[0], 0, x[1])[0], [0, 0.1])[1]
    assert fit.log_likelihood == pytest.approx(top, abs=1e-5)


@pytest.mark.long
@pytest.mark.parametrize("form", ["centred", "non-centred"])
def test_random_effects_match_laplace_by_hand_and_its_error_quadrature(form):
    rng = np.random.default_rng(3)
    y = rng.binomial(4, expit(rng.normal(0.3, 1.2, 40)))

    def by_laplace(x):
        u = np.zeros(40)
        for _ in range(30):
            bend = 4 * expit(u) * expit(-u) + x[1] ** -2
            u += (y - 4 * expit(u) - (u - x[0]) / x[1] ** 2) / bend
        joint = st.binom.logpmf(y, 4, expit(u)) + st.norm.logpdf(u, *x)
        return (joint + 0.5 * np.log(2 * np.pi / bend)).sum()

    with pm.Model():
        mean, sd = pm.Normal("mean"), pm.HalfNormal("sd")
        if form == "centred":
            effect = pm.Normal("effect", mean, sd, shape=40)
        else:
            effect = mean + sd * pm.Normal("effect", shape=40)[np.arange(40)[::-1]]
        pm.Binomial("y", 4, logit_p=effect, observed=y)
        pm.Poisson("unobserved", pt.exp(mean))
        fit = ps.find_mle()
    x, top = maximum(by_laplace, [0, 1])
    assert not fit.exact
    assert fit.integrated == ["effect"]
    assert "Laplace" in repr(fit)
    assert fit.log_likelihood == pytest.approx(top, abs=1e-5)
    assert fit.table["estimate"].to_numpy() == pytest.approx(x, abs=1e-4)
    assert fit.table["se"].to_numpy() == pytest.approx(standard_errors(by_laplace, x), rel=2e-3)
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    terms = st.binom.logpmf(y[:, None], 4, expit(x[0] + x[1] * nodes))
    true = logsumexp(terms, axis=1, b=weights / weights.sum()).sum()
    assert abs(fit.error - (true - top)) < 4 * fit.error_se < true - top


def on_a_grid(first, move, seen):
    mass, total = first, 0.0
    for t, row in enumerate(seen):
        mass = (mass @ move if t else mass) * row
        total, mass = total + np.log(mass.sum()), mass / mass.sum()
    return total


@pytest.mark.long
def test_a_nonlinear_path_matches_laplace_in_its_log_states_as_tmb_would():
    rng, x = np.random.default_rng(4), [np.log(10)]
    while len(x) < 15:
        x.append(x[-1] + 0.8 * (1 - np.exp(x[-1]) / 30) + rng.normal(0, 0.3))
    y = rng.poisson(np.exp(x))
    with pm.Model(coords={"year": range(15)}):
        r, k, sd = pm.HalfNormal("r"), pm.LogNormal("k", 3, 1), pm.HalfNormal("sd")
        voles = ps.Population(
            "voles",
            {"n": pm.LogNormal.dist(2, 0.5)},
            lambda n: {"n": n["n"] * pt.exp(r * (1 - n["n"] / k) + pm.Normal.dist(0, sd))},
            time="year",
        )
        voles.observe("count", lambda n: pm.Poisson.dist(n["n"]), y)
        fit = ps.find_mle()

    def by_laplace(parameters):
        (r, k, sd), x = parameters, np.log(y + 0.5)
        for _ in range(12):
            crowding, sds = r * np.exp(x[:-1]) / k, np.r_[0.5, np.full(14, sd)]
            z = (x - np.r_[2, x[:-1] + r - crowding]) / sds
            slopes = (np.eye(15) - np.diag(1 - crowding, -1)) / sds[:, None]
            bend = slopes.T @ slopes + np.diag(np.exp(x) + np.r_[z[1:] * crowding / sd, 0])
            x = x + np.linalg.solve(bend, y - np.exp(x) - slopes.T @ z)
        joint = st.norm.logpdf(z) - np.log(sds) + st.poisson.logpmf(y, np.exp(x))
        return joint.sum() - 0.5 * np.linalg.slogdet(bend / (2 * np.pi))[1]

    found = fit.table["estimate"].to_numpy()
    logs, top = maximum(lambda logs: by_laplace(np.exp(logs)), np.log([0.8, 30, 0.3]))
    x = np.exp(logs)
    assert fit.log_likelihood == pytest.approx(top, abs=1e-5)
    assert found == pytest.approx(x, rel=1e-3)
    assert fit.table["se"].to_numpy() == pytest.approx(standard_errors(by_laplace, x), rel=2e-3)
    (r, k, sd), (grid, width) = found, np.linspace(0, 5.5, 400, retstep=True)
    move = width * st.norm.pdf(grid, (grid + r * (1 - np.exp(grid) / k))[:, None], sd)
    seen = st.poisson.pmf(y[:, None], np.exp(grid))
    true = on_a_grid(width * st.norm.pdf(grid, 2, 0.5), move, seen)
    assert abs(fit.log_likelihood + fit.error - true) < 4 * fit.error_se < 0.1


@pytest.mark.long
@pytest.mark.parametrize("survey", ["poisson", "binomial"])
def test_large_counts_are_near_the_forward_algorithm(survey):
    y, n = np.array([150, 171, 160, 185, 204, 190, 221, 240]), np.arange(600)
    with pm.Model(coords={"year": range(8)}):
        young = pm.HalfNormal("young")
        deer = ps.Population(
            "deer",
            {"n": pm.Poisson.dist(300)},
            lambda n: {"n": pm.Binomial.dist(n["n"], 0.7) + pm.Poisson.dist(young * n["n"])},
            time="year",
        )
        if survey == "poisson":
            deer.observe("count", lambda n: pm.Poisson.dist(0.5 * n["n"]), y)
            seen = st.poisson.pmf(y[:, None], 0.5 * n)
        else:
            deer.observe("count", lambda n: pm.Binomial.dist(n["n"], 0.5), y)
            seen = st.binom.pmf(y[:, None], n, 0.5)
        fit = ps.find_mle()

    def likelihood(x):
        parts = st.binom.pmf(n, n[:, None], 0.7), st.poisson.pmf(n, x[0] * n[:, None])
        move = np.array([np.convolve(*pair)[:600] for pair in zip(*parts, strict=True)])
        return on_a_grid(st.poisson.pmf(n, 300), move, seen)

    [[young, se]] = fit.table[["estimate", "se"]].to_numpy()
    below, true, above = (likelihood([young + i * se]) for i in (-1, 0, 1))
    assert not fit.exact
    assert abs(fit.log_likelihood - true) < 0.05
    assert abs(fit.log_likelihood + fit.error - true) < 4 * fit.error_se < 0.1
    assert [true - below, true - above] == pytest.approx([0.5, 0.5], abs=0.05)


@pytest.mark.long
def test_a_fixed_stage_may_lie_at_a_jump_and_a_stage_may_be_lagged():
    y = np.random.default_rng(5).normal(size=30).cumsum()
    with pm.Model(coords={"year": range(30)}):
        a, sd = pm.Uniform("a", -1, 1), pm.HalfNormal("sd")

        def transition(n):
            mean = pt.switch(n["age"] > 0, a * n["x", -1], 5.0)
            return {"x": pm.Normal.dist(mean, sd), "age": n["age"] + 0.5}

        first = {"x": pm.Normal.dist(0, 1, shape=2), "age": 0.0}
        series = ps.Population("series", first, transition, time="year", lags={"x": 2})
        series.observe("y", lambda n: pm.Normal.dist(n["x"], 0.5), y)
        fit = ps.find_mle()

    def likelihood(x):
        root = np.linalg.inv(np.eye(30) - np.tanh(x[0]) * np.eye(30, k=-2))
        spread = root * np.r_[1, np.full(29, np.exp(x[1]))]
        return st.multivariate_normal.logpdf(y, 5 * root[:, 1], spread @ spread.T + np.eye(30) / 4)

    assert fit.exact
    assert fit.log_likelihood == pytest.approx(maximum(likelihood, [0.5, 0])[1], abs=1e-5)


@pytest.mark.long
def test_entries_of_the_hessian_that_the_start_hides_are_found():
    y = np.random.default_rng(6).normal(size=25).cumsum()
    with pm.Model(coords={"year": range(25)}):
        a = pm.Normal("a", -1)

        def transition(n):
            return {"x": pm.Normal.dist(a * n["x"], 1), "last": n["x"]}

        first = {"x": pm.Normal.dist(), "last": 0.0}
        series = ps.Population("series", first, transition, time="year")
        series.observe("y", lambda n: pm.Normal.dist(n["x"] + pt.maximum(a, 0) * n["last"], 1), y)
        fit = ps.find_mle()

    def likelihood(x):
        lag = np.eye(25, k=-1)
        root = (np.eye(25) + max(x[0], 0) * lag) @ np.linalg.inv(np.eye(25) - x[0] * lag)
        return st.multivariate_normal.logpdf(y, cov=root @ root.T + np.eye(25))

    top = maximum(lambda x: likelihood(1.1 * np.tanh(x)), [0.5])[1]
    assert fit.log_likelihood == pytest.approx(top, abs=1e-5)


def test_effects_are_found_however_they_are_written():
    with pm.Model(coords={"year": range(4), "interval": range(3)}) as model:
        sd, slopes = pm.HalfNormal("sd"), pm.Normal("slopes", shape=2)
        inside, walk = pm.Normal("inside", dims="interval"), pm.Normal("walk", dims="year")
        by_site, crowding = pm.Normal("by_site", 0, sd, shape=2), pm.Normal("crowding", shape=2)
        mice = ps.Population(
            "mice",
            {"x": pm.Normal.dist(shape=2)},
            lambda n, e: {"x": pm.Normal.dist(crowding * n["x"] + sd * e + by_site, 1)},
            inputs={"e": inside},
            time="year",
            interval="interval",
        )
        level = slopes[0] + slopes[1] * sd + sd * walk.cumsum()
        pm.Normal("y", mice["x"][:, 0] + level, observed=np.zeros(4))
        mean = pt.exp(sd * pm.Normal("summed", shape=2))
        ps.NMixture("counts", pm.Poisson.dist(mean), 0.5, observed=[[1], [2]])
    assert {v.name for v in find_roles(model).effects} == {"inside", "walk", "by_site", "summed"}
    assert [v.name for v in find_roles(model, ["slopes"]).effects] == ["slopes"]
    with pytest.raises(ValueError, match="`random` must list some of"):
        find_roles(model, ["slope"])


@pytest.mark.filterwarnings("ignore:Data in rain contains missing")
def test_effects_are_told_from_loadings_and_from_what_only_borrows_a_shape():
    def z(name):
        return pm.Normal(name, shape=3)

    with pm.Model() as model:
        sd, centred = pm.HalfNormal("sd"), z("centred")
        terms = [
            sd * (centred - centred.mean()),
            sd * pt.zeros(3)[1:].set(z("placed")[1:]),
            pm.HalfNormal("sds", sd, shape=3) * z("own_sd"),
            sd * pm.StudentT("heavy", nu=4, shape=3),
            sd * pm.GaussianRandomWalk("walk", init_dist=pm.Normal.dist(), steps=2),
            z("loadings") * (sd * z("shared")),
            z("slopes") * pm.Normal("rain", observed=np.array([1, np.nan, np.nan])),
            sd * pm.Dirichlet("shares", np.ones(3)),
            pm.Normal("alike", 0, 10, shape=centred.shape),
        ]
        pm.Normal("y", sum(terms), observed=np.zeros(3))
        estimated = {v.name for v in find_roles(model).parameters}
        assert estimated == {"sd", "loadings", "slopes", "shares", "alike"}
        pm.Normal("other", z("a") * z("b"), observed=np.zeros(3))
        with pytest.raises(ValueError, match=r"\['a', 'b'\] multiply each other"):
            ps.find_mle()


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:Data in x contains missing")
def test_an_imputed_covariate_with_a_known_distribution_is_integrated_out():
    rng = np.random.default_rng(7)
    x = rng.normal(size=20)
    y, is_gap = x + rng.normal(0, 0.5, 20), np.arange(20) < 6
    with pm.Model():
        covariate = pm.Normal("x", observed=np.where(is_gap, np.nan, x))
        pm.Normal("y", pm.Normal("slope") * covariate, pm.HalfNormal("sd"), observed=y)
        fit = ps.find_mle()

    def likelihood(parameters):
        slope, sd = parameters
        terms = st.norm.logpdf(y, slope * x * ~is_gap, np.hypot(sd, slope * is_gap))
        return terms.sum() + st.norm.logpdf(x[~is_gap]).sum()

    estimates, top = maximum(likelihood, [1, 0.5])
    assert fit.table["estimate"].to_numpy() == pytest.approx(estimates, abs=1e-4)
    assert fit.aic == pytest.approx(4 - 2 * top, abs=1e-5)


@pytest.mark.long
def test_small_linked_counts_that_fail_the_check_are_refused():
    with pm.Model(coords={"year": range(8), "site": range(12)}):
        young = pm.HalfNormal("young")

        def transition(n):
            recruits = pm.Poisson.dist(young * n["n"].mean() + 0.1, size=12)
            return {"n": pm.Binomial.dist(n["n"], 0.5) + recruits}

        owls = ps.Population(
            "owls", {"n": pm.Poisson.dist(1.5)}, transition, time="year", dims="site"
        )
        counts = np.random.default_rng(1).poisson(1, (8, 12))
        owls.observe("count", lambda n: pm.Binomial.dist(n["n"], 0.9), counts)
        with pytest.raises(Refusal, match="'owls' cannot be summed out, and are too small"):
            ps.find_mle()


def test_what_has_no_maximum_likelihood_is_refused():
    with pm.Model():
        p = pm.Uniform("p")
        with pytest.raises(ValueError, match="no data"):
            ps.find_mle()
        pm.Binomial("y", pm.Poisson("n", 9), p, observed=3)
        with pytest.raises(Refusal, match="'n' is discrete"):
            ps.find_mle()
        with pytest.raises(ValueError, match="`starts` must be"):
            ps.find_mle(starts=0)


@pytest.mark.long
def test_the_crossbills_match_unmarked(case_data):
    rows = pd.read_csv(case_data / "crossbill" / "visits.csv").dropna()
    with pm.Model(coords={dim: np.unique(rows[dim]) for dim in ("year", "site")}):
        first, gain, loss, p = map(pm.Uniform, ["first", "gain", "loss", "p"])
        birds = ps.Population(
            "birds",
            {"z": pm.Bernoulli.dist(first)},
            lambda n: {"z": pm.Bernoulli.dist(pt.switch(n["z"], 1 - loss, gain))},
            time="year",
            dims="site",
        )
        at = rows[["year", "site"]]
        birds.observe("seen", lambda n: pm.Bernoulli.dist(p * n["z"]), rows["detected"], at=at)
        fit = ps.find_mle()
    assert fit.exact
    # From colext in unmarked 1.5.1, with its standard errors on the natural scale.
    assert fit.log_likelihood == pytest.approx(-2592.7486, abs=1e-4)
    assert fit.table["estimate"].tolist() == pytest.approx(
        [0.31137, 0.12281, 0.17227, 0.51609], abs=2e-5
    )
    assert fit.table["se"].tolist() == pytest.approx([0.03308, 0.01205, 0.02185, 0.01409], abs=2e-5)
