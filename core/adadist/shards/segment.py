"""The contents of one shard, and the two scans that every kind of query is made of."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from adadist.common.arrays import Array
from adadist.common.metric import Metric
from adadist.common.thread_pool import ThreadPool
from adadist.engines import ENGINES
from adadist.engines.base.collector import DEFERRED, VALUE, rank
from adadist.engines.base.exact_scan import scan_exactly
from adadist.engines.base.protocol import ScanJob
from adadist.engines.base.stopping import StoppingRule
from adadist.kernels.exact import Points, exact_distances, last_reduced_within
from adadist.storage.columns import Column
from adadist.storage.manifest import Manifest

_NO_FACTORS = np.frombuffer(b"", np.float64)
_FEW = 12  # a filter that leaves one row in this many is answered by an exact scan of those
_SLACK = 1e-10  # bounds also hold for a float64 sum taken in another order, unless ε is too small for that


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
        self.count = manifest["count"]
        self.metric = Metric.parse(manifest["metric"])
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
        self.pool.map(
            lambda own: exact_distances(self.points, query, rows[own], out[own]),
            self.pool.slices(len(rows), len(query)),
        )
        cost.add(4 * len(rows) * len(query), len(rows) * len(query), len(rows))
        return self.metric.in_range(out)

    def intervals(
        self, queries: Array, accuracy: Accuracy, cost: Cost, rough: tuple[float, float] | None = None
    ) -> Array:
        """A (3, queries, n) array of values within 1 ± ε, lower bounds and upper bounds.

        With `rough`, the bounds may instead stop as `StoppingRule.for_weights` says.
        """
        epsilon = accuracy.epsilon
        slack = max(2 * self.metric.rounding(queries.shape[1]), min(_SLACK, epsilon / 1e4))
        margin = min(2e-6, epsilon / 500)  # so that an answer still holds when it is sent as float32
        below, above = (self.metric.reduced_factor(1 + side * (epsilon - margin)) for side in (-1, 1))
        rule = StoppingRule.for_all(below, above, slack)
        job = self._job(queries, rule.for_weights(*rough) if rough else rule, None, accuracy)
        self._scan(job, cost, exactly=epsilon <= self.engine.finest_epsilon)
        intervals = job.collectors[0].intervals
        if epsilon == 0:
            intervals[:] = intervals[VALUE]
        return self.metric.in_range(intervals)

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
        rule = StoppingRule.for_nearest(
            keep=min(keep, matches),
            shrink=1 / self.metric.reduced_factor(1 + accuracy.epsilon),
            radius=None if radius is None else last_reduced_within(self.points, radius),
        )
        job = self._job(queries, rule, allowed, accuracy)
        few = matches * _FEW <= self.count or (radius is None and keep * 2 >= matches)
        self._scan(job, cost, exactly=few)
        first, *others = job.collectors
        nearest, rows, inside = first.nearest, first.rows, first.inside
        for collector in others:
            nearest, rows = np.hstack([nearest, collector.nearest]), np.hstack([rows, collector.rows])
            inside += collector.inside
        edges = np.empty(len(queries) + 1, np.int64)
        rank(self.points, nearest, rows, rule.keep, edges)
        rows, distances = rows.ravel()[: edges[-1]].copy(), nearest.ravel()[: edges[-1]].copy()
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
        query = np.ones((1, self.manifest["dimension"]))
        first = np.zeros(1, np.int64)
        self.engine.scan(self._job(query, StoppingRule.for_nearest(keep=1), None, Accuracy(0.0, 0.5)))
        self.engine.scan(self._job(query, StoppingRule.for_all(0.1, 10.0, 0.0), None, Accuracy(0.0, 0.5)))
        self.nearest(query, 0, 0.0, np.arange(self.count) == 0, Accuracy(0.0, 0.0), Cost())
        exact_distances(self.points, query[0], first, np.empty(1))
        for column in filter(None, [self.ids, *self.fields.values()]):
            column.order(first, b"")

    def _job(self, queries: Array, rule: StoppingRule, allowed: Array | None, accuracy: Accuracy) -> ScanJob:
        return ScanJob(queries, rule, allowed, accuracy.delta, accuracy.rng, self.pool, self.count)

    def _scan(self, job: ScanJob, cost: Cost, exactly: bool = False) -> None:
        if exactly:
            scan_exactly(self.points, job, job.allowed_rows())
        else:
            self.engine.scan(job)
            if any(collector.work.item(DEFERRED) for collector in job.collectors):
                scan_exactly(self.points, job, np.flatnonzero(job.collectors[0].deferred))
        for collector in job.collectors:
            bytes_read, coordinates, refined, _ = collector.work.tolist()
            cost.add(bytes_read, coordinates, refined)
