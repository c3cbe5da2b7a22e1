"""Logarithms and powers as polynomials, which vectorise where calls into the C library do not."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from xrqa_torch.kernels.jit import f32, intrinsic, scalar

_INT, _FLOAT = ir.IntType(32), ir.FloatType()
_MANTISSA_BITS = 23
_ROOT_HALF_BITS = 0x3F3504F3


@intrinsic
def _split(_: Any, x: Any) -> Any:
    """(m, e) with x = m · 2^e and m in [√½, √2). In LLVM's terms, since Numba would widen the integers to 64 bits."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bits = builder.bitcast(arguments[0], _INT)
        exponent = builder.ashr(builder.sub(bits, _INT(_ROOT_HALF_BITS)), _INT(_MANTISSA_BITS))
        mantissa = builder.bitcast(builder.sub(bits, builder.shl(exponent, _INT(_MANTISSA_BITS))), _FLOAT)
        return context.make_tuple(builder, signature.return_type, (mantissa, builder.sitofp(exponent, _FLOAT)))

    return types.UniTuple(types.float32, 2)(types.float32), generate


@intrinsic
def _times_power_of_two(_: Any, x: Any, whole: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        shift = builder.shl(builder.fptosi(arguments[1], _INT), _INT(_MANTISSA_BITS))
        return builder.bitcast(builder.add(builder.bitcast(arguments[0], _INT), shift), _FLOAT)

    return types.float32(types.float32, types.float32), generate


@intrinsic
def truncate(_: Any, x: Any) -> Any:
    """float32 to int32, towards zero."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.fptosi(arguments[0], _INT)

    return types.int32(types.float32), generate


@scalar
def _log2_of_ratio(z: f32) -> f32:
    """log2((1 + z) / (1 − z)) for |z| ≤ 0.172."""
    square = z * z
    return z * (f32(2.8853913) + square * (f32(0.9614706) + square * f32(0.5989739)))


@scalar
def log2(x: f32) -> f32:
    """Good to 1e-6. Zero gives −127."""
    mantissa, exponent = _split(x)
    return exponent + _log2_of_ratio((mantissa - f32(1)) / (mantissa + f32(1)))


@scalar
def log2_1p(x: f32) -> f32:
    """log2(1 + x), precise for small x too."""
    return _log2_of_ratio(x / (x + f32(2))) if x < f32(0.4) else log2(x + f32(1))


@scalar
def exp2(x: f32) -> f32:
    """Good to 4e-6 of the result, for x within ±120."""
    whole = np.rint(x)
    r = x - whole
    power = f32(1) + r * (f32(0.693124193) + r * (f32(0.240240986) + r * (f32(0.055906425) + r * f32(0.009582853))))
    return _times_power_of_two(power, whole)
