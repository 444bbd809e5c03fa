"""The loops over all points of a kernel sum. Rows are estimate, lower and upper bound."""

import math
from typing import NamedTuple

import numpy as np

from adadist.common.arrays import Array
from adadist.kernels.heap import SPARE_FLAGS, list_flagged
from adadist.kernels.jit import aligned, inline, kernel
from adadist.kernels.power import exponential
from adadist.kernels.random import fill_random
from adadist.kernels.simd import at_most, fill8, load8, smaller, store, total

# Weights are held in units of e^−BOOST times the largest, and one below e^LEAST_LOG counts as 0. So a dropped
# weight is under e^−1000 of the largest, which not even a target of 1e308 can make up for.
BOOST, LEAST_LOG = 300.0, -700.0

LANES = 8  # rows of weights are padded to a multiple of this
COMPACT = 0  # stands for the power of the kernel that has none, Epanechnikov's

_BLOCK = 1024
_NORMAL = 1e-300
_ALWAYS = 65536  # chances are multiples of its inverse, rounded up, which 16 random bits realise exactly


class Terms(NamedTuple):
    """The points of one sum."""

    distances: Array  # (3, n)
    weights: Array  # (3, n), padded
    targets: Array  # NaN where a point takes no part; empty if all do and no mean is wanted
    power: int
    bandwidth: float


@inline
def _fill_weights(terms: Terms, distances: Array, first: int, top: float, out: Array) -> float:
    """One block of one row. Returns its total."""
    targets = terms.targets[first : first + distances.size]
    inverse = 1 / terms.bandwidth
    divides = terms.power == COMPACT or not _NORMAL < inverse < np.inf  # slower, but exact at the edge
    for i in range(distances.size):
        z = distances[i] / terms.bandwidth if divides else distances[i] * inverse
        out[i] = z * z * -0.5 if terms.power == 2 else -z if terms.power == 1 else (1 - z) * (1 + z)
    for i in range(targets.size):
        out[i] = out[i] if targets[i] == targets[i] else -np.inf
    for i in range(distances.size, out.size):
        out[i] = -np.inf
    if terms.power == COMPACT:
        for i in range(out.size):
            out[i] = out[i] * math.exp(BOOST) if out[i] > 0 else 0.0
    sums = fill8(0)
    for i in range(0, out.size, LANES):
        weight = load8(out, i)
        if terms.power != COMPACT:
            shifted = smaller(weight - top, 0.0) + BOOST  # a huge `top` may have been rounded differently
            weight = exponential(shifted) * at_most(LEAST_LOG, shifted)
            store(out, i, weight)
        sums = sums + weight
    result: float = total(sums)
    return result


@kernel
def least_distances(terms: Terms, least: Array) -> None:
    """The least of each row of distances, over the points that take part."""
    infinity = np.float64(np.inf).view(np.int64)
    for side in range(3):
        bits = terms.distances[side].view(np.int64)  # they sort as positive floats do, and vectorise
        smallest = infinity
        if terms.targets.size:
            for i in range(bits.size):
                smallest = min(smallest, bits[i] if terms.targets[i] == terms.targets[i] else infinity)
        else:
            for i in range(bits.size):
                smallest = min(smallest, bits[i])
        least[side] = np.int64(smallest).view(np.float64)


@kernel
def weigh(terms: Terms, top: float, totals: Array) -> None:
    """Fill the weights and their totals, in units of exp(top − BOOST). `top` is 0 for a compact kernel."""
    for side, source in ((0, 0), (1, 2), (2, 1)):  # a longer distance is a smaller weight
        totals[side] = 0
        for first in range(0, terms.distances.shape[1], _BLOCK):
            distances = terms.distances[source, first : first + _BLOCK]
            totals[side] += _fill_weights(
                terms, distances, first, top, terms.weights[side, first : first + _BLOCK]
            )


@kernel
def deviate(terms: Terms, estimated_total: float, deviations: Array) -> tuple[float, float]:
    """Bound Σ w (y − centre), where centre is the estimated mean. Returns that, and the mean of |y|."""
    estimate, lower, upper, targets = terms.weights[0], terms.weights[1], terms.weights[2], terms.targets
    centre = size = 0.0
    for i in range(targets.size):
        product = estimate[i] * (targets[i] if targets[i] == targets[i] else 0.0)
        centre += product
        size += abs(product)
    centre /= estimated_total
    down = up = 0.0
    for i in range(targets.size):
        offset = targets[i] - centre if targets[i] == targets[i] else 0.0
        down += offset * (lower[i] if offset > 0 else upper[i])
        up += offset * (upper[i] if offset > 0 else lower[i])
    deviations[0], deviations[1], deviations[2] = 0.0, down, up
    return centre, size / estimated_total


class Rates(NamedTuple):
    """A point's chance is its weight's largest error times the greater of `total` and `mean` · |y − centre|."""

    total: float
    mean: float
    centre: float


@kernel
def draw(terms: Terms, rates: Rates, state: Array, rows: Array, chances: Array) -> int:
    """Keep each point with its chance, independently. Lists those kept, and counts them."""
    count = 0
    random_bits = aligned(_BLOCK // 4, np.uint64)
    numbers = random_bits.view(np.uint16)
    flags = aligned(_BLOCK + SPARE_FLAGS, np.uint8)
    thresholds = aligned(_BLOCK, np.float64)
    for first in range(0, terms.distances.shape[1], _BLOCK):
        size = min(_BLOCK, terms.distances.shape[1] - first)
        estimate, lower, upper = terms.weights[0, first:], terms.weights[1, first:], terms.weights[2, first:]
        targets = terms.targets[first : first + size]
        fill_random(state, random_bits)
        for i in range(size):
            thresholds[i] = rates.total
        for i in range(targets.size):
            rate = rates.mean * abs(targets[i] - rates.centre)
            thresholds[i] = rate if rate > rates.total else rates.total
        for i in range(size):
            above, below = upper[i] - estimate[i], estimate[i] - lower[i]
            doubt = above if above > below else below
            threshold = np.floor(doubt * thresholds[i] * _ALWAYS) + (doubt > 0)
            thresholds[i] = threshold
            flags[i] = numbers[i] < threshold
        drawn = rows[count:]
        for c in range(list_flagged(flags, size, drawn)):
            chances[count] = min(thresholds[drawn[c]] / _ALWAYS, 1.0)
            drawn[c] += first
            count += 1
    return count


def warm() -> None:
    terms = Terms(np.empty((3, 0)), np.empty((3, 0)), np.empty(0), COMPACT, 1.0)
    least_distances(terms, np.empty(3))
    weigh(terms, 0.0, np.empty(3))
    deviate(terms, 1.0, np.empty(3))
    draw(terms, Rates(0.0, 0.0, 0.0), np.zeros(4, np.uint64), np.empty(0, np.int64), np.empty(0))
