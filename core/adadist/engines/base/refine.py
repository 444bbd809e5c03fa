"""What a query wants of the intervals, and the exact refinement that finishes it. Both engines use this.

An engine tightens the intervals of a span of points for as long as that is cheaper than computing the
open ones exactly, then calls `settle`. It need not know which kind of query it serves.

A lower bound of NaN marks a point that is out of play: padding, filtered out, put off or tallied. Every
comparison with it is false, so it is never open and no pass can bring it back.
"""

from typing import NamedTuple

import numpy as np

from adadist.common.arrays import Array
from adadist.kernels.exact import PARALLEL, Points, exact_level, points_ahead, to_distances
from adadist.kernels.heap import list_flagged, offer, sort_pairs
from adadist.kernels.jit import inline, kernel, step
from adadist.kernels.simd import prefetch


class StoppingRule(NamedTuple):
    ratio: float  # if positive: every point is wanted, with upper < ratio · lower
    keep: int  # else: this many nearest points are wanted, exactly
    shrink: float  # a point can be passed over if it lies beyond shrink · the farthest kept
    radius: float  # if not negative: the points up to this level are to be counted
    below: float  # a value is clipped to [below · upper, above · lower], where above = ratio · below
    slack: float  # reported bounds widen by this share, to hold a float64 sum taken in another order


class Collector(NamedTuple):
    """What one thread found, with a row for each query. Threads share `cutoffs`, `intervals` and `put_off`."""

    cutoffs: Array  # the level beyond which no point matters. Any thread's value is valid for all
    intervals: (
        Array  # (3, queries, n): the distances' values, lower and upper bounds, when every point is wanted
    )
    levels: Array  # (queries, keep): a max-heap of the nearest points, begun as infinity
    rows: Array  # their rows
    inside: Array  # the points within the radius
    work: Array  # bytes read, coordinates read, points refined, points put off
    put_off: Array  # marks rows left for a later exact scan in row order; empty if none may be


class Candidates(NamedTuple):
    """Some points and their intervals, for one query."""

    rows: Array
    estimate: Array
    lower: Array
    upper: Array
    flags: Array  # scratch, as are the rest
    chosen: Array
    keys: Array


@inline
def is_open(goal: StoppingRule, cutoff: float, lower: float, upper: float) -> bool:
    too_wide = (lower <= cutoff) & (upper >= goal.ratio * lower)
    # Bounds cross only when the luck was bad, and then it is worth repairing.
    return too_wide | (upper < lower) | ((lower <= goal.radius) & (goal.radius < upper))


@inline
def margin(goal: StoppingRule, cutoff: float, estimate: float, error: float) -> float:
    """How far `estimate` could move with the interval estimate ± error still closed. Steers cost only."""
    if goal.ratio > 0:
        return estimate - error * (goal.ratio + 1) / (goal.ratio - 1)
    if cutoff == np.inf:
        return estimate - 4 * error  # a rough ranking is enough to find the first neighbours
    beyond = estimate - error - cutoff
    return min(beyond, abs(estimate - goal.radius) - error) if goal.radius >= 0 else beyond


@step
def flag_open(goal: StoppingRule, cutoff: float, span: Candidates) -> int:
    """Mark the open points in `span.flags`, and count them."""
    lower, upper, flags, count = span.lower, span.upper, span.flags, 0
    for i in range(lower.size):
        flag = is_open(goal, cutoff, lower[i], upper[i])
        flags[i] = flag
        count += flag
    return count


@step
def _refine(
    points: Points, query: Array, goal: StoppingRule, tally: Collector, q: int, span: Candidates, count: int
) -> None:
    """Compute the first `count` chosen points exactly, unless the cutoff has passed them meanwhile."""
    refined, ahead = 0, points_ahead(query.size)
    for c in range(count):
        i = span.chosen[c]
        if not is_open(goal, tally.cutoffs[q], span.lower[i], span.upper[i]):
            continue
        row = span.rows[i]
        level = exact_level(points, row, query, span.rows[span.chosen[min(c + ahead, count - 1)]])
        refined += 1
        if goal.ratio > 0:
            span.estimate[i] = span.lower[i] = span.upper[i] = level
            continue
        span.lower[i] = np.nan
        tally.inside[q] += level <= goal.radius
        if goal.keep > 0 and (goal.radius < 0 or level <= goal.radius):
            offer(tally.levels[q], tally.rows[q], level, row)
            tally.cutoffs[q] = min(tally.cutoffs[q], tally.levels[q, 0] * goal.shrink)
    tally.work[0] += 4 * refined * query.size
    tally.work[1] += refined * query.size
    tally.work[2] += refined


@step
def promote(
    points: Points, query: Array, goal: StoppingRule, tally: Collector, q: int, span: Candidates
) -> None:
    """Refine the likeliest neighbours first: a lower cutoff closes many other points for nothing."""
    estimate, lower, flags, cutoff = span.estimate, span.lower, span.flags, tally.cutoffs[q]
    for i in range(lower.size):
        flags[i] = (estimate[i] <= cutoff) & (lower[i] <= cutoff)
    likely = list_flagged(flags, lower.size, span.chosen)
    count = min(likely, goal.keep)
    keys, chosen = span.keys[:count], span.chosen[:count]
    for c in range(count):
        keys[c] = -estimate[chosen[c]]
    sort_pairs(keys, chosen)
    for c in range(count):
        keys[c] = -keys[c]  # now descending, which is a max-heap
    for c in range(count, likely if count else 0):
        offer(keys, chosen, estimate[span.chosen[c]], span.chosen[c])
    _refine(points, query, goal, tally, q, span, count)


@step
def _report(
    points: Points, goal: StoppingRule, span: Candidates, values: Array, lowers: Array, uppers: Array
) -> None:
    estimate, lower, upper, rows = span.estimate, span.lower, span.upper, span.rows
    for i in range(lower.size):
        least = max(lower[i], goal.below * upper[i])
        estimate[i] = min(max(estimate[i], least), min(upper[i], goal.ratio * goal.below * lower[i]))
    count = lower.size
    while count > 0 and rows[count - 1] < 0:
        count -= 1
    for levels, out, factor in (
        (estimate, values, 1.0),
        (lower, lowers, 1 - goal.slack),
        (upper, uppers, 1 + goal.slack),
    ):
        to_distances(points, levels)
        for i in range(count):
            prefetch(out, rows[np.uint64(min(i + 48, count - 1))])
            out[np.uint32(rows[i])] = levels[i] * factor


@step
def put_off_crowd(goal: StoppingRule, tally: Collector, q: int, span: Candidates) -> None:
    """If many of a span's scattered rows are open, leave them all to one scan, which reads twice as fast."""
    size, rows = span.lower.size, span.rows
    if (
        tally.put_off.size
        and rows[size // 2] - rows[0] > size
        and 2 * flag_open(goal, tally.cutoffs[q], span) > size
    ):
        for i in range(size):
            if span.flags[i]:
                tally.put_off[rows[i]], span.lower[i] = True, np.nan
                tally.work[3] += 1


@step
def settle(
    points: Points, query: Array, goal: StoppingRule, tally: Collector, q: int, span: Candidates
) -> None:
    """Refine what is still open, and tally the span."""
    lower, upper = span.lower, span.upper
    if points.factors.size > 0:
        for i in range(lower.size):
            lower[i] = 0.0 if lower[i] < 2 * PARALLEL else lower[i]
    if flag_open(goal, tally.cutoffs[q], span):
        _refine(points, query, goal, tally, q, span, list_flagged(span.flags, lower.size, span.chosen))
    if goal.ratio > 0:
        _report(points, goal, span, tally.intervals[0, q], tally.intervals[1, q], tally.intervals[2, q])
    elif goal.radius >= 0:
        inside = 0
        for i in range(lower.size):
            inside += (lower[i] <= goal.radius) & (upper[i] <= goal.radius)
        tally.inside[q] += inside


@kernel
def settle_rows(
    points: Points, query: Array, goal: StoppingRule, tally: Collector, q: int, rows: Array, bounds: Array
) -> None:
    """`settle` for intervals made in Python: `bounds` holds the estimates, lower and upper bounds."""
    flags, chosen, keys = (
        np.empty(rows.size + 64, np.uint8),
        np.empty(rows.size, np.int64),
        np.empty(rows.size),
    )
    span = Candidates(rows, bounds[0], bounds[1], bounds[2], flags, chosen, keys)
    if goal.keep > 0:
        promote(points, query, goal, tally, q, span)
    settle(points, query, goal, tally, q, span)


@kernel
def rank(points: Points, levels: Array, rows: Array, keep: int, edges: Array) -> None:
    """Turn each query's heaps into its `keep` nearest distances and their rows, sorted.

    They are packed at the front of the flattened arrays, query q's from edges[q] to edges[q + 1].
    """
    flat_levels, flat_rows, count = levels.reshape(levels.size), rows.reshape(rows.size), 0
    for q in range(len(levels)):
        edges[q], found = count, 0
        for i in range(levels.shape[1]):
            if rows[q, i] < len(points.vectors):
                flat_levels[count + found], flat_rows[count + found] = levels[q, i], rows[q, i]
                found += 1
        to_distances(points, flat_levels[count : count + found])
        sort_pairs(flat_levels[count : count + found], flat_rows[count : count + found])
        count += min(found, keep)
    edges[-1] = count
