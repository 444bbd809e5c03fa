"""The paper's Algorithms 2 and 4: draw r sketches, estimate with each, and take the median."""

from collections.abc import Iterator, Mapping

import numpy as np

from adadist.adaptive.copies import draw_copies, draws_needed
from adadist.common.arrays import Array
from adadist.common.metric import Metric
from adadist.common.settings import Settings
from adadist.common.thread_pool import ThreadPool
from adadist.engines.base.collector import BYTES_READ, COORDINATES
from adadist.engines.base.exact_scan import scan_exactly
from adadist.engines.base.protocol import Parameters, Plan, ScanJob
from adadist.engines.base.refine import QueryContext, finalize_rows
from adadist.engines.ensemble import estimators
from adadist.engines.ensemble.estimators import Projected, Stored
from adadist.engines.ensemble.sizing import TRUSTED, default_sketches, sizes
from adadist.kernels.exact import Points
from adadist.kernels.random import LEAST_DELTA

# Of ε: how far rounding may move the sketches' median.
_ROUNDING = 0.02

_IMAGE_VALUES = 1 << 22  # a batch is projected in groups whose images hold about this many numbers


class EnsembleEngine:
    rough_scan = None

    def __init__(
        self, points: Points, arrays: Mapping[str, Array], parameters: Parameters, metric: Metric
    ) -> None:
        self.points, self.arrays, self.parameters, self.metric = points, arrays, parameters, metric
        self.count = len(points.vectors)
        self.rows = np.arange(self.count, dtype=np.int32)
        self.rows.flags.writeable = False
        self.projections = arrays["projections"].reshape(
            parameters["sketches"], self.count, parameters["rows"]
        )
        self.matrix_bytes = sum(
            arrays[name][0].nbytes for name in ("matrices", "buckets", "signs") if name in arrays
        )
        trusted = TRUSTED * parameters["sketch_epsilon"]
        self.finest_epsilon = 2 * trusted / (1 + trusted**2) if metric.cosine else trusted
        self.example = (
            "l2" if points.p == 2 else "l1",
            "ensemble",
            3,
            "countsketch" if "buckets" in arrays else "gaussian",
        )

    @staticmethod
    def plan(count: int, dimension: int, settings: Settings) -> Plan:
        chosen, exact = sizes(count, dimension, settings), 4 * count * dimension
        matrix = 5 * dimension if chosen["sketch"] == "countsketch" else 4 * chosen["rows"] * dimension
        each = matrix + 4 * chosen["rows"] * count
        guarantee = (
            "asymptotic" if chosen["sketches"] >= default_sketches(dimension, settings) else "empirical"
        )
        stored = exact + 8 * (count + dimension) + chosen["sketches"] * each
        return Plan("ensemble", guarantee, stored, chosen["draws"] * each, exact, chosen)

    def warm(self, job: ScanJob) -> None:
        self.scan(job)

    def lone_scan(self, pool: ThreadPool) -> None:
        return None

    def scan(self, job: ScanJob) -> None:
        if job.delta < LEAST_DELTA:
            scan_exactly(self.points, job, job.allowed_rows())
            return
        draws = draws_needed(self.count, job.delta)
        collector = job.new_collector()
        exponent = self.metric.norm_exponent
        room = _ROUNDING * self.parameters["sketch_epsilon"]
        trusted = TRUSTED * self.parameters["sketch_epsilon"]
        scale = (self.parameters["unit"] / self.parameters["stable_median"]) ** exponent
        for number, projected in enumerate(self._project(job, draws)):
            medians = self._medians(projected, job)
            estimate = np.where(np.isnan(medians), 0, medians**exponent * scale)
            lower = estimate * ((1 - room) / (1 + trusted)) ** exponent
            upper = np.where(np.isnan(medians), np.inf, estimate * ((1 + room) / (1 - trusted)) ** exponent)
            if job.allowed is not None:
                lower[~job.allowed] = np.nan
            query = QueryContext(self.points, job.queries[number], number, job.rule, collector)
            finalize_rows(query, self.rows, estimate, lower, upper)
        entries = len(job.queries) * draws * self.projections[0].size
        collector.work[BYTES_READ] += 4 * entries + len(job.queries) * draws * self.matrix_bytes
        collector.work[COORDINATES] += entries

    def _medians(self, query: Projected, job: ScanJob) -> Array:
        """The median over the drawn sketches for each point, in the stored unit; NaN where it is unsound."""
        estimate = estimators.median_of_norms if self.points.p == 2 else estimators.median_of_medians
        stored = Stored(self.projections, self.arrays["peaks"], _ROUNDING * self.parameters["sketch_epsilon"])
        medians = np.empty(self.count)
        job.pool.map(
            lambda rows: estimate(stored, query, rows.start, medians[rows]),
            job.pool.slices(self.count, len(query.drawn) * self.parameters["rows"]),
        )
        return medians

    def _project(self, job: ScanJob, draws: int) -> Iterator[Projected]:
        """For each query: its own fresh draw, its images under it, and bounds on their rounding."""
        sketches, rows = self.parameters["sketches"], self.parameters["rows"]
        step = max(1, _IMAGE_VALUES // (draws * rows))
        for start in range(0, len(job.queries), step):
            queries = job.queries[start : start + step]
            drawn = np.array([draw_copies(sketches, draws, job.rng) for _ in queries])
            with np.errstate(over="ignore", invalid="ignore"):
                offsets = (queries - self.arrays["centre"]) / self.parameters["unit"]
                images, weights = self._images(offsets, drawn, job)
                bounded = list(map(self._with_rounding, offsets, images, weights))
            yield from (Projected(own, *pair) for own, pair in zip(drawn, bounded, strict=True))

    def _images(self, offsets: Array, drawn: Array, job: ScanJob) -> Array:
        """Each query's images, and the ℓ1 norms of the matrix rows that made them."""
        out: Array = np.zeros((2, *drawn.shape, self.parameters["rows"]))
        if "matrices" in self.arrays:
            order = drawn.argsort(axis=None, kind="stable")
            job.pool.map(
                lambda uses: estimators.project_dense(self.arrays["matrices"], drawn, uses, offsets, *out),
                np.array_split(order, job.pool.tasks(out[0].size * offsets.shape[1], order.size)),
            )
        else:
            for own in zip(drawn, offsets, *out, strict=True):
                estimators.project_sparse(self.arrays["buckets"], self.arrays["signs"], *own)
        return out

    def _with_rounding(self, offset: Array, images: Array, weights: Array) -> tuple[Array, Array]:
        """One query's images, and the bounds on rounding that the estimators take."""
        draws, rows = images.shape
        # A stored image is no larger than the query's plus their difference, so its float32 rounding is
        # bounded by the query's. The float64 products err in proportion to each matrix row's ℓ1 norm.
        growing = weights * (len(offset) + 4) * 2.0**-52
        fixed = np.abs(images) * 2.0**-22 + growing * np.abs(offset).max() + 1e-37
        if self.points.p == 2:
            return images, np.linalg.norm([fixed, growing], axis=2).max(axis=1)
        fixed[~(np.abs(images) < 1e37)] = np.inf
        padded = np.zeros((3, draws, -(-rows // 32) * 32), np.float32)
        padded[:, :, :rows] = images, fixed, growing
        return padded[0], padded[1:]
