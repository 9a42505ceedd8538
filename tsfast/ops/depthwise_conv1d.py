"""A depthwise convolution on `[N, C, W]`, with `Conv1d`'s weight."""

from typing import Any

import torch
from torch import Size, Tensor

from ..backends.reference import depthwise_conv1d as reference
from ..backends.reference.dropout import ACTIVATIONS, activate
from ..backends.triton_limits import fits_triton_depthwise
from .core.arguments import (
    MOST_STEPS,
    STORAGE,
    empty_layer_gradients,
    empty_result,
    expect,
    expect_activation,
    expect_parameters,
    input_sizes,
    require,
    sizes,
)
from .core.autograd import Differentiable, Tensors
from .core.registry import primitive


def output_steps(width: int, taps: int, stride: int, dilation: int, left: int, right: int) -> int:
    return (left + width + right - dilation * (taps - 1) - 1) // stride + 1


def checked_steps(width: int, taps: int, stride: int, dilation: int, left: int, right: int) -> int:
    """`output_steps`, for a contract."""
    for steps, least in ((stride, 1), (dilation, 1), (left, 0), (right, 0)):
        require(least <= steps <= MOST_STEPS, "a stride, dilation or padding is out of range")
    steps = output_steps(width, taps, stride, dilation, left, right)
    require(steps > 0, "the kernel is wider than the padded input")
    return steps


def _output_shape(
    x: Tensor, weight: Tensor, stride: int, dilation: int, left: int, right: int, backend: str
) -> tuple[int, int, int]:
    rows, channels, width = input_sizes("x", x, 3)
    taps = sizes("weight", weight, 3)[2]
    expect_parameters(x, (channels, 1, taps), weight=weight)
    fits = backend != "triton" or fits_triton_depthwise(x, stride, (left, right), dilation)
    require(fits, "Triton's kernel takes a stride and a dilation of 1, and under 2**30 steps")
    return rows, channels, checked_steps(width, taps, stride, dilation, left, right)


def _forward_flops(x: Size, weight: Size, *args: Any) -> int:
    _, stride, dilation, left, _, right = args[:6]
    return 2 * x[0] * weight.numel() * output_steps(x[2], weight[2], stride, dilation, left, right)


def backward_flops(x: Size, weight: Size, dy: Size, *args: Any) -> int:
    """Of any convolution's backward primitive that ends in `need_dx` and the back end."""
    convolutions = 2 if args[-2] else 1
    return convolutions * 2 * dy[0] * dy[2] * weight.numel()


@primitive(contract_only=["right", "dtype"], flops=_forward_flops)
def depthwise_conv1d_forward(
    x: Tensor,
    weight: Tensor,
    bias: Tensor | None,
    stride: int,
    dilation: int,
    left: int,
    activation: int,
    right: int,
    dtype: torch.dtype,
    backend: str,
) -> Tensor:
    """Outputs `activation(conv(x))`. With an activation it has no derivative."""
    shape = _output_shape(x, weight, stride, dilation, left, right, backend)
    expect_parameters(x, shape[1:2], bias=bias)
    expect_activation(activation)
    return empty_result(x, shape, dtype)


@primitive(contract_only=["right", "need_dx"], flops=backward_flops)
def depthwise_conv1d_backward(
    x: Tensor,
    weight: Tensor,
    dy: Tensor,
    stride: int,
    dilation: int,
    left: int,
    right: int,
    need_dx: bool,
    backend: str,
) -> tuple[Tensor | None, Tensor, Tensor]:
    """Outputs `dx, dweight, dbias`."""
    expect(x, _output_shape(x, weight, stride, dilation, left, right, backend), STORAGE, dy=dy)
    return empty_layer_gradients(x, weight, need_dx)


def _save(ctx: Any, inputs: tuple[Any, ...], _: Tensor) -> None:
    x, weight, bias, stride, dilation, left, ctx.activation, right, _dtype = inputs
    ctx.geometry = stride, dilation, left, right
    ctx.save_for_backward(x, weight, bias)


def _backward(ctx: Any, saved: Any, dy: Tensor) -> Tensors:
    require(ctx.activation == 0, "backward needs a forward pass without an activation")
    settings = *ctx.geometry, ctx.needs_input_grad[0], ctx.backend
    x, weight, _ = saved
    return depthwise_conv1d_backward(x, weight, dy, *settings)


def _unfused(ctx: Any, saved: Any) -> Tensors:
    x, weight, bias = saved
    stride, dilation, left, right = ctx.geometry
    y = reference.depthwise_conv1d(x.float(), weight, bias, stride, (left, right), dilation)
    return (activate(y, ACTIVATIONS[ctx.activation]),)


depthwise_conv1d = Differentiable(depthwise_conv1d_forward, _save, _backward, _unfused)
