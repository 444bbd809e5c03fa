"""Heaps, sorting and selection on parallel arrays of keys and items, without allocating."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from adadist.common.arrays import Array
from adadist.kernels.jit import inline, instruction, step
from adadist.kernels.simd import address

SPARE_FLAGS = 64  # `list_flagged` reads whole vectors of flags


@inline
def _precedes(key: float, item: int, other_key: float, other_item: int) -> bool:
    return key < other_key or (key == other_key and item < other_item)


@step
def _sink(keys: Array, items: Array, size: int, place: int, key: float, item: int) -> None:
    while 2 * place + 1 < size:
        left = 2 * place + 1
        right = min(left + 1, size - 1)
        child = right if _precedes(keys[left], items[left], keys[right], items[right]) else left
        if not _precedes(key, item, keys[child], items[child]):
            break
        keys[place], items[place] = keys[child], items[child]
        place = child
    keys[place], items[place] = key, item


@inline
def offer(keys: Array, items: Array, key: float, item: int) -> None:
    """Put (key, item) in place of the largest pair of a max-heap, if it is smaller."""
    if _precedes(key, item, keys[0], items[0]):
        _sink(keys, items, keys.size, 0, key, item)


@step
def sort_pairs(keys: Array, items: Array) -> None:
    """By key, then item. A heapsort, so that no input is slow."""
    for place in range(keys.size // 2 - 1, -1, -1):
        _sink(keys, items, keys.size, place, keys[place], items[place])
    for last in range(keys.size - 1, 0, -1):
        key, item = keys[last], items[last]
        keys[last], items[last] = keys[0], items[0]
        _sink(keys, items, last, 0, key, item)


@instruction
def count_bits(typing: Any, bits: Any) -> Any:
    return types.int64(types.uint64), lambda context, builder, signature, values: builder.ctpop(values[0])


@instruction
def lowest_bit(typing: Any, bits: Any) -> Any:
    """The place of the lowest bit that is set. There must be one."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.cttz(values[0], ir.IntType(1)(1))

    return types.int64(types.uint64), emit


@instruction
def _bits(typing: Any, flags: Any, offset: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = ir.VectorType(ir.IntType(8), 64)
        loaded = builder.load(address(context, builder, flags, values[0], values[1], vector), align=1)
        return builder.bitcast(builder.icmp_unsigned("!=", loaded, vector(0)), ir.IntType(64))

    return types.uint64(flags, types.intp), emit


@step
def list_flagged(flags: Array, size: int, places: Array) -> int:
    """Write the places of the first `size` flags that are set. `flags` needs `SPARE_FLAGS` more after them."""
    for i in range(size, size + SPARE_FLAGS):
        flags[i] = 0
    count = 0
    for start in range(0, size, 64):
        bits = _bits(flags, start)
        while bits:
            places[np.uint64(count)] = start + lowest_bit(bits)
            count += 1
            bits &= bits - np.uint64(1)
    return count
