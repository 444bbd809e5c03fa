"""The paper's engine against an exact scan, the memory bandwidth and a plain NumPy version of itself."""

import argparse
from collections.abc import Iterator

import numpy as np

from benchmarks import harness, peers
from benchmarks.datasets import Vectors, gauss
from benchmarks.harness import Contender, ms, race, table

COUNT, DIMENSION, SKETCHES = 5000, 1000, 60


def _plain(vectors: Vectors, p: int, rows: int, draws: int) -> Contender:
    rng = np.random.default_rng(0)
    shape = (SKETCHES, rows, DIMENSION)
    matrices = (rng.standard_normal(shape) / rows**0.5 if p == 2 else rng.standard_cauchy(shape)).astype(
        np.float32
    )
    images = [vectors @ matrix.T for matrix in matrices]

    def estimate(query: Vectors) -> Vectors:
        differences = (images[j] - matrices[j] @ query for j in rng.integers(SKETCHES, size=draws))
        return np.median(
            [np.linalg.norm(d, axis=1) if p == 2 else np.median(np.abs(d), axis=1) for d in differences],
            axis=0,
        )

    return estimate


def run(options: argparse.Namespace) -> Iterator[str]:
    (vectors, queries), bandwidth, rows = gauss(COUNT, DIMENSION), harness.memory_bandwidth(), []
    for p in (2, 1):
        with harness.stored(vectors, f"l{p}", method="ensemble", sketches=SKETCHES) as index:
            answer, exact = index.distances(queries[0]), peers.exact(vectors, p)
            harness.check_distances(answer, harness.truth(vectors, queries[0], p)[0])
            plain = _plain(vectors, p, index.parameters["rows"], index.parameters["draws"])
            times = race({**exact, "plain": plain, "ours": index.distances}, queries)
        ours, rate = times["ours"], answer.work.bytes_read / times["ours"]
        rows.append([
            f"ℓ{p}", ms(ours), f"{min(times[name] for name in exact) / ours:.3f}", f"{times['plain'] / ours:.1f}",
            f"{answer.work.bytes_read / COUNT:,.0f}", f"{rate / 1e9:.1f} ({rate / bandwidth:.0%} of the bandwidth)",
        ])  # fmt: skip
    title = f"ensemble, {COUNT:,} × {DIMENSION:,}, l = {SKETCHES}"
    yield table([title, "ms", "times faster than exact", "than plain NumPy", "bytes a point", "GB/s"], rows)
