"""Weighted sums of |difference|^p over rows of codes, in float32 lanes: the inner loop for p < 2."""

from typing import Any

import numpy as np

from adadist.common.arrays import Array
from adadist.engines.sampled.columns.scratch import RowList, Sums
from adadist.kernels.jit import inline, step
from adadist.kernels.power import abs_power
from adadist.kernels.simd import larger, load16, magnitude, prefetch, prefetch64, smaller, store

WEIGHT, TARGET, ORIGIN = 0, 1, 2  # the columns of `RowList.terms`
GROUP = 4  # rows a step
_FLUSH = 256  # rows summed in float32 before they move to float64

# The error of a sum, relative to the sum of its terms' sizes: 256 additions and one power, with room.
ROUNDING = 5e-5


@inline
def _term(value: Any, target: float, origin: float, paired: bool) -> Any:
    return smaller(larger(value, target), origin) if paired else magnitude(value - target)  # see `_as_clamps`


@inline
def _add_group(codes: Array, scales: Array, rows: RowList, r: int, paired: bool, floats: Array) -> None:
    """Four rows at p = 1."""
    starts, terms = rows.starts, rows.terms
    a, b, c, d = starts[r], starts[r + 1], starts[r + 2], starts[r + 3]
    a_weight, a_target, a_origin = terms[r, WEIGHT], terms[r, TARGET], terms[r, ORIGIN]
    b_weight, b_target, b_origin = terms[r + 1, WEIGHT], terms[r + 1, TARGET], terms[r + 1, ORIGIN]
    c_weight, c_target, c_origin = terms[r + 2, WEIGHT], terms[r + 2, TARGET], terms[r + 2, ORIGIN]
    d_weight, d_target, d_origin = terms[r + 3, WEIGHT], terms[r + 3, TARGET], terms[r + 3, ORIGIN]
    for first in range(0, floats.size, 64):
        for ahead in range(GROUP):
            prefetch64(codes, starts[r + 2 * GROUP + ahead] + first)
        for part in range(4):
            i = first + 16 * part
            scale, result = load16(scales, i), load16(floats, i)
            result = result + _term(load16(codes, a + i) * scale, a_target, a_origin, paired) * a_weight
            result = result + _term(load16(codes, b + i) * scale, b_target, b_origin, paired) * b_weight
            result = result + _term(load16(codes, c + i) * scale, c_target, c_origin, paired) * c_weight
            result = result + _term(load16(codes, d + i) * scale, d_target, d_origin, paired) * d_weight
            store(floats, i, result)


@step
def _add_powers(
    codes: Array, scales: Array, rows: RowList, r: int, p: float, paired: bool, floats: Array
) -> None:
    """`_add_group` for any p but 1. It is bound by the powers, so it needs no unrolling."""
    starts, terms = rows.starts, rows.terms
    for row in range(r, r + GROUP):
        start = starts[row]
        weight, target, origin = terms[row, WEIGHT], terms[row, TARGET], terms[row, ORIGIN]
        for i in range(0, floats.size, 16):
            prefetch(codes, starts[row + GROUP] + i)
            value = load16(codes, start + i) * load16(scales, i)
            term = abs_power(value - target, p)
            if paired:
                term = term - abs_power(value - origin, p)
            store(floats, i, load16(floats, i) + term * weight)


@inline
def _as_clamps(terms: Array, count: int) -> float:
    """|v − t| − |v − o| = sign(t − o) · (t + o − 2 · clamp(v, t, o)), which takes a third fewer operations.

    Rewrites each term as (weight, low end, high end), and returns the sum of the constant parts.
    """
    constant = 0.0
    for r in range(count):
        target, origin = terms[r, TARGET], terms[r, ORIGIN]
        weight = terms[r, WEIGHT] if target > origin else -terms[r, WEIGHT]
        constant += weight * (np.float64(target) + origin)
        terms[r, WEIGHT], terms[r, TARGET], terms[r, ORIGIN] = (
            -2 * weight,
            min(target, origin),
            max(target, origin),
        )
    return constant


@step
def add_float_rows(
    codes: Array, rows: RowList, count: int, p: float, paired: bool, out: Sums, width: int
) -> None:
    """out.totals[i] = Σ_r weight · (|v − target|^p − |v − origin|^p), the last term only if `paired`.

    v is point i's code in row r times out.scales[i]. The list of rows may be overwritten, and needs room for
    3 · GROUP entries past `count`.
    """
    starts, terms = rows.starts, rows.terms
    sums, floats = out.totals[:width], out.floats[:width]
    for r in range(count, count + 3 * GROUP):
        starts[r] = starts[count - 1] if count else 0
        terms[r, WEIGHT] = terms[r, TARGET] = terms[r, ORIGIN] = 0
    constant = _as_clamps(terms, count) if p == 1.0 and paired else 0.0
    for i in range(sums.size):
        sums[i] = constant
    for begin in range(0, count, _FLUSH):
        for i in range(floats.size):
            floats[i] = 0
        for r in range(begin, min(begin + _FLUSH, count), GROUP):
            if p != 1.0:
                _add_powers(codes, out.scales, rows, r, p, paired, floats)
            elif paired:
                _add_group(codes, out.scales, rows, r, True, floats)
            else:
                _add_group(codes, out.scales, rows, r, False, floats)
        for i in range(sums.size):
            sums[i] += floats[i]
