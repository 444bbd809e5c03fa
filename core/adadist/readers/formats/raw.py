"""Arrays stored as plain bytes after a short header: IDX, .fvecs and .fbin and their variants."""

import math
import struct
from dataclasses import dataclass
from typing import Any

import numpy as np

from adadist.common.errors import InputError
from adadist.readers.formats.array_table import Chunks, Spans, StoredArray, unnamed_array_table
from adadist.readers.formats.source import Source
from adadist.readers.table.base import Options, Table
from adadist.readers.table.vectors import ragged

IDX_TYPES = {0x08: "u1", 0x09: "i1", 0x0B: ">i2", 0x0C: ">i4", 0x0D: ">f4", 0x0E: ">f8"}
VECS_TYPES = {"fvecs": "<f4", "bvecs": "u1", "ivecs": "<i4"}
BIN_TYPES = {"fbin": "<f4", "f16bin": "<f2", "u8bin": "u1", "i8bin": "i1", "ibin": "<i4"}


@dataclass
class RawArray(StoredArray):
    """Rows one after another, from `offset` to the end of the file."""

    source: Source
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    def __post_init__(self) -> None:
        if self.source.is_plain:
            self._check_size(self.source.size())

    @property
    def _row_bytes(self) -> int:
        return math.prod(self.shape[1:]) * self.dtype.itemsize

    def _check_size(self, size: int) -> None:
        expected = self.offset + math.prod(self.shape) * self.dtype.itemsize
        if size < expected:
            raise InputError(
                f"{self.source.name}, row {max(0, size - self.offset) // self._row_bytes}: "
                "the file is cut off; "
                f"its header promises shape {self.shape}. Copy or export it again"
            )
        if size > expected:
            raise InputError(
                f"{self.source.name} goes on after the array of shape {self.shape} that its header promises. "
                "If arrays were appended to one file, save each to its own; if the type is wrong, "
                "pass --format"
            )

    def chunks(self, spans: Spans) -> Chunks:
        with self.source.open() as stream:
            for first, last in spans:
                stream.seek(self.offset + first * self._row_bytes)
                wanted = (last - first) * self._row_bytes
                data = bytearray()
                try:
                    while len(data) < wanted and (piece := stream.read(min(wanted - len(data), 1 << 20))):
                        data += piece
                except EOFError:
                    row = first + len(data) // self._row_bytes
                    raise self.source.damaged(f"it ends at row {row} or soon after") from None
                # Reading to the very end also checks a compressed file's checksum.
                if len(data) < wanted or (last == self.shape[0] and stream.read(1)):
                    self._check_size(stream.tell())
                yield np.frombuffer(data, self.dtype).reshape(last - first, *self.shape[1:])


class _PrefixedRows(StoredArray):
    """Rows that each begin with their own length."""

    def __init__(self, source: Source, dtype: np.dtype[Any]) -> None:
        (dimension,) = _header(source, "<i")
        size = source.size()
        row_bytes = 4 + dimension * dtype.itemsize
        if dimension <= 0 or row_bytes > min(size, 2**31 - 1):
            raise source.damaged(f"row 0 claims {dimension} numbers")
        self.shape = (size // row_bytes, dimension)
        self.dtype = dtype
        if size % row_bytes:
            raise InputError(
                f"{source.name}, row {self._first_bad_row(source, row_bytes)}: the file is cut off here, "
                "or this "
                f"row does not have {dimension} numbers as the first does. Copy or export it again"
            )
        self._rows = RawArray(
            source, 0, self.shape[:1], np.dtype([("length", "<i4"), ("row", dtype, (dimension,))])
        )

    def _first_bad_row(self, source: Source, row_bytes: int) -> int:
        with source.open() as stream:
            for row in range(self.shape[0]):
                stream.seek(row * row_bytes)
                if stream.read(4) != struct.pack("<i", self.shape[1]):
                    return row
        return self.shape[0]

    def chunks(self, spans: Spans) -> Chunks:
        spans = list(spans)
        for (first, _), chunk in zip(spans, self._rows.chunks(spans), strict=True):
            for row in np.flatnonzero(chunk["length"] != self.shape[1])[:1]:
                raise ragged(
                    f"{self._rows.source.name}, row {first + row}", chunk["length"][row], self.shape[1]
                )
            yield chunk["row"]


def _header(source: Source, layout: str) -> tuple[int, ...]:
    head = source.head(struct.calcsize(layout))
    if len(head) < struct.calcsize(layout):
        raise source.damaged("it ends within its header")
    return struct.unpack(layout, head)


def open_idx(source: Source, options: Options) -> Table:
    zeros, kind, axes = _header(source, ">HBB")
    if zeros or kind not in IDX_TYPES:
        raise source.damaged("it does not begin as an IDX file does")
    shape = _header(source, f">4x{axes}I")
    return unnamed_array_table(
        source.name, "IDX", RawArray(source, 4 + 4 * axes, shape, np.dtype(IDX_TYPES[kind]))
    )


def open_vecs(source: Source, options: Options) -> Table:
    assert options.format is not None
    return unnamed_array_table(
        source.name, options.format, _PrefixedRows(source, np.dtype(VECS_TYPES[options.format]))
    )


def open_bin(source: Source, options: Options) -> Table:
    assert options.format is not None
    array = RawArray(source, 8, _header(source, "<II"), np.dtype(BIN_TYPES[options.format]))
    return unnamed_array_table(source.name, options.format, array)
