"""The evidence of the herons' model, with constant productivity or so many regimes."""

import pymc_popssm as ps
from benchmarks.case import example, folder_with

RUNS = 12


def build(regimes=None):
    options = {"productivity": "regime", "n_levels": int(regimes)} if regimes else {}
    data = example("grey_herons").read(folder_with("heron_years.csv"))
    return ps.models.grey_heron(*data, **options)


def measure(model, seed):
    idata = ps.sample_smc(model=model, chains=RUNS, cores=1, random_seed=seed, progressbar=False)
    runs = idata.sample_stats["log_marginal_likelihood"]
    error = float(idata.sample_stats["log_marginal_likelihood_error"].mean())
    spread = float(runs.std(ddof=1))
    return {"runs": RUNS, "log_evidence": float(runs.mean()), "spread": spread, "error": error}
