"""Share tasks among processes, or among the workers of any ``concurrent.futures`` executor."""

import concurrent.futures as futures
import contextlib
import dataclasses
import heapq
import itertools
import multiprocessing
import os
import sys
import threading
import uuid
from collections.abc import Callable, Generator
from typing import Any, Generic, TypeVar

import cloudpickle

from pymc_popssm.kernels.threads import one_thread

Contents = TypeVar("Contents")

#: A task runs in the caller's process. It yields ``(function, *arguments)`` for a worker to call,
#: and is resumed with the result, or with the exception.
Task = Generator[tuple[Any, ...], Any, None]

#: PyTensor's graphs are not safe to build in two threads.
compiling = threading.Lock()

_opened = threading.local()


class Cloudpickled(Generic[Contents]):
    """Carries to workers what plain pickle cannot, such as a notebook's functions.

    Each worker thread opens its own copy once, and keeps the last few.
    """

    def __init__(self, contents: Contents) -> None:
        self._key, self._bytes = uuid.uuid4().hex, b""
        self._original: tuple[int, Contents] | None = threading.get_ident(), contents

    def _packed(self) -> bytes:
        if self._original is not None and not self._bytes:
            self._bytes = cloudpickle.dumps(self._original[1])
        return self._bytes

    def __getstate__(self) -> dict[str, Any]:
        return {"_key": self._key, "_bytes": self._packed(), "_original": None}

    def open(self) -> Contents:
        if self._original is not None and self._original[0] == threading.get_ident():
            return self._original[1]
        kept = vars(_opened)
        if self._key not in kept:
            for key in list(kept)[:-2]:
                del kept[key]
            kept[self._key] = cloudpickle.loads(self._packed())
        return kept[self._key]


def available_cores() -> int:
    if multiprocessing.current_process().daemon:  # which may have no children
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _end_with_parent() -> None:
    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def _call(function: Callable[..., Any], *arguments: Any) -> Any:
    with one_thread():
        return function(*arguments)


@dataclasses.dataclass(order=True)
class _PendingCall:
    rank: tuple[int, int]
    task: Task = dataclasses.field(compare=False)
    call: tuple[Any, ...] = dataclasses.field(compare=False)
    #: Whether it was running when a worker process died.
    suspect: bool = dataclasses.field(default=False, compare=False)


class Workers:
    """Runs tasks, lowest rank first. With one core and no executor it starts no process."""

    def __init__(self, executor: futures.Executor | None, cores: int | None, most: int) -> None:
        if executor is not None and not hasattr(executor, "submit"):
            raise TypeError(f"`executor` must be a concurrent.futures.Executor, not {executor!r}.")
        if cores is not None and (cores < 1 or cores % 1):
            raise ValueError(f"`cores` must be 1 or more, not {cores}.")
        # A Dask client's own futures are not those of the standard library.
        self._executor = getattr(executor, "get_executor", lambda: executor)()
        self._owns_executor = executor is None
        self._width = min(int(cores or available_cores()), most) if executor is None else most
        self._waiting: list[_PendingCall] = []
        self._running: dict[futures.Future[Any], _PendingCall] = {}
        self._numbers = itertools.count()

    def add(self, task: Task, rank: int = 0) -> None:
        self._resume(_PendingCall((rank, next(self._numbers)), task, ()), task.send, None)

    def _resume(self, request: _PendingCall, how: Callable[[Any], Any], value: Any) -> None:
        with contextlib.suppress(StopIteration):
            heapq.heappush(self._waiting, _PendingCall(request.rank, request.task, how(value)))

    def run(self) -> None:
        """Finish every task. An exception that a task does not catch stops them all."""
        try:
            while self._waiting or self._running:
                self._submit()
                for future in futures.wait(self._running, return_when=futures.FIRST_COMPLETED).done:
                    if future in self._running:
                        self._collect(future)
        finally:
            for future in self._running:
                future.cancel()
            self._close()

    def _submit(self) -> None:
        while self._waiting and len(self._running) < self._width:
            alone = self._waiting[0].suspect or any(r.suspect for r in self._running.values())
            if alone and self._running:
                return
            request = heapq.heappop(self._waiting)
            self._running[self._start(request.call)] = request

    def _start(self, call: tuple[Any, ...]) -> futures.Future[Any]:
        if self._executor is None and self._width > 1:
            context = multiprocessing.get_context("fork" if sys.platform == "linux" else None)
            self._executor = futures.ProcessPoolExecutor(self._width, context, _end_with_parent)
        future: futures.Future[Any] = futures.Future()
        try:
            if self._executor is not None:
                return self._executor.submit(_call, *call)
            future.set_result(_call(*call))
        except Exception as error:
            future.set_exception(error)
        return future

    def _collect(self, future: futures.Future[Any]) -> None:
        request, error = self._running.pop(future), future.exception()
        if isinstance(error, futures.BrokenExecutor) and self._owns_executor:
            # One dead process fails every call. Each is tried again alone, to find the culprit.
            suspects = [*self._running.values(), *([] if request.suspect else [request])]
            self._running.clear()
            self._close()
            for suspect in suspects:
                heapq.heappush(self._waiting, dataclasses.replace(suspect, suspect=True))
            if not request.suspect:
                return
        if error is None:
            self._resume(request, request.task.send, future.result())
        else:
            self._resume(request, request.task.throw, error)

    def _close(self) -> None:
        if self._owns_executor and self._executor is not None:
            self._executor.shutdown(wait=not self._running, cancel_futures=True)
            self._executor = None
