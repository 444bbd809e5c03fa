"""Density and regression against an exact scan, from narrow bandwidths to wide ones."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.special import logsumexp

from adadist import Index
from benchmarks import harness, peers
from benchmarks.datasets import Vectors
from benchmarks.harness import Contender, Timing, require

# Bandwidths are shares of the median distance.
KERNELS = [
    *(("gaussian", share) for share in (0.03, 0.1, 0.2, 0.3, 0.5, 1)),
    ("exponential", 0.05),
    ("epanechnikov", 1),
]


def log_kernel(kernel: str, z: Any) -> Any:
    if kernel == "epanechnikov":
        return np.log(1 - z * z, where=z < 1, out=np.full_like(z, -np.inf))
    return -z * z / 2 if kernel == "gaussian" else -z


def check(index: Index, query: Any, distances: Any, targets: Any, kernel: str, bandwidth: float) -> None:
    logs, density = log_kernel(kernel, distances / bandwidth), index.density(query, bandwidth, kernel)
    require(density.log_lower <= logsumexp(logs) - np.log(len(logs)) <= density.log_upper, "density")
    if logs.max() > -np.inf:
        fit, weights = index.regress(query, "label", bandwidth, kernel), np.exp(logs - logs.max())
        require(fit.lower - 1e-14 <= weights @ targets / weights.sum() <= fit.upper + 1e-14, "regress")


def deciles(vectors: Vectors) -> Any:
    """A target that depends on the vector: the decile of one coordinate."""
    return vectors[:, vectors.shape[1] // 2].argsort().argsort() * 10 // len(vectors)


def _exact(scan: Contender, kernel: str, bandwidth: float, targets: Any) -> Contender:
    def answer(query: Any) -> Any:
        squares = scan(query) * np.float32(bandwidth**-2)
        if kernel == "epanechnikov":
            weights = np.maximum(1 - squares, 0)
        else:
            logs = squares * np.float32(-0.5) if kernel == "gaussian" else -np.sqrt(np.maximum(squares, 0))
            weights = np.exp(logs - logs.max())
        return weights.sum(), weights @ targets

    return answer


def timings(vectors: Vectors, queries: Vectors, expected: Any) -> Iterator[tuple[str, Timing, Timing]]:
    """Each setting, with the timings of density and of regression."""
    targets, scans = deciles(vectors), peers.squared_distances(vectors)
    with harness.stored(vectors, metadata={"label": targets}) as index:
        for kernel, share in KERNELS:
            bandwidth = share * float(np.median(expected))
            for query, own in zip(queries[:3], expected, strict=False):
                check(index, query, own, targets, kernel, bandwidth)
            reached = queries[index.search(queries[:60], 1).distances[:, 0].argsort()[:50]]
            exact = {
                name: _exact(scan, kernel, bandwidth, np.float32(targets)) for name, scan in scans.items()
            }
            ours = {
                "density": lambda q, h=bandwidth, k=kernel: index.density(q, h, k),
                "regress": lambda q, h=bandwidth, k=kernel: index.regress(q, "label", h, k),
            }
            times = harness.against(exact, ours, reached if kernel == "epanechnikov" else queries, 0.8)
            yield f"{kernel} {share:g}", times["density"], times["regress"]
