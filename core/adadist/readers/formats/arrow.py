"""Parquet and Arrow (the file and the stream form) through PyArrow."""

from collections.abc import Generator, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from adadist.common.errors import InputError, MissingExtraError
from adadist.common.messages import shown
from adadist.readers.formats.source import Source
from adadist.readers.schema import column_names
from adadist.readers.table.base import (
    Batch,
    Layout,
    Options,
    Table,
    column_of,
    distinct_names,
    numbers_in_cells,
    numbers_in_columns,
    sample_size,
)
from adadist.readers.table.vectors import Locate, rows_per_block, shifted

try:
    import pyarrow as pa
    import pyarrow.parquet as pq

    from adadist.readers.formats.parquet import parquet_batches
except ImportError:
    raise MissingExtraError.for_extra("Reading Parquet or Arrow", "formats") from None

_BATCH_BYTES = 1 << 25  # bounds a batch whose rows carry long texts or images


class ArrowTable(Table):
    def __init__(self, source: Source, options: Options) -> None:
        self._source = source
        self._is_parquet = options.format == "parquet"
        super().__init__(source.name, "Parquet" if self._is_parquet else "Arrow")
        with self._opened() as file:
            schema = file.schema_arrow if self._is_parquet else file.schema
            if self._is_parquet:
                self._count = int(file.metadata.num_rows)
                size = sum(file.metadata.row_group(it).total_byte_size for it in range(file.num_row_groups))
            else:
                sizes = [(len(batch), batch.get_total_buffer_size()) for _, batch in _ipc_batches(file)]
                self._count = sum(rows for rows, _ in sizes)
                size = sum(size for _, size in sizes)
        self._most_rows = max(1, _BATCH_BYTES * self._count // max(1, size))
        try:
            indexes = (schema.pandas_metadata or {}).get("index_columns", [])
        except ValueError as error:
            raise source.damaged(error) from None
        self._range = next((index for index in indexes if _is_meaningful_range(index, self._count)), None)
        first = self._head(1) or _columns(schema.empty_table())
        matrices = [_numbers_or_none(values) for values in first.values()]
        first = self._head(sample_size(sum(1 if it is None else it.size for it in matrices))) or first
        self.columns = [
            column_of(name, _values(values), is_frame_index=name in indexes or name == self._range_name)
            for name, values in first.items()
        ]

    def _head(self, rows: int) -> dict[str, Any]:
        rows = min(rows, max(30, self._most_rows))
        slices = [columns for _, columns in self._slices(0, rows, rows)]
        return {name: pa.concat_arrays([it[name] for it in slices]) for name in (slices[0] if slices else ())}

    @property
    def _range_name(self) -> str | None:
        return None if self._range is None else str(self._range["name"] or "__index_level_0__")

    @contextmanager
    def _opened(self) -> Iterator[Any]:
        with self._source.unpacked() as path:
            try:
                if self._is_parquet:
                    # Unbuffered, PyArrow would hold a whole row group, which may be the whole file.
                    with pq.ParquetFile(
                        path, buffer_size=1 << 16, pre_buffer=False, page_checksum_verification=True
                    ) as file:
                        yield file
                else:
                    with pa.memory_map(str(path)) as mapped:
                        is_file = mapped.read(6) == b"ARROW1"
                        mapped.seek(0)
                        yield pa.ipc.open_file(mapped) if is_file else pa.ipc.open_stream(mapped)
            except (pa.ArrowException, OSError, UnicodeDecodeError) as error:
                raise self._source.damaged(error) from None

    def count(self) -> int:
        return self._count

    def _slices(self, start: int, stop: int, size: int) -> Generator[tuple[int, dict[str, Any]], None, None]:
        """The position and the columns of consecutive runs of at most `size` rows."""
        with self._opened() as file:
            batches = parquet_batches(file, start, stop, size) if self._is_parquet else _ipc_batches(file)
            for position, batch in batches:
                end = min(stop, position + len(batch))
                if end > start:
                    batch.validate(full=True)  # PyArrow trusts a file's offsets otherwise
                for first in range(max(start, position), end, size):
                    rows = min(size, end - first)
                    columns = _columns(batch.slice(first - position, rows))
                    if self._range is not None:
                        labels = self._range["start"] + self._range["step"] * np.arange(first, first + rows)
                        columns.setdefault(str(self._range_name), pa.array(labels))
                    yield first, columns
                if end >= stop:
                    return

    def batches(self, layout: Layout, start: int, stop: int | None) -> Iterator[Batch]:
        size = min(self._most_rows, rows_per_block(layout.dimension))
        for first, columns in self._slices(start, self._count if stop is None else stop, size):
            locate = shifted(self.locate, first)
            numbers = None
            if layout.packed:
                numbers = _packed(columns[layout.vector[0]], layout, locate)
            elif layout.vector:
                arrays = [columns[name].to_numpy(zero_copy_only=False) for name in layout.vector]
                numbers = numbers_in_columns(arrays, layout, locate)
            others = {name: self._field(name, columns[name], first) for name in layout.others(columns)}
            yield Batch(len(next(iter(columns.values()))), numbers, dict(others), locate)

    def _field(self, name: str, values: Any, first: int) -> list[Any]:
        try:
            return _values(values)
        except (ValueError, OverflowError) as error:
            raise InputError(
                f"{self.locate(first)} or later: column {shown(name)} cannot be read: {error}"
            ) from None


class InMemoryArrowTable(ArrowTable):
    """A PyArrow table or record batch."""

    def __init__(self, table: Any) -> None:
        self._table = pa.table(table)
        if not len(self._table):
            raise InputError("the table is empty: an index needs at least one vector")
        super().__init__(Source(Path(), "the table"), Options())

    @contextmanager
    def _opened(self) -> Iterator[Any]:
        yield self._table.to_reader()


def _is_meaningful_range(index: Any, count: int) -> bool:
    """pandas stores an evenly spaced index, such as ids from 1, as a description and not as a column."""
    if not isinstance(index, dict) or index.get("kind") != "range":
        return False
    labels = range(index["start"], index["stop"], index["step"])
    return len(labels) == count and (index["name"] is not None or labels != range(count))


def _ipc_batches(file: Any) -> Iterator[tuple[int, Any]]:
    is_stream = not hasattr(file, "num_record_batches")
    position = 0
    for batch in file if is_stream else map(file.get_batch, range(file.num_record_batches)):
        yield position, batch
        position += len(batch)


def _is_list(kind: Any) -> bool:
    return hasattr(kind, "value_field") and not pa.types.is_map(kind)


def _columns(batch: Any) -> dict[str, Any]:
    """Plain arrays by name. Structs that hold a vector or the metadata are opened."""
    named = []
    for name, values in zip(batch.schema.names, batch.columns, strict=True):
        if isinstance(values, pa.ChunkedArray):
            values = values.combine_chunks()
        values = _in_logical_order(values)
        values = getattr(values, "storage", values) if "uuid" not in str(values.type) else values
        if pa.types.is_dictionary(values.type):
            words = values.dictionary
            # PyArrow cannot take from string views, which Polars writes.
            words = words.cast(pa.large_string()) if pa.types.is_string_view(words.type) else words
            values = words.take(values.indices)
        is_metadata = column_names.is_metadata(name)
        if pa.types.is_struct(values.type) and (is_metadata or any(_is_list(it.type) for it in values.type)):
            prefix = "" if is_metadata else f"{name}."
            named += [
                (prefix + it.name, child) for it, child in zip(values.type, values.flatten(), strict=True)
            ]
        else:
            named.append((name, values))
    return dict(zip(distinct_names(name for name, _ in named), (values for _, values in named), strict=True))


def _in_logical_order(values: Any) -> Any:
    """A tensor column's `permutation` says which stored axis each logical axis is."""
    permutation = getattr(values.type, "permutation", None)
    if not permutation or not len(values):
        return values
    size = values.type.storage_type.list_size
    order = np.arange(size).reshape(values.type.shape).transpose(permutation).ravel()
    starts = (values.offset + np.arange(len(values))) * size
    numbers = values.storage.values.take((starts[:, None] + order).ravel())
    return pa.FixedSizeListArray.from_arrays(numbers, size, mask=values.is_null())


def _values(values: Any) -> list[Any]:
    if pa.types.is_float32(values.type) or pa.types.is_float16(values.type):
        return list(values.to_numpy(zero_copy_only=False))
    if _is_list(values.type) and pa.types.is_float32(values.type.value_type):
        return list(values.to_numpy(zero_copy_only=False))
    if pa.types.is_timestamp(values.type) and values.type.unit == "ns":
        values = values.cast(pa.timestamp("us", values.type.tz), safe=False)  # else PyArrow wants pandas
    return list(values.to_pylist())


def _numbers_or_none(values: Any) -> NDArray[Any] | None:
    """A column of equally long lists of numbers, however nested, as a 2-D array."""
    rows = len(values)
    while _is_list(values.type):
        if values.null_count or not len(values):
            return None
        if not pa.types.is_fixed_size_list(values.type) and np.ptp(values.value_lengths().to_numpy()):
            return None
        values = values.flatten()
    if not rows or not (pa.types.is_floating(values.type) or pa.types.is_integer(values.type)):
        return None
    return np.asarray(values.to_numpy(zero_copy_only=False)).reshape(rows, -1)


def _packed(values: Any, layout: Layout, locate: Locate) -> NDArray[Any]:
    numbers = _numbers_or_none(values)
    if numbers is not None and numbers.shape[1] == layout.dimension:
        return numbers
    return numbers_in_cells(values.to_pylist(), layout, locate)
