"""Picks the coordinates of one pass, and bounds the error that leaving out the rest can cause.

Chances are whole multiples of 2^-16, rounded up, so a 16-bit random number realises them exactly.
Every pass takes new numbers: what an earlier cell found steers the next one, so they cannot share any.
"""

import math
from typing import NamedTuple

import numpy as np

from adadist.engines.sampled.columns.cells import Cell
from adadist.engines.sampled.columns.scratch import Sampler
from adadist.kernels.heap import list_flagged
from adadist.kernels.jit import inline, step
from adadist.kernels.power import abs_power
from adadist.kernels.random import fill_random
from adadist.kernels.simd import load8, store

# The kinds of pass. SAMPLE and TRIMMED read some coordinates: by chance, or those where the query is largest.
# At p = 2, TRIMMED and COARSE read only the high nibbles, and FINE adds the low ones to COARSE's sums.
NO_PASS, SAMPLE, TRIMMED, COARSE, FINE = range(5)

# At p = 2 the low nibbles are drawn with λ and W this many times as large. Any factors above 1 are sound.
LOW_VARIANCE, LOW_DEVIATION = 6.0, 4.0
_USUAL_LOW_NORM, _USUAL_LOW_PEAK = 0.17, 1 / 16  # beside the whole code's

_ALWAYS = 65536
_SAFETY = 1.0001  # covers float32 rounding in the shares and chances
_UNDERFLOW = 1e-30  # covers shares too small for float32
_DEVIATION_SHARE = 0.12  # of the error budget, given to Bernstein's M term; about the cheapest split
_NEWTON_STEPS = 3


class Pass(NamedTuple):
    """One reading of a cell's codes. Its coordinates are in the sampler.

    With U = ‖u‖_p^p, for p > 1: V = 4 · variance · U · Y and M = 2 · deviation · √U · ‖y‖_∞^(p/2).
    At p = 2 both gain a term for the low nibbles. For p ≤ 1: V = variance · U² and M = deviation · U.
    """

    kind: int
    size: int  # how many coordinates
    variance: float
    deviation: float
    log_inv_delta: float  # L: the bound may fail with probability 2 · exp(−L) for each point
    omitted: float  # the share of U in coordinates that were left out on purpose, not by chance


@inline
def fixed_pass(kind: int, size: int, omitted: float) -> Pass:
    """A pass that involves no chance."""
    return Pass(kind, size, variance=0.0, deviation=0.0, log_inv_delta=0.0, omitted=omitted)


@inline
def is_partial(read: Pass) -> bool:
    return read.kind in (SAMPLE, TRIMMED)


@inline
def bernstein(variance: float, deviation: float, log_inv_delta: float) -> float:
    """The t that a sum of independent terms strays beyond with probability 2 · exp(−log_inv_delta) at most."""
    third = deviation * log_inv_delta * (1 / 3)
    return third + math.sqrt(third * third + 2 * variance * log_inv_delta)


@step
def set_shares(sampler: Sampler, cell: Cell) -> None:
    residual, shares = cell.residual, sampler.shares
    if cell.p == 2.0:
        for j in range(residual.size):
            shares[j] = residual[j] * residual[j] * (1 / cell.mass)
        return
    powers = sampler.weights  # free until the draw
    for j in range(0, residual.size - 7, 8):
        store(powers, j, abs_power(load8(residual, j), cell.p))
    for j in range(residual.size & ~7, residual.size):
        powers[j] = abs(residual[j]) ** cell.p
    for j in range(residual.size):
        shares[j] = powers[j] * (1 / cell.mass)


@inline
def _threshold(chance: np.float32) -> np.int32:
    scaled = chance * np.float32(_ALWAYS * _SAFETY) + np.float32(1)
    return np.int32(scaled if scaled < np.float32(_ALWAYS) else np.float32(_ALWAYS))


@inline
def _threshold_above_one(share: np.float32, variance: np.float32, inverse_deviation: np.float32) -> np.int32:
    """π = max(a / (a + λ), √a / W), so that a · (1/π − 1) ≤ λ and √a / π ≤ W."""
    for_variance = share / (share + variance)
    for_deviation = np.sqrt(share) * inverse_deviation
    return _threshold(for_variance if for_variance > for_deviation else for_deviation)


@step
def _chances_above_one(
    sampler: Sampler, cell: Cell, precision: float, spike: float, log_inv_delta: float
) -> tuple[float, float]:
    has_low = cell.p == 2.0
    allowed = precision**2 * (1 - 2 * _DEVIATION_SHARE) / (2 * log_inv_delta)
    variance = np.float32(allowed / (1 + has_low * LOW_VARIANCE * _USUAL_LOW_NORM**2))
    deviation = 3 * _DEVIATION_SHARE * precision / (log_inv_delta * spike)
    deviation /= 1 + has_low * LOW_DEVIATION * _USUAL_LOW_PEAK
    inverse = np.float32(1 / deviation)
    shares, thresholds, low_thresholds = sampler.shares, sampler.thresholds, sampler.low_thresholds
    for j in range(shares.size):
        thresholds[j] = _threshold_above_one(shares[j], variance, inverse)
    low_variance, low_inverse = variance * np.float32(LOW_VARIANCE), inverse / np.float32(LOW_DEVIATION)
    for j in range(shares.size if has_low else 0):
        # A stretched coordinate's low nibble is worth that much more.
        low_thresholds[j] = _threshold_above_one(shares[j], low_variance, low_inverse * cell.stretch[j])
        thresholds[j] = np.maximum(thresholds[j], low_thresholds[j])
    return np.float64(variance), deviation


@step
def _chances_up_to_one(sampler: Sampler, precision: float, log_inv_delta: float) -> tuple[float, float]:
    """π = a / W, with W from a few Newton steps towards an error of `precision` · U."""
    shares, thresholds = sampler.shares, sampler.thresholds
    deviation = 1.5 * precision / log_inv_delta  # what the M term alone would allow
    for _ in range(_NEWTON_STEPS):
        limit = np.float32(deviation)
        mass = squares = np.float32(0)
        for j in range(shares.size):
            share = shares[j] if shares[j] < limit else np.float32(0)
            mass += share
            squares += share * share
        allowed = precision**2 / (2 * log_inv_delta)
        deviation = (allowed + np.float64(squares)) / (np.float64(mass) + precision / 3)
    inverse = np.float32(1 / deviation)
    for j in range(shares.size):
        thresholds[j] = _threshold(shares[j] * inverse)
    variance = 0.0
    for j in range(shares.size):
        variance += np.float64(shares[j]) ** 2 * (_ALWAYS / thresholds[j] - 1)
    return variance * _SAFETY + _UNDERFLOW, deviation


@step
def set_chances(sampler: Sampler, cell: Cell, precision: float, spike: float, log_inv_delta: float) -> Pass:
    """Fix each coordinate's chance, before anything is drawn. The pass's `size` is the number expected."""
    if cell.p > 1.0:
        variance, deviation = _chances_above_one(sampler, cell, precision, spike, log_inv_delta)
    else:
        variance, deviation = _chances_up_to_one(sampler, precision, log_inv_delta)
    thresholds = sampler.thresholds
    expected = 0
    for j in range(thresholds.size):
        expected += thresholds[j]
    return Pass(SAMPLE, expected // _ALWAYS, variance, deviation, log_inv_delta, omitted=0.0)


@step
def draw_coordinates(sampler: Sampler, planned: Pass) -> Pass:
    """Keep each coordinate with its chance, independently, and weigh it by the inverse."""
    thresholds, flags = sampler.thresholds, sampler.flags
    fill_random(sampler.state, sampler.random_bits)
    numbers = sampler.random_bits.view(np.uint16)
    for j in range(thresholds.size):
        flags[j] = numbers[j] < thresholds[j]
    count = list_flagged(flags, thresholds.size, sampler.drawn)
    for c in range(count):
        sampler.weights[c] = _ALWAYS / thresholds[sampler.drawn[c]]
    return Pass(planned.kind, count, planned.variance, planned.deviation, planned.log_inv_delta, omitted=0.0)


@step
def thin_for_low_plane(sampler: Sampler, size: int) -> int:
    """Of the `size` coordinates drawn, keep those whose random number meets the low plane's threshold too."""
    numbers = sampler.random_bits.view(np.uint16)
    count = np.uint64(0)
    for c in range(size):
        j = sampler.drawn[c]
        sampler.drawn[count] = j
        count += np.uint64(numbers[j] < sampler.low_thresholds[j])
    for c in range(count):
        sampler.weights[c] = _ALWAYS / sampler.low_thresholds[sampler.drawn[c]]
    return np.int64(count).item()


@step
def take_largest(sampler: Sampler, least_share: float) -> Pass:
    """Keep the coordinates with at least this share."""
    shares, flags = sampler.shares, sampler.flags
    omitted = 0.0
    for j in range(shares.size):
        flags[j] = shares[j] >= least_share
        omitted += 0.0 if shares[j] >= least_share else shares[j]
    count = list_flagged(flags, shares.size, sampler.drawn)
    for c in range(count):
        sampler.weights[c] = 1
    return fixed_pass(TRIMMED, count, omitted * _SAFETY + _UNDERFLOW)


@step
def take_all(sampler: Sampler, kind: int) -> Pass:
    for j in range(sampler.drawn.size):
        sampler.drawn[j] = j
        sampler.weights[j] = 1.0
    return fixed_pass(kind, sampler.drawn.size, 0.0)
