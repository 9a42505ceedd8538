"""Dropout after an activation, and the counter-based generator that all its kernels use.

A draw depends on the seed and the element's place alone, so backward regenerates the mask and
all back ends agree on it. The arithmetic is unsigned 32-bit, held here in int64.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

# The kernels know each by its position.
ACTIVATIONS = (None, "relu", "gelu")

_LOW_32 = 0xFFFFFFFF


def activate(x: Tensor, activation: str | None) -> Tensor:
    if activation is None:
        return x
    return F.relu(x) if activation == "relu" else F.gelu(x)


def dropout(
    x: Tensor,
    rate: float,
    activation: str | None = None,
    residual: Tensor | None = None,
    seed: Tensor | None = None,
) -> Tensor:
    y = activate(x, activation)
    if seed is not None:
        y = y * dropout_factors(seed, (1, 1, 1, y.numel()), rate).view(y.shape).to(y.dtype)
    elif rate > 0:
        y = F.dropout(y, rate)
    return y if residual is None else residual + y


def _mix(h: Tensor) -> Tensor:
    """A bijective hash with the constants of Chris Wellons's lowbias32."""
    h = h & _LOW_32
    h = ((h ^ (h >> 16)) * 0x7FEB352D) & _LOW_32
    h = ((h ^ (h >> 15)) * 0x846CA68B) & _LOW_32
    return h ^ (h >> 16)


def dropout_factors(seed: Tensor, shape: tuple[int, ...], rate: float) -> Tensor:
    """What multiplies each element of `[B, C, A, D]` tokens: 0 or `1 / (1 - rate)`."""
    batch, variables, patches, width = shape
    low, high = seed & _LOW_32, (seed >> 32) & _LOW_32
    series = torch.arange(batch * variables, device=seed.device)[:, None]
    # Two keys, so that no series' stream is a shifted copy of another's.
    offset = _mix(_mix(series ^ low) + high)
    scramble = _mix(_mix(series ^ high) - low)
    element = torch.arange(patches * width, device=seed.device)
    draw = _mix((element * 0x9E3779B9 + offset) ^ scramble) >> 8
    keep = draw >= int(rate * 2**24)
    return keep.reshape(shape) * (1 / (1 - rate) if rate < 1 else 0.0)
