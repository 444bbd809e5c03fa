"""The main table: adadist against the fastest exact scan, on four data sets."""

import argparse
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from adadist import Index
from benchmarks import harness, peers
from benchmarks.datasets import DATASETS, Vectors
from benchmarks.harness import Contender, ms, race, table

TOP, BATCH = "true top-10, ℓ2", "true top-10, batch of 100"


@dataclass
class Result:
    job: str
    data: str
    peer: str
    peer_seconds: float
    seconds: float
    bytes_read: float  # a query
    points: int
    refined: float
    note: str = ""

    @property
    def speedup(self) -> float:
        return self.peer_seconds / self.seconds


def _measure(
    job: str, data: str, ours: Contender, exact: dict[str, Contender], queries: Any, points: int
) -> Result:
    works = []
    times = race({**exact, "adadist": lambda query: works.append(ours(query).work)}, queries)
    each, note = (len(queries[0]) if job == BATCH else 1), ""
    if job == BATCH:
        note = f"{times['NumPy'] / times['adadist']:.1f}× NumPy's matrix product"
    peer = "FAISS" if job == BATCH else min(exact, key=times.__getitem__)
    read, refined = np.mean([(work.bytes_read, work.points_refined) for work in works], axis=0) / each
    return Result(job, data, peer, times[peer] / each, times["adadist"] / each, read, points, refined, note)


def _searches(data: str, index: Index, vectors: Vectors, queries: Vectors, expected: Any) -> Iterator[Result]:
    harness.check_nearest(index.search(queries[: len(expected)]).distances, expected)
    harness.check_nearest([index.search(query).distances for query in queries[: len(expected)]], expected)
    yield _measure(TOP, data, index.search, peers.exact(vectors, 2, 10), queries, len(vectors))
    batches = [queries[:100], queries[100:]] * 10
    yield _measure(BATCH, data, index.search, peers.exact_batch(vectors, 10), batches, len(vectors))


def _quantised(data: str, index: Index, vectors: Vectors, queries: Vectors) -> list[str]:
    indexes, nearest = peers.quantised(vectors), index.search(queries[:100]).distances[:, -1:]
    ours: dict[str, Contender] = {"adadist": index.search}
    times = race(ours | {name: lambda q, i=i: i.search(q[None], 10) for name, i in indexes.items()}, queries)
    row = [data, ms(times["adadist"])]
    for name, peer in indexes.items():
        found = vectors[peer.search(queries[:100], 10)[1]].astype(np.float64)
        recall = np.mean(np.linalg.norm(found - queries[:100, None], axis=2) <= nearest * (1 + 1e-9))
        row += [ms(times[name]), f"{recall:.3f}"]
    return row


def run(options: argparse.Namespace) -> Iterator[str]:
    bandwidth, results, quantised = harness.memory_bandwidth(), list[Result](), []
    for data in options.data:
        vectors, queries = DATASETS[data]()
        for p in options.p:
            with harness.stored(vectors, f"l{p}") as index:
                expected = harness.truth(vectors, queries[: 20 if p in (1, 2) else 2], p)
                for query, own in zip(queries, expected, strict=False):
                    harness.check_distances(index.distances(query), own)
                exact = peers.exact(vectors, p)
                results.append(
                    _measure(f"all n, ℓ{p:g}", data, index.distances, exact, queries, len(vectors))
                )
                if p == 2:
                    results += _searches(data, index, vectors, queries, expected)
                    quantised.append(_quantised(data, index, vectors, queries))
    jobs = sorted(dict.fromkeys(result.job for result in results), key=lambda job: job in (TOP, BATCH))
    cells = {(result.job, result.data): result for result in results}
    yield table(
        ["times faster than exact", *options.data],
        ([job, *(f"{cells[job, data].speedup:.1f}" for data in options.data)] for job in jobs),
    )
    yield f"Memory bandwidth of one thread: {bandwidth / 1e9:.1f} GB/s.\n"
    yield table(
        ["job", "data", "exact peer", "peer ms", "adadist ms", "bytes a point", "GB/s", "points refined", "note"],
        (
            [r.job, r.data, r.peer, ms(r.peer_seconds), ms(r.seconds), f"{r.bytes_read / r.points:,.0f}",
             f"{r.bytes_read / r.seconds / 1e9:.1f}", f"{r.refined:,.0f}", r.note]
            for r in (cells[job, data] for job in jobs for data in options.data)
        ),
    )  # fmt: skip
    yield table(["top-10", "adadist ms", "SQ8 ms", "SQ8 recall", "RaBitQ ms", "RaBitQ recall"], quantised)
    _plot(jobs, options.data, cells, options.out / "speed.png")


def _plot(jobs: list[str], datasets: list[str], cells: dict[tuple[str, str], Result], path: Any) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9.5, 3.8), layout="constrained")
    axes, width = figure.subplots(), 0.84 / len(datasets)
    for place, data in enumerate(datasets):
        speedups = [cells[job, data].speedup for job in jobs]
        bars = axes.bar(np.arange(len(jobs)) + (place + 0.5) * width - 0.42, speedups, width, label=data)
        axes.bar_label(
            bars, [f"{value:.1f}" if value < 10 else f"{value:.0f}" for value in speedups], fontsize=8
        )
    axes.axhline(1, color="black", linewidth=0.8)
    axes.set(yscale="log", ylabel="times faster than the exact scan")
    axes.set_xticks(range(len(jobs)), [job.replace(", ", "\n") for job in jobs])
    figure.legend(ncols=len(datasets), loc="outside upper center", frameon=False)
    figure.savefig(path, dpi=100)
