"""Limits the threads of NumPy's BLAS, which by itself starts one for each core of the machine."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

_lock = threading.Lock()
_limits: list[int] = []  # in force, from any thread
_original: list[int] = []


@cache
def _libraries() -> list[Any]:
    from threadpoolctl import ThreadpoolController

    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


def _apply() -> None:
    for library, threads in zip(_libraries(), _original, strict=True):
        library.set_num_threads(min([threads, *_limits]))


@contextmanager
def blas_limit(threads: int) -> Iterator[None]:
    """The limit is the whole process's, so the least of all holds, and the last to end restores the setting."""
    with _lock:
        if not _limits:
            _original[:] = [library.num_threads for library in _libraries()]
        _limits.append(threads)
        _apply()
    try:
        yield
    finally:
        with _lock:
            _limits.remove(threads)
            _apply()
