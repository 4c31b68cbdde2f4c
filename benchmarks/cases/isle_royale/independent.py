"""The posterior of case.py by independent.stan, which approximates the moose's noise as normal."""

import json
import subprocess
import tempfile
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd

from benchmarks.case import folder_with
from benchmarks.peers import _compiled_stan

#: Every scalar parameter, and where it starts.
START = {"calving": -1.9, "snow_effect": 0, "eta": 0.3, "ell": 0.4, "mean_hazard": -3}
START |= {"sd_hazard": 1, "attack": 0.2, "power": 0.3, "conversion": 0.5, "sd_wolf": 0.3}
START |= {"wolf_survival": 0.75, "sd_kill": 0.5, "sd_calf": 0.5}
SAMPLE = "sample num_warmup=400 num_samples=1500 adapt delta=0.9 algorithm=hmc engine=nuts"
SAMPLE += " max_depth=8 random seed=1 init=start.json data file=data.json"


def data():
    table = pd.read_csv(folder_with("isle_royale.csv") / "isle_royale.csv")
    snow = ((table.snow - table.snow.mean()) / table.snow.std())[:-1]
    percent = table.calf_percent[1:]
    return {
        "T": len(table),
        "wolves": table.wolves,
        "counted": table.moose,
        "kill_rate": table.kill_rate.fillna(-1),
        "calves_per_adult": (percent / (100 - percent)).fillna(-1),
        "gaps": snow.isna().sum(),
        "snow_gaps": np.flatnonzero(snow.isna()) + 1,
        "known_snow": snow.fillna(0),
        "time": (table.year[:-1] - 1988) / 30,  # its range is centred on zero, as the basis needs
    }


def main():
    program, given = _compiled_stan(Path(__file__).resolve().with_suffix(".stan")), data()
    start = START | {"z_trend": np.zeros(15), "z_snow": np.zeros(given["gaps"]), "first_moose": 550}
    start |= dict.fromkeys(["raw_hazard", "z_wolf"], np.full(given["T"] - 1, -0.5))
    start["log_moose"] = np.log(given["counted"][1:])
    chains = []
    with tempfile.TemporaryDirectory() as folder:
        for name, values in (("data", given), ("start", start)):
            lists = {key: np.asarray(value).tolist() for key, value in values.items()}
            Path(folder, f"{name}.json").write_text(json.dumps(lists))
        for chain in (1, 2):
            command = [program, f"id={chain}", *SAMPLE.split()]
            subprocess.run(command, cwd=folder, check=True, capture_output=True)
            chains.append(pd.read_csv(Path(folder, "output.csv"), comment="#"))
    print(f"{sum(chain['divergent__'].sum() for chain in chains)} divergences")
    for name in START:
        x = np.array([chain[name] for chain in chains])
        checks = f"error {az.mcse(x):.2g}, R-hat {az.rhat(x):.3f}"
        print(f'"{name}": ({x.mean():.4g}, {x.std():.3g}),  # {checks}')


if __name__ == "__main__":
    main()
