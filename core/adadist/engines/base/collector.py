"""Where a scan puts what it finds."""

from typing import NamedTuple

import numpy as np

from adadist.common.arrays import Array
from adadist.engines.base.stopping import StoppingRule, first_cutoff
from adadist.kernels.exact import Points, to_distances
from adadist.kernels.heap import sort_pairs
from adadist.kernels.jit import FixedKernel, inline, kernel

VALUE, LOWER, UPPER = 0, 1, 2  # the first axis of `Collector.intervals`
NO_ROW = 2**62  # in a heap's empty places; it sorts after every row

COUNTERS = BYTES_READ, COORDINATES, REFINED, DEFERRED = range(4)  # the entries of `Collector.work`


class Collector(NamedTuple):
    """What one thread found, with a row for each query. The first three are shared among threads."""

    cutoffs: Array  # the reduced distance beyond which no point matters. Any thread's value is valid for all
    intervals: Array  # (3, queries, n): values, lower and upper bounds, when every point is wanted
    deferred: Array  # marks rows left for a later exact scan in row order; empty if none may be
    nearest: Array  # (queries, keep): a max-heap of reduced distances, begun as infinity
    rows: Array  # their rows
    first_row: int  # is added to each row that enters the heap, so that several segments can share it
    inside: Array  # how many points lie within the radius
    work: Array


def new_collector(rule: StoppingRule, queries: int, count: int, sibling: Collector | None) -> Collector:
    """For `queries` queries on `count` points. `sibling` is another thread's, in the same scan."""
    if sibling is None:
        cutoffs = np.empty(queries)
        cutoffs.fill(first_cutoff(rule))
        intervals = np.empty((3, queries, count if rule.wants_all and not rule.rough else 0))
        deferred = np.zeros(count if queries == 1 else 0, np.bool_)  # a batch shares its reads anyway
    else:
        cutoffs, intervals, deferred = sibling.cutoffs, sibling.intervals, sibling.deferred
    nearest = np.empty((queries, rule.keep))
    nearest.fill(np.inf)
    rows = np.empty((queries, rule.keep), np.int64)
    rows.fill(NO_ROW)
    return Collector(
        cutoffs=cutoffs,
        intervals=intervals,
        deferred=deferred,
        nearest=nearest,
        rows=rows,
        first_row=0,
        inside=np.zeros(queries, np.int64),
        work=np.zeros(len(COUNTERS), np.int64),
    )


@inline
def count_exact_reads(work: Array, coordinates: int) -> None:
    work[BYTES_READ] += 4 * coordinates
    work[COORDINATES] += coordinates


@kernel
def rank(points: Points, nearest: Array, rows: Array, keep: int, edges: Array) -> None:
    """Turn each query's heaps into its `keep` nearest distances and their rows, sorted.

    They are packed at the front of the flattened arrays, query q's from edges[q] to edges[q + 1].
    """
    distances, flat_rows = nearest.reshape(nearest.size), rows.reshape(rows.size)
    start = 0
    for q in range(len(nearest)):
        edges[q] = stop = start
        for i in range(nearest.shape[1]):
            if rows[q, i] != NO_ROW:
                distances[stop], flat_rows[stop] = nearest[q, i], rows[q, i]
                stop += 1
        to_distances(points, distances[start:stop])
        sort_pairs(distances[start:stop], flat_rows[start:stop])
        start = min(stop, start + keep)
    edges[-1] = start


_rank = FixedKernel(rank)


def ranked(points: Points, nearest: Array, rows: Array, keep: int) -> tuple[Array, Array, Array]:
    """All queries' rows and distances end to end, and where each query's begin. The heaps are overwritten."""
    edges = np.empty(len(nearest) + 1, np.int64)
    _rank(points, nearest, rows, keep, edges)
    if (found := edges.item(-1)) < rows.size:  # copies, which do not keep the spare room alive
        return rows.ravel()[:found].copy(), nearest.ravel()[:found].copy(), edges
    return rows.ravel(), nearest.ravel(), edges
