"""HDF5 through h5py, the layout of ann-benchmarks included."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from adadist.common.errors import InputError, MissingExtraError
from adadist.common.messages import shown
from adadist.readers.formats.array_table import ArrayTable, Chunks, Spans, StoredArray
from adadist.readers.formats.source import Source
from adadist.readers.table.base import Options, Table
from adadist.readers.table.values import plain

_METRICS = {"angular": "cosine", "euclidean": "l2"}


@contextmanager
def _opened(source: Source) -> Iterator[Any]:
    try:
        import h5py
    except ImportError:
        raise MissingExtraError.for_extra("Reading HDF5", "formats") from None
    with source.unpacked() as path:
        try:
            with h5py.File(path, "r") as file:
                yield file
        except (OSError, RuntimeError) as error:
            raise source.damaged(error) from None


@dataclass
class _Array(StoredArray):
    source: Source
    key: str
    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    def chunks(self, spans: Spans) -> Chunks:
        with _opened(self.source) as file:
            array = file[self.key]
            for first, last in spans:
                yield array[first:last]


def open_hdf5(source: Source, options: Options) -> Table:
    arrays: dict[str, StoredArray] = {}

    def visit(key: str, item: Any) -> None:
        if "pandas_type" in item.attrs:
            raise InputError(f"{source.name} is a pandas HDFStore. Save the frame with to_parquet instead")
        if hasattr(item, "dtype") and hasattr(item, "shape"):
            arrays[key] = _Array(source, key, item.shape or (), item.dtype)

    with _opened(source) as file:
        file.visititems(visit)
        distance = plain(file.attrs.get("distance"))
    table = ArrayTable(source.name, "HDF5", arrays, options)
    if isinstance(distance, str):
        advice = f" (--metric {_METRICS[distance]})" if distance in _METRICS else ""
        table.notes.append(f"made for the distance {shown(distance)}{advice}")
    return table
