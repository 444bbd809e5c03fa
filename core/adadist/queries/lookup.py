"""Ids and stored vectors."""

import re
from bisect import bisect_right
from functools import partial
from itertools import pairwise

import numpy as np

from adadist._checks import shown
from adadist._errors import InputError, UnknownIdError
from adadist._fleet import Fleet
from adadist._part import Part
from adadist.kernels.jit import Array
from adadist.storage.columns import encode


def _ids_on_shard(start: int, stop: int, part: Part) -> list[str]:
    return part.ids.values(np.arange(start, stop)) if part.ids else []


def ids(fleet: Fleet, start: int, stop: int) -> list[str]:
    if not fleet.manifest["ids"]:
        return list(map(str, range(start, stop)))
    tasks = [
        (number, partial(_ids_on_shard, max(start, first) - first, min(stop, last) - first))
        for number, (first, last) in enumerate(pairwise(fleet.starts))
        if max(start, first) < min(stop, last)
    ]
    return [value for values in fleet.run(tasks) for value in values]


def _vector_at(row: int, part: Part) -> Array:
    return np.array(part.points.vectors[row])


def _vector_with(encoded: bytes, part: Part) -> Array | None:
    rows = part.ids.find([encoded]) if part.ids else np.empty(0)
    return _vector_at(rows[0], part) if len(rows) else None


def vector(fleet: Fleet, id: object) -> Array:
    if not isinstance(id, str):
        raise InputError(f"an id is a string, not {shown(id)}")
    if fleet.manifest["ids"]:
        for found in fleet.run((number, partial(_vector_with, encode(id))) for number in range(fleet.size)):
            if found is not None:
                return found
    elif re.fullmatch("0|[1-9][0-9]{0,18}", id) and (row := int(id)) < fleet.starts[-1]:
        number = bisect_right(fleet.starts, row) - 1
        return fleet.run([(number, partial(_vector_at, row - fleet.starts[number]))])[0]
    raise UnknownIdError(f"no stored point has the id {shown(id)}")
