"""Matrix products on tensor cores, at any precision up to float32's.

An operand is a tuple of parts that add up to its values. Three bfloat16 parts hold a float32
exactly, and the six largest of their nine products are as accurate as a float32 product.
"""

from typing import Any  # noqa: F401

import torch
import triton
import triton.language as tl
from torch import Tensor

from . import launch
from .internals import is_cuda
from .layouts import pin_layout
from .memory import narrow

_INTERPRETED = tl.constexpr(launch.INTERPRETED)
_FOLLOWS_CUDNN = not launch.INTERPRETED  # On a CPU, a `Conv1d` ignores cuDNN's flag.
_EXACT = {torch.bfloat16: "bf16", torch.float16: "bf16x2", torch.float32: "bf16x3"}

# Two orders of the six partial products, as pairs of indices into the operands.
_BY_SIZE = tl.constexpr(((0, 2), (1, 1), (2, 0), (0, 1), (1, 0), (0, 0)))
_BY_PART = tl.constexpr(((2, 0), (1, 1), (1, 0), (0, 2), (0, 1), (0, 0)))


def has_tensor_cores(like: Tensor) -> bool:
    architecture = launch.hardware(like.device).architecture
    return isinstance(architecture, str) or architecture >= 80


def exact_format(like: Tensor, dtype: torch.dtype) -> tl.constexpr:
    """The format of an operand that loses nothing of values of `dtype`."""
    return tl.constexpr(_EXACT[dtype] if has_tensor_cores(like) else "ieee")


def _stock_format(x: Tensor, takes_tf32: bool, convolution: bool) -> tl.constexpr:
    if x.dtype == torch.float16 and has_tensor_cores(x):
        return tl.constexpr("fp16")
    if x.dtype == torch.float32 and takes_tf32 and launch.allows_tf32(convolution):
        return tl.constexpr("tf32")
    return exact_format(x, x.dtype)


def matmul_format(x: Tensor) -> tl.constexpr:
    """The format in which `torch.matmul` would multiply `x`."""
    return _stock_format(x, launch.hardware(x.device).has_tf32, convolution=False)


def convolution_format(x: Tensor) -> tl.constexpr:
    """The format in which a `Conv1d` would multiply `x`."""
    gpu = launch.hardware(x.device)
    # On ROCm cuDNN's flag is set by default too, but torch does not pass it to MIOpen.
    takes_tf32 = gpu.has_tf32 and not isinstance(gpu.architecture, str) and _FOLLOWS_CUDNN
    return _stock_format(x, takes_tf32, convolution=True)


@triton.jit
def _bfloat16(values: tl.tensor, IN_PAIRS: tl.constexpr) -> tl.tensor:
    """The interpreter would multiply their bits as integers, so it keeps them in float32."""
    if IN_PAIRS and not _INTERPRETED and is_cuda():
        code: tl.constexpr = "cvt.rn.bf16x2.f32 $0, $2, $1;"
        values = tl.inline_asm_elementwise(code, "=r,f,f", [values], tl.bfloat16, True, 2)
    else:
        values = narrow(values, tl.bfloat16)
    return values.to(tl.float32) if _INTERPRETED else values


@triton.jit
def operand(values: tl.tensor, FORMAT: tl.constexpr, IN_PAIRS: tl.constexpr = False) -> tl.tuple:
    """`as_parts` after `pin_layout`, so that Triton computes `values` only once."""
    return as_parts(pin_layout(values), FORMAT, IN_PAIRS)


@triton.jit
def as_parts(values: tl.tensor, FORMAT: tl.constexpr, IN_PAIRS: tl.constexpr = False) -> tl.tuple:
    """float32 `values` as parts, the largest first.

    A part that is widened again is rounded value by value, on a slow pipe. `IN_PAIRS` avoids that,
    but costs registers that the mixer does not have.
    """
    if FORMAT == "ieee":
        parts = (values,)  # type: Any
    elif FORMAT == "tf32":
        # Tensor cores truncate, which would shrink every product: a bias that no sum averages out.
        bits = (values.to(tl.uint32, bitcast=True) + 0x1000) & 0xFFFFE000
        parts = (tl.where(values == values, bits.to(tl.float32, bitcast=True), values),)
    elif FORMAT == "fp16":
        parts = (values.to(tl.float16),)
    else:
        PARTS: tl.constexpr = 1 if FORMAT == "bf16" else 2 if FORMAT == "bf16x2" else 3
        parts = (_bfloat16(values, IN_PAIRS and PARTS > 1),)
        for i in tl.static_range(PARTS - 1):
            values -= parts[i].to(tl.float32)
            parts += (_bfloat16(values, IN_PAIRS and i < PARTS - 2),)
    return parts


@triton.jit
def transposed(parts: tl.tuple) -> tl.tuple:
    return [tl.trans(part) for part in parts]


@triton.jit
def dot(
    a: tl.tuple, b: tl.tuple, addend: tl.tensor, FORMAT: tl.constexpr, BY_PART: tl.constexpr = False
) -> tl.tensor:
    """`a @ b + addend`. The addend may be None.

    `BY_PART` finishes with each part of `a` before the next, so that registers hold only one.
    """
    ORDER: tl.constexpr = _BY_PART if BY_PART else _BY_SIZE
    PRECISION: tl.constexpr = "tf32" if FORMAT == "tf32" else "ieee"
    if len(a) == 1 and len(b) == 1:
        total = tl.dot(a[0], b[0], addend, input_precision=PRECISION)
    else:
        # Tensor cores truncate their sums too, so small products go first, and the addend last.
        total = tl.full((a[0].shape[0], b[0].shape[1]), 0, tl.float32)
        for k in tl.static_range(6):
            if ORDER[k][0] < len(a) and ORDER[k][1] < len(b):
                total = tl.dot(a[ORDER[k][0]], b[ORDER[k][1]], total, input_precision=PRECISION)
        if addend is not None:
            total += addend
    return total
