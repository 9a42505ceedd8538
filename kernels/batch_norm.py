"""Batch norm and its activation. Each direction has a pass for the batch's sums, then one more."""

from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from .channelwise.norms import (
    Norm,
    NormGradient,
    Scaling,
    add_moments,
    add_sums,
    describe_norm,
    finish_sums,
    is_owner,
    load_scaling,
    no_moments,
    no_sums,
    norm_backward,
    normalize,
    per_channel,
    scaling_by,
    store_moments,
    store_sums,
    total_moments,
)
from .channelwise.segments import Rows, load_segments, rows, store_segments
from .channelwise.tiles import (
    Coords,
    Tile,
    channelwise_grid,
    channelwise_tile,
    channelwise_work,
    coords_of,
    launch_options,
    valid_values,
)
from .common.activation import activate, activation_backward
from .common.launch import launch, scratch
from .common.memory import only_if

__all__ = ["batch_norm_backward", "batch_norm_forward"]


@triton.jit
def _about_exact_mean(by: Scaling, residue: tl.tensor) -> Scaling:
    return Scaling(by.mean, by.inverse_stdev, by.gain, by.beta - residue * by.gain)


@triton.jit(do_not_specialize=["samples"])
def batch_moments_kernel(
    x: Rows, norm: Norm, partial: tl.tensor, samples: tl.tensor, tile: Tile
) -> None:
    work, c = channelwise_work(tile, samples, norm.CHANNELS)
    moments = no_moments(c)
    for item in range(work.split, work.items, work.splits):
        at = coords_of(tile, item, c, samples, norm.CHANNELS)
        moments = add_moments(moments, load_segments(x, tile, at), valid_values(tile, at))
    store_moments(partial, moments, tile, c, work, norm.CHANNELS)


@triton.jit(do_not_specialize=["samples"])
def batch_norm_kernel(
    x: Rows,
    norm: Norm,
    partial: tl.tensor,
    frozen: tl.tuple,
    y: Rows,
    samples: tl.tensor,
    tile: Tile,
    ACTIVATION: tl.constexpr,
) -> None:
    """The statistics come from `partial`, or else from the `frozen` mean and variance."""
    work, c = channelwise_work(tile, samples, norm.CHANNELS)
    if partial is None:
        mean = per_channel(frozen[0], c, norm.CHANNELS)
        stats = mean, per_channel(frozen[1], c, norm.CHANNELS), tl.zeros_like(mean)
    else:
        stats = total_moments(partial, work.splits, tile, c, norm.CHANNELS)
    owner = only_if(work.split == 0, is_owner(tile, c, norm.CHANNELS))
    for i in tl.static_range(3):
        tl.store(norm.stats + i * norm.CHANNELS + c, stats[i], owner)
    by = _about_exact_mean(scaling_by(norm, c, stats[0], stats[1]), stats[2])
    for item in range(work.split, work.items, work.splits):
        at = coords_of(tile, item, c, samples, norm.CHANNELS)
        u = normalize(load_segments(x, tile, at), by)
        store_segments(y, tile, at, activate(u, ACTIVATION, y.data.dtype.element_ty)[0])


@triton.jit
def _saved_scaling(norm: Norm, c: tl.tensor) -> Scaling:
    residue = per_channel(norm.stats + 2 * norm.CHANNELS, c, norm.CHANNELS)
    return _about_exact_mean(load_scaling(norm, c), residue)


@triton.jit
def _values_and_grads(
    x: Rows, dy: Rows, by: Scaling, tile: Tile, at: Coords, ACTIVATION: tl.constexpr
) -> tuple[tl.tensor, tl.tensor]:
    """The norm's input, and the gradient of its output."""
    values, grads = load_segments(x, tile, at), load_segments(dy, tile, at)
    u = normalize(values, by)
    return values, activation_backward(grads, u, ACTIVATION, x.data.dtype.element_ty)


@triton.jit(do_not_specialize=["samples"])
def batch_norm_sums_kernel(
    x: Rows,
    norm: Norm,
    dy: Rows,
    partial: tl.tensor,
    samples: tl.tensor,
    tile: Tile,
    ACTIVATION: tl.constexpr,
) -> None:
    work, c = channelwise_work(tile, samples, norm.CHANNELS)
    by, sums = _saved_scaling(norm, c), no_sums(c)
    for item in range(work.split, work.items, work.splits):
        at = coords_of(tile, item, c, samples, norm.CHANNELS)
        values, grads = _values_and_grads(x, dy, by, tile, at, ACTIVATION)
        sums = add_sums(sums, grads, values - by.mean, valid_values(tile, at))
    store_sums(partial, sums, tile, c, work.split, work.splits, norm.CHANNELS)


@triton.jit(do_not_specialize=["samples"])
def batch_norm_dx_kernel(
    x: Rows,
    norm: Norm,
    dy: Rows,
    partial: tl.tensor,
    dnorm: NormGradient,
    dx: Rows,
    samples: tl.tensor,
    tile: Tile,
    ACTIVATION: tl.constexpr,
) -> None:
    """It also writes the gradients of gamma and beta, and only those if `dx` is None."""
    work, c = channelwise_work(tile, samples, norm.CHANNELS)
    correction = finish_sums(partial, work.splits, norm, dnorm, samples, tile, c, work.split == 0)
    if dx is not None:
        by = _saved_scaling(norm, c)
        for item in range(work.split, work.items, work.splits):
            at = coords_of(tile, item, c, samples, norm.CHANNELS)
            values, grads = _values_and_grads(x, dy, by, tile, at, ACTIVATION)
            dvalues = norm_backward(grads, values, by, correction, dnorm.FROM_BATCH)
            store_segments(dx, tile, at, dvalues)


def _channels_second(tensor: Tensor | None, dim: int) -> Any:
    """A tensor of up to three dimensions as `[N, channels, W]`."""
    if tensor is None:
        return None
    return tensor.view(*tensor.shape, *[1] * (3 - tensor.dim())).movedim(dim, 1)


def _tile(x: Tensor, result: Tensor | None) -> Tile:
    """A segment is stored as adjacent values."""
    return channelwise_tile(x, segment=8 if result is None or result.stride(2) == 1 else 1)


def batch_norm_forward(
    x: Tensor,
    weight: Tensor | None,
    bias: Tensor | None,
    mean: Tensor | None,
    variance: Tensor | None,
    dim: int,
    eps: float,
    activation: int,
    y: Tensor,
    stats: Tensor,
) -> None:
    x, y = _channels_second(x, dim), _channels_second(y, dim)
    tile, options, partial = _tile(x, y), launch_options(x), None
    splits, groups = channelwise_grid(x, tile)
    inputs = rows(x, tile), describe_norm(stats, weight, bias, eps)
    if mean is None:
        partial = scratch(x, x.shape[1], 4, splits)
        launch(batch_moments_kernel, splits * groups, *inputs, partial, len(x), tile, **options)
    args = *inputs, partial, (mean, variance), rows(y, tile), len(x), tile, activation
    launch(batch_norm_kernel, splits * groups, *args, **options)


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
    dx: Tensor | None,
    dweight: Tensor,
    dbias: Tensor,
) -> None:
    x, dy, dx = (_channels_second(tensor, dim) for tensor in (x, dy, dx))
    tile, options = _tile(x, dx), launch_options(x)
    splits, groups = channelwise_grid(x, tile)
    partial = scratch(x, x.shape[1], 3, splits)
    inputs = rows(x, tile), describe_norm(stats, weight, bias, eps), rows(dy, tile), partial
    settings = len(x), tile, activation
    launch(batch_norm_sums_kernel, splits * groups, *inputs, *settings, **options)
    outputs = NormGradient(dweight, dbias, tl.constexpr(from_batch)), rows(dx, tile)
    launch(batch_norm_dx_kernel, splits * groups, *inputs, *outputs, *settings, **options)
