"""One pass over a cell's codes, turned into intervals. docs/guarantee.md proves each bound used here.

A pass only ever narrows an interval, and a bound that overflowed to NaN is ignored.
"""

import math
from typing import NamedTuple

import numpy as np

from adadist.common.arrays import Array
from adadist.engines.base.refine import Candidates
from adadist.engines.sampled.columns.cells import (
    CHUNK,
    COARSE_ERROR,
    ERROR,
    MASS,
    NORM,
    PEAK,
    SCALE,
    TINY,
    Cell,
)
from adadist.engines.sampled.columns.float_scan import ORIGIN, ROUNDING, TARGET, WEIGHT, add_float_rows
from adadist.engines.sampled.columns.nibble_scan import add_nibble_rows
from adadist.engines.sampled.columns.sampling import (
    FINE,
    LOW_DEVIATION,
    LOW_VARIANCE,
    SAMPLE,
    Pass,
    bernstein,
    is_partial,
    thin_for_low_plane,
)
from adadist.engines.sampled.columns.scratch import Sampler, Scratch
from adadist.engines.sampled.columns.weights import round_weights
from adadist.kernels.exact import reduced_of
from adadist.kernels.jit import by_dtype, inline, step

_STORED = 1e-6  # covers float32 rounding of the stored norms and scales, and of u
_SKEW = 4e-6  # covers that of the axes, which leaves them not quite orthonormal
_LARGEST_LOW = 8  # a low nibble's size
_SMALLEST_POWER = 1e-37  # what a float32 power can lose to underflow


class Rounded(NamedTuple):
    """How the weights of a nibble pass were rounded."""

    one_step: float  # the value of one step
    lost: float  # the ℓ2 norm of what rounding changed
    low_lost: float  # the same for a sample's low plane, which has weights of its own


class _Weights(NamedTuple):
    """The weights 1 / π_j of a pass, summed up for its rounding allowance."""

    drawn_mass: float  # Σ |u_j|^p / π_j
    largest: float
    total: float


@inline
def _narrow(candidates: Candidates, i: int, estimate: float, lower: float, upper: float) -> None:
    candidates.estimate[i] = estimate if abs(estimate) < np.inf else candidates.estimate[i]
    candidates.lower[i] = lower if lower > candidates.lower[i] else candidates.lower[i]
    candidates.upper[i] = upper if upper < candidates.upper[i] else candidates.upper[i]


@inline
def first_guess(own: float, norm: float, p: float) -> float:
    """The reduced distance if u and r were orthogonal, from their norms (p-th powers for p < 1). Steers cost."""
    if p == 2.0:
        return own * own + norm * norm
    if p >= 1.0:
        return math.sqrt(own * own + norm * norm)
    return float(max(own, norm) + (2 ** (p / 2) - 1) * min(own, norm))


@inline
def norm_terms(cell: Cell) -> tuple[float, float]:
    """u's counterpart of the NORM stat, and the unit of that stat."""
    return (cell.mass ** (1 / cell.p), cell.unit) if cell.p >= 1.0 else (cell.mass, cell.unit**cell.p)


@inline
def _axes_allowance(cell: Cell, i: int) -> float:
    """For the rounding of the axes, and the underflow of point i's coordinates along them."""
    return float(_SKEW * (cell.base[i] + cell.along) + (TINY * cell.unit) ** 2)


@step
def triangle_bounds(cell: Cell, candidates: Candidates) -> None:
    """Begin each interval from the triangle inequality, which reads no codes."""
    norms = cell.stats[NORM]
    own, unit = norm_terms(cell)
    for i in range(cell.width):
        norm = norms[i] * unit
        slack = _STORED * (own + norm) + TINY * unit
        lower = abs(own - norm) - slack
        lower = lower if lower > 0 else 0.0
        upper = own + norm + slack
        if cell.p == 2.0:
            skew = _axes_allowance(cell, i)
            lower = lower * lower + cell.base[i] - skew
            upper = upper * upper + cell.base[i] + skew
        candidates.estimate[i] = first_guess(own, norm, cell.p) + cell.base[i]
        candidates.lower[i] = lower if lower > 0 else 0.0
        candidates.upper[i] = upper
    for i in range(cell.width - CHUNK, cell.width):
        candidates.lower[i] = candidates.lower[i] if candidates.rows[i] >= 0 else np.nan


@step
def nibble_bounds(cell: Cell, read: Pass, sums: Array, rounded: Rounded, candidates: Candidates) -> None:
    """p = 2: ‖u − r‖² = U + ‖r‖² − 2⟨u, y⟩ − 2⟨u, r − y⟩, the last term bounded by Cauchy–Schwarz."""
    unit, mass = cell.unit, cell.mass
    own = math.sqrt(mass)
    norms, scales, peaks = cell.stats[NORM], cell.stats[SCALE], cell.stats[PEAK]
    errors = cell.stats[ERROR if read.kind in (SAMPLE, FINE) else COARSE_ERROR]
    coarse_errors = cell.stats[COARSE_ERROR]
    lost = math.sqrt(rounded.lost**2 + read.omitted * mass)  # the two concern different coordinates
    for i in range(cell.width):
        norm, error = norms[i] * unit, errors[i] * unit
        decoded = (norm + error) * (1 + _STORED)
        apart = mass + norm * norm
        radius = 2 * (own * error + lost * decoded) + _STORED * apart + _axes_allowance(cell, i)
        if read.kind == SAMPLE:
            low_part = coarse_errors[i] * unit + error
            variance = 4 * read.variance * mass * (decoded * decoded + LOW_VARIANCE * low_part * low_part)
            deviation = (
                2 * read.deviation * own * unit * (peaks[i] + LOW_DEVIATION * _LARGEST_LOW * scales[i])
            )
            radius += bernstein(variance, deviation, read.log_inv_delta)
            radius += 2 * (lost + rounded.low_lost) * low_part
        estimate = cell.base[i] + apart - 2 * rounded.one_step * unit * scales[i] * sums[i]
        _narrow(candidates, i, estimate, estimate - radius, estimate + radius)


@step
def _nibble_pass(codes: Array, cell: Cell, read: Pass, scratch: Scratch, candidates: Candidates) -> int:
    sampler, rows, integers = scratch.sampler, scratch.rows, scratch.sums.integers
    sums = scratch.sums.totals[: cell.width]
    low_plane = codes[codes.size // 2 :]
    count, one_step, lost = round_weights(cell, sampler, read.size, rows)
    if read.kind == FINE:
        add_nibble_rows(low_plane, rows.starts, rows.integer_weights, count, 1.0, integers, sums)
    else:
        for i in range(cell.width):
            sums[i] = 0
        add_nibble_rows(codes, rows.starts, rows.integer_weights, count, 16.0, integers, sums)
    low_lost = 0.0
    if read.kind == SAMPLE:
        low_count, low_step, low_lost = round_weights(
            cell, sampler, thin_for_low_plane(sampler, read.size), rows
        )
        factor = low_step / one_step if low_count else 0.0
        add_nibble_rows(low_plane, rows.starts, rows.integer_weights, low_count, factor, integers, sums)
        count += low_count
    nibble_bounds(cell, read, sums, Rounded(one_step, lost, low_lost), candidates)
    return count * cell.width // 2


@step
def _sum_weights(cell: Cell, read: Pass, sampler: Sampler) -> _Weights:
    drawn_mass = total = 0.0
    largest = 1.0
    for c in range(read.size):
        largest = max(largest, sampler.weights[c])
        total += sampler.weights[c]
    for c in range(read.size if is_partial(read) else 0):
        drawn_mass += sampler.weights[c] * sampler.shares[sampler.drawn[c]] * cell.mass
    return _Weights(drawn_mass, largest, total)


@inline
def _query_side_error(cell: Cell, read: Pass) -> float:
    """For p ≤ 1, where the error of a partial pass depends on the query alone."""
    mass = cell.mass
    sampling = bernstein(read.variance * mass * mass, read.deviation * mass, read.log_inv_delta)
    return sampling + read.omitted * mass


@inline
def _byte_unit(cell: Cell) -> float:
    """In this unit no value exceeds 1, so float32 cannot overflow."""
    return float(max(cell.mass ** (1 / cell.p), cell.unit))


@inline
def _byte_bounds(cell: Cell, p: float, read: Pass, weights: _Weights, sums: Array, out: Candidates) -> None:
    unit, mass = cell.unit, cell.mass
    own = mass ** (1 / p)
    sum_unit = _byte_unit(cell) ** p
    mass_unit = unit**p
    peak_unit = math.sqrt(mass_unit)
    floor = TINY * sum_unit * (weights.total + 1)
    shared = _query_side_error(cell, read)
    norms, errors, masses, peaks = cell.stats[NORM], cell.stats[ERROR], cell.stats[MASS], cell.stats[PEAK]
    for i in range(cell.width):
        estimate = sums[i] * sum_unit
        radius = ROUNDING * estimate + floor
        if is_partial(read):
            point_mass = masses[i] * mass_unit
            peak = peaks[i] * peak_unit
            sizes = 2 * weights.drawn_mass + 3 * min(
                weights.largest * point_mass, weights.total * peak * peak
            )
            radius = ROUNDING * (sizes + point_mass) + floor
            if p == 1.0:
                estimate += point_mass
                radius += shared
            else:
                estimate += point_mass + mass - weights.drawn_mass
                product = mass * (point_mass * (1 + _STORED) + floor)
                deviation = 2 * read.deviation * math.sqrt(mass) * peak
                radius += bernstein(4 * read.variance * product, deviation, read.log_inv_delta)
                radius += 2 * math.sqrt(read.omitted * product)
        coding = errors[i] * unit + _STORED * (own + norms[i] * unit)
        lower = reduced_of(estimate - radius, p) - coding
        upper = reduced_of(estimate + radius, p) + coding
        _narrow(out, i, reduced_of(estimate, p), lower, upper)


@step
def _byte_pass(codes: Array, cell: Cell, read: Pass, scratch: Scratch, candidates: Candidates) -> int:
    """1 ≤ p < 2: bound ‖u − y‖_p, then widen by the coding error, by Minkowski's inequality."""
    sampler, rows, sums = scratch
    p, width = cell.p, cell.width
    unit = _byte_unit(cell)
    for c in range(read.size):
        j = sampler.drawn[c]
        stretch = np.float64(cell.stretch[j])
        rows.starts[c] = j * width
        rows.terms[c, WEIGHT] = sampler.weights[c] * stretch
        rows.terms[c, TARGET] = cell.residual[j] / (stretch * unit)
        rows.terms[c, ORIGIN] = 0
    for c in range(0 if p == 1.0 else read.size):
        rows.terms[c, WEIGHT] = sampler.weights[c] * np.float64(cell.stretch[sampler.drawn[c]]) ** p
    for i in range(width):
        sums.scales[i] = cell.stats[SCALE, i] * (cell.unit / unit)
    add_float_rows(codes, rows, read.size, p, is_partial(read), sums, width)

    weights = _sum_weights(cell, read, sampler)
    if p == 1.0:  # a copy of its own, free of powers
        _byte_bounds(cell, 1.0, read, weights, sums.totals, candidates)
    else:
        _byte_bounds(cell, p, read, weights, sums.totals, candidates)
    return read.size * width


@step
def _float_pass(codes: Array, cell: Cell, read: Pass, scratch: Scratch, candidates: Candidates) -> int:
    """p < 1: the rows hold x itself, so only sampling and rounding widen the interval."""
    sampler, rows, sums = scratch
    width = cell.width
    for c in range(read.size):
        j = sampler.drawn[c]
        rows.starts[c] = j * width
        rows.terms[c, WEIGHT] = sampler.weights[c]
        rows.terms[c, TARGET] = cell.query[j]
        rows.terms[c, ORIGIN] = cell.centre[j]
    for i in range(width):
        sums.scales[i] = 1
    add_float_rows(codes, rows, read.size, cell.p, is_partial(read), sums, width)

    weights = _sum_weights(cell, read, sampler)
    norms = cell.stats[NORM]
    mass_unit = cell.unit**cell.p
    floor = _SMALLEST_POWER * weights.total + TINY * (mass_unit + cell.mass * weights.total)
    shared = _query_side_error(cell, read)
    for i in range(width):
        estimate = sums.totals[i] if abs(sums.totals[i]) < np.inf else np.nan
        radius = ROUNDING * estimate + floor
        if is_partial(read):
            point_mass = norms[i] * mass_unit
            sizes = weights.drawn_mass + 2 * min(weights.largest * point_mass, weights.total * mass_unit)
            estimate += point_mass
            radius = shared + ROUNDING * (sizes + point_mass) + floor
        _narrow(candidates, i, estimate, estimate - radius, estimate + radius)
    return 4 * read.size * width


# Returns the bytes it read.
read_codes = by_dtype(uint8=_nibble_pass, int8=_byte_pass, float32=_float_pass)
