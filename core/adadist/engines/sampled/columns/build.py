"""Builds the column layout, a cell at a time."""

from typing import Any

import numpy as np

from adadist.common.arrays import Array
from adadist.common.settings import Progress
from adadist.engines.base.protocol import Parameters
from adadist.engines.base.rows import read_rows
from adadist.engines.sampled.columns import encode
from adadist.engines.sampled.columns.cells import CHUNK, SLOT, STAT_COUNT, Frame
from adadist.engines.sampled.columns.shape import column_stretches, principal_axes
from adadist.engines.sampled.partition import runs_of_cells
from adadist.kernels.exact import Points
from adadist.storage.sinks import Sink

_SAMPLE = 256  # points from which a cell's shape is judged


def code_dtype(p: float) -> np.dtype[Any]:
    return np.dtype(np.uint8 if p == 2 else np.int8 if p >= 1 else np.float32)


def build_columns(points: Points, sink: Sink, progress: Progress) -> Parameters:
    count = len(points.vectors)
    starts = np.zeros(3, np.int64)
    cells = 0
    sink.append("starts", starts[None])
    for run in runs_of_cells(points, code_dtype(points.p).itemsize, progress):
        for rows in run:
            starts += _write_cell(points, rows, sink)
            cells += 1
            sink.append("starts", starts[None])
            progress("encoding", min(int(starts[SLOT]), count), count)
    return {"layout": "columns", "cells": cells}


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
