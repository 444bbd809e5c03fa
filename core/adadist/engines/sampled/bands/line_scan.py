"""Reads the lines and stats of 16 points at a time, wherever they lie in a plane: the inner loop."""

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


def _slot(context: Any, builder: Any, array_type: Any, slots: Any, first: Any, lane: int) -> Any:
    place = address(context, builder, array_type, slots, builder.add(first, first.type(lane)), INT32)
    return builder.zext(builder.load(place), first.type)


def _add_pairs(builder: Any, first: Any, second: Any, lefts: list[int], distance: int) -> Any:
    """Lane i of the result is lane lefts[i] of the two vectors end to end, plus the one `distance` further."""
    rights = [lane + distance for lane in lefts]
    return builder.add(shuffle(builder, first, second, lefts), shuffle(builder, first, second, rights))


def _totals(builder: Any, vectors: list[Any]) -> Any:
    """The sum of each vector's lanes, in order. Each round halves the vectors and the lanes that each one has."""
    width = vectors[0].type.count
    within = [source + quad + i for quad in range(0, width, _QUAD) for source in (0, width) for i in (0, 2)]
    across = [quad + i for quad in range(0, 2 * width, 2 * _QUAD) for i in range(_QUAD)]
    rounds = [(within, 1)] * 2 + [(across, _QUAD)] * (width // (2 * _QUAD))
    for lefts, distance in rounds:
        vectors = [
            _add_pairs(builder, *vectors[i : i + 2], lefts, distance) for i in range(0, len(vectors), 2)
        ]
    return vectors[0] if len(vectors) == 1 else shuffle(builder, *vectors, list(range(GROUP)))


@instruction
def line_sums(typing: Any, lines: Any, slots: Any, first: Any, weights: Any) -> Any:
    """Σ weight · nibble over the line of each of slots[first : first + 16]. Exact: the sums are below 2^24."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def vector_at(argument: int, offset: Any) -> Any:
            place = address(context, builder, signature.args[argument], values[argument], offset, BYTES)
            return builder.load(place, align=1)

        index = values[2].type
        low_weights, high_weights = vector_at(3, index(0)), vector_at(3, index(LINE))
        sums = []
        for lane in range(GROUP):
            slot = _slot(context, builder, slots, values[1], values[2], lane)
            line = vector_at(0, builder.mul(slot, index(LINE)))
            terms = [
                (builder.and_(line, BYTES(15)), low_weights),
                (builder.lshr(line, BYTES(4)), high_weights),
            ]
            own = add_products(context, builder, SUMS(0), terms)
            if not has(context, "avx512bw"):
                own = _add_pairs(builder, own, own, list(range(GROUP // 2)), GROUP // 2)
            sums.append(own)
        return builder.sitofp(_totals(builder, sums), _FLOAT_VECTOR)

    return _FLOATS(lines, slots, types.intp, weights), emit


@instruction
def line_stats(typing: Any, words: Any, slots: Any, first: Any, in_order: Any) -> Any:
    """The scale, error and rest of the same lines, the last two in their units. `in_order`: slots[i] is i."""
    result = types.UniTuple(_FLOATS, 3)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        with builder.if_else(values[3]) as (consecutive, scattered):
            with consecutive:
                loaded = builder.load(address(context, builder, words, values[0], values[2], SUMS), align=4)
                loaded_in = builder.block
            with scattered:
                gathered = SUMS(0)
                for lane in range(GROUP):
                    slot = _slot(context, builder, slots, values[1], values[2], lane)
                    word = builder.load(address(context, builder, words, values[0], slot, INT32))
                    gathered = builder.insert_element(gathered, word, INT32(lane))
                gathered_in = builder.block
        packed = builder.phi(SUMS)
        packed.add_incoming(loaded, loaded_in)
        packed.add_incoming(gathered, gathered_in)
        scale = builder.shl(builder.lshr(packed, SUMS(layout.SCALE_SHIFT)), SUMS(layout.DROPPED_BITS))
        error = builder.and_(builder.lshr(packed, SUMS(layout.ERROR_SHIFT)), SUMS(layout.ERROR_MASK))
        rest = builder.and_(packed, SUMS(layout.REST_MASK))
        fields = [
            builder.bitcast(builder.add(scale, SUMS(layout.LEAST_SCALE_BITS)), _FLOAT_VECTOR),
            builder.sitofp(error, _FLOAT_VECTOR),
            builder.sitofp(rest, _FLOAT_VECTOR),
        ]
        return context.make_tuple(builder, result, fields)

    return result(words, slots, types.intp, types.boolean), emit
