"""What a query wants of the intervals, and the exact refinement that finishes it. Both engines use this.

An engine tightens the intervals of a span of points for as long as that is cheaper than computing the
open ones exactly, then calls `settle`. It need not know which kind of query it serves.

A lower bound of NaN marks a point that is out of play: padding, filtered out, or already tallied. Every
comparison with it is false, so it is never open and no pass can bring it back.
"""

from typing import NamedTuple

import numpy as np

from adadist.kernels.exact import PARALLEL, Points, exact_level
from adadist.kernels.jit import Array, inline, kernel, step


class Goal(NamedTuple):
    ratio: float  # if positive: every point is wanted, with upper < ratio · lower
    keep: int  # else: this many nearest points are wanted, exactly
    shrink: float  # a point can be passed over if it lies beyond shrink · the farthest kept
    radius: float  # if not negative: the points up to this level are to be counted


class Tally(NamedTuple):
    """What one thread found, with a row for each query. Threads share `cutoffs` and `intervals`."""

    cutoffs: Array  # the level beyond which no point matters. Any thread's value is valid for all
    intervals: Array  # (queries, slots, 3): estimate, lower and upper, when every point is wanted
    levels: Array  # (queries, keep): a max-heap of the nearest points, begun as infinity
    rows: Array  # their rows
    inside: Array  # the points within the radius
    work: Array  # bytes read, coordinates read, points refined


class Span(NamedTuple):
    """Some points and their intervals, for one query."""

    rows: Array
    estimate: Array
    lower: Array
    upper: Array
    chosen: Array  # scratch
    keys: Array  # scratch


@inline
def is_open(goal: Goal, cutoff: float, lower: float, upper: float) -> bool:
    too_wide = (lower <= cutoff) & (upper >= goal.ratio * lower)
    # Bounds cross only when the luck was bad, and then it is worth repairing.
    return too_wide | (upper < lower) | ((lower <= goal.radius) & (goal.radius < upper))


@inline
def margin(goal: Goal, cutoff: float, estimate: float, error: float) -> float:
    """How far `estimate` could move with the interval estimate ± error still closed. Steers cost only."""
    if goal.ratio > 0:
        return estimate - error * (goal.ratio + 1) / (goal.ratio - 1)
    if cutoff == np.inf:
        return estimate - 4 * error  # a rough ranking is enough to find the first neighbours
    beyond = estimate - error - cutoff
    return min(beyond, abs(estimate - goal.radius) - error) if goal.radius >= 0 else beyond


@step
def count_open(goal: Goal, cutoff: float, span: Span) -> int:
    lower, upper, count = span.lower, span.upper, 0
    for i in range(lower.size):
        count += is_open(goal, cutoff, lower[i], upper[i])
    return count


@step
def list_open(goal: Goal, cutoff: float, span: Span) -> int:
    """Write the open points' places to `span.chosen` and return their number."""
    lower, upper, count = span.lower, span.upper, 0
    for start in range(0, lower.size, 32):
        lows, highs, found = lower[start : start + 32], upper[start : start + 32], 0
        for i in range(lows.size):
            found += is_open(goal, cutoff, lows[i], highs[i])
        if found:
            for i in range(lows.size):
                span.chosen[count] = start + i
                count += is_open(goal, cutoff, lows[i], highs[i])
    return count


@inline
def _precedes(key: float, item: int, other_key: float, other_item: int) -> bool:
    return key < other_key or (key == other_key and item < other_item)


@step
def _offer(keys: Array, items: Array, key: float, item: int) -> None:
    """Put (key, item) in place of the largest pair of a max-heap, if it is smaller."""
    if not _precedes(key, item, keys[0], items[0]):
        return
    place = 0
    while 2 * place + 1 < keys.size:
        left, right = 2 * place + 1, min(2 * place + 2, keys.size - 1)
        child = right if _precedes(keys[left], items[left], keys[right], items[right]) else left
        if not _precedes(key, item, keys[child], items[child]):
            break
        keys[place], items[place] = keys[child], items[child]
        place = child
    keys[place], items[place] = key, item


@step
def _refine(points: Points, query: Array, goal: Goal, tally: Tally, q: int, span: Span, count: int) -> None:
    """Compute the first `count` chosen points exactly, unless the cutoff has passed them meanwhile."""
    refined = 0
    for c in range(count):
        i = span.chosen[c]
        if not is_open(goal, tally.cutoffs[q], span.lower[i], span.upper[i]):
            continue
        row = span.rows[i]
        level = exact_level(points, row, query, span.rows[span.chosen[min(c + 1, count - 1)]])
        refined += 1
        if goal.ratio > 0:
            span.estimate[i] = span.lower[i] = span.upper[i] = level
            continue
        span.lower[i] = np.nan
        tally.inside[q] += level <= goal.radius
        if goal.keep > 0 and (goal.radius < 0 or level <= goal.radius):
            _offer(tally.levels[q], tally.rows[q], level, row)
            tally.cutoffs[q] = min(tally.cutoffs[q], tally.levels[q, 0] * goal.shrink)
    tally.work[0] += 4 * refined * query.size
    tally.work[1] += refined * query.size
    tally.work[2] += refined


@step
def promote(points: Points, query: Array, goal: Goal, tally: Tally, q: int, span: Span) -> None:
    """Refine the likeliest neighbours first: a lower cutoff closes many other points for nothing."""
    estimate, lower, cutoff = span.estimate, span.lower, tally.cutoffs[q]
    likely = 0
    for i in range(lower.size):
        likely += (estimate[i] <= cutoff) & (lower[i] <= cutoff)
    count = min(likely, goal.keep)
    if count == 0:
        return
    keys, chosen = span.keys[:count], span.chosen[:count]
    for c in range(count):
        keys[c], chosen[c] = np.inf, lower.size
    for i in range(lower.size):
        if estimate[i] <= min(cutoff, keys[0]) and lower[i] <= cutoff:
            _offer(keys, chosen, estimate[i], i)
    _refine(points, query, goal, tally, q, span, count)


@step
def settle(points: Points, query: Array, goal: Goal, tally: Tally, q: int, span: Span, slot: int) -> None:
    """Refine what is still open, and tally the span, whose first point has the given slot."""
    estimate, lower, upper = span.estimate, span.lower, span.upper
    if points.factors.size > 0:
        for i in range(lower.size):
            lower[i] = 0.0 if lower[i] < 2 * PARALLEL else lower[i]
    _refine(points, query, goal, tally, q, span, list_open(goal, tally.cutoffs[q], span))
    if goal.ratio > 0:
        intervals = tally.intervals[q, slot : slot + lower.size].reshape(-1)
        for i in range(lower.size):
            intervals[3 * i], intervals[3 * i + 1], intervals[3 * i + 2] = estimate[i], lower[i], upper[i]
    elif goal.radius >= 0:
        inside = 0
        for i in range(lower.size):
            inside += (lower[i] <= goal.radius) & (upper[i] <= goal.radius)
        tally.inside[q] += inside


@kernel
def settle_rows(
    points: Points, query: Array, goal: Goal, tally: Tally, q: int, rows: Array, bounds: Array, slot: int
) -> None:
    """`settle` for intervals made in Python: `bounds` holds the estimates, lower and upper bounds."""
    scratch = np.empty(rows.size + 1, np.int64), np.empty(rows.size)
    span = Span(rows, bounds[0], bounds[1], bounds[2], scratch[0], scratch[1])
    promote(points, query, goal, tally, q, span)
    settle(points, query, goal, tally, q, span, slot)


@kernel
def gather(
    intervals: Array, slots: Array, below: float, above: float, slack: float, values: Array, lowers: Array,
    uppers: Array,
) -> None:  # fmt: skip
    """Write one query's values, lower and upper bounds in row order.

    A value is clipped to its interval and to [below · upper, above · lower]. The bounds widen by `slack`,
    so that they also hold a float64 distance that was summed in another order.
    """
    flat = intervals.reshape(-1)
    for row in range(slots.size):
        at = np.uint64(3 * slots[row])
        estimate, lower, upper = flat[at], flat[at + np.uint64(1)], flat[at + np.uint64(2)]
        values[row] = min(max(estimate, max(lower, below * upper)), min(upper, above * lower))
        lowers[row], uppers[row] = lower * (1 - slack), upper * (1 + slack)
