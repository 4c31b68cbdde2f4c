"""The bootstrap filter against the `particles` package, and how its time and memory grow.

`particles` gets hand-written moves with NumPy's fast variates, and densities from `gammaln`.
"""

import itertools
import timeit
import tracemalloc

import numpy as np
import particles
import pymc as pm
from integrated import data_arguments, load, parameter_names
from scipy.special import expit, gammaln, xlogy

import pymc_popssm as ps

rng = np.random.default_rng(1)


class Owls(particles.FeynmanKac):
    def __init__(self, data, p):
        self.y = data[0]["count"].to_numpy()
        super().__init__(len(self.y))
        year = np.arange(self.T - 1)
        logit = p["alpha0"] + p["alpha3"] * (year - year.mean()) / year.std(ddof=1)
        self.recruitment = np.exp(p["gamma"]) * expit(logit) / 2
        self.survival, self.immigration = expit(logit + p["alpha2"]), np.exp(p["delta0"])

    def M0(self, N):
        return rng.integers(0, 51, (N, 2))

    def M(self, t, xp):
        total = xp[:, 0] + xp[:, 1]
        adults = rng.binomial(total, self.survival[t - 1]) + rng.poisson(total * self.immigration)
        return np.column_stack([rng.poisson(total * self.recruitment[t - 1]), adults])

    def logG(self, t, xp, x):
        total = x[:, 0] + x[:, 1]
        return xlogy(self.y[t], total) - total - gammaln(self.y[t] + 1)


class Herons(particles.FeynmanKac):
    def __init__(self, data, p):
        self.y, frost = data[0][["count", "frost_days_std"]].to_numpy()[1:].T
        super().__init__(len(self.y))
        self.phi = expit(p["alpha"] + p["beta"] * frost[:, None])
        self.rho, self.kappa = np.exp(p["psi"]), expit(p["omega"])

    def M0(self, N):
        return rng.negative_binomial(np.array([1000, 1000, 1000, 2000]) / 99, 0.01, (N, 4))

    def M(self, t, xp):
        phi, (a, b, c, d) = self.phi[t - 1], xp.T
        older = [rng.binomial(n, p) for n, p in zip((a, b, c + d), phi[1:], strict=True)]
        return np.column_stack([rng.poisson(self.rho * phi[0] * (b + c + d)), *older])

    def logG(self, t, xp, x):
        y, size = self.y[t], self.kappa / (1 - self.kappa) * (x[:, 1] + x[:, 2] + x[:, 3])
        ways = gammaln(size + y) - gammaln(size) - gammaln(y + 1)
        return ways + size * np.log(self.kappa) + y * np.log1p(-self.kappa)


def in_turns(*functions, n_turns=100):
    """The median milliseconds of each. Taking turns exposes all to the same machine speed."""
    turns = [[timeit.timeit(f, number=1) for f in functions] for _ in range(n_turns)]
    return 1e3 * np.median(turns, axis=0)


def compare(name, peer, folder):
    model, data = load(name, folder)
    posterior = pm.sample(200, tune=300, chains=1, model=model, random_seed=1, quiet=True).posterior
    means = {n: posterior[n].values[0].mean(axis=0) for n in parameter_names(model)}
    ours = ps.ParticleFilter(name, 1000, method="bootstrap", model=model)
    fk, estimates = peer(data, means), ([], [])

    def run_theirs():
        run = particles.SMC(fk=fk, N=1000, collect="off")
        run.run()
        estimates[1].append(run.logLt)

    fast, slow = in_turns(lambda: estimates[0].append(ours.log_likelihood(means, rng)), run_theirs)
    print(f"{name}: ours {fast:.2f} ms, particles {slow:.2f} ms, ratio {slow / fast:.1f}")
    print("  log-likelihoods:", *(f"{np.mean(e):.2f} (sd {np.std(e):.2f})" for e in estimates))
    for method in ("bootstrap", "guided", "auxiliary"):
        small = ps.ParticleFilter(name, 64, method=method, model=model)
        variance = np.var([small.log_likelihood(means, rng) for _ in range(400)])
        [cost] = in_turns(lambda small=small: small.log_likelihood(means, rng))
        print(f"  {method}, 64 particles: {cost:.2f} ms, variance {variance:.3f}")


def growth():
    runs = {}
    for n_years, n_particles in itertools.product((50, 500), (1000, 10_000)):
        quiet = {"beta": 0.0}  # without frost the population stays steady for centuries
        *data, truth = ps.models.simulate_grey_heron(
            range(n_years), parameters=quiet, random_seed=1
        )
        ours = ps.ParticleFilter("herons", n_particles, model=ps.models.grey_heron(*data))
        runs[n_years, n_particles] = lambda f=ours, p=truth: f.log_likelihood(p, rng)
    ps.ParticleFilter("herons", 1, model=ps.models.grey_heron(*data)).log_likelihood(truth)
    peaks = []
    for run in runs.values():
        tracemalloc.start()
        run()
        peaks.append(tracemalloc.get_traced_memory()[1] / 1e6)
        tracemalloc.stop()
    for size, cost, peak in zip(runs, in_turns(*runs.values(), n_turns=7), peaks, strict=True):
        print(f"{size[0]} years, {size[1]:,} particles: {cost:.1f} ms, peak memory {peak:.1f} MB")


if __name__ == "__main__":
    folder = data_arguments(__doc__).parse_args().data
    compare("owls", Owls, folder)
    compare("herons", Herons, folder)
    growth()
