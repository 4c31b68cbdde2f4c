"""Guided scores and re-centred effects, against enumeration and Gaussian algebra."""

import itertools

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_popssm as ps
from pymc_popssm.dynamics.survey import _binomial_surrogate
from pymc_popssm.samplers.hmc.evaluator import TargetEvaluator
from pymc_popssm.samplers.hmc.guides import Guides
from pymc_popssm.samplers.hmc.target import GuidedTarget, Target
from pymc_popssm.samplers.shared.posterior import compiled
from tests.helpers import assert_matches, enumerate_posterior, logp_at, sample, years
from tests.small_populations import PRIOR, K, likelihoods, one_stage, one_stage_oracle

NAN = np.nan


def guided(model, draws=10_000, **options):
    step = ps.CountHMC(model=model, **options)
    assert step._evaluator.target.is_guided
    idata = sample(model, draws, 500, step=step)
    assert idata.sample_stats["diverging"].mean() < 0.005
    return idata.posterior


def every_family():
    """Precise surveys of draws that are chained, split and summed, with gaps in them."""
    with pm.Model(coords=years(3)) as model:
        p = pm.Beta("p", 6, 3)
        effect = pm.Normal("effect", 0, pm.HalfNormal("sd", 0.3), shape=2)

        def transition(n, effect):
            stay = pm.Binomial.dist(n["n"].sum(), p * pm.Beta.dist(30, 3))
            born = pm.Poisson.dist(pm.Gamma.dist(8, 1) * pt.exp(effect) * pm.Uniform.dist(0.8, 1.2))
            came = pm.NegativeBinomial.dist(mu=pm.LogNormal.dist(1.5, 0.2), alpha=6, shape=3)
            spread = pm.Multinomial.dist(stay + born, [0.5, 0.3, 0.2])
            return {"n": spread + came, "mass": pm.Normal.dist(n["mass"] + 0.1 * born, 1)}

        first = {"n": pm.DiscreteUniform.dist(5, 40, shape=3), "mass": pm.Normal.dist(20, 2)}
        a = ps.Population("a", first, transition, inputs={"effect": effect}, time="year")
        a.observe("total", lambda n: n["n"].sum(), [60, NAN, 58])
        seen = [[20, NAN, 9], [18, 12, 10], [NAN, 14, 11]]
        a.observe("seen", lambda n: pm.Binomial.dist(n["n"], 0.8), seen)
        a.observe("mass", lambda n: pm.LogNormal.dist(pt.log(n["mass"]), 0.02), [21, 22, 22.5])
    return model


def assert_inverts_and_agrees_with_a_filter(model, evaluator, positions, rng):
    """For `every_family`, at positions that are standard normal but for its two parameters."""
    logs = np.array([evaluator.exact(position) for position in positions])
    for position in positions[np.isfinite(logs)][:50]:
        values = evaluator.values(position)
        again = evaluator.values(evaluator.position(values, rng))
        for name, value in values.items():
            np.testing.assert_allclose(again[name], value, rtol=1e-6, atol=1e-8)

    fixed = positions[0, :2]
    at = {**model.initial_point(), "p_logodds__": fixed[0], "sd_log__": fixed[1]}
    p, sd = 1 / (1 + np.exp(-fixed[0])), np.exp(fixed[1])
    prior = logp_at(model, model["p"], at) + logp_at(model, model["sd"], at)
    prior += np.log(p * (1 - p) * sd) - np.log(2 * np.pi)  # the two effects' scores' constant
    ours = np.exp(logs + 0.5 * np.square(positions[:, 2:]).sum(axis=1) - prior)
    particles = ps.ParticleFilter("a", 256, method="bootstrap", model=model)
    theirs = [
        np.exp(particles.log_likelihood({"p": p, "sd": sd, "effect": effect}, rng))
        for effect in rng.normal(0, sd, (600, 2))
    ]
    error = np.hypot(stats.sem(ours), stats.sem(theirs))
    assert error < 0.04 * np.mean(theirs)
    assert abs(ours.mean() - np.mean(theirs)) < 4 * error


@pytest.mark.long
def test_the_exact_map_inverts_and_its_weights_agree_with_a_particle_filter():
    model = every_family()
    point, rng = model.initial_point(), np.random.default_rng(1)
    evaluator = TargetEvaluator(compiled(GuidedTarget, model, model.value_vars, point), point)
    target, fixed = evaluator.target, np.array([0.6, -1.2])
    positions = rng.standard_normal((60_000, target.size))
    positions[:, :2] = fixed
    assert_inverts_and_agrees_with_a_filter(model, evaluator, positions, rng)


def uneven_split(n):
    w = pm.Beta.dist(2, 2)
    return pm.Multinomial.dist(n.sum(), pt.stack([0.4, 0.6 * w, 0.6 * (1 - w)]))


#: The first year, the transition, and a survey of the second year, given a parameter; its datum.
EDGES = {
    "a share of no animals": (
        lambda: pm.Poisson.dist(1),
        lambda n: pm.NegativeBinomial.dist(mu=1.0 * n, alpha=2.0 * n) + pm.Poisson.dist(1),
        lambda n, p: n,
        1,
    ),
    "shares that are drawn": (lambda: np.full(3, 4), uneven_split, lambda n, p: n[1], 3),
    "every animal of two shares seen": (
        lambda: np.full(3, 4),
        lambda n: pm.Multinomial.dist(n.sum(), [0.3, 0.33, 0.37]),
        lambda n, p: pm.Binomial.dist(n[1:].sum(), p),
        7,
    ),
    "a cull that leaves none of those drawn": (
        lambda: 12,
        lambda n: pt.maximum(pm.Binomial.dist(n, 0.5) + pm.Poisson.dist(2) - 9, 0),
        lambda n, p: n,
        0,
    ),
    "a cull of one of two stages that are drawn": (
        lambda: 12,
        lambda n: pt.maximum(pm.Binomial.dist(n, 0.5) - 7, 0) + pm.Poisson.dist(1),
        lambda n, p: n,
        1,
    ),
    "a uniform count at its bound": (
        lambda: pm.Poisson.dist(3),
        lambda n: pm.DiscreteUniform.dist(n, n + 5) + pm.DiscreteUniform.dist(0, 8),
        lambda n, p: pm.Normal.dist(n, 0.3),
        5,
    ),
    "a very skewed gamma": (
        lambda: pm.Poisson.dist(2),
        lambda n: pm.Poisson.dist(n + pm.Gamma.dist(0.02, 0.1)),
        lambda n, p: pm.Normal.dist(n, 0.5),
        2,
    ),
    "hardly any chance of being seen": (
        lambda: 3,
        lambda n: pm.Binomial.dist(n, 0.3),
        lambda n, p: pm.Binomial.dist(n, 1e-14 * p),
        0,
    ),
}


@pytest.mark.long
@pytest.mark.parametrize("edge", EDGES)
def test_guided_scores_reach_every_possible_path(edge):
    first, transition, survey, datum = EDGES[edge]
    with pm.Model(coords=years(2)) as model:
        p = pm.Beta("p", 9, 1)
        a = ps.Population("a", {"n": first()}, lambda n: {"n": transition(n["n"])}, time="year")
        a.observe("y", lambda n: survey(n["n"], p), [NAN, datum])
    point, rng = model.initial_point(), np.random.default_rng(1)
    plain, aimed = (
        TargetEvaluator(kind(model, model.value_vars, point), point)
        for kind in (Target, GuidedTarget)
    )
    possible = [z for z in rng.standard_normal((1500, plain.target.size)) if plain.exact(z) > -99]
    assert len(possible) > 100
    for values in map(plain.values, possible):
        position = aimed.position(values, rng)
        assert np.isfinite(aimed.exact(position))
        np.testing.assert_array_equal(
            *(v["a_path_counts"] for v in (aimed.values(position), values))
        )
        if "drawn" in edge:  # and no chain need go far to find it
            assert abs(position).max() < 6


@pytest.mark.long
@pytest.mark.parametrize(
    ("observation", "density"),
    [
        (lambda n: n, lambda y: 1.0 * (y == K)),
        pytest.param(
            lambda n: pm.LogNormal.dist(pt.log(n), 0.06),
            lambda y: stats.norm.pdf(np.log(y), np.log(K + 1e-9), 0.06),
            marks=pytest.mark.long,
        ),
    ],
    ids=["no error", "log-scale error"],
)
def test_a_sum_of_unseen_draws_with_a_missing_year(observation, density):
    data = [9, 12, NAN, 7, 8]
    posterior = guided(one_stage(data, observation)[0], 12_000)
    nodes, weights, states = one_stage_oracle(likelihoods(data, density))
    assert_matches(posterior["p"], nodes, weights)
    assert_matches(posterior["a_n"][..., 2], K, states[2])


@pytest.mark.long
def test_an_exact_count_after_a_cull_that_may_take_every_animal():
    data, shot = [9, 5, NAN, 0, 2], np.array([4, 2, 5, 1])
    with pm.Model(coords=years(5)) as model:
        processes = [
            ps.Survival({"n": pm.Beta("p", 3, 2)}),
            ps.Immigration("n", rate=3.0),
            ps.Harvest("n", number="shot"),
        ]
        cycle = ps.LifeCycle(["n"], processes)
        park = ps.Population("a", {"n": 9}, cycle, inputs={"shot": shot}, time="year")
        park.observe("y", lambda n: n["n"], data)

    nodes, weights = np.polynomial.legendre.leggauss(40)
    nodes, unseen = (nodes + 1) / 2, []
    for p in nodes:
        grow = stats.binom.pmf(K, K[:, None], p) @ stats.poisson.pmf(K - K[:, None], 3)
        a, b, c, d = (grow @ (np.maximum(K - s, 0)[:, None] == K) for s in shot)
        unseen.append(a[9, 5] * b[5] * c[:, 0] * d[0, 2])
    joint = np.array(unseen) * (weights * PRIOR(nodes))[:, None]
    posterior = sample(model, 21_000, 500).posterior
    assert_matches(posterior["p"], nodes, joint.sum(axis=1) / joint.sum())
    assert_matches(posterior["a_n"][..., 2], K, joint.sum(axis=0) / joint.sum())


@pytest.mark.long
def test_an_exact_count_after_a_small_cull_is_guided():
    left, shot = np.array([300, 260, 190, 170]), np.array([10, 30, 0])
    with pm.Model(coords=years(4)) as model:
        processes = [ps.Survival({"n": pm.Beta("p", 3, 2)}), ps.Harvest("n", number="shot")]
        cycle = ps.LifeCycle(["n"], processes)
        park = ps.Population("a", {"n": 300}, cycle, inputs={"shot": shot}, time="year")
        park.observe("y", lambda n: n["n"], left)
    lived = (left[1:] + shot).sum()
    nodes = stats.beta(3 + lived, 2 + left[:-1].sum() - lived).ppf((np.arange(9999) + 0.5) / 9999)
    assert_matches(guided(model)["p"], nodes, np.full(9999, 1 / 9999))


def test_the_smooth_gradient_is_that_of_the_smooth_density():
    model, _ = one_stage([1, 9, 3], lambda n: pm.Binomial.dist(n, 0.85))
    point, rng = model.initial_point(), np.random.default_rng(1)
    evaluator = TargetEvaluator(compiled(GuidedTarget, model, model.value_vars, point), point)
    for at in rng.standard_normal((5, evaluator.target.size)):
        steps = 1e-6 * np.eye(len(at))
        slopes = [(evaluator.smooth(at + h)[0] - evaluator.smooth(at - h)[0]) / 2e-6 for h in steps]
        np.testing.assert_allclose(evaluator.smooth(at)[1], slopes, rtol=1e-5, atol=1e-6)


@pytest.mark.long
def test_several_surveys_of_one_split():
    total, seen = [NAN, 11, 8], np.array([[NAN, NAN], [5, 3], [NAN, 4]])
    with pm.Model(coords=years(3)) as model:
        p = pm.Beta("p", 3, 2)

        def transition(n):
            alive = pm.Binomial.dist(n["n"].sum(), p) + pm.Poisson.dist(3)
            return {"n": pm.Multinomial.dist(alive, [0.6, 0.4])}

        a = ps.Population("a", {"n": np.array([7, 5])}, transition, time="year")
        a.observe("total", lambda n: pm.Normal.dist(n["n"].sum(), 0.6), total)
        a.observe("seen", lambda n: pm.Binomial.dist(n["n"], 0.8), seen)

    states = np.array(list(itertools.product(range(18), repeat=2)))
    sums = states.sum(axis=1)
    weights = np.nanprod(stats.binom.pmf(seen[:, None], states, 0.8), axis=-1)
    weights *= np.nan_to_num(stats.norm.pdf(np.array(total)[:, None], sums, 0.6), nan=1)

    def system(p):
        grow = stats.binom.pmf(K, K[:, None], p) @ stats.poisson.pmf(K - K[:, None], 3)
        moved = grow[np.ix_(sums, sums)] * stats.binom.pmf(states[:, 0], sums, 0.6)
        return (states == [7, 5]).all(axis=1) * 1.0, moved, weights

    nodes, node_weights, smoothed = enumerate_posterior(PRIOR, system, 30)
    posterior = guided(model, 14_000)
    assert_matches(posterior["p"], nodes, node_weights)
    for t, region in itertools.product((1, 2), (0, 1)):
        assert_matches(posterior["a_n"][:, :, t, region], states[:, region], smoothed[t])


WALK = np.array([1.0, 1.4, NAN, 1.1, 1.9, 2.0, 1.7, 2.6])


def walk_posterior():
    """The grid of the two sds with its weights, and the mean and variance of the missing year."""
    grid = (np.arange(150) + 0.5) / 150
    sd, error = (v.ravel() for v in np.meshgrid(grid, grid))
    t, seen = np.arange(len(WALK)), ~np.isnan(WALK)
    prior = 4 + np.minimum.outer(t, t) * sd[:, None, None] ** 2
    data = prior[:, seen][:, :, seen] + error[:, None, None] ** 2 * np.eye(seen.sum())
    inverse, link = np.linalg.inv(data), prior[:, 2, seen]
    weights = np.exp(-0.5 * (np.linalg.slogdet(data)[1] + WALK[seen] @ inverse @ WALK[seen]))
    mean = (link * (inverse @ WALK[seen])).sum(axis=1)
    variance = prior[:, 2, 2] - np.einsum("gi,gij,gj->g", link, inverse, link)
    return sd, error, weights / weights.sum(), mean, variance


@pytest.mark.long
@pytest.mark.parametrize(
    "written", ["centred", *(pytest.param(w, marks=pytest.mark.long) for w in ("scaled", "inside"))]
)
def test_a_walk_with_both_sds_unknown_is_gaussian_however_it_is_written(written):
    with pm.Model(coords=years(len(WALK))) as model:
        sd, error, inputs = pm.Uniform("sd"), pm.Uniform("error"), {}
        if written != "inside":
            effect = pm.Normal("effect", 0, sd if written == "centred" else 1, shape=len(WALK) - 1)
            inputs["step"] = effect if written == "centred" else sd * effect

        def transition(n, step=None):
            return {"x": n["x"] + (pm.Normal.dist(0, sd) if step is None else step)}

        a = ps.Population("a", {"x": pm.Normal.dist(0, 2)}, transition, inputs=inputs, time="year")
        a.observe("y", lambda n: pm.Normal.dist(n["x"], error), WALK)
    posterior = guided(model, 14_000)
    sds, errors, weights, mean, variance = walk_posterior()
    assert_matches(posterior["sd"], sds, weights)
    assert_matches(posterior["error"], errors, weights)
    both = np.concatenate([mean - variance**0.5, mean + variance**0.5])
    assert_matches(posterior["a_x"][..., 2], both, np.tile(weights, 2) / 2)
    if written == "centred":
        np.testing.assert_allclose(posterior["effect"], np.diff(posterior["a_x"]), atol=1e-9)


@pytest.mark.long
@pytest.mark.parametrize("correlated", [False, pytest.param(True, marks=pytest.mark.long)])
def test_effects_beside_a_population_whose_sd_may_be_zero(correlated):
    """Two effects in each of six groups, each measured with a known error."""
    data = np.array([[0.3, -0.2], [1.4, 0.9], [-0.6, 0.1], [0.2, 0.4], [-1.1, -0.7], [0.0, 0.5]])
    model, _ = one_stage([9, 8], pm.Poisson.dist)
    with model:
        sd = pm.Uniform("sd", 0, 3)
        if correlated:
            r = pm.Uniform("r", -1, 1)
            covariance = sd**2 * (np.eye(2) + r * (1 - np.eye(2)))
            effect = pm.MvNormal("effect", np.zeros(2), covariance, shape=(6, 2))
        else:
            effect = pm.Normal("effect", 0, sd, shape=(6, 2))
        pm.Normal("measured", effect, 0.6, observed=data)
    idata = sample(model, 12_000, 500, step=ps.CountHMC(model=model))
    assert idata.sample_stats["diverging"].mean() < 0.005

    grid = (np.arange(200) + 0.5) / 200
    sds, rs = (v.ravel() for v in np.meshgrid(3 * grid, 2 * grid - 1 if correlated else [0.0]))
    rotated = data @ [[1, 1], [1, -1]] / np.sqrt(2)
    spreads = np.sqrt(0.36 + sds[:, None] ** 2 * (1 + rs[:, None] * [1, -1]))
    weights = stats.norm.pdf(rotated[:, None], 0, spreads).prod(axis=(0, 2))
    assert_matches(idata.posterior["sd"], sds, weights / weights.sum())
    if correlated:
        assert_matches(idata.posterior["r"], rs, weights / weights.sum())


@pytest.mark.parametrize("seen", [0.0, 1.0, 7.0, 400.0])
def test_a_binomial_surveys_stand_in_has_no_false_peak_as_detection_nears_one(seen):
    n, p = pt.dvector(), pt.dscalar()
    graph = _binomial_surrogate(pt.constant(seen, dtype="float64"), n, p)
    for chance in (0.3, 0.9, 0.999, 1 - 1e-9, 1.0):
        counts = np.arange(-4, 3 * seen / chance + 60, 0.02)
        heights = np.exp(graph.eval({n: counts, p: chance}, mode="FAST_COMPILE"))
        assert heights.max() < 1.15
        assert heights.sum() * 0.02 == pytest.approx(1 / chance, rel=0.15)


@pytest.mark.long
@pytest.mark.parametrize("survey", [lambda n: n, lambda n: pm.Binomial.dist(n, 0.7)])
@pytest.mark.parametrize("year", [0, 3])
def test_impossible_data_are_named_by_stream_year_and_site(survey, year):
    counts = np.array([[40, 44], [35, 38], [30, 31], [24, 28], [20, 21]])
    counts[year, 1] = 90
    with pm.Model(coords=years(5) | {"site": ["fen", "moor"]}) as model:
        p = pm.Beta("p", 3, 2)
        a = ps.Population(
            "a",
            {"n": pm.DiscreteUniform.dist(10, 80)},
            lambda n: {"n": pm.Binomial.dist(n["n"], p)},
            time="year",
            dims="site",
        )
        a.observe("ringed", lambda n: survey(n["n"]), counts)
    with pytest.raises(ValueError, match=f"'ringed' in year {2000 + year}, site moor"):
        sample(model)


def test_a_first_path_that_dies_out_does_not_hide_the_need_for_guides():
    with pm.Model(coords=years(6)) as model:
        monthly = pm.Uniform("monthly")
        herd = ps.Population(
            "a", {"n": 90}, lambda n: {"n": pm.Binomial.dist(n["n"], monthly**12)}, time="year"
        )
        herd.observe("y", lambda n: pm.Normal.dist(n["n"], 2), [90, 70, 55, 41, 33, 27])
    point = model.initial_point()
    assert Guides(model, model.value_vars, point).are_needed(point)


def test_a_rough_survey_needs_no_guide_though_the_first_path_dies_out_in_the_end():
    with pm.Model(coords=years(20)) as model:
        p = pm.Uniform("p")
        herd = ps.Population(
            "a", {"n": 900}, lambda n: {"n": pm.Binomial.dist(n["n"], p)}, time="year"
        )
        herd.observe("y", lambda n: pm.Normal.dist(n["n"], 100), 900 * 0.9 ** np.arange(20))
    point = model.initial_point()
    assert not Guides(model, model.value_vars, point).are_needed(point)


@pytest.mark.long
def test_a_guide_that_leaves_out_weak_movement_has_the_exact_likelihood():
    """Poisson numbers that move one by one are Poisson again, and independent."""
    means, moves = np.arange(20.0, 100, 10), 0.92 * np.eye(8) + 0.01
    seen = np.array([np.full(8, NAN), [25, 28, 47, 45, 66, 61, 88, 83]])
    with pm.Model(coords=years(2)) as model:

        def transition(n):
            return {
                "n": ps.MovementMultinomial.dist(
                    pm.Poisson.dist(means), moves, per_origin=True
                ).sum(0)
            }

        a = ps.Population("a", {"n": np.zeros(8, int)}, transition, time="year")
        a.observe("y", lambda n: pm.Normal.dist(n["n"], 4), seen)
    point = model.initial_point()
    [path] = compiled(Guides, model, model.value_vars, point).paths
    assert path.years[1]._reads[:, :8].sum() == 8  # each region's own animals
    evaluator = TargetEvaluator(compiled(GuidedTarget, model, model.value_vars, point), point)
    positions = np.random.default_rng(1).standard_normal((20_000, evaluator.target.size))
    weights = np.exp([evaluator.exact(z) + 0.5 * z @ z for z in positions])
    counts = np.arange(200)[:, None]
    exact = (
        (stats.poisson.pmf(counts, means @ moves) * stats.norm.pdf(seen[1], counts, 4))
        .sum(0)
        .prod()
    )
    assert stats.sem(weights) < 0.03 * exact
    assert abs(weights.mean() - exact) < 4 * stats.sem(weights)


@pytest.mark.long
def test_weak_slopes_beside_a_binomial_count_rule_no_path_out():
    spill = np.eye(8) + 0.15 * (np.eye(8, k=1) + np.eye(8, k=-1))
    with pm.Model(coords=years(2)) as model:
        a = ps.Population(
            "a",
            {"n": np.zeros(8, int)},
            lambda n: {"n": pm.Poisson.dist(100, shape=8)},
            time="year",
        )
        a.observe("seen", lambda n: pm.Binomial.dist(n["n"][0], 0.99), [NAN, 85])
        a.observe("heard", lambda n: pm.Normal.dist(spill @ n["n"], 8), [[NAN] * 8, [130] * 8])
    point = model.initial_point()
    evaluator = TargetEvaluator(compiled(GuidedTarget, model, model.value_vars, point), point)
    positions = np.random.default_rng(1).standard_normal((300, evaluator.target.size))
    assert evaluator.value_rows(positions)[:, 0].min() == 85
