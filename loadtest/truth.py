"""The queries and their true distances, in float64, computed before any load is sent."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
K = 10
_BLOCK_VALUES = 1 << 16


def true_distances(vectors: Array, queries: Array, metric: str) -> Array:
    """A row for each query. Works from differences, which do not cancel as expanded squares do."""
    p = 2.0 if metric == "cosine" else float(metric.removeprefix("l"))

    def widened(rows: Array) -> Array:
        rows = np.asarray(rows, np.float64)
        return rows / np.linalg.norm(rows, axis=1, keepdims=True) if metric == "cosine" else rows

    queries, sums = widened(queries), np.empty((len(queries), len(vectors)))
    step = max(1, _BLOCK_VALUES // vectors.shape[1])
    for start in range(0, len(vectors), step):
        block = widened(vectors[start : start + step])
        for query, row in zip(queries, sums, strict=True):
            gaps = block - query
            row[start : start + step] = (
                np.einsum("ij,ij->i", gaps, gaps) if p == 2 else (np.abs(gaps) ** p).sum(axis=1)
            )
    return sums / 2 if metric == "cosine" else sums ** (1 / p)


@dataclass(frozen=True)
class Truth:
    """What one index must answer."""

    metric: str
    epsilon: float
    vectors: Array
    queries: Array
    distances: Array  # queries × vectors
    nearest: Array  # the K smallest of each row, in order

    @classmethod
    def compute(cls, vectors: Array, queries: Array, metric: str, epsilon: float) -> "Truth":
        distances = true_distances(vectors, queries, metric)
        return cls(metric, epsilon, vectors, queries, distances, np.sort(distances)[:, :K].copy())

    def reversed(self) -> "Truth":
        """The same points in the opposite order: as costly to query, but with other answers."""
        return replace(self, vectors=self.vectors[::-1], distances=self.distances[:, ::-1])


def read_vectors(paths: list[Path], limit: int | None = None) -> Array:
    from adadist.readers import read

    return np.concatenate([block.vectors for block in read(paths).blocks(0, limit)])[:limit]


def generated_vectors(count: int = 10_000, dimension: int = 2048) -> Array:
    """Clusters, wide enough that a query samples coordinates instead of reading all."""
    rng = np.random.default_rng(0)
    centres = rng.standard_normal((20, dimension), np.float32)
    return centres[rng.integers(len(centres), size=count)] + rng.standard_normal(
        (count, dimension), np.float32
    )


def queries_near(vectors: Array, count: int) -> Array:
    """Stored points, each moved by half the data's spread."""
    rng = np.random.default_rng(1)
    points = vectors[rng.integers(len(vectors), size=count)]
    spread = points.std(axis=0, dtype=np.float64)
    return np.asarray(points + 0.5 * spread * rng.standard_normal(points.shape), np.float32)
