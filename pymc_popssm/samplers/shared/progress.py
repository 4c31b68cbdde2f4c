"""Tell the user of progress: lines for a stage of setting up, or one bar for work in many parts."""

import contextlib
import contextvars
import logging
import threading
import time
from collections.abc import Callable, Hashable, Iterator

import rich
from rich import progress

from pymc_popssm import _compat

#: Takes a part, the share of it that is done, and a few words to show.
Report = Callable[[Hashable, float, str], None]

_log = logging.getLogger("pymc.popssm")
_is_aloud: contextvars.ContextVar[bool | None] = contextvars.ContextVar("is_aloud", default=None)
#: Seconds between the lines of a long stage.
_PATIENCE = 3.5
#: The heartbeats that are running, outermost first, and when the last line was given.
_beats: list[Callable[[], None]] = []
_last_heard = [0.0]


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
def _heartbeat(beat: Callable[[], None]) -> Iterator[None]:
    """Call ``beat`` after each few seconds of silence, unless an inner heartbeat is running."""
    ended = threading.Event()

    def repeat() -> None:
        while not ended.wait(_PATIENCE / 20):
            if _beats[-1] is beat and time.monotonic() - _last_heard[0] > _PATIENCE:
                _last_heard[0] = time.monotonic()
                beat()

    _last_heard[0], thread = time.monotonic(), threading.Thread(target=repeat, daemon=True)
    _beats.append(beat)
    thread.start()
    try:
        yield
    finally:
        ended.set()
        thread.join()  # so that no thread is left when workers are forked
        _beats.remove(beat)


@contextlib.contextmanager
def stage(words: str) -> Iterator[None]:
    """Announce some work, and again every few seconds until it ends."""
    began = time.monotonic()

    def beat() -> None:
        _log.info("%s (%.0f s so far)...", words, time.monotonic() - began)

    with _heartbeat(beat) if announce(f"{words}...") else contextlib.nullcontext():
        yield


@contextlib.contextmanager
def steady_report(title: str, shown: bool) -> Iterator[Callable[[float, str], None]]:
    """Takes the share of the work that is done, and a few words. It is never silent for long: on a
    screen it is a bar, and elsewhere a line in the log. Workers must be forked as it begins."""
    console, latest = rich.get_console(), [0.0, ""]
    is_live = shown and (console.is_interactive or console.is_jupyter)

    def report(share: float, words: str) -> None:
        latest[:] = share, words
        update(title, share, words)

    def beat() -> None:
        if is_live:
            report(*latest)  # type: ignore[arg-type]
        else:
            _log.info("%s: %s", title, latest[1])

    with progress_bar(title, 1, is_live) as update:
        with _heartbeat(beat) if shown else contextlib.nullcontext():
            if shown and not is_live:
                _log.info("%s...", title)
            yield report
        if shown:
            beat()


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
