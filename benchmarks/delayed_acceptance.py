"""PMMH's gain from delayed acceptance, in worst-parameter bulk ESS per CPU second."""

import numpy as np
from common import SEEDS, fit_rate, summary
from integrated import data_arguments, load, parameter_names

import pymc_popssm as ps

if __name__ == "__main__":
    folder = data_arguments(__doc__).parse_args().data
    for name in ("owls", "herons"):
        model, _ = load(name, folder)
        rates = []
        for delayed in (True, False):
            step = ps.PMMH(model=model, delayed_acceptance=delayed)
            label = f"{name}, delayed={delayed}"
            runs = [fit_rate(label, model, parameter_names(model), s, step=step) for s in SEEDS]
            filters = np.mean([idata.sample_stats["filter_rate"] for idata, _ in runs])
            rates.append([rate for _, rate in runs])
            print(f"  {summary(rates[-1])} a second; {filters:.2f} filters a proposal")
        print(f"{name}: gain {np.median(rates[0]) / np.median(rates[1]):.2f}")
