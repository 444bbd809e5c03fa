"""Writes against their targets, each beside a peer from the same run: `python -m benchmarks.writes --data FILE`."""

import argparse
import itertools
import os
import secrets
import sqlite3
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import httpx
import numpy as np
import orjson

from adadist import Index, Writer
from adadist_service import Client
from benchmarks.harness import check_nearest, ms, race, require, table, truth
from loadtest.server import serve
from loadtest.truth import read_vectors

Row = tuple[str, str, str, str, bool]  # what, adadist, its peer, the target, and whether that is met

_BATCH = 500
_HTTP_POINTS = 20_000
_WRITES_A_SECOND = 200
_DELETED_SHARE = 0.2
_QUERY_SECONDS = 12  # long enough to cover a seal


def timed(job: Callable[[], object]) -> float:
    start = time.perf_counter()
    job()
    return time.perf_counter() - start


def ids_of(rows: range) -> list[str]:
    return [f"point-{row}" for row in rows]


def batches(vectors: Any) -> Iterator[tuple[list[str], Any]]:
    for start in range(0, len(vectors), _BATCH):
        part = vectors[start : start + _BATCH]
        yield ids_of(range(start, start + len(part))), part


def folder_bytes(folder: Path) -> int:
    total = 0
    for path in folder.iterdir():
        with suppress(FileNotFoundError):  # the writer has just replaced it
            total += path.stat().st_size
    return total


def load(folder: Path, vectors: Any) -> tuple[float, int]:
    """The seconds to upsert the points and finish merging them, and the most bytes on disk meanwhile."""
    sizes, done = [], threading.Event()

    def watch() -> None:
        while not done.wait(0.05):
            sizes.append(folder_bytes(folder))

    writer = Writer.create(folder, vectors.shape[1])
    start = time.perf_counter()
    threading.Thread(target=watch, daemon=True).start()
    with writer:
        for batch in batches(vectors):
            writer.upsert(*batch)
    seconds = time.perf_counter() - start
    done.set()
    return seconds, max([*sizes, folder_bytes(folder)])


def loading(scratch: Path, vectors: Any) -> Iterator[Row]:
    """Leaves the folders `tenth` and `all` for the later measurements."""
    fresh = Index.build(vectors, ids=ids_of(range(len(vectors))), path=scratch / "fresh")
    fresh.warm()
    load(scratch / "warm-up", vectors[: len(vectors) // 10])
    tenth, _ = load(scratch / "tenth", vectors[: len(vectors) // 10])
    whole, peak = load(scratch / "all", vectors)
    yield "load by upserts", f"{whole:.2f} s", f"a tenth: {tenth:.2f} s", "≤ 15×", whole <= 15 * tenth
    built = folder_bytes(scratch / "fresh")
    for when, size in (("at its peak", peak), ("at its end", folder_bytes(scratch / "all"))):
        peer = f"fresh build: {built / 1e6:,.0f} MB"
        yield f"disk, {when}", f"{size / 1e6:,.0f} MB", peer, "< 2.5×", size < 2.5 * built


def finding(scratch: Path) -> Iterator[Row]:
    small, large = Index.open(scratch / "tenth"), Index.open(scratch / "all")
    times = race(
        {
            name: lambda share, index=index: index.get([f"point-{int(share * index.count)}"])
            for name, index in (("tenth", small), ("all", large))
        },
        np.random.default_rng(0).random(500),
    )
    peer = f"among a tenth: {times['tenth'] * 1e6:.0f} µs"
    yield (
        "find an id",
        f"{times['all'] * 1e6:.0f} µs",
        peer,
        "no scan: < 3×",
        times["all"] < 3 * times["tenth"],
    )


def single_upsert(scratch: Path, vectors: Any) -> Iterator[Row]:
    with Writer(scratch / "all") as writer, closing(sqlite3.connect(scratch / "bare.sqlite")) as bare:
        bare.executescript(
            "PRAGMA journal_mode = TRUNCATE; PRAGMA synchronous = FULL; CREATE TABLE t (v BLOB)"
        )

        def commit(row: int) -> None:
            with bare:
                bare.execute("INSERT INTO t VALUES (?)", [vectors[row].tobytes()])

        def upsert(row: int) -> None:
            writer.upsert([f"point-{row}"], vectors[row, None])

        times = race({"upsert": upsert, "commit": commit}, range(min(300, len(vectors))))
    peer = f"SQLite commit: {ms(times['commit'])} ms"
    yield (
        "one upsert",
        f"{ms(times['upsert'])} ms",
        peer,
        "≤ 3 ms more",
        times["upsert"] <= times["commit"] + 3e-3,
    )


@contextmanager
def steady_writes(write: Callable[[int], None]) -> Iterator[list[int]]:
    """Yields the list of the writes made so far."""
    made: list[int] = []
    stop = threading.Event()

    def run() -> None:
        start = time.perf_counter()
        for number in itertools.count():
            if stop.wait(start + number / _WRITES_A_SECOND - time.perf_counter()):
                return
            write(number)
            made.append(number)

    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(run)
        try:
            yield made
        finally:
            stop.set()
            running.result()


def querying(scratch: Path, vectors: Any) -> Iterator[Row]:
    """The writes store live points again, so the truth stays the same. The queries are deleted points."""
    order = np.random.default_rng(0).permutation(len(vectors))
    gone, kept = np.split(order, [int(_DELETED_SHARE * len(vectors))])
    live = np.sort(kept)
    fresh = Index.build(vectors[live], ids=[f"point-{row}" for row in live], path=scratch / "live", threads=1)
    with Writer(scratch / "all", threads=1) as writer:
        for start in range(0, len(gone), _BATCH):
            writer.delete([f"point-{row}" for row in gone[start : start + _BATCH]])

        def write(number: int) -> None:
            row = kept[number % len(kept)]
            writer.upsert([f"point-{row}"], vectors[row, None])

        queries = vectors[gone[:500]]
        with steady_writes(write) as made:
            start = time.perf_counter()
            contenders = {"written": lambda q: writer.index.search(q), "fresh": fresh.search}
            times = race(contenders, itertools.cycle(queries), _QUERY_SECONDS)
            rate = len(made) / (time.perf_counter() - start)
            found = writer.index.search(queries[:5]).distances
    check_nearest(found, truth(vectors[live], queries[:5], 2))
    quiet = race({"fresh": fresh.search}, queries, 2)["fresh"]
    what = f"top-10, 20% deleted, {rate:.0f} writes/s"
    for name, peer in (("under the same load", times["fresh"]), ("idle", quiet)):
        met = times["written"] <= 1.5 * peer and rate >= 0.95 * _WRITES_A_SECOND
        yield what, f"{ms(times['written'])} ms", f"fresh build, {name}: {ms(peer)} ms", "≤ 1.5×", met


def over_http(scratch: Path, vectors: Any) -> Iterator[Row]:
    """Encoding the bodies is part of the time."""
    key = secrets.token_hex()
    in_process, _ = load(scratch / "in-process", vectors)

    def as_base64(url: str) -> None:
        with Client(url, key, retries=30) as client:
            for batch in batches(vectors):
                client.upsert(*batch)

    def as_lists(url: str) -> None:
        with httpx.Client(headers={"api-key": key}, timeout=60) as http:
            for ids, part in batches(vectors):
                points = [{"id": id, "vector": vector} for id, vector in zip(ids, part, strict=True)]
                body = orjson.dumps({"points": points}, option=orjson.OPT_SERIALIZE_NUMPY)
                while (response := http.put(f"{url}/v1/points", content=body)).status_code == 503:
                    time.sleep(int(response.headers["retry-after"]))
                response.raise_for_status()

    for name, send in (("base64", as_base64), ("JSON lists", as_lists)):
        Writer.create(folder := scratch / name, vectors.shape[1]).close()
        with serve(folder, scratch / "server.log", env=os.environ | {"ADADIST_WRITE_KEY": key}) as server:
            rate = len(vectors) / timed(partial(send, f"http://127.0.0.1:{server.port}"))
        require(Index.open(folder).count == len(vectors), "a point was lost")
        peer = f"library: {len(vectors) / in_process:,.0f}"
        yield f"points/s over HTTP, {name}", f"{rate:,.0f}", peer, "≥ 5,000", rate >= 5000


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.writes", description=__doc__)
    parser.add_argument("--data", type=Path, required=True, metavar="FILE", help="vectors, in any format")
    parser.add_argument("--rows", type=int, metavar="N", help="use only the first N")
    options = parser.parse_args()
    vectors = read_vectors([options.data], options.rows)
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder)
        rows = [
            *loading(scratch, vectors),
            *finding(scratch),
            *single_upsert(scratch, vectors),
            *querying(scratch, vectors),
            *over_http(scratch, vectors[:_HTTP_POINTS]),
        ]
    print(f"{len(vectors):,} × {vectors.shape[1]:,} vectors, l2, in batches of {_BATCH}.\n")
    header = ("", "adadist", "peer", "target", "met")
    print(table(header, ((*cells, "yes" if met else "NO") for *cells, met in rows)))


if __name__ == "__main__":
    main()
