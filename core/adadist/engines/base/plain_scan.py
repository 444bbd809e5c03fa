"""Exact scans in plain NumPy, which answer while the kernels are being compiled."""

import numpy as np

from adadist.common.arrays import Array
from adadist.engines.base.rows import read_rows
from adadist.kernels.exact import PARALLEL, Points

_BLOCK_VALUES = 1 << 16


def plain_distances(points: Points, query: Array, rows: Array) -> Array:
    sums = np.empty(len(rows))
    step = max(1, _BLOCK_VALUES // len(query))
    for first in range(0, len(rows), step):
        differences = read_rows(points, rows[first : first + step])
        differences -= query
        if points.p == 2:
            np.einsum("ij,ij->i", differences, differences, out=sums[first : first + step])
        else:
            sums[first : first + step] = (np.abs(differences, out=differences) ** points.p).sum(axis=1)
    if points.factors.size:
        return np.where(sums < PARALLEL, 0, sums / 2)
    with np.errstate(over="ignore"):
        return sums ** (1 / points.p)


def plain_nearest(
    points: Points, queries: Array, keep: int, radius: float | None, rows: Array
) -> tuple[Array, Array, Array, Array]:
    """As `Segment.nearest`, among `rows`."""
    found_rows, found_distances, inside = [], [], []
    for query in queries:
        distances = plain_distances(points, query, rows)
        within = np.flatnonzero(distances <= (np.inf if radius is None else radius))
        best = within[distances[within].argsort(kind="stable")[:keep]]
        found_rows.append(rows[best])
        found_distances.append(distances[best])
        inside.append(0 if radius is None else len(within))
    edges = np.cumsum([0, *map(len, found_rows)])
    return np.concatenate(found_rows), np.concatenate(found_distances), edges, np.array(inside)
