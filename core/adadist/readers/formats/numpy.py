"""NumPy's .npy and .npz, and SciPy's sparse .npz. Pickles are never loaded."""

import zipfile
from dataclasses import replace
from tokenize import TokenError

import numpy as np
from numpy.lib import format as npy

from adadist.common.errors import InputError
from adadist.common.input_warnings import warn
from adadist.readers.formats.archive import archive_table
from adadist.readers.formats.array_table import (
    ArrayTable,
    Chunks,
    InMemoryArray,
    Spans,
    StoredArray,
    unnamed_array_table,
)
from adadist.readers.formats.raw import RawArray
from adadist.readers.formats.source import Source
from adadist.readers.schema import column_names
from adadist.readers.table.base import Options, Table

_SMALL_BYTES = 1 << 16


class _PickledError(InputError):
    pass


class _FortranArray(RawArray):
    def chunks(self, spans: Spans) -> Chunks:
        with self.source.unpacked() as path:
            self._check_size(path.stat().st_size)
            array = np.memmap(path, self.dtype, "r", self.offset, self.shape, order="F")
            for first, last in spans:
                yield np.array(array[first:last], order="C")


class _Field(StoredArray):
    """One field of a structured array."""

    def __init__(self, records: StoredArray, name: str) -> None:
        self._records = records
        self._name = name
        self.shape = records.shape + records.dtype[name].shape
        self.dtype = records.dtype[name].base

    def chunks(self, spans: Spans) -> Chunks:
        for chunk in self._records.chunks(spans):
            yield chunk[self._name]


def _sparse(source: Source) -> StoredArray:
    from scipy.sparse import load_npz

    with source.open() as stream:
        try:
            matrix = load_npz(stream).tocsr()
            matrix.check_format()
        except (ValueError, KeyError, NotImplementedError) as error:
            raise source.damaged(error) from None
    return InMemoryArray(matrix)


def _stored(source: Source) -> StoredArray:
    with source.open() as stream:
        try:
            version = npy.read_magic(stream)
            read_header = npy.read_array_header_1_0 if version == (1, 0) else npy.read_array_header_2_0
            shape, is_fortran, dtype = read_header(stream, max_header_size=1 << 20)
            if version >= (3, 0) and dtype.names:  # the header is UTF-8, which that reader takes for Latin-1
                dtype.names = tuple(name.encode("latin-1").decode() for name in dtype.names)
        except (ValueError, SyntaxError, TokenError) as error:
            raise source.damaged(error) from None
        offset = stream.tell()
    if dtype.hasobject:
        raise _PickledError(
            f"{source.name} holds pickled Python objects, which could run code and are never loaded. "
            "Save vectors as np.stack(rows).astype('float32'), and text as array.astype(str)"
        )
    return (_FortranArray if is_fortran and len(shape) > 1 else RawArray)(source, offset, shape, dtype)


def open_npy(source: Source, options: Options) -> Table:
    array = _stored(source)
    if array.dtype.names is None:
        return unnamed_array_table(source.name, "NumPy .npy", array)
    return ArrayTable(
        source.name, "NumPy .npy", {name: _Field(array, name) for name in array.dtype.names}, options
    )


def _member(source: Source, archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> Source:
    """Small members are read at once: opening the archive again for each of many takes quadratic time."""
    name = f"{source.name} ({entry.filename.removesuffix('.npy')!r})"
    if entry.file_size <= _SMALL_BYTES and entry.compress_type in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        return Source(source.path, name, content=archive.read(entry))
    return replace(source, name=name, member=entry.filename)


def open_npz(source: Source, options: Options) -> Table:
    with source.open() as stream, zipfile.ZipFile(stream) as archive:
        members = {
            entry.filename.removesuffix(".npy"): _member(source, archive, entry)
            for entry in archive.infolist()
            if entry.filename.endswith(".npy")
        }
    if {"format", "shape", "data"} <= members.keys():
        return unnamed_array_table(source.name, "SciPy sparse .npz", _sparse(source))
    arrays = {}
    for key, member in members.items():
        try:
            arrays[key] = _stored(member)
        except _PickledError as error:
            is_id = key == options.id_column
            is_vector = key == options.vector_column or (
                not options.vector_column and column_names.vector_named([key])
            )
            if is_id or is_vector or len(members) == 1:
                raise
            warn(f"{error}. It was left out")
    return archive_table(source.name, "NumPy .npz", arrays, options)
