"""Decides whether a response is right, a proper refusal, or a fault."""

import base64
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import orjson

from loadtest.truth import Array, K, Truth

Answer = dict[str, Any]
Check = Callable[[Answer, Truth], None]

# Neighbours carry exact distances, up to the order of a float64 sum.
_RELATIVE, _ABSOLUTE = 1e-9, 1e-13
_OVERLOAD_CODES = ("queue_full", "memory_full")


class Fault(Exception):
    """The message holds no figure of one answer, so that equal faults are counted together."""


@dataclass(frozen=True)
class Request:
    """A body to send, and either the `check` of its answer or the `status` that must refuse it."""

    name: str
    path: str
    body: bytes
    check: Check | None = None
    status: int = 200


@dataclass(frozen=True)
class Outcome:
    busy: bool = False
    fingerprint: str | None = None


def judge(
    request: Request, status: int, headers: Mapping[str, str], body: bytes, truths: Mapping[str, Truth]
) -> Outcome:
    """Raise `Fault` unless the response is right for the index it names, or the intended 503."""
    if status not in (request.status, 503):
        raise Fault(f"unexpected status {status}")
    try:
        answer = orjson.loads(body)
        if status == 503:
            if answer["code"] not in _OVERLOAD_CODES or not headers.get("retry-after"):
                raise Fault(f"unexpected status 503 ({answer['code']!r}): not overload with Retry-After")
            return Outcome(busy=True)
        if request.check is None:
            _require(answer["status"] == status and answer["detail"], "a refusal does not name its cause")
            return Outcome()
        _require(answer["index"] in truths, "it names an unknown index")
        request.check(answer, truths[answer["index"]])
        return Outcome(fingerprint=answer["index"])
    except (LookupError, TypeError, ValueError) as error:
        raise Fault(f"wrong answer: an unreadable body with status {status}") from error


def column(answer: Answer, name: str, count: int) -> Array:
    """One of an answer's lists, from either encoding."""
    value = answer[name]
    if isinstance(value, str):
        numbers = np.frombuffer(base64.b64decode(value), "<f4")
    else:
        numbers = np.fromiter(value, np.float64, len(value))
    _require(len(numbers) == count, f"{name} has not one value a point")
    return numbers


def check_estimates(estimates: Array, true: Array, epsilon: float) -> None:
    _require(np.abs(estimates - true) <= epsilon * true + _ABSOLUTE, "a distance is not within epsilon")


def check_distances(answer: Answer, truth: Truth, query: int, bounds: bool = False) -> None:
    true = truth.distances[query]
    check_estimates(column(answer, "distances", len(true)), true, truth.epsilon)
    if bounds:
        slack = _RELATIVE * true + _ABSOLUTE
        _require(column(answer, "lower", len(true)) <= true + slack, "a lower bound is above the truth")
        _require(column(answer, "upper", len(true)) >= true - slack, "an upper bound is below the truth")


def check_search(answer: Answer, truth: Truth, query: int) -> None:
    """Compares distances, not rows, so that either of two tied points is right."""
    rows = [neighbor["row"] for neighbor in answer["neighbors"]]
    reported = np.array([neighbor["distance"] for neighbor in answer["neighbors"]], np.float64)
    nearest = truth.nearest[query]
    _require(len(rows) == len(set(rows)) == len(nearest) and min(rows) >= 0, f"not {K} different points")
    slack = _RELATIVE * nearest + _ABSOLUTE
    _require(np.abs(truth.distances[query, rows] - nearest) <= slack, "not the true nearest, in order")
    _require(np.abs(reported - nearest) <= slack, "a neighbour's distance is not exact")


def check_batch(
    answer: Answer, truth: Truth, queries: Sequence[int], check: Callable[[Answer, Truth, int], None]
) -> None:
    _require(len(answer["results"]) == len(queries), "not one result a query")
    for result, query in zip(answer["results"], queries, strict=True):
        check(result, truth, query)


def _require(holds: Any, otherwise: str) -> None:
    if not (holds.all() if isinstance(holds, np.ndarray) else holds):
        raise Fault(f"wrong answer: {otherwise}")
