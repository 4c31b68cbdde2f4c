"""PMMH's gain from delayed acceptance, in worst-parameter bulk ESS per CPU second."""

from common import fit_rate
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
            idata, rate = fit_rate(label, model, parameter_names(model), 1, step=step)
            print(f"  filters a proposal: {float(idata.sample_stats['filter_rate'].mean()):.2f}")
            rates.append(rate)
        print(f"{name}: gain {rates[0] / rates[1]:.2f}")
