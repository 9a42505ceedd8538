"""A depthwise convolution, with the batch norm and the activation that may follow it."""

import torch
from torch import Tensor

from ..backends.limits import wants_gradient
from ..backends.reference import depthwise_conv1d as reference
from ..backends.reference.batch_norm import BatchNormState
from ..ops import depthwise_conv1d as ops
from ..ops.core import call_cache
from ._batch_norm import batch_norm, check_norm
from ._checks import check_activation, check_layout, check_operand, check_positive
from ._dispatch import dispatch
from ._dropout import dropout
from ._operands import autocast_dtype, contiguous_float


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
    """`activation(norm(conv(x)))`, with one filter for each channel.

    Without autograd, a frozen norm is folded into the filters, so all three take one pass.

    Args:
        x: `[N, C, W]`.
        weight: `[C, 1, K]`, as in `Conv1d(C, C, K, groups=C)`.
        bias: `[C]`, or None.
        stride: The steps from one output to the next.
        padding: The number of zeros at each end, or `(left, right)`.
        dilation: The steps from one tap to the next.
        norm: A batch norm over the C channels, or None.
        activation: "gelu", "relu" or None.

    Returns:
        `[N, C, steps]`, with as many steps as `Conv1d` would give.

    Raises:
        TypeError: An operand is not a floating-point tensor, or a setting has the wrong type.
        ValueError: The shapes or devices disagree, the filter is wider than the padded input, or a
            setting is out of range.
    """
    if norm is None:
        return call_cache.call(
            _depthwise, (x, weight, bias), stride, padding, dilation, None, activation
        )
    # The norm is a cached call of its own.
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
    steps = ops.output_steps(width, taps, stride, dilation, left, right)
    if norm is not None:
        check_norm(norm, channels, rows * steps, x)

    def norm_and_activate(y: Tensor) -> Tensor:
        if norm is None:
            return dropout(y, 0.0, activation=activation)
        return batch_norm(y, norm, activation=activation)

    def fused(backend: str) -> Tensor:
        def convolve(weight: Tensor, bias: Tensor | None, kind: int) -> Tensor:
            parameters = contiguous_float(weight), contiguous_float(bias)
            settings = stride, dilation, left, kind, right, autocast_dtype(x) or x.dtype
            return ops.depthwise_conv1d(x, *parameters, *settings, backend)

        tensors = x, weight, bias, *(() if norm is None else norm[:4])
        if wants_gradient(*tensors) or (norm is not None and norm._uses_batch()):
            return norm_and_activate(convolve(weight, bias, check_activation(None)))
        filters = (weight, bias) if norm is None else _folded(weight, bias, norm)
        return convolve(*filters, kind)

    def unfused() -> Tensor:
        y = reference.depthwise_conv1d(x, weight, bias, stride, (left, right), dilation)
        return norm_and_activate(y)

    arguments = x, weight, bias, stride, (left, right), dilation
    return dispatch(fused, unfused, "depthwise_conv1d", *arguments, norm=norm)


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
