"""Forecasts what a pass over a cell would cost, and how many points it would leave open.

Everything here steers cost alone: whatever it says, the bounds hold. Costs are counted in coordinates of an
exact scan. CONTRIBUTING.md says how to measure them again.
"""

import math
from typing import NamedTuple

import numpy as np

from adadist.common.arrays import Array
from adadist.engines.base.refine import Candidates
from adadist.engines.base.stopping import StoppingRule, margin
from adadist.engines.sampled.columns.cells import COARSE_ERROR, ERROR, MASS, NORM, PEAK, Cell
from adadist.kernels.jit import allocating, inline, step

# Of one coordinate of one point.
_NIBBLE_COST = 0.125  # one plane, in a full pass
_BYTE_COST = 0.3
_SCATTERED_NIBBLE_COST = 0.15
_SAMPLED_NIBBLES_COST = 0.22  # a high nibble and its share of the low ones, from scattered rows
_SAMPLED_BYTE_COST = 0.38
_SAMPLED_POWER_COST = 0.6
_REFINED_COST = 1.25  # scattered vectors are slower than a scan
_REFINED_POINT_COST = 150  # and each begins with a cache miss

WORTHWHILE = 0.85  # a partial pass must undercut the sure way by this factor, since it may leave points open
_WORTH_PLANNING = 0.4  # of a full pass, the most that the loosest sample may cost

# The precisions that are tried, as shares of a point's reach.
_LOOSEST, _TIGHTEST, _PRECISION_STEP = 0.8, 1e-3, 0.9

# What rounding the weights to 8 bits usually adds to the coding error, as a share of the point's norm:
# in a sample, whose weights are larger and are rounded for both planes, and in a pass over the high nibbles.
_WEIGHT_ERROR, _COARSE_WEIGHT_ERROR = 0.011, 0.009

# A trimmed pass: the shares that are tried, from twice the mean down.
_TRIM_TRIALS, _TRIM_STEP, _TRIM_STEP_UP_TO_ONE = 14, 0.6, 0.75
# Its bound is never far from its real error, so the few points that the probes miss need some room.
_TRIM_ROOM, _TRIM_ROOM_AT_TWO, _TRIM_NOISE = 1.15, 0.02, 0.15

_PROBES = 24
_LEAST_SPIKE = 1e-6


class Probes(NamedTuple):
    """A few open points, whose fate stands for all."""

    estimate: Array
    reach: Array  # the error of a sample at precision 1
    floor: Array  # the error that any pass leaves
    coarse_floor: Array  # and that the high nibbles leave


class Outlook(NamedTuple):
    """What the next pass over a cell is chosen on."""

    rule: StoppingRule
    cutoff: float
    probes: Probes
    spread: float  # how far, relatively, the estimates may be from the truth
    refining: float  # the cost of computing all open points exactly


@allocating
def new_probes() -> Probes:
    return Probes(np.empty(_PROBES), np.empty(_PROBES), np.empty(_PROBES), np.empty(_PROBES))


@inline
def full_cost(p: float) -> float:
    return _NIBBLE_COST if p == 2.0 else _BYTE_COST


@inline
def full_pass_cost(cell: Cell) -> float:
    return full_cost(cell.p) * cell.centre.size * cell.width


@inline
def sample_cost(p: float) -> float:
    return _SAMPLED_NIBBLES_COST if p == 2.0 else _SAMPLED_BYTE_COST if p == 1.0 else _SAMPLED_POWER_COST


@inline
def refine_cost(dimension: int) -> float:
    return _REFINED_COST * dimension + _REFINED_POINT_COST


@inline
def _rows_needed(dimension: int, precision: float, log_inv_delta: float) -> float:
    return 1 / (1 / dimension + precision * precision / (2 * log_inv_delta))


@inline
def can_sample(dimension: int, p: float, log_inv_delta: float) -> bool:
    cheapest = _rows_needed(dimension, _LOOSEST, log_inv_delta) * sample_cost(p)
    return cheapest < _WORTH_PLANNING * dimension * full_cost(p)


@inline
def open_point(candidates: Candidates, k: int, count: int) -> int:
    """The k-th of `count` flagged points spread over the candidates. There must be one."""
    i: int = k * candidates.lower.size // count
    while not candidates.selection.flags[i]:
        i = i + 1 if i + 1 < candidates.lower.size else 0
    return i


@step
def fill_probes(cell: Cell, candidates: Candidates, probes: Probes) -> float:
    """Fill `probes` from some of the open points. Returns how spiky they are: a high ‖y‖_∞^(p/2) / √Y."""
    p, mass = cell.p, cell.mass
    own = math.sqrt(mass)
    highest = second = 0.0
    for k in range(_PROBES):
        i = open_point(candidates, k, _PROBES)
        norm = cell.stats[NORM, i] * cell.unit
        probes.estimate[k] = max(candidates.estimate[i], candidates.lower[i])
        probes.reach[k] = mass
        probes.floor[k] = probes.coarse_floor[k] = cell.stats[ERROR, i] * cell.unit
        if p == 2.0:
            coarse_error = cell.stats[COARSE_ERROR, i] * cell.unit
            probes.reach[k] = 2 * own * norm
            probes.floor[k] = 2 * own * (probes.floor[k] + _WEIGHT_ERROR * norm)
            probes.coarse_floor[k] = 2 * own * (coarse_error + _COARSE_WEIGHT_ERROR * norm)
        if cell.stats[MASS, i] > 0:
            spike = cell.stats[PEAK, i] / math.sqrt(cell.stats[MASS, i])
            highest, second = max(highest, spike), max(second, min(highest, spike))
    if 1.0 < p < 2.0:
        for k in range(_PROBES):
            point_mass = cell.stats[MASS, open_point(candidates, k, _PROBES)] * cell.unit**p
            probes.reach[k] = 2 * math.sqrt(mass * point_mass) / (p * probes.estimate[k] ** (p - 1))
    return min(max(second, _LEAST_SPIKE), 1.0)


@inline
def _chance_open(room: float, spread: float) -> float:
    """A rational fit to a tail a little heavier than the normal law's."""
    z = abs(room) / (spread + 1e-300)
    tail = 0.5 / (1 + z * (0.2 + z * 0.09)) ** 4 if z < 2 else 0.5 / (1 + z * z * 0.037) ** 21
    return tail if room > 0 else 1 - tail


@step
def _cost_left(outlook: Outlook, precision: float, floors: Array, noise: float) -> float:
    """Of refining the points that a pass would leave open.

    Its bound is `precision` times a point's reach, plus its floor. It really errs by the share `noise` of that.
    """
    probes = outlook.probes
    left = 0.0
    for k in range(_PROBES):
        estimate = probes.estimate[k]
        error = precision * probes.reach[k]
        doubt = math.sqrt((outlook.spread * estimate) ** 2 + (noise * error) ** 2)
        left += _chance_open(margin(outlook.rule, outlook.cutoff, estimate, error + floors[k]), doubt)
    return left / _PROBES * outlook.refining


@step
def sure_cost(outlook: Outlook, cell: Cell) -> float:
    """Of closing the open points by full passes, or by refining them all."""
    left = _cost_left(outlook, 0.0, outlook.probes.coarse_floor, 0.0) if cell.p == 2.0 else 0.0
    one_pass = full_pass_cost(cell)
    return min(outlook.refining, one_pass + min(one_pass, left))


@step
def choose_precision(outlook: Outlook, cell: Cell, log_inv_delta: float, sure: float) -> tuple[float, float]:
    """The sampling error to aim at, as a share of each point's reach, and the cost it would leave over."""
    noise = 1 / math.sqrt(2 * log_inv_delta)
    precision = _LOOSEST
    best = 0.0
    best_cost = best_left = np.inf
    while True:
        reading = _rows_needed(cell.centre.size, precision, log_inv_delta) * sample_cost(cell.p) * cell.width
        if reading > min(best_cost, WORTHWHILE * sure) or precision < _TIGHTEST:
            return best, best_left
        left = min(_cost_left(outlook, precision, outlook.probes.floor, noise), sure)
        if reading + left < best_cost:
            best, best_cost, best_left = precision, reading + left, left
        precision *= _PRECISION_STEP


@step
def choose_trim(outlook: Outlook, cell: Cell, shares: Array, sure: float) -> tuple[float, float]:
    """The share below which to leave a coordinate out, and the whole cost of doing so."""
    p = cell.p
    row_cost = (_SCATTERED_NIBBLE_COST if p == 2.0 else sample_cost(p)) * cell.width
    least = np.float32(2 / shares.size)
    best = 0.0
    best_cost = np.inf
    for _ in range(_TRIM_TRIALS):
        kept = omitted = np.float32(0)
        for j in range(shares.size):
            kept += np.float32(shares[j] >= least)
            omitted += np.float32(0) if shares[j] >= least else shares[j]
        reading = np.float64(kept) * row_cost
        if reading > min(best_cost, WORTHWHILE * sure):
            break
        precision = math.sqrt(omitted) if p > 1.0 else np.float64(omitted)
        precision = _TRIM_ROOM * precision + _TRIM_ROOM_AT_TWO * (p == 2.0)
        cost = reading + min(_cost_left(outlook, precision, outlook.probes.coarse_floor, _TRIM_NOISE), sure)
        if cost < best_cost:
            best, best_cost = np.float64(least), cost
        least *= np.float32(_TRIM_STEP if p > 1.0 else _TRIM_STEP_UP_TO_ONE)
    return best, best_cost


# For `bytes_per_point`, on Gaussian noise: the precision that meets ε, over ε, and the least ε that codes meet.
_PRECISION_AT_TWO, _PRECISION_BELOW_TWO = 1.7, 1.2
_FINE_EPSILON, _COARSE_EPSILON = 0.01, 0.08


def bytes_per_point(dimension: int, p: float, epsilon: float, log_inv_delta: float) -> float:
    """A rough forecast of what an all-n query reads, for data like Gaussian noise."""
    if epsilon < _FINE_EPSILON:
        return 4.0 * dimension
    precision = (_PRECISION_AT_TWO if p == 2 else _PRECISION_BELOW_TWO * min(p, 1.0)) * epsilon
    rows = _rows_needed(dimension, precision, log_inv_delta)
    if rows * sample_cost(p) >= WORTHWHILE * dimension * full_cost(p):
        rows = dimension / 2 if p == 2 and epsilon >= _COARSE_EPSILON else dimension
    elif p == 2:
        rows *= _SAMPLED_NIBBLES_COST / (2 * _SCATTERED_NIBBLE_COST)
    return rows * (4 if p < 1 else 1)
