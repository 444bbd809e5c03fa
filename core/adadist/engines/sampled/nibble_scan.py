"""Weighted sums of rows of nibbles, in exact integer arithmetic: the inner loop at p = 2.

Four rows are interleaved in registers so that one multiply-add instruction takes four coordinates of a
point. The rows themselves stay separate, so any subset of coordinates can be read.
"""

from typing import Any

from llvmlite import ir
from numba import types

from adadist.common.arrays import Array
from adadist.engines.sampled.cells import CHUNK
from adadist.kernels.jit import instruction, step
from adadist.kernels.simd import INT32, address, broadcast, call, prefetch, shuffle

GROUP = 16  # rows a step
_FLUSH = 32768  # rows after which 32-bit sums could overflow

_BYTES = ir.VectorType(ir.IntType(8), 64)
_WORDS = ir.VectorType(ir.IntType(16), 32)
_SUMS = ir.VectorType(INT32, 16)


def _has(context: Any, feature: str) -> bool:
    return f"+{feature}" in context.codegen().magic_tuple()[2].split(",")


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
    words = ([builder.bitcast(vector, _WORDS) for vector in pair] for pair in pairs)
    return [builder.bitcast(vector, _BYTES) for pair in words for vector in _interleave(builder, *pair)]


def _halves(builder: Any, name: str, result: Any, *vectors: Any) -> Any:
    """Apply a 256-bit instruction to both halves of 512-bit vectors."""
    size, half_type = vectors[0].type.count // 2, ir.VectorType(result.element, result.count // 2)
    parts = [
        call(builder, name, half_type, *(shuffle(builder, v, v, list(range(s, s + size))) for v in vectors))
        for s in (0, size)
    ]
    return shuffle(builder, parts[0], parts[1], list(range(result.count)))


def _dot(context: Any, builder: Any, sums: Any, terms: list[tuple[Any, Any]]) -> Any:
    """Add to each lane the products of its four unsigned bytes and four signed weights, for all terms."""
    if _has(context, "avx512vnni"):
        for values, weights in terms:
            sums = call(builder, "llvm.x86.avx512.vpdpbusd.512", _SUMS, sums, values, weights)
        return sums
    words = _WORDS(0)  # at most 4 terms · 2 products · 15 · 127, so no overflow
    for values, weights in terms:
        if _has(context, "avx2"):
            words = builder.add(words, _halves(builder, "llvm.x86.avx2.pmadd.ub.sw", _WORDS, values, weights))
        else:
            values, weights, eight = (
                builder.bitcast(values, _WORDS),
                builder.bitcast(weights, _WORDS),
                _WORDS(8),
            )
            even = builder.mul(
                builder.and_(values, _WORDS(255)), builder.ashr(builder.shl(weights, eight), eight)
            )
            odd = builder.mul(builder.lshr(values, eight), builder.ashr(weights, eight))
            words = builder.add(words, builder.add(even, odd))
    if _has(context, "avx2"):
        return builder.add(sums, _halves(builder, "llvm.x86.avx2.pmadd.wd", _SUMS, words, _WORDS(1)))
    pairs, sixteen = builder.bitcast(words, _SUMS), _SUMS(16)
    both = builder.add(builder.ashr(builder.shl(pairs, sixteen), sixteen), builder.ashr(pairs, sixteen))
    return builder.add(sums, both)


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
            rows = [builder.load(pointer(0, builder.add(o, values[4]), 0, _BYTES), align=1) for o in offsets]
            packed = builder.load(pointer(2, values[3], four, INT32), align=1)
            groups.append((_columns(builder, rows), builder.bitcast(broadcast(builder, packed, 16), _BYTES)))
        for k in range(8):
            terms = []
            for columns, weight in groups:
                column = columns[k % 4]
                if k < 4:
                    column = builder.and_(column, _BYTES(15))
                elif not _has(context, "avx512vnni"):  # which sums whole bytes; `_put_in_order` parts them
                    column = builder.lshr(column, _BYTES(4))
                terms.append((column, weight))
            target = pointer(5, builder.add(values[4], values[4]), 16 * k, _SUMS)
            builder.store(_dot(context, builder, builder.load(target, align=4), terms), target, align=4)

    return types.void(codes, starts, weights, types.intp, types.intp, sums), emit


@instruction
def _put_in_order(typing: Any, sums: Any, at: Any) -> Any:
    """Turn the 128 sums at `at` from register order into point order."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        whole = ir.VectorType(INT32, 64)
        offsets = (values[1], builder.add(values[1], values[1].type(64)))
        targets = [address(context, builder, sums, values[0], offset, whole) for offset in offsets]
        low, high = (builder.load(target, align=4) for target in targets)
        if _has(context, "avx512vnni"):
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
    for begin in range(0, count, _FLUSH):
        end = min(begin + _FLUSH, count)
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
