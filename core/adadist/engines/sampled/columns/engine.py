"""Shares a scan over the cells among threads, each with fresh randomness of its own."""

import math
from collections.abc import Mapping
from dataclasses import replace

from adadist.common.arrays import Array
from adadist.common.settings import Settings
from adadist.common.thread_pool import ThreadPool
from adadist.engines.base.protocol import EVERY_ROW, Plan, ScanJob
from adadist.engines.sampled.columns.build import code_dtype
from adadist.engines.sampled.columns.cells import CHUNK, STAT_COUNT, Cells
from adadist.engines.sampled.columns.cost_model import bytes_per_point
from adadist.engines.sampled.columns.scan import Task, scan
from adadist.engines.sampled.columns.tighten import ROUNDS
from adadist.engines.sampled.partition import cell_size
from adadist.kernels.exact import Points
from adadist.kernels.random import LEAST_DELTA, fresh_state


def _log_inv_delta(count: int, delta: float) -> float:
    """L, by the union bound over the points and their rounds. At infinity no sample is worth drawing."""
    return math.log(2 * count * ROUNDS / delta) if delta >= LEAST_DELTA else math.inf


class ColumnEngine:
    rough_scan = None

    def __init__(self, points: Points, arrays: Mapping[str, Array]) -> None:
        self.points = points
        self.cells = Cells(*(arrays[name] for name in Cells._fields))
        self.finest_epsilon = 0.008 if points.p == 2 else 1e-3
        self.example = "l2" if points.p == 2 else "l1" if points.p >= 1 else "l0.5", "sampled", 3, "gaussian"

    @staticmethod
    def plan(count: int, dimension: int, settings: Settings) -> Plan:
        p = settings.metric.p
        cells = max(1, round(count / cell_size(dimension, code_dtype(p).itemsize)))
        slots = -(-count // CHUNK) * CHUNK
        exact = 4 * count * dimension
        stored = slots * (dimension * code_dtype(p).itemsize + 4 * STAT_COUNT + 4) + 8 * cells * dimension
        epsilon = settings.metric.norm_epsilon(settings.epsilon)
        read = count * bytes_per_point(dimension, p, epsilon, _log_inv_delta(count, settings.delta))
        return Plan(
            "sampled", "proved", exact + stored, round(read), exact, {"layout": "columns", "cells": cells}
        )

    def warm(self, job: ScanJob) -> None:
        self.scan(replace(job, queries=job.queries[:0], collectors=[]))

    def lone_scan(self, pool: ThreadPool) -> None:
        return None

    def scan(self, job: ScanJob) -> None:
        count = job.pool.tasks(
            len(job.queries) * self.points.vectors.size, len(job.queries) * len(self.cells.units)
        )
        log_inv_delta = _log_inv_delta(job.count, job.delta)
        tasks = [
            Task(
                queries=job.queries,
                rule=job.rule,
                allowed=EVERY_ROW if job.allowed is None else job.allowed,
                collector=job.new_collector(),
                number=number,
                tasks=count,
                log_inv_delta=log_inv_delta,
                random_state=fresh_state(job.rng),
            )
            for number in range(count)
        ]
        job.pool.map(lambda task: scan(self.points, self.cells, task), tasks)
