"""Builds the sampled engine's arrays, a cell at a time."""

from typing import Any

import numpy as np

from adadist._settings import Progress, Settings
from adadist.engines.protocol import Parameters
from adadist.engines.sampled.partition import partition, read_rows
from adadist.kernels import encode
from adadist.kernels.cells import CHUNK, STAT_COUNT
from adadist.kernels.exact import Points
from adadist.kernels.jit import Array
from adadist.storage.sinks import Sink

CELL_SIZE = 2048
_CELL_BYTES = 1 << 27  # of codes; only very long vectors get smaller cells

# Cells are formed within runs of rows, which bounds memory and keeps reads within the page cache.
_RUN_ROWS = 8192 * CHUNK
_RUN_BYTES = 1 << 32


def code_dtype(p: float) -> np.dtype[Any]:
    return np.dtype(np.uint8 if p == 2 else np.int8 if p >= 1 else np.float32)


def build_cells(
    points: Points, settings: Settings, sink: Sink, progress: Progress, rng: np.random.Generator | None
) -> Parameters:
    count, dimension = points.vectors.shape
    size = int(np.clip(_CELL_BYTES // (dimension * code_dtype(points.p).itemsize), CHUNK, CELL_SIZE))
    run = int(np.clip(_RUN_BYTES // (4 * dimension * CHUNK) * CHUNK, 16 * CELL_SIZE, _RUN_ROWS))
    slot, cells = 0, 0
    sink.append("starts", np.zeros(1, np.int64))
    for start in range(0, count, run):
        progress("encoding", start, count)
        slots = np.empty(min(run, count - start), np.int64)
        for rows in partition(points, start, start + len(slots), size):
            slots[rows - start] = slot + np.arange(len(rows))
            slot, cells = slot + _write_cell(points, rows, sink), cells + 1
            sink.append("starts", np.array([slot]))
            progress("encoding", min(slot, count), count)
        sink.append("slots", slots)
    return {"cells": cells}


def _write_cell(points: Points, rows: Array, sink: Sink) -> int:
    dimension, p, width = points.vectors.shape[1], points.p, -(-len(rows) // CHUNK) * CHUNK
    centre = np.empty(dimension, np.float32)
    unit = encode.centre_and_unit(points, rows, centre)
    stretch = _stretch(points, rows, centre)
    stats = np.zeros((STAT_COUNT, width), np.float32)
    codes = np.zeros((2, dimension, width // 2) if p == 2 else (dimension, width), code_dtype(p))
    for first in range(0, len(rows), CHUNK):
        chunk = rows[first : first + CHUNK]
        chunk_codes, chunk_stats = (
            np.zeros((CHUNK, dimension), np.int16),
            np.zeros((STAT_COUNT, CHUNK), np.float32),
        )
        encode.quantise(points, chunk, centre, stretch, unit, chunk_codes, chunk_stats)
        stats[:, first : first + CHUNK] = chunk_stats
        if p == 2:
            encode.pack_nibbles(chunk_codes, codes, first)
        else:
            codes[:, first : first + len(chunk)] = (
                chunk_codes[: len(chunk)] if p >= 1 else points.vectors[chunk]
            ).T
    sink.append("codes", codes.ravel())
    sink.append("stats", stats.ravel())
    sink.append("rows", np.pad(rows, (0, width - len(rows)), constant_values=-1))
    sink.append("centres", centre[None])
    sink.append("stretches", stretch[None])
    sink.append("units", np.array([unit]))
    return width


def _stretch(points: Points, rows: Array, centre: Array) -> Array:
    """A few wide columns would set each point's scale and leave the others no bits, so they get their own."""
    residuals = np.abs(read_rows(points, rows[:: len(rows) // 48 + 1]) - centre)
    spread = np.median(residuals, axis=0)
    usual = 1.5 * float(np.quantile(spread, 0.9))
    stretch: Array = np.clip(spread, usual, 16 * usual) / usual if usual > 0 else np.ones(len(centre))
    return stretch.astype(np.float32)
