"""Picks the coordinates of one pass, and bounds the error that leaving out the rest can cause.

Chances are whole multiples of 2^-16, rounded up, so a 16-bit random number realises them exactly.
Every pass takes new numbers: what an earlier cell found steers the next one, so they cannot share any.
"""

import math
from typing import NamedTuple

import numpy as np

from adadist.common.arrays import Array
from adadist.engines.sampled.cells import Scratch
from adadist.kernels.heap import list_flagged
from adadist.kernels.jit import inline, step
from adadist.kernels.power import abs_power
from adadist.kernels.simd import load8, store

_ALWAYS = 65536
_SAFETY = 1.0001  # covers float32 rounding in the shares and chances
_DEVIATION_SHARE = 0.12  # of the error budget, given to Bernstein's M term; about the cheapest split


class Draw(NamedTuple):
    """With U = ‖u‖_p^p. For p > 1: V = 4 · variance · U · Y and M = 2 · deviation · √U · ‖y‖_∞^(p/2).

    For p ≤ 1: V = variance · U² and M = deviation · U.
    """

    size: int
    variance: float
    deviation: float
    omitted: float  # the share of U in coordinates that were left out on purpose, not by chance


@inline
def bernstein(variance: float, deviation: float, log_inv_delta: float) -> float:
    """The t that a sum of independent terms strays beyond with probability 2 · exp(−log_inv_delta) at most."""
    third = deviation * log_inv_delta * (1 / 3)
    return third + math.sqrt(third * third + 2 * variance * log_inv_delta)


@step
def fill_random(state: Array, out: Array) -> None:
    """NumPy's SFC64 generator, inlined: handing a Generator to a kernel takes longer than a small query."""
    a, b, c, counter = state[0], state[1], state[2], state[3]
    for i in range(out.size):
        out[i] = value = a + b + counter
        counter += np.uint64(1)
        a, b = b ^ (b >> np.uint64(11)), c + (c << np.uint64(3))
        c = ((c << np.uint64(24)) | (c >> np.uint64(40))) + value
    state[0], state[1], state[2], state[3] = a, b, c, counter


@step
def set_shares(scratch: Scratch, mass: float, p: float) -> None:
    offset, powers, shares = scratch.offset, scratch.weights, scratch.shares
    if p == 2.0:
        for j in range(offset.size):
            shares[j] = offset[j] * offset[j] * (1 / mass)
        return
    for j in range(0, offset.size - 7, 8):
        store(powers, j, abs_power(load8(offset, j), p))
    for j in range(offset.size & ~7, offset.size):
        powers[j] = abs(offset[j]) ** p
    for j in range(offset.size):
        shares[j] = powers[j] * (1 / mass)


@inline
def _threshold(chance: np.float32) -> np.int32:
    scaled = chance * np.float32(_ALWAYS * _SAFETY) + np.float32(1)
    return np.int32(scaled if scaled < np.float32(_ALWAYS) else np.float32(_ALWAYS))


@step
def _chances_above_one(
    scratch: Scratch, precision: float, spike: float, log_inv_delta: float
) -> tuple[float, float]:
    """π = max(a / (a + λ), √a / W), so that a · (1/π − 1) ≤ λ and √a / π ≤ W."""
    variance = np.float32(precision**2 * (1 - 2 * _DEVIATION_SHARE) / (2 * log_inv_delta))
    deviation = 3 * _DEVIATION_SHARE * precision / (log_inv_delta * spike)
    shares, thresholds, inverse = scratch.shares, scratch.thresholds, np.float32(1 / deviation)
    for j in range(shares.size):
        for_variance, for_deviation = shares[j] / (shares[j] + variance), np.sqrt(shares[j]) * inverse
        thresholds[j] = _threshold(for_variance if for_variance > for_deviation else for_deviation)
    return np.float64(variance), deviation


@step
def _chances_up_to_one(scratch: Scratch, precision: float, log_inv_delta: float) -> tuple[float, float]:
    """π = a / W, with W from a few Newton steps towards an error of `precision` · U."""
    shares, thresholds = scratch.shares, scratch.thresholds
    deviation = 1.5 * precision / log_inv_delta
    for _ in range(3):
        limit, mass, squares = np.float32(deviation), np.float32(0), np.float32(0)
        for j in range(shares.size):
            share = shares[j] if shares[j] < limit else np.float32(0)
            mass += share
            squares += share * share
        deviation = (precision**2 / (2 * log_inv_delta) + np.float64(squares)) / (
            np.float64(mass) + precision / 3
        )
    inverse, variance = np.float32(1 / deviation), 0.0
    for j in range(shares.size):
        thresholds[j] = _threshold(shares[j] * inverse)
    for j in range(shares.size):
        variance += np.float64(shares[j]) ** 2 * (_ALWAYS / thresholds[j] - 1)
    return variance * _SAFETY + 1e-30, deviation


@step
def set_chances(scratch: Scratch, p: float, precision: float, spike: float, log_inv_delta: float) -> Draw:
    """Fix each coordinate's chance, before any luck is drawn. `size` is the number expected."""
    if p > 1.0:
        variance, deviation = _chances_above_one(scratch, precision, spike, log_inv_delta)
    else:
        variance, deviation = _chances_up_to_one(scratch, precision, log_inv_delta)
    thresholds, expected = scratch.thresholds, 0
    for j in range(thresholds.size):
        expected += thresholds[j]
    return Draw(expected // _ALWAYS, variance, deviation, 0.0)


@step
def draw_coordinates(scratch: Scratch, chances: Draw, state: Array) -> Draw:
    """Keep each coordinate with its chance, independently, and weigh it by the inverse."""
    thresholds, drawn, weights = scratch.thresholds, scratch.drawn, scratch.weights
    fill_random(state, scratch.luck)
    luck, flags = scratch.luck.view(np.uint16), scratch.flags
    for j in range(thresholds.size):
        flags[j] = luck[j] < thresholds[j]
    count = list_flagged(flags, thresholds.size, drawn)
    for c in range(count):
        weights[c] = _ALWAYS / thresholds[drawn[c]]
    return Draw(count, chances.variance, chances.deviation, 0.0)


@step
def take_largest(scratch: Scratch, least_share: float) -> Draw:
    """Keep the coordinates with at least this share. No luck is involved."""
    shares, flags, omitted = scratch.shares, scratch.flags, 0.0
    for j in range(shares.size):
        flags[j] = shares[j] >= least_share
        omitted += 0.0 if shares[j] >= least_share else shares[j]
    count = list_flagged(flags, shares.size, scratch.drawn)
    for c in range(count):
        scratch.weights[c] = 1
    return Draw(count, 0.0, 0.0, omitted * _SAFETY + 1e-30)


@step
def take_all(scratch: Scratch) -> Draw:
    for j in range(scratch.offset.size):
        scratch.drawn[j], scratch.weights[j] = j, 1.0
    return Draw(scratch.offset.size, 0.0, 0.0, 0.0)
