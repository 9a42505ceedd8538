"""`linear2(dropout(activation(linear1(x))))`, over the last dimension."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Size, Tensor

from ..backends.reference import feed_forward as reference
from ..backends.reference.dropout import ACTIVATIONS
from ..backends.triton_limits import MOST_GPU_FEATURES
from .core.arguments import (
    STORAGE,
    empty_layer_gradients,
    empty_result,
    expect,
    expect_activation,
    expect_dropout,
    require,
)
from .core.autograd import Differentiable, Tensors
from .core.registry import primitive
from .linear import output_shape, product_flops


def _output_shape(x: Tensor, backend: str, *layers: tuple[Tensor, Tensor | None]) -> Sequence[int]:
    shape = output_shape(x, *layers)
    fits = backend != "triton" or max(x.shape[-1], shape[-1]) <= MOST_GPU_FEATURES
    require(fits, f"Triton's kernel takes up to {MOST_GPU_FEATURES} inputs and outputs")
    return shape


def _forward_flops(x: Size, weight1: Size, bias1: Any, weight2: Size, *_: Any) -> int:
    return product_flops(x, weight1) + product_flops(x, weight2)


def _backward_flops(x: Size, weight1: Size, bias1: Any, weight2: Size, *args: Any) -> int:
    need_dx = args[-2]
    return (2 if need_dx else 1) * product_flops(x, weight1) + 2 * product_flops(x, weight2)


@primitive(contract_only=["dtype"], flops=_forward_flops)
def feed_forward_forward(
    x: Tensor,
    weight1: Tensor,
    bias1: Tensor | None,
    weight2: Tensor,
    bias2: Tensor | None,
    draws: Tensor | None,
    rate: float,
    activation: int,
    dtype: torch.dtype,
    backend: str,
) -> Tensor:
    """Outputs `y`."""
    shape = _output_shape(x, backend, (weight1, bias1), (weight2, bias2))
    expect_dropout(x, draws, rate, (*shape[:-1], weight1.shape[0]), backend)
    expect_activation(activation)
    return empty_result(x, shape, dtype)


@primitive(contract_only=["need_dx"], flops=_backward_flops)
def feed_forward_backward(
    x: Tensor,
    weight1: Tensor,
    bias1: Tensor | None,
    weight2: Tensor,
    draws: Tensor | None,
    dy: Tensor,
    rate: float,
    activation: int,
    need_dx: bool,
    backend: str,
) -> tuple[Tensor | None, Tensor, Tensor, Tensor, Tensor]:
    """Outputs the gradients of forward's first five arguments."""
    expect(x, _output_shape(x, backend, (weight1, bias1), (weight2, None)), STORAGE, dy=dy)
    expect_dropout(x, draws, rate, (*x.shape[:-1], weight1.shape[0]), backend)
    expect_activation(activation)
    _, dweight2, dbias2 = empty_layer_gradients(x, weight2, need_dx=False)
    return *empty_layer_gradients(x, weight1, need_dx), dweight2, dbias2


def _save(ctx: Any, inputs: tuple[Any, ...], _: Tensor) -> None:
    *tensors, ctx.rate, ctx.activation, _dtype = inputs
    ctx.save_for_backward(*tensors)


def _backward(ctx: Any, saved: Any, dy: Tensor) -> Tensors:
    settings = ctx.rate, ctx.activation, ctx.needs_input_grad[0], ctx.backend
    x, weight1, bias1, weight2, _, draws = saved
    return feed_forward_backward(x, weight1, bias1, weight2, draws, dy, *settings)


def _unfused(ctx: Any, saved: Any) -> Tensors:
    x, weight1, bias1, weight2, bias2, draws = saved
    layers, activation = (weight1, bias1, weight2, bias2), ACTIVATIONS[ctx.activation]
    return (reference.feed_forward(x.float(), *layers, activation, ctx.rate, draws),)


feed_forward = Differentiable(feed_forward_forward, _save, _backward, _unfused)
