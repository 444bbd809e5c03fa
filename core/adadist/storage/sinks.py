"""Where a build puts its arrays: in memory, or in files. Arrays grow along their first axis."""

import hashlib
import math
import os
from abc import ABC, abstractmethod
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from adadist.common.arrays import Array, aligned_bytes
from adadist.storage.mapping import contents

Entry = dict[str, Any]  # dtype, shape and sha256 of one array

_WORTH_A_THREAD = 1 << 20  # bytes, to be hashed while they are written
_HUGE_PAGE = 1 << 21
_MOST_PENDING = 8 * _HUGE_PAGE


def file_of(folder: Path, name: str, generation: str) -> Path:
    return folder / f"{name}.{generation}.bin"


def size_of(entry: Entry) -> int:
    size: int = math.prod(entry["shape"]) * np.dtype(entry["dtype"]).itemsize
    return size


def as_array(buffer: Any, entry: Entry) -> Array:
    array = np.frombuffer(buffer, entry["dtype"]).reshape(entry["shape"])
    array.flags.writeable = False
    return array


def map_array(file: BinaryIO, entry: Entry) -> Array:
    return as_array(contents(file, size_of(entry)), entry)


class Sink(ABC):
    def __init__(self, threads: int = 1) -> None:
        self._threads = threads
        self._entries: dict[str, Entry] = {}
        self._hashes: dict[str, Any] = {}

    def append(self, name: str, chunk: Array) -> None:
        if name not in self._entries:
            self._entries[name] = {"dtype": chunk.dtype.str, "shape": [0, *chunk.shape[1:]]}
            self._hashes[name] = hashlib.sha256()
        self._entries[name]["shape"][0] += len(chunk)
        data = np.ascontiguousarray(chunk, self._entries[name]["dtype"]).reshape(-1).view(np.uint8).data
        if self._threads > 1 and len(data) >= _WORTH_A_THREAD:
            with ThreadPoolExecutor(1, "adadist-hash") as pool:
                hashed = pool.submit(self._hashes[name].update, data)
                self._write(name, data)
                hashed.result()
        else:
            self._hashes[name].update(data)
            self._write(name, data)

    def entries(self) -> dict[str, Entry]:
        return {
            name: {**entry, "sha256": self._hashes[name].hexdigest()} for name, entry in self._entries.items()
        }

    @abstractmethod
    def array(self, name: str) -> Array:
        """A finished array, read-only."""

    @abstractmethod
    def _write(self, name: str, data: memoryview) -> None: ...


class MemorySink(Sink):
    def __init__(self) -> None:
        super().__init__()
        self._chunks: dict[str, list[bytes]] = {}
        self._arrays: dict[str, Array] = {}

    def array(self, name: str) -> Array:
        if name not in self._arrays:
            size, chunks = size_of(self._entries[name]), self._chunks.pop(name)
            buffer = aligned_bytes(size)
            while chunks:
                chunk = chunks.pop()
                buffer[size - len(chunk) : size] = np.frombuffer(chunk, np.uint8)
                size -= len(chunk)
            self._arrays[name] = as_array(buffer, self._entries[name])
        return self._arrays[name]

    def _write(self, name: str, data: memoryview) -> None:
        self._chunks.setdefault(name, []).append(bytes(data))


class FolderSink(Sink):
    """Writes with system calls, not through a map: a full disk is then an error instead of a crash.

    It writes whole huge pages where it can. Linux then caches and maps them as such, which speeds up scans.
    """

    def __init__(self, folder: Path, generation: str, threads: int = 1) -> None:
        super().__init__(threads)
        self.folder, self.generation = folder, generation
        self._pending: dict[str, bytearray] = {}
        self._pending_bytes = 0

    def array(self, name: str) -> Array:
        self._flush()
        with file_of(self.folder, name, self.generation).open("rb") as file:
            if file.seek(0, os.SEEK_END) != size_of(self._entries[name]):
                raise OSError(f"{file.name} was changed by another process")
            return map_array(file, self._entries[name])

    def sync(self) -> None:
        """The files are complete only after this."""
        self._flush()
        for name in self._entries:
            with self._open(name) as file:
                os.fsync(file.fileno())

    def _open(self, name: str) -> BinaryIO:
        # Anew each time: a wide table has more columns than a process may hold files.
        return file_of(self.folder, name, self.generation).open("ab")

    def _write(self, name: str, data: memoryview) -> None:
        pending = self._pending.setdefault(name, bytearray())
        self._pending_bytes -= len(pending)
        size = size_of(self._entries[name])
        missing = -(size - len(data)) % _HUGE_PAGE  # from the page that is begun
        if (whole := len(data) - size % _HUGE_PAGE) >= missing:
            with self._open(name) as file:
                pending += data[:missing]
                file.write(pending)
                file.write(data[missing:whole])
            pending.clear()
            data = data[whole:]
        pending += data
        self._pending_bytes += len(pending)
        if self._pending_bytes > _MOST_PENDING:
            self._flush()

    def _flush(self) -> None:
        for name, pending in self._pending.items():
            with self._open(name) as file:
                file.write(pending)
        self._pending, self._pending_bytes = {}, 0


class GrowingSink:
    """Arrays in memory that can be read while they grow: what has been handed out never changes."""

    def __init__(self) -> None:
        self._buffers: dict[str, Array] = {}
        self._lengths: dict[str, int] = {}

    def append(self, name: str, chunk: Array) -> None:
        start = self._lengths.get(name, 0)
        stop = start + len(chunk)
        buffer = self._buffers.get(name, chunk[:0].copy())
        if stop > len(buffer):
            larger = np.empty((2 * stop, *buffer.shape[1:]), buffer.dtype)
            larger[:start] = buffer[:start]
            buffer = larger
        buffer[start:stop] = chunk
        self._buffers[name], self._lengths[name] = buffer, stop

    def arrays(self) -> dict[str, Array]:
        views = {name: buffer[: self._lengths[name]] for name, buffer in self._buffers.items()}
        for view in views.values():
            view.flags.writeable = False
        return views
