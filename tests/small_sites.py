"""Small counts at a few sites, and their posteriors by enumeration.

Each case has one parameter, ``p``. Its oracle is a list of chains that are independent given it.
"""

import dataclasses
import itertools
from collections.abc import Callable

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import stats

import pymc_popssm as ps
from tests.helpers import assert_matches, smooth_exactly, years
from tests.small_populations import PRIOR, K, likelihoods, poisson_weights, survive_and_recruit

COUNTS = np.array([[3, 0, 7], [np.nan, 0, 5], [1, 2, np.nan], [2, 0, 4]])


@dataclasses.dataclass
class Chain:
    """``system(p)`` feeds `smooth_exactly`, perhaps with a matrix for each year. ``shows`` gives a
    posterior variable's value in each state, by its name and its index after the year."""

    system: Callable
    shows: dict


@dataclasses.dataclass
class Case:
    model: pm.Model
    chains: list

    def at(self, p):
        """The likelihood, and each chain's smoothed states."""
        totals, states = zip(*(smooth_exactly(*c.system(p)) for c in self.chains), strict=True)
        return np.prod(totals), states

    def quadrature(self):
        nodes, weights = np.polynomial.legendre.leggauss(32)
        totals, states = zip(*map(self.at, nodes := (nodes + 1) / 2), strict=True)
        return nodes, weights / 2 * PRIOR(nodes) * totals, states

    @property
    def log_evidence(self):
        return np.log(self.quadrature()[1].sum())

    def check(self, posterior, min_ess=1500):
        nodes, weights, states = self.quadrature()
        assert_matches(posterior["p"], nodes, weights := weights / weights.sum(), min_ess)
        for chain, by_node in zip(self.chains, zip(*states, strict=True), strict=True):
            for (name, *index), values in chain.shows.items():
                for t, chances in enumerate(np.tensordot(weights, by_node, 1)):
                    draws = posterior[name].values[:, :, t, *index]
                    if chances @ (values - chances @ values) ** 2 < 1e-9:
                        assert (draws == round(chances @ values)).all()
                    else:
                        assert_matches(draws, values, chances, min_ess / 2)


def _model(n_years=4, n_sites=3, **coords):
    return pm.Model(coords=years(n_years) | {"site": list("abcdefgh"[:n_sites])} | coords)


def _by_site(system, shows, n_sites=3):
    return [
        Chain(lambda p, i=i: system(p, i), {(name, i): v for name, v in shows.items()})
        for i in range(n_sites)
    ]


def _survivors(p, recruits):
    return survive_and_recruit(p, stats.poisson.pmf(K, recruits))


def _birds(p, recruits=1.5, name="a", **options):
    return ps.Population(
        name,
        {"n": pm.Poisson.dist(3)},
        lambda n: {
            "n": pm.Binomial.dist(n["n"], p) + pm.Poisson.dist(recruits, shape=n["n"].shape)
        },
        time="year",
        dims="site",
        **options,
    )


def varying_rates():
    """Rates by site, year and visit. Survivors and recruits are stages that nothing reads apart."""
    recruits, weather = np.array([0.5, 1.0, 2.0]), np.array([1.0, 0.6, 0.9])
    effort = np.random.default_rng(1).uniform(0.4, 1.0, (4, 2, 3))
    data = np.stack([COUNTS, COUNTS[::-1]], axis=1)
    with _model() as model:
        p = pm.Beta("p", 3, 2)
        birds = ps.Population(
            "a",
            {"old": pm.Poisson.dist(4), "new": 0},
            lambda n, s: {
                "old": pm.Binomial.dist(n["old"] + n["new"], s),
                "new": pm.Poisson.dist(recruits),
            },
            inputs={"s": p * weather},
            time="year",
            dims="site",
        )
        seen = lambda n, q: pm.Binomial.dist(n["old"] + n["new"], q)  # noqa: E731
        birds.observe("y", seen, data, inputs={"q": p * effort})

    old, new = np.array(list(itertools.product(K[:28], K[:21]))).T

    def system(p, i):
        first = stats.poisson.pmf(old, 4) * (new == 0)
        born = stats.poisson.pmf(new, recruits[i])
        moves = [stats.binom.pmf(old, (old + new)[:, None], p * w) * born for w in weather]
        seen = stats.binom.pmf(data[..., i, None], old + new, p * effort[..., i, None])
        return first, moves, np.nanprod(seen, axis=1)

    return Case(model, _by_site(system, {"a_old": old, "a_new": new}))


def occupancy():
    data = np.array([[2, 0, 0], [0, 0, 1], [np.nan, 0, 0], [1, 3, 0]])
    with _model() as model:
        p = pm.Beta("p", 3, 2)
        birds = ps.Population(
            "a",
            {"z": pm.Bernoulli.dist(0.5)},
            lambda n: {"z": pm.Bernoulli.dist(pt.switch(n["z"], p, 0.3))},
            time="year",
            dims="site",
        )
        birds.observe("y", lambda n: pm.Binomial.dist(3, 0.5 * p * n["z"]), data)

    def system(p, i):
        seen = np.nan_to_num(stats.binom.pmf(data[:, i, None], 3, [0, 0.5 * p]), nan=1)
        return np.full(2, 0.5), np.array([[0.7, 0.3], [1 - p, p]]), seen

    return Case(model, _by_site(system, {"a_z": np.arange(2)}))


def categories():
    """Absent, present or breeding, seen through a real measurement."""
    data = np.array([[0.1, 2.2, 1.0], [0.9, 1.4, np.nan], [-0.3, 2.1, 0.2], [0.0, 0.7, 1.9]])

    def moves(p):
        return [[0.6, 0.4, 0.0], [0.5 * (1 - p), 0.5, 0.5 * p], [0.1, 0.9 * (1 - p), 0.9 * p]]

    with _model() as model:
        matrix = pt.stacklists([[pt.as_tensor(x) for x in r] for r in moves(pm.Beta("p", 3, 2))])
        birds = ps.Population(
            "a",
            {"z": pm.Categorical.dist([0.3, 0.3, 0.4])},
            lambda n: {"z": pm.Categorical.dist(matrix[n["z"]])},
            time="year",
            dims="site",
        )
        birds.observe("y", lambda n: pm.StudentT.dist(4, mu=n["z"], sigma=0.6), data)

    def system(p, i):
        seen = np.nan_to_num(stats.t.pdf(data[:, i, None], 4, np.arange(3), 0.6), nan=1)
        return np.array([0.3, 0.3, 0.4]), np.array(moves(p)), seen

    return Case(model, _by_site(system, {"a_z": np.arange(3)}))


def two_stages():
    """The young stay young, mature or die, in one multinomial draw."""
    data = np.array([[1, 0, 2], [2, 1, np.nan], [0, 1, 3]])
    with _model(3) as model:
        p = pm.Beta("p", 3, 2)

        def transition(n):
            fates = pm.Multinomial.dist(n["young"], pt.stack([0.3, 0.7 * p, 0.7 * (1 - p)]))
            return {
                "young": fates[..., 0] + pm.Poisson.dist(0.3 * n["adult"]),
                "adult": fates[..., 1] + pm.Binomial.dist(n["adult"], p),
            }

        initial = {"young": pm.DiscreteUniform.dist(0, 2), "adult": pm.Binomial.dist(3, 0.5)}
        birds = ps.Population("a", initial, transition, time="year", dims="site")
        birds.observe("y", lambda n: pm.Poisson.dist(n["adult"] + 0.1), data)

    young, adult = np.array(list(itertools.product(range(13), range(12)))).T

    def system(p, i):
        first, moves = (young <= 2) / 3 * stats.binom.pmf(adult, 3, 0.5), 0.0
        for stay, mature in itertools.product(range(9), repeat=2):
            fates = stats.binom.pmf(stay, young, 0.3)
            fates *= stats.binom.pmf(mature, np.maximum(young - stay, 0), p)
            born = stats.poisson.pmf(K[:13] - stay, 0.3 * K[:12, None])[adult][:, young]
            kept = stats.binom.pmf(K[:12] - mature, K[:12, None], p)[adult][:, adult]
            moves += fates[:, None] * born * kept
        return first, moves, np.nan_to_num(stats.poisson.pmf(data[:, i, None], adult + 0.1), nan=1)

    return Case(model, _by_site(system, {"a_young": young, "a_adult": adult}))


def three_stages():
    """The two young stages are counted together."""
    young, old = np.array([[1, 0, 2], [2, 1, np.nan], [0, 1, 3], [1, 0, 0]]), COUNTS // 3
    with _model() as model:
        p, draw = pm.Beta("p", 3, 2), pm.Binomial.dist

        def transition(n):
            return {
                "first": draw(2, p * n["adult"] / (1 + n["adult"])),
                "second": draw(n["first"], 0.6),
                "adult": draw(n["second"], p) + draw(n["adult"], 0.5),
            }

        initial = {stage: draw(2, 0.5) for stage in ("first", "second", "adult")}
        newts = ps.Population("a", initial, transition, time="year", dims="site")
        newts.observe("young", lambda n: draw(n["first"] + n["second"], p / 2), young)
        newts.observe("old", lambda n: draw(n["adult"], 0.7), old)

    a, b, c = states = np.array(list(itertools.product(range(3), range(3), range(9)))).T
    mass, (from_a, from_b, from_c) = stats.binom.pmf, states[..., None]

    def system(p, i):
        moves = mass(a, 2, p * from_c / (1 + from_c)) * mass(b, from_a, 0.6)
        moves *= sum(mass(k, from_b, p) * mass(c - k, from_c, 0.5) for k in range(3))
        seen = [mass(young[:, i, None], a + b, p / 2), mass(old[:, i, None], c, 0.7)]
        return mass(states, 2, 0.5).prod(axis=0), moves, np.nanprod(seen, axis=0)

    return Case(model, _by_site(system, {"a_first": a, "a_second": b, "a_adult": c}))


def deaths_and_clumped_arrivals():
    with _model() as model:
        p = pm.Beta("p", 3, 2)

        def transition(n):
            arrivals = pm.NegativeBinomial.dist(mu=2 * p, alpha=3, shape=3)
            return {"n": n["n"] - pm.Binomial.dist(n["n"], 1 - p) + arrivals}

        birds = ps.Population("a", {"n": pm.Poisson.dist(3)}, transition, time="year", dims="site")
        birds.observe("y", lambda n: pm.Poisson.dist(n["n"]), COUNTS)

    def system(p, i):
        moves = survive_and_recruit(p, stats.nbinom.pmf(K, 3, 3 / (3 + 2 * p)))
        return stats.poisson.pmf(K, 3), moves, poisson_weights(COUNTS[:, i])

    return Case(model, _by_site(system, {"a_n": K}))


def joining_late():
    """Site b joins in the second year and c in the third, each at that year's density."""
    starts, density = [0, 1, 2], np.array([2.0, 4.0, 1.0, 3.0])
    data = np.where(np.arange(4)[:, None] < starts, np.nan, COUNTS)
    with _model() as model:
        p = pm.Beta("p", 3, 2)
        birds = ps.Population(
            "a",
            lambda density: {"n": pm.Poisson.dist(p * density)},
            lambda n, density: {
                "n": pm.Binomial.dist(n["n"], p) + pm.Poisson.dist(density / 2, shape=3)
            },
            inputs={"density": density},
            time="year",
            dims="site",
            first_year=np.add(starts, 2000),
        )
        birds.observe("y", lambda n: pm.Poisson.dist(n["n"]), data)

    def system(p, i):
        def into(t):
            if t > starts[i]:
                return _survivors(p, density[t] / 2)
            return np.tile(stats.poisson.pmf(K, p * density[t] * (t == starts[i])), (len(K), 1))

        return into(0)[0], [into(t) for t in (1, 2, 3)], poisson_weights(data[:, i])

    return Case(model, _by_site(system, {"a_n": K}))


RECORDS = {
    "year": np.array([2003, 2000, 2000, 2001, 2000, 2003, 2001, 2001, 2000]),
    "site": np.array(list("aacacbaab")),
    "count": np.array([2, 3, 5, 1, 7, 0, 2, np.nan, 1]),
    "effort": np.array([1.0, 0.5, 1.5, 0.7, 1.2, 2.0, 0.9, 1.1, 0.3]),
}


def long_table():
    with _model() as model:
        birds = _birds(p := pm.Beta("p", 3, 2))
        birds.observe(
            "y",
            lambda n, effort: pm.Poisson.dist(n["n"] * effort),
            RECORDS["count"],
            inputs={"effort": 2 * p * RECORDS["effort"]},
            at={dim: RECORDS[dim] for dim in ("year", "site")},
        )

    def system(p, i):
        weights = np.ones((4, len(K)))
        for year, site, count, effort in zip(*RECORDS.values(), strict=True):
            if site == "abc"[i] and not np.isnan(count):
                weights[year - 2000] *= stats.poisson.pmf(count, 2 * p * effort * K)
        return stats.poisson.pmf(K, 3), _survivors(p, 1.5), weights

    return Case(model, _by_site(system, {"a_n": K}))


def _six_sites(extra):
    """``extra(p)`` multiplies the first site's weights."""
    data = np.hstack([COUNTS, COUNTS[::-1]])
    with _model(n_sites=6) as model:
        birds = _birds(pm.Beta("p", 3, 2))
        birds.observe("y", lambda n: pm.Poisson.dist(n["n"]), data)

    def system(p, i):
        weights = poisson_weights(data[:, i]) * (extra(p) if i == 0 else 1)
        return stats.poisson.pmf(K, 3), _survivors(p, 1.5), weights

    return Case(model, _by_site(system, {"a_n": K}, 6)), birds


def read_by_a_potential():
    case, birds = _six_sites(lambda p: np.exp(-2 * p * (K % 2) * np.array([[0], [1], [0], [1]])))
    with case.model as model:
        pm.Potential("odd", -2 * model["p"] * (birds["n"][1::2, 0] % 2).sum())
    return case


def read_by_a_population():
    """The first site's birds send visitors to a roost, where each is seen with chance 0.8."""
    seen = np.array([1, 6, 0, 3])
    weights = np.vstack([stats.poisson.pmf(seen[1:, None], 0.8 * (K + 0.5)), np.ones(len(K))])
    weights[0] *= stats.poisson.pmf(seen[0], 0.8 * 2)
    case, birds = _six_sites(lambda p: weights)
    with case.model:
        roost = ps.Population(
            "roost",
            {"n": pm.Poisson.dist(2)},
            lambda n, birds: {"n": pm.Poisson.dist(birds + 0.5)},
            inputs={"birds": birds["n"][:-1, 0]},
            time="year",
        )
        roost.observe("visitors", lambda n: pm.Binomial.dist(n["n"], 0.8), seen)
    return case


def read_over_all_years():
    """One term reads every count, though it could be written as a term for each."""
    with _model() as model:
        birds = _birds(p := pm.Beta("p", 3, 2))
        birds.observe("y", lambda n: pm.Poisson.dist(n["n"]), COUNTS)
        pm.Potential("crowding", -0.1 * p * birds["n"].sum())

    def system(p, i):
        weights = poisson_weights(COUNTS[:, i]) * np.exp(-0.1 * p * K)
        return stats.poisson.pmf(K, 3), _survivors(p, 1.5), weights

    return Case(model, _by_site(system, {"a_n": K}))


def two_species():
    """One population hinders the other's recruits, and a plain likelihood sees them together."""
    own, both = COUNTS[:, :2], np.array([[5, 1], [4, 3], [2, 6], [3, 0]])
    with _model(n_sites=2) as model:
        first = _birds(p := pm.Beta("p", 3, 2), 1.0)
        first.observe("y", lambda n: pm.Binomial.dist(n["n"], 0.7), own)
        second = ps.Population(
            "b",
            {"n": pm.Poisson.dist(1)},
            lambda n, rivals: {"n": pm.Binomial.dist(n["n"], 0.5) + pm.Poisson.dist(2 * p**rivals)},
            inputs={"rivals": first["n"][:-1]},
            time="year",
            dims="site",
        )
        pm.Poisson("calls", first["n"] + second["n"] + 0.1, observed=both)
    a, b = np.array(list(itertools.product(range(15), repeat=2))).T

    def system(p, i):
        hindered = np.array([_survivors(0.5, 2 * p**rivals) for rivals in range(15)])
        seen = np.nan_to_num(stats.binom.pmf(own[:, i, None], a, 0.7), nan=1)
        seen *= stats.poisson.pmf(both[:, i, None], a + b + 0.1)
        moves = _survivors(p, 1.0)[a][:, a] * hindered[a, b][:, b]
        return stats.poisson.pmf(a, 3) * stats.poisson.pmf(b, 1), moves, seen

    return Case(model, _by_site(system, {"a_n": a, "b_n": b}, 2))


def moving_by_origin():
    """No survivor leaves the first site, so its last destination is always empty."""
    data, leaving = COUNTS[:, :2], np.array([[1.0, 0.0], [0.3, 0.7]])
    with _model(n_sites=2) as model:
        p = pm.Beta("p", 3, 2)

        def transition(n):
            alive = pm.Binomial.dist(n["n"], p)
            flows = ps.MovementMultinomial.dist(alive, leaving, per_origin=True)
            return {"n": flows.sum(axis=0) + pm.Poisson.dist(1, shape=2)}

        birds = ps.Population("a", {"n": pm.Poisson.dist(3)}, transition, time="year", dims="site")
        birds.observe("y", lambda n: pm.Binomial.dist(n["n"], 0.6), data)
    a, b = np.array(list(itertools.product(range(16), repeat=2))).T
    u, v = np.meshgrid(*[np.exp(2j * np.pi * np.arange(48) / 48)] * 2, indexing="ij")

    def system(p):
        """Next year's counts, from their generating function."""
        first, second = (1 - p + p * (row[0] * u + row[1] * v) for row in leaving)
        series = first ** a[:, None, None] * second ** b[:, None, None] * np.exp(u + v - 2)
        moves = np.fft.fft2(series).real[:, a, b].clip(0) / u.size
        seen = np.nanprod(stats.binom.pmf(data[..., None], [a, b], 0.6), axis=1)
        return stats.poisson.pmf([a, b], 3).prod(0), moves, seen

    return Case(model, [Chain(system, {("a_n", 0): a, ("a_n", 1): b})])


def coupled_patches():
    """Each of two patches may die out, and is settled again only from the other."""
    data = np.array([[2, 0], [0, 0], [0, 1], [np.nan, 0], [2, 0]])
    with _model(5, 2) as model:
        p = pm.Beta("p", 3, 2)
        birds = ps.Population(
            "a",
            {"n": pm.Poisson.dist(1)},
            lambda n: {"n": pm.Binomial.dist(n["n"], p) + pm.Poisson.dist(0.4 * n["n"][::-1])},
            time="year",
            dims="site",
        )
        birds.observe("y", lambda n: pm.Binomial.dist(n["n"], 0.7), data)
    a, b = np.array(list(itertools.product(range(14), repeat=2))).T

    def system(p):
        given = np.array([_survivors(p, 0.4 * other) for other in range(14)])
        seen = np.nanprod(stats.binom.pmf(data[..., None], [a, b], 0.7), axis=1)
        return stats.poisson.pmf([a, b], 1).prod(0), given[b, a][:, a] * given[a, b][:, b], seen

    return Case(model, [Chain(system, {("a_n", 0): a, ("a_n", 1): b})])


def entering_once():
    """Two animals that enter at most once. One survey sees each, and another only their number."""
    own, shared = np.array([[0, 0], [1, 0], [0, 0], [0, np.nan]]), np.array([0, 2, 3, 0])
    with _model(4, 2) as model:
        p = pm.Beta("p", 3, 2)

        def transition(n):
            alive = pm.Bernoulli.dist(p * n["alive"] + 0.4 * (1 - n["ever"]))
            return {"alive": alive, "ever": pt.maximum(n["ever"], alive)}

        first = dict.fromkeys(["alive", "ever"], pm.Bernoulli.dist(0.3, shape=2))
        animals = ps.Population("a", first, transition, time="year", dims="site")
        animals.observe("y", lambda n: pm.Binomial.dist(2, 0.3 * n["alive"]), own)
        animals.observe("z", lambda n: pm.Poisson.dist(0.3 + n["alive"].sum()), shared)
    states = np.array(list(itertools.product(range(3), repeat=2))).T  # to come, alive, or dead
    alive = (states == 1) * 1

    def system(p):
        first, moves = [0.7, 0.3, 0], np.array([[0.6, 0.4, 0], [0, p, 1 - p], [0, 0, 1]])
        seen = np.nanprod(stats.binom.pmf(own[..., None], 2, 0.3 * alive), axis=1)
        seen *= stats.poisson.pmf(shared[:, None], 0.3 + alive.sum(axis=0))
        return np.kron(first, first), np.kron(moves, moves), seen

    shows = {("a_alive", i): alive[i] for i in range(2)} | {("a_ever", 1): (states[1] > 0) * 1}
    return Case(model, [Chain(system, shows)])


def real_noise():
    """Each site's growth has noise of its own, drawn inside the year."""
    with _model() as model:
        p = pm.Beta("p", 3, 2)
        birds = ps.Population(
            "a",
            {"n": pm.Poisson.dist(3)},
            lambda n: {
                "n": pm.Poisson.dist((p * n["n"] + 1) * pt.exp(pm.Normal.dist(0, 0.4, shape=3)))
            },
            time="year",
            dims="site",
        )
        birds.observe("y", lambda n: pm.Poisson.dist(n["n"]), COUNTS)
    z, w = np.polynomial.hermite_e.hermegauss(40)

    def system(p, i):
        moves = stats.poisson.pmf(K[:, None], (p * K[:, None, None] + 1) * np.exp(0.4 * z))
        weights = likelihoods(COUNTS[:, i], lambda y: stats.poisson.pmf(y, K))
        return stats.poisson.pmf(K, 3), moves @ w / w.sum(), weights

    return Case(model, _by_site(system, {"a_n": K}))


INDEPENDENT = [
    varying_rates,
    occupancy,
    categories,
    two_stages,
    deaths_and_clumped_arrivals,
    joining_late,
    long_table,
]
