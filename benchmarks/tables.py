"""Tables from the results file. In a page of the docs, each stands between two markers."""

import re
import statistics
from collections.abc import Callable, Iterable
from typing import Any

from benchmarks.case import ROOT, every_name
from benchmarks.runner import MAXIMISERS, PROGRAMS, Row

PAGES = [ROOT / "docs" / "benchmarks.md", ROOT / "docs" / "casebook.md"]
CASEBOOK = ["elk", "grouse", "cormorant", "bats", "swallow", "hoopoe", "catbird", "kestrel"]
NAMES = {"pm": "`pm.sample`", "ps": "`ps.sample`", "script": "warm", "cold-script": "empty"}
NAMES |= {"jags": "JAGS", "stan": "Stan", "nimble": "NIMBLE", "tmb": "TMB", "unmarked": "unmarked"}


def rounded(value: float, digits: int = 3) -> str:
    return f"{float(f'{value:.{digits}g}'):,.10g}"


#: A figure's heading, how the seeds are combined, and how it is written.
FIGURES: dict[str, tuple[str, Callable[[list[Any]], Any], Callable[[Any], str]]] = {
    "seconds": ("CPU s", statistics.median, rounded),
    "wall": ("wall s", statistics.median, rounded),
    "compiling": ("compiling, s", statistics.median, "{:.1f}".format),
    "fitting": ("without compiling, s", statistics.median, rounded),
    "maximum": ("log-likelihood", statistics.mode, str),
    "units": ("units", statistics.median, "{:.1f}".format),
    "units_to_first_draw": ("units to the first draw", statistics.median, "{:.1f}".format),
    "silence": ("longest silence, s", max, "{:.1f}".format),
    "rate": ("ESS a second", statistics.median, rounded),
    "gradients": ("gradients for each ESS", statistics.median, rounded),
    "ess": ("ESS", min, "{:,.0f}".format),
    "r_hat": ("R-hat", max, lambda value: f"{round(value, 3):g}"),
    "diverged": ("diverged", max, "{:.1%}".format),
    "gap": ("gap, sds", max, "{:.2f}".format),
    "megabytes": ("MB", max, "{:,.0f}".format),
    "runs": ("runs", max, str),
    "log_evidence": ("mean log evidence", statistics.mean, "{:.2f}".format),
    "spread": ("sd of the runs", max, "{:.2f}".format),
    "error": ("mean reported error", statistics.mean, "{:.2f}".format),
}
FIT = "seconds units compiling rate gradients ess r_hat diverged gap megabytes"
MAXIMUM = "seconds units fitting maximum"


def batches(rows: Iterable[Row]) -> list[list[Row]]:
    """The runs that differ only in their seed, with the batch that was last added to at the end."""
    found: dict[tuple[Any, ...], dict[Any, Row]] = {}
    for row in rows:
        key = tuple(map(row.get, ["case", "sampler", "commit", "hardware", "length", "stops"]))
        found[key] = found.pop(key, {}) | {row["seed"]: row}
    return [list(by_seed.values()) for by_seed in found.values()]


def latest(rows: Iterable[Row], case: str, sampler: str) -> list[Row]:
    found = batches(row for row in rows if (row["case"], row["sampler"]) == (case, sampler))
    return found[-1] if found else []


def figure(batch: list[Row], name: str) -> Any:
    values = [row[name] for row in batch if row.get(name) is not None]
    return FIGURES[name][1](values) if values else None


def cells(batch: list[Row], names: str, whose: str = "") -> dict[str, str]:
    values = {name: figure(batch, name) for name in names.split()}
    return {
        whose + FIGURES[name][0]: "" if value is None else FIGURES[name][2](value)
        for name, value in values.items()
    }


def outcome(batch: list[Row]) -> str:
    """What went wrong, if anything did."""
    bad = [row["status"] for row in batch if row["status"] not in ("done", "first draw")]
    return ", ".join(f"{word}: {bad.count(word)} of {len(batch)}" for word in sorted(set(bad)))


def line(batch: list[Row], names: str, heading: str = "by") -> dict[str, str]:
    first = batch[0]
    chosen = {row["chose"].removeprefix("Chose ").split(",")[0] for row in batch if "chose" in row}
    opening = {"case": f"`{first['case']}`", heading: NAMES[first["sampler"]]}
    closing = {"unfinished": outcome(batch), "commit": first["commit"] or ""}
    return opening | {"choice": " or ".join(sorted(chosen))} | cells(batch, names) | closing


def listed(
    rows: list[Row], cases: list[str], samplers: str, names: str, heading: str = "by"
) -> list[dict[str, str]]:
    found = (latest(rows, case, sampler) for case in cases for sampler in samplers.split())
    return [line(batch, names, heading) for batch in found if batch]


def against_peers(rows: list[Row], cases: list[str]) -> list[dict[str, str]]:
    """Each peer's latest runs, beside our latest on the same hardware."""
    lines = []
    samplers = [name for name in PROGRAMS if name not in MAXIMISERS]
    for peer in filter(None, (latest(rows, case, name) for case in cases for name in samplers)):
        case, theirs = peer[0]["case"], figure(peer, "rate")
        alike = [row for row in rows if row["hardware"] == peer[0]["hardware"]]
        entry = {"case": f"`{case}`", "peer": NAMES[peer[0]["sampler"]]}
        entry |= cells(peer, "seconds r_hat gap rate", "its ") | {"unfinished": outcome(peer)}
        commits = []
        for sampler in ("pm", "ps"):
            ours = latest(alike, case, sampler)
            rate, ratio = figure(ours, "rate"), peer[0].get(f"ratio_of_{sampler}")
            if rate and theirs:
                ratio = rate / theirs
            entry[f"{NAMES[sampler]}'s"] = rounded(rate) if rate else ""
            entry[f"ratio of {NAMES[sampler]}"] = rounded(ratio, 2) if ratio else ""
            commits += [row["commit"] for row in ours]
        lines.append(entry | {"commit": ", ".join(dict.fromkeys(commits))})
    return lines


def markdown(lines: list[dict[str, str]]) -> str:
    """A column that would be empty is left out."""
    if not lines:
        return "No run is recorded."
    headings = [heading for heading in lines[0] if any(each[heading] for each in lines)]
    body = [f"| {' | '.join(each[heading] for heading in headings)} |" for each in lines]
    return "\n".join([f"| {' | '.join(headings)} |", "|" + "---|" * len(headings), *body])


def tables(rows: list[Row]) -> dict[str, list[dict[str, str]]]:
    """The docs' tables, which hold only the cases in this repository."""
    cases, whole = every_name(), [row for row in rows if not row.get("stops")]
    evidence = [name for name in cases if name.startswith("evidence")]
    maximised = [name for name in cases if name.startswith("mle_")]
    casebook = [name for first in CASEBOOK for name in cases if name.partition(":")[0] == first]
    others = [name for name in cases if name not in casebook + evidence + maximised]
    started = [row for row in rows if "silence" in row]
    settings = {(row["hardware"], row.get("version")) for row in rows}
    return {
        "peers": against_peers(whole, others),
        "fits": listed(whole, others, "pm ps", FIT),
        "starts": listed(started, others + CASEBOOK, "pm ps", "units_to_first_draw silence"),
        "scripts": listed(rows, cases, "script cold-script", "wall units megabytes", "caches"),
        "evidence": [
            each | {"by": ""}
            for each in listed(whole, evidence, "pm", "runs seconds log_evidence spread error")
        ],
        "maximum likelihood": [
            each | {"by": each["by"].replace("pm.sample", "ps.find_mle")}
            for each in listed(whole, maximised, "pm tmb unmarked", MAXIMUM)
        ],
        "hardware": [
            {"machine": name, "with": ", ".join(sorted(v for h, v in settings if h == name and v))}
            for name in sorted({hardware for hardware, _ in settings})
        ],
        "casebook": listed(whole, casebook, "pm ps", FIT),
        "casebook peers": against_peers(whole, CASEBOOK),
    }


def filled(page: str, rows: list[Row]) -> str:
    made = tables(rows)
    return re.sub(
        r"(<!-- table: (.*?) -->\n).*?(<!-- end -->)",
        lambda match: f"{match[1]}\n{markdown(made[match[2]])}\n\n{match[3]}",
        page,
        flags=re.DOTALL,
    )


def everything(rows: list[Row], cases: list[str]) -> str:
    """Every batch of these cases, outside ones and earlier commits included, and the ratios."""
    rows = [row for row in rows if not cases or row["case"] in cases]
    found = sorted(batches(rows), key=lambda batch: (batch[0]["case"], batch[0]["sampler"]))
    lines = [line(batch, f"units_to_first_draw silence {FIT} fitting maximum") for batch in found]
    whole = [row for row in rows if not row.get("stops")]
    ratios = against_peers(whole, sorted({row["case"] for row in rows}))
    return f"{markdown(lines)}\n\n{markdown(ratios)}"
