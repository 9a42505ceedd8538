"""RevIN on `[B, L, C]`. Statistics are `[B, 1, C]`; a missing weight is 1 and a missing bias 0."""

from typing import Any

import torch
from torch import Tensor

from ..backends.reference import revin as reference
from .core.arguments import (
    BOOL,
    STORAGE,
    empty,
    empty_series,
    expect,
    expect_parameters,
    input_sizes,
)
from .core.autograd import Differentiable, Tensors
from .core.registry import primitive


def check_series(x: Tensor, mask: Tensor | None, **affine: Tensor | None) -> tuple[int, int, int]:
    """Returns the shape of the statistics."""
    batch, _, variables = shape = input_sizes("x", x, 3)
    expect(x, shape, BOOL, mask=mask)
    expect_parameters(x, (variables,), **affine)
    return batch, 1, variables


def empty_statistics(
    x: Tensor, shape: tuple[int, int, int], subtract_last: bool
) -> tuple[Tensor, Tensor, Tensor | None]:
    """`mean, stdev, last`."""
    return empty(x, shape), empty(x, shape), empty(x, shape) if subtract_last else None


@primitive(contract_only=["subtract_last", "attached"])
def revin_norm_forward(
    x: Tensor,
    weight: Tensor | None,
    bias: Tensor | None,
    mask: Tensor | None,
    eps: float,
    subtract_last: bool,
    attached: bool,
    backend: str,
) -> tuple[Tensor, Tensor, Tensor, Tensor | None]:
    """Outputs `y, mean, stdev, last`; `y` is laid out by `empty_series`.

    The kernel centres on the last valid step if it is given `last`, and only gathers the
    statistics if it is given no `y`. `attached` is the opposite of the layer's `detach_stats`.
    """
    shape = check_series(x, mask, weight=weight, bias=bias)
    return empty_series(x, x.dtype), *empty_statistics(x, shape, subtract_last)


@primitive(contract_only=["need_dx"])
def revin_norm_backward(
    x: Tensor,
    weight: Tensor | None,
    mask: Tensor | None,
    mean: Tensor,
    stdev: Tensor,
    last: Tensor | None,
    dy: Tensor,
    dmean: Tensor | None,
    dstdev: Tensor | None,
    dlast: Tensor | None,
    attached: bool,
    need_dx: bool,
    backend: str,
) -> tuple[Tensor | None, Tensor, Tensor]:
    """Outputs `dx, dweight, dbias`; `dx` is laid out by `empty_series`, and is 0 under the mask.

    `dmean`, `dstdev` and `dlast` come from later uses of the statistics; None is 0. Mean and stdev
    pass gradients to x only if `attached`; `last` always does.
    """
    shape = check_series(x, mask, weight=weight)
    expect(x, x.shape, STORAGE, dy=dy)
    expect_parameters(
        x, shape, mean=mean, stdev=stdev, last=last, dmean=dmean, dstdev=dstdev, dlast=dlast
    )
    return empty_series(x, x.dtype) if need_dx else None, empty(x, shape[2:]), empty(x, shape[2:])


@primitive(contract_only=["dtype"])
def revin_denorm_forward(
    y: Tensor,
    center: Tensor,
    stdev: Tensor,
    weight: Tensor | None,
    bias: Tensor | None,
    eps: float,
    dtype: torch.dtype,
    backend: str,
) -> Tensor:
    """Outputs `out`, laid out by `empty_series`. `eps**2` is added to a weight that is given."""
    shape = check_series(y, None, weight=weight, bias=bias)
    expect_parameters(y, shape, center=center, stdev=stdev)
    return empty_series(y, dtype)


@primitive(contract_only=["need_dstats"])
def revin_denorm_backward(
    y: Tensor,
    stdev: Tensor,
    weight: Tensor | None,
    bias: Tensor | None,
    dout: Tensor,
    eps: float,
    need_dstats: bool,
    backend: str,
) -> tuple[Tensor, Tensor | None, Tensor | None, Tensor, Tensor]:
    """Outputs `dy, dcenter, dstdev, dweight, dbias`; `dy` is laid out by `empty_series`."""
    shape = check_series(y, None, weight=weight, bias=bias)
    expect(y, y.shape, STORAGE, dout=dout)
    expect_parameters(y, shape, stdev=stdev)
    dcenter, dstdev = (empty(y, shape), empty(y, shape)) if need_dstats else (None, None)
    return empty_series(y, y.dtype), dcenter, dstdev, empty(y, shape[2:]), empty(y, shape[2:])


def detach_statistics(
    ctx: Any, x: Tensor, mean: Tensor, stdev: Tensor, last: Tensor | None
) -> None:
    """Mark the statistics that no gradient can flow through, to spare their users the work."""
    constant = [] if ctx.attached and x.requires_grad else [mean, stdev]
    if last is not None and not x.requires_grad:
        constant.append(last)
    ctx.mark_non_differentiable(*constant)


def contiguous(*grads: Tensor | None) -> list[Tensor | None]:
    return [None if grad is None else grad.contiguous() for grad in grads]


def _save_norm(ctx: Any, inputs: tuple[Any, ...], outputs: tuple[Any, ...]) -> None:
    x, weight, bias, mask, ctx.eps, ctx.subtract_last, ctx.attached = inputs
    _, mean, stdev, last = outputs
    detach_statistics(ctx, x, mean, stdev, last)
    ctx.save_for_backward(x, weight, bias, mask, mean, stdev, last)


def _norm_backward(ctx: Any, saved: Any, dy: Tensor | None, *dstats: Tensor | None) -> Tensors:
    x, weight, _, mask, *stats = saved
    if dy is None:
        dy = x.new_zeros(()).expand(x.shape)
    options = ctx.attached, ctx.needs_input_grad[0], ctx.backend
    return revin_norm_backward(x, weight, mask, *stats, dy, *contiguous(*dstats), *options)


def _norm_unfused(ctx: Any, saved: Any) -> Tensors:
    x, weight, bias, mask = saved[:4]
    settings = ctx.eps, ctx.subtract_last, not ctx.attached
    y, stats = reference.revin_norm(x, weight, bias, mask, *settings)
    return y.to(x.dtype), *stats


def _save_denorm(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    y, center, stdev, weight, bias, ctx.eps, ctx.dtype = inputs
    ctx.save_for_backward(y, center, stdev, weight, bias)


def _denorm_backward(ctx: Any, saved: Any, dout: Tensor) -> Tensors:
    y, _, stdev, weight, bias = saved
    need_dstats = ctx.needs_input_grad[1] or ctx.needs_input_grad[2]
    return revin_denorm_backward(y, stdev, weight, bias, dout, ctx.eps, need_dstats, ctx.backend)


def _denorm_unfused(ctx: Any, saved: Any) -> Tensors:
    y, center, stdev, weight, bias = saved
    return (reference.revin_denorm(y, center, stdev, weight, bias, ctx.eps).to(ctx.dtype),)


revin_norm = Differentiable(revin_norm_forward, _save_norm, _norm_backward, _norm_unfused)
revin_denorm = Differentiable(revin_denorm_forward, _save_denorm, _denorm_backward, _denorm_unfused)
