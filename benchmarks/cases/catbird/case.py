"""The model of examples/casebook/catbird.py."""

import numpy as np
import pandas as pd

from benchmarks.case import example, folder_with, picked, published, split, with_copies

FOLDER = folder_with("catbird")
REFERENCE = published("catbird")


def build():
    return example("catbird").build(FOLDER)


def jags(seen, draw):
    rows, rings = (pd.read_csv(FOLDER / "catbird" / f"{n}.csv") for n in ("counts", "histories"))
    y, t = rings.iloc[:, 2:-1].to_numpy(), np.arange(16)
    first, last = (y == 1).argmax(axis=1)[:, None], 16 - (y[:, ::-1] == 1).argmax(axis=1)[:, None]
    known, alive = rings[["known_resident"]].to_numpy() > 0, (t >= first) & (t < last)
    in_doubt = ~known & (first == last)

    def tally(chosen):
        return pd.DataFrame(chosen * rings[["birds"]].to_numpy()).groupby(rings["station"]).sum()

    tallies = {
        "known": tally((t == first) & known).sum(),
        "unconfirmed": tally((t == first) & ~known & ~in_doubt).sum(),
        "lived": tally(alive).sum(),
        "lost": tally((t == last) & ~in_doubt),
        "doubtful": tally((t == first) & in_doubt),
    }
    data = with_copies(tallies, *tallies) | {"runs": tally(~np.isnan(y[:, 1:])) > 0}
    data |= {"caught": tally(alive & (y[:, 1:] == 1)), "sought": tally(alive & (y[:, 1:] >= 0))}
    data |= {"count": rows["count"], "year": rows["year"] - 1991, "stratum": rows["stratum"]}
    data |= {"who": rows["observer"], "is_new": rows["first_year"], "flat": np.ones(50)}
    start = picked(draw, "observer noise station")
    return data, start | split(draw["catbirds_n"], draw["phi"][:, None])
