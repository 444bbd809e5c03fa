"""Answers from the stored vectors alone, for points that no engine's bounds decide."""

import numpy as np

from adadist.common.arrays import Array
from adadist.engines.base.collector import Collector
from adadist.engines.base.protocol import ScanJob
from adadist.engines.base.refine import QueryContext, finalize_rows
from adadist.kernels.exact import Points

_ROWS = 8192  # at a time, so that their intervals stay in the cache


def scan_exactly(points: Points, job: ScanJob, rows: Array) -> None:
    rows = rows.astype(np.int32)
    rows.flags.writeable = False  # as the engines' rows are, so that one compiled kernel serves both

    def scan(task: tuple[slice, Collector]) -> None:
        own, collector = rows[task[0]], task[1]
        for start in range(0, len(own), _ROWS):
            some = own[start : start + _ROWS]
            for number, vector in enumerate(job.queries):
                query = QueryContext(points, vector, number, job.rule, collector)
                estimate, upper = np.full((2, len(some)), np.inf)
                finalize_rows(query, some, estimate, np.zeros(len(some)), upper)

    job.pool.map(scan, [(own, job.new_collector()) for own in job.pool.slices(len(rows), job.queries.size)])
