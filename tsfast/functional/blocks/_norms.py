"""Batch norm with the channels in any dimension, and layer norm over the last."""

import math
from typing import Any

from torch import Tensor

from ... import ops
from ...backends.reference import BatchNormState
from ...backends.reference import blocks as reference
from ...ops import plans
from ...ops.blocks.common import MOST_DIMS
from .. import _running
from .._checks import check_eps, check_floating, check_operand
from ._common import check_activation, check_rows, launch, memory_order, takes_kernel


def batch_norm(
    x: Tensor,
    norm: BatchNormState,
    dim: int = 1,
    *,
    activation: str | None = None,
    keep_strides: bool = True,
) -> Tensor:
    """`activation(BatchNorm(x))` with the channels in `dim`, so -1 needs no transposes.

    The result is stored as a permuted x is, or without `keep_strides` is contiguous.
    """
    _check_state(norm)
    options = norm.training, norm.eps, dim, activation, keep_strides
    y, stats = plans.call(_fused_batch_norm, (x, *norm[:4]), *options)
    if y is None:
        y = reference.activate(reference.batch_norm(x, norm, dim), activation)
        return y if keep_strides else y.contiguous()
    if norm.training:
        _running.track(((norm, stats[:2]),), x.numel() // x.shape[dim], "cpu")
    return y


def _fused_batch_norm(
    x: Tensor,
    weight: Tensor | None,
    bias: Tensor | None,
    mean: Tensor | None,
    variance: Tensor | None,
    training: bool,
    eps: float,
    dim: int,
    activation: str | None,
    keep_strides: bool,
) -> tuple[Any, Any]:
    """The result and its statistics, or None for both if the call is left to PyTorch."""
    norm = BatchNormState(weight, bias, mean, variance, training=training, eps=eps)
    _check_channels(x, dim)
    dim %= x.dim()
    check_norm(norm, x.shape[dim], x.numel(), x)
    kind = check_activation(activation)
    if not takes_kernel("batch_norm", x, norm, dim, activation=activation):
        return None, None
    parameters = weight, bias, *((None, None) if norm._uses_batch() else (mean, variance))
    op = ops.blocks.norms.by_channel
    if x.dim() <= MOST_DIMS:
        order = memory_order(x) if keep_strides else ()
        return launch((x, *parameters), op, dim, float(eps), kind, order)
    merged = x.reshape(math.prod(x.shape[:dim]), x.shape[dim], -1)
    y, stats = launch((merged, *parameters), op, 1, float(eps), kind, ())
    return y.view(x.shape), stats


def layer_norm(
    x: Tensor, weight: Tensor | None = None, bias: Tensor | None = None, eps: float = 1e-5
) -> Tensor:
    """`LayerNorm` over the last dimension."""
    return plans.call(_layer_norm, (x, weight, bias), eps)


def _layer_norm(x: Tensor, weight: Tensor | None, bias: Tensor | None, eps: float) -> Tensor:
    operands = x, weight, bias
    width = check_rows(x)
    check_operand("weight", weight, (width,), x)
    check_operand("bias", bias, (width,), x)
    check_eps(eps)
    if not takes_kernel("layer_norm", *operands):
        return reference.layer_norm(x, weight, bias, eps)
    return launch(operands, ops.blocks.norms.by_row, width, float(eps))


def _check_state(norm: BatchNormState) -> None:
    if not isinstance(norm, BatchNormState):
        raise TypeError(f"norm must be a BatchNormState, not {type(norm).__name__}.")


def _check_channels(x: Tensor, dim: int) -> None:
    check_floating("x", x)
    if x.dim() < 2 or not isinstance(dim, int) or not -x.dim() <= dim < x.dim():
        raise ValueError(
            f"x must have a batch dimension and channels in dim={dim!r}, but its shape is "
            f"{list(x.shape)}."
        )


def check_norm(norm: BatchNormState, channels: int, values: int, x: Tensor) -> None:
    """For a norm over `values` values in all, in a call whose input is `x`."""
    _check_state(norm)
    for name in ("weight", "bias", "running_mean", "running_var"):
        check_operand(f"The BatchNorm {name}", getattr(norm, name), (channels,), x)
    check_eps(norm.eps)
    if (norm.running_mean is None) != (norm.running_var is None):
        raise ValueError("Give both running_mean and running_var, or neither.")
    if norm._uses_batch() and values == channels:
        raise ValueError(
            f"Expected more than 1 value per channel when training, got input size "
            f"{list(x.shape)}: use a larger batch, or call .eval()."
        )
    if norm._uses_batch() and norm.eps == 0:
        raise ValueError("BatchNorm needs a positive eps to use batch statistics, such as 1e-5.")
