"""Byte-wise comparisons on a column of stored values, for filters."""

import numpy as np

from adadist.common.arrays import Array
from adadist.kernels.jit import kernel


@kernel
def compare(text: Array, offsets: Array, rows: Array, value: Array, signs: Array) -> None:
    """signs[i] = −1, 0 or 1 as the bytes of rows[i] sort before, with or after `value`."""
    for i in range(rows.size):
        start = offsets[rows[i]]
        length = offsets[rows[i] + 1] - start
        sign = (length > value.size) - (length < value.size)
        for b in range(min(length, value.size)):
            if text[start + b] != value[b]:
                sign = 1 if text[start + b] > value[b] else -1
                break
        signs[i] = sign


def warm() -> None:
    stored_bytes, stored_offsets = np.frombuffer(b"", np.uint8), np.frombuffer(b"", np.int64)
    compare(stored_bytes, stored_offsets, np.empty(0, np.int64), stored_bytes, np.empty(0, np.int8))
