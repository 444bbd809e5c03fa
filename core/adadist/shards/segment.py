"""The contents of one shard, and the two sweeps that every kind of query is made of."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from adadist.common.arrays import Array
from adadist.common.metric import Metric
from adadist.common.thread_pool import ThreadPool
from adadist.engines import ENGINES
from adadist.engines.base.protocol import ScanJob
from adadist.engines.base.refine import Collector, StoppingRule, rank, settle_rows
from adadist.kernels.exact import Points, exact_distances, last_level_within
from adadist.storage.columns import Column
from adadist.storage.manifest import Manifest

_NO_FACTORS = np.frombuffer(b"", np.float64)
_SCAN_ROWS = 8192  # at a time, so that their intervals stay in the cache
_LEAST_DELTA = 1e-300  # a share of δ below this may have lost digits, so the answer is made exact


def points_of(arrays: Mapping[str, Array], metric: Metric) -> Points:
    return Points(arrays["vectors"], arrays.get("factors", _NO_FACTORS), metric.p)


@dataclass(frozen=True)
class Accuracy:
    """What one query on one shard is held to. `rng` is None outside tests."""

    epsilon: float
    delta: float
    rng: np.random.Generator | None = None


@dataclass
class Cost:
    bytes_read: int = 0
    coordinates: int = 0
    refined: int = 0

    def add(self, bytes_read: int, coordinates: int, refined: int) -> None:
        self.bytes_read += bytes_read
        self.coordinates += coordinates
        self.refined += refined


class Segment:
    def __init__(self, manifest: Manifest, arrays: Mapping[str, Array], pool: ThreadPool) -> None:
        self.manifest, self.arrays, self.pool = manifest, arrays, pool
        self.count, self.metric = manifest["count"], Metric.parse(manifest["metric"])
        self.points = points_of(arrays, self.metric)
        self.engine = ENGINES[manifest["method"]].open(
            self.points, arrays, manifest["parameters"], self.metric
        )
        self.ids = Column(arrays, "ids") if manifest["ids"] else None
        self.fields = {
            entry["name"]: Column(arrays, f"field-{i}") for i, entry in enumerate(manifest["fields"])
        }

    def exact(self, query: Array, rows: Array, cost: Cost) -> Array:
        """The exact distances to some rows."""
        out = np.empty(len(rows))
        step = max(1, -(-len(rows) // self.pool.shares(len(rows) * len(query), len(rows))))
        self.pool.map(
            lambda at: exact_distances(self.points, query, rows[at : at + step], out[at : at + step]),
            range(0, len(rows), step),
        )
        cost.add(4 * len(rows) * len(query), len(rows) * len(query), len(rows))
        return self.metric.in_range(out)

    def intervals(self, queries: Array, accuracy: Accuracy, cost: Cost) -> Array:
        """A (3, queries, n) array of values within 1 ± ε, lower bounds and upper bounds."""
        epsilon = accuracy.epsilon
        # Room for float64 rounding, which scaling to unit length magnifies between nearly parallel vectors.
        slack = min(5e-7 if self.metric.cosine else 1e-10, epsilon / 1e4)
        if epsilon <= self.engine.finest_epsilon or accuracy.delta < _LEAST_DELTA:
            exact = np.array([self.exact(query, np.arange(self.count), cost) for query in queries])
            return np.stack([exact, exact * (1 - slack), exact * (1 + slack)])
        epsilon -= min(2e-6, epsilon / 500)  # so that an answer still holds when it is sent as float32
        below, above = self.metric.level_factor(1 - epsilon), self.metric.level_factor(1 + epsilon)
        job = self._job(queries, StoppingRule(above / below, 0, 1.0, -1.0, below, slack), None, accuracy)
        self._sweep(job, cost)
        return self.metric.in_range(job.tallies[0].intervals)

    def nearest(
        self,
        queries: Array,
        keep: int,
        radius: float | None,
        allowed: Array | None,
        accuracy: Accuracy,
        cost: Cost,
    ) -> tuple[Array, Array, Array, Array]:
        """Each query's `keep` nearest allowed points within `radius`, sorted.

        Returns all queries' rows and distances end to end, where each query's begin, and how many points
        each has within the radius.
        """
        matches = self.count if allowed is None else int(np.count_nonzero(allowed))
        level = -1.0 if radius is None else last_level_within(self.points, radius)
        goal = StoppingRule(
            0.0, min(keep, matches), 1 / self.metric.level_factor(1 + accuracy.epsilon), level, 0.0, 0.0
        )
        job = self._job(queries, goal, allowed, accuracy)
        few = matches * 12 <= self.count or (radius is None and keep * 2 >= matches)
        self._sweep(job, cost, exactly=few or accuracy.delta < _LEAST_DELTA)
        first, *others = job.tallies
        levels, rows, inside = first.levels, first.rows, first.inside
        for tally in others:
            levels, rows = np.hstack([levels, tally.levels]), np.hstack([rows, tally.rows])
            inside += tally.inside
        edges = np.empty(len(queries) + 1, np.int64)
        rank(self.points, levels, rows, goal.keep, edges)
        rows, distances = rows.ravel()[: edges[-1]].copy(), levels.ravel()[: edges[-1]].copy()
        return rows, self.metric.in_range(distances), edges, inside

    def describe(self, rows: Array, fields: tuple[str, ...]) -> tuple[list[str] | None, list[dict[str, Any]]]:
        """The stored ids, if there are any, and the metadata of some rows."""
        empty: dict[str, Any] = dict.fromkeys(fields)
        records = [empty.copy() for _ in range(len(rows))]
        for name in self.fields.keys() & fields:
            for record, value in zip(records, self.fields[name].values(rows), strict=True):
                record[name] = value
        return None if self.ids is None else self.ids.values(rows), records

    def warm(self) -> None:
        query, cost, first = np.ones((1, self.manifest["dimension"])), Cost(), np.zeros(1, np.int64)
        self.engine.sweep(
            self._job(query, StoppingRule(0.0, 1, 1.0, -1.0, 0.0, 0.0), None, Accuracy(0.0, 0.5))
        )
        self.nearest(query, 0, 0.0, np.arange(self.count) == 0, Accuracy(0.0, 0.0), cost)
        exact_distances(self.points, query[0], first, np.empty(1))
        for column in filter(None, [self.ids, *self.fields.values()]):
            column.order(first, b"")

    def _job(self, queries: Array, goal: StoppingRule, allowed: Array | None, accuracy: Accuracy) -> ScanJob:
        return ScanJob(queries, goal, allowed, accuracy.delta, accuracy.rng, self.pool, self.count)

    def _sweep(self, job: ScanJob, cost: Cost, exactly: bool = False) -> None:
        if exactly:
            self._scan(job, np.arange(self.count) if job.allowed is None else np.flatnonzero(job.allowed))
        else:
            self.engine.sweep(job)
            if any(tally.work[3] for tally in job.tallies):
                self._scan(job, np.flatnonzero(job.tallies[0].put_off))
        for tally in job.tallies:
            cost.add(*tally.work.tolist()[:3])

    def _scan(self, job: ScanJob, rows: Array) -> None:
        """Settle some rows by their exact distances."""
        rows = rows.astype(np.int32)
        rows.flags.writeable = False  # as the engines' rows are, so that one compiled kernel serves both
        shares = self.pool.shares(len(rows) * job.queries.size, len(rows))

        def settle(piece: tuple[Array, Collector]) -> None:
            own, tally = piece
            for start in range(0, len(own), _SCAN_ROWS):
                some = own[start : start + _SCAN_ROWS]
                for q, query in enumerate(job.queries):
                    unknown = np.repeat([[np.inf], [0.0], [np.inf]], len(some), axis=1)
                    settle_rows(self.points, query, job.goal, tally, q, some, unknown)

        self.pool.map(settle, [(own, job.new_tally()) for own in np.array_split(rows, shares)])
