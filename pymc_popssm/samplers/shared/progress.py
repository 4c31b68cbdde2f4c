"""Tell the user of progress: a line for a step of setting up, or one bar for work in many parts."""

import contextlib
import logging
from collections.abc import Callable, Hashable, Iterator

from rich import progress

from pymc_popssm import _compat

#: Takes a part, the share of it that is done, and a few words to show.
Report = Callable[[Hashable, float, str], None]


def announce(words: str) -> None:
    if _compat.is_sampling_aloud():
        logging.getLogger("pymc.popssm").info("%s...", words)


@contextlib.contextmanager
def progress_bar(title: str, n_parts: int, shown: bool) -> Iterator[Report]:
    columns = [
        progress.TextColumn(title),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
        progress.TextColumn("{task.description}", markup=False),
    ]
    # A thread that refreshed the bar could hold a lock at the moment that a worker is forked.
    bar = progress.Progress(
        *columns, auto_refresh=False, redirect_stdout=False, redirect_stderr=False
    )
    task, shares = bar.add_task("", total=n_parts), {}

    def report(part: Hashable, share: float, words: str) -> None:
        shares[part] = share
        bar.update(task, completed=sum(shares.values()), description=words, refresh=shown)

    with bar if shown else contextlib.nullcontext():
        yield report
