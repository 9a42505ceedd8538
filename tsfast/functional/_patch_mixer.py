"""The PatchMixer block."""

from typing import Any

import torch
from torch import Tensor

from .. import backends, ops
from ..backends import reference
from ..backends.reference import BatchNormState
from ..ops import plans, tapes
from . import _running
from ._checks import check_eps, check_layout, check_operand
from ._dispatch import autocast_dtype, dense_float, run

_TENSORS = 5  # The first fields of a BatchNormState.


def patch_mixer(
    x: Tensor,
    depthwise_weight: Tensor,
    depthwise_bias: Tensor | None,
    norm1: BatchNormState,
    pointwise_weight: Tensor,
    pointwise_bias: Tensor | None,
    norm2: BatchNormState,
) -> Tensor:
    """`h = x + norm1(gelu(depthwise(x)))`, then `norm2(gelu(pointwise(h)))`, on `[N, dim, W]`.

    The weights are those of `Conv1d`: `[dim, 1, K]` and `[out, dim, 1]`.
    """
    for norm in (norm1, norm2):
        if not isinstance(norm, BatchNormState):
            raise TypeError(f"Each norm must be a BatchNormState, not {type(norm).__name__}.")
    convolutions = depthwise_weight, depthwise_bias, pointwise_weight, pointwise_bias
    operands = x, *convolutions, *norm1[:_TENSORS], *norm2[:_TENSORS]
    return plans.call(_mix, operands, norm1[_TENSORS:], norm2[_TENSORS:])


def _mix(
    x: Tensor,
    depthwise_weight: Tensor,
    depthwise_bias: Tensor | None,
    pointwise_weight: Tensor,
    pointwise_bias: Tensor | None,
    *norms: Any,
) -> Tensor:
    *tensors, settings1, settings2 = norms
    norm1 = BatchNormState(*tensors[:_TENSORS], *settings1)
    norm2 = BatchNormState(*tensors[_TENSORS:], *settings2)
    check_layout("x", x, 3, "[rows, channels, width]")
    check_layout("depthwise_weight", depthwise_weight, 3, "[channels, 1, kernel_size]")
    check_layout("pointwise_weight", pointwise_weight, 3, "[out_channels, channels, 1]")
    rows, dim, width = x.shape
    out, taps = pointwise_weight.shape[0], depthwise_weight.shape[2]
    if 0 in (dim, width, out, taps):
        raise ValueError(
            f"Only the rows may be empty, but x is {list(x.shape)} and the weights are "
            f"{list(depthwise_weight.shape)} and {list(pointwise_weight.shape)}."
        )
    check_operand("depthwise_weight", depthwise_weight, (dim, 1, taps), x)
    check_operand("depthwise_bias", depthwise_bias, (dim,), x)
    check_operand("pointwise_weight", pointwise_weight, (out, dim, 1), x)
    check_operand("pointwise_bias", pointwise_bias, (out,), x)
    _check_norm(norm1, dim, x)
    _check_norm(norm2, out, x)
    dtype = autocast_dtype(x) or x.dtype
    learned = (
        *(depthwise_weight, depthwise_bias, norm1.weight, norm1.bias),
        *(pointwise_weight, pointwise_bias, norm2.weight, norm2.bias),
    )

    def fused(backend: str) -> Tensor:
        parameters = (
            dense_float(depthwise_weight),
            *_per_channel(x, dim, depthwise_bias, norm1),
            dense_float(pointwise_weight),
            *_per_channel(x, out, pointwise_bias, norm2),
        )
        need_z = torch.is_grad_enabled() and any(
            tensor is not None and tensor.requires_grad for tensor in (x, *learned)
        )
        frozen = _running.freeze(norm1, norm2, backend)
        settings = *frozen, float(norm1.eps), float(norm2.eps), need_z
        narrowed = x if x.dtype == dtype else tapes.step(_converted, x, dtype)
        y, _, batch1, batch2 = ops.patch_mixer.mix(narrowed, *parameters, *settings, backend)
        _running.track(((norm1, batch1), (norm2, batch2)), rows * width, backend)
        return y

    def plain() -> Tensor:
        return reference.patch_mixer(
            x, depthwise_weight, depthwise_bias, norm1, pointwise_weight, pointwise_bias, norm2
        ).to(dtype)

    running = norm1.running_mean, norm1.running_var, norm2.running_mean, norm2.running_var
    return run(backends.worth_running("patch_mixer", x, *learned, *running)[0], fused, plain)


def _converted(x: Tensor, dtype: torch.dtype) -> Tensor:
    return x.to(dtype)


def _check_norm(norm: BatchNormState, channels: int, x: Tensor) -> None:
    check_operand("The BatchNorm weight", norm.weight, (channels,), x)
    check_operand("The BatchNorm bias", norm.bias, (channels,), x)
    check_operand("running_mean", norm.running_mean, (channels,), x)
    check_operand("running_var", norm.running_var, (channels,), x)
    check_eps(norm.eps)
    if (norm.running_mean is None) != (norm.running_var is None):
        raise ValueError("Give both running_mean and running_var, or neither.")
    if norm._uses_batch() and x.shape[0] * x.shape[2] == 1:
        raise ValueError(
            f"Expected more than 1 value per channel when training, got input size "
            f"{list(x.shape)}: use a larger batch, or call .eval()."
        )
    if norm._uses_batch() and norm.eps == 0:
        raise ValueError("BatchNorm needs a positive eps to use batch statistics, such as 1e-5.")


def _per_channel(
    x: Tensor, channels: int, conv_bias: Tensor | None, norm: BatchNormState
) -> list[Tensor]:
    """The convolution's bias, gamma and beta, with neutral values for those that are absent."""
    return [
        x.new_full((channels,), neutral, dtype=torch.float32) if t is None else dense_float(t)
        for t, neutral in ((conv_bias, 0.0), (norm.weight, 1.0), (norm.bias, 0.0))
    ]
