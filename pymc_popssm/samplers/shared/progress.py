"""Tell the user of progress: lines for a stage of setting up, or one bar for work in many parts."""

import contextlib
import contextvars
import logging
import threading
import time
from collections.abc import Callable, Hashable, Iterator

from rich import progress

from pymc_popssm import _compat

#: Takes a part, the share of it that is done, and a few words to show.
Report = Callable[[Hashable, float, str], None]

_log = logging.getLogger("pymc.popssm")
_is_aloud: contextvars.ContextVar[bool | None] = contextvars.ContextVar("is_aloud", default=None)
#: Seconds between the lines of a long stage.
_PATIENCE = 4.0


@contextlib.contextmanager
def aloud(wanted: bool) -> Iterator[None]:
    """Whether setting up is reported. By default it is, within a ``pm.sample`` not told `quiet`."""
    token = _is_aloud.set(wanted)
    try:
        yield
    finally:
        _is_aloud.reset(token)


def announce(words: str) -> bool:
    """Log a line if setting up is being reported, and say whether it is."""
    wanted = _is_aloud.get()
    if wanted is None:
        wanted = _compat.sample_arguments().get("quiet") is False
    if wanted:
        _log.info("%s", words)
    return wanted


@contextlib.contextmanager
def stage(words: str) -> Iterator[None]:
    """Announce some work, and again every few seconds until it ends. Stages do not nest."""
    if not announce(f"{words}..."):
        yield
        return
    ended, began = threading.Event(), time.monotonic()

    def repeat() -> None:
        while not ended.wait(_PATIENCE):
            _log.info("%s (%.0f s so far)...", words, time.monotonic() - began)

    thread = threading.Thread(target=repeat, daemon=True)
    thread.start()
    try:
        yield
    finally:
        ended.set()
        thread.join()  # so that no thread is left when workers are forked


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
