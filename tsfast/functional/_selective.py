"""The masked mean squared error, and selective learning."""

from typing import NamedTuple

import torch
from torch import Tensor

from .. import backends, ops
from ..backends import reference
from . import _shortcuts
from ._checks import (
    check_device,
    check_floating,
    check_layout,
    check_operand,
    check_ratio,
    full_mask,
)
from ._dispatch import run


class SelectiveResult(NamedTuple):
    loss: Tensor
    kept: Tensor
    """How many elements the loss is the mean of."""
    keep: Tensor | None
    """Which ones; None if nothing could be dropped."""
    bad_start: Tensor | None = None
    """Whether a window lay outside the table, where that could not be checked on the host."""


def check_residual(residual: str) -> None:
    if residual not in ("signed", "absolute"):
        raise ValueError(f"residual must be 'signed' or 'absolute', not {residual!r}.")


def _check_pair(prediction: Tensor, target: Tensor) -> None:
    check_floating("prediction", prediction)
    check_floating("target", target)
    check_operand("target", target, prediction.shape, prediction)


def _widest(*tensors: Tensor | None) -> torch.dtype:
    """A dtype that the kernels cannot store, if any tensor has one."""
    for tensor in tensors:
        if tensor is not None and tensor.dtype not in ops.arguments.STORAGE:
            return tensor.dtype
    return torch.float32


def _as_windows(tensor: Tensor) -> Tensor:
    if tensor.dim() == 3:
        return tensor
    if tensor.dim() > 3:
        return tensor.flatten(1, -2)
    if tensor.dim() == 2:
        return tensor.unsqueeze(-1)
    return tensor.reshape(1, -1, 1)


def masked_mse(prediction: Tensor, target: Tensor, mask: Tensor | None = None) -> Tensor:
    """The mean squared error over the places where `mask` is true; 0 if there are none."""
    operands = prediction, target, mask
    key, repeat = _shortcuts.find("masked_mse", operands)
    if repeat:
        return repeat(operands)[0]
    _check_pair(prediction, target)
    mask = full_mask(mask, prediction)

    def fused(backend: str) -> Tensor:
        windows = _as_windows(prediction), _as_windows(target)
        flat_mask = None if mask is None else _as_windows(mask)
        arguments = *windows, flat_mask, None, None, None, 0, backend
        return _shortcuts.call(key, operands, ops.selective.mse, *arguments)[0]

    backend = backends.choose((prediction, target, mask), dtype=_widest(prediction, target))
    return run(backend, fused, lambda: reference.masked_mse(prediction, target, mask)[0])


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
    """The mean squared error of `[B, H, C]` windows over the elements that no mask drops.

    `uncertain`, `[num_steps, C]`, is true at the steps to drop. `moments`, `[3, num_steps, C]` and
    zero at the start of an epoch, gathers the residuals in place for `uncertain_steps`. Both need
    `start`, the step of each window's first target.
    """
    check_layout("prediction", prediction, 3, "[batch, horizon, variables]")
    _check_pair(prediction, target)
    check_operand("estimate", estimate, prediction.shape, prediction)
    check_ratio("anomaly_ratio", anomaly_ratio)
    check_residual(residual)
    if anomaly_ratio > 0 and estimate is None:
        raise ValueError(
            "anomaly_ratio needs an estimate: pass a small frozen model's forecast as estimate=."
        )
    estimate = estimate.detach() if estimate is not None and anomaly_ratio > 0 else None
    mask = full_mask(mask, prediction)
    ratio = reference.fixed_point(anomaly_ratio)
    num_steps = _checked_tables(uncertain, moments, prediction)
    start, bad_start = (None, None) if num_steps is None else place(start, num_steps, prediction)
    selection = mask, estimate, start, uncertain, ratio

    def fused(backend: str) -> tuple[Tensor, Tensor, Tensor | None]:
        table = None if uncertain is None else uncertain.contiguous()
        loss, kept, keep = ops.selective.mse(
            prediction, target, *selection[:3], table, ratio, backend
        )
        if moments is not None:
            windows = prediction.detach(), target.detach(), mask, start
            ops.selective.selective_moments(moments, *windows, residual == "absolute", backend)
        # A copy, because backward divides by the count and callers all-reduce it in place.
        return loss, kept.clone(), mask if keep is None else keep

    def plain() -> tuple[Tensor, Tensor, Tensor | None]:
        keep = mask
        if (estimate is not None or uncertain is not None) and prediction.numel() > 0:
            keep = reference.selective_keep(prediction, target, *selection)
        loss, kept = reference.masked_mse(prediction, target, keep)
        if moments is not None and start is not None:
            reference.update_moments(
                moments, prediction, target, mask, start, residual == "absolute"
            )
        return loss, kept, keep

    operands = prediction, target, mask, estimate, start, uncertain, moments
    backend = backends.choose(operands, dtype=_widest(prediction, target, estimate, moments))
    loss, kept, keep = run(backend, fused, plain)
    if bad_start is not None:
        loss = torch.where(bad_start, torch.nan, loss)
    return SelectiveResult(loss, kept, keep, bad_start)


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


def place(start: Tensor | None, num_steps: int, like: Tensor) -> tuple[Tensor, Tensor | None]:
    """`start` as int64 beside the windows, and the verdict on its range if that must wait.

    To read it on a GPU or in a compiled graph would stall or break them. There, one bad window
    moves the whole batch outside the table, which leaves the state as it was.
    """
    if start is None:
        raise ValueError("start is needed: give the step of each window's first target.")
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
    latest = num_steps - horizon
    if latest < 0:
        raise ValueError(f"A horizon of {horizon} does not fit in num_steps={num_steps}: raise it.")
    start, bad_start = start.long(), None
    if start.is_cpu and not torch.compiler.is_compiling() and backends.is_plain(start):
        steps = start.tolist()
        if steps and not 0 <= min(steps) <= max(steps) <= latest:
            raise IndexError(
                f"start holds steps from {min(steps)} to {max(steps)}, but with num_steps="
                f"{num_steps} and a horizon of {horizon} they must be from 0 to {latest}."
            )
        start = start.to(like.device, non_blocking=True)
    else:
        start = start.to(like.device)
        bad_start = ((start < 0) | (start > latest)).any()
        start = torch.where(bad_start, -1, start)
    return start.contiguous(), bad_start


def uncertain_steps(moments: Tensor, uncertainty_ratio: float) -> Tensor:
    """Per variable, the visited steps whose variance is above the `1 - ratio` quantile."""
    check_layout("moments", moments, 3, "[3, num_steps, variables]")
    check_operand("moments", moments, (3, *moments.shape[1:]), moments)
    check_ratio("uncertainty_ratio", uncertainty_ratio)
    count, _, squares = moments
    variance = torch.where(count > 0, squares / count, torch.nan)
    return reference.below_quantile(-variance, reference.fixed_point(uncertainty_ratio), dim=0)
