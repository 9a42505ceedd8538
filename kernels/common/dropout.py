"""The counter-based dropout of `tsfast.backends.reference.dropout`, bit for bit."""

from typing import Any, NamedTuple

import triton
import triton.language as tl
from torch import Tensor


class Dropout(NamedTuple):
    seed: Any
    """Read on the device, so that each replay of a CUDA graph draws a new mask."""
    threshold: int
    scale: float


def describe_dropout(seed: Tensor | None, rate: float) -> Dropout | None:
    if seed is None:
        return None
    return Dropout(seed, int(rate * 2**24), 1 / (1 - rate) if rate < 1 else 0.0)


class Keys(NamedTuple):
    """The hash's two keys, which all elements of one token share."""

    offset: tl.tensor
    scramble: tl.tensor


@triton.jit
def _mix(h: tl.tensor, scramble: tl.tensor = 0) -> tl.tensor:
    """The hash of `h ^ scramble`. The first xor-shift is linear, so `scramble`'s is hoisted."""
    h = (h ^ (h >> 16) ^ (scramble ^ (scramble >> 16))) * 0x7FEB352D
    h = (h ^ (h >> 15)) * 0x846CA68B
    return h ^ (h >> 16)


@triton.jit
def keys_of(dropout: Dropout, series: tl.tensor, first: tl.tensor) -> Keys:
    """`first` is the token's offset among the `A * D` values of its series."""
    seed, series = tl.load(dropout.seed), series.to(tl.uint32)
    low, high = seed.to(tl.uint32), (seed >> 32).to(tl.uint32)
    offset = _mix(_mix(series ^ low) + high) + first.to(tl.uint32) * 0x9E3779B9
    return Keys(offset, _mix(_mix(series ^ high) - low))


@triton.jit
def _is_kept(
    dropout: Dropout, offset: tl.tensor, index: tl.tensor, scramble: tl.tensor
) -> tl.tensor:
    draw = _mix(index.to(tl.uint32) * 0x9E3779B9 + offset, scramble)
    # A rate of 1 wraps around and keeps everything, at a scale of 0.
    return draw >= tl.cast(dropout.threshold, tl.uint32) << 8


@triton.jit
def keep_mask(dropout: Dropout, keys: Keys, index: tl.tensor, FEATURES: tl.constexpr) -> tl.tensor:
    """The mask of the `index`-th block of each token's features."""
    offset = keys.offset + tl.cast(index * FEATURES, tl.uint32) * 0x9E3779B9
    return _is_kept(dropout, offset, tl.arange(0, FEATURES)[None, :], keys.scramble)


@triton.jit
def factors(dropout: Dropout, first: tl.tensor, index: tl.tensor) -> tl.tensor:
    """The scale, or 0, for elements `first + index` of a tensor that counts as one series."""
    keys = keys_of(dropout, tl.full((1, 1), 0, tl.uint32), first)
    return tl.where(_is_kept(dropout, keys.offset, index, keys.scramble), dropout.scale, 0.0)
