import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_popssm as ps
from pymc_popssm.dynamics.variables import is_path
from pymc_popssm.errors import Refusal
from pymc_popssm.samplers.filters.sites import SiteView
from pymc_popssm.samplers.hmc.collapsed_target import Collapse
from pymc_popssm.samplers.hmc.summed import SummedCounts
from tests.helpers import assert_matches, sample, years

N = np.arange(120)
#: Each law with a given mean, for PyMC and for SciPy.
LAWS = {
    "poisson": (pm.Poisson.dist, stats.poisson),
    "binomial": (lambda m: pm.Binomial.dist(9, m / (4 + m)), lambda m: stats.binom(9, m / (4 + m))),
    "negative": (
        lambda m: pm.NegativeBinomial.dist(mu=m, alpha=m + 0.5),
        lambda m: stats.nbinom(m + 0.5, (m + 0.5) / (2 * m + 0.5)),
    ),
}


def view_of(model):
    return SiteView(model, list(filter(is_path, model.free_RVs)))


def summed_as_stars(model, ceiling=np.inf):
    collapse, point = Collapse(view_of(model), as_stars=True), model.initial_point()
    return SummedCounts(model, model.value_vars, [collapse], point, np.inf, ceiling)


def stages_drawn(model, summed, x, n_draws):
    rng, stages = np.random.default_rng(1), model.replace_rvs_by_values(model.deterministics)
    replay = model.compile_fn(
        stages, inputs=model.value_vars, on_unused_input="ignore", mode="FAST_COMPILE"
    )
    draws = [replay(summed.redraw(np.array([x]), {"x": np.array(x)}, rng)) for _ in range(n_draws)]
    return dict(zip([v.name for v in model.deterministics], np.swapaxes(draws, 0, 1), strict=True))


def check_density(evaluator, enumerated, x):
    at, below, above = (enumerated(x + h) + stats.norm.logpdf(x + h) for h in (0, -1e-5, 1e-5))
    assert evaluator.exact(np.array([x])) == pytest.approx(at, abs=1e-7)
    return (above - below) / 2e-5


def three_species(hub_law, tip_law, is_lagged):
    """Owls act on voles and on mice. Visits differ in their detection, and some were not made."""
    rng = np.random.default_rng(1)
    visits = rng.binomial(rng.integers(0, 7, (2, 3, 1, 2)), 0.5, (2, 3, 3, 2)).astype(float)
    visits[:, 1, 0], visits[0, 2, :, 1], visits[1, 0, :, 0] = np.nan, np.nan, np.nan
    calls, effort = rng.poisson(1.5, (3, 2)), rng.uniform(0.3, 1, (3, 3, 2))
    trapped, habitat = rng.poisson(1, (3, 2)), np.array([1.0, 2.0])
    with pm.Model(coords=years(3) | {"site": range(2)}) as model:
        x = pm.Normal("x")
        hub, tip, p = LAWS[hub_law][0], LAWS[tip_law][0], pt.sigmoid(x)

        def year(owls, before):
            return {
                "owls": owls,
                "voles": tip(4 * p * pt.exp(-0.2 * p * before)),
                "mice": pm.Binomial.dist(before + 2, p),
            }

        def transition(n=None):
            owls = hub(habitat * pt.exp(0.3 * x))
            lagged = np.full(2, 3) if n is None else n["owls"]
            return year(owls, lagged if is_lagged else owls)

        woods = ps.Population("a", transition(), transition, time="year", dims="site")
        for name, y in zip(("owls", "voles"), visits, strict=True):
            woods.observe(
                name,
                lambda n, chance, name=name: pm.Binomial.dist(n[name], chance),
                y,
                inputs={"chance": p * effort},
            )
        woods.observe("calls", lambda n: pm.Poisson.dist(n["owls"] * p / 2), calls)
        woods.observe("trapped", lambda n: pm.Poisson.dist(n["mice"] * p), trapped)

    def enumerated(x):
        """The log-likelihood, and by stage, year and site the distribution of the count."""
        p, total, found = special.expit(x), 0.0, {}
        seen = stats.binom.pmf(visits[..., None], N, p * effort[..., None])
        seen = np.where(np.isnan(visits[..., None]), 1, seen).prod(axis=2)
        for site, t in np.ndindex(2, 3 + is_lagged):
            s, owls = t - is_lagged, 1.0 * (N == 3)
            if s >= 0:
                owls = LAWS[hub_law][1](habitat[site] * np.exp(0.3 * x)).pmf(N) * seen[0, s, site]
                owls *= stats.poisson.pmf(calls[s, site], N * p / 2)
            tips = {}
            if t < 3:
                voles = LAWS[tip_law][1](4 * p * np.exp(-0.2 * p * N[:, None])).pmf(N)
                mice = stats.binom.pmf(N, N[:, None] + 2, p)
                tips["a_voles", t, site] = voles * seen[1, t, site]
                tips["a_mice", t, site] = mice * stats.poisson.pmf(trapped[t, site], N * p)
            owls = owls * np.prod([each.sum(axis=1) for each in tips.values()], axis=0)
            total, owls = total + np.log(owls.sum()), owls / owls.sum()
            found |= {k: (owls / (v.sum(axis=1) + 1e-300)) @ v for k, v in tips.items()}
            found |= {("a_owls", s, site): owls} if s >= 0 else {}
        return total, found

    return model, enumerated


@pytest.mark.long
@pytest.mark.parametrize(
    ("hub", "tip", "is_lagged"),
    [("poisson", "negative", True), ("binomial", "poisson", False), ("negative", "binomial", True)],
)
def test_stars_match_enumeration(hub, tip, is_lagged):
    model, enumerated = three_species(hub, tip, is_lagged)
    summed = summed_as_stars(model)
    summed._sums[0]._rough = 1e-12
    for x in (-1.5, 2.0, 0.3):
        slope = check_density(summed.evaluator, lambda x: enumerated(x)[0], x)
        assert summed.evaluator.smooth(np.array([x]))[1][0] == pytest.approx(slope, abs=1e-5)
    draws = stages_drawn(model, summed, 0.3, 800)
    for (name, t, site), chances in enumerated(0.3)[1].items():
        assert_matches(draws[name][None, :, t, site], N, chances, 400)


def by_year(counts, law, chance):
    """Counts with no carry-over, from functions of the one parameter."""
    with pm.Model(coords=years(2)) as model:
        x = pm.Normal("x")
        birds = ps.Population("a", {"n": law(x)}, lambda n: {"n": law(x)}, time="year")
        birds.observe("y", lambda n: pm.Binomial.dist(n["n"], chance(x)), pm.Data("counts", counts))
    return model


@pytest.mark.long
def test_a_count_of_any_size_is_summed_out():
    """Far along the ridge, visits are independent Poisson counts."""
    counts = np.array([[3.0, 0, 2], [150, 140, 160]])
    model = by_year(counts, lambda x: pm.Poisson.dist(pt.exp(x)), lambda x: 50 * pt.exp(-x))
    summed = summed_as_stars(model)
    for data in (counts, np.array([[0, np.nan, 1], [9, 7, 8]])):
        pm.set_data({"counts": data}, model=model)
        summed.load(model.initial_point())
        total = np.nansum(stats.poisson.logpmf(data, 50))
        check_density(summed.evaluator, lambda x, total=total: total, 33.0)
    unseen = stages_drawn(model, summed, 33.0, 200)["a_n"] - np.exp(33)
    assert abs(unseen.mean()) < 4 * (np.exp(33) / unseen.size) ** 0.5


@pytest.mark.long
@pytest.mark.parametrize(
    ("present", "seen", "counts"),
    [
        (0.5, 1.0, [[3, 3], [0, 0]]),
        (0.5, 1.0, [[3, 2], [0, 0]]),
        (1.0, 0.5, [[3, 2], [5, 0]]),
        (1.0, 1.0, [[5, 5], [5, 5]]),
        (1.0, 1.0, [[5, 5], [4, 4]]),
        (0.5, 0.0, [[0, 0], [0, 0]]),
        (0.5, 0.5, [[6, 0], [0, 0]]),
    ],
)
def test_certain_and_impossible_counts(present, seen, counts):
    model = by_year(counts, lambda x: pm.Binomial.dist(5, present), lambda x: seen)
    fits = stats.binom.pmf(np.array(counts)[..., None], N, seen).prod(axis=1)
    expected = (fits @ stats.binom.pmf(N, 5, present)).prod() * stats.norm.pdf(0)
    found = np.exp(summed_as_stars(model).evaluator.exact(np.zeros(1)))
    assert found == pytest.approx(expected, rel=1e-9, abs=0)


def available(counts):
    """Animals that use a site, and those that are there to be counted."""
    with pm.Model(coords=years(len(counts))) as model:
        x = pm.Normal("x")

        def year(n=None):
            return {"n": pm.Binomial.dist(pm.Poisson.dist(pt.exp(x)), 20 * pt.exp(-x))}

        birds = ps.Population("a", year(), year, time="year")
        birds.observe("y", lambda n: pm.Binomial.dist(n["n"], 0.5), counts)
    return model


@pytest.mark.long
def test_a_hub_is_summed_as_far_as_it_needs_or_else_is_an_error():
    counts = np.array([12, 7, 0])
    summed = summed_as_stars(available(counts))
    for x in (3.2, 7.5):
        check_density(summed.evaluator, lambda x: stats.poisson.logpmf(counts, 10).sum(), x)
    with pytest.raises(ValueError, match="too large to sum out"):
        summed.redraw(np.array([8.1]), {"x": np.array(8.1)}, np.random.default_rng(1))


@pytest.mark.parametrize(
    ("later", "survey"),
    [
        (lambda n: pm.Poisson.dist(n + 1), lambda n: pm.Binomial.dist(n, 0.5)),
        (lambda n: pm.Poisson.dist(2) + 1, lambda n: pm.Binomial.dist(n, 0.5)),
        (lambda n: pm.Poisson.dist(2), lambda n: pm.Binomial.dist(n + 1, 0.5)),
        (lambda n: pm.Poisson.dist(2), lambda n: pm.Binomial.dist(2 * n, 0.5)),
        (lambda n: pm.Poisson.dist(2), lambda n: pm.Binomial.dist(n, 1 / (2 + n))),
        (lambda n: pm.Poisson.dist(2), lambda n: pm.Poisson.dist(n * n)),
        (lambda n: pm.Poisson.dist(2), lambda n: pm.Poisson.dist(1 / (n * 1.0))),
        (lambda n: pm.Poisson.dist(2), lambda n: pm.Normal.dist(n, 1)),
    ],
)
def test_other_networks_are_refused(later, survey):
    with pm.Model(coords=years(3)) as model:
        first = {"n": pm.Poisson.dist(2)}
        birds = ps.Population("a", first, lambda n: {"n": later(n["n"])}, time="year")
        birds.observe("y", lambda n: survey(n["n"]), [1, 2, 1])
    with pytest.raises(Refusal):
        _ = view_of(model).stars


@pytest.mark.long
def test_plain_sampling_of_stars_matches_enumeration(caplog):
    model, enumerated = three_species("poisson", "poisson", True)
    nodes = np.linspace(-3, 4, 36)
    weights = special.softmax([enumerated(x)[0] - x * x / 2 for x in nodes])
    assert_matches(sample(model, 3000, 300, quiet=False).posterior["x"], nodes, weights, 1000)
    assert "Chose CollapsedHMC," in caplog.text
