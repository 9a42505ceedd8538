"""Patch embedding, alone or fused with RevIN."""

from numbers import Integral
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .. import backends, ops
from ..backends import reference
from ..backends.reference import RevINStats
from . import _shortcuts
from ._checks import check_dropout, check_layout, check_operand, check_positive, full_mask
from ._dispatch import autocast_dtype, dense_float, run
from ._revin import check_norm

Padding = str | tuple[int, int]


class _Normalization(NamedTuple):
    weight: Tensor | None = None
    bias: Tensor | None = None
    mask: Tensor | None = None
    eps: float = 0.0
    subtract_last: bool = False
    detach_stats: bool = True


_NO_NORMALIZATION = _Normalization()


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
    return _embed(x, None, weight, bias, position, stride, padding, dropout, training)[0]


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
    flags = bool(subtract_last), bool(detach_stats)
    norm = _Normalization(revin_weight, revin_bias, mask, eps, *flags)
    return _embed(x, norm, weight, bias, position, stride, padding, dropout, training)


def _embed(
    x: Tensor,
    norm: _Normalization | None,
    weight: Tensor,
    bias: Tensor | None,
    position: Tensor | None,
    stride: int,
    padding: Padding,
    dropout: float,
    training: bool,
) -> tuple[Tensor, Any]:
    revin = _NO_NORMALIZATION if norm is None else norm
    operands = x, revin.weight, revin.bias, weight, bias, position, revin.mask
    choices = None if norm is None else norm[3:], stride, padding, dropout, bool(training)
    key, repeat = _shortcuts.find("patch_embed", operands, *choices)
    if repeat:
        tokens, *stats = repeat(operands)
        return tokens, None if norm is None else RevINStats(*stats)
    check_layout("x", x, 3, "[batch, time, variables]")
    if norm is not None:
        check_norm(x, norm.weight, norm.bias, norm.eps)
    mask = full_mask(revin.mask, x)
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

    def fused(backend: str) -> tuple[Tensor, Any]:
        parameters = map(dense_float, (revin.weight, revin.bias, weight, bias, position))
        # Drawn on the device by torch's generator: checkpointing and CUDA graphs replay it.
        seed = torch.randint(2**62, (1,), device=x.device) if rate > 0 else None
        settings = stride, first, patches, rate, float(revin.eps)
        options = norm is not None, revin.subtract_last, not revin.detach_stats, dtype
        arguments = x, *parameters, mask, seed, *settings, *options, backend
        tokens, *stats = _shortcuts.call(key, operands, ops.patch_embed.embed, *arguments)
        return tokens, None if norm is None else RevINStats(*stats)

    def plain() -> tuple[Tensor, Any]:
        series, stats = x, None
        if norm is not None:
            series, stats = reference.revin_norm(x, norm.weight, norm.bias, mask, *norm[3:])
        tokens = reference.patch_embed(series, weight, bias, position, stride, first, patches)
        return (F.dropout(tokens, rate) if rate > 0 else tokens).to(dtype), stats

    return run(backends.choose(operands), fused, plain)
