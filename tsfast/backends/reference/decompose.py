"""Splits `[B, L, C]` series into a trend and what remains."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .precision import widen


class Decomposition(NamedTuple):
    """The two parts of a series, whose sum is the series.

    Attributes:
        remainder: `[B, L, C]`, what is left without the trend.
        trend: `[B, L, C]`, a moving or an exponential average over time.
    """

    remainder: Tensor
    trend: Tensor


def decompose(x: Tensor, kernel_size: int) -> Decomposition:
    # Not F.pad, which refuses some empty inputs and which autocast would widen.
    first = x[:, :1].expand(-1, (kernel_size - 1) // 2, -1)
    last = x[:, -1:].expand(-1, kernel_size // 2, -1)
    padded = torch.cat((first, x, last), 1).transpose(1, 2)
    trend = F.avg_pool1d(padded, kernel_size, stride=1).transpose(1, 2)
    return Decomposition(x - trend, trend)


def decompose_exponential(x: Tensor, alpha: float) -> Decomposition:
    """By doubling: after each round, every step holds twice as many terms of its sum."""
    series = widen(x)
    trend = torch.cat((series[:, :1], alpha * series[:, 1:]), 1)
    gap = 1
    while gap < x.shape[1]:
        later = torch.add(trend[:, gap:], trend[:, :-gap], alpha=(1 - alpha) ** gap)
        trend = torch.cat((trend[:, :gap], later), 1)
        gap *= 2
    return Decomposition((series - trend).to(x.dtype), trend.to(x.dtype))
