"""The PatchMixer block."""

from typing import Any

import torch
from torch import Tensor

from ..backends.limits import wants_gradient
from ..backends.reference import patch_mixer as reference
from ..backends.reference.batch_norm import BatchNormState
from ..ops import patch_mixer as ops
from ..ops.core import call_cache, recording
from . import _running_stats
from ._batch_norm import NORM_TENSORS, check_norm, check_state
from ._checks import check_layout, check_operand
from ._dispatch import dispatch
from ._operands import autocast_dtype, contiguous_float


def patch_mixer(
    x: Tensor,
    depthwise_weight: Tensor,
    depthwise_bias: Tensor | None,
    norm1: BatchNormState,
    pointwise_weight: Tensor,
    pointwise_bias: Tensor | None,
    norm2: BatchNormState,
) -> Tensor:
    """The PatchMixer block: `h = x + norm1(gelu(depthwise(x)))`, then `norm2(gelu(pointwise(h)))`.

    Args:
        x: `[N, dim, W]`. In PatchMixer, `dim` is the number of patches and W is `d_model`.
        depthwise_weight: `[dim, 1, K]`, as in `Conv1d(dim, dim, K, groups=dim, padding="same")`.
        depthwise_bias: `[dim]`, or None.
        norm1: The batch norm over `dim` channels. In training, its running statistics are updated.
        pointwise_weight: `[out, dim, 1]`, as in `Conv1d(dim, out, 1)`.
        pointwise_bias: `[out]`, or None.
        norm2: The batch norm over `out` channels.

    Returns:
        `[N, out, W]`, in x's dtype or in autocast's.

    Raises:
        TypeError: An operand is not a floating-point tensor, or a norm is no `BatchNormState`.
        ValueError: The shapes or devices disagree, or batch statistics would come from one value.
    """
    check_state(norm1)
    check_state(norm2)
    convolutions = depthwise_weight, depthwise_bias, pointwise_weight, pointwise_bias
    operands = x, *convolutions, *norm1[:NORM_TENSORS], *norm2[:NORM_TENSORS]
    return call_cache.call(_mix, operands, norm1[NORM_TENSORS:], norm2[NORM_TENSORS:])


def _mix(
    x: Tensor,
    depthwise_weight: Tensor,
    depthwise_bias: Tensor | None,
    pointwise_weight: Tensor,
    pointwise_bias: Tensor | None,
    *norms: Any,
) -> Tensor:
    *tensors, settings1, settings2 = norms
    norm1 = BatchNormState(*tensors[:NORM_TENSORS], *settings1)
    norm2 = BatchNormState(*tensors[NORM_TENSORS:], *settings2)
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
    check_norm(norm1, dim, rows * width, x)
    check_norm(norm2, out, rows * width, x)
    dtype = autocast_dtype(x) or x.dtype
    learned = (
        *(depthwise_weight, depthwise_bias, norm1.weight, norm1.bias),
        *(pointwise_weight, pointwise_bias, norm2.weight, norm2.bias),
    )

    def fused(backend: str) -> Tensor:
        parameters = (
            contiguous_float(depthwise_weight),
            *_per_channel(x, dim, depthwise_bias, norm1),
            contiguous_float(pointwise_weight),
            *_per_channel(x, out, pointwise_bias, norm2),
        )
        need_z = wants_gradient(x, *learned)
        frozen = _running_stats.freeze(norm1, norm2, backend)
        settings = *frozen, float(norm1.eps), float(norm2.eps), need_z
        narrowed = x if x.dtype == dtype else recording.step(_converted, x, dtype)
        y, _, batch1, batch2 = ops.patch_mixer(narrowed, *parameters, *settings, backend)
        _running_stats.update(((norm1, batch1), (norm2, batch2)), rows * width, backend)
        return y

    def unfused() -> Tensor:
        return reference.patch_mixer(
            x, depthwise_weight, depthwise_bias, norm1, pointwise_weight, pointwise_bias, norm2
        ).to(dtype)

    running = norm1.running_mean, norm1.running_var, norm2.running_mean, norm2.running_var
    return dispatch(fused, unfused, "patch_mixer", x, *learned, *running)


def _converted(x: Tensor, dtype: torch.dtype) -> Tensor:
    return x.to(dtype)


def _per_channel(
    x: Tensor, channels: int, conv_bias: Tensor | None, norm: BatchNormState
) -> list[Tensor]:
    """The convolution's bias, gamma and beta, with neutral values for those that are absent."""
    return [
        x.new_full((channels,), neutral, dtype=torch.float32) if t is None else contiguous_float(t)
        for t, neutral in ((conv_bias, 0.0), (norm.weight, 1.0), (norm.bias, 0.0))
    ]
