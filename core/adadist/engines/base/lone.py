"""One query on one thread, in one kernel call a segment.

Such a query takes well under a millisecond, and with cold caches a job and its collectors, made in Python, would
add a fifth to that. Segments fill one heap in turn, so each begins with the cutoff that the last one left.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from adadist.common.arrays import Array
from adadist.engines.base.collector import BYTES_READ, COORDINATES, COUNTERS, NO_ROW, REFINED, Collector, rank
from adadist.engines.base.stopping import StoppingRule, first_cutoff
from adadist.kernels.exact import Points
from adadist.kernels.jit import allocating

NO_INTERVALS = np.empty((3, 1, 0))
NO_NEAREST, NO_ROWS = np.empty(0), np.empty(0, np.int64)

_COUNTER_COUNT = len(COUNTERS)


class LoneQuery(NamedTuple):
    queries: Array  # a batch of one
    rule: StoppingRule
    allowed: Array  # marks the rows in play; empty for all
    nearest: Array  # a heap of `rule.keep` reduced distances. The segment with the first row begins it
    rows: Array
    first_row: int = 0
    is_last: bool = True  # whether this segment turns the heap into sorted distances
    intervals: Array = NO_INTERVALS


# The neighbours listed, the points within the radius, and the bytes, coordinates and exact distances it took.
Tally = tuple[int, int, int, int, int]
LoneScan = Callable[[LoneQuery], Tally]


@allocating
def collector_for(lone: LoneQuery, deferrable: int) -> Collector:
    """`deferrable` is the number of rows, or 0 if none will be deferred."""
    rule, nearest, rows = lone.rule, lone.nearest, lone.rows
    for i in range(rule.keep if lone.first_row == 0 else 0):
        nearest[i], rows[i] = np.inf, NO_ROW
    cutoffs = np.empty(1)
    cutoffs[0] = first_cutoff(rule)
    if rule.keep:
        cutoffs[0] = min(cutoffs[0], nearest[0] * rule.shrink)
    return Collector(
        cutoffs=cutoffs,
        intervals=lone.intervals,
        deferred=np.zeros(0 if rule.wants_all else deferrable, np.bool_),
        nearest=nearest.reshape(1, rule.keep),
        rows=rows.reshape(1, rule.keep),
        first_row=lone.first_row,
        inside=np.zeros(1, np.int64),
        work=np.zeros(_COUNTER_COUNT, np.int64),
    )


@allocating
def tally(points: Points, lone: LoneQuery, collector: Collector) -> Tally:
    edges = np.zeros(2, np.int64)
    if lone.is_last:
        rank(points, collector.nearest, collector.rows, lone.rule.keep, edges)
    work = collector.work
    return edges[1], collector.inside[0], work[BYTES_READ], work[COORDINATES], work[REFINED]
