"""The running statistics of one or two batch norms, read or updated in one launch.

Plain operators serve a compiler, which fuses them itself, and state that the kernels cannot take.
"""

from typing import Any

import torch
from torch import Tensor

from .. import backends
from ..backends.reference.batch_norm import BatchNormState
from ..ops import running_stats as ops
from ..ops.core import recording

_NO_NORM = None, None, None, None, 0.0  # In place of a second norm's operands.


def freeze(
    norm1: BatchNormState, norm2: BatchNormState, backend: str
) -> tuple[Tensor | None, Tensor | None]:
    """Each norm's running mean and variance as `[2, n]` float32, if it normalises with them."""
    frozen = [norm for norm in (norm1, norm2) if not norm._uses_batch()]
    if not frozen:
        return None, None
    pairs: list[Any] = [(norm.running_mean, norm.running_var) for norm in frozen]
    if torch.compiler.is_compiling() or not all(map(_kernels_take_statistics, frozen)):
        stacked = [torch.stack((mean.float(), var.float())).detach() for mean, var in pairs]
    else:
        second = pairs[1] if len(pairs) == 2 else (None, None)
        stacked = ops.running_stats_freeze(*pairs[0], *second, backend)
    first, last = stacked[0], stacked[len(frozen) - 1]
    return None if norm1._uses_batch() else first, None if norm2._uses_batch() else last


def update(batches: tuple[tuple[BatchNormState, Tensor], ...], values: int, backend: str) -> None:
    """Move each training norm towards its batch's statistics, which are of so many `values`."""
    operands: list[Any] = []
    for norm, batch in batches:
        if not norm.training or (norm.running_mean is None and norm.num_batches_tracked is None):
            continue
        if torch.compiler.is_compiling() or not _kernels_can_update(norm, batch):
            recording.step(_update_unfused, norm, batch, values)
            continue
        count, momentum = norm.num_batches_tracked, float(norm.momentum or 0)
        if norm.momentum is None and count is not None:
            momentum = -1.0  # The kernels' cumulative average.
        operands += batch, norm.running_mean, norm.running_var, count, momentum
    if len(operands) == len(_NO_NORM):
        operands += _NO_NORM
    if operands:
        ops.running_stats_update(*operands, values / (values - 1), backend)


def _kernels_take_statistics(norm: BatchNormState) -> bool:
    return all(
        tensor is not None
        and tensor.dtype in backends.STORAGE_DTYPES
        and tensor.is_contiguous()
        and not tensor.requires_grad
        for tensor in (norm.running_mean, norm.running_var)
    )


def _kernels_can_update(norm: BatchNormState, batch: Tensor) -> bool:
    count, momentum = norm.num_batches_tracked, norm.momentum
    if count is not None and not (
        backends.is_plain(count)
        and (count.dtype, count.dim(), count.device) == (torch.int64, 0, batch.device)
    ):
        return False
    usual_momentum = momentum is None or (isinstance(momentum, (int, float)) and momentum >= 0)
    return usual_momentum and _kernels_take_statistics(norm)


def _update_unfused(norm: BatchNormState, batch: Tensor, values: int) -> None:
    momentum: float | Tensor = norm.momentum or 0.0
    if norm.num_batches_tracked is not None:
        norm.num_batches_tracked.add_(1)
        if norm.momentum is None:
            momentum = norm.num_batches_tracked.float().reciprocal()
    if norm.running_mean is None or norm.running_var is None:
        return
    unbiased_var = batch[1] * (values / (values - 1))
    for running, new in ((norm.running_mean, batch[0]), (norm.running_var, unbiased_var)):
        if not torch.compiler.is_compiling():
            running = running.data  # Like BatchNorm1d, leave graphs that saved it valid.
        running.copy_(running.float().lerp(new, momentum))
