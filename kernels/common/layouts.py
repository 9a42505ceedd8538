"""A hint on a tensor's register layout, for which Triton has no syntax."""

import triton
import triton.language as tl

from .internals import INTERPRETED, is_cuda

_COMPILED = tl.constexpr(not INTERPRETED)


@triton.jit
def pin_layout(values: tl.tensor, like: tl.tensor = None) -> tl.tensor:
    """float32 `values`, computed once, in the register layout of `like`.

    Triton would compute them anew for each layout that needs them, and would choose the layout of
    a product's operand by how it was computed. It cannot see through this `mov`, which the
    assembler then removes. Other back ends do without: no result depends on it.
    """
    if _COMPILED and is_cuda():
        inputs = [values, values if like is None else like]
        values = tl.inline_asm_elementwise(
            "mov.b32 $0, $1;", "=f,f,f", inputs, tl.float32, False, 1
        )
    return values
