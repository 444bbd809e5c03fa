"""Shares a scan over the cells among threads, each with fresh randomness of its own."""

import math
from collections.abc import Mapping

import numpy as np

from adadist.common.arrays import Array
from adadist.common.metric import Metric
from adadist.common.settings import Settings
from adadist.engines.base.protocol import Parameters, Plan, ScanJob
from adadist.engines.sampled.build import cell_size, code_dtype
from adadist.engines.sampled.cells import CHUNK, STAT_COUNT, Cells
from adadist.engines.sampled.cost_model import bytes_per_point
from adadist.engines.sampled.scan import Task, scan
from adadist.engines.sampled.tighten import ROUNDS
from adadist.kernels.exact import Points
from adadist.kernels.random import LEAST_DELTA, fresh_state

_EVERY_ROW = np.empty(0, np.bool_)


def _log_inv_delta(count: int, delta: float) -> float:
    """L, by the union bound over the points and their rounds. At infinity no sample is worth drawing."""
    return math.log(2 * count * ROUNDS / delta) if delta >= LEAST_DELTA else math.inf


class SampledEngine:
    def __init__(
        self, points: Points, arrays: Mapping[str, Array], parameters: Parameters, metric: Metric
    ) -> None:
        self.points = points
        self.cells = Cells(*(arrays[name] for name in Cells._fields))
        self.finest_epsilon = 0.008 if metric.p == 2 else 1e-3

    @staticmethod
    def plan(count: int, dimension: int, settings: Settings) -> Plan:
        p, cells = settings.metric.p, max(1, round(count / cell_size(dimension, settings.metric.p)))
        slots, exact = -(-count // CHUNK) * CHUNK, 4 * count * dimension
        stored = slots * (dimension * code_dtype(p).itemsize + 4 * STAT_COUNT + 4) + 8 * cells * dimension
        epsilon = settings.metric.norm_epsilon(settings.epsilon)
        read = count * bytes_per_point(dimension, p, epsilon, _log_inv_delta(count, settings.delta))
        return Plan("sampled", "proved", exact + stored, round(read), exact, {"cells": cells})

    def scan(self, job: ScanJob) -> None:
        count = job.pool.tasks(
            len(job.queries) * self.points.vectors.size, len(job.queries) * len(self.cells.units)
        )
        log_inv_delta = _log_inv_delta(job.count, job.delta)
        tasks = [
            Task(
                queries=job.queries,
                rule=job.rule,
                allowed=_EVERY_ROW if job.allowed is None else job.allowed,
                collector=job.new_collector(),
                number=number,
                tasks=count,
                log_inv_delta=log_inv_delta,
                random_state=fresh_state(job.rng),
            )
            for number in range(count)
        ]
        job.pool.map(lambda task: scan(self.points, self.cells, task), tasks)
