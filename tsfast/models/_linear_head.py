"""PatchMixer's linear head, folded into the embedding before it.

With no dropout between them, the two are one linear map of the patches, and a patch has far fewer
values than a token. So the head's weights are multiplied by the embedding's once for a batch.
"""

from typing import Any

import torch
from torch import Tensor, nn

from .. import backends, functional
from ..nn import PatchEmbed
from ..nn._base import is_bare
from . import _wide_linear

# Folding costs the head's work on `patch_len` series, in a narrow and so slower matmul.
_MIN_SERIES_PER_PATCH_LEN = 8
_MIN_EXPANSION = 4  # The least d_model / patch_len.


def should_fold(head: Any, embed: Any, x: Tensor) -> bool:
    """Whether folding is faster, bypasses no hook or wrapper, and stays in float32."""
    if not (is_bare(embed, PatchEmbed) and is_bare(head, nn.Sequential) and len(head) == 3):
        return False
    flatten, linear, _ = head
    if not (is_bare(flatten, nn.Flatten) and is_bare(linear, nn.Linear)):
        return False
    operands = x, embed.weight, embed.bias, linear.weight, linear.bias
    return (
        is_bare(embed.drop, nn.Dropout)
        and not (embed.drop.training and embed.drop.p > 0)
        and (flatten.start_dim, flatten.end_dim) == (-2, -1)
        and x.shape[0] * x.shape[2] >= _MIN_SERIES_PER_PATCH_LEN * embed.patch_len
        and embed.d_model >= _MIN_EXPANSION * embed.patch_len
        and x.is_cpu
        and not torch.is_autocast_enabled("cpu")
        and all(one is None or one.dtype == torch.float32 for one in operands)
        and backends.choose(operands) == "cpu"
    )


def folded_forward(head: Any, embed: Any, series: Tensor) -> Tensor:
    """`head(embed(series).flatten(0, 1))`, without the tokens."""
    _, linear, dropout = head
    identity = torch.eye(embed.weight.shape[1], dtype=series.dtype, device=series.device)
    patches = functional.patch_embed(series, identity, stride=embed.stride, padding=embed.padding)
    by_token = linear.weight.unflatten(1, (patches.shape[2], -1))
    weight = (by_token @ embed.weight).flatten(1)
    forecast = _wide_linear.linear(patches.flatten(2).flatten(0, 1), weight, linear.bias)
    if embed.bias is not None:
        forecast = forecast + by_token.sum(1) @ embed.bias
    return dropout(forecast)
