"""Rounds a pass's weights to the 8-bit integers that the nibble scan takes."""

import math

import numpy as np

from adadist.engines.sampled.columns.cells import Cell
from adadist.engines.sampled.columns.scratch import RowList, Sampler
from adadist.kernels.jit import step

_LARGEST = 127
_SPLIT_ABOVE = 4  # root mean squares: splitting rarer weights costs less than coarser steps for all


@step
def round_weights(cell: Cell, sampler: Sampler, size: int, rows: RowList) -> tuple[int, float, float]:
    """List rows with 8-bit weights for u_j / π_j. A row too heavy for 8 bits is listed several times.

    Returns the length of the list, the value of one step, and the ℓ2 norm of what rounding changed.
    """
    drawn = sampler.drawn
    weights, stretches, steps = rows.exact_weights, rows.stretches, rows.steps
    if size == cell.stretch.size:  # the same as below, but in vector instructions
        for j in range(size):
            weights[j] = sampler.weights[j] * cell.residual[j]
            stretches[j] = cell.stretch[j]
    else:
        for c in range(size):
            weights[c] = sampler.weights[c] * cell.residual[drawn[c]]
            stretches[c] = cell.stretch[drawn[c]]
    squares = weight_sum = 0.0
    heaviest_bits = np.int64(0)  # positive floats sort as their bits do, and the integer maximum vectorises
    for c in range(size):
        stretched = abs(weights[c]) * stretches[c]
        squares += weights[c] * weights[c]
        weight_sum += stretched
        heaviest_bits = np.maximum(heaviest_bits, np.float64(stretched).view(np.int64))
    if weight_sum == 0:
        return 0, 0.0, 0.0
    largest = min(np.int64(heaviest_bits).view(np.float64), _SPLIT_ABOVE * math.sqrt(squares / size))
    one_step = max(largest, weight_sum / cell.stretch.size) / _LARGEST  # keeps the list shorter than 3d
    lost = 0.0
    for c in range(size):
        steps[c] = np.rint(weights[c] * stretches[c] * (1 / one_step))
        lost += (steps[c] * one_step / stretches[c] - weights[c]) ** 2
    count = np.uint64(0)
    for c in range(size):
        left = np.int64(steps[c])
        start = drawn[c] * (cell.width // 2)
        while abs(left) > _LARGEST:
            part = _LARGEST if left > 0 else -_LARGEST
            rows.starts[count], rows.integer_weights[count] = start, part
            count += np.uint64(1)
            left -= part
        rows.starts[count], rows.integer_weights[count] = start, left
        count += np.uint64(left != 0)
    return np.int64(count).item(), one_step, math.sqrt(lost)
