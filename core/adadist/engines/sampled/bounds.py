"""One pass over a cell's codes, turned into intervals. docs/guarantee.md proves each bound used here.

A pass only ever narrows an interval, and a bound that overflowed to NaN is ignored.
"""

import math

import numpy as np

from adadist.common.arrays import Array
from adadist.engines.base.refine import Candidates
from adadist.engines.sampled.cells import (
    CHUNK,
    COARSE_ERROR,
    ERROR,
    MASS,
    NORM,
    PEAK,
    SCALE,
    TINY,
    Cell,
    Scratch,
)
from adadist.engines.sampled.float_scan import ROUNDING, add_float_rows
from adadist.engines.sampled.nibble_scan import add_nibble_rows
from adadist.engines.sampled.sampling import Draw, bernstein
from adadist.kernels.exact import level_of
from adadist.kernels.jit import by_dtype, inline, step

# The kinds of pass. The first two read some coordinates: by chance, or those where the query is largest.
# At p = 2, TRIMMED and COARSE read only the high nibbles, and FINE adds the low ones to COARSE's sums.
SAMPLE, TRIMMED, COARSE, FINE = 0, 1, 2, 3

_STORED = 1e-6  # covers float32 rounding of the stored norms and scales, and of u
_SKEW = 4e-6  # covers that of the axes, which leaves them not quite orthonormal


@inline
def _narrow(span: Candidates, i: int, estimate: float, lower: float, upper: float) -> None:
    span.estimate[i] = estimate if abs(estimate) < np.inf else span.estimate[i]
    span.lower[i] = lower if lower > span.lower[i] else span.lower[i]
    span.upper[i] = upper if upper < span.upper[i] else span.upper[i]


@inline
def first_guess(own: float, norm: float, p: float) -> float:
    """The level if u and r were orthogonal, from their norms (p-th powers for p < 1). Steers cost only."""
    if p == 2.0:
        return own * own + norm * norm
    return (
        math.sqrt(own * own + norm * norm)
        if p >= 1.0
        else max(own, norm) + (2 ** (p / 2) - 1) * min(own, norm)
    )


@inline
def norm_terms(cell: Cell, p: float) -> tuple[float, float]:
    """u's counterpart of the NORM stat, and the unit of that stat."""
    return (cell.mass ** (1 / p), cell.unit) if p >= 1.0 else (cell.mass, cell.unit**p)


@step
def triangle_bounds(cell: Cell, p: float, span: Candidates) -> None:
    """Begin each interval from the triangle inequality, which reads no codes."""
    norms, (own, unit) = cell.stats[NORM], norm_terms(cell, p)
    for i in range(cell.width):
        norm = norms[i] * unit
        slack = _STORED * (own + norm) + TINY * unit
        lower, upper = abs(own - norm) - slack, own + norm + slack
        lower = lower if lower > 0 else 0.0
        if p == 2.0:
            skew = _SKEW * (cell.base[i] + cell.along)
            lower, upper = lower * lower + cell.base[i] - skew, upper * upper + cell.base[i] + skew
        span.estimate[i] = first_guess(own, norm, p) + cell.base[i]
        span.lower[i], span.upper[i] = lower if lower > 0 else 0.0, upper
    for i in range(cell.width - CHUNK, cell.width):
        span.lower[i] = span.lower[i] if span.rows[i] >= 0 else np.nan


@step
def _round_weights(cell: Cell, scratch: Scratch, size: int) -> tuple[int, float, float]:
    """List rows with 8-bit weights for u_j / π_j. A row too heavy for 8 bits is listed several times.

    Returns the length of the list, the value of one step, and the ℓ2 norm of what rounding changed.
    """
    drawn, weights, stretch, steps = scratch.drawn, scratch.picked[0], scratch.picked[1], scratch.picked[2]
    if size == cell.stretch.size:  # the same as below, but in vector instructions
        for j in range(size):
            weights[j], stretch[j] = scratch.weights[j] * scratch.offset[j], cell.stretch[j]
    else:
        for c in range(size):
            weights[c], stretch[c] = scratch.weights[c] * scratch.offset[drawn[c]], cell.stretch[drawn[c]]
    squares, heaviest, weight_sum = 0.0, np.int64(0), 0.0
    for c in range(size):
        stretched = abs(weights[c]) * stretch[c]
        squares += weights[c] * weights[c]
        weight_sum += stretched
        heaviest = np.maximum(
            heaviest, np.float64(stretched).view(np.int64)
        )  # the integer maximum vectorises
    if weight_sum == 0:
        return 0, 0.0, 0.0
    # The last term keeps the list shorter than 3d.
    largest = min(np.int64(heaviest).view(np.float64), 4 * math.sqrt(squares / size))
    one, lost = max(largest, weight_sum / cell.stretch.size) / 127, 0.0
    for c in range(size):
        steps[c] = np.rint(weights[c] * stretch[c] * (1 / one))
        lost += (steps[c] * one / stretch[c] - weights[c]) ** 2
    starts, small, count = scratch.starts, scratch.bytes, np.uint64(0)
    for c in range(size):
        left, start = np.int64(steps[c]), drawn[c] * (cell.width // 2)
        while abs(left) > 127:
            part = 127 if left > 0 else -127
            starts[count], small[count] = start, part
            count, left = count + np.uint64(1), left - part
        starts[count], small[count] = start, left
        count += np.uint64(left != 0)
    return np.int64(count).item(), one, math.sqrt(lost)


@step
def _nibble_pass(
    codes: Array, cell: Cell, query: Array, p: float, kind: int, draw: Draw, log_inv_delta: float,
    scratch: Scratch, span: Candidates,
) -> int:  # fmt: skip
    """p = 2: ‖u − r‖² = U + ‖r‖² − 2⟨u, y⟩ − 2⟨u, r − y⟩, the last term bounded by Cauchy–Schwarz."""
    width, unit, sums = cell.width, cell.unit, scratch.sums[: cell.width]
    count, one, lost = _round_weights(cell, scratch, draw.size)
    if kind != FINE:
        for i in range(width):
            sums[i] = 0
        add_nibble_rows(codes, scratch.starts, scratch.bytes, count, 16.0, scratch.integers, sums)
    if kind in (SAMPLE, FINE):
        low = codes[codes.size // 2 :]
        add_nibble_rows(low, scratch.starts, scratch.bytes, count, 1.0, scratch.integers, sums)

    mass, base, own, floor = (
        cell.mass,
        cell.base,
        math.sqrt(cell.mass),
        (TINY * unit) ** 2 + _SKEW * cell.along,
    )
    norms, scales, peaks = cell.stats[NORM], cell.stats[SCALE], cell.stats[PEAK]
    errors = cell.stats[ERROR if kind in (SAMPLE, FINE) else COARSE_ERROR]
    lost = math.sqrt(lost * lost + draw.omitted * mass)  # the two concern different coordinates
    for i in range(width):
        norm, error = norms[i] * unit, errors[i] * unit
        decoded, apart = (norm + error) * (1 + _STORED), mass + norm * norm
        radius = 2 * (own * error + lost * decoded) + _STORED * apart + _SKEW * base[i] + floor
        if kind == SAMPLE:
            variance = 4 * draw.variance * mass * decoded * decoded
            radius += bernstein(variance, 2 * draw.deviation * own * unit * peaks[i], log_inv_delta)
        estimate = base[i] + apart - 2 * one * unit * scales[i] * sums[i]
        _narrow(span, i, estimate, estimate - radius, estimate + radius)
    return count * width // (1 if kind == SAMPLE else 2)


@inline
def _byte_bounds(
    cell: Cell, p: float, kind: int, draw: Draw, log_inv_delta: float, sums: Array, common: float,
    weighing: tuple[float, float, float], span: Candidates,
) -> None:  # fmt: skip
    (drawn_mass, heaviest, weight_sum), unit, mass = weighing, cell.unit, cell.mass
    own, sum_unit, mass_unit = mass ** (1 / p), common**p, unit**p
    floor, peak_unit = TINY * sum_unit * (weight_sum + 1), math.sqrt(mass_unit)
    norms, errors, masses, peaks = cell.stats[NORM], cell.stats[ERROR], cell.stats[MASS], cell.stats[PEAK]
    shared = (
        bernstein(draw.variance * mass * mass, draw.deviation * mass, log_inv_delta) + draw.omitted * mass
    )
    for i in range(cell.width):
        estimate = sums[i] * sum_unit
        radius = ROUNDING * estimate + floor
        if kind <= TRIMMED:
            point_mass, peak = masses[i] * mass_unit, peaks[i] * peak_unit
            sizes = 2 * drawn_mass + 3 * min(heaviest * point_mass, weight_sum * peak * peak)
            radius = ROUNDING * (sizes + point_mass) + floor
            if p == 1.0:
                estimate += point_mass
                radius += shared
            else:
                estimate += point_mass + mass - drawn_mass
                variance = 4 * draw.variance * mass * (point_mass * (1 + _STORED) + floor)
                radius += bernstein(variance, 2 * draw.deviation * math.sqrt(mass) * peak, log_inv_delta)
                radius += 2 * math.sqrt(draw.omitted * mass * (point_mass * (1 + _STORED) + floor))
        coding = errors[i] * unit + _STORED * (own + norms[i] * unit)
        lower, upper = level_of(estimate - radius, p) - coding, level_of(estimate + radius, p) + coding
        _narrow(span, i, level_of(estimate, p), lower, upper)


@step
def _byte_pass(
    codes: Array, cell: Cell, query: Array, p: float, kind: int, draw: Draw, log_inv_delta: float,
    scratch: Scratch, span: Candidates,
) -> int:  # fmt: skip
    """1 ≤ p < 2: bound ‖u − y‖_p, then widen by the coding error, by Minkowski's inequality."""
    width, unit, mass, sums = cell.width, cell.unit, cell.mass, scratch.sums[: cell.width]
    common = max(mass ** (1 / p), unit)  # in this unit no value exceeds 1, so float32 cannot overflow
    drawn_mass, heaviest, weight_sum = 0.0, 1.0, 0.0
    for c in range(draw.size):
        j, weight = scratch.drawn[c], scratch.weights[c]
        stretch = np.float64(cell.stretch[j])
        scratch.starts[c] = j * width
        scratch.terms[c, 0] = weight * stretch
        scratch.terms[c, 1], scratch.terms[c, 2] = scratch.offset[j] / (stretch * common), 0
        heaviest, weight_sum = max(heaviest, weight), weight_sum + weight
        if kind <= TRIMMED:
            drawn_mass += weight * scratch.shares[j] * mass
    for c in range(0 if p == 1.0 else draw.size):
        scratch.terms[c, 0] = scratch.weights[c] * np.float64(cell.stretch[scratch.drawn[c]]) ** p
    for i in range(width):
        scratch.scales[i] = cell.stats[SCALE, i] * (unit / common)
    add_float_rows(
        codes, scratch.scales, scratch.starts, scratch.terms, draw.size, p, kind <= TRIMMED,
        scratch.floats[:width], sums,
    )  # fmt: skip

    weighing = drawn_mass, heaviest, weight_sum
    if p == 1.0:  # a copy of its own, free of powers
        _byte_bounds(cell, 1.0, kind, draw, log_inv_delta, sums, common, weighing, span)
    else:
        _byte_bounds(cell, p, kind, draw, log_inv_delta, sums, common, weighing, span)
    return draw.size * width


@step
def _float_pass(
    codes: Array, cell: Cell, query: Array, p: float, kind: int, draw: Draw, log_inv_delta: float,
    scratch: Scratch, span: Candidates,
) -> int:  # fmt: skip
    """p < 1: the rows hold x itself, so only sampling and rounding widen the interval."""
    width, mass, sums = cell.width, cell.mass, scratch.sums[: cell.width]
    drawn_mass, heaviest, weight_sum = 0.0, 1.0, 0.0
    for c in range(draw.size):
        j, weight = scratch.drawn[c], scratch.weights[c]
        scratch.starts[c] = j * width
        scratch.terms[c, 0], scratch.terms[c, 1], scratch.terms[c, 2] = weight, query[j], cell.centre[j]
        heaviest, weight_sum = max(heaviest, weight), weight_sum + weight
        if kind <= TRIMMED:
            drawn_mass += weight * scratch.shares[j] * mass
    for i in range(width):
        scratch.scales[i] = 1
    add_float_rows(
        codes, scratch.scales, scratch.starts, scratch.terms, draw.size, p, kind <= TRIMMED,
        scratch.floats[:width], sums,
    )  # fmt: skip

    norms, mass_unit = cell.stats[NORM], cell.unit**p
    floor = 1e-37 * weight_sum + TINY * (mass_unit + mass * weight_sum)
    shared = (
        bernstein(draw.variance * mass * mass, draw.deviation * mass, log_inv_delta) + draw.omitted * mass
    )
    for i in range(width):
        estimate = sums[i] if abs(sums[i]) < np.inf else np.nan
        radius = ROUNDING * estimate + floor
        if kind <= TRIMMED:
            point_mass = norms[i] * mass_unit
            sizes = drawn_mass + 2 * min(heaviest * point_mass, weight_sum * mass_unit)
            estimate, radius = estimate + point_mass, shared + ROUNDING * (sizes + point_mass) + floor
        _narrow(span, i, estimate, estimate - radius, estimate + radius)
    return 4 * draw.size * width


# Returns the bytes it read.
read_codes = by_dtype(uint8=_nibble_pass, int8=_byte_pass, float32=_float_pass)
