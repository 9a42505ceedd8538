"""Reversible instance normalisation."""

import operator
from collections.abc import Sequence

import torch
from torch import Tensor

from .. import backends
from ..backends.reference import revin as reference
from ..backends.reference.revin import RevINStats
from ..ops import revin as ops
from ..ops.core import call_cache
from ..ops.core.autograd import Tensors
from ._checks import check_device, check_eps, check_floating, check_operand, full_mask
from ._dispatch import dispatch
from ._operands import autocast_dtype, contiguous_float

_Normalized = tuple[Tensor, Tensor, Tensor, Tensor | None]

_LAST_PER_POSITION = "subtract_last with several middle dimensions keeps a centre for each position"


def _check_series(name: str, x: Tensor) -> None:
    check_floating(name, x)
    if x.dim() < 3:
        raise ValueError(
            f"{name} must be [batch, time, ..., variables], but its shape is {list(x.shape)}: "
            f"for one variable, use {name}.unsqueeze(-1)."
        )


def check_norm(x: Tensor, weight: Tensor | None, bias: Tensor | None, eps: float) -> None:
    _check_series("x", x)
    if x.numel() == 0 and 0 in x.shape[1:-1]:
        raise ValueError(f"x has no time steps to take statistics of: shape {list(x.shape)}.")
    variables = x.shape[-1:]
    check_operand("The RevIN weight", weight, variables, x)
    check_operand("The RevIN bias", bias, variables, x)
    check_eps(eps)


def revin_norm(
    x: Tensor,
    weight: Tensor | None = None,
    bias: Tensor | None = None,
    mask: Tensor | None = None,
    *,
    eps: float = 1e-5,
    subtract_last: bool = False,
    detach_stats: bool = True,
) -> tuple[Tensor, RevINStats]:
    """Normalise each series to `(x - mean) / sqrt(variance + eps) * weight + bias`.

    Args:
        x: `[B, L, ..., C]`. The statistics are over all the middle dimensions, usually time.
        weight: `[C]`, or None for 1.
        bias: `[C]`, or None for 0.
        mask: True where a value counts. It has x's dimensions, and sizes of 1 are repeated. A
            masked place comes out as the bias, even if it holds NaN.
        eps: What is added to the biased variance.
        subtract_last: Subtract the last valid step instead of the mean.
        detach_stats: Let no gradient flow through the mean and the variance.

    Returns:
        The normalised series, in x's shape and dtype, and the statistics for `revin_denorm`. The
        series is stored as `[B, C, L]` if x is.

    Raises:
        TypeError: An operand is not a floating-point tensor.
        ValueError: x has no time steps, the shapes or devices disagree, or `eps` is negative.

    Examples:
        >>> x = 100 + torch.randn(8, 96, 7)
        >>> y, stats = tsfast.functional.revin_norm(x)
        >>> stats.mean.shape
        torch.Size([8, 1, 7])
        >>> torch.allclose(tsfast.functional.revin_denorm(y, stats), x)
        True
    """
    y, mean, stdev, last = normalize((x, weight, bias, mask), eps, subtract_last, detach_stats)
    return y, RevINStats(mean, stdev, last)


def normalize(
    operands: Tensors, eps: float, subtract_last: bool, detach_stats: bool
) -> _Normalized:
    """`revin_norm` of `x, weight, bias, mask` for the layer, which needs no RevINStats."""
    return call_cache.call(_norm, operands, eps, bool(subtract_last), bool(detach_stats))


def _norm(
    x: Tensor,
    weight: Tensor | None,
    bias: Tensor | None,
    mask: Tensor | None,
    eps: float,
    subtract_last: bool,
    detach_stats: bool,
) -> _Normalized:
    check_norm(x, weight, bias, eps)
    mask = full_mask(mask, x)

    def fused(backend: str) -> _Normalized:
        affine = contiguous_float(weight), contiguous_float(bias)
        attached = not detach_stats
        settings = float(eps), subtract_last, attached, backend
        if x.dim() == 3:
            return ops.revin_norm(x, *affine, mask, *settings)
        flat_mask = None if mask is None else mask.flatten(1, -2)
        y, mean, stdev, _ = ops.revin_norm(x.flatten(1, -2), *affine, flat_mask, *settings)
        shape = x.shape[0], *[1] * (x.dim() - 2), x.shape[-1]
        return y.reshape(x.shape), mean.view(shape), stdev.view(shape), None

    def unfused() -> _Normalized:
        y, stats = reference.revin_norm(x, weight, bias, mask, eps, subtract_last, detach_stats)
        return y.to(x.dtype), *stats

    obstacle = _LAST_PER_POSITION if subtract_last and x.dim() > 3 else None
    return dispatch(fused, unfused, "revin_norm", x, weight, bias, mask, obstacle=obstacle)


def revin_denorm(
    y: Tensor,
    stats: RevINStats,
    weight: Tensor | None = None,
    bias: Tensor | None = None,
    channels: Sequence[int] | Tensor | None = None,
    *,
    eps: float = 1e-5,
) -> Tensor:
    """Undo `revin_norm`: `(y - bias) / (weight + eps**2) * stats.stdev + stats.center`.

    Args:
        y: `[B, L, ..., C]`, such as a forecast. Its length may differ from the input's.
        stats: What `revin_norm` returned for this batch.
        weight: The `[C]` weight that `revin_norm` was given, if any.
        bias: Likewise its `[C]` bias.
        channels: For a `y` with fewer variables, the index of each among the input's.
        eps: Its square is added to a weight that is given, so that 0 does not divide.

    Returns:
        The series in its own units, in y's shape and dtype. Autocast widens a half dtype to
        float32. It is stored as `[B, C, L]` if y is.

    Raises:
        TypeError: An operand is not a floating-point tensor, `stats` is no `RevINStats`, or
            `channels` holds something other than integers.
        ValueError: The batches, the variables or the devices disagree, or `eps` is negative.
        IndexError: A channel is out of range.
    """
    if not isinstance(stats, RevINStats):
        raise TypeError(
            f"stats must be the RevINStats from revin_norm, not {type(stats).__name__}."
        )
    # Not `stats.center`: torch 2.10 cannot compile a named tuple's property.
    center = stats.mean if stats.last is None else stats.last
    return denormalize((y, center, stats.stdev, weight, bias), channels, eps)


def denormalize(operands: Tensors, channels: Sequence[int] | Tensor | None, eps: float) -> Tensor:
    """`revin_denorm` of `y, center, stdev, weight, bias` for the layer."""
    return call_cache.call(_denorm, operands, channels, eps)


def _denorm(
    y: Tensor,
    center: Tensor,
    stdev: Tensor,
    weight: Tensor | None,
    bias: Tensor | None,
    channels: Sequence[int] | Tensor | None,
    eps: float,
) -> Tensor:
    _check_series("y", y)
    check_eps(eps)
    _check_statistics(center, stdev, y)
    variables = stdev.shape[-1:]
    check_operand("The RevIN weight", weight, variables, y)
    check_operand("The RevIN bias", bias, variables, y)
    if channels is not None:
        picks = _checked_channels(channels, variables[0], y)
        center, stdev = _pick(center, picks), _pick(stdev, picks)
        weight = None if weight is None else _pick(weight, picks)
        bias = None if bias is None else _pick(bias, picks)
    if stdev.shape[-1] != y.shape[-1]:
        raise ValueError(
            f"y has {y.shape[-1]} variables, but the statistics to restore have {stdev.shape[-1]}: "
            "pass channels=[...] with one index for each variable of y."
        )
    dtype = y.dtype if autocast_dtype(y) is None else torch.float32
    if y.dim() != 3 or center.dim() != 3 or stdev.dim() != 3:
        center, stdev = _aligned(center, y), _aligned(stdev, y)

    def fused(backend: str) -> Tensor:
        rest = contiguous_float(weight), contiguous_float(bias), float(eps), dtype, backend
        if y.dim() == 3:
            return ops.revin_denorm(y, contiguous_float(center), contiguous_float(stdev), *rest)
        flat = contiguous_float(center.flatten(1, -2)), contiguous_float(stdev.flatten(1, -2))
        return ops.revin_denorm(y.flatten(1, -2), *flat, *rest).reshape(y.shape)

    def unfused() -> Tensor:
        return reference.revin_denorm(y, center, stdev, weight, bias, eps).to(dtype)

    obstacle = _LAST_PER_POSITION if center.shape != stdev.shape else None
    operands = y, (center, stdev), weight, bias
    return dispatch(fused, unfused, "revin_denorm", *operands, obstacle=obstacle)


def _check_statistics(center: Tensor, stdev: Tensor, y: Tensor) -> None:
    for statistic in (center, stdev):
        _check_series("stats", statistic)
        check_device("The RevIN statistics' tensor", statistic, y)
        if statistic.shape[0] != y.shape[0]:
            raise ValueError(
                f"y has a batch of {y.shape[0]}, but the statistics come from a batch of "
                f"{statistic.shape[0]}: normalise this batch's input first."
            )
        if statistic.shape[1] != 1 or statistic.shape[-1] != stdev.shape[-1]:
            raise ValueError(
                f"The statistics must be [batch, 1, variables] alike, not {list(center.shape)} "
                f"and {list(stdev.shape)}: pass those that revin_norm returned."
            )


def _aligned(statistic: Tensor, y: Tensor) -> Tensor:
    """The statistic with y's number of dimensions, so that batches cannot broadcast across."""
    middle = statistic.shape[2:-1]
    if all(size == 1 for size in middle):
        return statistic.reshape(y.shape[0], *[1] * (y.dim() - 2), y.shape[-1])
    if middle != y.shape[2:-1]:
        raise ValueError(
            f"y has shape {list(y.shape)}, but the last steps that were subtracted have "
            f"{list(statistic.shape)}: only the time dimension may differ."
        )
    return statistic


def _checked_channels(
    channels: Sequence[int] | Tensor, variables: int, y: Tensor
) -> list[int] | Tensor:
    is_index = isinstance(channels, Tensor) and channels.dtype in (torch.int64, torch.int32)
    if isinstance(channels, Tensor) and is_index and torch.compiler.is_compiling():
        return channels.to(y.device).flatten()
    values = channels.tolist() if hasattr(channels, "tolist") else channels
    try:
        listed = [values] if isinstance(values, int) else list(values)
        indices = [operator.index(index) for index in listed if not isinstance(index, bool)]
    except TypeError:
        listed, indices = [], []
    if not indices or len(indices) != len(listed):
        raise TypeError(f"channels must be integer indices, such as [0, 3], not {channels!r}.")
    for index in indices:
        if not -variables <= index < variables:
            raise IndexError(f"channels holds {index}, but there are only {variables} variables.")
    return [index % variables for index in indices]


def _pick(tensor: Tensor, picks: list[int] | Tensor) -> Tensor:
    if isinstance(picks, Tensor) or (
        tensor.is_cpu and len(picks) > 1 and backends.is_plain(tensor)
    ):
        return tensor[..., picks]
    # Slices need no index tensor, whose upload would stall a GPU and break graph capture.
    return torch.cat([tensor[..., index : index + 1] for index in picks], -1)
