import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_popssm as ps
from pymc_popssm.dynamics.variables import is_path
from pymc_popssm.samplers.filters.forward.exact import ExactFilter
from pymc_popssm.samplers.filters.forward.trellis import _draws
from pymc_popssm.samplers.filters.sites import SiteView
from pymc_popssm.samplers.hmc.collapsed_target import Collapse
from pymc_popssm.samplers.hmc.summed import SummedCounts
from pymc_popssm.samplers.smc.scoring import CompiledModel, TermEvaluator
from tests import small_sites
from tests.helpers import sample, smc, smooth_exactly, years
from tests.small_populations import PRIOR, K, one_stage, survive_and_recruit


@pytest.mark.parametrize("build", small_sites.INDEPENDENT)
def test_the_likelihood_of_independent_sites_is_exact(build):
    case = build()
    exact = ps.ParticleFilter("a", model=case.model)
    for p in (0.7, 0.25, 0.97):
        assert exact.log_likelihood({"p": p}) == pytest.approx(np.log(case.at(p)[0]), abs=1e-6)


def test_an_exact_run_has_each_years_increment_and_moments():
    case = small_sites.long_table()
    result = ps.ParticleFilter("a", 4000, model=case.model).run({"p": 0.6}, 1, n_paths=3000)
    assert result.is_exact
    for t in range(4):
        systems = [chain.system(0.6) for chain in case.chains]
        totals, states = zip(
            *(smooth_exactly(a, b, c[: t + 1]) for a, b, c in systems), strict=True
        )
        so_far = float(result.by_year["log_increment"][: t + 1].sum())
        assert so_far == pytest.approx(np.log(totals).sum(), abs=1e-7)
        mean, square = (np.array(states)[:, t] @ K**power for power in (1, 2))
        sd = np.sqrt(square - mean**2)
        assert (abs(result.mean["a_n"][t] - mean) < 4 * sd / 4000**0.5).all()
        np.testing.assert_allclose(result.sd["a_n"][t], sd, rtol=0.06)
    paths = result.paths["a_n"].values
    error = paths.mean(axis=0) - (np.array(case.at(0.6)[1]) @ K).T
    assert (abs(error) < 4 * paths.std(axis=0) / 3000**0.5).all()


def test_windows_widen_as_far_as_the_parameters_need():
    counts = np.array([[2, 0, 5], [3, 1, 1]])
    with pm.Model(coords=years(2) | {"site": range(3)}):
        mean = pm.HalfFlat("mean")
        birds = ps.Population(
            "a",
            {"n": pm.Poisson.dist(mean)},
            lambda n: {"n": pm.Poisson.dist(mean, shape=3)},
            time="year",
            dims="site",
        )
        birds.observe("y", lambda n: pm.Binomial.dist(n["n"], 2 / mean), counts)
    exact = ps.ParticleFilter(birds)
    for value in (2.5, 40, 400, 3):
        found = exact.log_likelihood({"mean": value})
        assert found == pytest.approx(stats.poisson.logpmf(counts, 2).sum(), abs=1e-7)
    assert not exact.run({"mean": 1e5}, 1).is_exact


def test_particles_run_where_they_are_asked_for_or_needed():
    def is_exact(model, *size, **options):
        return ps.ParticleFilter("a", *size, model=model, **options).run({"p": 0.6}, 1).is_exact

    single = one_stage([3, 5, 4], pm.Poisson.dist)[0]
    assert is_exact(single)
    assert is_exact(single, 100)
    assert not is_exact(single, method="bootstrap")
    assert not is_exact(small_sites.occupancy().model, method="bootstrap")
    assert not is_exact(small_sites.real_noise().model)


@pytest.mark.long
@pytest.mark.parametrize(
    ("build", "options"),
    [
        (small_sites.long_table, {}),
        pytest.param(
            small_sites.varying_rates, {"importance_stage": False}, marks=pytest.mark.long
        ),
        pytest.param(small_sites.read_by_a_potential, {}, marks=pytest.mark.long),
        pytest.param(small_sites.read_by_a_population, {}, marks=pytest.mark.long),
    ],
)
def test_smc_sums_sites_out(build, options):
    case = build()
    idata = smc(case.model, **options)
    found = idata.sample_stats.attrs
    assert found["log_evidence_error"] < 0.04
    assert abs(found["log_evidence"] - case.log_evidence) < 4 * found["log_evidence_error"]
    assert not idata.sample_stats["n_particles"].any()
    case.check(idata.posterior, min_ess=1000)


@pytest.mark.parametrize("is_rough", [True, False])
def test_a_sampler_gets_the_likelihood_of_counts_that_are_too_many_to_sum(is_rough):
    counts = np.random.default_rng(1).poisson(2, (3, 12))
    with pm.Model(coords=years(3) | {"site": range(12)}) as model:
        mean = pm.Normal("mean", 1e4, 1e3)
        first = {"n": pm.Poisson.dist(mean)}
        birds = ps.Population(
            "a", first, lambda n: {"n": pm.Poisson.dist(mean)}, time="year", dims="site"
        )
        birds.observe("y", lambda n: pm.Binomial.dist(n["n"], 2 / mean), counts)
    scorer = TermEvaluator(CompiledModel(model))
    scorer.estimator.exact[0], scorer.estimator.is_rough = (
        ExactFilter(scorer.model.exact[0]),
        is_rough,
    )
    states = scorer.with_paths(np.array([[1e4], [1e9]]))
    found, drawn = scorer.counts(states, np.random.default_rng(1))
    np.testing.assert_allclose(found, stats.poisson.logpmf(counts, 2).sum(), atol=0.05)
    np.testing.assert_allclose(drawn[:, 1:].mean(axis=1), states[:, 0], rtol=0.01)


def summed_sites(model):
    vectors, point = list(filter(is_path, model.free_RVs)), model.initial_point()
    view = SiteView(model, vectors)
    collapse = Collapse(view, tuple(range(len(view.factors.nodes))))
    summed = SummedCounts(model, model.value_vars, [collapse], point, np.inf, np.inf)
    summed.prepare(point)
    return summed


def check_density(evaluator, likelihood, logit):
    """For a parameter with the prior Beta(3, 2)."""
    chances = special.expit(logit + np.array([0, -1e-5, 1e-5]))
    at, below, above = np.log([likelihood(p) * PRIOR(p) * p * (1 - p) for p in chances])
    assert evaluator.exact(np.array([logit])) == pytest.approx(at, abs=1e-6)
    logp, slope = evaluator.smooth(np.array([logit]))
    assert (logp, slope[0]) == pytest.approx((at, (above - below) / 2e-5), abs=1e-5)


@pytest.mark.long
@pytest.mark.parametrize("build", [small_sites.varying_rates, small_sites.long_table])
def test_records_with_rates_of_their_own_are_collapsed(build):
    case = build()
    summed = summed_sites(case.model)
    for logit in (0.3, -1.5, 2.0):
        check_density(summed.evaluator, lambda p: case.at(p)[0], logit)
    layout = summed._sums[0].wide.trellis.layout
    assert np.diff(layout.term_ends[1]).max() == 1


@pytest.mark.long
def test_stages_are_drawn_in_the_order_that_keeps_the_state_small():
    case = small_sites.three_stages()
    summed = summed_sites(case.model)
    for logit in (0.3, -1.5):
        check_density(summed.evaluator, lambda p: case.at(p)[0], logit)
    assert max(len(draw.live) for draw in _draws(summed._sums[0].wide.factors, 4)) == 3
    case.check(sample(case.model, 2000, 200).posterior, min_ess=800)


def many_sites():
    """Sites of two habitats, of which some repeat, one is far larger, and one has its own rate."""
    rng = np.random.default_rng(1)
    recruits = np.array([0.7] * 21 + [1.4] * 7 + [0.9])
    counts = rng.poisson(2 * recruits, (4, 29)).astype(float)
    counts[:, 1:4], counts[:, 5] = counts[:, :1], [12, 9, 11, 10]
    calls = np.full((4, 29), np.nan)
    calls[rng.integers(4, size=8), rng.integers(6, 29, 8)] = rng.poisson(1, 8)
    heard = np.nan_to_num(stats.poisson.pmf(calls.T[..., None], 0.5 * K), nan=1)
    with pm.Model(coords=years(4) | {"site": range(29)}) as model:
        p, data = pm.Beta("p", 3, 2), pm.Data("counts", counts)
        birds = ps.Population(
            "a",
            {"n": pm.Poisson.dist(3)},
            lambda n: {"n": pm.Binomial.dist(n["n"], p) + pm.Poisson.dist(p * recruits)},
            time="year",
            dims="site",
        )
        birds.observe("y", lambda n: pm.Binomial.dist(n["n"], (1 + p) / 2), data)
        birds.observe("calls", lambda n: pm.Poisson.dist(0.5 * n["n"]), calls)

    def enumerated(p):
        """The likelihood, and each site's smoothed states."""
        found = [
            smooth_exactly(
                stats.poisson.pmf(K, 3),
                survive_and_recruit(p, stats.poisson.pmf(K, p * rate)),
                stats.binom.pmf(column[:, None], K, (1 + p) / 2) * other,
            )
            for rate, column, other in zip(recruits, data.get_value().T, heard, strict=True)
        ]
        return np.prod([total for total, _ in found]), [states for _, states in found]

    return model, summed_sites(model), enumerated


def test_bundled_and_repeated_sites_match_enumeration():
    model, summed, enumerated = many_sites()
    evaluator, rng = summed.evaluator, np.random.default_rng(1)

    def check(logit):
        check_density(evaluator, lambda p: enumerated(p)[0], logit)

    for logit in (0.3, -1.5, 2.0):
        check(logit)
    layout = summed._sums[0].wide.trellis.layout
    assert 0 < layout.n_bundles < len(layout.steps)
    assert layout.copies.max() >= 4

    draws = [
        summed.redraw(np.array([0.3]), {"p_logodds__": np.array(0.3)}, rng) for _ in range(2000)
    ]
    [name] = draws[0].keys() - {"p_logodds__"}
    dynamics = model[name].owner.op.dynamics
    paths = [dynamics.unpack([draw[name]]) for draw in draws]
    counts = np.array([[first, *(a + b)] for first, a, b in paths])
    states = np.array(enumerated(special.expit(0.3))[1]).swapaxes(0, 1)
    sds = np.sqrt(states @ K**2 - (states @ K) ** 2)
    assert (abs(counts.mean(axis=0) - states @ K) < 4 * sds / 2000**0.5).all()

    # Sites that were the same stop being so.
    changed = model["counts"].get_value() + np.eye(4, 29)
    pm.set_data({"counts": changed}, model=model)
    assert summed.load(model.initial_point())
    check(0.3)
