"""A server whose right answers are known, and the running of one phase against it."""

import http.client
import os
import pickle
import subprocess
import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from adadist import Index, InputError
from loadtest.monitor import Swapper, get, monitored
from loadtest.phase import Phase, Result, Target
from loadtest.server import serve
from loadtest.truth import Array, Truth, generated_vectors, queries_near, read_vectors

_QUERIES = 64
_SPARE_SECONDS = 180


@dataclass(frozen=True)
class Rig:
    target: Target
    port: int
    scratch: Path
    index_bytes: int
    pid: int | None = None
    swapper: Swapper | None = None

    def run(self, phase: Phase, swapping: bool) -> Result:
        order, tally = self.scratch / "order.pickle", self.scratch / "tally.pickle"
        with order.open("wb") as file:
            pickle.dump((self.target, phase), file)
        command = [sys.executable, "-m", "loadtest.generator", str(order), str(tally)]
        with subprocess.Popen(command, stdout=subprocess.PIPE) as generator:
            try:
                assert generator.stdout
                generator.stdout.readline()
                with monitored(self.port, self.pid, self.swapper if swapping else None) as readings:
                    if generator.wait(phase.seconds + _SPARE_SECONDS):
                        raise SystemExit(f"The generator stopped with status {generator.returncode}.")
            finally:
                generator.kill()
        return Result(phase, pickle.loads(tally.read_bytes()), readings)


@contextmanager
def own_server(options: Namespace, scratch: Path) -> Iterator[Rig]:
    vectors, queries = own_data(options)
    metric = options.metric or "l2"
    with closing(Index.build(vectors, metric, path=scratch / "first")) as first:
        truth = Truth.compute(vectors, queries, first.metric, first.epsilon)
    truths, folders = {first.fingerprint: truth}, {first.fingerprint: scratch / "first"}
    if options.swap_every:
        with closing(Index.build(vectors[::-1], metric, path=scratch / "second")) as second:
            if second.fingerprint == first.fingerprint:
                raise InputError("swaps need data that differ when their order is reversed")
        truths[second.fingerprint], folders[second.fingerprint] = truth.reversed(), scratch / "second"
    link = scratch / "served"
    link.symlink_to(scratch / "first")
    with serve(link, options.reports / "server.log") as server:
        target = _target(server.port, truths)
        swapper = (
            Swapper(server, target.headers, link, folders, options.swap_every) if options.swap_every else None
        )
        yield Rig(target, server.port, scratch, first.nbytes, server.process.pid, swapper)


@contextmanager
def running_server(options: Namespace, scratch: Path) -> Iterator[Rig]:
    with closing(Index.open(options.index)) as index:
        vectors = np.stack([index.vector(name) for name in index.ids()])
    truth = Truth.compute(vectors, _queries(options, vectors), index.metric, index.epsilon)
    yield Rig(_target(options.port, {index.fingerprint: truth}), options.port, scratch, index.nbytes)


def own_data(options: Namespace) -> tuple[Array, Array]:
    vectors = read_vectors(options.data) if options.data else generated_vectors()
    return vectors, _queries(options, vectors)


def _queries(options: Namespace, vectors: Array) -> Array:
    if not options.queries:
        return queries_near(vectors, _QUERIES)
    queries = read_vectors([options.queries], _QUERIES)
    if queries.shape[1] != vectors.shape[1]:
        raise InputError(f"--queries has vectors of {queries.shape[1]} numbers; the data, {vectors.shape[1]}")
    return queries


def _target(port: int, truths: dict[str, Truth]) -> Target:
    url, headers = f"http://127.0.0.1:{port}", {"Content-Type": "application/json"}
    if key := os.environ.get("ADADIST_API_KEY", "").split(",")[0].strip():
        headers["api-key"] = key
    try:
        served = get(port, "/v1/index", headers)
    except (OSError, ValueError, http.client.HTTPException) as error:
        raise InputError(f"cannot read {url}/v1/index ({error}); check --port and ADADIST_API_KEY") from None
    if served["index"] not in truths:
        raise InputError(f"{url} serves another index than --index; give its folder, or send it SIGHUP")
    return Target(url, headers, served["limits"]["max_batch"], truths)
