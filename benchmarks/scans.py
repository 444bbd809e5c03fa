"""The main table: adadist against the fastest exact scan."""

import argparse
import time
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from adadist import Index
from benchmarks import harness, kernel_sums, peers
from benchmarks.datasets import Vectors, load, unit_rows
from benchmarks.harness import Contender, Timing, ms, race, table

RADIUS = 0.2  # a cosine similarity of 0.8
IN_A_ROW = 20
JOB_ORDER = ["all", "true", "batch", "radius", "density"]
FEW = 64  # points and dimensions, on which a query costs only what every query does
ANSWER_BYTES = 24  # that an all-n query writes for each point
SUMS = "density and regress, worst bandwidth"


@dataclass
class Result:
    job: str
    data: str
    points: int
    timing: Timing
    fixed_seconds: float | None = None  # of the same query on `FEW` points; not for a batch
    warm_speedup: float | None = None  # when each contender answers several queries in a row

    def limit(self, bandwidth: float) -> str:
        """The speed-up if its bytes came at the full bandwidth, and only the fixed cost were added."""
        if self.fixed_seconds is None:
            return ""
        moved = self.timing.bytes_read + ANSWER_BYTES * self.points * self.job.startswith("all n")
        return f"{self.timing.peer_seconds / (self.fixed_seconds + moved / bandwidth):.1f}"


def _warm_speedup(ours: Contender, peer: Contender, queries: Vectors) -> float:
    def in_a_row(contender: Contender) -> Contender:
        return lambda run: deque(map(contender, run), maxlen=0)  # keeps no answer

    runs = np.array_split(queries, len(queries) // IN_A_ROW)
    times = race({"adadist": in_a_row(ours), "peer": in_a_row(peer)}, runs, 1)
    return times["peer"] / times["adadist"]


def _fixed_seconds(ask: Callable[[Index, Any], Any], metric: str, peer: Contender, queries: Vectors) -> float:
    """In a race of its own, or it would warm the caches for the real query. The peer empties them."""
    noise, times = np.random.default_rng(0).standard_normal((FEW + 1, FEW), np.float32), []
    with harness.stored(noise[:FEW], metric) as few:
        for query in queries[:15]:
            peer(query)
            start = time.perf_counter()
            ask(few, noise[FEW])
            times.append(time.perf_counter() - start)
    return float(np.median(times))


def _results(data: str, vectors: Vectors, queries: Vectors, metric: str, expected: Any) -> Iterator[Result]:
    """For cosine the vectors are of length 1, so the peers do as for ℓ2."""
    p = 2 if metric == "cosine" else float(metric[1:])
    label = metric.replace("l", "ℓ", metric != "cosine")

    def measure(job: str, ask: Callable[[Index, Any], Any], exact: dict[str, Contender]) -> Result:
        ours = partial(ask, index)
        timing = harness.against(exact, {"adadist": ours}, queries, 3)["adadist"]
        if p != 2:
            return Result(job, data, len(vectors), timing)
        peer = exact[timing.peer]
        fixed = _fixed_seconds(ask, metric, peer, queries)
        return Result(job, data, len(vectors), timing, fixed, _warm_speedup(ours, peer, queries))

    with harness.stored(vectors, metric) as index:
        for query, own in zip(queries, expected, strict=False):
            harness.check_distances(index.distances(query), own)
            harness.check_nearest(index.search(query).distances, own)
            harness.require(index.radius(query, RADIUS).count == np.count_nonzero(own <= RADIUS), "a count")
        yield measure(f"all n, {label}", Index.distances, peers.exact(vectors, p))
        if p != 2:
            return
        harness.check_nearest(index.search(queries[: len(expected)]).distances, expected)
        yield measure(f"true top-10, {label}", Index.search, peers.exact(vectors, 2, 10))
        batches = [queries[:100], queries[-100:]] * 10
        timing = harness.against(peers.exact_batch(vectors, 10), {"adadist": index.search}, batches, 3)[
            "adadist"
        ]
        yield Result(f"batch of 100, {label}", data, len(vectors), timing)
        if metric == "cosine":
            exact = peers.exact_radius(vectors, 2 * RADIUS)
            yield measure("radius, cosine similarity 0.8", partial(Index.radius, radius=RADIUS), exact)


def _worst_sum(
    data: str, vectors: Vectors, queries: Vectors, sums: list[tuple[str, Timing, Timing]]
) -> Result:
    worst = min((timing for _, *both in sums for timing in both), key=lambda timing: timing.speedup)
    peer = peers.squared_distances(vectors)[worst.peer]
    fixed = _fixed_seconds(partial(Index.density, bandwidth=2.0), "l2", peer, queries)
    return Result(SUMS, data, len(vectors), worst, fixed)


def run(options: argparse.Namespace) -> Iterator[str]:
    bandwidth = harness.memory_bandwidth()
    results: list[Result] = []
    sums: dict[str, list[tuple[str, Timing, Timing]]] = {}
    for source in options.data:
        data, vectors, queries = load(source)
        for p in options.p:
            expected = harness.truth(vectors, queries[: 8 if p in (1, 2) else 2], p)
            results += _results(data, vectors, queries, f"l{p:g}", expected)
            if p == 2:
                sums[data] = list(kernel_sums.timings(vectors, queries, expected))
                results.append(_worst_sum(data, vectors, queries, sums[data]))
                units, unit_queries = unit_rows(vectors), unit_rows(queries)
                results += _results(
                    data, units, unit_queries, "cosine", harness.cosine_truth(units, unit_queries[:8])
                )
    names = list(dict.fromkeys(result.data for result in results))
    jobs = sorted(
        {result.job: None for result in results}, key=lambda job: JOB_ORDER.index(job.split()[0].strip(","))
    )
    speedups = {(result.job, result.data): result.timing.speedup for result in results}
    yield table(
        ["times faster than exact", *names],
        ([job, *(f"{speedups[job, data]:.1f}" for data in names)] for job in jobs),
    )
    warm = {(result.job, result.data): result.warm_speedup for result in results if result.warm_speedup}
    yield table(
        [f"the same, {IN_A_ROW} queries in a row", *names],
        ([job, *(f"{warm[job, data]:.1f}" for data in names)] for job in jobs if (job, names[0]) in warm),
    )
    yield f"Memory bandwidth of one thread: {bandwidth / 1e9:.1f} GB/s.\n"
    yield table(
        ["job", "data", "exact peer", "peer ms", "adadist ms", "fixed ms", "bytes a point", "points refined",
         "times faster", "limit"],
        (
            [r.job, r.data, r.timing.peer, ms(r.timing.peer_seconds), ms(r.timing.seconds),
             ms(r.fixed_seconds) if r.fixed_seconds else "", f"{r.timing.bytes_read / r.points:,.0f}",
             f"{r.timing.refined:,.0f}", f"{r.timing.speedup:.1f}", r.limit(bandwidth)]
            for r in sorted(results, key=lambda result: jobs.index(result.job))
        ),
    )  # fmt: skip
    if sums:
        yield table(
            ["times faster: density / regress", *sums],
            (
                [
                    own[0][0],
                    *(f"{density.speedup:.1f} / {regress.speedup:.1f}" for _, density, regress in own),
                ]
                for own in zip(*sums.values(), strict=True)
            ),
        )
    _plot(
        [job for job in jobs if "cosine" not in job or "radius" in job],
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
