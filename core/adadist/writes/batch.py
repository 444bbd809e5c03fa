"""Checks the points of an upsert in full, before anything is written."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from adadist.common.dataset import Block, Dataset
from adadist.common.errors import InputError
from adadist.common.messages import shown
from adadist.readers import as_dataset
from adadist.readers.queries import as_queries
from adadist.storage.field_types import types_of


def checked_blocks(
    ids: Any, vectors: Any, metadata: Any, dimension: int, columns: Sequence[str] | None, cosine: bool
) -> list[Block]:
    if _is_empty(ids) and _is_empty(vectors):
        return []
    if columns is not None and not isinstance(vectors, Dataset):
        vectors = as_queries(vectors, dimension, columns)
    dataset = as_dataset(vectors, ids, metadata)
    if dataset.dimension != dimension:
        raise InputError(f"each vector has {dataset.dimension} numbers; this index needs {dimension}")
    blocks, rows = [], dict[str, int]()
    for block in dataset.blocks():
        if block.ids is None:
            raise InputError("every point needs an id")
        if cosine and not (nonzero := block.vectors.any(axis=1)).all():
            place = dataset.locate(len(rows) + int(nonzero.argmin()))
            raise InputError(f"{place} is a zero vector, which has no direction for cosine")
        for row, id in enumerate(block.ids, len(rows)):
            if rows.setdefault(id, row) != row:
                raise InputError(
                    f"{dataset.locate(row)} repeats the id {shown(id)} of {dataset.locate(rows[id])}; a batch may hold each id once"
                )
        types = {name: sorted(types_of(values)) for name, values in block.metadata.items()}
        blocks.append(
            replace(block, vectors=np.ascontiguousarray(block.vectors), ids=list(block.ids), types=types)
        )
    return blocks


def _is_empty(values: Any) -> bool:
    return isinstance(values, list | tuple | np.ndarray) and np.shape(values[:1])[:1] == (0,)
