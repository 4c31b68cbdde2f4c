"""Keep linear algebra on one thread, so that it rounds alike however many cores there are."""

import contextlib
import functools
import threading
from collections.abc import Iterator

import threadpoolctl

_lock, _limit = threading.Lock(), contextlib.ExitStack()
_n_users = 0


@functools.cache
def _thread_pools() -> threadpoolctl.ThreadpoolController:
    return threadpoolctl.ThreadpoolController()


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """The limit is the whole process's, so it lasts until the last thread that wants it leaves."""
    global _n_users
    with _lock:
        if not _n_users:
            _limit.enter_context(_thread_pools().limit(limits=1, user_api="blas"))
        _n_users += 1
    try:
        yield
    finally:
        with _lock:
            _n_users -= 1
            if not _n_users:
                _limit.close()
