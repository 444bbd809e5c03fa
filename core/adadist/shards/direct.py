"""One query's nearest points, straight from the kernels.

Such a query takes well under a millisecond, and with cold caches the jobs and merges of the general path would
take as long again. Here all segments fill one heap, so each begins with the cutoff that the last one left.
"""

from collections.abc import Sequence

import numpy as np

from adadist.common.arrays import Array
from adadist.common.results import Work
from adadist.engines.base.collector import DEFERRED, new_collector, ranked
from adadist.engines.base.exact_scan import ExactEngine, collect_rows
from adadist.engines.base.stopping import StoppingRule
from adadist.engines.sampled.bands.engine import BandEngine
from adadist.shards.segment import Segment, is_few


def suits(segment: Segment) -> bool:
    """Whether one kernel call on one thread would answer for it anyway."""
    if isinstance(segment.engine, BandEngine):
        return not segment.pool.would_split(segment.engine.work) and segment.is_compiled(1)
    return isinstance(segment.engine, ExactEngine) and segment.is_compiled(1)


def nearest(
    segments: Sequence[Segment], masks: Sequence[Array | None], query: Array, rule: StoppingRule
) -> tuple[Array, Array, int, Work]:
    """The rows, their distances, the count within the radius, and the cost. `query` is a batch of one.

    Rows count on through the segments, deleted ones included.
    """
    collector = new_collector(rule, 1, segments[0].count, None)
    stored = live = 0
    for segment, allowed in zip(segments, masks, strict=True):
        if stored:
            collector = collector._replace(first_row=stored, deferred=np.zeros(segment.count, np.bool_))
        matches = segment.matches(allowed)
        if not isinstance(segment.engine, BandEngine) or is_few(rule, matches, segment.count):
            rows = np.arange(segment.count) if allowed is None else np.flatnonzero(allowed)
            collect_rows(segment.points, query, rule, collector, rows)
        else:
            segment.engine.collect_nearest(query, rule, allowed, collector)
            if collector.work.item(DEFERRED):
                collect_rows(segment.points, query, rule, collector, np.flatnonzero(collector.deferred))
                collector.work[DEFERRED] = 0
        stored += segment.count
        live += segment.live_count
    rows, distances, _ = ranked(segments[0].points, collector.nearest, collector.rows, rule.keep)
    bytes_read, coordinates, refined, _ = collector.work.tolist()
    return (
        rows,
        distances,
        collector.inside.item(),
        Work(bytes_read, coordinates / (live * query.size or 1), refined),
    )
