"""Query vectors from whatever a Python caller holds, with named columns matched by name."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from adadist.common.errors import InputError
from adadist.readers.memory import as_dataset, frame_columns, is_frame
from adadist.readers.schema.column_names import check_positions, matched
from adadist.readers.table.base import listed
from adadist.readers.table.vectors import is_number


def may_have_names(q: Any) -> bool:
    """False for the plain arrays and lists that `as_queries` returns as they are."""
    if isinstance(q, np.ndarray):
        return q.dtype.kind in "OV"
    if isinstance(q, list | tuple):
        return bool(q) and (isinstance(q[0], Mapping) or hasattr(q[0], "iloc"))
    return isinstance(q, Mapping) or hasattr(q, "__array__")


def as_queries(q: Any, dimension: int, columns: Sequence[str] | None) -> Any:
    """`q` as something that NumPy makes one vector, or a 2-D batch. `columns` are the index's."""
    if not may_have_names(q):
        return q
    if isinstance(q, np.ndarray) and q.dtype.names:
        return _from_columns({name: q[name] for name in q.dtype.names}, dimension, columns)
    if is_frame(q):
        return _from_frame(q, dimension, columns)
    if isinstance(q, Mapping):
        if columns is None:
            raise InputError("this index was not built from named columns; give the query as a list")
        if missing := [name for name in columns if matched([name], list(map(str, q))) is None]:
            raise InputError(f"the query lacks the index's columns {listed(missing)}")
        return _from_columns({str(name): value for name, value in q.items()}, dimension, columns)
    if isinstance(q, list | tuple):
        return [as_queries(row, dimension, columns) for row in q]
    array = np.asarray(q)
    if array.dtype == object and array.ndim == 1 and len(array) and np.ndim(array[0]):
        return _vectors(array, columns)
    if hasattr(q, "iloc") and columns is not None:  # one row of a pandas frame
        named = {str(name): value for name, value in q.items()}
        if q.index.dtype.kind not in "iu" or matched(columns, list(named)):
            return _from_columns(named, dimension, columns)
    return array


def _from_frame(frame: Any, dimension: int, columns: Sequence[str] | None) -> Any:
    named = frame_columns(frame)
    is_matched = columns is not None and matched(columns, list(named)) is not None
    is_plain = len(named) == dimension and all(
        is_number(value) for values in named.values() for value in np.asarray(values[:1])
    )
    return _from_columns(named, dimension, columns) if is_matched or is_plain else _vectors(frame, columns)


def _from_columns(named: Mapping[str, Any], dimension: int, columns: Sequence[str] | None) -> Any:
    names = None if columns is None else matched(columns, list(named))
    if names is None:
        names = list(named)
        check_positions("the query", names, columns)
    try:
        return np.array([np.asarray(named[name]) for name in names]).T
    except ValueError:
        raise InputError(f"a query must be {dimension} numbers, in columns of one length") from None


def _vectors(source: Any, columns: Sequence[str] | None) -> Any:
    dataset = as_dataset(source, id_column=False if is_frame(source) else None)
    check_positions("the query", dataset.columns, columns)
    return np.concatenate([block.vectors for block in dataset.blocks()])
