"""What a cluster costs: the fan-out, recovery from a lost worker, and a sizing table. Prints Markdown.

    python -m benchmarks.fanout [--count 50000] [--dimension 768] [--repeats 200]

Starts `local:2` on loopback. Needs the `cluster` extra and a POSIX system.
"""

import argparse
import logging
import math
import multiprocessing
import platform
import signal
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import psutil

from adadist import Index, ShardUnavailableError
from adadist.common.messages import size_text
from adadist.common.resources import usable_cores
from adadist_service.cluster import Cluster

SHARDS = 4
# The sizing table's assumptions.
VECTORS_A_SHARD, CORES_A_WORKER, BYTES_A_WORKER = 1_000_000, 16, 64e9
QUERIES = {"top-10": Index.search, "all-n": Index.distances}


@dataclass
class PerVector:
    """Seconds on one core, and bytes."""

    size: float
    build: float
    load: float
    queries: dict[str, float]


def seconds(call):
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines) + "\n"


def duration(time):
    return f"{time * 1e3:.3g} ms" if time < 0.999 else f"{time:,.1f} s"


def measure_shard(points, queries, folder):
    Index.build(points[:3000]).warm()  # so that no compilation is timed
    start = time.process_time()
    Index.build(points, path=folder).close()
    build = time.process_time() - start
    load = seconds(lambda: Index.open(folder, threads=1).warm())
    index, count = Index.open(folder, threads=1), len(points)
    medians = {
        name: np.median([seconds(partial(ask, index, query)) for query in queries]) / count
        for name, ask in QUERIES.items()
    }
    return PerVector(index.nbytes / count, build / count, load / count, medians)


def measure_fan_out(cluster, folder, queries):
    """Times of each kind of query, here and on the cluster in turn, so that both meet the same noise."""
    pair = Index.open(folder, threads=2), cluster.open(folder)
    for name, ask in QUERIES.items():
        times = [[seconds(partial(ask, index, query)) for index in pair] for query in queries]
        yield name, *np.array(times[len(times) // 10 :]).T
    cluster.release(pair[1])


def even_holders(folder):
    """The workers, once each maps half of the shards and no more."""
    workers = [psutil.Process(child.pid) for child in multiprocessing.active_children()]
    mapped = [{Path(region.path).parent for region in worker.memory_maps()} for worker in workers]
    counts = [sum(path.parent == folder for path in paths) for paths in mapped]
    return workers if counts == [SHARDS // 2] * 2 else None


def wait_until(condition):
    deadline = time.monotonic() + 60
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise SystemExit("the cluster did not recover within a minute")
        time.sleep(0.05)
    return value


def measure_recovery(index, folder, queries, truths, number):
    """Signal a worker under four clients: seconds to the next whole answer, and the answers' tally."""
    log, stop = [], threading.Event()

    def client():
        while not stop.is_set():
            turn, sent = len(log) % len(queries), time.monotonic()
            try:
                outcome = (
                    "right" if np.array_equal(index.search(queries[turn]).rows, truths[turn]) else "wrong"
                )
            except ShardUnavailableError:
                outcome = "refused"
            log.append((sent, time.monotonic(), outcome))

    def answered(since):
        return [received for sent, received, outcome in log if sent > since and outcome == "right"]

    victim = wait_until(partial(even_holders, folder))[0]
    with ThreadPoolExecutor(4) as pool:
        clients = [pool.submit(client) for _ in range(4)]
        try:
            wait_until(lambda: len(log) >= 50)
            victim.send_signal(number)
            signalled = time.monotonic()
            wait_until(lambda: len(answered(signalled + 0.01)) >= 50)
        finally:
            stop.set()
            if number == signal.SIGSTOP:
                victim.resume()
    for finished in clients:
        finished.result()
    outcomes = [outcome for *_, outcome in log]
    return duration(min(answered(signalled + 0.01)) - signalled), *map(
        outcomes.count, ("right", "refused", "wrong")
    )


def sizing_row(count, cost, call_seconds, shard_seconds):
    shards = math.ceil(count / VECTORS_A_SHARD)
    workers = math.ceil(count * cost.size / BYTES_A_WORKER)
    fan_out, cores = call_seconds + shard_seconds * shards, workers * CORES_A_WORKER
    return [
        f"{count:,}",
        size_text(count * cost.size),
        f"{shards:,}",
        workers,
        duration(VECTORS_A_SHARD * cost.build * math.ceil(shards / cores)),
        duration(count * cost.queries["top-10"] / cores + fan_out),
        duration(count * cost.queries["all-n"] / cores + fan_out + count * 24 / 1.25e9),
        size_text(count * 24),
        size_text(count * 16 / 3),
    ]


def main():
    logging.getLogger("adadist").setLevel(logging.ERROR)  # workers are lost on purpose
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--count", type=int, default=50_000, help="vectors in a shard")
    parser.add_argument("--dimension", type=int, default=768)
    parser.add_argument("--repeats", type=int, default=200, help="queries for each figure")
    options = parser.parse_args()
    count, dimension, rng = options.count, options.dimension, np.random.default_rng(0)
    points = rng.standard_normal((SHARDS * count, dimension), np.float32)
    queries = rng.standard_normal((options.repeats, dimension), np.float32)

    with tempfile.TemporaryDirectory() as scratch:
        cost = measure_shard(points[:count], queries, Path(scratch, "one"))
        with Cluster("local:2", threads=1) as cluster:
            fan_out, small = [], {}
            for shards, each in [(SHARDS, min(count, 500)), (64, min(count // 16, 500)), (SHARDS, count)]:
                folder = Path(scratch, f"index-{len(fan_out)}").resolve()
                Index.build(points[: shards * each], path=folder, shards=shards).close()
                for name, here, there in measure_fan_out(cluster, folder, queries):
                    p50, p99 = np.percentile([here, there], [50, 99], axis=1) * 1e3
                    figures = (f"{time:.1f}" for time in (*p50, p50[1] - p50[0], *p99))
                    fan_out.append([f"{shards} × {each:,}", name, *figures])
                    small.setdefault(shards, p50[1] / 1e3)
            local, index = Index.open(folder), cluster.open(folder)
            truths = [np.argsort(local.distances(query, epsilon=0).values)[:10] for query in queries[:8]]
            recovery = [
                [name, *measure_recovery(index, folder, queries[:8], truths, number)]
                for name, number in [("`kill -9`", signal.SIGKILL), ("`kill -STOP` (hung)", signal.SIGSTOP)]
            ]

    shard_seconds = max(0, (small[64] - small[SHARDS]) / (64 - SHARDS))
    call_seconds = max(0, small[SHARDS] - SHARDS * shard_seconds)
    print(
        f"Measured on {usable_cores()} {platform.machine()} cores: Gaussian vectors of {dimension} numbers, "
        f"`l2`, `sampled`, ε = 0.1, δ = 1e-6, {options.repeats} queries for each figure.\n"
    )
    print("### Fan-out, measured\n\nMilliseconds. Two workers of one thread, against one process of two.\n")
    header = [
        "shards × vectors",
        "query",
        "one process p50",
        "cluster p50",
        "added",
        "one process p99",
        "cluster p99",
    ]
    print(table(header, fan_out))
    print(
        f"### Recovery, measured\n\nOne of two workers, with {SHARDS} shards of {count:,} and four clients.\n"
    )
    print(table(["fault", "recovered after", "correct answers", "refused", "wrong"], recovery))
    print(f"### One shard of {count:,} on one core, measured\n")
    times = [cost.build, cost.load, *cost.queries.values()]
    header = ["size", "build, CPU time", "verify and warm, from the page cache", "top-10 p50", "all-n p50"]
    print(table(header, [[size_text(cost.size * count), *(duration(time * count) for time in times)]]))
    print(
        "### Sizing, calculated\n\n**Calculated, not measured**: the shard above, scaled in proportion.\n\n"
        f"- A shard has {VECTORS_A_SHARD:,} vectors, and takes {duration(cost.load * VECTORS_A_SHARD)} "
        "to move, or longer on slow storage.\n"
        f"- A worker has {CORES_A_WORKER} cores and keeps {size_text(BYTES_A_WORKER)} of shards in memory.\n"
        f"- A query also takes {duration(call_seconds)} plus {duration(shard_seconds)} a shard, "
        "as measured on the small shards above.\n"
        "- The front end receives 10 Gbit/s. Cores do not compete for memory or storage: this is optimistic.\n"
    )
    header = [
        "vectors",
        "index",
        "shards",
        "workers",
        "build",
        "top-10",
        "all-n",
        "all-n, from workers",
        "all-n, base64",
    ]
    print(table(header, [sizing_row(10**power, cost, call_seconds, shard_seconds) for power in range(6, 10)]))


if __name__ == "__main__":
    main()
