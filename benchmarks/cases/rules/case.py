"""Ten harvest rules in a closed loop over 50 years, for 4,000 draws of a Schaefer stock."""

import numpy as np
import pandas as pd

import pymc_popssm as ps
from pymc_popssm.samplers.shared.results import inference_data

YEARS, CHAINS, DRAWS = 50, 4, 1000


def build():
    catch = pd.Series(np.linspace(40, 110, 30), range(1990, 2020))
    index, _ = ps.models.simulate_fishery(
        ps.models.schaefer, catch, {"K": 1000, "r": 0.4}, random_seed=1
    )
    return ps.models.schaefer(catch, index)


def rule(rate):
    def quota(past):
        last = past["catch"].isel(year=-1)
        index = past["index"].isel(year=slice(-3, None)).mean("year")
        return (rate * index).clip(0.8 * last, 1.2 * last)

    return ps.Rule(quota)


def measure(model, seed):
    """Scattered values stand in for a fit, so that only the forecast and its table are timed."""
    rng = np.random.default_rng(seed)
    centres = {"K": 1000, "r": 0.4, "process_variance": 0.0025, "index_variance": 0.01}
    draws = {k: v * rng.lognormal(0, 0.1, (CHAINS, DRAWS)) for k, v in centres.items()}
    draws["log_q"] = rng.normal(0, 0.1, (CHAINS, DRAWS))
    draws["stock_depletion"] = rng.lognormal(-0.6, 0.1, (CHAINS, DRAWS, 30))
    scenarios = {f"{rate:.0%}": {"catch": rule(rate)} for rate in np.linspace(0.03, 0.3, 10)}
    idata = inference_data(model, draws, {})
    idata = ps.forecast(idata, YEARS, model=model, scenarios=scenarios, random_seed=seed)
    ps.decision_table(idata, {"safe": lambda f: f["stock_depletion"] > 0.2}, catch="catch")
    return {}
