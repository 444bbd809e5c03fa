"""The stored arrays of the column layout, as kernels see them.

A cell is a run of *slots*, a multiple of `CHUNK` long; the last few may be padding, with row −1. For the
point x in a slot, r = x − centre is its residual and y the residual that its codes decode to:
y_j = unit · scale · stretch_j · code_j. At p = 2 a cell may have a few orthonormal *axes*, along which its
points spread most. A point's coordinates along them are stored whole, and r is only what is left.

Codes are coordinate-major within a cell, and their dtype says how:

    uint8     p = 2      code = 16 · high + low, each nibble in −8…7 and stored plus 8. The plane of high
                         nibbles comes first. Byte b of a 64-byte chunk holds points b and 64 + b
    int8      1 ≤ p < 2  the code
    float32   p < 1      x itself, so y = r: eight bits would use up the whole error budget
"""

from typing import NamedTuple

from adadist.common.arrays import Array

CHUNK = 128  # `partition` fills whole ones

# The rows of a cell's stats: float32, in its unit. Errors and PEAK are rounded up. Then a row for each axis.
SCALE = 0
NORM = 1  # ‖r‖_p, or ‖r‖_p^p for p < 1
ERROR = 2  # ‖r − y‖_p
COARSE_ERROR = 3  # the same with the high nibbles alone
MASS = 4  # ‖y‖_p^p
PEAK = 5  # ‖y‖_∞^(p/2)
STAT_COUNT = 6

SLOT, AXIS, STAT = 0, 1, 2  # the columns of `Cells.starts`

# Added, in the cell's unit, wherever float32 could have lost a value to underflow.
TINY = 1e-30


class Cells(NamedTuple):
    codes: Array  # flat; a cell begins at its first slot times d
    stats: Array  # flat; a (STAT_COUNT + axes, width) table for each cell
    rows: Array  # the row in each slot
    starts: Array  # (cells + 1, 3): where each cell's slots, axes and stats begin
    axes: Array  # float32 (all cells' axes, d)
    centres: Array  # float32 (cells, d)
    stretches: Array  # float32 (cells, d), at least 1: gives unusually wide columns coarser steps
    units: Array  # float64: the largest |x_j − centre_j| in each cell, so that float32 stats fit at any scale


class Frame(NamedTuple):
    """What a cell's points are measured from, and in."""

    centre: Array
    axes: Array
    stretch: Array
    unit: float


class Cell(NamedTuple):
    """One cell's share of `Cells`, as one query sees it."""

    p: float
    codes: Array
    stats: Array
    centre: Array
    stretch: Array
    unit: float
    width: int
    query: Array
    residual: Array  # u: the query less the centre, and less its parts along the axes
    mass: float  # U = ‖u‖_p^p
    along: float  # the query's squared distance from the centre along the axes
    base: Array  # and from each point
