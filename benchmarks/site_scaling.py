"""How the time for each draw grows with sites and years, and the memory that 2,000 sites take."""

import numpy as np
import pymc as pm
import site_studies
from common import clock, peak_megabytes, summary, worst_mixing
from integrated import parameter_names

from pymc_popssm.samplers.automatic.chooser import AutomaticStep


def milliseconds(model, step, seed):
    """For one update, after a short warm-up."""
    step.set_rng(np.random.default_rng(seed))
    point = model.initial_point()
    for _ in range(150):
        point = step.step(point)[0]
    step.stop_tuning()
    with clock() as seconds:
        for _ in range(200):
            point = step.step(point)[0]
    return 5 * seconds[0]


def growth(name, what, larger):
    models = [getattr(site_studies, name)(*size) for size in ((), larger)]
    pairs = [(m, AutomaticStep(m.value_vars, model=m, updates_per_draw=1)) for m in models]
    times = np.array([[milliseconds(*pair, seed) for pair in pairs] for seed in range(5)])
    (small, large), ratios = np.median(times, axis=0), times[:, 1] / times[:, 0]
    print(
        f"{name}, ten times the {what}: {small:.2f} ms, {large:.2f} ms; over five seeds "
        f"x{summary(ratios, '.1f')}",
        flush=True,
    )


def large_study(seed):
    model = site_studies.repeated_counts(20, 20)
    names = parameter_names(model)
    with clock() as seconds:
        idata = pm.sample(
            model=model, chains=2, cores=1, var_names=names, random_seed=seed, quiet=True
        )
    ess, r_hat = worst_mixing(idata.posterior[name].values for name in names)
    print(f"2,000 sites, 20 years: {seconds[0]:.0f} s, {peak_megabytes():.0f} MB, ", end="")
    print(f"ESS {ess:.0f}, R-hat {r_hat:.3f}", flush=True)


if __name__ == "__main__":
    large_study(seed=1)
    growth("repeated_counts", "sites", (10,))
    growth("repeated_counts", "years", (1, 80))
    growth("occupancy", "sites", (10,))
    growth("colonies", "sites", (10,))
