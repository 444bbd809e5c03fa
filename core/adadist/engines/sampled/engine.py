"""Shares a sweep over the cells among threads, each with fresh randomness of its own."""

import math
import os
from collections.abc import Mapping

import numpy as np

from adadist._metric import Metric
from adadist._settings import Settings
from adadist.engines.protocol import Parameters, Plan, Sweep
from adadist.engines.sampled.build import cell_size, code_dtype
from adadist.kernels.cells import CHUNK, STAT_COUNT, Cells
from adadist.kernels.exact import Points
from adadist.kernels.jit import Array
from adadist.kernels.planner import bytes_per_point
from adadist.kernels.sweep import ROUNDS, sweep

_EVERY_ROW = np.empty(0, np.bool_)


def _log_odds(count: int, delta: float) -> float:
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
        read = count * bytes_per_point(dimension, p, epsilon, _log_odds(count, settings.delta))
        return Plan("sampled", "proved", exact + stored, round(read), exact, {"cells": cells})

    def sweep(self, job: Sweep) -> None:
        points, count = self.points, len(job.queries)
        log_odds = _log_odds(len(points.vectors), job.delta)
        shares = job.workers.shares(count * points.vectors.size, count * len(self.cells.units))
        allowed = _EVERY_ROW if job.allowed is None else job.allowed
        calls = [
            (share, shares, allowed, job.goal, job.new_tally(), log_odds, _fresh_state(job.rng))
            for share in range(shares)
        ]
        job.workers.map(lambda call: sweep(points, self.cells, job.queries, *call), calls)
