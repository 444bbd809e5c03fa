"""Ids and metadata: one value a row, stored as tagged bytes that can be mapped and searched."""

import json
import math
import zlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from adadist.common.arrays import Array
from adadist.common.errors import InputError
from adadist.kernels.text import compare
from adadist.storage.sinks import Sink

TEXT, JSON = b"s", b"j"  # the first byte of a value; null has no bytes at all


def encode(value: Any) -> bytes:
    if isinstance(value, str):
        return TEXT + value.encode("utf-8", "surrogatepass")
    if type(value) is int:
        return b"j%d" % value
    return b"" if value is None else JSON + json.dumps(value, separators=(",", ":"), sort_keys=True).encode()


def as_number(value: Any) -> float:
    """The nearest float64 to a number, and NaN for anything else, booleans included."""
    if isinstance(value, bool) or not isinstance(value, int | float):
        return math.nan
    try:
        return float(value)
    except OverflowError:
        return math.inf if value > 0 else -math.inf


class ColumnWriter:
    def __init__(self, sink: Sink, name: str, numeric: bool) -> None:
        self.sink, self.name, self.numeric = sink, name, numeric
        self.count = self._size = 0
        # What regression needs to know of a field without reading it.
        self.facts: dict[str, Any] = {"numbers": 0, "others": 0, "least": None, "most": None}
        sink.append(f"{name}-offsets", np.zeros(1, np.int64))

    def append(self, values: Sequence[Any]) -> None:
        try:
            encoded = [encode(value) for value in values]
        except (TypeError, ValueError) as error:
            raise InputError(f"metadata must be text, numbers, booleans, lists or dicts: {error}") from None
        lengths = np.fromiter(map(len, encoded), np.int64, len(encoded))
        self.sink.append(f"{self.name}-text", np.frombuffer(b"".join(encoded), np.uint8))
        self.sink.append(f"{self.name}-offsets", self._size + lengths.cumsum())
        self.sink.append(
            f"{self.name}-hashes", np.fromiter(map(zlib.crc32, encoded), np.uint32, len(encoded))
        )
        self.count, self._size = self.count + len(encoded), self._size + int(lengths.sum())
        if self.numeric:
            numbers = np.fromiter(map(as_number, values), np.float64, len(encoded))
            self.sink.append(f"{self.name}-numbers", numbers)
            finite = numbers[np.isfinite(numbers)]
            least, most = (float(finite.min()), float(finite.max())) if len(finite) else (None, None)
            others = int(np.count_nonzero(lengths)) - len(finite)
            self.facts = merged_facts(
                [self.facts, {"numbers": len(finite), "others": others, "least": least, "most": most}]
            )

    def pad_to(self, count: int) -> None:
        while self.count < count:
            self.append([None] * min(count - self.count, 1 << 18))


def merged_facts(parts: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    return {
        "numbers": sum(part["numbers"] for part in parts),
        "others": sum(part["others"] for part in parts),
        "least": min((part["least"] for part in parts if part["numbers"]), default=None),
        "most": max((part["most"] for part in parts if part["numbers"]), default=None),
    }


class Column:
    def __init__(self, arrays: Mapping[str, Array], name: str) -> None:
        self.text, self.offsets, self.hashes = (
            arrays[f"{name}-{part}"] for part in ("text", "offsets", "hashes")
        )
        self.numbers = arrays.get(f"{name}-numbers", np.empty(0))

    def values(self, rows: Array) -> list[Any]:
        text, values = self.text.data, list[Any]()
        for start, stop in zip(self.offsets[rows].tolist(), self.offsets[rows + 1].tolist(), strict=True):
            if start == stop:
                values.append(None)
            else:
                body = str(text[start + 1 : stop], "utf-8", "surrogatepass")
                values.append(body if text[start] == TEXT[0] else json.loads(body))
        return values

    def present(self) -> Array:
        present: Array = self.offsets[1:] > self.offsets[:-1]
        return present

    def order(self, rows: Array, encoded: bytes) -> Array:
        """−1, 0 or 1 for each row, as its bytes sort before, with or after `encoded`."""
        signs = np.empty(len(rows), np.int8)
        compare(self.text, self.offsets, rows, np.frombuffer(encoded, np.uint8), signs)
        return signs

    def find(self, wanted: Sequence[bytes]) -> Array:
        """The rows that hold any of the encoded values. Hashes only narrow the search."""
        hashes = np.array([zlib.crc32(value) for value in wanted], np.uint32)
        rows = np.flatnonzero(np.isin(self.hashes, hashes))
        rows = rows[self.hashes[rows].argsort(kind="stable")] if len(wanted) > 1 else rows
        firsts, lasts = (self.hashes[rows].searchsorted(hashes, side) for side in ("left", "right"))
        groups = ((value, rows[first:last]) for value, first, last in zip(wanted, firsts, lasts, strict=True))
        return np.concatenate(
            [rows[:0], *(group[self.order(group, value) == 0] for value, group in groups if len(group))]
        )


def first_repeat(columns: Sequence[Column]) -> tuple[Any, int, int] | None:
    """A value that occurs twice in the columns laid end to end, and its two rows."""
    starts = np.cumsum([0, *(len(column.hashes) for column in columns)])
    passes, step = int(starts[-1] >> 23) + 1, 1 << 22  # each pass sorts a bounded share of the hashes
    for share in range(passes):
        rows = np.concatenate([
            start + at + np.flatnonzero(column.hashes[at : at + step] % passes == share)
            for start, column in zip(starts, columns, strict=False)
            for at in range(0, len(column.hashes), step)
        ])  # fmt: skip
        pieces = np.split(rows, rows.searchsorted(starts[1:-1]))
        hashes = np.concatenate(
            [c.hashes[piece - s] for c, piece, s in zip(columns, pieces, starts, strict=False)]
        )
        ordered = np.sort(hashes)
        seen: dict[Any, int] = {}
        for row in rows[np.isin(hashes, ordered[1:][ordered[1:] == ordered[:-1]])].tolist():
            owner = int(starts.searchsorted(row, "right")) - 1
            (value,) = columns[owner].values(np.array([row - starts[owner]]))
            if seen.setdefault(value, row) != row:
                return value, seen[value], row
    return None
