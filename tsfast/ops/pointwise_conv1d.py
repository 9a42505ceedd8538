"""A grouped convolution of one tap on `[N, C, W]`, with `Conv1d`'s weight."""

from typing import Any

import torch
from torch import Tensor

from ..backends.reference import pointwise_conv1d as reference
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
from .depthwise_conv1d import backward_flops


def _output_shape(x: Tensor, weight: Tensor) -> tuple[int, int, int]:
    rows, channels, width = input_sizes("x", x, 3)
    out, inputs, _ = sizes("weight", weight, 3)
    expect_parameters(x, (out, inputs, 1), weight=weight)
    in_groups = channels % inputs == 0 and out % (channels // inputs) == 0
    require(in_groups, "the weight must divide the channels into whole groups")
    return rows, out, width


@primitive(contract_only=["dtype"], flops=lambda x, weight, *_: 2 * x[0] * x[2] * weight.numel())
def pointwise_conv1d_forward(
    x: Tensor, weight: Tensor, bias: Tensor | None, dtype: torch.dtype, backend: str
) -> Tensor:
    """Outputs `y`. The groups follow from the weight's shape."""
    shape = _output_shape(x, weight)
    expect_parameters(x, shape[1:2], bias=bias)
    return empty_result(x, shape, dtype)


@primitive(contract_only=["need_dx"], flops=backward_flops)
def pointwise_conv1d_backward(
    x: Tensor, weight: Tensor, dy: Tensor, need_dx: bool, backend: str
) -> tuple[Tensor | None, Tensor, Tensor]:
    """Outputs `dx, dweight, dbias`."""
    expect(x, _output_shape(x, weight), STORAGE, dy=dy)
    return empty_layer_gradients(x, weight, need_dx)


def _save(ctx: Any, inputs: tuple[Any, ...], _: Tensor) -> None:
    x, weight, bias, _dtype = inputs
    ctx.save_for_backward(x, weight, bias)


def _backward(ctx: Any, saved: Any, dy: Tensor) -> Tensors:
    x, weight, _ = saved
    return pointwise_conv1d_backward(x, weight, dy, ctx.needs_input_grad[0], ctx.backend)


def _unfused(_: Any, saved: Any) -> Tensors:
    x, weight, bias = saved
    return (reference.pointwise_conv1d(x.float(), weight, bias, x.shape[1] // weight.shape[1]),)


pointwise_conv1d = Differentiable(pointwise_conv1d_forward, _save, _backward, _unfused)
