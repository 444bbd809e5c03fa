"""The requests of each kind. All but the adaptive ones are encoded once, before the load."""

import base64
from functools import partial
from typing import Any

import numpy as np
import orjson

from loadtest import checks
from loadtest.checks import Answer, Request
from loadtest.truth import Array, K, Truth, true_distances

MIX = {"top-k": 55, "all-n": 25, "batch": 5, "adaptive": 10, "malformed": 5}
# A run of a million requests then fails a right server with probability 0.001 at most.
DELTA = 1e-9
_SEARCH_BATCH, _DISTANCES_BATCH = 16, 4


def top_k(queries: Array) -> list[Request]:
    return [
        Request(f"top-{K}", "/v1/search", _body(vector=query, k=K), partial(checks.check_search, query=row))
        for row, query in enumerate(queries)
    ]


def all_n(queries: Array) -> list[Request]:
    """Mostly base64: parsing JSON costs the generator more than writing it costs the server."""
    forms: list[tuple[str, dict[str, Any]]] = [
        ("all-n, JSON", {}),
        ("all-n with bounds, base64", {"encoding": "base64", "bounds": True}),
        *6 * [("all-n, base64", {"encoding": "base64"})],
    ]
    return [
        Request(
            name,
            "/v1/distances",
            _body(vector=query, **options),
            partial(checks.check_distances, query=row, bounds="bounds" in options),
        )
        for row, query in enumerate(queries)
        for name, options in forms
    ]


def batches(queries: Array) -> list[Request]:
    rng, requests = np.random.default_rng(0), []
    forms: list[tuple[str, str, int, Any, dict[str, Any]]] = [
        (f"top-{K}", "search", _SEARCH_BATCH, checks.check_search, {"k": K}),
        ("all-n", "distances", _DISTANCES_BATCH, checks.check_distances, {"encoding": "base64"}),
    ]
    for name, route, size, check, options in 16 * forms:
        rows = rng.integers(len(queries), size=size).tolist()
        body = _body(vectors=[_base64(queries[row]) for row in rows], **options)
        check_all = partial(checks.check_batch, queries=rows, check=check)
        requests.append(Request(f"batch of {size}, {name}", f"/v1/{route}/batch", body, check_all))
    return requests


def malformed(queries: Array, max_batch: int) -> list[Request]:
    query, rest = queries[0], b",0" * (queries.shape[1] - 1)
    cases = [
        ("search", b"", 400),
        ("search", _body(vector=query)[:-3], 400),
        ("search", b'{"id": "\xff\xfe"}', 400),
        ("search", b'{"filter":' + b"[" * 5000, 400),
        ("search", b'{"vector": [NaN%s]}' % rest, 400),
        ("distances", b'{"vector": [1e999%s]}' % rest, 400),
        ("distances", b'{"vector": [1e39%s]}' % rest, 422),
        ("distances", b'{"vector": [true%s]}' % rest, 422),
        ("distances", b'{"vector": [null%s]}' % rest, 422),
        ("distances", b'{"vector": ["1"%s]}' % rest, 422),
        ("distances", b'{"vector": [0,0%s]}' % rest, 422),
        ("distances", _body(vector="not base64"), 422),
        ("distances", _body(vector=query, seed=1), 422),
        ("distances", _body(vector=query, epsilon=2), 422),
        ("search", _body(vector=query, k=-1), 422),
        ("search", _body(id="the load test's absent id"), 404),
        ("search/batch", _body(ids=["0"] * (max_batch + 1)), 413),
    ]
    return [Request("malformed", f"/v1/{route}", body, status=status) for route, body, status in cases]


class Prober:
    """Chooses each query from earlier answers, climbing towards one that the index misjudges.

    It keeps a step whenever the error on a target point grows, which defeats a fixed sketch. These
    queries have no precomputed truth, so each answer is checked on the target, the points it calls
    nearest and a fresh sample of the others.
    """

    _STEPS_A_CLIMB, _NEAREST, _SAMPLED = 500, 8, 32

    def __init__(self, queries: Array, rng: np.random.Generator) -> None:
        self._rng, self._starts, self._steps = rng, queries, 0
        self._stride = 0.1 * float(queries.std(dtype=np.float64)) or 1.0
        self._query, self._error, self._target = queries[0], 0.0, 0.0

    def next_request(self) -> Request:
        if self._steps % self._STEPS_A_CLIMB == 0:
            self._query = self._rng.choice(self._starts)
            self._error, self._target = 0.0, self._rng.random()
        self._steps += 1
        query = np.float32(self._query + self._stride * self._rng.standard_normal(len(self._query)))
        body = _body(vector=_base64(query), encoding="base64")
        return Request("adaptive all-n", "/v1/distances", body, partial(self._learn, query))

    def _learn(self, query: Any, answer: Answer, truth: Truth) -> None:
        count = len(truth.vectors)
        estimates = checks.column(answer, "distances", count)
        nearest = np.argpartition(estimates, min(self._NEAREST, count - 1))[: self._NEAREST]
        rows = np.r_[int(self._target * count), nearest, self._rng.integers(count, size=self._SAMPLED)]
        (true,) = true_distances(truth.vectors[rows], query[None], truth.metric)
        checks.check_estimates(estimates[rows], true, truth.epsilon)
        if true[0] and (error := abs(estimates[rows[0]] / true[0] - 1)) >= self._error:
            self._query, self._error = query, error


def _base64(vector: Any) -> str:
    return base64.b64encode(vector.astype("<f4").tobytes()).decode()


def _body(**fields: Any) -> bytes:
    return orjson.dumps(fields | {"delta": DELTA}, option=orjson.OPT_SERIALIZE_NUMPY)
