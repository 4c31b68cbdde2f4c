"""Sweeps of the seal paper's scheme, Liu-West particles, and DiscreteTMetropolis against PyMC's
own.

The peers of the first two are the rates that Newman et al. (2009) report.
"""

import numpy as np
import pymc as pm
from common import clock, fit_rate, load_pups, peak_megabytes, seal_arguments

import pymc_popssm as ps

PAPER_SWEEPS, PAPER_PARTICLES = 69, 460


def sweeps(model):
    step = ps.models.grey_seal_steps(model, sweeps_per_draw=20)
    with clock() as seconds:
        idata = pm.sample(
            600,
            tune=20,
            chains=1,
            step=step,
            model=model,
            quiet=True,
            compute_convergence_checks=False,
        )
    rate = 20 * 620 / seconds[0]
    accepted = float(idata.sample_stats["state_acceptance"].mean())
    print(
        f"{rate:.0f} sweeps a second, {rate / PAPER_SWEEPS:.1f} times the paper's; "
        f"{accepted:.1%} accepted"
    )


def particles(model, n_particles):
    with clock() as seconds:
        ps.sample_liu_west(
            n_particles, plain=True, model=model, cores=1, random_seed=1, progressbar=False
        )
    rate = n_particles / seconds[0]
    print(
        f"{rate:,.0f} particles a second with compiling, {rate / PAPER_PARTICLES:.0f} times the "
        f"paper's; peak {peak_megabytes():.0f} MB"
    )


def chained_binomials():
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
    ours, theirs = (
        fit_rate(k, model, names, 1, step=step, draws=5000)[1] for k, step in steps.items()
    )
    print(f"Ratio to pm.Metropolis: {ours / theirs:.0f}")


if __name__ == "__main__":
    parser = seal_arguments(__doc__)
    parser.add_argument("--particles", type=int, default=1_000_000)
    arguments = parser.parse_args()
    seals = ps.models.grey_seal(load_pups(arguments))
    sweeps(seals)
    chained_binomials()
    particles(seals, arguments.particles)
