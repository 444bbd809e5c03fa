"""What HTTP adds to a query on Fashion-MNIST, and how soon a server is ready."""

import base64
import os
import socket
import statistics
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import orjson
from scipy.spatial.distance import cdist

from adadist import Index
from benchmarks.datasets import fashion
from benchmarks.harness import require, table
from loadtest.server import serve

_QUERIES, _WARM_UP, _SECONDS_A_JOB, _WARM_STARTS = 1000, 20, 8, 3


class LeanClient:
    """One kept-alive connection that only sends prepared bytes and waits for the answer's last byte."""

    def __init__(self, connection: socket.socket) -> None:
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._connection, self._buffer = connection, bytearray(8 << 20)

    def exchange(self, request: bytes) -> memoryview:
        """The answer's body, valid until the next call."""
        self._connection.sendall(request)
        received = 0
        while (head_size := self._buffer.find(b"\r\n\r\n", 0, received)) < 0:
            received += self._receive(received)
        head, start = bytes(self._buffer[:head_size]).lower(), head_size + 4
        stop = start + int(head.partition(b"content-length:")[2].partition(b"\r")[0])
        while received < stop:
            received += self._receive(received)
        if not head.startswith(b"http/1.1 200"):
            raise SystemExit(f"The server refused a query: {self._buffer[start:stop].decode()}")
        return memoryview(self._buffer)[start:stop]

    def _receive(self, offset: int) -> int:
        if not (size := self._connection.recv_into(memoryview(self._buffer)[offset:])):
            raise SystemExit("The server closed the connection.")
        return size


def encode(route: str, **fields: Any) -> bytes:
    body = orjson.dumps(fields, option=orjson.OPT_SERIALIZE_NUMPY)
    head = f"POST /v1/{route} HTTP/1.1\r\nHost: localhost\r\nContent-Type: application/json\r\n"
    return f"{head}Content-Length: {len(body)}\r\n\r\n".encode() + body


def check(answer: dict[str, Any], true: Any) -> None:
    if "neighbors" in answer:
        require(
            np.allclose([n["distance"] for n in answer["neighbors"]], np.sort(true)[:10]), "not the top 10"
        )
        return
    values = answer["distances"]
    values = np.frombuffer(base64.b64decode(values), "<f4") if isinstance(values, str) else np.array(values)
    require(np.abs(values - true) <= answer["epsilon"] * true, "an estimate is not within ε")


def paired_milliseconds(pairs: list[tuple[Callable[[], Any], Callable[[], Any]]]) -> Any:
    """Times of both calls of each pair. They take turns to go first, since the second finds warmer caches."""
    times, deadline = [], time.perf_counter() + _SECONDS_A_JOB
    for number, pair in enumerate(pairs):
        times.append([0.0, 0.0])
        for side in (number % 2, 1 - number % 2):
            start = time.perf_counter()
            pair[side]()
            times[-1][side] = 1000 * (time.perf_counter() - start)
        if number >= 2 * _WARM_UP and time.perf_counter() > deadline:
            break
    return np.array(times[_WARM_UP:])


def overhead_table(index: Index, client: LeanClient, vectors: Any, queries: Any) -> str:
    true, rows = cdist(queries[:1], vectors)[0], []
    for name, route, options, target in (
        ("top-10", "search", {}, "1.5"),
        (f"{index.count:,} distances, JSON", "distances", {}, "5"),
        (f"{index.count:,} distances, base64", "distances", {"encoding": "base64"}, ""),
    ):
        requests = [encode(route, vector=query, **options) for query in queries]
        answer = bytes(client.exchange(requests[0]))
        check(orjson.loads(answer), true)
        pairs = zip(queries, requests, strict=True)
        direct, served = paired_milliseconds(
            [(partial(getattr(index, route), q), partial(client.exchange, r)) for q, r in pairs]
        ).T
        medians = (f"{np.median(times):.2f}" for times in (direct, served, served - direct))
        rows.append([name, len(direct), f"{len(answer) / 1000:,.1f}", *medians, target])
    header = ["job", "queries", "answer, kB", "in process, ms", "over HTTP, ms", "added, ms", "target, ms"]
    return table(header, rows)


def start_up(folder: Path, env: dict[str, str], query: Any) -> tuple[float, float]:
    """Seconds from starting the process until it is ready, and until its first answer."""
    start = time.perf_counter()
    with serve(folder / "index", folder / "log", env=env) as server:
        ready = time.perf_counter() - start
        with socket.create_connection(("127.0.0.1", server.port), 120) as connection:
            LeanClient(connection).exchange(encode("search", vector=query))
        return ready, time.perf_counter() - start


def start_up_table(folder: Path, env: dict[str, str], query: Any) -> str:
    """This process has filled the usual cache."""
    cold = start_up(folder, env | {"NUMBA_CACHE_DIR": str(folder / "kernels")}, query)
    starts = [start_up(folder, env, query) for _ in range(_WARM_STARTS)]
    warm = map(statistics.median, zip(*starts, strict=True))
    rows = [
        [f"warm (median of {_WARM_STARTS})", *(f"{seconds:.1f}" for seconds in warm), 3],
        ["cold", *(f"{seconds:.1f}" for seconds in cold), 5],
    ]
    return table(["kernels", "ready, s", "first answer, s", "target, s"], rows)


def main() -> None:
    vectors, queries = fashion(_QUERIES)
    env = {name: value for name, value in os.environ.items() if not name.startswith("ADADIST_")}
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        Index.build(vectors, path=folder / "index").close()
        index = Index.open(folder / "index", threads=1)
        index.warm()
        print("Fashion-MNIST, one thread, one loopback connection, the query sent as a JSON list. Medians;")
        print('"added" is the median difference for the same query, up to the last byte received.\n')
        with (
            serve(folder / "index", folder / "log", "--threads", "1", env=env) as server,
            socket.create_connection(("127.0.0.1", server.port), 120) as connection,
        ):
            print(overhead_table(index, LeanClient(connection), vectors, queries), flush=True)
        print(start_up_table(folder, env, queries[0]))


if __name__ == "__main__":
    main()
