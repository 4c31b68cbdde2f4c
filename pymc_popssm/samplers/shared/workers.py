"""Share tasks among processes, or among the workers of any ``concurrent.futures`` executor."""

import concurrent.futures as futures
import contextlib
import heapq
import itertools
import multiprocessing
import os
import signal
import sys
import threading
import uuid
import weakref
from collections.abc import Callable, Generator, Sequence
from typing import Any, Generic, TypeVar

import cloudpickle

from pymc_popssm.kernels.threads import one_thread

Contents = TypeVar("Contents")

#: A task runs in the caller's process. It yields ``(function, *arguments)`` for a worker to call,
#: and is resumed with the result, or with the exception.
Task = Generator[tuple[Any, ...], Any, None]

#: PyTensor's graphs are not safe to build in two threads.
compiling = threading.RLock()

_opened = threading.local()
#: Each `Cloudpickled`, by its key and the thread that made it.
_originals: weakref.WeakValueDictionary[tuple[str, int], Any] = weakref.WeakValueDictionary()


class Cloudpickled(Generic[Contents]):
    """Carries to workers what plain pickle cannot, such as a notebook's functions.

    Each worker thread opens its own copy once, and keeps the last few. A forked worker has the
    original already.
    """

    def __init__(self, contents: Contents) -> None:
        self._key, self._bytes, self._contents = uuid.uuid4().hex, b"", contents
        _originals[self._key, threading.get_ident()] = self

    def _packed(self) -> bytes:
        self._bytes = self._bytes or cloudpickle.dumps(self._contents)
        return self._bytes

    def __getstate__(self) -> dict[str, Any]:
        return {"_key": self._key, "_bytes": self._packed()}

    def open(self) -> Contents:
        original = _originals.get((self._key, threading.get_ident()))
        if original is not None:
            return original._contents
        kept = vars(_opened)
        if self._key not in kept:
            for key in list(kept)[:-2]:
                del kept[key]
            with compiling:
                kept[self._key] = cloudpickle.loads(self._packed())
        return kept[self._key]


def available_cores() -> int:
    if multiprocessing.current_process().daemon:  # which may have no children
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _end_with_parent() -> None:
    def watch() -> None:
        multiprocessing.parent_process().join()  # type: ignore[union-attr]
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_DFL)  # on Ctrl-C, only the parent has anything to do
    threading.Thread(target=watch, daemon=True).start()


def _processes(n: int) -> futures.Executor:
    """Forked where that is safe, as a new interpreter takes seconds to import PyMC."""
    context = multiprocessing.get_context("fork" if sys.platform == "linux" else None)
    return futures.ProcessPoolExecutor(n, context, _end_with_parent)


def _call(function: Callable[..., Any], *arguments: Any) -> Any:
    with one_thread():
        return function(*arguments)


class Workers:
    """Runs tasks, lowest rank first. With one core and no executor it starts no process.

    Its own processes last for one `run`, or for a ``with`` block around calls of `map`.
    """

    def __init__(self, executor: futures.Executor | None, cores: int | None, most: int) -> None:
        if executor is not None and not hasattr(executor, "submit"):
            raise TypeError(f"`executor` must be a concurrent.futures.Executor, not {executor!r}.")
        if cores is not None and (cores < 1 or cores % 1):
            raise ValueError(f"`cores` must be 1 or more, not {cores}.")
        # A Dask client's own futures are not those of the standard library.
        self._executor = getattr(executor, "get_executor", lambda: executor)()
        self._owns_executor = executor is None
        self._width = min(int(cores or available_cores()), most) if executor is None else most
        #: A heap of each task's rank, with the task and the call that it wants.
        self._waiting: list[tuple[tuple[int, int], Task, tuple[Any, ...]]] = []
        self._running: dict[futures.Future[Any], tuple[tuple[int, int], Task, tuple[Any, ...]]] = {}
        self._numbers = itertools.count()

    def __enter__(self) -> "Workers":
        return self

    def __exit__(self, *_: object) -> None:
        for future in self._running:
            future.cancel()
        if self._owns_executor and self._executor is not None:
            self._executor.shutdown(wait=not self._running, cancel_futures=True)
            self._executor = None

    def add(self, task: Task, rank: int = 0) -> None:
        self._resume((rank, next(self._numbers)), task, task.send, None)

    def run(self) -> None:
        """Finish every task. An exception that a task does not catch stops them all."""
        with self:
            self._finish()

    def map(self, calls: Sequence[tuple[Any, ...]]) -> list[Any]:
        """The result of each ``(function, *arguments)``."""
        results: list[Any] = [None] * len(calls)

        def task(index: int) -> Task:
            results[index] = yield calls[index]

        for index in range(len(calls)):
            self.add(task(index))
        self._finish()
        return results

    def _resume(self, rank: tuple[int, int], task: Task, how: Callable, value: Any) -> None:
        with contextlib.suppress(StopIteration):
            heapq.heappush(self._waiting, (rank, task, how(value)))

    def _finish(self) -> None:
        while self._waiting or self._running:
            while self._waiting and len(self._running) < self._width:
                request = heapq.heappop(self._waiting)
                self._running[self._start(request[2])] = request
            for future in futures.wait(self._running, return_when=futures.FIRST_COMPLETED).done:
                rank, task, call = self._running.pop(future)
                if self._owns_executor and isinstance(future.exception(), futures.BrokenExecutor):
                    # One dead process fails every call, so each is tried again in one of its own.
                    with _processes(1) as alone:
                        future = alone.submit(_call, *call)
                if future.exception() is None:
                    self._resume(rank, task, task.send, future.result())
                else:
                    self._resume(rank, task, task.throw, future.exception())

    def _start(self, call: tuple[Any, ...]) -> futures.Future[Any]:
        if self._owns_executor and self._width > 1:
            if self._executor is not None:
                with contextlib.suppress(futures.BrokenExecutor):
                    return self._executor.submit(_call, *call)
            self._executor = _processes(self._width)
        future: futures.Future[Any] = futures.Future()
        try:
            if self._executor is not None:
                return self._executor.submit(_call, *call)
            future.set_result(_call(*call))
        except Exception as error:
            future.set_exception(error)
        return future
