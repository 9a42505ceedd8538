"""Depthwise and grouped pointwise convolutions."""

import torch
from torch import Tensor

from ... import ops
from ...backends.limits import wants_gradient
from ...backends.reference import BatchNormState
from ...backends.reference import blocks as reference
from ...ops import plans
from ...ops.blocks.convolution import output_steps
from .._checks import check_layout, check_operand, check_positive
from .._dispatch import autocast_dtype
from ._common import check_activation, launch, takes_kernel
from ._dropout import dropout
from ._norms import batch_norm, check_norm


def depthwise_conv1d(
    x: Tensor,
    weight: Tensor,
    bias: Tensor | None = None,
    stride: int = 1,
    padding: int | tuple[int, int] = 0,
    dilation: int = 1,
    *,
    norm: BatchNormState | None = None,
    activation: str | None = None,
) -> Tensor:
    """`activation(norm(conv(x)))` on `[N, C, W]`, with a `[C, 1, K]` weight: one filter a channel.

    `padding` is the number of zeros at each end, or `(left, right)`.
    """
    if norm is None:
        return plans.call(
            _depthwise, (x, weight, bias), stride, padding, dilation, None, activation
        )
    return _depthwise(x, weight, bias, stride, padding, dilation, norm, activation)


def _depthwise(
    x: Tensor,
    weight: Tensor,
    bias: Tensor | None,
    stride: int,
    padding: int | tuple[int, int],
    dilation: int,
    norm: BatchNormState | None,
    activation: str | None,
) -> Tensor:
    check_layout("x", x, 3, "[rows, channels, width]")
    check_layout("weight", weight, 3, "[channels, 1, kernel_size]")
    (rows, channels, width), taps = x.shape, weight.shape[2]
    check_positive(
        channels=channels, width=width, kernel_size=taps, stride=stride, dilation=dilation
    )
    check_operand("weight", weight, (channels, 1, taps), x)
    check_operand("bias", bias, (channels,), x)
    kind = check_activation(activation)
    left, right = _both_ends(padding)
    span = dilation * (taps - 1) + 1
    if span > left + width + right:
        raise ValueError(
            f"The kernel spans {span} steps, but the padded input has {left + width + right}: "
            "use more padding or a longer input."
        )
    steps = output_steps(width, taps, stride, dilation, left, right)
    if norm is not None:
        check_norm(norm, channels, rows * channels * steps, x)
    tensors = x, weight, bias, *(() if norm is None else norm[:4])
    if takes_kernel("depthwise_conv1d", *tensors):
        at_once = not wants_gradient(*tensors) and (norm is None or not norm._uses_batch())
        if at_once and norm is not None:
            weight, bias = _folded(weight, bias, norm)
        settings = stride, dilation, left, kind if at_once else 0, right
        dtype = autocast_dtype(x) or x.dtype
        y = launch((x, weight, bias), ops.blocks.convolution.depthwise, *settings, dtype)
        if at_once:
            return y
    else:
        y = reference.depthwise_conv1d(x, weight, bias, stride, (left, right), dilation)
    if norm is None:
        return dropout(y, 0.0, activation=activation)
    return batch_norm(y, norm, activation=activation)


def pointwise_conv1d(
    x: Tensor, weight: Tensor, bias: Tensor | None = None, groups: int = 1
) -> Tensor:
    """`Conv1d` with a kernel of one step, on `[N, C, W]`. The weight is `[out, C / groups, 1]`."""
    return plans.call(_pointwise, (x, weight, bias), groups)


def _pointwise(x: Tensor, weight: Tensor, bias: Tensor | None, groups: int) -> Tensor:
    operands = x, weight, bias
    check_layout("x", x, 3, "[rows, channels, width]")
    check_layout("weight", weight, 3, "[out_channels, channels / groups, 1]")
    (_, channels, width), out = x.shape, weight.shape[0]
    check_positive(channels=channels, width=width, out_channels=out, groups=groups)
    if channels % groups or out % groups:
        raise ValueError(
            f"groups={groups} must divide both the {channels} input channels and the {out} "
            "output channels."
        )
    check_operand("weight", weight, (out, channels // groups, 1), x)
    check_operand("bias", bias, (out,), x)
    if not takes_kernel("pointwise_conv1d", *operands, groups):
        return reference.pointwise_conv1d(x, weight, bias, groups)
    return launch(operands, ops.blocks.convolution.pointwise, autocast_dtype(x) or x.dtype)


def _folded(weight: Tensor, bias: Tensor | None, norm: BatchNormState) -> tuple[Tensor, Tensor]:
    """The filters that also apply a frozen norm."""
    assert norm.running_mean is not None and norm.running_var is not None
    mean, scale = norm.running_mean.float(), torch.rsqrt(norm.running_var.float() + norm.eps)
    if norm.weight is not None:
        scale = scale * norm.weight.float()
    shift = scale * (-mean if bias is None else bias - mean)
    return weight * scale.view(-1, 1, 1), shift if norm.bias is None else shift + norm.bias.float()


def _both_ends(padding: int | tuple[int, int]) -> tuple[int, int]:
    ends = tuple(padding) if isinstance(padding, (tuple, list)) else (padding, padding)
    if len(ends) != 2 or not all(isinstance(end, int) and end >= 0 for end in ends):
        raise ValueError(
            f"padding must be a count of zeros, or a (left, right) pair of them, not {padding!r}."
        )
    return ends[0], ends[1]
