"""The paper's Algorithms 2 and 4: draw r sketches, estimate with each, and take the median."""

import math
from collections.abc import Iterator, Mapping

import numpy as np

from adadist.adaptive.copies import draw_copies, draws_needed
from adadist.common.arrays import Array
from adadist.common.metric import Metric
from adadist.common.settings import Settings
from adadist.engines.base.protocol import Parameters, Plan, ScanJob
from adadist.engines.base.refine import settle_rows
from adadist.engines.ensemble import estimators
from adadist.engines.ensemble.sizing import sizes
from adadist.kernels.exact import Points

# How ε is spent: the sketches are trusted to 0.95 ε, and rounding may move their median by 0.02 ε.
_TRUSTED = 0.95
_ROUNDING = 0.02

_IMAGE_VALUES = 1 << 22  # a batch is projected in groups whose images hold about this many numbers


class EnsembleEngine:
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
        trusted = _TRUSTED * parameters["sketch_epsilon"]
        self.finest_epsilon = 2 * trusted / (1 + trusted**2) if metric.cosine else trusted

    @staticmethod
    def plan(count: int, dimension: int, settings: Settings) -> Plan:
        chosen, exact = sizes(count, dimension, settings), 4 * count * dimension
        matrix = 5 * dimension if chosen["sketch"] == "countsketch" else 4 * chosen["rows"] * dimension
        each = matrix + 4 * chosen["rows"] * count
        guarantee = "asymptotic" if chosen["sketches"] >= chosen["paper_sketches"] else "empirical"
        stored = exact + 8 * (count + dimension) + chosen["sketches"] * each
        return Plan("ensemble", guarantee, stored, chosen["draws"] * each, exact, chosen)

    def sweep(self, job: ScanJob) -> None:
        draws, tally = draws_needed(self.count, job.delta), job.new_tally()
        epsilon, exponent = self.parameters["sketch_epsilon"], self.metric.norm_exponent
        room, trusted = _ROUNDING * epsilon, _TRUSTED * epsilon
        factors = np.array([[1], [(1 - room) / (1 + trusted)], [(1 + room) / (1 - trusted)]]) ** exponent
        scale = (self.parameters["unit"] / self.parameters["stable_median"]) ** exponent
        for q, (query, projected) in enumerate(zip(job.queries, self._project(job, draws), strict=True)):
            medians = self._medians(*projected, job)
            bounds = medians**exponent * scale * factors
            bounds[:, np.isnan(medians)] = [[0], [0], [np.inf]]
            if job.allowed is not None:
                bounds[1, ~job.allowed] = np.nan
            settle_rows(self.points, query, job.goal, tally, q, self.rows, bounds)
        entries = len(job.queries) * draws * self.projections[0].size
        tally.work[:2] += 4 * entries + len(job.queries) * draws * self.matrix_bytes, entries

    def _medians(self, drawn: Array, images: Array, rounding: Array, job: ScanJob) -> Array:
        """The median over the drawn sketches for each point, in the stored unit; NaN where it is unsound."""
        estimate = estimators.median_of_norms if self.points.p == 2 else estimators.median_of_medians
        room, medians = _ROUNDING * self.parameters["sketch_epsilon"], np.empty(self.count)
        step = math.ceil(self.count / job.pool.shares(len(drawn) * self.projections[0].size, self.count))
        arguments = self.projections, drawn, images, rounding, self.arrays["peaks"], room
        job.pool.map(lambda at: estimate(*arguments, at, medians[at : at + step]), range(0, self.count, step))
        return medians

    def _project(self, job: ScanJob, draws: int) -> Iterator[tuple[Array, Array, Array]]:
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
            yield from ((own, *pair) for own, pair in zip(drawn, bounded, strict=True))

    def _images(self, offsets: Array, drawn: Array, job: ScanJob) -> Array:
        """Each query's images, and the ℓ1 norms of the matrix rows that made them."""
        out: Array = np.zeros((2, *drawn.shape, self.parameters["rows"]))
        if "matrices" in self.arrays:
            order = drawn.argsort(axis=None, kind="stable")
            job.pool.map(
                lambda uses: estimators.project_dense(self.arrays["matrices"], drawn, uses, offsets, *out),
                np.array_split(order, job.pool.shares(out[0].size * offsets.shape[1], order.size)),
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
