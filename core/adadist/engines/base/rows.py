"""Reads stored points for the builds and the audit."""

import numpy as np

from adadist.common.arrays import Array
from adadist.kernels.exact import Points


def read_rows(points: Points, rows: Array | slice) -> Array:
    """The points as the metric sees them, in float64."""
    vectors = points.vectors[rows].astype(np.float64)
    if points.factors.size:
        vectors *= points.factors[rows, None]
    return vectors
