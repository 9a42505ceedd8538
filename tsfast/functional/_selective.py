"""The masked mean squared error, and selective learning."""

from typing import NamedTuple

import torch
from torch import Tensor

from .. import _compat, backends
from ..backends.reference import selective as reference
from ..ops import selective as ops
from ..ops.core import call_cache, recording
from ..ops.core.autograd import Tensors
from ._checks import (
    check_device,
    check_floating,
    check_layout,
    check_operand,
    check_ratio,
    full_mask,
)
from ._dispatch import dispatch

_Outputs = tuple[Tensor, Tensor, Tensor | None, Tensor | None]
_FOR_VALIDATION = "For validation, call the loss's eval() first."


class SelectiveResult(NamedTuple):
    """What `selective_mse` returns.

    Attributes:
        loss: The mean squared error, a scalar.
        kept: How many elements that is the mean of, an int64 scalar.
        keep: Which ones, as `[B, H, C]` booleans. None if nothing could be dropped.
        bad_start: Whether a window lay outside the table, as a scalar. None unless `start` could
            not be checked on the host.
    """

    loss: Tensor
    kept: Tensor
    keep: Tensor | None
    bad_start: Tensor | None = None


def check_residual(residual: str) -> None:
    if residual not in ("signed", "absolute"):
        raise ValueError(f"residual must be 'signed' or 'absolute', not {residual!r}.")


def _check_pair(prediction: Tensor, target: Tensor) -> None:
    check_floating("prediction", prediction)
    check_floating("target", target)
    check_operand("target", target, prediction.shape, prediction)


def _as_windows(tensor: Tensor) -> Tensor:
    if tensor.dim() == 3:
        return tensor
    if tensor.dim() > 3:
        return tensor.flatten(1, -2)
    if tensor.dim() == 2:
        return tensor.unsqueeze(-1)
    return tensor.reshape(1, -1, 1)


def masked_mse(prediction: Tensor, target: Tensor, mask: Tensor | None = None) -> Tensor:
    """The mean squared error over the places where `mask` is true.

    Args:
        prediction: Of any shape.
        target: Of the same shape.
        mask: True where a value counts. It has their dimensions, and sizes of 1 are repeated.
            What lies under false, NaN included, has no effect.

    Returns:
        A float32 scalar (float64 for float64 inputs), which is 0 if no place counts.

    Raises:
        TypeError: An operand is not a floating-point tensor.
        ValueError: The shapes or devices disagree.

    Examples:
        >>> target = torch.tensor([1.0, torch.nan, 3.0])
        >>> tsfast.functional.masked_mse(torch.zeros(3), target, ~target.isnan())
        tensor(5.)
    """
    return call_cache.call(_masked_mse, (prediction, target, mask))


def _masked_mse(prediction: Tensor, target: Tensor, mask: Tensor | None) -> Tensor:
    _check_pair(prediction, target)
    mask = full_mask(mask, prediction)

    def fused(backend: str) -> Tensor:
        windows = _as_windows(prediction), _as_windows(target)
        flat_mask = None if mask is None else _as_windows(mask)
        return ops.masked_mse(*windows, flat_mask, None, None, None, 0, backend)[0]

    def unfused() -> Tensor:
        return reference.masked_mse(prediction, target, mask)[0]

    return dispatch(fused, unfused, "masked_mse", prediction, target, mask)


def selective_mse(
    prediction: Tensor,
    target: Tensor,
    start: Tensor | None = None,
    estimate: Tensor | None = None,
    mask: Tensor | None = None,
    *,
    anomaly_ratio: float = 0.0,
    uncertain: Tensor | None = None,
    moments: Tensor | None = None,
    residual: str = "signed",
) -> SelectiveResult:
    """The mean squared error over the elements that no mask drops: `SelectiveLoss` without state.

    Args:
        prediction: `[B, H, C]` windows.
        target: Of the same shape.
        start: `[B]` integers, the step of each window's first target. `uncertain` and `moments`
            need it.
        estimate: `[B, H, C]`, a small frozen model's forecast. `anomaly_ratio` needs it.
        mask: True where a target counts. Sizes of 1 are repeated.
        anomaly_ratio: The share to drop of each window's steps, for each variable: those where
            `|target - prediction| - |target - estimate|` is lowest.
        uncertain: `[num_steps, C]`, true at the steps to drop, from `uncertain_steps`.
        moments: `[3, num_steps, C]`, zero at the start of an epoch. It gathers each step's count,
            mean residual and sum of squared deviations, in place.
        residual: Whether `moments` takes the "signed" or the "absolute" residual.

    Returns:
        The loss, and which elements it kept.

    Raises:
        TypeError: An operand is not a floating-point tensor, or `start` or `uncertain` has
            the wrong dtype.
        ValueError: The shapes or devices disagree, a setting is out of range, or `start` or
            `estimate` is needed and missing.
        IndexError: A `start` on the CPU puts a window outside the table. On a GPU or in a compiled
            graph, the loss is NaN and `bad_start` is true instead.
    """
    operands = prediction, target, start, estimate, mask, uncertain, moments, None
    return SelectiveResult(*selective_loss(operands, anomaly_ratio, residual, None))


def selective_loss(
    operands: Tensors, anomaly_ratio: float, residual: str, num_steps: int | None
) -> _Outputs:
    """`selective_mse` for the layer. The operands are those of `_selective`.

    `num_steps` bounds `start` where there is no table. A bad start sets `bad_start_seen` in place.
    """
    return call_cache.call(_selective, operands, anomaly_ratio, residual, num_steps)


def _selective(
    prediction: Tensor,
    target: Tensor,
    start: Tensor | None,
    estimate: Tensor | None,
    mask: Tensor | None,
    uncertain: Tensor | None,
    moments: Tensor | None,
    bad_start_seen: Tensor | None,
    anomaly_ratio: float,
    residual: str,
    num_steps: int | None,
) -> _Outputs:
    check_layout("prediction", prediction, 3, "[batch, horizon, variables]")
    _check_pair(prediction, target)
    check_operand("estimate", estimate, prediction.shape, prediction)
    check_ratio("anomaly_ratio", anomaly_ratio)
    check_residual(residual)
    if anomaly_ratio > 0 and estimate is None:
        raise ValueError(
            "anomaly_ratio needs an estimate: pass a small frozen model's forecast as estimate=. "
            + _FOR_VALIDATION
        )
    if anomaly_ratio == 0:
        estimate = None
    elif estimate is not None and estimate.requires_grad:
        estimate = recording.step(_detached, estimate)
    mask = full_mask(mask, prediction)
    ratio, absolute = reference.fixed_point(anomaly_ratio), residual == "absolute"
    has_table = uncertain is not None or moments is not None
    if has_table:
        num_steps = _checked_tables(uncertain, moments, prediction)
    start, unchecked_steps = _checked_start(start, num_steps, prediction, has_table)
    selects = estimate is not None or uncertain is not None

    def fused(backend: str) -> _Outputs:
        table = None if uncertain is None else uncertain.contiguous()
        learns = prediction.requires_grad and not target.requires_grad and torch.is_grad_enabled()
        need_error = selects and learns
        settings = ratio, unchecked_steps, need_error, backend
        loss, kept, keep, _, _, checked, bad_start = ops.selective_mse(
            prediction, target, mask, estimate, start, table, *settings
        )
        if bad_start is not None and bad_start_seen is not None:
            ops.selective_flag(bad_start_seen, bad_start, backend)
        if moments is not None:  # Last, or a later kernel's failure would count the batch twice.
            with torch.no_grad():
                windows = prediction, target, mask, start if checked is None else checked
                ops.selective_moments(moments, *windows, absolute, backend)
        return loss, kept, mask if keep is None else keep, bad_start

    def unfused() -> _Outputs:
        keep, checked, bad_start = mask, start, None
        if selects and prediction.numel() > 0:
            selection = mask, estimate, start, uncertain, ratio
            keep = reference.selective_keep(prediction, target, *selection)
        loss, kept = reference.masked_mse(prediction, target, keep)
        if start is not None and unchecked_steps is not None:
            bad_start = ((start < 0) | (start > unchecked_steps - prediction.shape[1])).any()
            checked = torch.where(bad_start, -1, start)
            loss = torch.where(bad_start, torch.nan, loss)
            if bad_start_seen is not None:
                bad_start_seen.logical_or_(bad_start)
        if moments is not None and checked is not None:
            reference.update_moments(moments, prediction, target, mask, checked, absolute)
        return loss, kept, keep, bad_start

    operands = prediction, target, mask, estimate, start, uncertain, moments
    return dispatch(fused, unfused, "selective_mse", *operands)


def _detached(tensor: Tensor) -> Tensor:
    return tensor.detach()


def _checked_tables(uncertain: Tensor | None, moments: Tensor | None, like: Tensor) -> int | None:
    """The tables' number of steps, if there is a table."""
    num_steps, variables = None, like.shape[2]
    if uncertain is not None:
        if not isinstance(uncertain, Tensor) or uncertain.dtype != torch.bool:
            raise TypeError("uncertain must be a bool tensor, as uncertain_steps returns.")
        if uncertain.dim() != 2 or uncertain.shape[1] != variables:
            raise ValueError(
                f"uncertain must be [num_steps, {variables}] for a prediction of shape "
                f"{list(like.shape)}, not {list(uncertain.shape)}."
            )
        check_device("The selective state", uncertain, like)
        num_steps = uncertain.shape[0]
    if moments is not None:
        check_layout("moments", moments, 3, "[3, num_steps, variables]")
        num_steps = moments.shape[1] if num_steps is None else num_steps
        check_operand("moments", moments, (3, num_steps, variables), like)
        if moments.dtype not in (torch.float32, torch.float64) or not moments.is_contiguous():
            raise ValueError("moments must be contiguous float32 or float64: use torch.zeros.")
    return num_steps


def _checked_start(
    start: Tensor | None, num_steps: int | None, like: Tensor, is_used: bool
) -> tuple[Tensor | None, int | None]:
    """`start` as int64 beside the windows, and `num_steps` again if its range is still unchecked.

    To read it on a GPU or in a compiled graph would stall or break them, so there a kernel does.
    """
    if num_steps is None:
        return None, None
    if start is None:
        raise ValueError(
            "start is needed: give the step of each window's first target. " + _FOR_VALIDATION
        )
    if not isinstance(start, Tensor):
        start = torch.as_tensor(start)
    if start.numel() and (
        start.is_floating_point() or start.is_complex() or start.dtype == torch.bool
    ):
        raise TypeError(f"start must hold integers, not {start.dtype}: use start.long().")
    batch, horizon, _ = like.shape
    if start.shape != (batch,):
        raise ValueError(
            f"start must have one step for each of {batch} windows, not {list(start.shape)}."
        )
    if num_steps < horizon:
        raise ValueError(f"A horizon of {horizon} does not fit in num_steps={num_steps}: raise it.")
    if not start.is_cpu or torch.compiler.is_compiling() or not backends.is_plain(start):
        return start.long().to(like.device).contiguous(), num_steps
    return recording.step(_checked_on_host, start, num_steps, like, is_used), None


def _checked_on_host(start: Tensor, num_steps: int, like: Tensor, is_used: bool) -> Tensor | None:
    if is_used and like.is_cuda and _compat.in_graph_capture():
        raise RuntimeError(
            "start is on the CPU, so a CUDA graph would replay this batch's steps for ever: keep "
            "it in a tensor on the GPU, and copy each batch's steps into that before a replay."
        )
    start, horizon = start.long(), like.shape[1]
    latest = num_steps - horizon
    steps = start.tolist()
    if steps and not 0 <= min(steps) <= max(steps) <= latest:
        raise IndexError(
            f"start holds steps from {min(steps)} to {max(steps)}, but with num_steps="
            f"{num_steps} and a horizon of {horizon} they must be from 0 to {latest}. "
            "num_steps is the series' length, not the number of windows."
        )
    return start.to(like.device, non_blocking=True).contiguous() if is_used else None


def uncertain_steps(moments: Tensor, uncertainty_ratio: float) -> Tensor:
    """The steps whose residuals varied most over an epoch, for `selective_mse` to drop in the next.

    Args:
        moments: `[3, num_steps, C]`, as `selective_mse` has gathered them.
        uncertainty_ratio: The share to drop of each variable's visited steps, under 1.

    Returns:
        `[num_steps, C]` booleans, true where the variance is above the `1 - ratio` quantile.

    Raises:
        TypeError: `moments` is not a floating-point tensor.
        ValueError: It has another shape, or the ratio is out of range.
    """
    check_layout("moments", moments, 3, "[3, num_steps, variables]")
    check_operand("moments", moments, (3, *moments.shape[1:]), moments)
    check_ratio("uncertainty_ratio", uncertainty_ratio)
    count, _, squares = moments
    variance = torch.where(count > 0, squares / count, torch.nan)
    return reference.below_quantile(-variance, reference.fixed_point(uncertainty_ratio), dim=0)
