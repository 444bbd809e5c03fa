"""The nearest points: top-k and radius."""

from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from adadist.common.arrays import Array
from adadist.common.results import Neighbors, RadiusNeighbors
from adadist.queries import filters
from adadist.shards.segment import Accuracy, Cost, Segment
from adadist.shards.shard_set import ShardSet

_HEAP_ENTRIES = 1 << 21
_FEW = 100  # neighbours, which Python sorts sooner than NumPy gets going


class NeighborQuery(NamedTuple):
    queries: Array
    keep: int
    radius: float | None
    conditions: list[filters.Condition]
    fields: tuple[str, ...]


class _Found(NamedTuple):
    """All queries' neighbours end to end, query q's from edges[q] on, sorted by distance and row."""

    rows: Array
    distances: Array
    edges: Array
    inside: Array
    ids: list[str] | None
    metadata: list[dict[str, Any]]


def _nearest(
    request: NeighborQuery,
    queries: Array,
    allowed: Array | None,
    accuracy: Accuracy,
    segment: Segment,
    cost: Cost,
) -> tuple[Array, Array, Array, Array]:
    """As `Segment.nearest`. Each query has room for `keep` points, so a large batch goes in halves."""
    if len(queries) == 1 or len(queries) * min(request.keep, segment.count) <= _HEAP_ENTRIES:
        return segment.nearest(queries, request.keep, request.radius, allowed, accuracy, cost)
    halves = [
        _nearest(request, half, allowed, accuracy, segment, cost) for half in np.array_split(queries, 2)
    ]
    rows, distances, edges, inside = zip(*halves, strict=True)
    ends = np.concatenate([[0], *map(np.diff, edges)]).cumsum()
    return np.concatenate(rows), np.concatenate(distances), ends, np.concatenate(inside)


def _on_shard(
    request: NeighborQuery, with_ids: bool, accuracy: Accuracy, segment: Segment
) -> tuple[_Found, Cost]:
    allowed, cost = filters.mask(segment, request.conditions), Cost()
    rows, distances, edges, inside = _nearest(request, request.queries, allowed, accuracy, segment, cost)
    ids = segment.ids_of(rows) if with_ids else None
    return _Found(
        segment.places_of(rows), distances, edges, inside, ids, segment.records(rows, request.fields)
    ), cost


def _merge_few(shards: tuple[_Found, ...], starts: list[int], keep: int) -> _Found:
    """For one query."""
    best = sorted(
        (distance, row + start, shard, place)
        for shard, start in zip(shards, starts, strict=False)
        for place, (distance, row) in enumerate(
            zip(shard.distances.tolist(), shard.rows.tolist(), strict=True)
        )
    )[:keep]
    return _Found(
        rows=np.array([row for _, row, _, _ in best], np.int64),
        distances=np.array([distance for distance, *_ in best]),
        edges=np.array([0, len(best)]),
        inside=np.array([sum(shard.inside.item() for shard in shards)]),
        ids=[shard.ids[place] for *_, shard, place in best if shard.ids] or None,
        metadata=[shard.metadata[place] for *_, shard, place in best],
    )


def _merge(shards: tuple[_Found, ...], starts: list[int], keep: int) -> _Found:
    if len(shards) == 1:
        return shards[0]
    if len(shards[0].inside) == 1 and keep <= _FEW:
        return _merge_few(shards, starts, keep)
    numbers = np.arange(len(shards[0].edges))
    queries = np.concatenate([numbers[:-1].repeat(np.diff(shard.edges)) for shard in shards])
    rows = np.concatenate([shard.rows + start for shard, start in zip(shards, starts, strict=False)])
    distances = np.concatenate([shard.distances for shard in shards])
    order = np.lexsort((rows, distances, queries))
    best = order[np.arange(len(order)) - queries[order].searchsorted(queries[order]) < keep]
    ids = [own for shard in shards for own in shard.ids or ()]
    metadata = [record for shard in shards for record in shard.metadata]
    return _Found(
        rows[best],
        distances[best],
        queries[best].searchsorted(numbers),
        np.sum([shard.inside for shard in shards], axis=0),
        [ids[place] for place in best] if ids else None,
        [metadata[place] for place in best],
    )


def _find(
    shard_set: ShardSet, request: NeighborQuery, accuracy: Accuracy
) -> tuple[_Found, Array, dict[str, Any]]:
    count = len(request.queries)
    shards, costs = zip(
        *shard_set.ask(partial(_on_shard, request, shard_set.manifest["ids"]), count, accuracy), strict=True
    )
    found = _merge(shards, shard_set.starts, request.keep)
    ids = np.array(found.ids or list(map(str, found.rows.tolist())), object)
    return (
        found,
        ids,
        {"epsilon": accuracy.epsilon, "delta": accuracy.delta, "work": shard_set.work(costs, count)},
    )


def search(shard_set: ShardSet, request: NeighborQuery, batch: bool, accuracy: Accuracy) -> Neighbors:
    found, ids, held = _find(shard_set, request, accuracy)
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


def within(shard_set: ShardSet, request: NeighborQuery, batch: bool, accuracy: Accuracy) -> RadiusNeighbors:
    found, ids, held = _find(shard_set, request, accuracy)
    lists: dict[str, Any] = {
        "rows": found.rows,
        "ids": ids,
        "distances": found.distances,
        "metadata": found.metadata,
    }
    if not batch:
        count = int(found.inside[0])
        return RadiusNeighbors(**lists, count=count, truncated=count > len(ids), **held)
    lists = {name: [flat[a:b] for a, b in pairwise(found.edges)] for name, flat in lists.items()}
    return RadiusNeighbors(**lists, count=found.inside, truncated=found.inside > np.diff(found.edges), **held)
