"""MATLAB, Matrix Market and libsvm files, which their libraries load whole."""

import io
import zlib
from contextlib import closing
from typing import Any

import numpy as np
import scipy.io
from scipy import sparse

from adadist.common.errors import InputError, MissingExtraError
from adadist.common.input_warnings import warn
from adadist.readers.formats.array_table import ArrayTable, InMemoryArray, unnamed_array_table
from adadist.readers.formats.source import Source
from adadist.readers.formats.text import Text
from adadist.readers.table.base import Options, Table, listed


def open_matlab(source: Source, options: Options) -> Table:
    with source.open() as stream:
        try:
            variables = scipy.io.loadmat(stream, simplify_cells=False)
        except (
            ValueError,
            TypeError,
            IndexError,
            OSError,
            zlib.error,
            scipy.io.matlab.MatReadError,
        ) as error:
            raise source.damaged(error) from None
    found = {name: _matlab_array(value) for name, value in variables.items() if not name.startswith("__")}
    if unread := [name for name, array in found.items() if array is None]:
        warn(f"{source.name}: {listed(unread)} holds structs or cell arrays, which were left out")
    arrays = {name: InMemoryArray(array) for name, array in found.items() if array is not None}
    return ArrayTable(source.name, "MATLAB", arrays, options)


def _matlab_array(value: Any) -> Any:
    """MATLAB has no 1-D arrays: a list is a matrix of one row or column, and a list of texts has cells."""
    if sparse.issparse(value):
        return value.tocsr()
    if value.dtype.names:
        return None
    if value.dtype == object:
        is_text = all(cell.dtype.kind == "U" and cell.size <= 1 for cell in value.flat)
        return np.array(["".join(cell.flat) for cell in value.flat]) if is_text else None
    if value.dtype.kind == "U":
        return np.char.rstrip(value)  # the rows of a character matrix are padded
    return value.ravel() if value.ndim == 2 and 1 in value.shape else value


def _as_utf8(source: Source, options: Options) -> io.BytesIO:
    with closing(Text(source, options.encoding).lines()) as lines:
        return io.BytesIO(b"".join(line.strip().encode() + b"\n" for line in lines if line.strip()))


def open_matrix_market(source: Source, options: Options) -> Table:
    content = _as_utf8(source, options)
    try:
        matrix = scipy.io.mmread(content, spmatrix=False)
    except (ValueError, OverflowError, MemoryError) as error:
        raise source.damaged(error) from None
    array = InMemoryArray(matrix.tocsr() if sparse.issparse(matrix) else matrix)
    return unnamed_array_table(source.name, "Matrix Market", array)


def open_libsvm(source: Source, options: Options) -> Table:
    try:
        from sklearn.datasets import load_svmlight_file
    except ImportError:
        raise MissingExtraError.for_extra("Reading libsvm", "sklearn") from None
    content = _as_utf8(source, options)
    try:
        matrix, labels, query_ids = load_svmlight_file(content, multilabel=True, query_id=True)
    except (ValueError, OverflowError) as error:
        raise InputError(f"{source.name} is not valid libsvm text: {str(error)[:200]}") from None
    is_single = all(len(row) == 1 for row in labels)
    values = np.empty(len(labels), object)
    for row, numbers in enumerate(labels):
        typed = [int(number) if number.is_integer() else number for number in numbers]
        values[row] = typed[0] if is_single else typed
    arrays = {"vector": InMemoryArray(matrix), "label": InMemoryArray(values)}
    if len(query_ids):
        arrays["qid"] = InMemoryArray(query_ids)
    return ArrayTable(source.name, "libsvm", arrays, options)
