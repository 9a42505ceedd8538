"""Loads that widen to float32 and stores that round, through any strides."""

from typing import Any, NamedTuple

import triton
import triton.language as tl
from torch import Tensor

from .launch import INTERPRETED

_CASTS_TRUNCATE = tl.constexpr(INTERPRETED)


class View(NamedTuple):
    """A tensor as a kernel takes it. Triton sees which stride is 1 and coalesces along it."""

    data: Any
    strides: tuple[int, ...]


def view(tensor: Tensor | None) -> Any:
    return None if tensor is None else View(tensor, tensor.stride())


@triton.jit
def block(index: tl.tensor, SIZE: tl.constexpr) -> tl.tensor:
    """The indices of the `index`-th block. All indices start here, so all offsets are 64-bit."""
    return tl.cast(index, tl.int64) * SIZE + tl.arange(0, SIZE)


@triton.jit
def only_if(condition: tl.tensor, mask: tl.tensor) -> tl.tensor:
    """`condition & mask` for a scalar condition, which the interpreter would make an integer."""
    return tl.where(condition, mask, False)


@triton.jit
def address(tensor: View, i: tl.tensor, j: tl.tensor, k: tl.tensor) -> tl.tensor:
    return tensor.data + (i * tensor.strides[0] + j * tensor.strides[1] + k * tensor.strides[2])


@triton.jit
def load(tensor: View, i: tl.tensor, j: tl.tensor, k: tl.tensor, inside: tl.tensor) -> tl.tensor:
    """0 where not `inside`: what lies there, NaN included, is never read."""
    return tl.load(address(tensor, i, j, k), inside, other=0.0).to(tl.float32)


@triton.jit
def unmasked(mask: View, i: tl.tensor, j: tl.tensor, k: tl.tensor, inside: tl.tensor) -> tl.tensor:
    """`inside & mask[i, j, k]`, or `inside` if there is no mask."""
    if mask is not None:
        inside = inside & (tl.load(address(mask, i, j, k), inside, other=0) != 0)
    return inside


@triton.jit
def load_or(vector: tl.tensor, i: tl.tensor, inside: tl.tensor, NEUTRAL: tl.constexpr) -> tl.tensor:
    """Elements of a dense float32 tensor; `NEUTRAL` if it is None, and where not `inside`."""
    if vector is None:
        values = tl.full(i.shape, NEUTRAL, tl.float32)
    else:
        values = tl.load(vector + i, inside, other=NEUTRAL)
    return values


@triton.jit
def narrow(values: tl.tensor, DTYPE: tl.constexpr) -> tl.tensor:
    """Round to the nearest even, as a GPU's cast does. The interpreter's truncates bfloat16."""
    if _CASTS_TRUNCATE and tl.bfloat16 == DTYPE:
        bits = values.to(tl.uint32, bitcast=True)
        bits = tl.where(values == values, (bits + 0x7FFF + ((bits >> 16) & 1)) >> 16, 0x7FC0)
        values = bits.to(tl.uint16).to(tl.bfloat16, bitcast=True)
    return values.to(DTYPE)
