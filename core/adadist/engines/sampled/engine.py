"""Shares a sweep over the cells among threads, each with fresh randomness of its own."""

import math
import os
from collections.abc import Mapping

import numpy as np

from adadist.common.arrays import Array
from adadist.common.metric import Metric
from adadist.common.settings import Settings
from adadist.engines.base.protocol import Parameters, Plan, ScanJob
from adadist.engines.sampled.build import cell_size, code_dtype
from adadist.engines.sampled.cells import CHUNK, STAT_COUNT, Cells
from adadist.engines.sampled.cost_model import bytes_per_point
from adadist.engines.sampled.scan import ROUNDS, sweep
from adadist.kernels.exact import Points

_EVERY_ROW = np.empty(0, np.bool_)


def _log_inv_delta(count: int, delta: float) -> float:
    return math.log(2 * count * ROUNDS) - math.log(delta)


def _fresh_state(rng: np.random.Generator | None) -> Array:
    return np.frombuffer(bytearray(os.urandom(32) if rng is None else rng.bytes(32)), np.uint64)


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

    def sweep(self, job: ScanJob) -> None:
        points, count = self.points, len(job.queries)
        log_inv_delta = _log_inv_delta(len(points.vectors), job.delta)
        shares = job.pool.shares(count * points.vectors.size, count * len(self.cells.units))
        allowed = _EVERY_ROW if job.allowed is None else job.allowed
        calls = [
            (share, shares, allowed, job.goal, job.new_tally(), log_inv_delta, _fresh_state(job.rng))
            for share in range(shares)
        ]
        job.pool.map(lambda call: sweep(points, self.cells, job.queries, *call), calls)
