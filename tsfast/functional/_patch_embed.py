"""Patch embedding, alone or fused with RevIN."""

from numbers import Integral
from typing import Any

import torch.nn.functional as F
from torch import Tensor

from ..backends.reference import patch_embed as reference
from ..backends.reference.revin import RevINStats, revin_norm
from ..ops import patch_embed as ops
from ..ops.core import call_cache
from ..ops.core.autograd import Tensors
from ._checks import check_dropout, check_layout, check_operand, check_positive, full_mask
from ._dispatch import dispatch
from ._operands import autocast_dtype, contiguous_float, dropout_draws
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
    """How many patches `patch_embed` cuts from a series.

    Args:
        length: The series' number of steps.
        patch_len: The steps in a patch.
        stride: The steps from the start of one patch to the next.
        padding: As for `patch_embed`.

    Returns:
        A, the size of the tokens' third dimension. It is `(padded - patch_len) // stride + 1`,
        where `padded` is the length with its padding.

    Raises:
        TypeError: A size is not an integer.
        ValueError: A size is under 1, the padding is unknown, or no patch fits.
    """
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
    stock_mask: bool = False,
) -> Tensor:
    """Cut each variable's series into patches, and project each patch to a token.

    Args:
        x: `[B, L, C]`.
        weight: `[D, P]`, as in `nn.Linear(P, D)`. P is the length of a patch.
        bias: `[D]`, or None.
        position: `[A, D]`, added to every series' tokens before dropout. `num_patches` gives A.
        stride: The steps from the start of one patch to the next.
        padding: "end" repeats the last value `stride` times. "none" loses the newest steps that
            fill no patch, and "crop" the oldest. `(left, right)` repeats the ends so many times.
        dropout: The share of the tokens' elements to drop. A kernel's mask follows
            `torch.manual_seed`, but by default is not torch's own.
        training: Whether dropout applies.
        stock_mask: As for `dropout`.

    Returns:
        The tokens, `[B, C, A, D]`, in x's dtype or in autocast's.

    Raises:
        TypeError: An operand is not a floating-point tensor, or `stride` is not an integer.
        ValueError: The shapes or devices disagree, no patch fits, or a setting is out of range.

    Examples:
        >>> x, weight = torch.randn(8, 96, 7), torch.randn(32, 16)
        >>> tsfast.functional.patch_embed(x, weight, stride=8).shape
        torch.Size([8, 7, 12, 32])
    """
    operands = x, None, None, weight, bias, position, None
    return embed(operands, None, stride, padding, dropout, training, stock_mask)[0]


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
    """`revin_norm`, then `patch_embed`, without storing the normalised series.

    Args:
        x: `[B, L, C]`.
        revin_weight: RevIN's `[C]` weight, or None.
        revin_bias: RevIN's `[C]` bias, or None.
        weight: The projection's `[D, P]` weight.
        bias: Its `[D]` bias, or None.
        position: `[A, D]`, or None.
        mask: True where a value of x counts, as for `revin_norm`.
        stride: As for `patch_embed`.
        padding: As for `patch_embed`.
        dropout: As for `patch_embed`.
        training: Whether dropout applies.
        eps: As for `revin_norm`.
        subtract_last: As for `revin_norm`.
        detach_stats: As for `revin_norm`.

    Returns:
        The tokens, `[B, C, A, D]`, and the statistics for `revin_denorm`.

    Raises:
        TypeError: An operand is not a floating-point tensor, or `stride` is not an integer.
        ValueError: The shapes or devices disagree, no patch fits, or a setting is out of range.
    """
    operands = x, revin_weight, revin_bias, weight, bias, position, mask
    norm = eps, bool(subtract_last), bool(detach_stats)
    tokens, mean, stdev, last = embed(operands, norm, stride, padding, dropout, training)
    return tokens, RevINStats(mean, stdev, last)


def embed(
    operands: Tensors,
    norm: _Normalization | None,
    stride: int,
    padding: Padding,
    dropout: float,
    training: bool,
    stock_mask: bool = False,
) -> tuple[Any, ...]:
    """The layer's way into both functions, which spares their keywords. See `_embed`."""
    settings = norm, stride, padding, dropout, bool(training), bool(stock_mask)
    return call_cache.call(_embed, operands, *settings)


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
    stock_mask: bool,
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
        parameters = map(contiguous_float, (revin_weight, revin_bias, weight, bias, position))
        draws = dropout_draws(x, rate, stock_mask, (x.shape[0], x.shape[2], patches, width))
        settings = stride, first, patches, rate, float(eps)
        options = norm is not None, subtract_last, not detach_stats, dtype
        return ops.patch_embed(x, *parameters, mask, draws, *settings, *options, backend)

    def unfused() -> tuple[Any, ...]:
        series = x
        stats: tuple[Any, ...] = ()
        if norm is not None:
            series, stats = revin_norm(x, revin_weight, revin_bias, mask, *norm)
        tokens = reference.patch_embed(series, weight, bias, position, stride, first, patches)
        return (F.dropout(tokens, rate) if rate > 0 else tokens).to(dtype), *stats

    return dispatch(fused, unfused, "patch_embed", *operands, stock_mask=stock_mask and rate > 0)
