"""Ids and stored vectors."""

import re
from bisect import bisect_right
from functools import partial
from itertools import pairwise

import numpy as np

from adadist.common.arrays import Array
from adadist.common.errors import InputError, UnknownIdError
from adadist.common.messages import shown
from adadist.shards.segment import Segment
from adadist.shards.shard_set import ShardSet
from adadist.storage.columns import encode


def _ids_on_shard(start: int, stop: int, segment: Segment) -> list[str]:
    return segment.ids.values(np.arange(start, stop)) if segment.ids else []


def ids(shard_set: ShardSet, start: int, stop: int) -> list[str]:
    if not shard_set.manifest["ids"]:
        return list(map(str, range(start, stop)))
    tasks = [
        (number, partial(_ids_on_shard, max(start, first) - first, min(stop, last) - first))
        for number, (first, last) in enumerate(pairwise(shard_set.starts))
        if max(start, first) < min(stop, last)
    ]
    return [value for values in shard_set.run(tasks) for value in values]


def _vector_at(row: int, segment: Segment) -> Array:
    return np.array(segment.points.vectors[row])


def _vector_with(encoded: bytes, segment: Segment) -> Array | None:
    rows = segment.ids.find([encoded]) if segment.ids else np.empty(0)
    return _vector_at(rows[0], segment) if len(rows) else None


def vector(shard_set: ShardSet, id: object) -> Array:
    if not isinstance(id, str):
        raise InputError(f"an id is a string, not {shown(id)}")
    if shard_set.manifest["ids"]:
        for found in shard_set.run(
            (number, partial(_vector_with, encode(id))) for number in range(shard_set.size)
        ):
            if found is not None:
                return found
    elif re.fullmatch("0|[1-9][0-9]{0,18}", id) and (row := int(id)) < shard_set.starts[-1]:
        number = bisect_right(shard_set.starts, row) - 1
        return shard_set.run([(number, partial(_vector_at, row - shard_set.starts[number]))])[0]
    raise UnknownIdError(f"no stored point has the id {shown(id)}")
