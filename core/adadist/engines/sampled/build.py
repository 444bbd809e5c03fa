"""Builds the sampled engine's arrays, a cell at a time."""

from typing import Any

import numpy as np

from adadist.common.arrays import Array
from adadist.common.settings import Progress, Settings
from adadist.engines.base.protocol import Parameters
from adadist.engines.base.rows import read_rows
from adadist.engines.sampled import encode
from adadist.engines.sampled.cells import CHUNK, SLOT, STAT_COUNT, Frame
from adadist.engines.sampled.partition import partition
from adadist.engines.sampled.shape import column_stretches, principal_axes
from adadist.kernels.exact import Points
from adadist.storage.sinks import Sink

_GROUPED, _PLAIN = 2400, 4096  # points in a cell of near neighbours, and in one of consecutive rows
_SAMPLE = 256  # points from which a cell's shape is judged
_CELL_BYTES = 200_000_000  # of codes; only very long vectors get smaller cells

# Cells are formed within runs of rows. That bounds a build's memory, and keeps the scattered writes of an
# all-n answer within the processor's cache.
_RUN_ROWS = 2048 * CHUNK
_RUN_BYTES = 1 << 32


def code_dtype(p: float) -> np.dtype[Any]:
    return np.dtype(np.uint8 if p == 2 else np.int8 if p >= 1 else np.float32)


def cell_size(dimension: int, p: float, wanted: int = _GROUPED) -> int:
    return max(CHUNK, min(wanted, _CELL_BYTES // (dimension * code_dtype(p).itemsize)))


def build_cells(
    points: Points, settings: Settings, sink: Sink, progress: Progress, rng: np.random.Generator | None
) -> Parameters:
    count, dimension = points.vectors.shape
    size, plain_size = cell_size(dimension, points.p), cell_size(dimension, points.p, _PLAIN)
    run = int(np.clip(_RUN_BYTES // (4 * dimension * CHUNK) * CHUNK, 16 * size, _RUN_ROWS))
    starts = np.zeros(3, np.int64)
    cells = 0
    sink.append("starts", starts[None])
    for start in range(0, count, run):
        progress("encoding", start, count)
        for rows in partition(points, start, min(start + run, count), size, plain_size):
            starts += _write_cell(points, rows, sink)
            cells += 1
            sink.append("starts", starts[None])
            progress("encoding", min(int(starts[SLOT]), count), count)
    return {"cells": cells}


def _write_cell(points: Points, rows: Array, sink: Sink) -> tuple[int, int, int]:
    """Returns how many slots, axes and stats the cell took."""
    dimension = points.vectors.shape[1]
    p = points.p
    width = -(-len(rows) // CHUNK) * CHUNK
    centre = np.empty(dimension, np.float32)
    unit = encode.centre_and_unit(points, rows, centre)
    sample = ((read_rows(points, rows[:: len(rows) // _SAMPLE + 1]) - centre) / unit).astype(np.float32)
    axes = principal_axes(sample) if p == 2 else sample[:0]
    stretch = column_stretches(sample - sample @ axes.T @ axes)
    stats = np.zeros((STAT_COUNT + len(axes), width), np.float32)
    codes = np.zeros((2, dimension, width // 2) if p == 2 else (dimension, width), code_dtype(p))
    for first in range(0, len(rows), CHUNK):
        chunk = rows[first : first + CHUNK]
        own_codes = np.zeros((CHUNK, dimension), np.int16)
        own_stats = np.zeros((len(stats), CHUNK), np.float32)
        encode.quantise(points, chunk, Frame(centre, axes, stretch, unit), own_codes, own_stats)
        stats[:, first : first + CHUNK] = own_stats
        if p == 2:
            encode.pack_nibbles(own_codes, codes, first)
        else:
            by_point = own_codes[: len(chunk)] if p >= 1 else points.vectors[chunk]
            codes[:, first : first + len(chunk)] = by_point.T
    sink.append("codes", codes.ravel())
    sink.append("stats", stats.ravel())
    sink.append("rows", np.pad(rows.astype(np.int32), (0, width - len(rows)), constant_values=-1))
    sink.append("axes", axes)
    sink.append("centres", centre[None])
    sink.append("stretches", stretch[None])
    sink.append("units", np.array([unit]))
    return width, len(axes), stats.size
