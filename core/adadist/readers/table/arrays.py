"""Datasets over things that can be sliced by row: arrays, memory maps, lists and sparse matrices."""

import copy
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from adadist.common.dataset import Block, Dataset
from adadist.common.errors import InputError
from adadist.common.messages import shown
from adadist.readers.table.base import sample_size
from adadist.readers.table.rounding import warn_of_rounding
from adadist.readers.table.vectors import is_real, shifted, spans, stack, to_float32


def matrix_shape(shape: Sequence[int], subject: str) -> tuple[int, int]:
    """Count and dimension of an array whose first axis is the rows; an image stack is flattened."""
    if len(shape) and shape[0] == 0:
        raise InputError(f"{subject} is empty: an index needs at least one vector")
    if len(shape) < 2:
        raise InputError(
            f"{subject} has shape {tuple(shape)}, but must be 2-D, one row a vector. "
            "Use reshape(1, -1) for one vector, or reshape(-1, 1) for points on a line"
        )
    if 0 in shape:
        raise InputError(f"{subject} has shape {tuple(shape)}: its vectors are empty")
    return int(shape[0]), math.prod(int(size) for size in shape[1:])


def require_real(dtype: np.dtype[Any], subject: str) -> None:
    if not is_real(dtype):
        kind = {"c": "complex numbers", "U": "text", "S": "text", "T": "text"}.get(
            dtype.kind, f"{dtype} values"
        )
        raise InputError(f"{subject} holds {kind}; vectors must be real numbers")


class SlicedDataset(Dataset):
    """Reads `source[first:last]` block by block, so that nothing is copied whole."""

    def __init__(self, source: Any, shape: Sequence[int]) -> None:
        self._source = source
        self._count, self.dimension = matrix_shape(shape, "the set of vectors")
        self._lenient = False

    def lenient(self) -> Dataset:
        other = copy.copy(self)
        other._lenient = True
        return other

    def warn_of_rounding(self) -> None:
        first_rows = self._source[: min(self._count, sample_size(self.dimension))]
        warn_of_rounding("the vectors", self._numbers(first_rows, 0, lenient=True))

    def count(self) -> int:
        return self._count

    def blocks(self, start: int = 0, stop: int | None = None) -> Iterator[Block]:
        for first, last in spans(start, stop, self._count, self.dimension):
            values = self._numbers(self._source[first:last], first, self._lenient)
            yield Block(to_float32(values, shifted(self.locate, first), lenient=self._lenient))

    def _numbers(self, rows: Any, first: int, lenient: bool) -> NDArray[Any]:
        if isinstance(rows, np.ndarray) and hasattr(rows, "mask"):
            rows = np.ma.filled(rows.astype(np.float64), np.nan)
        return np.asarray(rows).reshape(len(rows), self.dimension)


class SparseDataset(SlicedDataset):
    def __init__(self, matrix: Any) -> None:
        require_real(matrix.dtype, "the set of vectors")
        super().__init__(matrix.tocsr(), matrix.shape)

    def _numbers(self, rows: Any, first: int, lenient: bool) -> NDArray[Any]:
        return np.asarray(rows.toarray())


class ListDataset(SlicedDataset):
    def __init__(self, rows: Sequence[Any]) -> None:
        if len(rows) and (rows[0] is None or isinstance(rows[0], str | bytes | dict)):
            raise InputError(f"row 0: the vector is {shown(rows[0])}, not a list of numbers")
        row_shape = np.asarray(rows[0], dtype=object).shape if len(rows) else ()
        super().__init__(rows, (len(rows), *row_shape))

    def _numbers(self, rows: Any, first: int, lenient: bool) -> NDArray[Any]:
        return stack(list(rows), self.dimension, shifted(self.locate, first), lenient=lenient)
