"""Numba's cache of compiled kernels, made so that a damaged file or a full disk costs only time."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any

from numba.core.caching import FunctionCache, NullCache

_may_compile = ContextVar("may_compile", default=True)


class NotCompiledError(Exception):
    """A kernel is not in the cache, and this thread will not wait for the compiler."""


@contextmanager
def without_compiling() -> Iterator[None]:
    token = _may_compile.set(False)
    try:
        yield
    finally:
        _may_compile.reset(token)


def _missed() -> None:
    if not _may_compile.get():
        raise NotCompiledError


class _TolerantCache(FunctionCache):  # type: ignore[misc]
    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            found = super().load_overload(signature, context)
        except Exception:  # unpickling a damaged file can raise anything
            found = None
            with suppress(OSError):
                self.flush()
        if found is None:
            _missed()
        return found

    def save_overload(self, signature: Any, data: Any) -> None:
        with suppress(Exception):
            super().save_overload(signature, data)


class _NoCache(NullCache):  # type: ignore[misc]
    def load_overload(self, signature: Any, context: Any) -> None:
        _missed()


def cache_for(function: Any) -> Any:
    try:
        return _TolerantCache(function)
    except RuntimeError:  # no folder is writable
        return _NoCache()
