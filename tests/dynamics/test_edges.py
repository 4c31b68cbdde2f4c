"""Compiled densities and gradients agree with PyMC's, out to the edges of their parameters."""

import mpmath
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_popssm as ps
from pymc_popssm.compile.graphs import Evaluator, placeholder
from pymc_popssm.compile.program import Program
from pymc_popssm.compile.ties import stabilised
from pymc_popssm.dynamics.families import counts, reals
from tests.helpers import logp_at, total_logp

N = 400
KINDS = {
    "count": lambda rng: (10 ** rng.uniform(0, 6, N)).astype(int),
    "positive": lambda rng: 10 ** rng.uniform(-6, 6, N),
    "shape": lambda rng: 10 ** rng.uniform(-1, 6, N),
    "real": lambda rng: rng.normal(0, 1, N) * 10 ** rng.uniform(-3, 1, N),
    "sd": lambda rng: 10 ** rng.uniform(-6, 1, N),
    "chance": lambda rng: abs(rng.integers(2, size=N) - 10 ** rng.uniform(-9, -0.3, N)),
}
FAMILIES = [
    (counts.Binomial, pm.Binomial.dist, stats.binom, "count", "chance"),
    (counts.Poisson, pm.Poisson.dist, stats.poisson, "positive"),
    (
        counts.NegativeBinomial,
        lambda n, p: pm.NegativeBinomial.dist(n=n, p=p),
        stats.nbinom,
        "shape",
        "chance",
    ),
    (reals.Normal, pm.Normal.dist, stats.norm, "real", "sd"),
    (
        reals.LogNormal,
        pm.LogNormal.dist,
        lambda m, s: stats.lognorm(s, scale=np.exp(m)),
        "real",
        "sd",
    ),
    (
        reals.Gamma,
        lambda a, s: pm.Gamma.dist(a, 1 / s),
        lambda a, s: stats.gamma(a, scale=s),
        "shape",
        "positive",
    ),
    (reals.Beta, pm.Beta.dist, stats.beta, "shape", "shape"),
]


@pytest.mark.parametrize("entry", FAMILIES, ids=lambda entry: entry[0].__name__)
def test_a_family_has_pymcs_density_and_gradient(entry):
    family, dist, sampler, *kinds = entry
    rng = np.random.default_rng(1)
    values = [KINDS[kind](rng) for kind in kinds]
    if family is counts.NegativeBinomial:
        values[1] = values[1].clip(1e-4)  # NumPy cannot draw larger counts
    x = sampler(*values).rvs(random_state=rng).astype(float)
    x = x if family.discrete or family is reals.Normal else x.clip(1e-100)
    x = x.clip(max=1 - 1e-15) if family is reals.Beta else x
    symbols = [placeholder("float64", [N]) for _ in kinds]
    params = [v.astype("int64") if k == "count" else v for v, k in zip(symbols, kinds, strict=True)]
    wrt = [v for v, kind in zip(symbols, kinds, strict=True) if kind != "count"]

    def with_slopes(logp):
        [logp] = stabilised([logp])
        return [logp, *pytensor.grad(logp.sum(), wrt)]

    ours = with_slopes(family((N,), *params).logp(pt.constant(x)))
    found = Program(symbols, ours, [(N,)] * len(symbols))(*values)
    evaluate = Evaluator(dict(zip(symbols, values, strict=True)))
    expected = [evaluate(v) for v in with_slopes(pm.logp(dist(*params), x))]
    # Both take differences of terms as large as x log x, which bounds their precision.
    largest = 50 * (abs(x) + sum(map(abs, values)))
    assert (abs(found[0] - expected[0]) < 1e-8 * (1 + abs(found[0])) + 1e-15 * largest).all()
    np.testing.assert_allclose(found[1:], expected[1:], rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("as_draw", [False, True])
def test_a_negative_binomial_tends_to_the_poisson(as_draw):
    y = np.array([96, 104, 99])
    with pm.Model(coords={"year": range(3)}) as model:
        alpha = pm.math.exp(pm.Normal("log_alpha", 0, 31.6))

        def law():
            return pm.NegativeBinomial.dist(mu=100, alpha=alpha)

        birds = ps.Population("pop", {"n": law()}, lambda n: {"n": law()}, time="year")
        birds.observe("c", lambda n: law(), y)
    for log_alpha in [0, 5, 15, 20, 25, 30, 36, 50, 200]:
        with mpmath.workdps(120):
            a, f = mpmath.exp(log_alpha), mpmath.loggamma
            ways = sum(
                f(a + k) - f(a) - f(k + 1) + k * mpmath.log(100 / (a + 100)) for k in y.tolist()
            )
            exact = float(ways + 3 * a * mpmath.log(a / (a + 100)))
        point = {"log_alpha": float(log_alpha), "pop_path_counts": y}
        found = logp_at(model, model["pop_path_counts" if as_draw else "c"], point).sum()
        assert found == pytest.approx(exact, abs=1e-4)


@pytest.mark.parametrize("likelihood", ["individuals", "states", "fates", "counts", "survey"])
def test_a_nan_covariate_that_is_never_used_does_not_reach_the_gradient(likelihood):
    seen = np.array([[1, 1, 0, 1], [0, 1, 1, 0], [0, 0, 1, 1]])
    age = np.arange(3.0) - seen.argmax(axis=1)[:, None]

    def built(fill):
        with pm.Model(coords={"year": range(3)}) as model:
            rate = pm.math.invlogit(pm.Normal("a") + pm.Normal("b") * np.where(age < 0, fill, age))
            data = np.where(age < 0, np.nan, 1)
            if likelihood == "individuals":
                ps.IndividualCormackJollySeber("y", rate, 0.6, observed=seen)
            elif likelihood == "states":
                ps.MultistateRecapture("y", rate[..., None, None], [0.6], observed=seen)
            elif likelihood == "fates":
                ps.KnownFate("y", rate, observed=data)
            elif likelihood == "counts":
                ps.NMixture("y", pm.Poisson.dist(3), rate, observed=data)
            else:
                first = {"n": pm.Poisson.dist(9, shape=3)}
                birds = ps.Population("birds", first, lambda n: n, time="year")
                birds.observe(
                    "y", lambda n, p: pm.Binomial.dist(n["n"], p), data, inputs={"p": rate}
                )
        point = model.initial_point() | {"a": np.array(0.3), "b": np.array(0.2)}
        logp, slopes = total_logp(model, point)
        return np.r_[logp, slopes]

    found = built(np.nan)
    assert np.isfinite(found).all()
    np.testing.assert_allclose(found, built(0.0))
