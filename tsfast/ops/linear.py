"""A linear layer over the last dimension."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Size, Tensor

from ..backends.reference import linear as reference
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


def output_shape(x: Tensor, *layers: tuple[Tensor, Tensor | None]) -> Sequence[int]:
    """After linear layers, each given as its weight and its bias."""
    require(x.dim() > 0, "x needs a dimension of features")
    *rows, features = input_sizes("x", x)
    for weight, bias in layers:
        out = sizes("weight", weight, 2)[0]
        expect_parameters(x, (out, features), weight=weight)
        expect_parameters(x, (out,), bias=bias)
        features = out
    return *rows, features


def product_flops(x: Size, weight: Size) -> int:
    return 2 * x[:-1].numel() * weight.numel()


@primitive(contract_only=["dtype"], flops=lambda x, weight, *_: product_flops(x, weight))
def linear_forward(
    x: Tensor, weight: Tensor, bias: Tensor | None, dtype: torch.dtype, backend: str
) -> Tensor:
    """Outputs `y`."""
    return empty_result(x, output_shape(x, (weight, bias)), dtype)


@primitive(
    contract_only=["need_dx"],
    flops=lambda x, weight, dy, need_dx, _: (2 if need_dx else 1) * product_flops(x, weight),
)
def linear_backward(
    x: Tensor, weight: Tensor, dy: Tensor, need_dx: bool, backend: str
) -> tuple[Tensor | None, Tensor, Tensor]:
    """Outputs `dx, dweight, dbias`."""
    expect(x, output_shape(x, (weight, None)), STORAGE, dy=dy)
    return empty_layer_gradients(x, weight, need_dx)


def _save(ctx: Any, inputs: tuple[Any, ...], _: Tensor) -> None:
    x, weight, bias, _dtype = inputs
    ctx.save_for_backward(x, weight, bias)


def _backward(ctx: Any, saved: Any, dy: Tensor) -> Tensors:
    x, weight, _ = saved
    return linear_backward(x, weight, dy, ctx.needs_input_grad[0], ctx.backend)


def _unfused(_: Any, saved: Any) -> Tensors:
    x, weight, bias = saved
    return (reference.linear(x.float(), weight, bias),)


linear = Differentiable(linear_forward, _save, _backward, _unfused)
