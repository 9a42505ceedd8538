"""Reversible instance normalisation of `[B, ..., C]`."""

from typing import NamedTuple

import torch
from torch import Tensor

from .precision import widen


class RevINStats(NamedTuple):
    """What `revin_norm` removed from each series, and `revin_denorm` puts back.

    Attributes:
        mean: `[B, 1, ..., C]`, the mean of the valid steps.
        stdev: Of the same shape, `sqrt(biased variance + eps)`.
        last: The last valid step, if `subtract_last` was set. Otherwise None.
    """

    mean: Tensor
    stdev: Tensor
    last: Tensor | None = None

    @property
    def center(self) -> Tensor:
        """What was subtracted: `last` if there is one, or else `mean`."""
        return self.mean if self.last is None else self.last


def _average(x: Tensor, mask: Tensor | None) -> Tensor:
    middle = tuple(range(1, x.dim() - 1))
    if mask is None:
        return x.mean(middle, keepdim=True)
    count = mask.sum(middle, keepdim=True).clamp(min=1)
    return torch.where(mask, x, 0).sum(middle, keepdim=True) / count


def _last_valid(x: Tensor, mask: Tensor | None) -> Tensor:
    if mask is None:
        return x[:, -1:].clone()
    is_last = mask & (mask.cumsum(1) == mask.sum(1, keepdim=True))
    return torch.where(is_last, x, 0).sum(1, keepdim=True)


def revin_norm(
    x: Tensor,
    weight: Tensor | None,
    bias: Tensor | None,
    mask: Tensor | None,
    eps: float,
    subtract_last: bool,
    detach_stats: bool,
) -> tuple[Tensor, RevINStats]:
    """The result is in the arithmetic dtype. A masked place comes out as the bias."""
    x = widen(x) if mask is None else torch.where(mask, widen(x), 0)
    source = x.detach() if detach_stats else x
    # The second average recovers what the first lost to rounding under a large level.
    rough_mean = _average(source.detach(), mask)
    offset = source - rough_mean
    correction = _average(offset, mask)
    stdev = torch.sqrt(_average((offset - correction).square(), mask) + eps)
    stats = RevINStats(
        rough_mean + correction, stdev, _last_valid(x, mask) if subtract_last else None
    )
    y = (x - (stats.mean if stats.last is None else stats.last)) / stdev
    if mask is not None:
        y = torch.where(mask, y, 0)
    if weight is not None:
        y = y * weight.to(y.dtype)
    if bias is not None:
        y = y + bias.to(y.dtype)
    return y, stats


def revin_denorm(
    y: Tensor, center: Tensor, stdev: Tensor, weight: Tensor | None, bias: Tensor | None, eps: float
) -> Tensor:
    """The result is in the arithmetic dtype."""
    y = widen(y)
    if bias is not None:
        y = y - bias.to(y.dtype)
    if weight is not None:
        y = y / (weight.to(y.dtype) + eps**2)
    return y * stdev.to(y.dtype) + center.to(y.dtype)
