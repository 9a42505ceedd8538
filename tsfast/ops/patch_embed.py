"""Patch embedding, `[B, L, C]` to `[B, C, A, D]`, alone or fused with RevIN.

Patch `a` reads steps `clamp(first + a * stride + p, 0, L - 1)`. Given a `center`, a kernel
normalises as it reads: `where(mask, (x - center) / stdev, 0) * norm_weight + norm_bias`. Given
`draws` (a seed or a stock mask), it multiplies the tokens by `dropout_factors`.
"""

from typing import Any

import torch
from torch import Tensor

from ..backends.reference import patch_embed as reference
from ..backends.reference.dropout import dropout_factors
from ..backends.reference.revin import revin_norm
from .core import recompute
from .core.arguments import (
    MOST_STEPS,
    STORAGE,
    empty,
    empty_result,
    empty_time_contiguous,
    expect,
    expect_draws,
    expect_parameters,
    require,
    sizes,
)
from .core.autograd import Differentiable, Tensors
from .core.registry import primitive
from .revin import (
    check_series,
    contiguous,
    detach_statistics,
    empty_statistics,
    revin_norm_backward,
)


def _check_patches(
    x: Tensor,
    weight: Tensor,
    draws: Tensor | None,
    stride: int,
    first: int,
    patches: int,
    rate: float,
    backend: str,
) -> tuple[int, int, int, int]:
    """Returns the shape of the tokens."""
    width, patch_len = sizes("weight", weight, 2)
    expect_parameters(x, weight.shape, weight=weight)
    require(stride >= 1 and patches >= 1, "stride and patches must be positive")
    require(
        abs(first) + stride * patches + patch_len <= MOST_STEPS,
        "the patches must span fewer than 2**31 steps",
    )
    require(0 <= rate <= 1, "the dropout rate must be between 0 and 1")
    shape = x.shape[0], x.shape[2], patches, width
    expect_draws(x, draws, shape, backend)
    return shape


def _run_forward(kernels: Any, *args: Any) -> None:
    """RevIN's kernel takes the statistics, and the embedding's normalises with them as it reads."""
    x, norm_weight, norm_bias, weight, bias, position, mask, draws = args[:8]
    stride, first, _, rate, eps, tokens, mean, stdev, last = args[8:]
    if mean is not None:
        kernels.revin_norm_forward(x, None, None, mask, eps, None, mean, stdev, last)
    norm = mask, mean if last is None else last, stdev, norm_weight, norm_bias
    kernels.patch_embed_forward(
        x, *norm, weight, bias, position, draws, stride, first, rate, tokens
    )


def _forward_flops(x: torch.Size, *args: Any) -> int:
    weight, patches = args[2], args[9]
    return 2 * x[0] * x[2] * patches * weight.numel()


def _backward_flops(*args: Any) -> int:
    weight, dtokens, need_dseries = args[6], args[8], args[12]
    products = 2 if need_dseries else 1
    return products * 2 * dtokens.numel() * weight[1]


@primitive(
    contract_only=["normalize", "subtract_last", "attached", "dtype"],
    run=_run_forward,
    flops=_forward_flops,
)
def patch_embed_forward(
    x: Tensor,
    norm_weight: Tensor | None,
    norm_bias: Tensor | None,
    weight: Tensor,
    bias: Tensor | None,
    position: Tensor | None,
    mask: Tensor | None,
    draws: Tensor | None,
    stride: int,
    first: int,
    patches: int,
    rate: float,
    eps: float,
    normalize: bool,
    subtract_last: bool,
    attached: bool,
    dtype: torch.dtype,
    backend: str,
) -> tuple[Tensor, Tensor | None, Tensor | None, Tensor | None]:
    """Outputs `tokens, mean, stdev, last`, the statistics only with `normalize`."""
    stats_shape = check_series(x, mask, norm_weight=norm_weight, norm_bias=norm_bias)
    shape = _check_patches(x, weight, draws, stride, first, patches, rate, backend)
    expect_parameters(x, shape[3:], bias=bias)
    expect_parameters(x, shape[2:], position=position)
    tokens = empty_result(x, shape, dtype)
    if normalize:
        return tokens, *empty_statistics(x, stats_shape, subtract_last)
    require(mask is None and norm_weight is None and norm_bias is None, "normalize is not set")
    return tokens, None, None, None


@primitive(contract_only=["need_dseries", "need_dposition"], flops=_backward_flops)
def patch_embed_backward(
    x: Tensor,
    mask: Tensor | None,
    center: Tensor | None,
    stdev: Tensor | None,
    norm_weight: Tensor | None,
    norm_bias: Tensor | None,
    weight: Tensor,
    draws: Tensor | None,
    dtokens: Tensor,
    stride: int,
    first: int,
    rate: float,
    need_dseries: bool,
    need_dposition: bool,
    backend: str,
) -> tuple[Tensor | None, Tensor, Tensor, Tensor | None]:
    """Outputs `dseries, dweight, dbias, dposition`.

    `dseries` is the gradient of the series that was patched (the normalised one, if there is a
    `center`, and then not masked). It is `[B, L, C]` stored as `[B, C, L]`, in float32 if there is
    a `center` and else in x's dtype.
    """
    stats_shape = check_series(x, mask, norm_weight=norm_weight, norm_bias=norm_bias)
    expect_parameters(x, stats_shape, center=center, stdev=stdev)
    if center is None:
        unused = (mask, stdev, norm_weight, norm_bias)
        require(all(tensor is None for tensor in unused), "normalising needs a center")
    else:
        require(stdev is not None, "normalising needs a stdev")
    patches = sizes("dtokens", dtokens, 4)[2]
    shape = _check_patches(x, weight, draws, stride, first, patches, rate, backend)
    expect(x, shape, STORAGE, dtokens=dtokens)
    dseries = None
    if need_dseries:
        dseries = empty_time_contiguous(x, x.dtype if center is None else torch.float32)
    dposition = empty(x, shape[2:]) if need_dposition else None
    return dseries, empty(x, weight.shape), empty(x, shape[3:]), dposition


def _save(ctx: Any, inputs: tuple[Any, ...], outputs: tuple[Any, ...]) -> None:
    tensors, settings, (tokens, *stats) = inputs[:8], inputs[8:], outputs
    ctx.stride, ctx.first, ctx.patches, ctx.rate, ctx.eps = settings[:5]
    ctx.normalize, ctx.subtract_last, ctx.attached, ctx.dtype = settings[5:]
    if ctx.normalize:
        detach_statistics(ctx, tensors[0], *stats)
    ctx.save_for_backward(*tensors, *stats)
    # Without a gradient, the caller is free to overwrite x before backward.
    if recompute.is_open() and any(ctx.needs_input_grad):
        recompute.offer(tokens, patch_embed_forward, tensors, (*settings, ctx.backend))


def _backward(ctx: Any, saved: Any, dtokens: Tensor | None, *dstats: Tensor | None) -> Tensors:
    x, norm_weight, norm_bias, weight, _, _, mask, draws, mean, stdev, last = saved
    if dtokens is None:
        dtokens = x.new_zeros(()).expand(x.shape[0], x.shape[2], ctx.patches, weight.shape[0])
    need_dx, need_dnorm_weight, need_dnorm_bias, _, _, need_dposition = ctx.needs_input_grad[:6]
    need_dseries = need_dx or need_dnorm_weight or need_dnorm_bias
    norm = mask, mean if last is None else last, stdev, norm_weight, norm_bias
    settings = ctx.stride, ctx.first, ctx.rate, need_dseries, need_dposition, ctx.backend
    dseries, dweight, dbias, dposition = patch_embed_backward(
        x, *norm, weight, draws, dtokens, *settings
    )
    if dseries is None or not ctx.normalize:
        return dseries, None, None, dweight, dbias, dposition
    grads = dseries, *contiguous(*dstats)
    options = ctx.attached, need_dx, ctx.backend
    dnorm = revin_norm_backward(x, norm_weight, mask, mean, stdev, last, *grads, *options)
    return *dnorm, dweight, dbias, dposition


def _unfused(ctx: Any, saved: Any) -> Tensors:
    x, norm_weight, norm_bias, weight, bias, position, mask, draws = saved[:8]
    stats: Tensors = ()
    if ctx.normalize:
        settings = ctx.eps, ctx.subtract_last, not ctx.attached
        x, stats = revin_norm(x, norm_weight, norm_bias, mask, *settings)
    tokens = reference.patch_embed(x, weight, bias, position, ctx.stride, ctx.first, ctx.patches)
    if draws is not None:
        tokens = tokens * dropout_factors(draws, tuple(tokens.shape), ctx.rate)
    return tokens.to(ctx.dtype), *stats


patch_embed = Differentiable(patch_embed_forward, _save, _backward, _unfused)
