"""The mixer block on `[N, dim, W]`:

    h = x + norm1(gelu(depthwise(x)));  z = pointwise(h);  y = norm2(gelu(z))

Each norm is `(value - mean) / sqrt(variance + eps) * gamma + beta`. Its statistics are `[2, n]`:
the mean and the biased variance. A norm takes them from the batch unless it is given frozen ones.
"""

from typing import Any

from torch import Size, Tensor

from ..backends.reference import patch_mixer as reference
from ..backends.reference.batch_norm import BatchNormState
from .core import recompute
from .core.arguments import STORAGE, empty, expect, expect_parameters, input_sizes, require, sizes
from .core.autograd import Differentiable, Tensors
from .core.registry import primitive


def _check_convolutions(
    x: Tensor, depthwise_weight: Tensor, pointwise_weight: Tensor
) -> tuple[int, int, tuple[int, int, int]]:
    """Returns the input channels, the output channels and the output's shape."""
    rows, dim, width = input_sizes("x", x, 3)
    taps = sizes("depthwise_weight", depthwise_weight, 3)[2]
    out = sizes("pointwise_weight", pointwise_weight, 3)[0]
    expect_parameters(x, (dim, 1, taps), depthwise_weight=depthwise_weight)
    expect_parameters(x, (out, dim, 1), pointwise_weight=pointwise_weight)
    return dim, out, (rows, out, width)


def _empty_gradients(weight: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Those of a convolution's weight and bias, and of its norm's gamma and beta."""
    dbias, dgamma, dbeta = (empty(weight, weight.shape[:1]) for _ in range(3))
    return empty(weight, weight.shape), dbias, dgamma, dbeta


def _flops(x: Size, depthwise_weight: Size, pointwise_weight: Size) -> int:
    return 2 * x[0] * x[2] * (depthwise_weight.numel() + pointwise_weight.numel())


def _with_statistics(x: Tensor, *args: Any) -> Tensors:
    """The outputs but for `z`. A momentum of 1 leaves a batch's statistics in the running ones."""

    def half(parameters: tuple[Tensor, ...], frozen: Tensor | None, eps: float) -> Any:
        weight, bias, gamma, beta = parameters
        stats = x.new_zeros(2, len(gamma)) if frozen is None else frozen
        norm = BatchNormState(gamma, beta, stats[0], stats[1], None, frozen is None, 1.0, eps)
        return (weight, bias, norm), stats

    frozen1, frozen2, eps1, eps2 = args[8:12]
    first, stats1 = half(args[:4], frozen1, eps1)
    second, stats2 = half(args[4:8], frozen2, eps2)
    y = reference.patch_mixer(x, *first, *second)
    to_biased = x.new_tensor([[1], [1 - 1 / (x.shape[0] * x.shape[2])]])
    return y, None, stats1 * to_biased, stats2 * to_biased


@primitive(
    contract_only=["need_z"],
    flops=lambda *args: _flops(args[0], args[1], args[5]),
    reference=_with_statistics,
)
def patch_mixer_forward(
    x: Tensor,
    depthwise_weight: Tensor,
    depthwise_bias: Tensor,
    gamma1: Tensor,
    beta1: Tensor,
    pointwise_weight: Tensor,
    pointwise_bias: Tensor,
    gamma2: Tensor,
    beta2: Tensor,
    frozen1: Tensor | None,
    frozen2: Tensor | None,
    eps1: float,
    eps2: float,
    need_z: bool,
    backend: str,
) -> tuple[Tensor, Tensor | None, Tensor | None, Tensor | None]:
    """Outputs `y, z, batch1, batch2`, the batch statistics only for a norm that is not frozen.

    `y` and `z` have x's dtype. Where there is a `z`, all that follows is computed from its stored,
    rounded value, so that backward sees what forward saw. There is none only if norm2 is frozen.
    """
    dim, out, shape = _check_convolutions(x, depthwise_weight, pointwise_weight)
    expect_parameters(x, (dim,), depthwise_bias=depthwise_bias, gamma1=gamma1, beta1=beta1)
    expect_parameters(x, (out,), pointwise_bias=pointwise_bias, gamma2=gamma2, beta2=beta2)
    expect_parameters(x, (2, dim), frozen1=frozen1)
    expect_parameters(x, (2, out), frozen2=frozen2)
    return (
        empty(x, shape, x.dtype),
        empty(x, shape, x.dtype) if need_z or frozen2 is None else None,
        empty(x, (2, dim)) if frozen1 is None else None,
        empty(x, (2, out)) if frozen2 is None else None,
    )


@primitive(flops=lambda *args: 2 * _flops(args[0], args[3], args[7]))
def patch_mixer_backward(
    x: Tensor,
    z: Tensor,
    dy: Tensor,
    depthwise_weight: Tensor,
    depthwise_bias: Tensor,
    gamma1: Tensor,
    beta1: Tensor,
    pointwise_weight: Tensor,
    gamma2: Tensor,
    stats1: Tensor,
    stats2: Tensor,
    eps1: float,
    eps2: float,
    from_batch1: bool,
    from_batch2: bool,
    backend: str,
) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor, Tensor, Tensor, Tensor, Tensor]:
    """Outputs the gradients of forward's first nine arguments, in their order.

    `z` is contiguous. `dx` has x's dtype and may serve as the workspace for the gradient of h.
    """
    dim, out, shape = _check_convolutions(x, depthwise_weight, pointwise_weight)
    expect(x, shape, (x.dtype,), contiguous=True, z=z)
    expect(x, shape, STORAGE, dy=dy)
    expect_parameters(x, (dim,), depthwise_bias=depthwise_bias, gamma1=gamma1, beta1=beta1)
    expect_parameters(x, (out,), gamma2=gamma2)
    expect_parameters(x, (2, dim), stats1=stats1)
    expect_parameters(x, (2, out), stats2=stats2)
    return (
        empty(x, x.shape, x.dtype),
        *_empty_gradients(depthwise_weight),
        *_empty_gradients(pointwise_weight),
    )


@primitive()
def patch_mixer_output(
    z: Tensor, gamma2: Tensor, beta2: Tensor, stats2: Tensor, eps2: float, backend: str
) -> Tensor:
    """Outputs `y = norm2(gelu(z))`, with the bits that `patch_mixer_forward` gave it.

    With this, the next layer need not keep `y` for backward. Only the CPU has the kernel.
    """
    out = input_sizes("z", z, 3)[1]
    expect_parameters(z, (out,), gamma2=gamma2, beta2=beta2)
    expect_parameters(z, (2, out), stats2=stats2)
    return empty(z, z.shape, z.dtype)


def _save(ctx: Any, inputs: tuple[Any, ...], outputs: tuple[Any, ...]) -> None:
    frozen1, frozen2, ctx.eps1, ctx.eps2, _ = inputs[9:]
    y, z, batch1, batch2 = outputs
    ctx.from_batch = frozen1 is None, frozen2 is None
    ctx.mark_non_differentiable(*[output for output in outputs[1:] if output is not None])
    stats = batch1 if frozen1 is None else frozen1, batch2 if frozen2 is None else frozen2
    ctx.save_for_backward(*inputs[:9], *stats, z)
    if z is not None and ctx.backend == "cpu":
        gamma2, beta2 = inputs[7:9]
        recompute.offer(y, patch_mixer_output, (z, gamma2, beta2, stats[1]), (ctx.eps2, "cpu"))


def _backward(ctx: Any, saved: Any, dy: Tensor, *_: Tensor | None) -> Tensors:
    x, *first_half, pointwise_weight, _, gamma2, _, stats1, stats2, z = saved
    require(z is not None, "backward needs a forward pass with need_z=True")
    settings = ctx.eps1, ctx.eps2, *ctx.from_batch, ctx.backend
    return patch_mixer_backward(
        x, z, dy, *first_half, pointwise_weight, gamma2, stats1, stats2, *settings
    )


def _unfused(ctx: Any, saved: Any) -> Tensors:
    def norm(gamma: Tensor, beta: Tensor, stats: Any, from_batch: bool, eps: float) -> Any:
        mean, variance = (None, None) if from_batch else stats
        return BatchNormState(gamma, beta, mean, variance, training=False, eps=eps)

    x, depthwise_weight, depthwise_bias, gamma1, beta1 = saved[:5]
    pointwise_weight, pointwise_bias, gamma2, beta2, stats1, stats2 = saved[5:11]
    norm1 = norm(gamma1, beta1, stats1, ctx.from_batch[0], ctx.eps1)
    norm2 = norm(gamma2, beta2, stats2, ctx.from_batch[1], ctx.eps2)
    y = reference.patch_mixer(
        x, depthwise_weight, depthwise_bias, norm1, pointwise_weight, pointwise_bias, norm2
    )
    return (y.to(x.dtype),)


patch_mixer = Differentiable(patch_mixer_forward, _save, _backward, _unfused)
