"""Splits a vector into its part along a cell's axes, and the residual."""

from adadist.common.arrays import Array
from adadist.engines.sampled.columns.cells import AXIS, SLOT, STAT, STAT_COUNT, Cell, Cells
from adadist.kernels.exact import power_sum
from adadist.kernels.jit import allocating, step
from adadist.kernels.simd import fill8, load8, prefetch, store, total


@step
def remove_axis(vector: Array, axis: Array) -> tuple[float, float]:
    """Subtract the vector's part along the axis. Returns that coordinate, and the squared length left."""
    size = vector.size
    first, second = fill8(0), fill8(0)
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


@allocating
def view_cell(cells: Cells, c: int, query: Array, p: float, residual: Array, base: Array) -> Cell:
    """Cell c as the query sees it. Fills `residual` and `base`, which the result refers to."""
    first, after = cells.starts[c], cells.starts[c + 1]
    width = after[SLOT] - first[SLOT]
    centre = cells.centres[c]
    unit = cells.units[c]
    stats = cells.stats[first[STAT] : after[STAT]].reshape(-1, width)
    mass = power_sum(centre, 1.0, query, p, centre)
    along = 0.0
    for j in range(query.size):
        residual[j] = query[j] - centre[j]
    for i in range(width):
        base[i] = 0
    for k in range(after[AXIS] - first[AXIS]):
        own, mass = remove_axis(residual, cells.axes[first[AXIS] + k])
        along += own * own
        stored = stats[STAT_COUNT + k]
        for i in range(width):
            base[i] += (stored[i] * unit - own) ** 2
    return Cell(
        p=p,
        codes=cells.codes[query.size * first[SLOT] : query.size * after[SLOT]],
        stats=stats,
        centre=centre,
        stretch=cells.stretches[c],
        unit=unit,
        width=width,
        query=query,
        residual=residual,
        mass=mass,
        along=along,
        base=base,
    )
