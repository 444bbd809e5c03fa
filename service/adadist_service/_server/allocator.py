"""Makes glibc's allocator reuse the memory of ordinary queries, and give back that of large ones."""

import asyncio
import ctypes
import platform

_LIBC = ctypes.CDLL(None) if platform.libc_ver()[0] == "glibc" else None
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_LARGE_BYTES = 16 << 20
_DELAY_SECONDS = 1


def keep_working_memory() -> None:
    """By default the arrays of every all-n query go back to the system, and are faulted in page by page."""
    if _LIBC:
        _LIBC.mallopt(_M_MMAP_THRESHOLD, _LARGE_BYTES)
        _LIBC.mallopt(_M_TRIM_THRESHOLD, _LARGE_BYTES)


class Trimmer:
    """glibc keeps what a thread frees for that thread, so memory would settle at the sum of their peaks."""

    def __init__(self) -> None:
        self._due = False

    def freed(self, size: int) -> None:
        if size >= _LARGE_BYTES and not self._due:
            self._due = True
            asyncio.get_running_loop().call_later(_DELAY_SECONDS, self._trim)

    def _trim(self) -> None:
        self._due = False
        if _LIBC:
            asyncio.get_running_loop().run_in_executor(None, _LIBC.malloc_trim, ctypes.c_size_t(0))
