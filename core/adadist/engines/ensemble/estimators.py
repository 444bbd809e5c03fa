"""The ensemble engine's estimators: the inner steps of the paper's Algorithms 2 and 4.

Each returns the paper's median for a point, or NaN where rounding or overflow could have moved it by more
than the share `room`. `rounding[FIXED]` bounds each projected entry's error apart from the point's own part,
which is `rounding[GROWING]` times the point's largest centred coordinate.
"""

import math
from typing import NamedTuple

import numpy as np

from adadist.common.arrays import Array
from adadist.kernels.jit import aligned, inline, kernel, step
from adadist.kernels.simd import at_most, fill8, fill16, load8, load16, magnitude, prefetch, store, total

_BLOCK = 256  # points whose medians are sorted side by side
_RELATIVE = 4e-7  # float32 rounding of a stored entry and of one subtraction
FIXED, GROWING = 0, 1


class Stored(NamedTuple):
    projections: Array  # (sketches, points, rows)
    peaks: Array  # each point's largest centred coordinate
    room: float


class Projected(NamedTuple):
    """One query under the sketches drawn for it."""

    drawn: Array
    images: Array
    rounding: Array


@inline
def _project_one(matrix: Array, query: Array, image: Array, weights: Array) -> None:
    for i in range(len(matrix)):
        row, product, weight = matrix[i], 0.0, 0.0
        for j in range(query.size):
            product += row[j] * query[j]
            weight += abs(np.float64(row[j]))
        image[i], weights[i] = product, weight


@inline
def _products(rows: Array, x: Array, y: Array, out: Array) -> None:
    """out = (x, y) · rowsᵀ for four rows, so that every number loaded is used several times."""
    a, b, c, d = rows[0], rows[1], rows[2], rows[3]
    ax = ay = bx = by = cx = cy = dx = dy = 0.0
    for j in range(x.size):
        ax, bx, cx, dx = ax + a[j] * x[j], bx + b[j] * x[j], cx + c[j] * x[j], dx + d[j] * x[j]
        ay, by, cy, dy = ay + a[j] * y[j], by + b[j] * y[j], cy + c[j] * y[j], dy + d[j] * y[j]
    out[0, 0], out[0, 1], out[0, 2], out[0, 3] = ax, bx, cx, dx
    out[1, 0], out[1, 1], out[1, 2], out[1, 3] = ay, by, cy, dy


@kernel
def project_dense(
    matrices: Array, drawn: Array, uses: Array, queries: Array, images: Array, weights: Array
) -> None:
    """images[q, k] = matrices[drawn[q, k]] · queries[q] in float64, and weights[q, k] each row's ℓ1 norm.

    `uses` lists the flat positions (q, k) to fill, ordered by sketch, so that each sketch is read once.
    Not BLAS, whose own threads would ignore the index's limit and stall on a busy machine.
    """
    draws, rows, flat = drawn.shape[1], matrices.shape[1], drawn.ravel()
    block, norms, out = np.zeros((4, queries.shape[1])), np.empty(4), np.empty((2, 4))
    stop = 0
    while stop < uses.size:
        start, number = stop, flat[uses[stop]]
        while stop < uses.size and flat[uses[stop]] == number:
            stop += 1
        if stop == start + 1:
            q, k = divmod(uses[start], draws)
            _project_one(matrices[number], queries[q], images[q, k], weights[q, k])
            continue
        for first in range(0, rows, 4):
            count = min(4, rows - first)
            for i in range(count):
                row, wide, norm = matrices[number, first + i], block[i], 0.0
                for j in range(row.size):
                    wide[j] = row[j]
                    norm += abs(np.float64(row[j]))
                norms[i] = norm
            for at in range(start, stop, 2):
                pair = uses[at], uses[min(at + 1, stop - 1)]
                _products(block, queries[pair[0] // draws], queries[pair[1] // draws], out)
                for side in range(2):
                    q, k = divmod(pair[side], draws)
                    for i in range(count):
                        images[q, k, first + i], weights[q, k, first + i] = out[side, i], norms[i]


@kernel
def project_sparse(
    buckets: Array, signs: Array, drawn: Array, query: Array, images: Array, weights: Array
) -> None:
    """As `project_dense` for one query and CountSketch, in O(d) a sketch. The outputs must start at zero."""
    for k in range(drawn.size):
        for j in range(query.size):
            bucket = buckets[drawn[k], j]
            images[k, bucket] += signs[drawn[k], j] * query[j]
            weights[k, bucket] += 1


@inline
def _squared_distance(stored: Array, image: Array) -> float:
    first, second = fill8(0), fill8(0)
    for i in range(0, image.size - 15, 16):
        left, right = load8(stored, i) - load8(image, i), load8(stored, i + 8) - load8(image, i + 8)
        first, second = first + left * left, second + right * right
    result: float = total(first + second)
    for i in range(image.size & ~15, image.size):
        result += (stored[np.uint64(i)] - image[np.uint64(i)]) ** 2
    return result


@kernel
def median_of_norms(stored: Stored, query: Projected, first: int, medians: Array) -> None:
    """Algorithm 4 for the points from `first` on. `rounding` holds two ℓ2 norms that cover every sketch."""
    projections, peaks, room = stored
    drawn, images, rounding = query
    draws = drawn.size
    squares = aligned(draws * _BLOCK, np.float64).reshape(draws, _BLOCK)
    for start in range(0, medians.size, _BLOCK):
        count = min(_BLOCK, medians.size - start)
        for k in range(draws):
            for i in range(count):
                squares[k, i] = _squared_distance(projections[drawn[k], first + start + i], images[k])
        # Selection by compare-and-swap has no branches, so it runs on all the block's points at once.
        for k in range(draws // 2 + 1):
            least = squares[k]
            for other in range(k + 1, draws):
                rest = squares[other]
                for i in range(count):
                    a, b = least[i], rest[i]
                    least[i], rest[i] = (a if a < b else b), (b if a < b else a)
        for i in range(count):
            median = math.sqrt(squares[draws // 2, i])
            error = rounding[FIXED] + rounding[GROWING] * peaks[first + start + i] + _RELATIVE * median
            medians[start + i] = median if error <= room * median else np.nan


@inline
def _count_up_to(sizes: Array, limit: np.float32) -> float:
    first, second = fill16(0), fill16(0)
    for i in range(0, sizes.size, 32):
        first, second = (
            first + at_most(load16(sizes, i), limit),
            second + at_most(load16(sizes, i + 16), limit),
        )
    return np.float64(total(first + second))


@step
def _median_of_medians(sizes: Array, rows: int, active: Array, below: Array) -> float:
    """Bisect on the bits of a float32, counting. A sketch whose median has left the bracket is dropped."""
    count, needed = len(sizes), len(sizes) // 2 + 1
    for k in range(count):
        active[k] = k
    low, high = -1, 0x7F800000
    while high - low > 1:
        middle = (low + high) // 2
        limit, found = np.int32(middle).view(np.float32), 0
        for a in range(count):
            below[a] = _count_up_to(sizes[active[a]], limit) > rows // 2
            found += below[a]
        go_down, kept = found >= needed, 0
        for a in range(count):
            active[kept] = active[a]
            kept += below[a] == go_down
        count = kept
        low, high, needed = (low, middle, needed) if go_down else (middle, high, needed - found)
    return np.float64(np.int32(high).view(np.float32))


@step
def _survives_rounding(
    sizes: Array, rows: int, rounding: Array, peak: float, low: float, high: float
) -> bool:
    """Whether the median of medians stays within [low, high] however each entry was rounded."""
    surely_under, surely_over = 0, 0
    for k in range(len(sizes)):
        under, over = fill16(0), fill16(0)
        entries = sizes[k]
        fixed, growing = rounding[FIXED, k], rounding[GROWING, k]
        for i in range(0, entries.size, 16):
            size, error = load16(entries, i), load16(fixed, i) + load16(growing, i) * peak
            under, over = under + at_most(size + error, high), over + at_most(low, size - error)
        surely_under += total(under) > rows // 2
        surely_over += total(over) > rows // 2
    return min(surely_under, surely_over) > len(sizes) // 2


@kernel
def median_of_medians(stored: Stored, query: Projected, first: int, medians: Array) -> None:
    """Algorithm 2, before the division by Med_p. `images` and `rounding` are float32, padded to 32 rows."""
    projections, peaks, room = stored
    drawn, images, rounding = query
    draws = drawn.size
    rows = projections.shape[2]
    sizes = aligned(images.size, np.float32).reshape(images.shape)
    sizes[:] = np.nan  # padding is counted on neither side
    active, below = np.empty(draws, np.int64), np.empty(draws, np.bool_)
    for point in range(first, first + medians.size):
        for k in range(draws):
            own, image, out = projections[drawn[k], point], images[k], sizes[k]
            following = projections[drawn[(k + 1) % draws], point]
            for i in range(0, rows - 15, 16):
                prefetch(following, i)
                store(out, i, magnitude(load16(own, i) - load16(image, i)))
            for i in range(rows & ~15, rows):
                out[i] = abs(own[i] - image[i])
        median = _median_of_medians(sizes, rows, active, below)
        low, high = median * (1 - room + _RELATIVE), median * (1 + room - _RELATIVE)
        sound = median < 1e37 and _survives_rounding(sizes, rows, rounding, peaks[point], low, high)
        medians[point - first] = median if sound else np.nan
