"""Dropout after an activation, with the masks that its kernels apply.

A kernel's `draws` are a stock mask (see `stock_masks.py`), or a seed of one int64. With a seed, a
draw is a hash of it and the element's place, so backward regenerates the mask and all back ends
agree on it. That arithmetic is unsigned 32-bit, held here in int64.
"""

import math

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
    draws: Tensor | None = None,
) -> Tensor:
    y = activate(x, activation)
    if draws is not None:
        y = y * dropout_factors(draws, (1, 1, 1, y.numel()), rate).view(y.shape).to(y.dtype)
    elif rate > 0:
        y = F.dropout(y, rate)
    return y if residual is None else residual + y


def _mix(h: Tensor) -> Tensor:
    """A bijective hash with the constants of Chris Wellons's lowbias32."""
    h = h & _LOW_32
    h = ((h ^ (h >> 16)) * 0x7FEB352D) & _LOW_32
    h = ((h ^ (h >> 15)) * 0x846CA68B) & _LOW_32
    return h ^ (h >> 16)


def is_mask(draws: Tensor | None) -> bool:
    return draws is not None and draws.numel() > 1


def dropout_factors(draws: Tensor, shape: tuple[int, ...], rate: float) -> Tensor:
    """What multiplies each element of `[B, C, A, D]` tokens: 0 or `1 / (1 - rate)`."""
    kept = _unpacked(draws, math.prod(shape)) if is_mask(draws) else _hashed(draws, shape, rate)
    return kept.reshape(shape) * (1 / (1 - rate) if rate < 1 else 0.0)


def _unpacked(mask: Tensor, count: int) -> Tensor:
    bits = 1 << torch.arange(8, dtype=torch.uint8, device=mask.device)
    return (mask.view(torch.uint8)[:, None] & bits).flatten()[:count] != 0


def _hashed(seed: Tensor, shape: tuple[int, ...], rate: float) -> Tensor:
    batch, variables, patches, width = shape
    low, high = seed & _LOW_32, (seed >> 32) & _LOW_32
    series = torch.arange(batch * variables, device=seed.device)[:, None]
    # Two keys, so that no series' stream is a shifted copy of another's.
    offset = _mix(_mix(series ^ low) + high)
    scramble = _mix(_mix(series ^ high) - low)
    element = torch.arange(patches * width, device=seed.device)
    draw = _mix((element * 0x9E3779B9 + offset) ^ scramble) >> 8
    return draw >= int(rate * 2**24)
