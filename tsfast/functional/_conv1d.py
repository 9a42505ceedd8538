"""A convolution of stride 1. It is private: its rule vouches for the shapes."""

from torch import Tensor

from ..backends.reference import conv1d as reference
from ..ops import conv1d as ops
from ..ops.core import call_cache
from ._dispatch import dispatch
from ._operands import autocast_dtype, contiguous_float


def conv1d(
    x: Tensor, weight: Tensor, bias: Tensor | None, padding: tuple[int, int], dilation: int
) -> Tensor:
    """`Conv1d` with `(left, right)` zeros around x. The groups follow from the weight's shape."""
    return call_cache.call(_conv1d, (x, weight, bias), padding, dilation)


def _conv1d(
    x: Tensor, weight: Tensor, bias: Tensor | None, padding: tuple[int, int], dilation: int
) -> Tensor:
    def fused(backend: str) -> Tensor:
        parameters = contiguous_float(weight), contiguous_float(bias)
        return ops.conv1d(x, *parameters, dilation, *padding, autocast_dtype(x) or x.dtype, backend)

    def unfused() -> Tensor:
        return reference.conv1d(x, weight, bias, padding, dilation)

    return dispatch(fused, unfused, "conv1d", x, weight, bias, padding, dilation)
