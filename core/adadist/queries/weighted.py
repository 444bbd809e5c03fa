"""Interval arithmetic for kernel sums, on arrays whose three rows are estimate, lower and upper bound."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from adadist.common.arrays import Array

# The logarithm of each kernel, from distance / bandwidth. All decrease.
LOG_KERNELS: dict[str, Callable[[Array], Array]] = {
    "gaussian": lambda z: z * z * -0.5,
    "exponential": np.negative,
    "epanechnikov": lambda z: np.log(np.maximum((1 - z) * (1 + z), 0)),
}


def log_kernel(kernel: str, distances: Array, bandwidth: float) -> Array:
    with np.errstate(over="ignore", divide="ignore"):
        return LOG_KERNELS[kernel](distances / bandwidth)


@dataclass(frozen=True)
class WeightedSum:
    """Weights known within bounds, in units of exp(`log_scale`), and their totals."""

    weights: Array
    totals: Array
    log_scale: float

    @classmethod
    def of(cls, log_weights: Array) -> "WeightedSum":
        top = float(log_weights[2].max(initial=-math.inf))
        if top == -math.inf:
            return cls(np.zeros_like(log_weights), np.zeros(3), top)
        # A weight under e^-700 of the largest cannot show in a float64 total, and exp is slow down there.
        weights = np.maximum(log_weights - top, -700)
        np.exp(weights, out=weights)
        weights -= math.exp(-700)
        return cls(np.maximum(weights, 0, out=weights), weights.sum(axis=1), top)

    @classmethod
    def of_parts(cls, log_scales: Array, totals: Array) -> "WeightedSum":
        """From other sums. Their totals stay out of the logarithms, where a large scale would swallow them."""
        top = float(log_scales.max())
        weights = totals * np.exp(log_scales - top) if top > -math.inf else totals
        return cls(weights, weights.sum(axis=1), top)

    def log_total(self) -> Array:
        with np.errstate(divide="ignore"):
            logs: Array = np.log(self.totals) + self.log_scale
        return logs

    def mean(self, targets: Array | Sequence[Array]) -> Array:
        """The weighted mean of targets in [−1, 1]. Both have a fourth row: the size that rounding scales with.

        For any v, mean − v = Σ w (y − v) / Σ w. The numerator is largest with upper weights where y > v
        and lower ones elsewhere, and the denominator is at least the total of the lower weights.
        """
        estimate, lower, upper = self.weights
        if self.totals[1] < 1e-200:
            return np.array([0.0, -1.0, 1.0, 0.0])
        value, gaps = float((estimate * targets[0]).sum() / self.totals[0]), upper - lower
        below, above = value - targets[1], targets[2] - value
        down, up = (
            (lower * side + gaps * np.maximum(side, 0)).sum() / self.totals[1] for side in (below, above)
        )
        size = (estimate * targets[3]).sum() / self.totals[0]
        mean: Array = np.clip([value, value - max(down, 0), value + max(up, 0), size], -1, 1)
        return mean
