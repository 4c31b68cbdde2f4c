"""For each case, what its JAGS model is given: data, a start from one of our draws, and the nodes
to watch. ``seen`` has our model's observed data."""

import numpy as np
import pandas as pd
from scipy.special import logit


def picked(draw, names):
    return {name: draw[name] for name in names.split()}


def split(n, survival):
    survivors = np.minimum(np.round(survival * n[:-1]), n[1:])
    return {"n1": n[0], "survivors": survivors, "arrivals": n[1:] - survivors}


def with_copies(tallies, *names):
    """A binomial whose every trial succeeded gives a power of its chance."""
    return tallies | {f"n_{name}": tallies[name] for name in names}


def elk(folder, seen, draw):
    data = picked(seen, "shot reported radio") | {"collared": seen["radio"].sum(axis=1)}
    data["asked"] = pd.read_csv(folder / "elk" / "years.csv")["hunters_surveyed"]
    return data, picked(draw, names := "h s r f") | {"n": draw["elk_cows"]}, names


def grouse(folder, seen, draw):
    years, radio = (
        pd.read_csv(folder / "black_grouse" / f"{name}.csv") for name in ("years", "radio_summary")
    )
    data = picked(seen, "seen leks broods") | {"flat": np.ones(100)}
    data |= {"sexed": years["chicks_sexed"].sum(), "females": years["chicks_female"].sum()}
    data |= {"radio": seen["radio"].reshape(2, 2, 4)}
    data |= {"at_risk": radio["at_risk"].to_numpy().reshape(2, 2, 4)}
    names, stages = "s g rho_mean rho_sd p_mean p_sd", ["yearlings", "older", "adults", "chicks"]
    return data, picked(draw, " grouse_".join([f"{names} rho logit_p", *stages])), names


def cormorant(folder, seen, draw):
    m = np.zeros((13, 6, 40))
    for history, birds in zip(*np.unique(seen["rings"], axis=0, return_counts=True), strict=True):
        times = np.flatnonzero(history)
        for t, then in zip(times[times < 13], [*times[1:], None], strict=False):
            m[t, history[t] - 1, 39 if then is None else 3 * then + history[then] - 7] += birds
    data = {"m": m, "released": m.sum(axis=2), "nests": seen["nests"]}
    data["low"] = [[4270, 1710, 680], [3500, 1400, 560]]
    data["high"] = [[7940, 3180, 1270], [6500, 2600, 1040]]
    start = {"start": [draw["birds_waiting"][0], draw["birds_breeders"][0]]}
    return data, start | picked(draw, names := "a b k natal breeding rho sigma p"), names


def bats(folder, seen, draw):
    tallies = {name: np.zeros((28, 2, 3)) for name in ("lived", "caught", "lost")}
    for age in range(3):
        for (x, t, j), n in np.ndenumerate(seen[f"released_{age + 1}"]):
            if j == 28:
                tallies["lost"][t, x, age] += n
            elif n:
                classes = np.minimum(age + np.arange(j + 1 - t), 2)
                tallies["lived"][np.arange(t, j + 1), x, classes] += n
                tallies["caught"][j, x, classes[-1]] += n
    effort = pd.read_csv(folder / "horseshoe_bat" / "years.csv")["recapture"].to_numpy()[1:]
    data = with_copies(tallies, "lived", "lost") | picked(seen, "born exits")
    data |= {"is_full": effort == "full", "is_partial": effort == "partial", "flat": np.ones(100)}
    names = "s_mean root_stds q_mean q_sd rho_mean rho_sd share count_sd partial"
    start, (daughters, sons) = (
        picked(draw, f"{names} bats_n logit_q logit_rho"),
        draw["bats_n"][1:, :, 0].T,
    )
    start["females"] = (daughters + seen["born"][:-1] - sons) // 2
    root = np.linalg.cholesky(draw["root_corr"])
    room = 1 - np.cumsum(root**2, axis=1) + root**2
    start["u"] = np.where(np.tri(6, k=-1), root / np.sqrt(abs(room) + 1e-12) / 2 + 0.5, np.nan)[
        :, :5
    ]
    scores = (draw["logit_s"] - logit(draw["s_mean"])) / draw["root_stds"]
    return data, start | {"z": np.linalg.solve(root, scores.T).T}, names


def swallow(folder, seen, draw):
    sites, rows = (
        pd.read_csv(folder / "barn_swallow" / f"{n}.csv") for n in ("sites", "site_years")
    )
    wide, first = rows.pivot(index="year", columns="site"), sites["first_year"].to_numpy() - 1996

    def column(name):
        return wide[name][sites["site"]].to_numpy(float)

    data = {name: np.nan_to_num(column(name)) for name in ("first_broods", "second_broods")}
    for name in ("broods", "eggs", "fledglings"):
        data[name] = np.nan_to_num([column(f"{name}{i}") for i in "12"])
    m = np.array([seen["juveniles"], seen["adults"]])
    data |= {"m": m, "released": m.sum(axis=3), "pairs": column("pairs"), "first": first}
    data |= {"most": sites["initial_max"], "flat": np.ones(sites["initial_max"].max())}
    rates = ["phi_j", "phi_a", "omega", "again", "clutch1", "success1", "clutch2", "success2"]

    def each(part, length=None):
        found = [np.asarray(draw[f"{rate}_{part}"]) for rate in rates]
        return np.array([np.resize(v, (length, *v.shape[1:])) if length else v for v in found])

    present = np.where(np.arange(1, 8)[:, None] >= first, 1, np.nan)
    start = {name: each(name) for name in ("year_precision", "own_precision")}
    start |= {"means": each("mean"), "shared": each("year", 7)} | picked(draw, "count_precision")
    start["link"] = (each("mean")[:, None] + start["shared"][..., None] + each("own", 7)) * present
    start["n"] = present * [draw[f"swallows_{s}"] for s in ("recruits", "survivors", "immigrants")]
    start["p"] = present[:-1] * [draw["p_j"].T, draw["p_a"].T]
    return data, start, "year_precision own_precision means count_precision"


def hoopoe(folder, seen, draw):
    broods = pd.read_csv(folder / "hoopoe" / "fledglings.csv")
    m = np.array([seen["young"], seen["adults"]])
    data = {"m": m, "released": m.sum(axis=2), "pairs": seen["pairs"], "flat": np.ones(50)}
    data |= {"mother": pd.factorize(broods["mother"])[0] + 1, "year": broods["year"] - 2001}
    data["fledglings"] = broods["fledglings"]
    names = "phi_j_mean phi_a_mean phi_j_sd phi_a_sd p_j p_a omega_mean omega_sd"
    names += " alpha delta g rho_sd brood_sd count_sd"
    start = picked(draw, f"{names} phi_j phi_a omega rho") | split(draw["hoopoes_females"], 0.36)
    first = start.pop("n1")
    start["arrivals"] = np.vstack([first - [2 * (low := first[0] // 4), 0], start["arrivals"]])
    return data, start | {"total": [low, low], "low": [low, low]}, names


def catbird(folder, seen, draw):
    rows, rings = (pd.read_csv(folder / "catbird" / f"{n}.csv") for n in ("counts", "histories"))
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
    names = "phi rho pi kappa p0 observer_precision count_precision novice station_sd"
    start = picked(draw, f"{names} observer noise station")
    return data, start | split(draw["catbirds_n"], draw["phi"][:, None]), names


def kestrel(folder, seen, draw):
    from kestrel import read, spline_basis

    counts, atlas, sites = (read(folder, name) for name in ("monitoring", "atlas", "ringing_sites"))
    m, visits = np.array([seen["juveniles"], seen["adults"]]), atlas.filter(like="count")
    data = {"Z": spline_basis(folder).loc[[*counts.index, *atlas.index, *sites["quadrat"]]]}
    data |= {"count": seen["count"], "atlas": visits, "lag": atlas["year_as_fitted"] - 1999}
    names = "lambda0 phi0 gamma0 lambda_sd phi_sd gamma_sd area p r young_mean young_sd"
    start = picked(draw, f"{names} lambda_field phi_field gamma_field logit_young")
    start |= split(draw["kestrels_n"], 0.85) | {"M": visits.max(axis=1) + 1}
    return data | {"m": m, "released": m.sum(axis=3)}, start, names
