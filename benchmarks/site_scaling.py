"""How the time for each draw grows with sites and years, and the memory that 2,000 sites take."""

import numpy as np
import pymc as pm
import site_studies
from common import clock, peak_megabytes, worst_mixing
from integrated import parameter_names

from pymc_popssm.samplers.automatic.chooser import AutomaticStep


def milliseconds(model):
    """For one update, after a short warm-up."""
    step = AutomaticStep(model.value_vars, model=model, updates_per_draw=1)
    step.set_rng(np.random.default_rng(1))
    point = model.initial_point()
    for _ in range(150):
        point = step.step(point)[0]
    step.stop_tuning()
    with clock() as seconds:
        for _ in range(200):
            point = step.step(point)[0]
    return 5 * seconds[0]


def main():
    model = site_studies.repeated_counts(20, 20)
    names = parameter_names(model)
    with clock() as seconds:
        idata = pm.sample(
            model=model, chains=2, cores=1, var_names=names, random_seed=1, quiet=True
        )
    ess, r_hat = worst_mixing(idata.posterior[name].values for name in names)
    print(f"2,000 sites, 20 years: {seconds[0]:.0f} s, {peak_megabytes():.0f} MB, ", end="")
    print(f"ESS {ess:.0f}, R-hat {r_hat:.3f}", flush=True)
    for name, what, larger in [
        ("repeated_counts", "sites", (10,)),
        ("repeated_counts", "years", (1, 80)),
        ("occupancy", "sites", (10,)),
        ("colonies", "sites", (10,)),
    ]:
        small, large = (milliseconds(getattr(site_studies, name)(*size)) for size in ((), larger))
        print(f"{name}, ten times the {what}: {small:.2f} ms, {large:.2f} ms, x{large / small:.1f}")


if __name__ == "__main__":
    main()
