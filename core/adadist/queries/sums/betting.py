"""Bounds a sum over all points from a sample of them, by betting. docs/guarantee.md has the proof.

Each point has a known guess and an unknown error. It is drawn with a chance in proportion to the most that its
error could be, but the bound that comes out depends on what the errors really are, which is far less.
"""

import math

import numpy as np

from adadist.common.arrays import Array

ROUNDS = 4  # samples that one sum may draw
_BETS = 4  # on one sample: both sides of the total weight, and of the weighted deviations


def log_inv_delta(delta: float) -> float:
    return math.log(ROUNDS * _BETS / delta)


def least_sum(errors: Array, chances: Array, rate: float, log_inv_delta: float) -> float:
    """A lower bound on the sum of all points' errors, which fails with probability exp(−log_inv_delta) at most.

    `errors` are those of the drawn points. For every point with a chance below 1, drawn or not,
    rate · error / chance must exceed −1.
    """
    certain = chances == 1
    with np.errstate(invalid="ignore", divide="ignore"):
        log_wealth = np.log1p(rate * errors[~certain] / chances[~certain]).sum()
    return float(errors[certain].sum() + (log_wealth - log_inv_delta) / rate)


def narrowed(sums: Array, errors: Array, chances: Array, rate: float, log_inv_delta: float) -> Array:
    """The estimate and bounds in `sums`, improved by the (3, drawn) estimates and bounds of the drawn errors."""
    lower = np.fmax(sums[1], sums[0] + least_sum(errors[1], chances, rate, log_inv_delta))
    upper = np.fmin(sums[2], sums[0] - least_sum(-errors[2], chances, rate, log_inv_delta))
    if not lower <= upper:  # only after an unlikely sample
        return sums
    return np.array([min(max(sums[0] + (errors[0] / chances).sum(), lower), upper), lower, upper])
