"""The working arrays of one thread's scan, allocated once."""

from typing import NamedTuple

import numpy as np

from adadist.common.arrays import Array
from adadist.kernels.heap import SPARE_FLAGS
from adadist.kernels.jit import aligned, allocating

_SPARE_ROWS = 64  # the scans pad their list of rows to whole groups, and prefetch beyond it
_MOST_LISTINGS = 3  # split weights make the list of rows at most this many times the dimension


class Sampler(NamedTuple):
    """Chooses the coordinates of a pass. The first five have an entry for each coordinate."""

    shares: Array  # |u_j|^p / Σ |u|^p
    thresholds: Array  # 65,536 · the chance π_j that the coordinate is drawn
    low_thresholds: Array  # at p = 2, the same for its low nibbles, which matter less
    random_bits: Array
    flags: Array
    drawn: Array  # the coordinates that a pass reads
    weights: Array  # 1 / π_j, for each of those
    state: Array  # of this scan's own random generator


class RowList(NamedTuple):
    """The rows of codes that a pass reads, with their weights."""

    starts: Array  # where each row begins in the cell's codes
    integer_weights: Array  # for the nibble scan
    terms: Array  # for the float scan: weight, target and origin
    exact_weights: Array  # u_j / π_j, before it is rounded
    stretches: Array
    steps: Array  # the weight in whole steps, before it is split


class Sums(NamedTuple):
    """An entry for each slot."""

    totals: Array
    integers: Array  # partial sums of the nibble scan
    floats: Array  # and of the float scan
    scales: Array


class Scratch(NamedTuple):
    sampler: Sampler
    rows: RowList
    sums: Sums


@allocating
def new_scratch(dimension: int, slots: int, state: Array) -> Scratch:
    listed = _MOST_LISTINGS * dimension + _SPARE_ROWS
    sampler = Sampler(
        shares=aligned(dimension, np.float32),
        thresholds=aligned(dimension, np.int32),
        low_thresholds=aligned(dimension, np.int32),
        random_bits=aligned(dimension // 4 + 1, np.uint64),
        flags=aligned(dimension + SPARE_FLAGS, np.uint8),
        drawn=aligned(dimension, np.uint32),
        weights=aligned(dimension, np.float64),
        state=state,
    )
    rows = RowList(
        starts=aligned(listed, np.int64),
        integer_weights=aligned(listed, np.int8),
        terms=np.empty((dimension + _SPARE_ROWS, 3), np.float32),
        exact_weights=aligned(dimension, np.float64),
        stretches=aligned(dimension, np.float64),
        steps=aligned(dimension, np.float64),
    )
    sums = Sums(
        totals=aligned(slots, np.float64),
        integers=aligned(slots, np.int32),
        floats=aligned(slots, np.float32),
        scales=aligned(slots, np.float32),
    )
    return Scratch(sampler, rows, sums)
