"""Turns the band layout's intervals for all n points into distances, in row order, and refines the open ones."""

import numpy as np

from adadist.common.arrays import Array
from adadist.engines.base.collector import LOWER, UPPER, VALUE
from adadist.engines.base.exact_scan import refine_rows
from adadist.engines.base.refine import QueryContext
from adadist.kernels.heap import SPARE_FLAGS, list_flagged
from adadist.kernels.jit import aligned, inline, kernel

_BLOCK = 4096


@inline
def _convert(
    query: QueryContext, intervals: Array, unit: float, first: int, flags: Array, cosine: bool
) -> None:
    """The cascade's allowance covers the float32 rounding here too."""
    rule = query.rule
    count = len(intervals)
    out = query.collector.intervals
    values = out[VALUE, query.number, first : first + count]
    lowers = out[LOWER, query.number, first : first + count]
    uppers = out[UPPER, query.number, first : first + count]
    # A rough interval is good enough if it is finite, and its estimate needs only to lie inside it.
    below = np.float32(0 if rule.rough else rule.below)
    above = np.float32(rule.above)
    room = np.float32(np.inf if rule.rough else 0)
    factor = unit * unit / 2 if cosine else unit
    flat = intervals.reshape(2 * count)
    for i in range(count):
        estimate, radius = flat[2 * i], flat[2 * i + 1]
        lower, upper = estimate - radius, estimate + radius
        lower = lower if lower > 0 else np.float32(0)
        least, most = upper * below, lower * above + room
        flags[i] = not least < most
        least = least if least > lower else lower
        most = most if most < upper else upper
        value = estimate if estimate > least else least
        value = value if value < most else most
        values[i] = (value if cosine else np.sqrt(value)) * factor
        lowers[i] = (lower if cosine else np.sqrt(lower)) * factor
        uppers[i] = (upper if cosine else np.sqrt(upper)) * factor


@kernel
def finish(query: QueryContext, intervals: Array, unit: float, start: int, stop: int) -> None:
    """For rows `start` to `stop`, from the (n, 2) estimates and radii that the scan left in this unit."""
    flags = aligned(_BLOCK + SPARE_FLAGS, np.uint8)
    rows = aligned(_BLOCK, np.int64)
    reduced = aligned(_BLOCK, np.float64)
    for first in range(start, stop, _BLOCK):
        block = intervals[first : min(first + _BLOCK, stop)]
        if query.points.factors.size > 0:  # copies of their own, free of branches
            _convert(query, block, unit, first, flags, True)
        else:
            _convert(query, block, unit, first, flags, False)
        count = list_flagged(flags, len(block), rows)
        for c in range(count):
            rows[c] += first
        refine_rows(query, rows[:count], reduced)
