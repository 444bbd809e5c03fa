"""The stored arrays of the band layout, as kernels see them.

A point's residual is rotated, scaled to length 1, and cut into *bands* of 128 coordinates, those with the most
variance first. A band's coordinates decode to scale · (high − 7.5 + (low − 7.5) / 16), where high and low are
nibbles. One band's high nibbles, or its low ones, are a *plane*. A point's share of a plane is a *line* of
64 bytes, whose byte b holds coordinate b in its low half and coordinate 64 + b in its high half.

Each line has a 32-bit word of stats. From the top:

    11 bits   the band's scale, as a float with 4 bits of exponent
     9 bits   a high plane's coding error, or what a low plane takes off it, in units of scale / 90
    12 bits   the norm of the bands that no plane up to this one covers, in units of 1 / 4,000
"""

from typing import NamedTuple

from adadist.common.arrays import Array

BAND = 128
LINE = BAND // 2
GROUP = 16  # points that are scanned together; a cell is padded to a multiple of this, with row −1
MIDDLE = 7.5  # of a nibble's range

SCALE_SHIFT, ERROR_SHIFT = 21, 12
ERROR_MASK, REST_MASK = (1 << 9) - 1, (1 << 12) - 1
ERROR_UNITS, REST_UNITS = 90, 4000
# The float32 bits of the smallest scale, 2^-18, and those of a float32 that a scale leaves out.
LEAST_SCALE_BITS, DROPPED_BITS = (127 - 18) << 23, 16

LARGEST_LENGTH = (
    1e15  # in the unit at hand. Longer residuals count as infinite, so that float32 can square the rest
)

LEADING = 16  # coordinates on which each cell has a bounding box
CENTRE, LOWEST, HIGHEST = 0, 1, 2  # the rows of a box

BAND_OF, IS_LOW = 0, 1  # the columns of `Bands.planes`


class Rotation(NamedTuple):
    """An orthogonal map: reorder the coordinates, reflect, then mix each band by a Hadamard matrix."""

    origin: Array  # float64 (d), subtracted first
    order: Array  # int32 (d): the coordinate that goes to each place
    reflectors: Array  # int16 (K, d): Householder vectors, which take K principal axes to the first places
    factors: Array  # float64 (K): 2 / ‖reflector‖²
    signs: Array  # int8 (128), applied to each band before it is mixed


class Bands(NamedTuple):
    codes: Array  # uint8, flat: by cell, then plane, then slot, a line
    stats: Array  # uint32, flat: a word for each line
    norms: Array  # float32: the length of each slot's residual, in `unit`
    rows: Array  # int32: the row in each slot
    starts: Array  # int64 (cells + 1): each cell's first slot
    centres: Array  # float64 (cells, bands · 128), rotated
    boxes: Array  # float64 (cells, 3, LEADING + 1), before mixing. The last column is for the other coordinates' norm
    planes: Array  # int64 (planes, 2), in the order they are read
    unit: float  # a usual distance from the origin
    rounding: float  # how far the build's float32 reflections may have moved a direction
