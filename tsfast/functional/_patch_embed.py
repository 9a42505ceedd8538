"""Patch embedding, alone or fused with RevIN."""

from numbers import Integral
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from .. import backends, ops
from ..backends import reference
from ..backends.reference import RevINStats
from ..ops import plans, tapes
from ._checks import check_dropout, check_layout, check_operand, check_positive, full_mask
from ._dispatch import autocast_dtype, dense_float, run
from ._revin import check_norm

Padding = str | tuple[int, int]
_Normalization = tuple[float, bool, bool]  # eps, subtract_last and detach_stats.


def padding_counts(padding: Padding, stride: int) -> tuple[int, int]:
    """How often the first and the last value are repeated."""
    if isinstance(padding, str):
        if padding in ("end", "none", "crop"):
            return 0, stride if padding == "end" else 0
    elif (
        isinstance(padding, (tuple, list))
        and len(padding) == 2
        and all(isinstance(count, (int, Integral)) and count >= 0 for count in padding)
    ):
        return int(padding[0]), int(padding[1])
    raise ValueError(
        f"padding must be 'end', 'none', 'crop' or two counts (left, right), not {padding!r}."
    )


def _geometry(length: int, patch_len: int, stride: int, padding: Padding) -> tuple[int, int]:
    """The step at which the first patch starts, and the number of patches."""
    left, right = padding_counts(padding, stride)
    spare = left + length + right - patch_len
    if spare < 0 or length < 1:
        raise ValueError(
            f"A series of {length} steps with padding {padding!r} holds no patch of {patch_len}: "
            "use a longer lookback, a shorter patch_len or more padding."
        )
    return spare % stride if padding == "crop" else -left, spare // stride + 1


def num_patches(length: int, patch_len: int, stride: int, padding: Padding = "end") -> int:
    """How many patches `patch_embed` cuts from a series of `length` steps."""
    check_positive(length=length, patch_len=patch_len, stride=stride)
    return _geometry(length, patch_len, stride, padding)[1]


def patch_embed(
    x: Tensor,
    weight: Tensor,
    bias: Tensor | None = None,
    position: Tensor | None = None,
    *,
    stride: int,
    padding: Padding = "end",
    dropout: float = 0.0,
    training: bool = True,
) -> Tensor:
    """Project the patches of `[B, L, C]` by `weight`, `[D, P]`, into tokens `[B, C, A, D]`.

    `position`, `[A, D]`, is added before dropout.
    """
    operands = x, None, None, weight, bias, position, None
    return embed(operands, None, stride, padding, dropout, training)[0]


def revin_patch_embed(
    x: Tensor,
    revin_weight: Tensor | None,
    revin_bias: Tensor | None,
    weight: Tensor,
    bias: Tensor | None = None,
    position: Tensor | None = None,
    mask: Tensor | None = None,
    *,
    stride: int,
    padding: Padding = "end",
    dropout: float = 0.0,
    training: bool = True,
    eps: float = 1e-5,
    subtract_last: bool = False,
    detach_stats: bool = True,
) -> tuple[Tensor, RevINStats]:
    """`revin_norm`, then `patch_embed`, without storing the normalised series."""
    operands = x, revin_weight, revin_bias, weight, bias, position, mask
    norm = eps, bool(subtract_last), bool(detach_stats)
    tokens, mean, stdev, last = embed(operands, norm, stride, padding, dropout, training)
    return tokens, RevINStats(mean, stdev, last)


def embed(
    operands: plans.Tensors,
    norm: _Normalization | None,
    stride: int,
    padding: Padding,
    dropout: float,
    training: bool,
) -> tuple[Any, ...]:
    """Either function for the layer, without the cost of keywords. The operands are `_embed`'s."""
    return plans.call(_embed, operands, norm, stride, padding, dropout, bool(training))


def _draw_seed(x: Tensor) -> Tensor:
    """On the device, by torch's generator: checkpointing repeats it, and a CUDA graph does not."""
    return torch.randint(2**62, (1,), device=x.device)


def _embed(
    x: Tensor,
    revin_weight: Tensor | None,
    revin_bias: Tensor | None,
    weight: Tensor,
    bias: Tensor | None,
    position: Tensor | None,
    mask: Tensor | None,
    norm: _Normalization | None,
    stride: int,
    padding: Padding,
    dropout: float,
    training: bool,
) -> tuple[Any, ...]:
    """The tokens, then RevIN's statistics if there are any."""
    operands = x, revin_weight, revin_bias, weight, bias, position, mask
    eps, subtract_last, detach_stats = norm or (0.0, False, True)
    check_layout("x", x, 3, "[batch, time, variables]")
    if norm is not None:
        check_norm(x, revin_weight, revin_bias, eps)
    mask = full_mask(mask, x)
    check_layout("weight", weight, 2, "[d_model, patch_len]")
    width, patch_len = weight.shape
    if weight.numel() == 0:
        raise ValueError(f"weight must not be empty, but its shape is {list(weight.shape)}.")
    check_positive(stride=stride)
    check_dropout(dropout)
    first, patches = _geometry(x.shape[1], patch_len, stride, padding)
    check_operand("weight", weight, weight.shape, x)
    check_operand("bias", bias, (width,), x)
    check_operand("position", position, (patches, width), x)
    rate = float(dropout) if training else 0.0
    dtype = autocast_dtype(x) or x.dtype

    def fused(backend: str) -> tuple[Any, ...]:
        parameters = map(dense_float, (revin_weight, revin_bias, weight, bias, position))
        seed = tapes.step(_draw_seed, x) if rate > 0 else None
        settings = stride, first, patches, rate, float(eps)
        options = norm is not None, subtract_last, not detach_stats, dtype
        return ops.patch_embed.embed(x, *parameters, mask, seed, *settings, *options, backend)

    def plain() -> tuple[Any, ...]:
        series = x
        stats: tuple[Any, ...] = ()
        if norm is not None:
            series, stats = reference.revin_norm(x, revin_weight, revin_bias, mask, *norm)
        tokens = reference.patch_embed(series, weight, bias, position, stride, first, patches)
        return (F.dropout(tokens, rate) if rate > 0 else tokens).to(dtype), *stats

    return run(backends.worth_running("patch_embed", *operands)[0], fused, plain)
