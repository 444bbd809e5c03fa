"""Reads the lines and stats of 16 points at a time, wherever they lie in a plane: the inner loop."""

from typing import Any

from llvmlite import ir
from numba import types

from adadist.engines.sampled.bands import layout
from adadist.engines.sampled.bands.layout import GROUP, LINE
from adadist.kernels.byte_dot import BYTES, SUMS, add_products, has
from adadist.kernels.jit import instruction
from adadist.kernels.simd import INT32, Lanes, address, emit_prefetch, shuffle

_FLOATS = Lanes(types.float32)
_FLOAT_VECTOR = ir.VectorType(ir.FloatType(), GROUP)
_QUAD = 4  # lanes in 128 bits, within which every instruction set shuffles cheaply


def _add_pairs(builder: Any, first: Any, second: Any, lefts: list[int], distance: int) -> Any:
    """Lane i of the result is lane lefts[i] of the two vectors end to end, plus the one `distance` further."""
    rights = [lane + distance for lane in lefts]
    return builder.add(shuffle(builder, first, second, lefts), shuffle(builder, first, second, rights))


def _add_neighbours(builder: Any, first: Any, second: Any) -> Any:
    width = first.type.count
    lefts = [source + quad + i for quad in range(0, width, _QUAD) for source in (0, width) for i in (0, 2)]
    return _add_pairs(builder, first, second, lefts, 1)


def _add_quads(builder: Any, first: Any, second: Any) -> Any:
    lefts = [quad + i for quad in range(0, 2 * first.type.count, 2 * _QUAD) for i in range(_QUAD)]
    return _add_pairs(builder, first, second, lefts, _QUAD)


def _four_lines(context: Any, builder: Any, lines: list[Any], weights: list[Any]) -> Any:
    """From four lines' addresses, a vector whose quads add up to their four sums of weight · nibble."""

    def sums_of(pointer: Any) -> Any:
        line = builder.load(pointer, align=1)
        nibbles = [builder.and_(line, BYTES(15)), builder.lshr(line, BYTES(4))]
        sums = add_products(context, builder, SUMS(0), list(zip(nibbles, weights, strict=True)))
        if has(context, "avx512bw"):
            return sums
        return _add_pairs(builder, sums, sums, list(range(GROUP // 2)), GROUP // 2)

    a, b, c, d = map(sums_of, lines)
    return _add_neighbours(builder, _add_neighbours(builder, a, b), _add_neighbours(builder, c, d))


def _totals(builder: Any, fours: list[Any]) -> Any:
    """The 16 sums, from four results of `_four_lines`. Exact: they are below 2^24."""
    a, b, c, d = fours
    first, second = _add_quads(builder, a, b), _add_quads(builder, c, d)
    if first.type.count == GROUP:
        return builder.sitofp(_add_quads(builder, first, second), _FLOAT_VECTOR)
    return builder.sitofp(shuffle(builder, first, second, list(range(GROUP))), _FLOAT_VECTOR)


def _load_weights(context: Any, builder: Any, array_type: Any, array: Any) -> list[Any]:
    """For the low and the high halves of a line's bytes."""
    return [
        builder.load(address(context, builder, array_type, array, INT32(first), BYTES), align=1)
        for first in (0, LINE)
    ]


@instruction
def consecutive_sums(typing: Any, lines: Any, first: Any, later: Any, weights: Any, room: Any) -> Any:
    """Σ weight · nibble over each of the 16 lines from `first` on, while it prefetches those from `later` on.

    Every four lines' sums go through `room`, of 64 integers. Otherwise LLVM would load all lines first, and spill them.
    """

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        start = address(context, builder, lines, values[0], INT32(0), BYTES)
        own, ahead = (builder.gep(start, [line]) for line in values[1:3])
        loaded = _load_weights(context, builder, weights, values[3])
        stored = []
        for quad in range(0, GROUP, _QUAD):
            lanes = [INT32(quad + i) for i in range(_QUAD)]
            for lane in lanes:
                emit_prefetch(builder, builder.gep(ahead, [lane]))
            four = _four_lines(context, builder, [builder.gep(own, [lane]) for lane in lanes], loaded)
            stored.append(address(context, builder, room, values[4], INT32(quad * _QUAD), four.type))
            builder.store(four, stored[-1], align=4)
            builder.asm(ir.FunctionType(ir.VoidType(), []), "", "~{memory}", [], side_effect=True)
        return _totals(builder, [builder.load(pointer, align=4) for pointer in stored])

    return _FLOATS(lines, types.intp, types.intp, weights, room), emit


@instruction
def scattered_sums(typing: Any, lines: Any, slots: Any, first: Any, weights: Any) -> Any:
    """The same for the lines of slots[first : first + 16]."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def line(lane: int) -> Any:
            slot = builder.load(builder.gep(own, [INT32(lane)]))
            return builder.gep(start, [builder.zext(slot, values[2].type)])

        start = address(context, builder, lines, values[0], INT32(0), BYTES)
        own = address(context, builder, slots, values[1], values[2], INT32)
        loaded = _load_weights(context, builder, weights, values[3])
        fours = [
            _four_lines(context, builder, [line(quad + i) for i in range(_QUAD)], loaded)
            for quad in range(0, GROUP, _QUAD)
        ]
        return _totals(builder, fours)

    return _FLOATS(lines, slots, types.intp, weights), emit


@instruction
def line_stats(typing: Any, words: Any, first: Any) -> Any:
    """The scale, error and rest in 16 consecutive words, the last two in their units."""
    result = types.UniTuple(_FLOATS, 3)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        packed = builder.load(address(context, builder, words, values[0], values[1], SUMS), align=4)
        scale = builder.shl(builder.lshr(packed, SUMS(layout.SCALE_SHIFT)), SUMS(layout.DROPPED_BITS))
        error = builder.and_(builder.lshr(packed, SUMS(layout.ERROR_SHIFT)), SUMS(layout.ERROR_MASK))
        rest = builder.and_(packed, SUMS(layout.REST_MASK))
        fields = [
            builder.bitcast(builder.add(scale, SUMS(layout.LEAST_SCALE_BITS)), _FLOAT_VECTOR),
            builder.sitofp(error, _FLOAT_VECTOR),
            builder.sitofp(rest, _FLOAT_VECTOR),
        ]
        return context.make_tuple(builder, result, fields)

    return result(words, types.intp), emit
