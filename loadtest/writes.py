"""`--writes`: clients that write and query at once, and then `kill -9`."""

import itertools
import os
import secrets
import threading
from argparse import Namespace
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np

from adadist import AdadistError, Index
from adadist_service import Client
from loadtest.checks import Fault
from loadtest.server import serve
from loadtest.truth import Array, K, Truth, true_distances

_WRITERS = _READERS = 2
_BATCH, _IDS_A_WRITER = 20, 500
_COMPACTIONS = 2
_DELTA = 1e-9
_SLACK = {"rtol": 1e-9, "atol": 1e-13}


class Traffic:
    """Each writer has ids of its own, so it knows their state. The built points never change."""

    def __init__(self, client: Client, truth: Truth) -> None:
        self._client = client
        self._truth = truth
        self.versions: list[dict[str, int]] = [{} for _ in range(_WRITERS)]
        self._next_version = itertools.count()

    def vector(self, version: int) -> Array:
        """Near a query, so that written points enter the readers' answers."""
        queries = self._truth.queries
        noise = np.random.default_rng(version).standard_normal(queries.shape[1])
        return np.float32(queries[version % len(queries)] + 0.2 * queries.std() * noise)

    def write(self, writer: int, rng: np.random.Generator) -> str:
        versions = self.versions[writer]
        ids = [f"{writer}-{number}" for number in rng.choice(_IDS_A_WRITER, _BATCH, replace=False)]
        if is_delete := rng.random() < 0.3:
            deleted = self._client.delete(ids)
            _require(
                deleted == sum(versions.pop(id, None) is not None for id in ids), "a wrong count of deletes"
            )
        else:
            new = [next(self._next_version) for _ in ids]
            self._client.upsert(ids, np.stack([self.vector(version) for version in new]), {"version": new})
            versions.update(zip(ids, new, strict=True))
        seen = [point and point.metadata["version"] for point in self._client.get(ids)]
        _require(seen == [versions.get(id) for id in ids], "a write is not seen by the next request")
        if not is_delete:
            nearest = self._client.search(self.vector(versions[ids[0]]), 1, delta=_DELTA)
            _require(nearest.ids[0] == ids[0], "a written point is not its own nearest")
        return "delete" if is_delete else "upsert"

    def read(self, rng: np.random.Generator) -> str:
        truth = self._truth
        query = rng.integers(len(truth.queries))
        found = self._client.search(truth.queries[query], K, delta=_DELTA)
        versions = [metadata.get("version") for metadata in found.metadata]
        vectors = [
            truth.vectors[int(id)] if version is None else self.vector(version)
            for id, version in zip(found.ids, versions, strict=True)
        ]
        true = true_distances(np.stack(vectors), truth.queries[query, None], truth.metric)[0]
        _require(len(set(found.ids)) == len(true) >= len(truth.nearest[query]), "too few different points")
        _require(np.allclose(found.distances, true, **_SLACK), "a neighbour's distance is not exact")
        built = true[[version is None for version in versions]]
        nearest = truth.nearest[query]
        _require(np.allclose(built, nearest[: len(built)], **_SLACK), "not the true nearest, in order")
        _require(
            (nearest[len(built) :] >= true.max() * (1 - _SLACK["rtol"])).all(), "a nearer point is missing"
        )
        return "top-10"


def run(options: Namespace, scratch: Path, vectors: Array, queries: Array) -> tuple[Counter[str], list[str]]:
    """The right answers of each kind, and the failures."""
    folder, key = scratch / "index", secrets.token_hex()
    built = Index.build(vectors, options.metric or "l2", path=folder)
    truth = Truth.compute(vectors, queries, built.metric, built.epsilon)
    right: Counter[str] = Counter()
    failures: list[str] = []
    stop = threading.Event()

    def repeat(step: Callable[[np.random.Generator], str], seed: int, pause: float = 0) -> Counter[str]:
        rng, done = np.random.default_rng(seed), Counter[str]()
        while not stop.wait(pause):
            try:
                done[step(rng)] += 1
            except (Fault, AdadistError) as error:
                failures.append(str(error))
                stop.set()
        return done

    with (
        serve(folder, options.reports / "server.log", env=os.environ | {"ADADIST_WRITE_KEY": key}) as server,
        Client(f"http://127.0.0.1:{server.port}", key, retries=10) as client,
        ThreadPoolExecutor(_WRITERS + _READERS + 1) as pool,
    ):
        traffic = Traffic(client, truth)
        steps = [partial(traffic.write, writer) for writer in range(_WRITERS)] + [traffic.read] * _READERS
        try:
            users = [pool.submit(repeat, step, seed) for seed, step in enumerate(steps)]
            pause = options.seconds / (_COMPACTIONS + 0.5)
            users.append(pool.submit(repeat, lambda _: client.compact() or "compact", 0, pause))
            stop.wait(options.seconds)
        finally:
            stop.set()
        right = sum((user.result() for user in users), right)
        server.process.kill()

    index = Index.open(folder)
    expected = {id: version for versions in traffic.versions for id, version in versions.items()}
    stored = index.get(index.ids(len(vectors)))
    if not failures and {point.id: point.metadata["version"] for point in stored} != expected:
        failures.append("after kill -9, the index does not hold exactly the acknowledged writes")
    if right.total() < options.min_requests or not all(
        right[kind] for kind in ("upsert", "delete", "top-10")
    ):
        failures.append(f"too few requests: {right.total():,} were answered correctly")
    return right, failures


def _require(holds: object, otherwise: str) -> None:
    if not holds:
        raise Fault(f"wrong answer: {otherwise}")
