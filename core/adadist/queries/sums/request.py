"""What a kernel sum asks of one segment, and the exact distances that every way of answering ends in."""

import math
from dataclasses import dataclass

import numpy as np

from adadist.common.arrays import Array
from adadist.engines.base.collector import LOWER
from adadist.kernels import weights
from adadist.kernels.weights import BOOST, LEAST_LOG
from adadist.queries.sums.weighted import KERNELS, log_kernel
from adadist.shards.segment import Cost, Segment

TINY_LOG = -100.0  # below this, a sum names its heaviest point, in case float64 cannot resolve the weights


@dataclass(frozen=True)
class SumQuery:
    kernel: str
    bandwidth: float
    total_tolerance: float = math.inf  # the total weight's upper / lower − 1
    field: str | None = None
    unit: float = 1.0  # targets are field / unit, within ±1
    mean_tolerance: float = math.inf  # the width of the mean of those targets

    @property
    def power(self) -> int:
        """As the compiled loops take it."""
        return KERNELS[self.kernel].power or weights.COMPACT

    @property
    def finest_tolerance(self) -> float:
        return min(self.total_tolerance, self.mean_tolerance)


def targets_of(request: SumQuery, segment: Segment) -> Array:
    """As `weights.Terms` takes them."""
    if request.field is None:
        return np.empty(0) if segment.live is None else np.where(segment.live, 0.0, np.nan)
    if request.field not in segment.fields:
        return np.full(segment.count, np.nan)
    numbers = segment.fields[request.field].numbers
    return (numbers if segment.live is None else np.where(segment.live, numbers, np.nan)) / request.unit


def exact_bounds(request: SumQuery, query: Array, rows: Array, segment: Segment, cost: Cost) -> Array:
    """Some points' exact distances, with bounds on their rounding."""
    exact = segment.exact(query, rows, cost)
    bounds = np.array([exact, *segment.metric.widened(exact, 2 * segment.metric.rounding(len(query)))])
    if KERNELS[request.kernel].power is None:  # the edge is where the computed distance says, as for a radius
        bounds[LOWER] = np.where(exact >= request.bandwidth, exact, bounds[LOWER])
    return bounds


def weights_of(request: SumQuery, distances: Array, top: float) -> Array:
    """From (3, points) distances, in units of exp(top − BOOST), which none may exceed by more than BOOST."""
    count = distances.shape[1]
    table = np.empty((3, weights.padded(count)))
    weights.weigh(
        weights.Terms(distances, table, np.empty(0), request.power, request.bandwidth), top, np.empty(3)
    )
    return table[:, :count]


def reach(request: SumQuery, nearest: float) -> float:
    """The distance beyond which a point's weight counts as 0 beside that of a point at `nearest`."""
    kernel = KERNELS[request.kernel]
    log_nearest = float(log_kernel(request.kernel, np.array(nearest), request.bandwidth))
    return request.bandwidth * kernel.reach(log_nearest + LEAST_LOG - BOOST) * (1 + 1e-9)
