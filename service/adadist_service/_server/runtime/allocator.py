"""Makes glibc's allocator reuse the memory of ordinary queries, and give back that of large ones."""

import asyncio
import ctypes
import platform

_LIBC = ctypes.CDLL(None) if platform.libc_ver()[0] == "glibc" else None
_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3
_M_ARENA_MAX = -8
_LARGE_BYTES = 16 << 20
_DELAY_SECONDS = 1


def configure_allocator() -> None:
    """Call before any thread starts."""
    if _LIBC:
        # With a heap for each thread, memory would settle at the sum of their peaks.
        _LIBC.mallopt(_M_ARENA_MAX, 1)
        # Or the arrays of every all-n query go back to the system, and are faulted in again page by page.
        _LIBC.mallopt(_M_MMAP_THRESHOLD, _LARGE_BYTES)
        _LIBC.mallopt(_M_TRIM_THRESHOLD, _LARGE_BYTES)


def trim() -> None:
    """Give back free memory, also from the middle of the heap."""
    if _LIBC:
        _LIBC.malloc_trim(ctypes.c_size_t(0))


class Trimmer:
    """Trims soon after a large request, off the event loop, and once a second at most."""

    def __init__(self) -> None:
        self._due = False

    def freed(self, size: int) -> None:
        if size >= _LARGE_BYTES and not self._due:
            self._due = True
            asyncio.get_running_loop().call_later(_DELAY_SECONDS, self._trim)

    def _trim(self) -> None:
        self._due = False
        asyncio.get_running_loop().run_in_executor(None, trim)
