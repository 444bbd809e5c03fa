"""Parquet's rows in bounded memory, however its writer grouped them."""

import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pyarrow as pa

# PyArrow holds a page and a dictionary, each up to 1 MB, of every column that it reads at once.
_COLUMNS_AT_ONCE = 48
_LARGE_GROUP_BYTES = 1 << 26


def parquet_batches(file: Any, start: int, stop: int, size: int) -> Iterator[tuple[int, Any]]:
    """Batches, each with its first row's position, that cover rows `start` to `stop`."""
    names = file.schema_arrow.names
    is_wide = len(set(names)) == len(names) > _COLUMNS_AT_ONCE
    end = 0
    for group in range(file.num_row_groups):
        facts = file.metadata.row_group(group)
        position, end = end, end + facts.num_rows
        if end <= start or position >= stop or not facts.num_rows:
            continue
        if is_wide and facts.total_byte_size > _LARGE_GROUP_BYTES:
            batches = _spilled_batches(file, group, max(0, start - position), stop - position, size)
            position = max(start, position)
        else:
            batches = file.iter_batches(size, row_groups=[group], use_threads=False)
        for batch in batches:
            yield position, batch
            position += len(batch)


def _spilled_batches(file: Any, group: int, start: int, stop: int, size: int) -> Iterator[Any]:
    """Unpack a row group's columns a few at a time into temporary files, and map those side by side."""
    whole = file.schema_arrow
    names = whole.names
    columns: dict[str, Any] = {}
    with tempfile.TemporaryDirectory(prefix="adadist-", ignore_cleanup_errors=True) as folder:
        for first in range(0, len(names), _COLUMNS_AT_ONCE):
            some = names[first : first + _COLUMNS_AT_ONCE]
            schema = pa.schema([whole.field(name) for name in some])
            path = str(Path(folder, str(first)))
            with pa.OSFile(path, "wb") as sink, pa.ipc.new_stream(sink, schema) as writer:
                position = 0
                for batch in file.iter_batches(size, row_groups=[group], columns=some, use_threads=False):
                    if position + len(batch) > start:
                        writer.write_batch(batch.select(some)[max(0, start - position) : stop - position])
                    if (position := position + len(batch)) >= stop:
                        break
            with pa.memory_map(path) as mapped:
                columns |= dict(zip(some, pa.ipc.open_stream(mapped).read_all().columns, strict=True))
        yield from pa.table(columns).to_batches(size)
