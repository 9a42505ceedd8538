"""A grouped convolution of one tap."""

from torch import Tensor

from ..backends.reference import conv1d as reference
from ..ops import conv1d as ops
from ..ops.core import call_cache
from ._checks import check_layout, check_operand, check_positive
from ._dispatch import dispatch
from ._operands import autocast_dtype, contiguous_float


def pointwise_conv1d(
    x: Tensor, weight: Tensor, bias: Tensor | None = None, groups: int = 1
) -> Tensor:
    """`Conv1d` with a kernel size of 1.

    Args:
        x: `[N, C, W]`.
        weight: `[out, C / groups, 1]`.
        bias: `[out]`, or None.
        groups: The number of groups of channels, each of which is mixed on its own.

    Returns:
        `[N, out, W]`.

    Raises:
        TypeError: An operand is not a floating-point tensor, or `groups` is not an integer.
        ValueError: The shapes or devices disagree, or `groups` does not divide C and `out`.
    """
    return call_cache.call(_pointwise, (x, weight, bias), groups)


def _pointwise(x: Tensor, weight: Tensor, bias: Tensor | None, groups: int) -> Tensor:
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

    def fused(backend: str) -> Tensor:
        parameters = contiguous_float(weight), contiguous_float(bias)
        return ops.conv1d(x, *parameters, 1, 0, 0, autocast_dtype(x) or x.dtype, backend)

    def unfused() -> Tensor:
        return reference.conv1d(x, weight, bias, (0, 0), 1)

    return dispatch(fused, unfused, "pointwise_conv1d", x, weight, bias, groups)
