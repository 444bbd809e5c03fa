"""Builds the band layout, a cell at a time. It needs no compiled kernel."""

import numpy as np

from adadist.common.arrays import Array
from adadist.common.settings import Progress
from adadist.engines.base.protocol import Parameters
from adadist.engines.base.rows import read_rows
from adadist.engines.sampled.bands import layout
from adadist.engines.sampled.bands.encode import encode
from adadist.engines.sampled.bands.layout import BAND, GROUP, LEADING, LINE, Rotation
from adadist.engines.sampled.bands.rotation import (
    BlockReflection,
    block_error,
    factors_of,
    mixing_matrix,
    reflect_in_turn,
    reflectors_for,
)
from adadist.engines.sampled.bands.spectrum import Spectrum, directions, robust_mean
from adadist.engines.sampled.partition import runs_of_cells
from adadist.kernels.exact import Points
from adadist.storage.sinks import Sink

_CENTRE_SAMPLE = 128
_BLOCK_VALUES, _LEAST_BLOCK = (
    1 << 17,
    64,
)  # a block's arrays stay in the cache, and its products are efficient
_COARSE_ERROR = 0.1  # what a high plane leaves of its band
_MOST_BYTES, _SPARE_BYTES = 1.5, 23  # a coordinate, and a point. Low planes beyond that are not stored
LINE_BYTES = LINE + 4  # with its word of stats


def plane_count(dimension: int) -> int:
    bands = -(-dimension // BAND)
    return int(np.clip((_MOST_BYTES * dimension + _SPARE_BYTES) // LINE_BYTES, bands, 2 * bands))


def build_bands(points: Points, spectrum: Spectrum, sink: Sink, progress: Progress) -> Parameters:
    reflectors = reflectors_for(spectrum.axes)
    rotation = Rotation(
        origin=spectrum.origin,
        order=spectrum.order.astype(np.int32),
        reflectors=reflectors,
        factors=factors_of(reflectors),
        signs=np.random.default_rng(0).choice(np.array([-1, 1], np.int8), BAND),
    )
    for name in ("origin", "order", "reflectors", "signs"):
        sink.append(name, getattr(rotation, name))
    writer = _CellWriter(points, rotation, spectrum, sink)
    for cells in runs_of_cells(points, 1, progress):
        writer.write(cells, progress)
    return {"layout": "bands", "cells": writer.cells, "unit": spectrum.unit}


def _padded(rows: Array) -> Array:
    return np.pad(rows, ((0, 0), (0, -rows.shape[1] % BAND)))


def _order_planes(residuals: Array) -> Array:
    """By the error that each takes off a usual bound, but the high planes in their bands' order."""
    energies = np.square(_padded(directions(residuals)[0])).reshape(len(residuals), -1, BAND).sum(axis=(0, 2))
    high_gains = np.maximum.accumulate(energies[::-1])[::-1]
    order = np.argsort(-np.concatenate([high_gains, energies * _COARSE_ERROR]), kind="stable")
    is_low, band = np.divmod(order, len(energies))
    kept = (is_low == 0) | (is_low.cumsum() <= plane_count(residuals.shape[1]) - len(energies))
    return np.stack([band, is_low], axis=1)[kept].astype(np.int64)


class _CellWriter:
    def __init__(self, points: Points, rotation: Rotation, spectrum: Spectrum, sink: Sink) -> None:
        self.points, self.rotation, self.sink = points, rotation, sink
        self.unit = spectrum.unit
        self.reflection = BlockReflection(rotation)
        self.mixing = mixing_matrix(rotation.signs)
        residuals = spectrum.residuals[:, rotation.order]
        self.reflection.apply(residuals)
        self.planes = _order_planes(residuals)
        self.cells = self.slots = 0
        sink.append("planes", self.planes)
        sink.append("starts", np.zeros(1, np.int64))

    def write(self, cells: list[Array], progress: Progress) -> None:
        samples = (read_rows(self.points, rows[:: -(-len(rows) // _CENTRE_SAMPLE)]) for rows in cells)
        centres = np.array([robust_mean(sample) for sample in samples])
        reflected = reflect_in_turn(self.rotation, centres - self.rotation.origin)
        self.sink.append(
            "centres", (_padded(reflected).reshape(-1, BAND) @ self.mixing).reshape(len(cells), -1)
        )
        count = len(self.points.vectors)
        for rows, centre, leading in zip(cells, centres, reflected[:, :LEADING], strict=True):
            self._write_cell(rows, centre, leading)
            progress("encoding", min(self.slots, count), count)

    def _write_cell(self, rows: Array, centre: Array, leading: Array) -> None:
        width = -(-len(rows) // GROUP) * GROUP
        lines = np.zeros((len(self.planes), width, LINE), np.uint8)
        stats = np.zeros((len(self.planes), width), np.uint32)
        outlines = np.empty((len(rows), LEADING + 1))
        step = max(_LEAST_BLOCK, _BLOCK_VALUES // len(centre))
        for first in range(0, len(rows), step):
            block = slice(first, min(first + step, len(rows)))
            mixed = self._rotate(rows[block], centre, outlines[block])
            encode(mixed, self.planes, lines[:, block], stats[:, block])
        lengths = np.linalg.norm(outlines, axis=1)
        rounding = block_error(*self.rotation.reflectors.shape) * lengths[:, None]
        box = np.zeros((3, LEADING + 1))
        box[layout.CENTRE, :LEADING] = leading
        box[layout.LOWEST] = (outlines - rounding).min(axis=0)
        box[layout.HIGHEST] = (outlines + rounding).max(axis=0)
        norms = np.where(lengths < layout.LARGEST_LENGTH * self.unit, lengths / self.unit, np.inf)

        self.cells += 1
        self.slots += width
        padding = (0, width - len(rows))
        self.sink.append("codes", lines.ravel())
        self.sink.append("stats", stats.ravel())
        self.sink.append("norms", np.pad(norms.astype(np.float32), padding))
        self.sink.append("rows", np.pad(rows.astype(np.int32), padding, constant_values=-1))
        self.sink.append("boxes", box[None])
        self.sink.append("starts", np.array([self.slots]))

    def _rotate(self, rows: Array, centre: Array, outlines: Array) -> Array:
        """The residuals, rotated and at length 1. `outlines` gets their leading coordinates and the rest's norm."""
        order = self.rotation.order
        residuals = self.points.vectors[rows].take(order, axis=1).astype(np.float64)
        if self.points.factors.size:
            residuals *= self.points.factors[rows, None]
        residuals -= centre[order]
        self.reflection.apply(residuals)
        outlines[:, :LEADING] = residuals[:, :LEADING]
        outlines[:, LEADING] = np.sqrt(np.einsum("ij,ij->i", residuals[:, LEADING:], residuals[:, LEADING:]))
        lengths = np.linalg.norm(outlines, axis=1, keepdims=True)
        unit_rows = np.zeros((len(rows), -(-len(order) // BAND) * BAND), np.float32)
        inverse = 1 / np.where(lengths > 0, lengths, 1)
        np.multiply(residuals, inverse, out=unit_rows[:, : len(order)], casting="same_kind")
        mixed: Array = (unit_rows.reshape(-1, BAND) @ self.mixing.astype(np.float32)).reshape(len(rows), -1)
        return mixed
