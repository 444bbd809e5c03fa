"""Shares a scan of the band layout among threads. It draws nothing, so its bounds always hold."""

from collections.abc import Mapping

import numpy as np

from adadist.common.arrays import Array
from adadist.common.settings import Settings
from adadist.engines.base.collector import Collector
from adadist.engines.base.protocol import EVERY_ROW, Parameters, Plan, ScanJob
from adadist.engines.base.refine import QueryContext
from adadist.engines.base.stopping import StoppingRule
from adadist.engines.sampled.bands.build import LINE_BYTES, plane_count
from adadist.engines.sampled.bands.finish import finish
from adadist.engines.sampled.bands.layout import BAND, LEADING, Bands, Rotation
from adadist.engines.sampled.bands.rotation import factors_of
from adadist.engines.sampled.bands.scan import Task, scan
from adadist.engines.sampled.partition import cell_size
from adadist.kernels.exact import Points
from adadist.kernels.jit import FixedKernel

_COARSE_EPSILON = 0.06  # what the high planes alone meet
_SLOT_BYTES = 8  # a norm and a row
_CHEAPER = 6  # times than an exact scan, for deciding whether threads pay
_QUERY_VALUES = 1 << 17  # a batch goes in groups whose rotated queries hold about this many numbers
_NO_INTERVALS = np.empty((1, 0, 2), np.float32)

_scan, _finish = FixedKernel(scan), FixedKernel(finish)


class BandEngine:
    finest_epsilon = 0.008
    stops_rough = True
    example = "l2", "sampled", 64, "gaussian"

    def __init__(self, points: Points, arrays: Mapping[str, Array], parameters: Parameters) -> None:
        self.points = points
        self.work = points.vectors.size // _CHEAPER
        stored = {**arrays, "factors": factors_of(arrays["reflectors"]), **parameters}
        self.rotation = Rotation(*(stored[name] for name in Rotation._fields))
        self.bands = Bands(*(stored[name] for name in Bands._fields))

    @staticmethod
    def plan(count: int, dimension: int, settings: Settings) -> Plan:
        cells = max(1, round(count / cell_size(dimension, 1)))
        bands = -(-dimension // BAND)
        exact = 4 * count * dimension
        shared = 8 * cells * (bands * BAND + 3 * LEADING) + (12 + 2 * LEADING) * dimension
        stored = count * (plane_count(dimension) * LINE_BYTES + _SLOT_BYTES) + shared
        epsilon = settings.metric.norm_epsilon(settings.epsilon)
        planes = bands if epsilon >= _COARSE_EPSILON else plane_count(dimension)
        read = count * (planes * LINE_BYTES + _SLOT_BYTES) if epsilon > BandEngine.finest_epsilon else exact
        return Plan("sampled", "proved", exact + stored, read, exact, {"layout": "bands", "cells": cells})

    def warm(self, job: ScanJob) -> None:
        collector = job.new_collector()
        no_cells = len(self.bands.centres)
        task = Task(job.queries, 0, no_cells, 1, job.rule, EVERY_ROW, collector, _NO_INTERVALS, np.empty(1))
        _scan(self.points, self.rotation, self.bands, task)
        _finish(
            QueryContext(self.points, job.queries[0], 0, job.rule, collector), _NO_INTERVALS[0], 1.0, 0, 0
        )

    def collect_nearest(
        self, query: Array, rule: StoppingRule, allowed: Array | None, collector: Collector
    ) -> None:
        """`scan` for one query's nearest points, on this thread."""
        allowed = EVERY_ROW if allowed is None else allowed
        task = Task(query, 0, 0, 1, rule, allowed, collector, _NO_INTERVALS, np.empty(1))
        _scan(self.points, self.rotation, self.bands, task)

    def scan(self, job: ScanJob) -> None:
        count, dimension = job.queries.shape
        intervals = np.empty((count, job.count if job.rule.wants_all else 0, 2), np.float32)
        units = np.empty(count)
        allowed = EVERY_ROW if job.allowed is None else job.allowed
        threads = job.pool.tasks(count * self.work, count * len(self.bands.centres))
        # A thread that has a query to itself finds its cutoff sooner, so cells are shared out only for few.
        stride = 1 if count >= threads else threads
        group = max(1, _QUERY_VALUES // dimension)

        def scan_share(share: tuple[int, Collector]) -> None:
            thread, collector = share
            own = (
                range(count)
                if stride > 1
                else range(count * thread // threads, count * (thread + 1) // threads)
            )
            for first in own[::group]:
                queries = job.queries[first : min(first + group, own.stop)]
                task = Task(
                    queries, first, thread % stride, stride, job.rule, allowed, collector, intervals, units
                )
                _scan(self.points, self.rotation, self.bands, task)

        def finish_share(share: tuple[int, Collector]) -> None:
            thread, collector = share
            start, stop = job.count * thread // threads, job.count * (thread + 1) // threads
            for number, vector in enumerate(job.queries):
                query = QueryContext(self.points, vector, number, job.rule, collector)
                _finish(query, intervals[number], units[number], start, stop)

        shares = [(thread, job.new_collector()) for thread in range(threads)]
        job.pool.map(scan_share, shares)
        if job.rule.wants_all:
            job.pool.map(finish_share, shares)
