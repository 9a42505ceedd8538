"""The depthwise-pointwise mixing block on `[N, dim, W]`."""

import torch
import torch.nn.functional as F
from torch import Tensor

from .batch_norm import BatchNormState
from .precision import cast, widen


def _frozen_norm(
    h: Tensor, mean: Tensor, var: Tensor, weight: Tensor | None, bias: Tensor | None, eps: float
) -> Tensor:
    """Written out, since torch 2.10's `batch_norm` takes no DTensor, nor an `eps` of 0."""
    scale = torch.rsqrt(var + eps) if weight is None else weight * torch.rsqrt(var + eps)
    out = (h - mean[:, None]) * scale[:, None]
    return out if bias is None else out + bias[:, None]


def _batch_norm(h: Tensor, norm: BatchNormState) -> Tensor:
    h = widen(h)
    momentum = norm.momentum or 0.0
    if norm.training and norm.num_batches_tracked is not None:
        norm.num_batches_tracked.add_(1)
        if norm.momentum is None:
            momentum = 1 / float(norm.num_batches_tracked)
    mean, var = cast(norm.running_mean, h.dtype), cast(norm.running_var, h.dtype)
    weight, bias = cast(norm.weight, h.dtype), cast(norm.bias, h.dtype)
    if not norm.training and mean is not None and var is not None:
        return _frozen_norm(h, mean, var, weight, bias, norm.eps)
    out = F.batch_norm(h, mean, var, weight, bias, True, momentum, norm.eps)
    for stored, updated in ((norm.running_mean, mean), (norm.running_var, var)):
        if norm.training and stored is not None and updated is not None and stored.dtype != h.dtype:
            stored.copy_(updated)
    return out


def patch_mixer(
    x: Tensor,
    depthwise_weight: Tensor,
    depthwise_bias: Tensor | None,
    norm1: BatchNormState,
    pointwise_weight: Tensor,
    pointwise_bias: Tensor | None,
    norm2: BatchNormState,
) -> Tensor:
    """The result is in the arithmetic dtype."""
    x = widen(x)
    dim, _, taps = depthwise_weight.shape
    # An even kernel needs one more zero on the right. torch 2.10's DTensor cannot `pad`.
    longer = x if taps % 2 else torch.cat((x, torch.zeros_like(x[..., :1])), 2)
    depthwise = depthwise_weight.to(x.dtype), cast(depthwise_bias, x.dtype)
    u = F.conv1d(longer, *depthwise, padding=(taps - 1) // 2, groups=dim)
    h = x + _batch_norm(F.gelu(u), norm1)
    z = F.conv1d(h, pointwise_weight.to(x.dtype), cast(pointwise_bias, x.dtype))
    return _batch_norm(F.gelu(z), norm2)
