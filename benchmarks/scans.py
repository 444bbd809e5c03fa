"""The main table: adadist against the fastest exact scan."""

import argparse
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from benchmarks import harness, kernel_sums, peers
from benchmarks.datasets import Vectors, load, unit_rows
from benchmarks.harness import Contender, ms, race, table

RADIUS = 0.2  # a cosine similarity of 0.8
IN_A_ROW = 20
JOB_ORDER = ["all", "true", "batch", "radius"]
SUMS = "density and regress, worst bandwidth"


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
    warm_speedup: float | None  # when each contender answers several queries in a row

    @property
    def speedup(self) -> float:
        return self.peer_seconds / self.seconds


def _warm_speedup(ours: Contender, peer: Contender, queries: Vectors) -> float:
    def in_a_row(contender: Contender) -> Contender:
        return lambda run: deque(map(contender, run), maxlen=0)  # keeps no answer

    runs = np.array_split(queries, len(queries) // IN_A_ROW)
    times = race({"adadist": in_a_row(ours), "peer": in_a_row(peer)}, runs, 1)
    return times["peer"] / times["adadist"]


def _measure(
    job: str, data: str, ours: Contender, exact: dict[str, Contender], queries: Any, points: int
) -> Result:
    works = []
    times = race({**exact, "adadist": lambda query: works.append(ours(query).work)}, queries, 3)
    each = len(np.atleast_2d(queries[0]))
    peer = min(exact, key=times.__getitem__)
    read, refined = np.mean([(work.bytes_read, work.points_refined) for work in works], axis=0) / each
    warm = _warm_speedup(ours, exact[peer], queries) if each == 1 and len(exact) > 1 else None
    return Result(job, data, peer, times[peer] / each, times["adadist"] / each, read, points, refined, warm)


def _results(data: str, vectors: Vectors, queries: Vectors, metric: str, expected: Any) -> Iterator[Result]:
    """For cosine the vectors are of length 1, so the peers do as for ℓ2."""
    p = 2 if metric == "cosine" else float(metric[1:])
    label = metric.replace("l", "ℓ", metric != "cosine")
    count = len(vectors)
    with harness.stored(vectors, metric) as index:
        for query, own in zip(queries, expected, strict=False):
            harness.check_distances(index.distances(query), own)
            harness.check_nearest(index.search(query).distances, own)
            harness.require(index.radius(query, RADIUS).count == np.count_nonzero(own <= RADIUS), "a count")
        yield _measure(f"all n, {label}", data, index.distances, peers.exact(vectors, p), queries, count)
        if p != 2:
            return
        harness.check_nearest(index.search(queries[: len(expected)]).distances, expected)
        yield _measure(
            f"true top-10, {label}", data, index.search, peers.exact(vectors, 2, 10), queries, count
        )
        batches = [queries[:100], queries[-100:]] * 10
        yield _measure(
            f"batch of 100, {label}", data, index.search, peers.exact_batch(vectors, 10), batches, count
        )
        if metric == "cosine":
            exact = peers.exact_radius(vectors, 2 * RADIUS)
            yield _measure(
                "radius, cosine similarity 0.8",
                data,
                lambda q: index.radius(q, RADIUS),
                exact,
                queries,
                count,
            )


def run(options: argparse.Namespace) -> Iterator[str]:
    bandwidth = harness.memory_bandwidth()
    results: list[Result] = []
    sums: dict[str, list[tuple[str, float, float]]] = {}
    for source in options.data:
        data, vectors, queries = load(source)
        for p in options.p:
            expected = harness.truth(vectors, queries[: 8 if p in (1, 2) else 2], p)
            results += _results(data, vectors, queries, f"l{p:g}", expected)
            if p == 2:
                sums[data] = list(kernel_sums.speedups(vectors, queries, expected))
                units, unit_queries = unit_rows(vectors), unit_rows(queries)
                results += _results(
                    data, units, unit_queries, "cosine", harness.cosine_truth(units, unit_queries[:8])
                )
    names = list(dict.fromkeys(result.data for result in results))
    jobs = sorted(
        {result.job: None for result in results}, key=lambda job: JOB_ORDER.index(job.split()[0].strip(","))
    )
    speedups = {(result.job, result.data): result.speedup for result in results}
    if sums:
        speedups |= {(SUMS, data): min(min(ratios) for _, *ratios in own) for data, own in sums.items()}
    shown = [*jobs, *[SUMS] * bool(sums)]
    yield table(
        ["times faster than exact", *names],
        ([job, *(f"{speedups[job, data]:.1f}" for data in names)] for job in shown),
    )
    warm = {(result.job, result.data): result.warm_speedup for result in results if result.warm_speedup}
    yield table(
        [f"the same, {IN_A_ROW} queries in a row", *names],
        ([job, *(f"{warm[job, data]:.1f}" for data in names)] for job in jobs if (job, names[0]) in warm),
    )
    yield f"Memory bandwidth of one thread: {bandwidth / 1e9:.1f} GB/s.\n"
    yield table(
        ["job", "data", "exact peer", "peer ms", "adadist ms", "bytes a point", "GB/s", "points refined"],
        (
            [r.job, r.data, r.peer, ms(r.peer_seconds), ms(r.seconds), f"{r.bytes_read / r.points:,.0f}",
             f"{r.bytes_read / r.seconds / 1e9:.1f}", f"{r.refined:,.0f}"]
            for r in sorted(results, key=lambda result: jobs.index(result.job))
        ),
    )  # fmt: skip
    if sums:
        yield table(
            ["times faster: density / regress", *sums],
            (
                [own[0][0], *(f"{density:.1f} / {regress:.1f}" for _, density, regress in own)]
                for own in zip(*sums.values(), strict=True)
            ),
        )
    _plot(
        [job for job in shown if "cosine" not in job or "radius" in job],
        names,
        speedups,
        options.out / "speed.png",
    )


def _plot(jobs: list[str], datasets: list[str], cells: dict[tuple[str, str], float], path: Any) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(13, 4), layout="constrained")
    axes, width = figure.subplots(), 0.84 / len(datasets)
    for place, data in enumerate(datasets):
        speedups = [cells[job, data] for job in jobs]
        bars = axes.bar(np.arange(len(jobs)) + (place + 0.5) * width - 0.42, speedups, width, label=data)
        axes.bar_label(
            bars, [f"{value:.1f}" if value < 10 else f"{value:.0f}" for value in speedups], fontsize=7
        )
    axes.axhline(1, color="black", linewidth=0.8)
    axes.set(yscale="log", ylabel="times faster than the exact scan")
    axes.set_xticks(range(len(jobs)), [job.replace(", ", "\n") for job in jobs], fontsize=9)
    figure.legend(ncols=len(datasets), loc="outside upper center", frameon=False)
    figure.savefig(path, dpi=100)
