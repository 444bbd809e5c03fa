"""Maps files without keeping a descriptor for each, and tells other processes that they are in use.

Before Python 3.13, `mmap.mmap` holds a descriptor for as long as the map lives, and an index has more files
than a process may keep open. So where there is a C library, its `mmap` is called directly.
"""

import ctypes
import mmap
import os
import sys
import weakref
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from adadist.common.arrays import aligned_bytes

_LEAST_MAPPED = 1 << 16  # smaller files are read: the number of maps is limited too

if sys.platform == "win32":

    def _map(file: BinaryIO, size: int) -> Any:
        return mmap.mmap(file.fileno(), size, access=mmap.ACCESS_READ)

    def is_mapped(path: Path) -> bool:
        return False  # Windows itself refuses to delete a mapped file

else:
    import fcntl

    _libc = ctypes.CDLL(None, use_errno=True)
    _libc.mmap.restype = ctypes.c_void_p
    _libc.mmap.argtypes = (ctypes.c_void_p, ctypes.c_size_t, *[ctypes.c_int] * 3, ctypes.c_int64)
    _libc.munmap.argtypes = (ctypes.c_void_p, ctypes.c_size_t)
    _FAILED = ctypes.c_void_p(-1).value

    class _Map:
        """Unmapped when the last array on it goes."""

        def __init__(self, address: int, size: int) -> None:
            self.__array_interface__ = {
                "data": (address, True),
                "shape": (size,),
                "typestr": "|u1",
                "version": 3,
            }
            # Not at exit, when a daemon thread may still be reading.
            weakref.finalize(self, _libc.munmap, address, size).atexit = False

    def _map(file: BinaryIO, size: int) -> Any:
        with suppress(OSError):  # the lock lasts as long as the map does. Not every file system has locks
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        address = _libc.mmap(None, size, mmap.PROT_READ, mmap.MAP_SHARED, file.fileno(), 0)
        if address == _FAILED:
            raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
        return np.asarray(_Map(address, size))

    def is_mapped(path: Path) -> bool:
        """Whether a process on any machine has the file mapped, as far as the file system's locks can tell."""
        try:
            with path.open("r+b") as file:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            return True
        except OSError:
            pass
        return False


def contents(file: BinaryIO, size: int) -> Any:
    """The first `size` bytes of an open file, as a buffer that outlives it."""
    if size >= _LEAST_MAPPED:
        return _map(file, size)
    buffer = aligned_bytes(size)
    file.seek(0)
    buffer[:] = np.frombuffer(file.read(size), np.uint8)
    return buffer
