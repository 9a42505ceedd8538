"""Matrix products of float32 tiles."""

import triton
import triton.language as tl


@triton.jit
def _round_to_tf32(values: tl.tensor) -> tl.tensor:
    """Tensor cores truncate, which would shrink every product: a bias that no sum averages out."""
    bits = (values.to(tl.uint32, bitcast=True) + 0x1000) & 0xFFFFE000
    return tl.where(values == values, bits.to(tl.float32, bitcast=True), values)


@triton.jit
def dot(a: tl.tensor, b: tl.tensor, addend: tl.tensor, PRECISION: tl.constexpr) -> tl.tensor:
    """`a @ b + addend`. The addend may be None."""
    if PRECISION == "tf32":
        a, b = _round_to_tf32(a), _round_to_tf32(b)
    return tl.dot(a, b, addend, input_precision=PRECISION)
