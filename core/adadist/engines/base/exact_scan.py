"""Answers from the stored vectors alone, for points that no engine's bounds decide."""

import math

from adadist.common.arrays import Array
from adadist.engines.base.collector import Collector
from adadist.engines.base.protocol import ScanJob
from adadist.engines.base.refine import QueryContext, collect
from adadist.engines.base.stopping import StoppingRule
from adadist.kernels.exact import ROWS_AHEAD, Points, exact_reduced, points_ahead, touch
from adadist.kernels.jit import kernel, step

_BLOCK_VALUES = 1 << 16  # a batch takes its turns on this many coordinates, which stay in the cache


@step
def refine_rows(query: QueryContext, rows: Array) -> None:
    ahead = points_ahead(query.vector.size)
    for i in range(rows.size):
        touch(query.points, rows[min(i + ROWS_AHEAD, rows.size - 1)])
        later_row = rows[min(i + ahead, rows.size - 1)]
        collect(query, rows[i], exact_reduced(query.points, rows[i], query.vector, later_row))


@kernel
def _scan(points: Points, queries: Array, rule: StoppingRule, collector: Collector, rows: Array) -> None:
    count, dimension = queries.shape
    block = max(1, rows.size if count == 1 else _BLOCK_VALUES // dimension)
    for first in range(0, rows.size, block):
        for q in range(count):
            refine_rows(QueryContext(points, queries[q], q, rule, collector), rows[first : first + block])


def scan_exactly(points: Points, job: ScanJob, rows: Array) -> None:
    tasks = [(job.new_collector(), rows[own]) for own in job.pool.slices(len(rows), job.queries.size)]
    job.pool.map(lambda task: _scan(points, job.queries, job.rule, *task), tasks)


class ExactEngine:
    """For points that have no codes yet."""

    finest_epsilon = math.inf
    stops_rough = False
    example = "l2", "sampled", 64, "gaussian"  # any index compiles the exact scan

    def __init__(self, points: Points) -> None:
        self.points = points

    def warm(self, job: ScanJob) -> None:
        """It has no kernels of its own."""

    def scan(self, job: ScanJob) -> None:
        scan_exactly(self.points, job, job.allowed_rows())
