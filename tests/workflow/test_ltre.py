import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_popssm as ps
from pymc_popssm.samplers.shared.results import inference_data
from tests.helpers import years

K = 8
RNG = np.random.default_rng(1)


def result(transition, first, **inputs):
    """One draw, whose counts follow their expectations exactly."""
    path = [first]
    for t in range(K):
        path.append(transition(path[-1], **{name: v[t] for name, v in inputs.items()}))

    def drawn(n, **rates):
        return {stage: pm.Poisson.dist(mean) for stage, mean in transition(n, **rates).items()}

    with pm.Model(coords=years(K + 1)) as model:
        ps.Population(
            "a",
            {s: pm.Poisson.dist(x) for s, x in first.items()},
            drawn,
            inputs=inputs,
            time="year",
        )
    arrays = {f"a_{stage}": np.array([[[n[stage] for n in path]]]) for stage in first}
    return inference_data(model, arrays, {}), model


def test_linear_growth_is_split_by_the_covariances():
    rates = {"births": RNG.uniform(0.2, 0.6, K), "survival": RNG.uniform(0.5, 0.8, K)}
    idata, model = result(
        lambda n, births, survival, fixed: {"n": n["n"] * (births * fixed + survival)},
        {"n": 1000.0},
        fixed=np.full(K, 0.9),
        **rates,
    )
    found = ps.ltre(idata, model=model).isel(chain=0, draw=0)
    terms = np.array([0.9 * rates["births"], rates["survival"]])
    parts = found["contribution"].to_series()
    np.testing.assert_allclose(parts[list(rates)], np.cov(terms).sum(axis=1), 1e-7)
    assert parts[list(rates)].sum() == pytest.approx(terms.sum(axis=0).var(ddof=1))
    assert parts["fixed"] == 0
    np.testing.assert_allclose(parts.drop(list(rates)), 0, atol=1e-10)
    np.testing.assert_allclose(found["change"].sel(source=list(rates))[1:].T, np.diff(terms), 1e-7)


def test_two_stages_have_the_sensitivities_of_the_matrix_model():
    f, s = RNG.uniform(0.3, 0.9, K), RNG.uniform(0.5, 0.9, K)
    idata, model = result(
        lambda n, f, s: {"young": f * n["adult"], "adult": 0.4 * n["young"] + s * n["adult"]},
        {"young": 900.0, "adult": 100.0},
        f=f,
        s=s,
    )
    found = ps.ltre(idata, model=model)
    young, adult = (idata.posterior[f"a_{stage}"].values[0, 0, :-1] for stage in ("young", "adult"))
    share = adult / (young + adult)
    terms = np.array([share.mean() * f, share.mean() * s, ((f + s).mean() - 0.4) * share])
    expected = np.cov(terms).sum(axis=1)
    np.testing.assert_allclose(
        found["contribution"].sel(source=["f", "s", "structure"])[0, 0], expected, 1e-6
    )
    np.testing.assert_allclose(found["change"].sel(source="other")[0, 0, 1:], 0, atol=1e-9)
    assert float(found["share"].sum()) == pytest.approx(1)

    each = ps.ltre(idata, model=model, by_element=True)["contribution"]
    # Koons et al. (2016): the slope in a stage's share is its column's sum less the growth rate.
    sums = np.array([0.4, (f + s).mean()])
    slopes = sums - sums @ [1 - share.mean(), share.mean()]
    expected = np.cov([*terms[:2], slopes[0] * (1 - share), slopes[1] * share]).sum(axis=1)
    np.testing.assert_allclose(
        each.sel(source=["f", "s", "structure: young", "structure: adult"])[0, 0], expected, 1e-6
    )
    bars, _ = ps.plots.ltre(found)
    assert [label.get_text() for label in bars.get_yticklabels()] == [
        "f",
        "s",
        "structure",
        "other",
    ]


def test_density_dependence_is_due_to_the_population_size():
    idata, model = result(lambda n: {"n": n["n"] * (1.5 - n["n"] / 1000)}, {"n": 100.0})
    share = ps.ltre(idata, model=model)["share"].sel(source="population size")
    assert share.item() == pytest.approx(1, 1e-6)


@pytest.mark.parametrize(
    ("noise", "mean"),
    [
        (lambda: pm.math.switch(pm.Bernoulli.dist(0.1), 0.4, 1.15), 1.075),
        (lambda: pm.math.exp(pm.Normal.dist(-0.1, 0.6)), np.exp(0.08)),
    ],
)
def test_slopes_are_those_of_the_expectation(noise, mean):
    s, sizes = np.array([0.99, 0.98, 0.3, 0.99, 0.97, 0.99, 0.95, 0.99]), 200 + 7 * np.arange(K + 1)

    def transition(n, s):
        survivors = pm.math.minimum(pm.Binomial.dist(n["n"], s), 10_000)
        return {"n": pm.Poisson.dist(survivors * noise())}

    with pm.Model(coords=years(K + 1)) as model:
        ps.Population("a", {"n": 200}, transition, inputs={"s": s}, time="year")
    found = ps.ltre(inference_data(model, {"a_n": sizes[None, None]}, {}), model=model)
    expected = mean**2 * s.var(ddof=1)
    assert found["contribution"].sel(source="s").item() == pytest.approx(expected, 0.006)


@pytest.mark.parametrize(
    "births",
    [
        lambda mast: 0.2 + 0.5 * mast,
        lambda mast: pt.switch(mast, 0.7, 0.2),
        lambda mast: pt.switch(mast > 0, 0.7, 0.2),
        lambda mast: pt.as_tensor([0.2, 0.7])[mast],
    ],
)
def test_an_indicator_contributes_alike_however_it_is_written(births):
    inputs = {"mast": np.array([1, 0, 0, 1, 0, 1, 0, 0]), "survival": np.linspace(0.5, 0.8, K)}
    terms = np.array([0.2 + 0.5 * inputs["mast"], inputs["survival"]])
    with pm.Model(coords=years(K + 1)) as model:

        def step(n, mast, survival):
            return {"n": pm.Poisson.dist(n["n"] * (births(mast) + survival))}

        ps.Population("a", {"n": pm.Poisson.dist(1000)}, step, inputs=inputs, time="year")
    path = 1000 * np.cumprod([1, *terms.sum(axis=0)])
    idata = inference_data(model, {"a_n": path[None, None]}, {})
    found = ps.ltre(idata, model=model).isel(chain=0, draw=0).sel(source=list(inputs))
    np.testing.assert_allclose(found["contribution"], np.cov(terms).sum(axis=1), 1e-6)
    np.testing.assert_allclose(found["change"][1:].T, np.diff(terms), 1e-6, 1e-9)
