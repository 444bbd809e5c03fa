"""One query's nearest points, from segments that each answer in one kernel call: see `engines.base.lone`."""

from collections.abc import Sequence

import numpy as np

from adadist.common.arrays import Array
from adadist.engines.base.exact_scan import scan_alone_exactly
from adadist.engines.base.lone import LoneQuery
from adadist.engines.base.protocol import EVERY_ROW
from adadist.engines.base.stopping import StoppingRule
from adadist.shards.segment import Cost, Segment, is_few


def nearest(
    segments: Sequence[Segment], masks: Sequence[Array | None], query: Array, rule: StoppingRule, cost: Cost
) -> tuple[Array, Array, int]:
    """The rows, their distances, and the count within the radius. `query` is a batch of one.

    Rows count on through the segments, deleted ones included.
    """
    distances, rows = np.empty(rule.keep), np.empty(rule.keep, np.int64)
    first_row = found = inside = 0
    for number, segment in enumerate(segments):
        allowed, is_last = masks[number], number == len(segments) - 1
        lone = LoneQuery(
            query, rule, EVERY_ROW if allowed is None else allowed, distances, rows, first_row, is_last
        )
        if segment.lone_scan is None or is_few(rule, segment.matches(allowed), segment.count):
            found, own_inside, *work = scan_alone_exactly(segment.points, lone)
        else:
            found, own_inside, *work = segment.lone_scan(lone)
        cost.add(*work)
        inside += own_inside
        first_row += segment.count
    if found < rule.keep:  # copies, which do not keep the spare room alive
        return rows[:found].copy(), distances[:found].copy(), inside
    return rows, distances, inside
