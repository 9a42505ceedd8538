"""`y = residual + dropout(activation(x))`, with one stream of draws along y's memory."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..backends.reference import dropout as reference
from .core.arguments import (
    STORAGE,
    empty_result,
    expect,
    expect_activation,
    expect_dropout,
    input_sizes,
    require,
)
from .core.autograd import Differentiable, Tensors, shape_only
from .core.registry import primitive


@primitive(contract_only=["order"])
def dropout_forward(
    x: Tensor,
    residual: Tensor | None,
    draws: Tensor | None,
    rate: float,
    activation: int,
    order: Sequence[int],
    backend: str,
) -> Tensor:
    """Outputs `y`, in the dtype that the sum would have."""
    shape = input_sizes("x", x)
    expect(x, shape, STORAGE, residual=residual)
    expect_dropout(x, draws, rate, shape, backend)
    expect_activation(activation)
    dtype = x.dtype if residual is None else torch.promote_types(x.dtype, residual.dtype)
    return empty_result(x, shape, dtype, order)


@primitive(contract_only=["order", "dtype"])
def dropout_backward(
    dy: Tensor,
    x: Tensor | None,
    draws: Tensor | None,
    rate: float,
    activation: int,
    order: Sequence[int],
    dtype: torch.dtype,
    backend: str,
) -> Tensor:
    """Outputs `dx`."""
    shape = input_sizes("dy", dy)
    expect(dy, shape, STORAGE, x=x)
    expect_dropout(dy, draws, rate, shape, backend)
    expect_activation(activation)
    require(x is not None or activation == 0, "an activation needs x")
    return empty_result(dy, shape, dtype, order)


def _save(ctx: Any, inputs: tuple[Any, ...], _: Tensor) -> None:
    x, residual, draws, ctx.rate, ctx.activation, order = inputs
    ctx.order = tuple(order)
    added = None if residual is None else shape_only(residual)
    ctx.save_for_backward(x if ctx.activation else shape_only(x), added, draws)


def _backward(ctx: Any, saved: Any, dy: Tensor) -> Tensors:
    x, _, draws = saved
    if not ctx.needs_input_grad[0]:
        return None, dy
    settings = ctx.rate, ctx.activation, ctx.order, x.dtype, ctx.backend
    return dropout_backward(dy, x if ctx.activation else None, draws, *settings), dy


def _unfused(ctx: Any, saved: Any) -> Tensors:
    x, residual, draws = saved
    activation = reference.ACTIVATIONS[ctx.activation]
    order = ctx.order or tuple(range(x.dim()))
    y = reference.dropout(x.float().permute(order), ctx.rate, activation, draws=draws)
    y = y.movedim(tuple(range(x.dim())), order)
    return (y if residual is None else residual + y,)


dropout = Differentiable(dropout_forward, _save, _backward, _unfused)
