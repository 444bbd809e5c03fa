"""Splits a vector into its part along a cell's axes, and the residual."""

from adadist.common.arrays import Array
from adadist.engines.sampled.cells import STAT_COUNT
from adadist.kernels.exact import power_sum
from adadist.kernels.jit import step
from adadist.kernels.simd import fill8, load8, prefetch, store, total


@step
def remove_axis(vector: Array, axis: Array) -> tuple[float, float]:
    """Subtract the vector's part along the axis. Returns that coordinate, and the squared length left."""
    size, first, second = vector.size, fill8(0), fill8(0)
    for j in range(0, size - 15, 16):
        prefetch(axis, j + 512)
        first = first + load8(vector, j) * load8(axis, j)
        second = second + load8(vector, j + 8) * load8(axis, j + 8)
    coordinate: float = total(first + second)
    for j in range(size & ~15, size):
        coordinate += vector[j] * axis[j]
    first, second = fill8(0), fill8(0)
    for j in range(0, size - 15, 16):
        left = load8(vector, j) - load8(axis, j) * coordinate
        right = load8(vector, j + 8) - load8(axis, j + 8) * coordinate
        store(vector, j, left)
        store(vector, j + 8, right)
        first, second = first + left * left, second + right * right
    squares: float = total(first + second)
    for j in range(size & ~15, size):
        vector[j] -= axis[j] * coordinate
        squares += vector[j] * vector[j]
    return coordinate, squares


@step
def split_query(
    query: Array, centre: Array, axes: Array, stats: Array, unit: float, p: float, offset: Array, base: Array
) -> tuple[float, float]:
    """Write the query's residual to `offset`, fill `base`, and return `mass` and `along`: see `Cell`."""
    mass, along, width = power_sum(centre, 1.0, query, p, centre), 0.0, stats.shape[1]
    for j in range(query.size):
        offset[j] = query[j] - centre[j]
    for i in range(width):
        base[i] = 0
    for k in range(len(axes)):
        own, mass = remove_axis(offset, axes[k])
        along, stored = along + own * own, stats[STAT_COUNT + k]
        for i in range(width):
            base[i] += (stored[i] * unit - own) ** 2
    return mass, along
