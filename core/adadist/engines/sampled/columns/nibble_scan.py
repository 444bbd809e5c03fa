"""Weighted sums of rows of nibbles, in exact integer arithmetic: the inner loop at p = 2.

Four rows are interleaved in registers so that one multiply-add instruction takes four coordinates of a
point. The rows themselves stay separate, so any subset of coordinates can be read.
"""

from typing import Any

from llvmlite import ir
from numba import types

from adadist.common.arrays import Array
from adadist.engines.sampled.columns.cells import CHUNK
from adadist.kernels.byte_dot import BYTES, MOST_TERMS, SUMS, WORDS, add_products, takes_whole_bytes
from adadist.kernels.jit import instruction, step
from adadist.kernels.simd import INT32, address, broadcast, prefetch, shuffle

GROUP = 16  # rows a step
MOST_ROWS = 32768  # after which 32-bit sums could overflow

TILE_ROWS = 4 * MOST_TERMS
TILE_BYTES = TILE_ROWS * CHUNK
_BLOCK_ROWS = 2 * TILE_ROWS


def _interleave(builder: Any, first: Any, second: Any) -> list[Any]:
    """Alternate two vectors' elements within each 16 bytes, which every instruction set does cheaply."""
    count = first.type.count
    half = count // 8
    orders = (
        [
            run + side + i + source
            for run in range(0, count, 2 * half)
            for i in range(half)
            for source in (0, count)
        ]
        for side in (0, half)
    )
    return [shuffle(builder, first, second, order) for order in orders]


def _columns(builder: Any, rows: list[Any]) -> list[Any]:
    """Lane i of result k holds the four rows' bytes at position 16 · (i // 4) + 4 · k + i % 4."""
    pairs = zip(_interleave(builder, *rows[:2]), _interleave(builder, *rows[2:]), strict=True)
    words = ([builder.bitcast(vector, WORDS) for vector in pair] for pair in pairs)
    return [builder.bitcast(vector, BYTES) for pair in words for vector in _interleave(builder, *pair)]


def _nibbles(context: Any, builder: Any, columns: list[Any], k: int) -> Any:
    """The k-th of 8 vectors of 16 points. Where whole bytes can be summed they are, and `_put_in_order` parts them."""
    column = columns[k % 4]
    if k < 4:
        return builder.and_(column, BYTES(15))
    return column if takes_whole_bytes(context) else builder.lshr(column, BYTES(4))


@instruction
def _add_group(typing: Any, codes: Any, starts: Any, weights: Any, first: Any, at: Any, sums: Any) -> Any:
    """Add the 64 bytes at `at` in rows first…first + 15 to the 128 sums at 2 · `at`, in register order."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        def pointer(argument: int, base: Any, extra: int, pointee: Any) -> Any:
            offset = builder.add(base, base.type(extra))
            return address(context, builder, signature.args[argument], values[argument], offset, pointee)

        groups = []
        for four in range(0, GROUP, 4):
            offsets = [builder.load(pointer(1, values[3], four + r, values[3].type)) for r in range(4)]
            rows = [builder.load(pointer(0, builder.add(o, values[4]), 0, BYTES), align=1) for o in offsets]
            packed = builder.load(pointer(2, values[3], four, INT32), align=1)
            groups.append((_columns(builder, rows), builder.bitcast(broadcast(builder, packed, 16), BYTES)))
        for k in range(8):
            terms = [(_nibbles(context, builder, columns, k), weight) for columns, weight in groups]
            target = pointer(5, builder.add(values[4], values[4]), 16 * k, SUMS)
            builder.store(
                add_products(context, builder, builder.load(target, align=4), terms), target, align=4
            )

    return types.void(codes, starts, weights, types.intp, types.intp, sums), emit


@instruction
def _put_in_order(typing: Any, sums: Any, at: Any) -> Any:
    """Turn the 128 sums at `at` from register order into point order."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        whole = ir.VectorType(INT32, 64)
        offsets = (values[1], builder.add(values[1], values[1].type(64)))
        targets = [address(context, builder, sums, values[0], offset, whole) for offset in offsets]
        low, high = (builder.load(target, align=4) for target in targets)
        if takes_whole_bytes(context):
            high = builder.ashr(builder.sub(high, low), whole(4))
        order = [16 * (b // 4 % 4) + 4 * (b // 16) + b % 4 for b in range(64)]
        for vector, target in zip((low, high), targets, strict=True):
            builder.store(shuffle(builder, vector, vector, order), target, align=4)

    return types.void(sums, types.intp), emit


@step
def add_nibble_rows(
    plane: Array, starts: Array, weights: Array, count: int, factor: float, integers: Array, sums: Array
) -> None:
    """sums[i] += factor · Σ_r weights[r] · (point i's nibble in the row at starts[r], less 8).

    `starts` and `weights` need room for 2 · GROUP entries past `count`.
    """
    width = sums.size
    for r in range(count, count + 2 * GROUP):
        starts[r], weights[r] = starts[count - 1] if count else 0, 0
    for r in range(GROUP):
        for at in range(0, width // 2, 64):
            prefetch(plane, starts[r] + at)
    for begin in range(0, count, MOST_ROWS):
        end = min(begin + MOST_ROWS, count)
        for i in range(width):
            integers[i] = 0
        for first in range(begin, end, GROUP):
            for at in range(0, width // 2, CHUNK // 2):
                for r in range(GROUP):
                    prefetch(plane, starts[first + GROUP + r] + at)
                _add_group(plane, starts, weights, first, at, integers)
        for at in range(0, width, CHUNK):
            _put_in_order(integers, at)
        bias = 0.0
        for weight in weights[begin:end]:
            bias += 8.0 * weight
        for i in range(width):
            sums[i] += factor * (integers[i] - bias)


@instruction
def _unpack_tile(typing: Any, plane: Any, first: Any, last: Any, stride: Any, at: Any, tile: Any) -> Any:
    """Write the 64 bytes at `at` of `TILE_ROWS` rows from `first` on, as `_add_tile` takes them. `last` repeats."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        def load_row(number: int) -> Any:
            row = builder.add(values[1], index(number))
            row = builder.select(builder.icmp_signed("<", row, values[2]), row, values[2])
            offset = builder.add(builder.mul(row, values[3]), values[4])
            return builder.load(address(context, builder, plane, values[0], offset, BYTES), align=1)

        index = values[1].type
        for term in range(MOST_TERMS):
            columns = _columns(builder, [load_row(4 * term + r) for r in range(4)])
            for k in range(8):
                target = address(
                    context, builder, tile, values[5], index(64 * (k * MOST_TERMS + term)), BYTES
                )
                builder.store(_nibbles(context, builder, columns, k), target, align=1)

    return types.void(plane, types.intp, types.intp, types.intp, types.intp, tile), emit


@instruction
def _add_tile(typing: Any, tile: Any, weights: Any, first: Any, sums: Any, at: Any) -> Any:
    """Add the tile, times the weights from `first` on, to the 128 sums at `at`, in register order."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        def weight(term: int) -> Any:
            place = address(
                context, builder, weights, values[1], builder.add(values[2], index(4 * term)), INT32
            )
            return builder.bitcast(broadcast(builder, builder.load(place, align=1), 16), BYTES)

        def nibbles(number: int) -> Any:
            return builder.load(
                address(context, builder, tile, values[0], index(64 * number), BYTES), align=1
            )

        index = values[2].type
        own = [weight(term) for term in range(MOST_TERMS)]
        for k in range(8):
            terms = [(nibbles(k * MOST_TERMS + term), own[term]) for term in range(MOST_TERMS)]
            target = address(context, builder, sums, values[3], builder.add(values[4], index(16 * k)), SUMS)
            builder.store(
                add_products(context, builder, builder.load(target, align=4), terms), target, align=4
            )

    return types.void(tile, weights, types.intp, sums, types.intp), emit


@step
def multiply_plane(
    plane: Array, width: int, weights: Array, factor: float, tile: Array, integers: Array, sums: Array
) -> None:
    """`add_nibble_rows` over all rows, for each row of `weights` and `sums`. Weights are padded with zeros."""
    stride = width // 2
    rows = plane.size // stride
    members, padded = weights.shape
    for i in range(members * width):
        integers[i] = 0
    for block in range(0, rows, _BLOCK_ROWS):
        ahead = (
            block + _BLOCK_ROWS
        ) * stride  # the next block is fetched in order, while this one is read across
        for at in range(0, stride, CHUNK // 2):
            for first in range(block, min(block + _BLOCK_ROWS, rows), TILE_ROWS):
                _unpack_tile(plane, first, rows - 1, stride, at, tile)
                for member in range(members):
                    for line in range(member, TILE_ROWS, members):
                        prefetch(plane, ahead + 64 * line)
                    _add_tile(tile, weights, member * padded + first, integers, member * width + 2 * at)
                ahead += 64 * TILE_ROWS
    for member in range(members):
        bias = 0.0
        for weight in weights[member]:
            bias += 8.0 * weight
        own, out = integers[member * width : (member + 1) * width], sums[member]
        for at in range(0, width, CHUNK):
            _put_in_order(own, at)
        for i in range(width):
            out[i] += factor * (own[i] - bias)
