"""A full pass over one cell for several queries at once, a block of rows at a time, as in a matrix product.

Where nothing can be ruled out early, each block then comes from memory once, and from the cache for the rest.
"""

from typing import Any, NamedTuple

import numpy as np

from adadist.common.arrays import Array
from adadist.engines.base.refine import Candidates, QueryContext, refine_likeliest
from adadist.engines.sampled.columns.bounds import Rounded, nibble_bounds
from adadist.engines.sampled.columns.cells import Cell
from adadist.engines.sampled.columns.nibble_scan import add_nibble_rows
from adadist.engines.sampled.columns.sampling import FINE, fixed_pass, take_all
from adadist.engines.sampled.columns.scratch import Scratch
from adadist.engines.sampled.columns.weights import round_weights
from adadist.kernels.jit import allocating, by_dtype, step

MOST_QUERIES = 16
_BLOCK_BYTES = 1 << 18


class SharedPass(NamedTuple):
    """A row for each query that takes part."""

    starts: Array  # its list of rows, as in `RowList`
    weights: Array
    lengths: Array  # of those lists
    steps: Array  # the value of one step of its weights
    lost: Array  # what rounding them changed
    sums: Array


@allocating
def new_shared_pass(queries: int, scratch: Scratch) -> SharedPass:
    return SharedPass(
        starts=np.empty((queries, scratch.rows.starts.size), np.int64),
        weights=np.empty((queries, scratch.rows.starts.size), np.int8),
        lengths=np.empty(queries, np.int64),
        steps=np.empty(queries),
        lost=np.empty(queries),
        sums=np.empty((queries, scratch.sums.totals.size)),
    )


@step
def _read_together(shared: SharedPass, members: int, codes: Array, width: int, scratch: Scratch) -> None:
    """The lists are in the rows' order, so the same places in them are about the same rows."""
    starts, weights = scratch.rows.starts, scratch.rows.integer_weights
    block = max(64, 2 * _BLOCK_BYTES // width) & ~63
    longest = 0
    for member in range(members):
        longest = max(longest, shared.lengths[member])
    for plane, factor in ((codes, 16.0), (codes[codes.size // 2 :], 1.0)):
        for first in range(0, longest, block):
            for member in range(members):
                count = max(min(block, shared.lengths[member] - first), 0)
                for r in range(count):
                    starts[r] = shared.starts[member, first + r]
                    weights[r] = shared.weights[member, first + r]
                sums = shared.sums[member][:width]
                add_nibble_rows(plane, starts, weights, count, factor, scratch.sums.integers, sums)


@step
def _join(codes: Array, shared: SharedPass, member: int, members: int, cell: Cell, scratch: Scratch) -> None:
    """Enter one query's weights. With the last member's, the codes are read."""
    size = take_all(scratch.sampler, FINE).size
    length, shared.steps[member], shared.lost[member] = round_weights(
        cell, scratch.sampler, size, scratch.rows
    )
    shared.lengths[member] = length
    for r in range(length):
        shared.starts[member, r] = scratch.rows.starts[r]
        shared.weights[member, r] = scratch.rows.integer_weights[r]
    for i in range(cell.width):
        shared.sums[member, i] = 0
    if member == members - 1:
        _read_together(shared, members, codes, cell.width, scratch)


@step
def _apply_bounds(
    codes: Array, shared: SharedPass, member: int, cell: Cell, query: QueryContext, candidates: Candidates
) -> None:
    rounded = Rounded(shared.steps[member], shared.lost[member], low_lost=0.0)
    nibble_bounds(cell, fixed_pass(FINE, cell.centre.size, 0.0), shared.sums[member], rounded, candidates)
    query.collector.work.bytes_read += codes.size
    query.collector.work.coordinates += codes.size
    if query.rule.keep > 0:
        refine_likeliest(query, candidates)


@step
def _not_shared(*arguments: Any) -> None:
    """Other codes are bound by arithmetic, not memory."""


join = by_dtype(uint8=_join, int8=_not_shared, float32=_not_shared)
apply_bounds = by_dtype(uint8=_apply_bounds, int8=_not_shared, float32=_not_shared)
