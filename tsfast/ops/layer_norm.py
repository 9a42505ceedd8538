"""`y = (x - mean) / sqrt(variance + eps) * weight + bias`, over the last dimension."""

from typing import Any

from torch import Tensor

from ..backends.reference import layer_norm as reference
from .core.arguments import (
    STORAGE,
    empty,
    expect,
    expect_parameters,
    expect_rows,
    input_sizes,
    require,
)
from .core.autograd import Differentiable, Tensors
from .core.registry import primitive


@primitive()
def layer_norm_forward(
    x: Tensor, weight: Tensor | None, bias: Tensor | None, width: int, eps: float, backend: str
) -> Tensor:
    """Outputs `y`."""
    expect_rows(x, width)
    expect_parameters(x, (width,), weight=weight, bias=bias)
    return empty(x, x.shape, x.dtype)


@primitive()
def layer_norm_backward(
    x: Tensor, weight: Tensor | None, dy: Tensor, eps: float, backend: str
) -> tuple[Tensor, Tensor, Tensor]:
    """Outputs `dx, dweight, dbias`."""
    require(x.dim() > 0, "x must have rows")
    row = input_sizes("x", x)[-1:]
    expect_parameters(x, row, weight=weight)
    expect(x, x.shape, STORAGE, dy=dy)
    return empty(x, x.shape, x.dtype), empty(x, row), empty(x, row)


def _save(ctx: Any, inputs: tuple[Any, ...], _: Tensor) -> None:
    x, weight, bias, _width, ctx.eps = inputs
    ctx.save_for_backward(x, weight, bias)


def _backward(ctx: Any, saved: Any, dy: Tensor) -> Tensors:
    x, weight, _ = saved
    return layer_norm_backward(x, weight, dy, ctx.eps, ctx.backend)


def _unfused(ctx: Any, saved: Any) -> Tensors:
    x, weight, bias = saved
    return (reference.layer_norm(x.float(), weight, bias, ctx.eps),)


layer_norm = Differentiable(layer_norm_forward, _save, _backward, _unfused)
