"""Turn a block of numbers into finite float32 vectors, or say which row prevents it."""

import numbers
from collections.abc import Callable, Iterator, Sequence
from decimal import Decimal
from typing import Any

import numpy as np
from numpy.typing import NDArray

from adadist.common.errors import InputError
from adadist.common.messages import shown
from adadist.common.values import plain

Locate = Callable[[int], str]
"""Names the place of a row, counted from the start of the block at hand."""

BLOCK_NUMBERS = 1 << 21
BLOCK_ROWS = 1 << 16


def rows_per_block(dimension: int) -> int:
    return max(1, min(BLOCK_ROWS, BLOCK_NUMBERS // max(1, dimension)))


def spans(start: int, stop: int | None, count: int, dimension: int) -> Iterator[tuple[int, int]]:
    """Cut rows `start` to `stop` of `count` into blocks of bounded size."""
    stop = count if stop is None else min(stop, count)
    step = rows_per_block(dimension)
    for first in range(start, stop, step):
        yield first, min(first + step, stop)


def shifted(locate: Locate, first: int) -> Locate:
    return lambda row: locate(first + row)


def is_real(dtype: np.dtype[Any]) -> bool:
    return dtype.kind in "biuf" or dtype.name.startswith(("bfloat", "float8"))


def is_number(value: object) -> bool:
    return isinstance(value, numbers.Real | Decimal | np.bool_)


def to_float32(
    values: NDArray[Any], locate: Locate, names: Sequence[str] | None = None, lenient: bool = False
) -> NDArray[np.float32]:
    """Cast a 2-D block; `names` are its columns' names, for the message. `lenient` lets NaN and infinity pass."""
    with np.errstate(over="ignore", under="ignore", invalid="ignore"):
        vectors = np.ascontiguousarray(values, dtype=np.float32)
    finite = np.isfinite(vectors)
    if lenient or finite.all():
        return vectors
    row, column = divmod(int(finite.argmin()), vectors.shape[1])
    value = values[row, column]
    if np.isnan(value):
        problem = "is NaN or missing. Fill it in, remove the row, or pass --skip-bad-rows"
    elif np.isinf(value):
        problem = "is infinite. Correct it, remove the row, or pass --skip-bad-rows"
    else:
        problem = f"is {value:.3g}, too large for float32 (3.4e38 at most). Scale the data down"
    raise InputError(f"{locate(row)}: {column_name(column, names)} {problem}")


def column_name(column: int, names: Sequence[str] | None) -> str:
    return f"coordinate {column}" if names is None else f"column {shown(names[column])}"


def ragged(place: str, found: int, dimension: int) -> InputError:
    return InputError(
        f"{place}: the vector has {found} numbers where the first has {dimension}. All must be of one length"
    )


def stack(
    rows: Sequence[Any],
    dimension: int,
    locate: Locate,
    names: Sequence[str] | None = None,
    lenient: bool = False,
) -> NDArray[Any]:
    """Rows given as Python objects (lists, arrays), as one numeric 2-D array. `lenient` makes nulls NaN."""
    try:
        block = np.asarray(rows)
        if is_real(block.dtype) and block.size == len(rows) * dimension:
            return block.reshape(len(rows), dimension)
    except (ValueError, TypeError):
        pass
    block = np.empty((len(rows), dimension))
    for row, values in enumerate(rows):
        block[row] = (
            np.nan if lenient and _has_null(values) else _checked_row(values, dimension, locate, row, names)
        )
    return block


def _has_null(values: Any) -> bool:
    cells = np.asarray(values, dtype=object).ravel()
    return not len(cells) or any(plain(cell) is None for cell in cells)


def _checked_row(values: Any, dimension: int, locate: Locate, row: int, names: Sequence[str] | None) -> Any:
    if isinstance(values, str | bytes | dict) or not hasattr(values, "__len__"):
        missing = values is None or (isinstance(values, float) and np.isnan(values))
        problem = "is missing (null)" if missing else f"is {shown(values)}, not a list of numbers"
        raise InputError(f"{locate(row)}: the vector {problem}. Correct it or remove the row")
    cells = np.asarray(values, dtype=object).ravel()
    if len(cells) != dimension:
        raise ragged(locate(row), len(cells), dimension)
    for column, cell in enumerate(cells):
        if not is_number(cell):
            problem = "is missing (null)" if cell is None else f"is {shown(cell)}, not a real number"
            raise InputError(
                f"{locate(row)}: {column_name(column, names)} {problem}. Correct it or remove the row"
            )
    try:
        return cells.astype(np.float64)
    except OverflowError:
        raise InputError(f"{locate(row)}: a number is too large for float32. Scale the data down") from None
