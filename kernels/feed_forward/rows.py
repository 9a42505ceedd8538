"""A tensor of up to four dimensions, with any strides, as rows of features."""

from typing import Any, NamedTuple

import triton
import triton.language as tl
from torch import Tensor

from ..common.memory import narrow
from ..common.products import exact_format, operand


class Rows(NamedTuple):
    data: Any
    strides: tuple[int, ...]
    inner_sizes: tuple[int, ...]
    """Of the second and third dimensions."""
    WIDTH: tl.constexpr
    FORMAT: tl.constexpr


def describe_rows(tensor: Tensor) -> Rows:
    """Contiguous dimensions are merged, which spares the kernel its divisions."""
    sizes: list[int] = []
    strides: list[int] = []
    for size, stride in zip(tensor.shape[:-1], tensor.stride()[:-1], strict=True):
        if sizes and strides[-1] == size * stride:
            sizes[-1], strides[-1] = sizes[-1] * size, stride
        else:
            sizes, strides = [*sizes, size], [*strides, stride]
    while len(sizes) < 3:
        sizes, strides = [*sizes, 1], [*strides, 0]
    constants = tl.constexpr(tensor.shape[-1]), exact_format(tensor, tensor.dtype)
    return Rows(tensor, (*strides, tensor.stride(-1)), tuple(sizes[1:]), *constants)


@triton.jit
def load_rows(rows: Rows, row: tl.tensor, count: tl.tensor, feature: tl.tensor) -> tl.tensor:
    """Zero past the last of `count` rows, and past a row's end."""
    outer = row // rows.inner_sizes[1]
    first = outer // rows.inner_sizes[0] * rows.strides[0]
    first += outer % rows.inner_sizes[0] * rows.strides[1]
    first += row % rows.inner_sizes[1] * rows.strides[2]
    inside = (row < count) & (feature < rows.WIDTH)
    return tl.load(rows.data + first + feature * rows.strides[3], inside, other=0.0).to(tl.float32)


@triton.jit
def load_operand(rows: Rows, row: tl.tensor, count: tl.tensor, feature: tl.tensor) -> tl.tuple:
    return operand(load_rows(rows, row, count, feature), rows.FORMAT)


@triton.jit
def store_rows(
    dense: tl.tensor,
    WIDTH: tl.constexpr,
    row: tl.tensor,
    count: tl.tensor,
    feature: tl.tensor,
    values: tl.tensor,
) -> None:
    inside = (row < count) & (feature < WIDTH)
    tl.store(dense + row * WIDTH + feature, narrow(values, dense.dtype.element_ty), inside)
