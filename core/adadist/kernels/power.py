"""|x|^p on whole vectors, as 2^(p · log2 x) by two short series.

The relative error is below 2e-5 in float32 lanes and 1e-13 in float64 lanes. A result below the smallest
normal number may be off by twice that number. Zero and infinity map to themselves.
"""

import math
from typing import Any

from llvmlite import ir

from adadist.kernels.jit import inline, instruction
from adadist.kernels.simd import as_lanes, elementwise, magnitude, root

# By bit width: mantissa bits, exponent bias, terms of the series for log2 and for 2^x.
_FORMATS = {32: (23, 127, 4, 7), 64: (52, 1023, 9, 13)}


def _polynomial(builder: Any, x: Any, coefficients: list[float]) -> Any:
    result = x.type(coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        result = elementwise(builder, "fmuladd", result, x, x.type(coefficient))
    return result


def _log2(builder: Any, x: Any, width: int) -> Any:
    mantissa_bits, bias, terms, _ = _FORMATS[width]
    floats, integers = x.type, ir.VectorType(ir.IntType(width), x.type.count)
    subnormal = builder.fcmp_ordered("<", x, floats(2.0 ** (1 - bias)))
    bits = builder.bitcast(builder.select(subnormal, builder.fmul(x, floats(2.0**60)), x), integers)
    # Counting the exponent from √½ leaves a mantissa in [√½, √2), where the series is short.
    origin = ((bias - 1) << mantissa_bits) + int((math.sqrt(2) - 1) * 2**mantissa_bits)
    exponent = builder.ashr(builder.sub(bits, integers(origin)), integers(mantissa_bits))
    mantissa = builder.bitcast(builder.sub(bits, builder.shl(exponent, integers(mantissa_bits))), floats)
    exponent = builder.select(subnormal, builder.sub(exponent, integers(60)), exponent)
    if width == 64:  # few processors convert 64-bit integers as vectors
        exponent = builder.trunc(exponent, ir.VectorType(ir.IntType(32), floats.count))
    z = builder.fdiv(builder.fsub(mantissa, floats(1.0)), builder.fadd(mantissa, floats(1.0)))
    series = _polynomial(builder, builder.fmul(z, z), [2 / math.log(2) / (2 * k + 1) for k in range(terms)])
    return elementwise(builder, "fmuladd", z, series, builder.sitofp(exponent, floats))


def _exp2(builder: Any, x: Any, width: int) -> Any:
    mantissa_bits, bias, _, terms = _FORMATS[width]
    floats, integers = x.type, ir.VectorType(ir.IntType(width), x.type.count)
    x = builder.select(builder.fcmp_ordered(">", x, floats(1.0 - bias)), x, floats(1.0 - bias))
    # Adding this number rounds x and leaves the biased exponent in the low bits.
    shifter = floats(1.5 * 2.0**mantissa_bits + bias)
    shifted = builder.fadd(x, shifter)
    fraction = builder.fsub(x, builder.fsub(shifted, shifter))
    whole = builder.bitcast(builder.shl(builder.bitcast(shifted, integers), integers(mantissa_bits)), floats)
    series = _polynomial(builder, fraction, [math.log(2) ** k / math.factorial(k) for k in range(terms)])
    return builder.fmul(series, whole)


@instruction
def _power(typing: Any, lanes: Any, p: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        x, width = values[0], lanes.dtype.bitwidth
        scaled = builder.fmul(_log2(builder, x, width), as_lanes(context, builder, values[1], p, lanes))
        zero_or_infinite = builder.fcmp_unordered("==", builder.fadd(x, x), x)
        return builder.select(zero_or_infinite, x, _exp2(builder, scaled, width))

    return lanes(lanes, p), emit


@instruction
def exponential(typing: Any, lanes: Any) -> Any:
    """e^x in each lane, for x that do not overflow. Below the smallest normal number it gives that."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _exp2(builder, builder.fmul(values[0], values[0].type(1 / math.log(2))), lanes.dtype.bitwidth)

    return lanes(lanes), emit


@inline
def abs_power(x: Any, p: float) -> Any:
    """|x|^p in each lane. Finite inputs must have results within the lanes' range."""
    if p == 2.0:
        return x * x
    size = magnitude(x)
    if p == 1.0:
        return size
    if p == 0.5:
        return root(size)
    if p == 1.5:
        return size * root(size)
    return _power(size, p)
