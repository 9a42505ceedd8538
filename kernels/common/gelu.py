"""The exact GELU and its slope, from the tail of the normal distribution."""

import triton
import triton.language as tl


@triton.jit
def _tail(a: tl.tensor, STORAGE: tl.constexpr) -> tl.tensor:
    """The chance that a standard normal value exceeds `a`, which is not negative.

    These are minimax fits of its log2, with errors in the GELU of 1.5e-8 and 6.7e-7. Both decrease
    monotonically, so `a` needs no clamp.
    """
    if STORAGE.is_fp32():
        poly = ((-2.3349437e-06 * a + 3.37377496e-05) * a - 1.61293516e-04) * a - 1.91704341e-04
        poly = (((poly * a + 7.12686637e-03) * a - 5.25336154e-02) * a - 0.459198296) * a - 1.151106
    else:
        poly = (-5.02870826e-04 * a + 7.30068004e-03) * a - 5.23880646e-02
        poly = (poly * a - 0.459368199) * a - 1.15107012
    return tl.exp2(poly * a - 1.0)


@triton.jit
def gelu(u: tl.tensor, STORAGE: tl.constexpr) -> tuple[tl.tensor, tl.tensor]:
    """The value and the slope, for results stored as `STORAGE`. An unused one is compiled out."""
    a = tl.abs(u)
    tail = _tail(a, STORAGE)
    density = tl.exp2(u * u * -0.7213475204444817 - 1.3257480647361592)
    return tl.maximum(u, 0.0) - a * tail, tl.where(u > 0, 1 - tail, tail) + u * density
