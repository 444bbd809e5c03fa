"""HDF5 through h5py, the layout of ann-benchmarks included."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from adadist.common.errors import InputError, MissingExtraError
from adadist.common.input_warnings import warn
from adadist.common.messages import shown
from adadist.common.values import plain
from adadist.readers.formats.archive import archive_table
from adadist.readers.formats.array_table import Chunks, InMemoryArray, Spans, StoredArray
from adadist.readers.formats.source import Source
from adadist.readers.table.base import Options, Table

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
            if "MATLAB_class" not in item.attrs:
                arrays[key] = _Array(source, key, item.shape or (), item.dtype)
            elif item.dtype.kind in "iuf" and not key.startswith("#"):
                matrix = item[()].T  # MATLAB stores columns first
                arrays[key] = InMemoryArray(matrix.ravel() if 1 in matrix.shape else matrix)
            elif not key.startswith("#"):
                warn(f"{source.name}: {shown(key)} is no numeric matrix and was left out. Save it with -v7")

    with _opened(source) as file:
        file.visititems(visit)
        distance = plain(file.attrs.get("distance"))
    table = archive_table(source.name, "HDF5", arrays, options)
    if isinstance(distance, str):
        advice = f" (--metric {_METRICS[distance]})" if distance in _METRICS else ""
        table.notes.append(f"made for the distance {shown(distance)}{advice}")
    return table
