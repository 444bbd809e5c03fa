"""One segment's kernel sum for one query, with bounds that meet a tolerance.

Each distance interval bounds a weight. Where those bounds add up to too much, a fresh sample of the points is
computed exactly, which bounds the rest. If a few samples do not suffice, every point is.
"""

import math
from dataclasses import dataclass

import numpy as np

from adadist.common.arrays import Array
from adadist.engines.base.collector import LOWER, UPPER, VALUE
from adadist.kernels import weights
from adadist.kernels.random import LEAST_DELTA, fresh_state
from adadist.kernels.weights import BOOST, LEAST_LOG
from adadist.queries.sums import betting
from adadist.queries.sums.weighted import KERNELS, Mean, Sum, bounded_mean, combine_points, log_kernel
from adadist.shards.segment import Accuracy, Cost, Segment

TINY_LOG = -100.0  # below this, a sum names its heaviest point, in case float64 cannot resolve the weights

# These steer only the cost.
_PILOTS, _POINTS_A_PILOT = 192, 16
_FAR_WEIGHT = 0.3  # of the mean weight: a point that weighs less needs no tighter bounds
_MOST_DOUBT, _DOUBT_A_TOLERANCE = (
    0.35,
    35,
)  # the weights' relative error at which sampling beats reading more codes
_SLOPE_STEP = 1e-3
_BETTING_SHARE = 0.75  # of the tolerance; the rest is for the errors that the sample finds
_STAKE = 0.85  # the most that a bet can lose on one point. It must be below 1
_MEAN_NEEDS = 0.1  # the tolerance on the total weight when only a mean is wanted
_FINEST_SAMPLED = 1e-9  # at a finer tolerance a sample would be all points
_OUT_OF_SIGHT = 200.0  # in logarithms


@dataclass(frozen=True)
class SumQuery:
    kernel: str
    bandwidth: float
    total_tolerance: float = math.inf  # the total weight's upper / lower − 1
    field: str | None = None
    unit: float = 1.0  # targets are field / unit, within ±1
    mean_tolerance: float = math.inf  # the width of the mean of those targets


def targets_of(request: SumQuery, segment: Segment) -> Array:
    """As `weights.Terms` takes them."""
    if request.field is None:
        return np.empty(0) if segment.live is None else np.where(segment.live, 0.0, np.nan)
    if request.field not in segment.fields:
        return np.full(segment.count, np.nan)
    numbers = segment.fields[request.field].numbers
    return (numbers if segment.live is None else np.where(segment.live, numbers, np.nan)) / request.unit


def _rough_rule(request: SumQuery, query: Array, segment: Segment, cost: Cost) -> tuple[float, float]:
    """From a few exact distances: the reduced distance beyond which weights hardly count, and a width that will do."""
    metric, bandwidth = segment.metric, request.bandwidth
    rows = np.arange(0, segment.count, max(_POINTS_A_PILOT, segment.count // _PILOTS))
    distances = segment.exact(query, rows, cost)
    logs, nearer_logs = log_kernel(request.kernel, np.outer([1, 1 - _SLOPE_STEP], distances), bandwidth)
    log_total = float(np.logaddexp.reduce(logs))
    if log_total == -math.inf:
        return metric.reduced(min(bandwidth * KERNELS[request.kernel].reach(log_total), distances.min())), 0.0
    far = bandwidth * KERNELS[request.kernel].reach(log_total + math.log(_FAR_WEIGHT / len(rows)))
    usual = metric.reduced(float(np.exp(logs - log_total) @ distances))
    rise = float(np.logaddexp.reduce(nearer_logs)) - log_total
    doubt = min(_MOST_DOUBT, _DOUBT_A_TOLERANCE * min(request.total_tolerance, request.mean_tolerance))
    width = 2 * doubt * usual * (1 - metric.reduced_factor(1 - _SLOPE_STEP)) / rise if rise > 0 else math.inf
    return metric.reduced(far), width


class _Summation:
    """The state of one sum: the distances so far, and what they say."""

    def __init__(
        self, request: SumQuery, query: Array, targets: Array, distances: Array, segment: Segment, cost: Cost
    ) -> None:
        self.request, self.query, self.segment, self.cost = request, query, segment, cost
        # One large block, which malloc keeps for the next query. Several it would give back, and then the
        # page faults would take as long as the sum.
        block = np.empty((5, -(-segment.count // weights.LANES) * weights.LANES))
        self.drawn_rows, self.chances = block[3].view(np.int64), block[4]
        self.terms = weights.Terms(
            distances=distances,
            weights=block[:3],
            targets=targets,
            power=KERNELS[request.kernel].power or weights.COMPACT,
            bandwidth=request.bandwidth,
        )
        self.weigh()

    def weigh(self) -> None:
        least = np.empty(3)
        weights.least_distances(self.terms, least)
        self.least_upper = float(least[UPPER])
        self.log_heaviest = log_kernel(
            self.request.kernel, least[[VALUE, UPPER, LOWER]], self.request.bandwidth
        )
        self.top = 0.0 if self.terms.power == weights.COMPACT else float(self.log_heaviest[2])
        self.totals = np.zeros(3)
        self.deviations = np.zeros(3)
        self.centre = self.size = 0.0
        if self.log_heaviest[2] > -math.inf:
            weights.weigh(self.terms, self.top, self.totals)
        if self.request.field is not None and self.totals[0] > 0:
            self.centre, self.size = weights.deviate(self.terms, self.totals[0], self.deviations)

    def refine(self, rows: Array) -> Array:
        """Compute some points exactly. Returns their distances' estimates and bounds."""
        bounds = _exact_bounds(self.request, self.query, rows, self.segment, self.cost)
        self.terms.distances[:, rows] = bounds
        return bounds

    def refine_within(self, distance: float) -> None:
        """Compute every point that could lie within this distance."""
        near = self.terms.distances[LOWER] <= distance
        self.refine(np.flatnonzero(near & ~np.isnan(self.terms.targets) if self.terms.targets.size else near))
        self.weigh()

    def sample(self, boldness: float, log_inv_delta: float, rng: np.random.Generator | None) -> None:
        """Narrow the sums by one fresh sample. Its size goes with `boldness` squared."""
        request, terms = self.request, self.terms
        rate = 2 * log_inv_delta * boldness / (_BETTING_SHARE * float(self.totals[0]))
        total_rate, mean_rate = (
            rate / min(request.total_tolerance, _MEAN_NEEDS),
            rate / request.mean_tolerance,
        )
        stake = _STAKE / boldness
        rates = weights.Rates(total=total_rate / stake, mean=mean_rate / stake, centre=self.centre)
        count = weights.draw(terms, rates, fresh_state(rng), self.drawn_rows, self.chances)
        rows, chances = self.drawn_rows[:count], self.chances[:count]

        drawn = terms._replace(
            distances=self.refine(rows),
            weights=np.empty((3, -(-count // weights.LANES) * weights.LANES)),
            targets=np.empty(0),
        )
        weights.weigh(drawn, self.top, np.empty(3))
        errors = drawn.weights[:, :count] - terms.weights[0, rows]
        self.totals = betting.narrowed(self.totals, errors, chances, total_rate, log_inv_delta)
        if mean_rate > 0:
            errors *= terms.targets[rows] - self.centre
            errors[1:] = errors[1:].min(axis=0), errors[1:].max(axis=0)
            self.deviations = betting.narrowed(self.deviations, errors, chances, mean_rate, log_inv_delta)

    def mean(self) -> Mean:
        return bounded_mean(self.centre, self.deviations, self.totals, self.size)

    def is_in_sight(self) -> bool:
        """Whether the estimated weights show at all beside their upper bounds."""
        return bool(self.log_heaviest[0] >= self.log_heaviest[2] - _OUT_OF_SIGHT)

    def is_met(self) -> bool:
        _, lower, upper = self.totals.tolist()
        if self.log_heaviest[2] == -math.inf:
            return True
        if not (lower > 0 and upper - lower <= self.request.total_tolerance * lower):
            return False
        return (
            self.request.field is None
            or (mean := self.mean()).upper - mean.lower <= self.request.mean_tolerance
        )

    def result(self) -> Sum:
        with np.errstate(divide="ignore"):
            log_totals = np.maximum(np.log(self.totals / math.exp(BOOST)) + self.top, self.log_heaviest[1])
        if (
            self.totals[0] == 0 or self.totals[2] == 0
        ):  # the logarithms are so large that the weights underflowed
            log_totals = np.maximum(log_totals, self.log_heaviest)
        summed = Sum(log_totals, self.mean())
        return _with_nearest(
            summed, self.request, self.terms.distances[VALUE], self.terms.targets, self.segment
        )


def _with_nearest(summed: Sum, request: SumQuery, distances: Array, targets: Array, segment: Segment) -> Sum:
    if request.field is None or not -math.inf < summed.log_totals[0] < TINY_LOG:
        return summed
    row = np.where(np.isnan(targets), np.inf, distances).argmin()
    log_nearest = float(log_kernel(request.kernel, distances[row], request.bandwidth))
    return summed._replace(nearest=np.array(segment.points.vectors[row]), log_nearest=log_nearest)


def _exact_bounds(request: SumQuery, query: Array, rows: Array, segment: Segment, cost: Cost) -> Array:
    """Some points' exact distances, with bounds on their rounding."""
    exact = segment.exact(query, rows, cost)
    bounds = np.array([exact, *segment.metric.widened(exact, 2 * segment.metric.rounding(len(query)))])
    if KERNELS[request.kernel].power is None:  # the edge is where the computed distance says, as for a radius
        bounds[LOWER] = np.where(exact >= request.bandwidth, exact, bounds[LOWER])
    return bounds


def plain_sum(request: SumQuery, query: Array, targets: Array, segment: Segment, cost: Cost) -> Sum:
    """By an exact scan, with no compiled kernel."""
    targets = targets if targets.size else np.zeros(segment.count)
    distances = _exact_bounds(request, query, np.arange(segment.count), segment, cost)
    taking_part = ~np.isnan(targets)
    logs = log_kernel(request.kernel, distances[[VALUE, UPPER, LOWER]][:, taking_part], request.bandwidth)
    return _with_nearest(
        combine_points(logs, targets[taking_part]), request, distances[VALUE], targets, segment
    )


def certified_sum(
    request: SumQuery, query: Array, targets: Array, accuracy: Accuracy, segment: Segment, cost: Cost
) -> Sum:
    """Wrong with probability `accuracy.delta` at most: half for the intervals, and half for the samples."""
    accuracy = accuracy._replace(delta=accuracy.delta / 2)
    finest = min(request.total_tolerance, request.mean_tolerance)
    rough = None
    if finest == 0 or accuracy.epsilon == 0:
        accuracy = accuracy._replace(epsilon=math.ulp(0))  # an exact scan, but with bounds on its rounding
    elif segment.engine.stops_rough:
        rough = _rough_rule(request, query, segment, cost)
    distances = segment.intervals(query[None], accuracy, cost, rough)[:, 0]
    state = _Summation(request, query, targets, distances, segment, cost)
    if finest == 0:
        return state.result()
    if not state.is_in_sight():
        state.refine_within(min(state.least_upper, reach(request, state.least_upper)))
    may_sample = accuracy.delta >= LEAST_DELTA and finest > _FINEST_SAMPLED
    for number in range(betting.ROUNDS if may_sample else 0):
        if state.is_met() or not state.is_in_sight():
            break
        state.sample(2.0**number, betting.log_inv_delta(accuracy.delta), accuracy.rng)
        if not state.is_met():
            state.weigh()
    if not state.is_met():
        state.refine_within(reach(request, state.least_upper))
    return state.result()


def reach(request: SumQuery, nearest: float) -> float:
    """The distance beyond which a point's weight counts as 0 beside that of a point at `nearest`."""
    kernel = KERNELS[request.kernel]
    log_nearest = float(log_kernel(request.kernel, np.array(nearest), request.bandwidth))
    return request.bandwidth * kernel.reach(log_nearest + LEAST_LOG - BOOST) * (1 + 1e-9)
