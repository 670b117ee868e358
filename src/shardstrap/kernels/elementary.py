"""Branch-free `exp` and `log`, good to a few units in the last place.

Calls to the C library's versions keep LLVM from vectorising a loop. These are plain arithmetic.
Numba's cache does not notice edits to a function in another file: after changing one of these,
delete the `__pycache__` folders.
"""

import numpy as np

from shardstrap.kernels.jit import inlined

# ln 2 in two pieces; the first has trailing zeros, so that its product with an exponent is exact.
_LN2_HIGH = 0.6931471803691238
_LN2_LOW = 1.9082149292705877e-10
_LOG2_E = 1.4426950408889634
_ROUNDER = 1.5 * 2.0**52  # Adding it leaves the nearest integer in the low bits.
_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD


@inlined
def exp(x: float) -> float:
    """e^x, with x clamped to [-708, 709] so that the result is a normal number."""
    x = -708.0 if x < -708.0 else x
    x = 709.0 if x > 709.0 else x
    shifted = x * _LOG2_E + _ROUNDER
    # Read from the bits: a caller's reordered arithmetic would cancel `shifted - _ROUNDER`.
    power = (np.float64(shifted).view(np.int64) << 32) >> 32
    k = np.float64(power)
    r = (x - k * _LN2_HIGH) - k * _LN2_LOW
    p = 1.0 / 479001600.0
    p = p * r + 1.0 / 39916800.0
    p = p * r + 1.0 / 3628800.0
    p = p * r + 1.0 / 362880.0
    p = p * r + 1.0 / 40320.0
    p = p * r + 1.0 / 5040.0
    p = p * r + 1.0 / 720.0
    p = p * r + 1.0 / 120.0
    p = p * r + 1.0 / 24.0
    p = p * r + 1.0 / 6.0
    p = p * r + 0.5
    p = p * r + 1.0
    p = p * r + 1.0
    return float(p * np.int64((power + 1023) << 52).view(np.float64))


@inlined
def log(x: float) -> float:
    """ln x for a positive, normal x, by the series of 2 atanh((m - 1) / (m + 1))."""
    bits = np.float64(x).view(np.int64)
    power = (bits - _SQRT_HALF_BITS) >> 52
    m = np.int64(bits - (power << 52)).view(np.float64)  # In [sqrt(1/2), sqrt(2)).
    s = (m - 1.0) / (m + 1.0)
    z = s * s
    p = 2.0 / 19.0
    p = p * z + 2.0 / 17.0
    p = p * z + 2.0 / 15.0
    p = p * z + 2.0 / 13.0
    p = p * z + 2.0 / 11.0
    p = p * z + 2.0 / 9.0
    p = p * z + 2.0 / 7.0
    p = p * z + 2.0 / 5.0
    p = p * z + 2.0 / 3.0
    p = p * z + 2.0
    return float(np.float64(power) * 0.6931471805599453 + s * p)
