"""Metrics, and the conversion between distances and the reduced distances that kernels work on."""

import math
import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from adadist.common.arrays import Array
from adadist.common.errors import InputError

# Scaling to unit length rounds each coordinate, so a cosine distance v also errs by up to the first of these
# times √v, plus the second.
DIRECTION_ERROR, NEAR_PARALLEL = 1e-15, 1e-28

_LEAST_P = 0.001
_ROUNDOFF = 2.0**-53
_POWER_ERROR = 1e-13  # of `kernels.power`
_LARGEST_LOG = 750  # of a float64


@dataclass(frozen=True)
class Metric:
    """An ℓp distance, or cosine: half the squared ℓ2 distance between the vectors at unit length."""

    name: str
    p: float

    @classmethod
    def parse(cls, name: object) -> "Metric":
        text = name.strip().lower() if isinstance(name, str) else ""
        if text == "cosine":
            return cls(text, 2.0)
        if re.fullmatch(r"l([0-9]+\.?[0-9]*|\.[0-9]+)", text) and 0 < (p := float(text[1:])) <= 2:
            if p < _LEAST_P:
                raise InputError(
                    f"float64 cannot take a root as steep as 1/{p:g}; use p of at least {_LEAST_P}"
                )
            return cls("l" + np.format_float_positional(p, trim="-"), p)
        raise InputError(
            f"metric {str(name)[:40]!r} is not known; use l2, l1, cosine, or l<p> with 0 < p ≤ 2, such as l0.5"
        )

    @cached_property
    def cosine(self) -> bool:
        return self.name == "cosine"

    @cached_property
    def norm_exponent(self) -> float:
        """A reduced distance is the ℓp norm of a difference to this power."""
        return 1.0 if 1 <= self.p < 2 else self.p

    def reduced(self, distance: float) -> float:
        if self.p == 2:  # `**` raises on overflow
            return 2 * distance if self.cosine else distance * distance
        return float(distance**self.norm_exponent)

    def reduced_factor(self, factor: float) -> float:
        """What multiplying a distance by `factor` does to its reduced distance."""
        return factor if self.cosine else float(factor**self.norm_exponent)

    def norm_epsilon(self, epsilon: float) -> float:
        """The relative error in the ℓp norm that keeps the distance within 1 ± epsilon."""
        return math.sqrt(1 + epsilon) - 1 if self.cosine else epsilon

    def rounding(self, dimension: int) -> float:
        """Bounds the relative error of a distance computed in float64, and of a kernel's argument made from it."""
        summing = (dimension + 32) * _ROUNDOFF
        if self.p in (0.5, 1, 2):  # their powers and roots are single operations
            return 2 * summing if self.cosine or self.p == 0.5 else summing
        return (summing + _POWER_ERROR) / self.p + _LARGEST_LOG * _ROUNDOFF  # 1 / p is rounded too

    def widened(self, distances: Array, slack: float) -> tuple[Array, Array]:
        """Bounds on the truth behind computed distances, whose relative error is at most `slack`."""
        margin = distances * slack
        if self.cosine:
            margin += DIRECTION_ERROR * np.sqrt(distances) + NEAR_PARALLEL
        return np.maximum(distances - margin, 0), distances + margin

    def in_range(self, distances: Array) -> Array:
        """Refuse distances that overflowed, which only a very small p can cause."""
        if self.p < 0.1 and not np.isfinite(distances).all():
            raise InputError(f"some {self.name} distances are beyond the range of float64; use a larger p")
        return distances


def inverse_lengths(vectors: Array) -> Array:
    """1 / ‖x‖ in float64 for each row, infinite for a zero vector."""
    with np.errstate(divide="ignore"):
        inverse: Array = 1 / np.sqrt(np.square(vectors, dtype=np.float64).sum(axis=1))
    return inverse
