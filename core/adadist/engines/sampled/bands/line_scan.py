"""Reads the lines and stats of 16 points at a time, wherever they lie in a plane: the inner loop."""

from collections.abc import Iterator
from typing import Any

from llvmlite import ir
from numba import types

from adadist.engines.sampled.bands import layout
from adadist.engines.sampled.bands.layout import GROUP, LINE
from adadist.kernels.byte_dot import BYTES, SUMS, add_products, has
from adadist.kernels.jit import instruction
from adadist.kernels.simd import INT32, Lanes, address, shuffle

_FLOATS = Lanes(types.float32)
_FLOAT_VECTOR = ir.VectorType(ir.FloatType(), GROUP)
_QUAD = 4  # lanes in 128 bits, within which every instruction set shuffles cheaply


def _add_pairs(builder: Any, first: Any, second: Any, lefts: list[int], distance: int) -> Any:
    """Lane i of the result is lane lefts[i] of the two vectors end to end, plus the one `distance` further."""
    rights = [lane + distance for lane in lefts]
    return builder.add(shuffle(builder, first, second, lefts), shuffle(builder, first, second, rights))


def _totals(builder: Any, vectors: Iterator[Any]) -> Any:
    """The sum of each of 16 vectors' lanes, in order. Pairs are merged as they come, to spare registers."""

    def merged(level: int) -> Any:
        if level == 0:
            return next(vectors)
        first, second = merged(level - 1), merged(level - 1)
        width = first.type.count
        if level <= 2:
            lefts = [
                source + quad + i for quad in range(0, width, _QUAD) for source in (0, width) for i in (0, 2)
            ]
            return _add_pairs(builder, first, second, lefts, 1)
        if 2**level <= width:
            lefts = [quad + i for quad in range(0, 2 * width, 2 * _QUAD) for i in range(_QUAD)]
            return _add_pairs(builder, first, second, lefts, _QUAD)
        return shuffle(builder, first, second, list(range(GROUP)))

    return merged(GROUP.bit_length() - 1)


def _slots(
    context: Any, builder: Any, slots_type: Any, slots: Any, first: Any, in_order: Any
) -> Iterator[Any]:
    """slots[first : first + 16], without reading them where the caller's constant says that slots[i] is i."""
    for lane in range(GROUP):
        place = builder.add(first, first.type(lane))
        stored = builder.load(address(context, builder, slots_type, slots, place, INT32))
        yield builder.select(in_order, place, builder.zext(stored, first.type))


@instruction
def line_sums(typing: Any, lines: Any, slots: Any, first: Any, in_order: Any, weights: Any) -> Any:
    """Σ weight · nibble over the line of each of 16 slots. Exact: the sums are below 2^24."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def vector_at(array_type: Any, array: Any, offset: Any) -> Any:
            return builder.load(address(context, builder, array_type, array, offset, BYTES), align=1)

        def sums_of(slot: Any) -> Any:
            line = vector_at(lines, values[0], builder.mul(slot, index(LINE)))
            terms = [
                (builder.and_(line, BYTES(15)), low_weights),
                (builder.lshr(line, BYTES(4)), high_weights),
            ]
            sums = add_products(context, builder, SUMS(0), terms)
            if has(context, "avx512bw"):
                return sums
            return _add_pairs(builder, sums, sums, list(range(GROUP // 2)), GROUP // 2)

        index = values[2].type
        low_weights, high_weights = (vector_at(weights, values[4], index(offset)) for offset in (0, LINE))
        vectors = map(sums_of, _slots(context, builder, slots, *values[1:4]))
        return builder.sitofp(_totals(builder, vectors), _FLOAT_VECTOR)

    return _FLOATS(lines, slots, types.intp, types.boolean, weights), emit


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
