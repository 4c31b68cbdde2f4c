"""Write the casebook's tables from the .rda files of IPMbook, the R package of the book.

    pip install rdata
    python tables.py IPMbook/data tables

The package, whose licence is the GPL, credits the people who collected each data set.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.cluster.vq import kmeans2
from scipy.spatial import KDTree

import pymc_popssm as ps


def columns(data, **names):
    return pd.DataFrame({new: np.asarray(data[old]) for new, old in names.items()})


def named(codes, *labels):
    return np.array(labels)[np.asarray(codes, int) - 1]


def frame(matrix):
    return pd.DataFrame(np.asarray(matrix), columns=matrix["dim_1"].values)


def pooled(table):
    return table.value_counts(dropna=False, sort=False).rename("birds").reset_index()


def releases(histories):
    """Each capture before the last occasion: its row, its year, and the next capture's year."""
    rows, times = np.nonzero(np.asarray(histories))
    years = histories["dim_1"].values.astype(int)
    table = pd.DataFrame({"row": rows, "release_year": years[times]})
    table["next_year"] = table.groupby("row")["release_year"].shift(-1)
    table["since"] = table["release_year"] - table.groupby("row")["release_year"].transform("min")
    return table[table["release_year"] < years[-1]]


def elk(data):
    harvest = pd.DataFrame(data["C"].values.T, columns=[f"age{a}" for a in range(1, 18)])
    names = "hunters_surveyed hunters_reported radio_hunted radio_died_other radio_survived"
    years = pd.DataFrame(np.vstack([data["H"], data["R"]]).T, columns=names.split())
    return {"harvest": by_year(harvest, 1988), "years": by_year(years, 1988)}


def by_year(table, first):
    return table.set_axis(pd.RangeIndex(first, first + len(table), name="year")).reset_index()


def grouse(data):
    names = {"spring_males": "count.sp", "summer_males": "count.lsM", "summer_females": "count.lsF"}
    years = columns(data, **names, summer_chicks="count.lsC", chicks_sexed="v", chicks_female="u")
    alive, radio = np.asarray(data["ch"]), []
    last_known = pd.DataFrame(alive).ffill(axis=1).to_numpy()
    bird, month = np.nonzero((last_known[:, :-1] == 1) & ~np.isnan(alive[:, 1:]))
    codes = np.asarray(data["age"])[bird, month], data["sex"][bird], data["season"][month]
    levels = ["juvenile", "adult"], ["female", "male"], ["spring", "summer", "autumn", "winter"]
    for at in np.ndindex(2, 2, 4):
        fates = alive[bird, month + 1][(np.transpose(codes) - 1 == at).all(axis=1)]
        radio.append(
            [*(each[i] for each, i in zip(levels, at, strict=True)), len(fates), fates.sum()]
        )
    radio = pd.DataFrame(radio, columns=["age", "sex", "season", "at_risk", "survived"])
    return {"years": by_year(years, 1997), "radio_summary": radio}


def cormorant(data):
    counts = by_year(pd.DataFrame(data["count"].values.T, columns=list("VMS")), 1991)
    return {"counts": counts, "histories": pooled(frame(data["ms.ch"]))}


def bats(data):
    years = by_year(columns(data, newborn="J.count", exit_count="A.count"), 1989)
    is_full = years["year"].isin([*range(2004, 2009), 2011, 2012, 2013, 2016, 2017])
    years["recapture"] = np.select([is_full, years["year"] == 2015], ["full", "partial"], "none")
    rows = releases(data["ch"])
    rows["sex"] = named(data["sex"], "female", "male")[rows["row"]]
    rows["age_class"] = np.minimum(data["age"][rows["row"]] + rows["since"], 3)
    marray = pooled(rows[["sex", "age_class", "release_year", "next_year"]])
    return {"years": years, "marray": marray.rename(columns={"birds": "bats"})}


def swallow(data):
    table, marks = data["counts"].to_series().rename("pairs").to_frame(), []
    for i, brood in enumerate(data["productivity"].values, 1):
        for name, at in (("broods", 2), ("eggs", 0), ("fledglings", 1)):
            table[f"{name}{i}"] = brood[..., at].ravel()
    table[["first_broods", "second_broods"]] = data["second"].values.reshape(-1, 2)
    table = table.rename_axis(["site", "year"]).reset_index().astype({"year": int})
    counted = table.query("first_broods > 0").groupby("site", sort=False)
    sites = counted.agg(first_year=("year", "min"), initial_max=("pairs", "max"))
    for age, name in (("juvenile", "marr.j"), ("adult", "marr.a")):
        cells = data[name].to_series().rename_axis(["site", "release_year", "next_year"])
        marks.append(cells[cells > 0].rename("birds").reset_index().assign(age=age))
    return {
        "sites": sites.reset_index(),
        "site_years": table[table["year"] >= table["site"].map(sites["first_year"])],
        "marray": pd.concat(marks).replace({"next_year": {"never": "NA"}}),
    }


def hoopoe(data):
    rows, years = releases(data["ch"]), range(2002, 2018)
    is_young = (data["age"][rows["row"]] == 1) & (rows["since"] == 0)
    tables = {"counts": by_year(columns(data, pairs="count"), 2002)}
    for age, own in (("juvenile", rows[is_young]), ("adult", rows[~is_young])):
        cells = ps.tabulate_marray(own["release_year"], own["next_year"], years=years)
        tables[f"marray_{age}"] = by_year(pd.DataFrame(cells, columns=[*years[1:], "never"]), 2002)
    return tables | {
        "fledglings": columns(data["reproInd"], mother="id", year="year", fledglings="f")
    }


def catbird(data):
    names = {name: name for name in ("stratum", "year", "observer")}
    rings = columns(data, station="station", known_resident="r").join(frame(data["y"]))
    return {
        "counts": columns(data, **names, first_year="firstyr", count="count"),
        "histories": pooled(rings),
        "strata": pd.DataFrame({"stratum": range(1, 10), "area": data["area"]}),
    }


def kestrel(data):
    land = columns(data["landData"], x="x", y="y", lakes="lakes")
    land.insert(0, "quadrat", np.arange(len(land)) + 1)
    tree, rings = KDTree(places := land[["x", "y"]].to_numpy()), data["drData"]

    def quadrats(x, y):
        return pd.DataFrame({"quadrat": tree.query(np.c_[x, y])[1] + 1})

    monitored, visited = data["mhbData"], data["atlasData"]
    atlas = quadrats(visited["x"], visited["y"]).assign(year=visited["year"])
    atlas["year_as_fitted"] = np.sort(atlas["year"])  # the book's program takes them to be in order
    site = frame(rings["site"]).drop_duplicates().sort_values("site").reset_index(drop=True)
    rows = releases(rings["deadrecovery"]).query("since == 0")
    rows["site"] = rings["site"].values[rows["row"], 0]
    rows["age"] = np.where(rings["age"] == "juv", "juvenile", "adult")[rows["row"]]
    rows["recovery_year"] = rows["next_year"]
    knots = tree.query(kmeans2(places, 50, 50, minit="++", seed=1)[0])[1]
    return {
        "quadrats": land,
        "knots_substitute": land.loc[knots, ["quadrat", "x", "y"]],
        "monitoring": quadrats(monitored["x"], monitored["y"]).join(frame(monitored["tcount"])),
        "atlas": atlas.join(frame(visited["count"])),
        "ringing_sites": site[["site"]].join(quadrats(site["x"], site["y"])),
        "recoveries": pooled(rows[["site", "age", "release_year", "recovery_year"]]),
    }


def woodchat10(data):
    """The data are simulated, and have no calendar years."""
    tables = {"years": by_year(columns(data, pairs="count", fledglings="J", broods="B"), 1)}
    for age, name in (("juvenile", "marr.j"), ("adult", "marr.a")):
        cells = np.asarray(data[name])
        later = [*range(2, len(cells) + 2), "never"]
        tables[f"marray_{age}"] = by_year(pd.DataFrame(cells, columns=later), 1)
    return tables


CONVERTERS = elk, grouse, cormorant, bats, swallow, hoopoe, catbird, kestrel, woodchat10
FOLDERS = {grouse: "black_grouse", bats: "horseshoe_bat", swallow: "barn_swallow"}
FOLDERS |= {woodchat10: "woodchat"}


def write_tables(source, target):
    import rdata

    files = {convert: source / f"{convert.__name__}.rda" for convert in CONVERTERS}
    if not any(file.is_file() for file in files.values()):
        raise SystemExit(f"There is no {files[elk]}. Name the folder 'data' of IPMbook's source.")
    for convert, file in files.items():
        if not file.is_file():
            print(f"There is no {file}, so that case has no tables.")
            continue
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Unknown encoding")
            [data] = rdata.read_rda(file).values()
        (folder := target / FOLDERS.get(convert, convert.__name__)).mkdir(
            parents=True, exist_ok=True
        )
        for name, table in convert(data).items():
            table.to_csv(folder / f"{name}.csv", index=False, na_rep="NA", float_format="%.10g")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("source", type=Path, help="the folder of .rda files")
    parser.add_argument("target", type=Path, help="the folder to write")
    write_tables(**vars(parser.parse_args()))
