"""Kernel density and Nadaraya–Watson regression, with a certified interval on the answer.

Each distance interval bounds a kernel weight. The points whose bounds widen the answer most are refined
until the tolerance is met.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from adadist.common.arrays import Array
from adadist.common.errors import InputError
from adadist.common.messages import shown
from adadist.common.results import Density, Regression
from adadist.queries.weighted import WeightedSum, log_kernel
from adadist.shards.segment import Accuracy, Cost, Segment
from adadist.shards.shard_set import ShardSet

DEFAULT_TOLERANCE = 0.01
_USED = 0.9  # of the tolerance; the rest is room for rounding


@dataclass(frozen=True)
class KernelQuery:
    queries: Array
    kernel: str
    bandwidth: float
    total_tolerance: float = math.inf  # the total weight's upper / lower − 1
    field: str | None = None
    unit: float = 1.0  # targets are field / unit, within ±1
    mean_tolerance: float = math.inf  # the width of the mean of those targets


def _on_shard(request: KernelQuery, accuracy: Accuracy, segment: Segment) -> tuple[Array, Cost]:
    """A row for each query: the weights' log scale, their three totals, and the four numbers of `mean`."""
    rows, values, cost = np.arange(segment.count), None, Cost()
    if request.field is not None:
        numbers = segment.fields[request.field].numbers if request.field in segment.fields else np.empty(0)
        rows = np.flatnonzero(~np.isnan(numbers))
        values = numbers[rows] / request.unit
    if min(request.total_tolerance, request.mean_tolerance) == 0:
        accuracy = replace(accuracy, epsilon=0.0)
    return np.array(
        [_sum(request, query, rows, values, accuracy, segment, cost) for query in request.queries]
    ), cost


def _sum(
    request: KernelQuery,
    query: Array,
    rows: Array,
    values: Array | None,
    accuracy: Accuracy,
    segment: Segment,
    cost: Cost,
) -> Array:
    distances = segment.intervals(query[None], accuracy, cost)[:, 0]
    if len(rows) < segment.count:
        distances = distances[:, rows]
    logs = log_kernel(request.kernel, distances, request.bandwidth)
    logs[1], logs[2] = logs[2], logs[1].copy()  # a longer distance is a smaller weight
    targets, least = None if values is None else (values, values, values, np.abs(values)), 16
    while True:
        summed = WeightedSum.of(logs)
        mean = np.zeros(4) if targets is None else summed.mean(targets)
        _, lower, upper = summed.totals.tolist()
        total_met = lower > 0 and upper - lower <= request.total_tolerance * lower
        gaps = summed.weights[2] - summed.weights[1]
        if (total_met and mean[2] - mean[1] <= request.mean_tolerance) or not gaps.any():
            return np.concatenate([[summed.log_scale], summed.totals, mean])
        # In units of the tolerance, how much each point widens the answer.
        tolerance = min(max(request.total_tolerance, 1e-15), 0.5)
        pull = 1 / tolerance if not total_met else 0.0
        if targets is not None:
            pull += np.abs(targets[0] - mean[0]) / max(request.mean_tolerance, 1e-290) + 1e-9
        chosen = _widest(gaps * pull, 0.8 * summed.totals[0], least)
        if len(chosen) < least:  # the rest underflowed, as far from all points; go by their logarithms
            unsettled = np.flatnonzero(logs[2] > logs[1])
            first = max(len(unsettled) - least, 0)
            chosen = np.union1d(chosen, unsettled[logs[2, unsettled].argpartition(first)[first:]])
        logs[:, chosen] = log_kernel(
            request.kernel, segment.exact(query, rows[chosen], cost), request.bandwidth
        )
        least *= 4  # so the rounds are few whatever the query


def _widest(widths: Array, budget: float, least: int) -> Array:
    """The places of the largest widths: all but `budget` of their sum, and at least `least` of them."""
    ordered = np.sort(np.minimum(widths, 1e30).astype(np.float32))
    spared = min(int(ordered.cumsum(dtype=np.float64).searchsorted(budget)), max(len(widths) - least, 0))
    return np.flatnonzero((widths >= float(ordered[spared]) * (1 - 1e-6) - 1e-45) & (widths > 0))


def _ask(
    shard_set: ShardSet, request: KernelQuery, accuracy: Accuracy
) -> tuple[list[tuple[WeightedSum, Array]], dict[str, Any]]:
    """For each query, the shards' total weights and means, which combine just as points' do."""
    count = len(request.queries)
    tables, costs = zip(*shard_set.ask(partial(_on_shard, request), count, accuracy), strict=True)
    sums = [(WeightedSum.of_parts(own[0], own[1:4]), own[4:]) for own in np.stack(tables, axis=-1)]
    if request.kernel != "epanechnikov" and any(summed.totals[2] == 0 for summed, _ in sums):
        raise InputError("bandwidth is so small that even the logarithm of the kernel overflows; raise it")
    return sums, {"epsilon": accuracy.epsilon, "delta": accuracy.delta, "work": shard_set.work(costs, count)}


def _slack(size: Array, tolerance: float) -> Array:
    """Room for rounding in numbers of this size: within the tolerance, unless float64 cannot resolve that."""
    size = np.where(np.isfinite(size), size, 0) * (tolerance > 0)
    slack: Array = np.maximum(np.minimum(1e-10 * size, 0.04 * tolerance), 1e-15 * size)
    return slack


def density(
    shard_set: ShardSet, request: KernelQuery, batch: bool, tolerance: float | None, accuracy: Accuracy
) -> Density:
    tolerance = DEFAULT_TOLERANCE if tolerance is None else tolerance
    sums, held = _ask(shard_set, replace(request, total_tolerance=_USED * min(tolerance, 1e6)), accuracy)
    logs = np.array([summed.log_total() for summed, _ in sums]).T - math.log(shard_set.starts[-1])
    slack = _slack(1 + np.abs(logs[0]), min(tolerance, 1))
    answer = np.minimum([logs[0], logs[1] - slack, logs[2] + slack], 0)
    value, lower, upper = answer if batch else answer[:, 0].tolist()
    return Density(log_value=value, log_lower=lower, log_upper=upper, **held)


def regress(
    shard_set: ShardSet,
    request: KernelQuery,
    batch: bool,
    field: str,
    tolerance: float | None,
    accuracy: Accuracy,
) -> Regression:
    facts = shard_set.fields[field]
    if facts["others"] or not facts["numbers"]:
        cause = (
            f"holds other values in {facts['others']:,} rows" if facts["others"] else "is null in every row"
        )
        raise InputError(f"regression needs a numeric field, but {shown(field)} {cause}")
    least, most = facts["least"], facts["most"]
    # Not centred: one huge value would then cost all the others their digits.
    unit = max(abs(least), abs(most)) or 1.0
    extent = most / unit - least / unit or 1.0
    width = extent * DEFAULT_TOLERANCE if tolerance is None else min(tolerance / unit, extent)
    request = replace(request, field=field, unit=unit, mean_tolerance=_USED * width)
    if shard_set.size > 1:
        # Shards' means of width w, with weights known to 1 + g, merge into (1 + g) · w + g · extent at most.
        request = replace(request, mean_tolerance=0.4 * width, total_tolerance=width / extent / 3)
    sums, held = _ask(shard_set, request, accuracy)
    for q, (summed, _) in enumerate(sums):
        if summed.totals[2] == 0:
            subject = f"the vector in row {q}" if batch else "this vector"
            raise InputError(f"no stored point lies within the bandwidth of {subject}; raise the bandwidth")
    means = np.array([summed.mean(means) if shard_set.size > 1 else means[:, 0] for summed, means in sums]).T
    bounds = means[:3] if width else means[0]
    answer = np.clip(np.clip(bounds + _slack(means[3], width) * [[0], [-1], [1]], -1, 1) * unit, least, most)
    value, lower, upper = answer if batch else answer[:, 0].tolist()
    return Regression(value=value, lower=lower, upper=upper, **held)
