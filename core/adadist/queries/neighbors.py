"""The nearest points: top-k and radius."""

from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from adadist._fleet import Fleet
from adadist._part import Accuracy, Cost, Part
from adadist._results import Neighbors, RadiusNeighbors
from adadist.kernels.jit import Array
from adadist.queries import filters


@dataclass(frozen=True)
class Request:
    queries: Array
    keep: int
    radius: float | None
    conditions: list[filters.Condition]
    fields: tuple[str, ...]


@dataclass
class _Found:
    """Flat arrays over all queries' neighbours, sorted by query, distance and row."""

    queries: Array
    distances: Array
    rows: Array
    ids: list[str] | None
    metadata: list[dict[str, Any]]
    inside: Array


def _best(queries: Array, distances: Array, rows: Array, keep: int) -> Array:
    """The places of each query's first `keep` neighbours."""
    order = np.lexsort((rows, distances, queries))
    ordered = queries[order]
    best: Array = order[np.arange(len(order)) - ordered.searchsorted(ordered) < keep]
    return best


def _on_shard(request: Request, accuracy: Accuracy, part: Part) -> tuple[_Found, Cost]:
    allowed, cost = filters.mask(part, request.conditions), Cost()
    rows, levels, inside = part.nearest(
        request.queries, request.keep, request.radius, allowed, accuracy, cost
    )
    queries, _ = real = np.nonzero(rows < part.count)
    rows, distances = rows[real], part.metric.to_distances(levels[real])
    best = _best(queries, distances, rows, request.keep)
    rows = rows[best]
    return _Found(queries[best], distances[best], rows, *part.describe(rows, request.fields), inside), cost


def _merge(shards: tuple[_Found, ...], starts: list[int], keep: int) -> _Found:
    if len(shards) == 1:
        return shards[0]
    queries, distances = np.hstack([s.queries for s in shards]), np.hstack([s.distances for s in shards])
    rows = np.hstack([shard.rows + start for shard, start in zip(shards, starts, strict=False)])
    best = _best(queries, distances, rows, keep)
    ids, metadata = (
        [i for s in shards for i in s.ids or ()],
        [record for s in shards for record in s.metadata],
    )
    return _Found(
        queries[best],
        distances[best],
        rows[best],
        [ids[place] for place in best] if ids else None,
        [metadata[place] for place in best],
        np.sum([shard.inside for shard in shards], axis=0),
    )


def _find(fleet: Fleet, request: Request, accuracy: Accuracy) -> tuple[_Found, Array, dict[str, Any]]:
    count = len(request.queries)
    shards, costs = zip(*fleet.ask(partial(_on_shard, request), count, accuracy), strict=True)
    found = _merge(shards, fleet.starts, request.keep)
    ids = np.array(found.ids or list(map(str, found.rows.tolist())), object)
    return (
        found,
        ids,
        {"epsilon": accuracy.epsilon, "delta": accuracy.delta, "work": fleet.work(costs, count)},
    )


def search(fleet: Fleet, request: Request, batch: bool, accuracy: Accuracy) -> Neighbors:
    found, ids, held = _find(fleet, request, accuracy)
    if not batch:
        return Neighbors(rows=found.rows, ids=ids, distances=found.distances, metadata=found.metadata, **held)
    count, each = shape = len(request.queries), len(ids) // len(request.queries)
    return Neighbors(
        rows=found.rows.reshape(shape),
        ids=ids.reshape(shape),
        distances=found.distances.reshape(shape),
        metadata=[found.metadata[q * each : (q + 1) * each] for q in range(count)],
        **held,
    )


def within(fleet: Fleet, request: Request, batch: bool, accuracy: Accuracy) -> RadiusNeighbors:
    found, ids, held = _find(fleet, request, accuracy)
    lists: dict[str, Any] = {
        "rows": found.rows,
        "ids": ids,
        "distances": found.distances,
        "metadata": found.metadata,
    }
    if not batch:
        count = int(found.inside[0])
        return RadiusNeighbors(**lists, count=count, truncated=count > len(ids), **held)
    edges = found.queries.searchsorted(np.arange(len(request.queries) + 1))
    lists = {name: [flat[a:b] for a, b in pairwise(edges)] for name, flat in lists.items()}
    return RadiusNeighbors(**lists, count=found.inside, truncated=found.inside > np.diff(edges), **held)
