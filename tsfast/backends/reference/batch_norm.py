"""Batch norm with the channels in any dimension."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .precision import arithmetic_dtype, cast


class BatchNormState(NamedTuple):
    """The tensors and settings of one `BatchNorm1d`.

    Batch statistics are used when `training` is set or there are no running ones. In training,
    the running statistics and the count, where given, are updated in place.

    Attributes:
        weight: `[C]`, or None for 1.
        bias: `[C]`, or None for 0.
        running_mean: `[C]`, or None if the norm keeps no statistics.
        running_var: `[C]`, given together with `running_mean`.
        num_batches_tracked: An int64 scalar that counts the training batches, or None.
        training: Whether the norm is in training mode.
        momentum: A batch's weight in the running statistics. None averages all batches alike.
        eps: What is added to the variance.
    """

    weight: Tensor | None = None
    bias: Tensor | None = None
    running_mean: Tensor | None = None
    running_var: Tensor | None = None
    num_batches_tracked: Tensor | None = None
    training: bool = True
    momentum: float | None = 0.1
    eps: float = 1e-5

    @property
    def uses_batch(self) -> bool:
        """Whether a call normalises with its batch's statistics."""
        return self._uses_batch()

    def _uses_batch(self) -> bool:
        """For tsfast's own use: torch 2.10 cannot compile a named tuple's property."""
        return self.training or self.running_mean is None


def batch_norm(x: Tensor, norm: BatchNormState, dim: int) -> Tensor:
    momentum = norm.momentum or 0.0
    if norm.training and norm.num_batches_tracked is not None:
        norm.num_batches_tracked.add_(1)
        if norm.momentum is None:
            momentum = 1 / float(norm.num_batches_tracked)
    stored = norm.running_mean, norm.running_var, norm.weight, norm.bias
    mean, variance, weight, bias = (cast(t, arithmetic_dtype(x.dtype)) for t in stored)
    y = F.batch_norm(
        x.movedim(dim, 1), mean, variance, weight, bias, norm._uses_batch(), momentum, norm.eps
    )
    for running, updated in ((norm.running_mean, mean), (norm.running_var, variance)):
        if norm.training and running is not None and running.dtype != arithmetic_dtype(x.dtype):
            assert updated is not None
            with torch.no_grad():
                running.copy_(updated)
    # To change a view in place costs backward 4 copies.
    return y if dim == 1 else y.movedim(1, dim)


@torch.no_grad()
def statistics(x: Tensor, mean: Tensor | None, variance: Tensor | None, dim: int) -> Tensor:
    """A kernel's `[3, C]`: those that are given or else the batch's, and the mean's small rest."""
    if mean is None or variance is None:
        variance, mean = torch.var_mean(
            x.movedim(dim, 0).reshape(x.shape[dim], -1), 1, correction=0
        )
    return torch.stack((mean, variance, torch.zeros_like(mean)))
