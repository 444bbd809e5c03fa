"""Writes one cell of the sampled engine, in the layout that `cells` describes."""

import numpy as np

from adadist.common.arrays import Array
from adadist.engines.sampled.columns.axes import remove_axis
from adadist.engines.sampled.columns.cells import (
    CHUNK,
    COARSE_ERROR,
    ERROR,
    MASS,
    NORM,
    PEAK,
    SCALE,
    STAT_COUNT,
    TINY,
    Frame,
)
from adadist.kernels.exact import Points, power_sum
from adadist.kernels.jit import kernel, step


@kernel
def centre_and_unit(points: Points, rows: Array, centre: Array) -> float:
    """Write the mean of the rows to `centre`, and return the largest |x_j − centre_j|."""
    size = centre.size
    sums, lows, highs = np.zeros(size), np.full(size, np.inf), np.full(size, -np.inf)
    for row in rows:
        vector = points.vectors[row]
        factor = points.factors[row] if points.factors.size > 0 else 1.0
        for j in range(size):
            value = vector[j] * factor
            sums[j] += value
            lows[j] = value if value < lows[j] else lows[j]
            highs[j] = value if value > highs[j] else highs[j]
    unit = 0.0
    for j in range(size):
        centre[j] = min(max(sums[j] / rows.size, lows[j]), highs[j])
        unit = max(unit, highs[j] - centre[j], centre[j] - lows[j])
    return unit if unit > 0 else 1.0


@step
def _norm(values: Array, zeros: Array, p: float) -> float:
    return float(power_sum(values, 1.0, zeros, p, values) ** (1 / max(p, 1.0)))


@step
def _rounded_up(value: float) -> float:
    return value * (1 + 1e-6) + TINY


@kernel
def quantise(points: Points, rows: Array, frame: Frame, codes: Array, stats: Array) -> None:
    """Write each row's 8-bit codes, point-major, and its column of `stats`. Below p = 1, only the norm."""
    centre, axes, stretch, unit = frame
    size = centre.size
    p = points.p
    residual, decoded, coarse, zeros = np.empty(size), np.empty(size), np.empty(size), np.zeros(size)
    inverse_stretch = 1 / stretch.astype(np.float64)
    # Two nibbles in −8…7 reach from −136 to 119.
    top, bottom = (119.0, 136.0) if p == 2.0 else (127.0, 127.0)
    for i in range(rows.size):
        vector = points.vectors[rows[i]]
        factor = points.factors[rows[i]] if points.factors.size > 0 else 1.0
        for j in range(size):
            residual[j] = (vector[j] * factor - centre[j]) * (1 / unit)
        for k in range(len(axes)):
            stats[STAT_COUNT + k, i] = remove_axis(residual, axes[k])[0]
        stats[NORM, i] = _norm(residual, zeros, p)
        if p < 1.0:
            continue
        needed = TINY
        for j in range(size):
            value = residual[j] * inverse_stretch[j]
            needed = max(needed, max(value * (1 / top), value * (-1 / bottom)))
        stats[SCALE, i] = needed
        scale = np.float64(stats[SCALE, i])
        row_codes = codes[i]
        for j in range(size):
            code = np.rint(residual[j] * inverse_stretch[j] * (1 / scale))
            row_codes[j] = np.int16(code)
            decoded[j] = code * scale * stretch[j]
            coarse[j] = residual[j] - 16 * np.floor((code + 8) / 16) * scale * stretch[j]
            residual[j] -= decoded[j]
        peak = 0.0
        for j in range(size):
            peak = max(peak, abs(decoded[j]))
        stats[ERROR, i] = _rounded_up(_norm(residual, zeros, p))
        stats[COARSE_ERROR, i] = _rounded_up(_norm(coarse, zeros, p))
        stats[MASS, i] = power_sum(decoded, 1.0, zeros, p, decoded)
        stats[PEAK, i] = _rounded_up(peak ** (p / 2))


@kernel
def pack_nibbles(codes: Array, planes: Array, first: int) -> None:
    """Write a chunk's codes into the (2, d, width / 2) planes, from slot `first` on."""
    half = CHUNK // 2
    for j in range(codes.shape[1]):
        high, low = planes[0, j, first // 2 :], planes[1, j, first // 2 :]
        for b in range(half):
            left, right = codes[b, j] + 136, codes[half + b, j] + 136
            high[b] = (left >> 4) | (right & 0xF0)
            low[b] = (left & 0x0F) | ((right & 0x0F) << 4)
