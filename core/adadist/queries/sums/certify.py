"""One segment's kernel sum for one query, with bounds that meet a tolerance.

Each distance interval bounds a weight. Where those bounds add up to too much, a fresh sample of the points is
computed exactly, which bounds the rest. If that would take many points, the intervals are first made as tight as
the codes allow. If a few samples do not suffice, every point that carries weight is computed.
"""

import math
from contextlib import suppress

import numpy as np

from adadist.common.arrays import Array
from adadist.engines.base.collector import LOWER, UPPER, VALUE
from adadist.kernels import weights
from adadist.kernels.random import LEAST_DELTA
from adadist.kernels.weight_sampling import new_table
from adadist.kernels.weights import BOOST
from adadist.queries.sums import betting
from adadist.queries.sums.request import TINY_LOG, SumQuery, exact_bounds, reach, targets_of, weights_of
from adadist.queries.sums.rough import rough_sum
from adadist.queries.sums.sampling import Sums
from adadist.queries.sums.weighted import Sum, combine_points, log_kernel
from adadist.shards.segment import Accuracy, Cost, Segment

# These steer only the cost.
_FINEST_SAMPLED = 1e-9  # at a finer tolerance a sample would be all points
_OUT_OF_SIGHT = 200.0  # in logarithms
_FINE_EPSILON = 0.016  # in the norm: what all the codes together meet for nearly every point
_WORTH_RESCANNING = 0.2  # the share of the points that costs as much to refine as those codes to read


class _TooCostlyError(Exception):
    """An attempt would refine more points than it may."""


class _Summation:
    """The state of one sum: the distances so far, and what they say."""

    def __init__(
        self,
        request: SumQuery,
        query: Array,
        distances: Array,
        segment: Segment,
        cost: Cost,
        most_refined: float,
    ) -> None:
        self.request, self.query, self.segment, self.cost = request, query, segment, cost
        self.most_refined = most_refined
        self.is_refined = np.zeros(segment.count, np.bool_)
        self.table = new_table(weights.padded(segment.count), np.float64)
        self.terms = weights.Terms(
            distances=distances,
            weights=self.table.weights,
            targets=targets_of(request, segment),
            power=request.power,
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
        totals = np.zeros(3)
        if self.log_heaviest[2] > -math.inf:
            weights.weigh(self.terms, self.top, totals)
        self.sums = Sums(self.request, self.table, self.terms.targets, totals)

    def refine(self, rows: Array) -> None:
        """Compute some points exactly, unless they have been."""
        rows = rows[~self.is_refined[rows]]
        if len(rows) > self.most_refined:
            raise _TooCostlyError
        self.terms.distances[:, rows] = exact_bounds(self.request, self.query, rows, self.segment, self.cost)
        self.is_refined[rows] = True

    def refine_within(self, distance: float) -> None:
        """Compute every point that could lie within this distance."""
        near = self.terms.distances[LOWER] <= distance
        self.refine(np.flatnonzero(near & ~np.isnan(self.terms.targets) if self.terms.targets.size else near))
        self.weigh()

    def sample(self, boldness: float, log_inv_delta: float, rng: np.random.Generator | None) -> None:
        sample = self.sums.draw(boldness, log_inv_delta, rng)
        self.refine(sample.places)
        distances = self.terms.distances.take(sample.places, axis=1)
        self.sums.narrow(sample, weights_of(self.request, distances, self.top))

    def is_in_sight(self) -> bool:
        """Whether the estimated weights show at all beside their upper bounds."""
        return bool(self.log_heaviest[0] >= self.log_heaviest[2] - _OUT_OF_SIGHT)

    def is_met(self) -> bool:
        return self.log_heaviest[2] == -math.inf or self.sums.is_met()

    def result(self) -> Sum:
        totals = np.array(self.sums.totals)
        with np.errstate(divide="ignore"):
            log_totals = np.maximum(np.log(totals / math.exp(BOOST)) + self.top, self.log_heaviest[1])
        if totals[0] == 0 or totals[2] == 0:  # the logarithms are so large that the weights underflowed
            log_totals = np.maximum(log_totals, self.log_heaviest)
        summed = Sum(log_totals, self.sums.mean())
        return _with_nearest(
            summed, self.request, self.terms.distances[VALUE], self.terms.targets, self.segment
        )


def _with_nearest(summed: Sum, request: SumQuery, distances: Array, targets: Array, segment: Segment) -> Sum:
    if request.field is None or not -math.inf < summed.log_totals[0] < TINY_LOG:
        return summed
    row = np.where(np.isnan(targets), np.inf, distances).argmin()
    log_nearest = float(log_kernel(request.kernel, distances[row], request.bandwidth))
    return summed._replace(nearest=np.array(segment.points.vectors[row]), log_nearest=log_nearest)


def plain_sum(request: SumQuery, query: Array, segment: Segment, cost: Cost) -> Sum:
    """By an exact scan, with no compiled kernel."""
    targets = targets_of(request, segment)
    targets = targets if targets.size else np.zeros(segment.count)
    distances = exact_bounds(request, query, np.arange(segment.count), segment, cost)
    taking_part = ~np.isnan(targets)
    logs = log_kernel(request.kernel, distances[[VALUE, UPPER, LOWER]][:, taking_part], request.bandwidth)
    return _with_nearest(
        combine_points(logs, targets[taking_part]), request, distances[VALUE], targets, segment
    )


def _may_sample(request: SumQuery, delta: float) -> bool:
    return delta >= LEAST_DELTA and request.finest_tolerance > _FINEST_SAMPLED


def _attempt(
    request: SumQuery,
    query: Array,
    accuracy: Accuracy,
    segment: Segment,
    cost: Cost,
    most_refined: float = math.inf,
) -> Sum:
    """Wrong with probability `accuracy.delta` at most: half for the intervals, and half for the samples."""
    accuracy = accuracy._replace(delta=accuracy.delta / 2)
    distances = segment.intervals(query[None], accuracy, cost)[:, 0]
    state = _Summation(request, query, distances, segment, cost, most_refined)
    if request.finest_tolerance == 0:
        return state.result()
    if not state.is_in_sight():
        state.refine_within(min(state.least_upper, reach(request, state.least_upper)))
    for number in range(betting.ROUNDS if _may_sample(request, accuracy.delta) else 0):
        if state.is_met() or not state.is_in_sight():
            break
        state.sample(2.0**number, betting.log_inv_delta(accuracy.delta), accuracy.rng)
        if not state.is_met():
            state.weigh()
    if not state.is_met():
        state.refine_within(reach(request, state.least_upper))
    return state.result()


def certified_sum(request: SumQuery, query: Array, accuracy: Accuracy, segment: Segment, cost: Cost) -> Sum:
    """Wrong with probability `accuracy.delta` at most: half for a quick attempt, and half for a thorough one."""
    if (
        request.finest_tolerance == 0 or accuracy.epsilon == 0
    ):  # an exact scan, but with bounds on its rounding
        return _attempt(request, query, accuracy._replace(epsilon=math.ulp(0)), segment, cost)
    epsilon, delta, rng = accuracy.epsilon, accuracy.delta / 2, accuracy.rng
    fine = min(epsilon, (1 + _FINE_EPSILON) ** (2 if segment.metric.cosine else 1) - 1)
    if segment.engine.rough_scan is not None and _may_sample(request, delta):
        if (summed := rough_sum(request, query, Accuracy(epsilon, delta, rng), segment, cost)) is not None:
            return summed
    elif epsilon > max(fine, segment.engine.finest_epsilon):
        with suppress(_TooCostlyError):
            return _attempt(
                request,
                query,
                Accuracy(epsilon, delta, rng),
                segment,
                cost,
                _WORTH_RESCANNING * segment.count,
            )
    return _attempt(request, query, Accuracy(fine, delta, rng), segment, cost)
