"""The activations of `tsfast.backends.reference.dropout`, by their positions there."""

import triton
import triton.language as tl

from .gelu import gelu

_RELU, _GELU = tl.constexpr(1), tl.constexpr(2)


@triton.jit
def activate(
    u: tl.tensor, ACTIVATION: tl.constexpr, STORAGE: tl.constexpr
) -> tuple[tl.tensor, tl.tensor]:
    """The value and the slope, for results stored as `STORAGE`."""
    if ACTIVATION == _GELU:
        value, slope = gelu(u, STORAGE)
    elif ACTIVATION == _RELU:
        value, slope = tl.where(u <= 0, 0.0, u), tl.where(u <= 0, 0.0, 1.0)
    else:
        value, slope = u, tl.full(u.shape, 1, tl.float32)
    return value, slope


@triton.jit
def activation_backward(
    grad: tl.tensor, u: tl.tensor, ACTIVATION: tl.constexpr, STORAGE: tl.constexpr
) -> tl.tensor:
    """The gradient of `u`. A ReLU selects, so that it stops a gradient that is not finite too."""
    if ACTIVATION == _RELU:
        grad = tl.where(u <= 0, 0.0, grad)
    else:
        grad *= activate(u, ACTIVATION, STORAGE)[1]
    return grad
