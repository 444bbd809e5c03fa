"""Classification, radius and kernel sums on Fashion-MNIST: right on 1,000 test images; and how fast the first two are."""

import argparse
from collections.abc import Iterator
from typing import Any

import numpy as np
import simsimd
from sklearn.neighbors import KNeighborsClassifier, NearestNeighbors

from adadist import Index
from benchmarks import harness, kernel_sums
from benchmarks.datasets import fashion, fashion_file
from benchmarks.harness import Contender, ms, race, require, table

RADIUS = 1200.0
KERNEL_SUMS = [("gaussian", 200.0), ("gaussian", 500.0), ("exponential", 100.0), ("epanechnikov", 2500.0)]


def _check(index: Index, vectors: Any, queries: Any, labels: Any) -> None:
    wide = vectors.astype(np.float64)
    reference, squares = KNeighborsClassifier(10, algorithm="brute").fit(wide, labels), (wide**2).sum(axis=1)
    within = NearestNeighbors(algorithm="brute").fit(wide)
    for block in np.array_split(queries.astype(np.float64), 10):
        # Pixels are integers, so this expansion is exact in float64.
        distances = np.sqrt(squares + (block**2).sum(axis=1, keepdims=True) - 2 * block @ wide.T)
        predicted, inside = reference.predict(block), within.radius_neighbors(block, RADIUS)[1]
        for query, own, label, rows in zip(block, distances, predicted, inside, strict=True):
            tied = np.ptp(np.partition(own, [9, 10])[9:11]) == 0
            require(tied or index.classify(query, "label").label == label, "classify")
            require(sorted(index.radius(query, RADIUS, None).rows) == sorted(rows), "radius")
            require(index.radius(query, RADIUS).count == len(rows), "radius count")
            for kernel, bandwidth in KERNEL_SUMS:
                kernel_sums.check(index, query, own, labels, kernel, bandwidth)


def run(options: argparse.Namespace) -> Iterator[str]:
    (vectors, queries), labels = fashion(1000), fashion_file("train-labels")

    def scan(query: Any) -> Any:
        return np.sqrt(np.asarray(simsimd.cdist(query[None], vectors, "sqeuclidean"), np.float32)[0])

    with harness.stored(vectors, metadata={"label": labels}) as index:
        _check(index, vectors, queries, labels)
        jobs: dict[str, tuple[Contender, Contender]] = {
            "classify, k = 10": (
                lambda q: index.classify(q, "label"),
                lambda q: np.bincount(labels[scan(q).argpartition(10)[:10]]).argmax(),
            ),
            f"radius {RADIUS:g}": (
                lambda q: index.radius(q, RADIUS),
                lambda q: np.flatnonzero(scan(q) <= RADIUS),
            ),
        }
        rows = []
        for name, (ours, exact) in jobs.items():
            times = race({"ours": ours, "exact": exact}, queries[:200])
            refined = np.mean([ours(query).work.points_refined for query in queries[:50]])
            rows.append(
                [
                    name,
                    ms(times["exact"]),
                    ms(times["ours"]),
                    f"{times['exact'] / times['ours']:.1f}",
                    f"{refined:,.0f}",
                ]
            )
    yield table(["fashion", "exact ms", "adadist ms", "times faster", "points refined"], rows)
