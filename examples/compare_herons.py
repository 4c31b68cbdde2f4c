"""Compare the 27 grey heron models of Finke et al. (2019), and save compare_herons.png.

--data is as for grey_herons.py; without it, the data are simulated.
"""

import argparse

from grey_herons import read

import pymc_popssm as ps


def heron_models(data):
    kinds = {kind: {"productivity": kind} for kind in ("constant", "frost", "density")}
    for kind in ("threshold", "regime"):
        kinds |= {f"{n} {kind} levels": {"productivity": kind, "n_levels": n} for n in (2, 3, 4)}
    return {
        f"{n_ages} ages, {name}": ps.models.grey_heron(*data, n_ages=n_ages, **options)
        for name, options in kinds.items()
        for n_ages in (2, 3, 4)
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", metavar="FOLDER")
    parser.add_argument("--draws", type=int, default=1000, help="for each run")
    parser.add_argument("--chains", type=int, default=4, help="runs of each model")
    parser.add_argument("--cores", type=int)
    parser.add_argument(
        "--checkpoint", metavar="FOLDER", help="keeps finished runs, to resume from"
    )
    parser.add_argument("--linear-gaussian", action="store_true", help="approximate, and quicker")
    options = vars(parser.parse_args())
    folder = options.pop("data")

    data = read(folder) if folder else ps.models.simulate_grey_heron(random_seed=1)[:2]
    comparison = ps.compare_models(heron_models(data), random_seed=1, **options)
    print(comparison)
    comparison.plot().figure.savefig("compare_herons.png", dpi=110)


if __name__ == "__main__":
    main()
