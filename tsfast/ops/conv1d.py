"""A grouped convolution of stride 1 on `[N, C, W]`, with `Conv1d`'s weight."""

from typing import Any

import torch
from torch import Size, Tensor

from ..backends.reference import conv1d as reference
from .core.arguments import (
    STORAGE,
    empty_layer_gradients,
    empty_result,
    expect,
    expect_parameters,
    input_sizes,
    require,
    sizes,
)
from .core.autograd import Differentiable, Tensors
from .core.registry import primitive
from .depthwise_conv1d import backward_flops, checked_steps, output_steps


def _output_shape(
    x: Tensor, weight: Tensor, dilation: int, left: int, right: int
) -> tuple[int, int, int]:
    rows, channels, width = input_sizes("x", x, 3)
    out, inputs, taps = sizes("weight", weight, 3)
    expect_parameters(x, (out, inputs, taps), weight=weight)
    in_groups = channels % inputs == 0 and out % (channels // inputs) == 0
    require(in_groups, "the weight must divide the channels into whole groups")
    return rows, out, checked_steps(width, taps, 1, dilation, left, right)


def _forward_flops(x: Size, weight: Size, _: Any, *geometry: Any) -> int:
    return 2 * x[0] * weight.numel() * output_steps(x[2], weight[2], 1, *geometry[:3])


@primitive(contract_only=["right", "dtype"], flops=_forward_flops)
def conv1d_forward(
    x: Tensor,
    weight: Tensor,
    bias: Tensor | None,
    dilation: int,
    left: int,
    right: int,
    dtype: torch.dtype,
    backend: str,
) -> Tensor:
    """Outputs `y`. The groups follow from the weight's shape."""
    shape = _output_shape(x, weight, dilation, left, right)
    expect_parameters(x, shape[1:2], bias=bias)
    return empty_result(x, shape, dtype)


@primitive(contract_only=["right", "need_dx"], flops=backward_flops)
def conv1d_backward(
    x: Tensor,
    weight: Tensor,
    dy: Tensor,
    dilation: int,
    left: int,
    right: int,
    need_dx: bool,
    backend: str,
) -> tuple[Tensor | None, Tensor, Tensor]:
    """Outputs `dx, dweight, dbias`."""
    expect(x, _output_shape(x, weight, dilation, left, right), STORAGE, dy=dy)
    return empty_layer_gradients(x, weight, need_dx)


def _save(ctx: Any, inputs: tuple[Any, ...], _: Tensor) -> None:
    x, weight, bias, *ctx.geometry, _dtype = inputs
    ctx.save_for_backward(x, weight, bias)


def _backward(ctx: Any, saved: Any, dy: Tensor) -> Tensors:
    x, weight, _ = saved
    settings = *ctx.geometry, ctx.needs_input_grad[0], ctx.backend
    return conv1d_backward(x, weight, dy, *settings)


def _unfused(ctx: Any, saved: Any) -> Tensors:
    (x, weight, bias), (dilation, left, right) = saved, ctx.geometry
    return (reference.conv1d(x.float(), weight, bias, (left, right), dilation),)


conv1d = Differentiable(conv1d_forward, _save, _backward, _unfused)
