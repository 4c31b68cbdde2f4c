import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_popssm as ps
from pymc_popssm.samplers.automatic.pilots import Pilots
from pymc_popssm.samplers.automatic.plans import PLANS
from pymc_popssm.samplers.filters.forward import trellis
from pymc_popssm.samplers.filters.sites import SiteView
from pymc_popssm.samplers.filters.stars import Stars
from pymc_popssm.samplers.hmc.summed import Unbounded
from tests import small_sites
from tests.helpers import assert_matches, sample, years


def step_of(model, way):
    name = {"summed": "summing out", "local": "local moves"}[way]
    [plan] = [plan for plan in PLANS if plan.name == name]
    pilots = Pilots(model, model.value_vars, model.initial_point())
    pilots.counts_are_small = lambda: True  # whether or not CountHMC could move them
    return plan.build(pilots).step


@pytest.fixture
def without_stars(monkeypatch):
    """Leaves counts with no carry-over, whose posteriors are known, to the forward algorithm."""

    def refuse(self, data):
        raise trellis.TooLarge

    monkeypatch.setattr(Stars, "check", refuse)


def kinds(step):
    return [type(each).__name__ for each in step.steps or [step]]


def cases(quick, *others):
    return [*quick, *(pytest.param(b, marks=pytest.mark.long) for b in others if b not in quick)]


@pytest.mark.long
@pytest.mark.parametrize("build", cases([small_sites.varying_rates], *small_sites.INDEPENDENT))
def test_summing_out_matches_enumeration(build):
    case = build()
    step = step_of(case.model, "summed")
    assert kinds(step) == ["CollapsedHMC"]
    case.check(sample(case.model, 5000, 300, step=step).posterior)


@pytest.mark.long
@pytest.mark.parametrize(
    "build",
    cases(
        [small_sites.coupled_patches],
        small_sites.entering_once,
        small_sites.real_noise,
        small_sites.moving_by_origin,
        *small_sites.INDEPENDENT,
    ),
)
def test_local_moves_match_enumeration(build):
    case = build()
    step = step_of(case.model, "local")
    is_listed = build.__name__ in ("coupled_patches", "entering_once", "occupancy", "categories")
    assert kinds(step) == ["LocalMoves", "CollapsedHMC" if is_listed else "ZigzagHMC"]
    case.check(sample(case.model, 12_000 if is_listed else 6000, 500, step=step).posterior)


@pytest.mark.long
@pytest.mark.parametrize(
    "build",
    [
        small_sites.two_stages,
        small_sites.real_noise,
        small_sites.two_species,
        small_sites.read_over_all_years,
        small_sites.moving_by_origin,
    ],
)
def test_trajectories_that_carry_counts_match_enumeration_by_themselves(build):
    case = build()
    step = step_of(case.model, "local")
    step.steps = step.steps[-1:]
    assert kinds(step) == ["ZigzagHMC"]
    case.check(sample(case.model, 6000, 500, step=step).posterior)


@pytest.mark.long
def test_trajectories_that_carry_counts_turn_round_at_a_wall():
    def mean():
        value = pm.Gamma("mean", 2, 0.1)
        pm.Potential("wall", pt.switch(value < 11.5, 0.0, -np.inf))
        return value

    counts = COUNTS + 4
    model = thinned(counts, lambda: 0.5, mean)
    model.set_initval(model["mean"], 10.0)
    idata = sample(model, 2000, 300, step=step_of(model, "local"))
    grid = np.linspace(6, 11.5, 1101)[1::2]
    density = stats.gamma.pdf(grid, 2 + counts.sum(), scale=1 / (0.1 + 0.5 * counts.size))
    assert_matches(idata.posterior["mean"], grid, density / density.sum(), 800)
    assert idata.sample_stats["step_size"].min() > 0.01
    assert idata.sample_stats["energy"].std() > 1


READERS = {
    "each count": lambda n: pm.ZeroInflatedPoisson("z", 0.8, n + 0.1, observed=np.ones((3, 100))),
    "one year's total": lambda n: pm.Normal("z", n[-1].sum(), 50, observed=400),
    "two years' totals": lambda n: pm.Normal("z", n[:-1].sum(axis=1), 50, observed=[400, 400]),
    "the mean": lambda n: pm.Normal("z", n - n.mean(), 5, observed=np.zeros((3, 100))),
}


@pytest.mark.long
@pytest.mark.parametrize(
    ("reads", "last", "n_once"),
    [
        ("each count", "ZigzagHMC", 1),
        ("one year's total", "ZigzagHMC", 0),
        ("two years' totals", "CollapsedHMC", 0),
        ("the mean", "CollapsedHMC", 0),
    ],
)
def test_counts_that_one_term_ties_together_get_local_moves_in_every_round(reads, last, n_once):
    counts = np.random.default_rng(1).poisson(2, (3, 100))
    with thinned(counts, lambda: 0.5, lambda: pm.Gamma("mean", 2, 0.5)) as model:
        READERS[reads](model["a_n"])
    step = step_of(model, "local")
    assert (kinds(step), len(step._once)) == (["LocalMoves", last], n_once)


@pytest.mark.parametrize("chances", [[0.1, 0.7, 0.2], [1.0]])
def test_every_stage_of_a_multinomial_keeps_a_draw(chances):
    def transition(n):
        fates = pm.Multinomial.dist(n["young"], chances)
        grown = fates[..., 1] if chances[1:] else pm.Poisson.dist(2)
        return {"young": fates[..., -1] + pm.Poisson.dist(n["adult"] + 1), "adult": grown}

    with pm.Model(coords=years(3)) as model:
        first = {stage: pm.Poisson.dist(3) for stage in ("young", "adult")}
        newts = ps.Population("a", first, transition, time="year")
        newts.observe("y", lambda n: pm.Poisson.dist(n["adult"] + 0.1), [2, 3, 1])
    assert not SiteView(model, model.free_RVs).network.is_rigid.any()


@pytest.mark.long
def test_hundreds_of_counts_travel_along_their_ridge_with_detection():
    counts = np.random.default_rng(1).poisson(6, (3, 100))
    model = thinned(counts, lambda: pm.Beta("p", 12, 12), lambda: pm.Gamma("mean", 12, 1))
    idata = sample(model, 800, 400, step=step_of(model, "local"))
    assert idata.sample_stats["acceptance_rate"].mean() > 0.65
    # Given p, the mean has a gamma distribution, which is integrated out.
    p = np.linspace(0.005, 0.995, 199)
    logs = stats.beta.logpdf(p, 12, 12) + counts.sum() * np.log(p)
    logs -= (12 + counts.sum()) * np.log(1 + p * counts.size)
    assert_matches(idata.posterior["p"], p, special.softmax(logs), 100)


@pytest.mark.long
@pytest.mark.parametrize(
    "build", cases([small_sites.read_by_a_potential], small_sites.read_by_a_population)
)
def test_a_site_that_something_else_reads_is_not_summed_out(build):
    case = build()
    step = step_of(case.model, "summed")
    assert kinds(step)[-2:] == ["LocalMoves", "CollapsedHMC"]
    case.check(sample(case.model, 12_000, 500, step=step).posterior)


def thinned(counts, detection, abundance, coupling=0.0):
    """With no coupling, each count is Poisson with the mean ``abundance * detection``."""
    n_years, n_sites = counts.shape
    with pm.Model(coords=years(n_years) | {"site": range(100, 100 + n_sites)}) as model:
        mean, p = abundance(), detection()
        birds = ps.Population(
            "a",
            {"n": pm.Poisson.dist(mean)},
            lambda n: {
                "n": pm.Poisson.dist(
                    mean + (coupling * pt.roll(n["n"], 1) if coupling else 0), shape=n_sites
                )
            },
            time="year",
            dims="site",
        )
        birds.observe("y", lambda n: pm.Binomial.dist(n["n"], p), counts)
    return model


COUNTS = np.random.default_rng(1).poisson(2, (3, 10))


@pytest.mark.long
def test_plain_sampling_sums_out_counts_far_above_the_data(caplog, without_stars):
    model = thinned(COUNTS, lambda: 0.05, lambda: pm.Gamma("mean", 2, 0.02))
    posterior = sample(model, 3000, quiet=False).posterior
    assert "Chose CollapsedHMC," in caplog.text
    exact = stats.gamma(2 + COUNTS.sum(), scale=1 / (0.02 + 0.05 * COUNTS.size))
    quantiles = exact.ppf((np.arange(10_000) + 0.5) / 10_000)
    assert_matches(posterior["mean"], quantiles, np.full(10_000, 1e-4), 1000)
    unseen = posterior["a_n"].values - COUNTS
    assert unseen.mean() == pytest.approx(0.95 * float(posterior["mean"].mean()), rel=0.005)


def test_sites_with_no_parameters_are_drawn_directly():
    unseen = sample(thinned(COUNTS, lambda: 0.5, lambda: 4.0), 1000, 5).posterior["a_n"] - COUNTS
    assert_matches(unseen.values.reshape(1, -1), np.arange(30), stats.poisson.pmf(range(30), 2))


def test_a_posterior_that_would_be_cut_is_an_error(monkeypatch, without_stars):
    model = thinned(COUNTS, lambda: 0.05, lambda: pm.Gamma("mean", 2, 0.02))
    step = step_of(model, "summed")
    monkeypatch.setattr(trellis, "MAX_WORK", 1)
    with pytest.raises(ValueError, match="too large to sum out"):
        sample(model, 3000, step=step)


def vague(sd):
    def detection():
        return pm.math.invlogit(pm.Normal("logit", 0, sd))

    return thinned(COUNTS, detection, lambda: pt.exp(pm.Normal("log", 0, sd)))


@pytest.mark.long
def test_counts_are_not_summed_out_if_a_ridge_leads_to_any_size(without_stars):
    with pytest.raises(Unbounded, match="too large to sum out"):
        step_of(vague(10), "summed")


@pytest.mark.long
def test_plain_sampling_follows_such_a_ridge():
    log, logit = np.linspace(-2, 40, 901)[:, None], np.linspace(-45, 45, 2001)
    rate = np.exp(log) * special.expit(logit)
    logs = COUNTS.sum() * np.log(rate) - COUNTS.size * rate - (log**2 + logit**2) / 200
    draws = sample(vague(10), 1000, 1000).posterior["log"]
    assert_matches(draws, log[:, 0], special.softmax(logs).sum(axis=1), 200)


@pytest.mark.long
@pytest.mark.parametrize("coupling", [0.0, 0.2])
def test_impossible_data_name_the_year_and_the_site(coupling):
    counts = COUNTS.copy()
    counts[:, 4], counts[1, 4] = 0, 3
    model = thinned(
        counts, lambda: 0.5 * (np.arange(10) != 4), lambda: pm.Gamma("m", 2, 1), coupling
    )
    with pytest.raises(ValueError, match="'y' in year 2001, site 104"):
        sample(model)


@pytest.mark.long
@pytest.mark.parametrize(("coupling", "way"), [(0.0, "summed"), (0.2, "local")])
def test_draws_do_not_depend_on_the_processes(coupling, way):
    model = thinned(COUNTS, lambda: 0.5, lambda: pm.Gamma("mean", 2, 1), coupling)
    here, apart = (
        sample(model, 30, 30, chains=2, step=step_of(model, way), **options).posterior["a_n"]
        for options in ({}, {"cores": 2, "mp_ctx": "spawn"})
    )
    np.testing.assert_array_equal(here, apart)
    assert (here[0] != here[1]).any()


@pytest.mark.long
def test_a_few_small_ages_among_larger_ones_are_guided(caplog):
    rng, alive = np.random.default_rng(1), [np.round(130 * 0.55 ** np.arange(5)).astype(int)]
    bags = [rng.binomial(alive[0], 0.3)]
    while len(bags) < 18:
        alive.append(np.append(rng.poisson(130), rng.binomial(alive[-1] - bags[-1], 0.8)[:-1]))
        bags.append(rng.binomial(alive[-1], 0.3))
    with pm.Model(coords=years(18) | {"age": range(5)}) as model:
        survival, shot = pm.Beta("survival", 16, 4), pm.Beta("shot", 3, 7)

        def hunted(n):
            return {"alive": n, "bag": pm.Binomial.dist(n, shot)}

        def transition(n):
            older = pm.Binomial.dist((n["alive"] - n["bag"])[:-1], survival)
            return hunted(pt.concatenate([pm.Poisson.dist(130, shape=1), older]))

        first = hunted(pm.Poisson.dist(alive[0]))
        herd = ps.Population("a", first, transition, time="year", dims="age")
        herd.observe("bags", lambda n: n["bag"], np.array(bags))
    sample(model, 5, 5, quiet=False)
    assert "Chose CountHMC," in caplog.text
