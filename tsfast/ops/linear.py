"""A linear layer over the last dimension. Its kernel is for narrow ones, and oneDNN for wide."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Size, Tensor

from ..backends import onednn
from ..backends.reference import linear as reference
from .core.arguments import (
    STORAGE,
    empty,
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


def _output_shape(x: Tensor, weight: Tensor, bias: Tensor | None) -> Sequence[int]:
    """Unlike other ops' weights, this one may also be stored transposed."""
    sizes("weight", weight, 2)
    if weight.T.is_contiguous():
        weight = weight.T.view(weight.shape)
    return output_shape(x, (weight, bias))


def _forward_on_onednn(
    x: Tensor, weight: Tensor, bias: Tensor | None, dtype: torch.dtype, _: str
) -> Callable[..., Any] | None:
    return onednn.linear_forward if dtype == x.dtype and _suits_onednn(x, weight) else None


def _backward_on_onednn(x: Tensor, weight: Tensor, *_: Any) -> Callable[..., Any] | None:
    return onednn.linear_backward if _suits_onednn(x, weight) else None


def _suits_onednn(x: Tensor, weight: Tensor) -> bool:
    return x.is_contiguous() and onednn.is_faster(x, weight)


@primitive(
    contract_only=["dtype"],
    delegate=_forward_on_onednn,
    flops=lambda x, weight, *_: product_flops(x, weight),
)
def linear_forward(
    x: Tensor, weight: Tensor, bias: Tensor | None, dtype: torch.dtype, backend: str
) -> Tensor:
    """Outputs `y`."""
    return empty_result(x, _output_shape(x, weight, bias), dtype)


@primitive(
    contract_only=["need_dx", "need_dparameters"],
    delegate=_backward_on_onednn,
    flops=lambda x, weight, dy, *needs: sum(needs[:2]) * product_flops(x, weight),
)
def linear_backward(
    x: Tensor, weight: Tensor, dy: Tensor, need_dx: bool, need_dparameters: bool, backend: str
) -> tuple[Tensor | None, Tensor | None, Tensor | None]:
    """Outputs `dx, dweight, dbias`."""
    expect(x, _output_shape(x, weight, None), STORAGE, dy=dy)
    dx = empty(x, x.shape, x.dtype) if need_dx else None
    if not need_dparameters:
        return dx, None, None
    return dx, torch.empty_like(weight), empty(x, weight.shape[:1])


def _save(ctx: Any, inputs: tuple[Any, ...], _: Tensor) -> None:
    x, weight, bias, _dtype = inputs
    ctx.save_for_backward(x, weight, bias)


def _backward(ctx: Any, saved: Any, dy: Tensor) -> Tensors:
    x, weight, _ = saved
    need_dx, *need_dparameters = ctx.needs_input_grad[:3]
    return linear_backward(x, weight, dy, need_dx, any(need_dparameters), ctx.backend)


def _unfused(_: Any, saved: Any) -> Tensors:
    x, weight, bias = saved
    return (reference.linear(x.float(), weight, bias),)


linear = Differentiable(linear_forward, _save, _backward, _unfused)
