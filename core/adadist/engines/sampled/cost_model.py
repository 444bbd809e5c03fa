"""Chooses how much of a cell a pass should read.

Everything here steers cost alone: whatever it chooses, the bounds in `passes` hold. Costs are counted in
coordinates computed exactly.
"""

import math

import numpy as np

from adadist.common.arrays import Array
from adadist.engines.base.refine import Candidates, StoppingRule, margin
from adadist.engines.sampled.cells import COARSE_ERROR, ERROR, MASS, NORM, PEAK, Cell
from adadist.kernels.jit import inline, step

PROBES = 24  # open points whose fate stands for all
# For each: its estimate, its error at precision 1, the error that any pass leaves, and that a coarse one does.
ESTIMATE, REACH, FLOOR, COARSE_FLOOR = 0, 1, 2, 3
_LOOSEST = 0.8
WORTHWHILE = 0.85  # a partial pass must undercut the sure way by this factor, since it may leave points open


@inline
def full_cost(p: float) -> float:
    """Of one coordinate of one point in a full pass: one plane at p = 2."""
    return 0.125 if p == 2.0 else 0.3


@inline
def sample_cost(p: float) -> float:
    return 0.3 if p == 2.0 else 0.38 if p == 1.0 else 0.6


@inline
def refine_cost(dimension: int) -> float:
    return 1.25 * dimension + 150  # scattered rows are slower than a scan


@inline
def _rows_needed(dimension: int, precision: float, log_inv_delta: float) -> float:
    return 1 / (1 / dimension + precision * precision / (2 * log_inv_delta))


@inline
def can_sample(dimension: int, p: float, log_inv_delta: float) -> bool:
    return _rows_needed(dimension, _LOOSEST, log_inv_delta) * sample_cost(p) < 0.4 * dimension * full_cost(p)


@inline
def open_point(span: Candidates, k: int, count: int) -> int:
    """The k-th of `count` flagged points spread over the span. There must be one."""
    i: int = k * span.lower.size // count
    while not span.flags[i]:
        i = i + 1 if i + 1 < span.lower.size else 0
    return i


@step
def describe_probes(cell: Cell, p: float, span: Candidates, probes: Array) -> float:
    """Fill `probes` from some of the open points.

    Returns how spiky they are: a high value of ‖y‖_∞^(p/2) / √Y.
    """
    mass, own, spike, second = cell.mass, math.sqrt(cell.mass), 0.0, 0.0
    for k in range(PROBES):
        i = open_point(span, k, PROBES)
        estimate, norm = max(span.estimate[i], span.lower[i]), cell.stats[NORM, i] * cell.unit
        error = coarse = cell.stats[ERROR, i] * cell.unit
        reach = mass
        if p == 2.0:
            reach, error = 2 * own * norm, 2 * own * (error + 0.005 * norm)
            coarse = 2 * own * (cell.stats[COARSE_ERROR, i] * cell.unit + 0.009 * norm)
        probes[ESTIMATE, k], probes[REACH, k] = estimate, reach
        probes[FLOOR, k], probes[COARSE_FLOOR, k] = error, coarse
        if cell.stats[MASS, i] > 0:
            value = cell.stats[PEAK, i] / math.sqrt(cell.stats[MASS, i])
            spike, second = max(spike, value), max(second, min(spike, value))
    if 1.0 < p < 2.0:
        for k in range(PROBES):
            point_mass = cell.stats[MASS, open_point(span, k, PROBES)] * cell.unit**p
            probes[REACH, k] = 2 * math.sqrt(mass * point_mass) / (p * probes[ESTIMATE, k] ** (p - 1))
    return min(max(second, 1e-6), 1.0)


@inline
def _chance_open(room: float, spread: float) -> float:
    """A tail a little heavier than the normal law's, and cheap."""
    z = abs(room) / (spread + 1e-300)
    tail = 0.5 / (1 + z * (0.2 + z * 0.09)) ** 4 if z < 2 else 0.5 / (1 + z * z * 0.037) ** 21
    return tail if room > 0 else 1 - tail


@step
def _share_left(
    goal: StoppingRule,
    cutoff: float,
    probes: Array,
    spread: float,
    precision: float,
    floor: int,
    noise: float,
) -> float:
    """The share of points that a pass would leave open.

    Its error is `precision` times a point's reach, plus the probes' column `floor`. `spread` is how far,
    relatively, the estimates may be from the truth, and `noise` how much of its error the pass really makes.
    """
    left = 0.0
    for k in range(PROBES):
        estimate, error = probes[ESTIMATE, k], precision * probes[REACH, k]
        doubt = math.sqrt((spread * estimate) ** 2 + (noise * error) ** 2)
        left += _chance_open(margin(goal, cutoff, estimate, error + probes[floor, k]), doubt)
    return left / PROBES


@step
def sure_cost(
    goal: StoppingRule,
    cutoff: float,
    p: float,
    probes: Array,
    spread: float,
    one_pass: float,
    refining: float,
) -> float:
    """Of settling the open points by full passes, or by refining them all."""
    left = _share_left(goal, cutoff, probes, spread, 0.0, COARSE_FLOOR, 0.0) if p == 2.0 else 0.0
    return min(refining, one_pass + min(one_pass, left * refining))


@step
def choose_precision(
    goal: StoppingRule, cutoff: float, cell: Cell, p: float, probes: Array, spread: float, log_inv_delta: float,
    refining: float, sure: float,
) -> tuple[float, float]:  # fmt: skip
    """The sampling error to aim at, as a share of each point's reach, and the cost it would leave over."""
    dimension, noise = cell.centre.size, 1 / math.sqrt(2 * log_inv_delta)
    precision, best, best_cost, best_left = _LOOSEST, 0.0, np.inf, np.inf
    while True:
        reading = _rows_needed(dimension, precision, log_inv_delta) * sample_cost(p) * cell.width
        if reading > min(best_cost, WORTHWHILE * sure) or precision < 1e-3:
            return best, best_left
        left = min(_share_left(goal, cutoff, probes, spread, precision, FLOOR, noise) * refining, sure)
        if reading + left < best_cost:
            best, best_cost, best_left = precision, reading + left, left
        precision *= 0.9


@step
def choose_trim(
    goal: StoppingRule, cutoff: float, cell: Cell, p: float, probes: Array, spread: float, shares: Array,
    refining: float, sure: float,
) -> tuple[float, float]:  # fmt: skip
    """The share below which to leave a coordinate out, and the whole cost of doing so."""
    each = (sample_cost(p) / 2 if p == 2.0 else sample_cost(p)) * cell.width
    least, best, best_cost = np.float32(2 / shares.size), 0.0, np.inf
    for _ in range(14):
        kept, omitted = np.float32(0), np.float32(0)
        for j in range(shares.size):
            kept += np.float32(shares[j] >= least)
            omitted += np.float32(0) if shares[j] >= least else shares[j]
        reading = np.float64(kept) * each
        if reading > min(best_cost, WORTHWHILE * sure):
            break
        precision = math.sqrt(omitted) if p > 1.0 else np.float64(omitted)
        # The bound is never far from this error, so the few points that the probes miss need some room.
        left = _share_left(
            goal, cutoff, probes, spread, 1.15 * precision + 0.02 * (p == 2.0), COARSE_FLOOR, 0.15
        )
        cost = reading + min(left * refining, sure)
        if cost < best_cost:
            best, best_cost = np.float64(least), cost
        least *= np.float32(0.6 if p > 1.0 else 0.75)
    return best, best_cost


def bytes_per_point(dimension: int, p: float, epsilon: float, log_inv_delta: float) -> float:
    """A rough forecast of what an all-n query reads, for data like Gaussian noise."""
    if epsilon < 0.01:
        return 4.0 * dimension
    rows = _rows_needed(dimension, (1.7 if p == 2 else 1.2 * min(p, 1.0)) * epsilon, log_inv_delta)
    if rows * sample_cost(p) >= WORTHWHILE * dimension * full_cost(p):
        rows = dimension / 2 if p == 2 and epsilon >= 0.08 else dimension
    return rows * (4 if p < 1 else 1)
