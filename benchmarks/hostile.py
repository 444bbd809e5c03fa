"""The worst that awkward data and hostile queries can do to the time, against an exact scan."""

import argparse
from collections.abc import Iterator

import numpy as np

from benchmarks import harness, peers
from benchmarks.datasets import Vectors
from benchmarks.harness import race, table

COUNT, DIMENSION = 40_000, 1024
QUERIES = 20  # of each kind; from this many on, a mean leaves out the slowest


def _datasets(rng: np.random.Generator) -> Iterator[tuple[str, Vectors]]:
    noise = rng.standard_normal((COUNT, DIMENSION), np.float32)
    yield "4 tight clusters", noise[rng.integers(4, size=COUNT)] + 1e-4 * noise
    yield "500 tight clusters", noise[rng.integers(500, size=COUNT)] + 1e-4 * noise
    yield "all equal", noise[np.zeros(COUNT, int)]
    yield "sparse, 1%", np.where(rng.random(noise.shape) < 0.01, noise, 0)
    yield "heavy-tailed (Cauchy)", rng.standard_cauchy(noise.shape).astype(np.float32)
    yield "one huge column", noise * np.r_[1e4, np.ones(DIMENSION - 1)].astype(np.float32)
    yield "a huge point in 500", noise * np.where(rng.random((COUNT, 1)) < 0.002, 1e9, 1).astype(np.float32)
    yield "on a sphere", noise / np.linalg.norm(noise, axis=1, keepdims=True)


def _queries(vectors: Vectors, rng: np.random.Generator) -> dict[str, Vectors]:
    some, noise = vectors[:QUERIES], rng.standard_normal((QUERIES, DIMENSION))
    kinds = {
        "stored": some,
        "near": some + 1e-3 * noise,
        "zero": 0 * some,
        "mean": 0 * some + vectors.mean(axis=0),
        "far": 1e12 * noise,
        "one-hot": 30 * np.eye(QUERIES, DIMENSION),
    }
    return {name: queries.astype(np.float32) for name, queries in kinds.items()}


def run(options: argparse.Namespace) -> Iterator[str]:
    rng, rows = np.random.default_rng(0), []
    for name, vectors in _datasets(rng):
        rows.append([name])
        for p in (2, 1):
            with harness.stored(vectors, f"l{p}") as index:
                exact, ratios = peers.exact(vectors, p), {}
                for kind, queries in _queries(vectors, rng).items():
                    expected = harness.truth(vectors, queries[0], p)[0]
                    harness.check_distances(index.distances(queries[0]), expected)
                    harness.check_nearest(index.search(queries[0]).distances, expected)
                    times = race({**exact, "all": index.distances, "top": index.search}, queries)
                    ratios[kind] = np.array([times["all"], times["top"]]) / min(times[peer] for peer in exact)
                for job in (0, 1):
                    ratio, kind = max((pair[job], kind) for kind, pair in ratios.items())
                    rows[-1].append(f"{ratio:.2f} ({kind})")
    yield table(
        ["time / exact scan (worst query)", "all n, ℓ2", "top-10, ℓ2", "all n, ℓ1", "top-10, ℓ1"], rows
    )
