"""Measure cases, show the results, or write them into the docs. See docs/benchmarks.md."""

import argparse
from pathlib import Path

from benchmarks import runner, tables
from benchmarks.case import ROOT


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    option = parser.add_argument
    option("command", choices=["run", "show", "docs"])
    option("cases", nargs="*", help="names, model files or folders of them; by default, all")
    option("--results", type=Path, default=ROOT / "benchmarks" / "results.jsonl")
    option("--data", type=Path, nargs="+", default=[], help="folders of field data")
    option("--seeds", type=int, nargs="+", default=[1, 2, 3])
    option("--samplers", nargs="*", choices=runner.SAMPLERS, default=["pm"])
    option("--peers", nargs="*", choices=runner.PROGRAMS, default=list(runner.PROGRAMS))
    option("--peer-seeds", type=int, nargs="+", default=[1])
    option("--peer-seconds", type=float, default=30, help="of sampling, for JAGS and NIMBLE")
    option("--stan-draws", type=int, default=1000, help="for each chain, after as much warm-up")
    option("--limit", type=float, default=1200, help="CPU seconds for a fit")
    option("--first-draw", action="store_true", help="stop each fit there, and run no peer")
    option("--checkout", type=Path, default=ROOT, help="of the package to measure")
    option("--unit", type=float, help="CPU seconds of the regression script, if they are known")
    option("--again", action="store_true", help="repeat runs that are already recorded")
    options = parser.parse_args(arguments)
    if options.command == "run":
        runner.Runner(options).run()
    elif options.command == "show":
        print(tables.everything(runner.read(options.results), options.cases))
    else:
        for page in tables.PAGES:
            text = tables.filled(page.read_text("utf-8"), runner.read(options.results))
            page.write_text(text, "utf-8")


if __name__ == "__main__":
    main()
