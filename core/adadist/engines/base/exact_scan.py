"""Answers from the stored vectors alone, for points that no engine's bounds decide."""

import math
from functools import partial

import numpy as np

from adadist.common.arrays import Array
from adadist.common.thread_pool import ThreadPool
from adadist.engines.base.collector import Collector
from adadist.engines.base.lone import LoneQuery, LoneScan, Tally, collector_for, tally
from adadist.engines.base.protocol import ScanJob
from adadist.engines.base.refine import QueryContext, collect
from adadist.engines.base.stopping import StoppingRule
from adadist.kernels.exact import Points, reduce_rows
from adadist.kernels.jit import FixedKernel, aligned, allocating, kernel, step

_BLOCK_ROWS = 2048
_BLOCK_VALUES = 1 << 16  # a batch takes its turns on this many coordinates, which stay in the cache


@step
def refine_rows(query: QueryContext, rows: Array, reduced: Array) -> None:
    """`reduced` is room for a number a row."""
    reduce_rows(query.points, query.vector, rows, reduced)
    for i in range(rows.size):
        collect(query, rows[i], reduced[i])


@kernel
def _scan(points: Points, queries: Array, rule: StoppingRule, collector: Collector, rows: Array) -> None:
    count, dimension = queries.shape
    block = _BLOCK_ROWS if count == 1 else max(1, _BLOCK_VALUES // dimension)
    reduced = aligned(block, np.float64)
    for first in range(0, rows.size, block):
        for q in range(count):
            query = QueryContext(points, queries[q], q, rule, collector)
            refine_rows(query, rows[first : first + block], reduced)


@allocating
def refine_marked(query: QueryContext, marks: Array) -> None:
    """In row order. Empty `marks` stand for every row."""
    count = len(query.points.vectors)
    rows, reduced = aligned(_BLOCK_ROWS, np.int64), aligned(_BLOCK_ROWS, np.float64)
    listed = 0
    for row in range(count):
        rows[listed] = row
        listed += marks.size == 0 or marks[row]
        if listed == _BLOCK_ROWS or row == count - 1:
            refine_rows(query, rows[:listed], reduced)
            listed = 0


@kernel
def _scan_alone(points: Points, lone: LoneQuery) -> Tally:
    collector = collector_for(lone, 0)
    refine_marked(QueryContext(points, lone.queries[0], 0, lone.rule, collector), lone.allowed)
    return tally(points, lone, collector)


_collect_rows, scan_alone_exactly = FixedKernel(_scan), FixedKernel(_scan_alone)


def scan_exactly(points: Points, job: ScanJob, rows: Array) -> None:
    tasks = [(job.new_collector(), rows[own]) for own in job.pool.slices(len(rows), job.queries.size)]
    job.pool.map(lambda task: _collect_rows(points, job.queries, job.rule, *task), tasks)


class ExactEngine:
    """For points that have no codes yet."""

    finest_epsilon = math.inf
    rough_scan = None
    example = "l2", "sampled", 64, "gaussian"  # any index compiles the exact scan

    def __init__(self, points: Points) -> None:
        self.points = points

    def warm(self, job: ScanJob) -> None:
        """It has no kernels of its own."""

    def scan(self, job: ScanJob) -> None:
        scan_exactly(self.points, job, job.allowed_rows())

    def lone_scan(self, pool: ThreadPool) -> LoneScan:
        return partial(scan_alone_exactly, self.points)
