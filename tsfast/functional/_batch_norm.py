"""Batch norm with the channels in any dimension."""

import math
from typing import Any

from torch import Tensor

from ..backends.reference import batch_norm as reference
from ..backends.reference.batch_norm import BatchNormState
from ..backends.reference.dropout import activate
from ..ops import batch_norm as ops
from ..ops.core import call_cache, recording
from ..ops.core.arguments import MOST_DIMS
from . import _running_stats
from ._checks import check_activation, check_eps, check_floating, check_operand
from ._dispatch import dispatch
from ._operands import contiguous_float, memory_order

NORM_TENSORS = 5
"""A `BatchNormState` starts with so many tensors. The call cache takes them as operands."""


def batch_norm(
    x: Tensor,
    norm: BatchNormState,
    dim: int = 1,
    *,
    activation: str | None = None,
    keep_strides: bool = True,
) -> Tensor:
    """`activation(BatchNorm(x))`, with the channels in any dimension.

    Args:
        x: Of two or more dimensions.
        norm: The norm's tensors and settings. In training, its running statistics are updated.
        dim: The dimension of the channels. With -1, `[B, tokens, C]` needs no transposes.
        activation: "gelu", "relu" or None.
        keep_strides: Store the result as a permuted x is. Otherwise it is contiguous.

    Returns:
        A tensor of x's shape and dtype.

    Raises:
        TypeError: An operand is not a floating-point tensor, or `norm` is no `BatchNormState`.
        ValueError: The shapes or devices disagree, a setting is out of range, or batch statistics
            would come from one value.
    """
    check_state(norm)
    settings = norm[NORM_TENSORS:], dim, activation, keep_strides
    return call_cache.call(_batch_norm, (x, *norm[:NORM_TENSORS]), *settings)


def _batch_norm(x: Tensor, *rest: Any) -> Tensor:
    *norm_tensors, norm_settings, dim, activation, keep_strides = rest
    norm = BatchNormState(*norm_tensors, *norm_settings)
    _check_channels(x, dim)
    dim %= x.dim()
    values = math.prod(x.shape[:dim]) * math.prod(x.shape[dim + 1 :])
    check_norm(norm, x.shape[dim], values, x)
    kind = check_activation(activation)

    def fused(backend: str) -> Tensor:
        frozen = (None, None) if norm._uses_batch() else (norm.running_mean, norm.running_var)
        parameters = map(contiguous_float, (norm.weight, norm.bias, *frozen))
        if x.dim() <= MOST_DIMS:
            order = memory_order(x) if keep_strides else ()
            y, stats = ops.batch_norm(x, *parameters, dim, float(norm.eps), kind, order, backend)
        else:
            merged = x.reshape(math.prod(x.shape[:dim]), x.shape[dim], -1)
            y, stats = ops.batch_norm(merged, *parameters, 1, float(norm.eps), kind, (), backend)
            y = y.view(x.shape)
        if norm.training:
            batch = recording.step(_mean_and_variance, stats)
            _running_stats.update(((norm, batch),), values, backend)
        return y

    def unfused() -> Tensor:
        y = activate(reference.batch_norm(x, norm, dim), activation)
        return y if keep_strides else y.contiguous()

    return dispatch(fused, unfused, "batch_norm", x, norm, dim, activation=activation)


def _mean_and_variance(stats: Tensor) -> Tensor:
    return stats[:2]


def check_state(norm: BatchNormState) -> None:
    if not isinstance(norm, BatchNormState):
        raise TypeError(f"A norm must be a BatchNormState, not {type(norm).__name__}.")


def _check_channels(x: Tensor, dim: int) -> None:
    check_floating("x", x)
    if x.dim() < 2 or not isinstance(dim, int) or not -x.dim() <= dim < x.dim():
        raise ValueError(
            f"x must have a batch dimension and channels in dim={dim!r}, but its shape is "
            f"{list(x.shape)}."
        )


def check_norm(norm: BatchNormState, channels: int, values: int, x: Tensor) -> None:
    """For a norm over so many `values` in each channel, in a call whose input is `x`."""
    check_state(norm)
    for name in ("weight", "bias", "running_mean", "running_var"):
        check_operand(f"The BatchNorm {name}", getattr(norm, name), (channels,), x)
    check_eps(norm.eps)
    if (norm.running_mean is None) != (norm.running_var is None):
        raise ValueError("Give both running_mean and running_var, or neither.")
    if norm._uses_batch() and (values == 1 or channels == 0):
        raise ValueError(
            f"Expected more than 1 value per channel when training, got input size "
            f"{list(x.shape)}: use a larger batch, or call .eval()."
        )
    if norm._uses_batch() and norm.eps == 0:
        raise ValueError("BatchNorm needs a positive eps to use batch statistics, such as 1e-5.")
