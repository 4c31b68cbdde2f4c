"""Sweeps of the seal paper's scheme, Liu-West particles, and DiscreteTMetropolis against PyMC's
own.

The peers of the first two are the rates that Newman et al. (2009) report.
"""

import functools

import numpy as np
import pymc as pm
from common import clock, fit_rate, load_pups, seal_arguments, summary

import pymc_popssm as ps

PAPER_SWEEPS, PAPER_PARTICLES = 69, 460


def sweeps(model, seed):
    step = ps.models.grey_seal_steps(model, sweeps_per_draw=20)
    options = {"chains": 1, "quiet": True, "compute_convergence_checks": False}
    with clock() as seconds:
        idata = pm.sample(200, tune=20, step=step, model=model, random_seed=seed, **options)
    print(f"{float(idata.sample_stats['state_acceptance'].mean()):.1%} accepted")
    return 20 * 220 / seconds[0], PAPER_SWEEPS


def particles(model, n_particles, seed):
    with clock() as seconds:
        ps.sample_liu_west(
            n_particles, plain=True, model=model, cores=1, random_seed=seed, progressbar=False
        )
    return n_particles / seconds[0], PAPER_PARTICLES


def chained_binomials(seed):
    """A cohort that thins out over ten years, each counted with a known detection."""
    rng, sizes = np.random.default_rng(1), [9000]
    for _ in range(9):
        sizes.append(rng.binomial(sizes[-1], 0.85))
    with pm.Model() as model:
        counts = [pm.Poisson("n0", 9000)]
        for t in range(1, 10):
            counts.append(pm.Binomial(f"n{t}", counts[-1], 0.85))
        pm.Binomial("seen", pm.math.stack(counts), 0.4, observed=rng.binomial(sizes, 0.4))
        steps = {
            "ps.DiscreteTMetropolis": ps.DiscreteTMetropolis(),
            "pm.Metropolis": pm.Metropolis(),
        }
    names = [v.name for v in counts]
    return [fit_rate(k, model, names, seed, step=step, draws=5000)[1] for k, step in steps.items()]


if __name__ == "__main__":
    parser = seal_arguments(__doc__)
    parser.add_argument("--particles", type=int, default=400_000)
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    seals = ps.models.grey_seal(load_pups(arguments))
    measures = {
        "sweeps": functools.partial(sweeps, seals),
        "particles": functools.partial(particles, seals, arguments.particles),
        "ESS on chained binomials": chained_binomials,
    }
    for label, measure in measures.items():
        ours, peer = np.transpose([measure(1 + i) for i in range(arguments.repeats)])
        print(f"{label} a second: {summary(ours, '.0f')}; the peer {summary(peer)}; ", end="")
        print(f"ratio {np.median(ours) / np.median(peer):.1f}", flush=True)
