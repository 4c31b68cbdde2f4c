"""Compare the sixteen little owl models of Finke et al. (2019), and save compare_owls.png.

--data is as for little_owls.py; without it, the data are simulated.
"""

import argparse
import itertools

from little_owls import read

import pymc_popssm as ps


def owl_models(data):
    survivals = {
        "": {},
        ", no trend": {"trend": False},
        ", no trend or sex": {"trend": False, "sex": False},
    }
    rates = ["constant", "year"]
    models = {}
    for recapture, productivity, survival, voles in itertools.product(
        rates, rates, survivals, [False, True]
    ):
        if productivity == "constant" or not survival:
            name = f"recapture {recapture}, productivity {productivity}{survival}"
            models[name + ", voles" * voles] = ps.models.little_owl(
                *data,
                recapture=recapture,
                productivity=productivity,
                voles=voles,
                **survivals[survival],
            )
    return models


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", metavar="FOLDER")
    parser.add_argument("--draws", type=int, default=1000, help="for each run")
    parser.add_argument("--chains", type=int, default=4, help="runs of each model")
    parser.add_argument("--cores", type=int)
    parser.add_argument(
        "--checkpoint", metavar="FOLDER", help="keeps finished runs, to resume from"
    )
    options = vars(parser.parse_args())
    folder = options.pop("data")

    data = read(folder) if folder else ps.models.simulate_little_owl(random_seed=1)[:2]
    comparison = ps.compare_models(owl_models(data), random_seed=1, **options)
    print(comparison)
    comparison.plot().figure.savefig("compare_owls.png", dpi=110)
    voles = comparison.table["probability"].filter(like="voles").sum()
    print(f"Probability that immigration depends on voles: {voles:.2f}")
    females = comparison.average(lambda p: p["owls_juvenile"] + p["owls_adult"], random_seed=1)
    print(
        "Females in the last year, over all models:", females[:, -1].quantile([0.05, 0.95]).values
    )


if __name__ == "__main__":
    main()
