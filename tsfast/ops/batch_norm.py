"""`y = (x - mean) / sqrt(variance + eps) * weight + bias`, for each channel.

The channels are in `dim`, and an activation follows the norm. The statistics are `[3, C]`: the
mean, the biased variance, and what float32 lost of the mean.
"""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from ..backends.reference import batch_norm as reference
from ..backends.reference.dropout import ACTIVATIONS, activate
from .core.arguments import (
    STORAGE,
    empty,
    empty_result,
    expect,
    expect_activation,
    expect_parameters,
    input_sizes,
    require,
)
from .core.autograd import Differentiable, Tensors
from .core.registry import primitive


def _channels(
    x: Tensor, weight: Tensor | None, bias: Tensor | None, dim: int, activation: int, backend: str
) -> int:
    require(backend != "triton" or x.dim() <= 3, "Triton's kernel takes up to 3 dimensions")
    require(0 <= dim < x.dim(), "dim must be a dimension of x")
    channels = input_sizes("x", x)[dim]
    expect_parameters(x, (channels,), weight=weight, bias=bias)
    expect_activation(activation)
    return channels


@primitive(
    contract_only=["order"], reference=lambda x, *args: (None, reference.statistics(x, *args[2:5]))
)
def batch_norm_forward(
    x: Tensor,
    weight: Tensor | None,
    bias: Tensor | None,
    mean: Tensor | None,
    variance: Tensor | None,
    dim: int,
    eps: float,
    activation: int,
    order: Sequence[int],
    backend: str,
) -> tuple[Tensor, Tensor]:
    """Outputs `y` and the statistics, which are the batch's unless they are given."""
    channels = _channels(x, weight, bias, dim, activation, backend)
    require((mean is None) == (variance is None), "a mean and a variance come together")
    expect_parameters(x, (channels,), mean=mean, variance=variance)
    return empty_result(x, x.shape, x.dtype, order), empty(x, (3, channels))


@primitive(contract_only=["order", "need_dx"])
def batch_norm_backward(
    x: Tensor,
    weight: Tensor | None,
    bias: Tensor | None,
    stats: Tensor,
    dy: Tensor,
    dim: int,
    eps: float,
    activation: int,
    from_batch: bool,
    order: Sequence[int],
    need_dx: bool,
    backend: str,
) -> tuple[Tensor | None, Tensor, Tensor]:
    """Outputs `dx, dweight, dbias`."""
    channels = _channels(x, weight, bias, dim, activation, backend)
    expect_parameters(x, (3, channels), stats=stats)
    expect(x, x.shape, STORAGE, dy=dy)
    dx = empty_result(x, x.shape, x.dtype, order) if need_dx else None
    return dx, empty(x, (channels,)), empty(x, (channels,))


def _save(ctx: Any, inputs: tuple[Any, ...], outputs: tuple[Tensor, Tensor]) -> None:
    x, weight, bias, mean, _, dim, eps, activation, order = inputs
    stats, from_batch = outputs[1], mean is None
    ctx.settings = dim, eps, activation, from_batch, tuple(order)
    ctx.mark_non_differentiable(stats)
    ctx.save_for_backward(x, weight, bias, stats)


def _backward(ctx: Any, saved: Any, dy: Tensor, _: Tensor | None) -> Tensors:
    return batch_norm_backward(*saved, dy, *ctx.settings, ctx.needs_input_grad[0], ctx.backend)


def _unfused(ctx: Any, saved: Any) -> Tensors:
    x, weight, bias, stats = saved
    dim, eps, activation, from_batch, _ = ctx.settings
    mean, variance = (None, None) if from_batch else stats[:2]
    norm = reference.BatchNormState(weight, bias, mean, variance, training=False, eps=eps)
    y = reference.batch_norm(x.float(), norm, dim)
    return (activate(y, ACTIVATIONS[activation]),)


batch_norm = Differentiable(batch_norm_forward, _save, _backward, _unfused)
