"""Tiny random population models, each with its posterior from NumPy and SciPy alone.

A model has one parameter, ``p``, and units that are independent given it. A unit is one count, or a
pair: two stages, two sites that exchange animals, or two populations. Each part is written twice,
as a PyMC draw and as a mass function, and the forward-backward algorithm then lists every state.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import signal, special, stats

import pymc_popssm as ps
from tests.helpers import smooth_exactly, years

#: Gauss-Legendre nodes in panels, at whose edges a threshold in ``p`` may jump.
PANELS, (_X, _W) = 8, np.polynomial.legendre.leggauss(5)
NODES = ((np.arange(PANELS)[:, None] + (_X + 1) / 2) / PANELS).ravel()
WEIGHTS = np.tile(_W, PANELS) * stats.beta.pdf(NODES, 3, 3)
_Z, _ZW = np.polynomial.hermite_e.hermegauss(24)


@dataclasses.dataclass
class Part:
    """``draw(mean, shape)`` is PyMC's, and ``pmf(k, mean)`` has its masses."""

    draw: Callable
    pmf: Callable


def _negative_binomial(k, mean, alpha):
    return stats.nbinom.pmf(k, alpha, alpha / (alpha + mean))


def _lognormal_poisson(k, mean):
    return stats.poisson.pmf(k[..., None], mean[..., None] * np.exp(0.15 * _Z)) @ _ZW / _ZW.sum()


RECRUITS = {
    "Poisson": Part(lambda m, shape: pm.Poisson.dist(m, shape=shape), stats.poisson.pmf),
    "negative binomial": Part(
        lambda m, shape: pm.NegativeBinomial.dist(mu=m, alpha=12, shape=shape),
        lambda k, m: _negative_binomial(k, m, 12),
    ),
    "gamma noise": Part(
        lambda m, shape: pm.Poisson.dist(m * pm.Gamma.dist(15, 15, shape=shape)),
        lambda k, m: _negative_binomial(k, m, 15),
    ),
    "lognormal noise": Part(
        lambda m, shape: pm.Poisson.dist(m * pm.LogNormal.dist(0, 0.15, shape=shape)),
        _lognormal_poisson,
    ),
    "binomial": Part(
        lambda m, shape: pm.Binomial.dist(60, m / (m + 60), shape=shape),
        lambda k, m: stats.binom.pmf(k, 60, m / (m + 60)),
    ),
    "uniform": Part(
        lambda m, shape: (
            pm.DiscreteUniform.dist(0, 2, shape=shape) + pm.Poisson.dist(m, shape=shape)
        ),
        lambda k, m: sum(stats.poisson.pmf(k - j, m) for j in range(3)) / 3,
    ),
    "regimes": Part(
        lambda m, shape: pm.Poisson.dist(m * (0.5 + 0.7 * pm.Bernoulli.dist(0.6, shape=shape))),
        lambda k, m: 0.4 * stats.poisson.pmf(k, 0.5 * m) + 0.6 * stats.poisson.pmf(k, 1.2 * m),
    ),
    "categories": Part(
        lambda m, shape: pm.Poisson.dist(
            m * pt.as_tensor([0.3, 1.0, 1.3])[pm.Categorical.dist([0.2, 0.5, 0.3], shape=shape)]
        ),
        lambda k, m: sum(
            w * stats.poisson.pmf(k, x * m) for w, x in ((0.2, 0.3), (0.5, 1.0), (0.3, 1.3))
        ),
    ),
}
SURVIVORS = {
    "binomial": Part(pm.Binomial.dist, stats.binom.pmf),
    "less deaths": Part(lambda n, s: n - pm.Binomial.dist(n, 1 - s), stats.binom.pmf),
    "beta noise": Part(
        lambda n, s: pm.Binomial.dist(n, pm.Beta.dist(30 * s, 30 * (1 - s), shape=n.shape)),
        lambda k, n, s: stats.betabinom.pmf(k, n, 30 * s, 30 * (1 - s)),
    ),
}
#: Of NumPy or PyTensor, the parameter, the count, and its usual size.
SURVIVALS = {
    "plain": lambda xp, p, n, size: 0.1 + 0.7 * p + 0 * n,
    "crowding": lambda xp, p, n, size: (0.2 + 0.7 * p) / (1 + 0.2 * n / size),
    "a tie": lambda xp, p, n, size: xp.where(n / 10 > (size + 1) / 10, 0.3, 0.1 + 0.7 * p),
    "rounding": lambda xp, p, n, size: (0.2 + 0.7 * p) / (1 + 0.2 * (xp.floor(n - 0.9 * n) % 2)),
    "a threshold in p": lambda xp, p, n, size: xp.where(n > size - 4 + PANELS * p, 0.3, 0.6),
}


def _detection(p):
    return 0.45 + 0.5 * p


#: Of the count and the parameter: PyMC's distribution, and SciPy's.
SURVEYS = {
    "Poisson": (lambda n, p: pm.Poisson.dist(n + 0.2), lambda n, p: stats.poisson(n + 0.2)),
    "binomial": (
        lambda n, p: pm.Binomial.dist(n, _detection(p)),
        lambda n, p: stats.binom(n, _detection(p)),
    ),
    "normal": (lambda n, p: pm.Normal.dist(n, 0.5 + p), lambda n, p: stats.norm(n, 0.5 + p)),
    "lognormal": (
        lambda n, p: pm.LogNormal.dist(pt.log(n + 1), 0.3),
        lambda n, p: stats.lognorm(0.3, scale=n + 1),
    ),
    "negative binomial": (
        lambda n, p: pm.NegativeBinomial.dist(mu=n + 0.5, alpha=8),
        lambda n, p: stats.nbinom(8, 8 / (8.5 + n)),
    ),
    "presence": (
        lambda n, p: pm.Bernoulli.dist(1 - 0.9 * 0.8**n),
        lambda n, p: stats.bernoulli(1 - 0.9 * 0.8**n),
    ),
    "exact": (lambda n, p: n, lambda n, p: stats.randint(n, n + 1)),
}
#: A binomial survey that misses hardly any animal.
NEAR_ONE = (
    lambda n, p: pm.Binomial.dist(n, 1 - 0.03 * p),
    lambda n, p: stats.binom(n, 1 - 0.03 * p),
)
PAIRS = ["stages", "movement", "populations"]


@dataclasses.dataclass
class RandomModel:
    """Any field that is left out is drawn. ``pair`` is False for a unit of one count."""

    seed: int
    pair: str | bool | None = None
    size: int | None = None
    n_units: int | None = None
    n_years: int | None = None
    recruits: str | None = None
    survivors: str | None = None
    survival: str | None = None
    survey: str | None = None
    has_records: bool | None = None
    has_potential: bool | None = None
    #: Whether the model has thirty more parameters, with data of their own.
    is_wide: bool | None = None
    #: Whether last year's ``n`` bears on this year's counts. If not, they fall into stars.
    carries_over: bool | None = None
    #: Whether a binomial survey is `NEAR_ONE`.
    misses_few: bool | None = None

    def __post_init__(self):
        self._rng = rng = np.random.default_rng(self.seed)

        def choose(name, options, rng=rng):
            drawn = options[rng.integers(len(options))]
            setattr(self, name, drawn if getattr(self, name) is None else getattr(self, name))

        choose("pair", [False] * 5 + PAIRS)
        choose("size", [1, 2] if self.pair else [1, 2, 6, 25])
        choose("n_units", [1] if self.pair == "movement" else [1, 1, 2, 6])
        choose("n_years", [4, 6, 12] if self.n_units < 3 else [4, 5])
        choose("recruits", ["Poisson"] * 3 + list(RECRUITS))
        choose("survivors", ["binomial"] if self.pair == "movement" else [*SURVIVORS, "binomial"])
        choose("survival", ["plain"] if self.pair == "movement" else [*SURVIVALS, "plain"])
        choose("survey", list(SURVEYS))
        choose("has_records", [False, False, self.survey != "exact"])
        choose("has_potential", [False, False, False, True])
        choose("is_wide", [False, False, True])
        apart, may_be_stars = np.random.default_rng([self.seed, 1]), self.pair in (False, "stages")
        choose("carries_over", [True] * 3 + [not may_be_stars], apart)
        choose("misses_few", [False, self.survey == "binomial"], apart)
        self._survey = NEAR_ONE if self.misses_few else SURVEYS[self.survey]
        self._k = np.arange(21 if self.pair else 32 + 4 * self.size)
        #: For each state of a unit, its one or two counts.
        self.states = np.array(list(itertools.product(self._k, repeat=1 + bool(self.pair)))).T
        self._weather = rng.uniform(0.7, 1.3, self.n_years - 1)
        self._simulate()

    def _mean_recruits(self, n, weather):
        return weather * (0.35 * self.size + 0.15 * n)

    def _survival(self, xp, p, n):
        return SURVIVALS[self.survival](xp, p, n, self.size)

    @functools.cache  # noqa: B019
    def _born(self, weather):
        """By last year's count: the masses of the recruits."""
        means = self._mean_recruits(self._k[:, None] * self.carries_over, weather)
        return RECRUITS[self.recruits].pmf(self._k[None], means)

    __hash__ = object.__hash__

    def _matrices(self, p):
        """From each state to each, by year. What passes the largest count is left out."""
        k, size = self._k, len(self._k)
        chance = self._survival(np, p, k[:, None])
        kept = SURVIVORS[self.survivors].pmf(k, k[:, None] * self.carries_over, chance)
        for born in map(self._born, self._weather):
            # By the count that survives, that which breeds, and the sum that they lead to.
            shifted = np.array([np.pad(born, [(0, 0), (j, 0)])[:, :size] for j in k])
            if not self.pair:
                yield np.einsum("aj,jac->ac", kept, shifted)
                continue
            sums = np.einsum("aj,jbc->abc", kept, shifted)
            if self.pair == "stages":  # the young, and the adults that both become
                everyone = np.arange(2 * size)[:, None]
                chance = self._survival(np, p, everyone)
                adults = SURVIVORS[self.survivors].pmf(k, everyone, chance)
                adults = adults[k[:, None] + k * self.carries_over]
                joint = born[None, :, :, None] * adults[:, :, None, :]
            elif self.pair == "populations":  # the second is recruited from the first
                joint = sums[k, k][:, None, :, None] * sums.swapaxes(0, 1)[:, :, None, :]
            else:
                joint = self._moving(chance[0, 0], born)
            yield joint.reshape(size**2, -1)

    def _moving(self, survival, born):
        """Each survivor leaves its site with chance 0.3. Recruits stay where they were born."""
        k, size = self._k, len(self._k)
        n, stay, leave = k[:, None, None], k[:, None], k
        own = stats.binom.pmf(stay + leave, n, survival) * stats.binom.pmf(leave, stay + leave, 0.3)
        own = np.array(
            [signal.convolve(x, b[:, None])[:size] for x, b in zip(own, born, strict=True)]
        )
        joint = signal.fftconvolve(own[:, None], own.swapaxes(1, 2)[None], axes=(2, 3))
        return joint[..., :size, :size].clip(min=0)

    @property
    def _first(self):
        return stats.poisson.pmf(self.states, self.size).prod(axis=0)

    def _simulate(self):
        """Records of (year, unit, member of the unit, datum), from a path of the model."""
        rng, p = self._rng, self._rng.uniform(0.3, 0.8)
        matrices, self._records = list(self._matrices(p)), []
        members = [0, 1] if self.pair == "movement" else [len(self.states) - 1]
        for unit in range(self.n_units):
            chances = self._first
            for t in range(self.n_years):
                state = rng.choice(len(chances), p=chances / chances.sum())
                chances = matrices[min(t, len(matrices) - 1)][state]
                for member in members:
                    n_visits = rng.integers(3) if self.has_records else rng.random() < 0.8
                    law = self._survey[1](self.states[member, state], p)
                    data = law.rvs(int(max(n_visits, t == 0)), random_state=rng)
                    self._records += [(t, unit, member, y) for y in data]
        rng.shuffle(self._records)

    def _log_potential(self, xp, p, n):
        """Of the first unit's last count, in every year."""
        return -p * (n % 3) - 0.4 * xp.where(n > self.size, 1, 0)

    def posterior(self):
        """The weight of each of `NODES`; and by unit and year, that of each state."""
        totals, smoothed = [], []
        for p in NODES:
            weights = np.ones((self.n_units, self.n_years, self.states.shape[1]))
            for t, unit, member, y in self._records:
                law = self._survey[1](self.states[member], p)
                weights[unit, t] *= law.pmf(y) if hasattr(law.dist, "pmf") else law.pdf(y)
            if self.has_potential:
                weights[0] *= np.exp(self._log_potential(np, p, self.states[-1]))
            matrices = list(self._matrices(p))
            found = [smooth_exactly(self._first, matrices, each) for each in weights]
            totals.append(sum(np.log(total) for total, _ in found))
            smoothed.append([states for _, states in found])
        weights = special.softmax(np.log(WEIGHTS) + totals)
        states = np.tensordot(weights, smoothed, 1)
        assert states[..., (self.states == self._k[-1]).any(axis=0)].sum(-1).max() < 1e-5
        return weights, states

    def counts(self, posterior):
        """The draws of each member of a unit, by chain, draw, year and unit."""
        if self.pair == "movement":
            return [posterior["a_n"].values[..., [i]] for i in (0, 1)]
        names = {"stages": ["a_young", "a_n"], "populations": ["b_n", "a_n"]}.get(
            self.pair, ["a_n"]
        )
        return [posterior[name].values.reshape(*posterior[name].shape[:3], -1) for name in names]

    def build(self):
        n_sites = 2 if self.pair == "movement" else self.n_units
        dims, shape = ("site", (n_sites,)) if n_sites > 1 else (None, ())
        with pm.Model(coords=years(self.n_years) | {"site": range(n_sites)}) as model:
            p = pm.Beta("p", 3, 3)
            if self.is_wide:
                pm.Normal(
                    "measured", pm.Normal("others", shape=30), observed=np.linspace(-1, 1, 30)
                )
            population = self._populations(p, dims, shape)
            self._observe(population, p, shape)
            if self.has_potential:
                n = population["n"][:, int(self.pair == "movement")] if dims else population["n"]
                pm.Potential("odd", self._log_potential(pt, p, n).sum())
        return model

    def _populations(self, p, dims, shape):
        def kept(n):
            return SURVIVORS[self.survivors].draw(n, self._survival(pt, p, n))

        def born(n, weather):
            return RECRUITS[self.recruits].draw(self._mean_recruits(n, weather), shape)

        def population(name, transition, stages=("n",), **inputs):
            first = {stage: pm.Poisson.dist(self.size) for stage in stages}
            inputs["weather"] = self._weather
            return ps.Population(name, first, transition, inputs=inputs, time="year", dims=dims)

        def alone(n, weather):
            if not self.carries_over:
                return {"n": born(0, weather)}
            return {"n": kept(n["n"]) + born(n["n"], weather)}

        def staged(n, weather):
            if not self.carries_over:
                return {"young": born(0, weather), "n": kept(n["young"])}
            return {"young": born(n["n"], weather), "n": kept(n["young"] + n["n"])}

        def moving(n, weather):
            s = 0.1 + 0.7 * p
            fates = pm.Multinomial.dist(n["n"], pt.stack([0.7 * s, 0.3 * s, 1 - s]))
            return {"n": fates[:, 0] + fates[::-1, 1] + born(n["n"], weather)}

        def driven(n, weather, source):
            return {"n": kept(n["n"]) + born(source, weather)}

        if self.pair == "populations":
            return population("a", driven, source=population("b", alone)["n"][:-1])
        if self.pair == "stages":
            return population("a", staged, ("young", "n"))
        return population("a", moving if self.pair else alone)

    def _observe(self, population, p, shape):
        t, unit, member, y = map(np.array, zip(*self._records, strict=True))
        site = member if self.pair == "movement" else unit

        def survey(n):
            return self._survey[0](n["n"], p)

        if self.has_records:
            at = {"year": 2000 + t} | ({"site": site} if shape else {})
            population.observe("y", survey, y, at=at)
        else:
            table = np.full((self.n_years, max(shape, default=1)), np.nan)
            table[t, site] = y
            population.observe("y", survey, table.reshape(-1, *shape))
