"""Pad, unfold and project `[B, L, C]` into `[B, C, A, D]`."""

import torch
import torch.nn.functional as F
from torch import Tensor

from .precision import cast, widen


def patch_embed(
    x: Tensor,
    weight: Tensor,
    bias: Tensor | None,
    position: Tensor | None,
    stride: int,
    first: int,
    patches: int,
) -> Tensor:
    """Patch `a` starts at step `first + a * stride`. Steps outside the series repeat its ends."""
    x = widen(x)
    starts = first + stride * torch.arange(patches, device=x.device)
    steps = starts[:, None] + torch.arange(weight.shape[1], device=x.device)
    unfolded = x.transpose(1, 2).index_select(2, steps.clamp(0, x.shape[1] - 1).flatten())
    unfolded = unfolded.reshape(x.shape[0], x.shape[2], patches, weight.shape[1])
    tokens = F.linear(unfolded, weight.to(x.dtype), cast(bias, x.dtype))
    return tokens if position is None else tokens + position.to(x.dtype)
