"""Batch norms, and the sums over the batch that they need in each direction.

A thread adds up its own segments, and a program leaves the sums of its threads in `partial`, by
field, channel and split. A kernel that needs the totals adds the splits, always in the same order.
"""

from typing import Any, NamedTuple

import triton
import triton.language as tl
from torch import Tensor

from ..common.memory import only_if
from .tiles import GridStride, Tile, channel_sum, rank_of, segment_sum


class Norm(NamedTuple):
    """The first two rows of `stats` are the mean and the biased variance of each channel."""

    stats: Any
    gamma: Any
    beta: Any
    eps: float
    CHANNELS: tl.constexpr


class Scaling(NamedTuple):
    """A norm on each thread's channel: `(value - mean) * gain + beta`."""

    mean: tl.tensor
    inverse_stdev: tl.tensor
    gain: tl.tensor
    beta: tl.tensor


class Moments(NamedTuple):
    """Sums about a pivot near the mean, which do not cancel when the mean dwarfs the spread."""

    n: tl.tensor
    pivot: tl.tensor
    deviations: tl.tensor
    squares: tl.tensor


class GradientSums(NamedTuple):
    """Of the incoming gradients, of the values less their mean, and of the products of the two."""

    grads: tl.tensor
    deviations: tl.tensor
    products: tl.tensor


class NormGradient(NamedTuple):
    """Where the gradients of gamma and beta go, and whether the statistics were the batch's."""

    dgamma: Any
    dbeta: Any
    FROM_BATCH: tl.constexpr


class Correction(NamedTuple):
    """Batch statistics subtract `constant + slope * (value - mean)` from each gradient."""

    constant: tl.tensor
    slope: tl.tensor


def describe_norm(stats: Any, gamma: Tensor | None, beta: Tensor | None, eps: float) -> Norm:
    return Norm(stats, gamma, beta, float(eps), tl.constexpr(stats.shape[1]))


@triton.jit
def per_channel(vector: tl.tensor, c: tl.tensor, CHANNELS: tl.constexpr) -> tl.tensor:
    """The channels that pad a tile repeat the last one, so the load needs no mask."""
    return tl.load(vector + tl.minimum(c, CHANNELS - 1))


@triton.jit
def scaling_by(norm: Norm, c: tl.tensor, mean: tl.tensor, variance: tl.tensor) -> Scaling:
    inverse_stdev = tl.rsqrt(variance + norm.eps)
    gain, beta = inverse_stdev, tl.full(c.shape, 0, tl.float32)
    if norm.gamma is not None:
        gain *= per_channel(norm.gamma, c, norm.CHANNELS)
    if norm.beta is not None:
        beta = per_channel(norm.beta, c, norm.CHANNELS)
    return Scaling(mean, inverse_stdev, gain, beta)


@triton.jit
def load_scaling(norm: Norm, c: tl.tensor) -> Scaling:
    mean = per_channel(norm.stats, c, norm.CHANNELS)
    return scaling_by(norm, c, mean, per_channel(norm.stats + norm.CHANNELS, c, norm.CHANNELS))


@triton.jit
def normalize(values: tl.tensor, by: Scaling) -> tl.tensor:
    return (values - by.mean) * by.gain + by.beta


@triton.jit
def is_owner(tile: Tile, c: tl.tensor, CHANNELS: tl.constexpr) -> tl.tensor:
    """True in one thread of each channel."""
    return (rank_of(tile) == 0) & (c < CHANNELS)


@triton.jit
def _field_addresses(
    partial: tl.tensor,
    tile: Tile,
    c: tl.tensor,
    split: tl.tensor,
    splits: tl.tensor,
    FIELDS: tl.constexpr,
    CHANNELS: tl.constexpr,
) -> tl.tuple:
    """Laid out to coalesce: a warp reads many channels if rows are short, and else many splits."""
    if tile.WIDTH <= 32:
        first, step = partial + (split.to(tl.int64) * (FIELDS * CHANNELS) + c), CHANNELS
    else:
        first, step = partial + (c.to(tl.int64) * FIELDS * splits + split), splits
    addresses = ()  # type: Any
    for i in tl.static_range(FIELDS):
        addresses += (first + i * step,)
    return addresses


@triton.jit
def _store_partial(
    partial: tl.tensor,
    fields: tl.tuple,
    tile: Tile,
    c: tl.tensor,
    split: tl.tensor,
    splits: tl.tensor,
    CHANNELS: tl.constexpr,
) -> None:
    addresses = _field_addresses(partial, tile, c, split, splits, len(fields), CHANNELS)
    for i in tl.static_range(len(fields)):
        tl.store(addresses[i], fields[i], is_owner(tile, c, CHANNELS))


@triton.jit
def _load_partial(
    partial: tl.tensor,
    tile: Tile,
    c: tl.tensor,
    split: tl.tensor,
    splits: tl.tensor,
    FIELDS: tl.constexpr,
    CHANNELS: tl.constexpr,
) -> tl.tuple:
    c = tl.minimum(c, CHANNELS - 1)
    addresses = _field_addresses(partial, tile, c, split, splits, FIELDS, CHANNELS)
    return [tl.load(address, split < splits, other=0.0) for address in addresses]


@triton.jit
def _valid_sum(values: tl.tensor, valid: tl.tensor) -> tl.tensor:
    if valid.shape[1] == 1:  # One choice serves the whole segment.
        total = tl.where(valid, segment_sum(values), 0.0)
    else:
        total = segment_sum(tl.where(valid, values, 0.0))
    return total


@triton.jit
def no_moments(c: tl.tensor) -> Moments:
    zero = tl.full(c.shape, 0, tl.float32)
    return Moments(zero, zero, zero, zero)


@triton.jit
def add_moments(moments: Moments, values: tl.tensor, valid: tl.tensor) -> Moments:
    """A thread's pivot is the mean of its first segment."""
    n = segment_sum(tl.where(valid, 1.0, 0.0)) * (values.shape[1] // valid.shape[1])
    pivot = tl.where(moments.n > 0, moments.pivot, _valid_sum(values, valid) / tl.maximum(n, 1.0))
    deviations = values - pivot
    squares = moments.squares + _valid_sum(deviations * deviations, valid)
    total = moments.deviations + _valid_sum(deviations, valid)
    return Moments(moments.n + n, pivot, total, squares)


@triton.jit
def _recenter(moments: Moments, pivot: tl.tensor) -> Moments:
    gap = moments.pivot - pivot
    deviations = moments.deviations + moments.n * gap
    squares = moments.squares + gap * (moments.deviations + deviations)
    return Moments(moments.n, pivot, deviations, squares)


@triton.jit
def _merge(a: Moments, b: Moments) -> Moments:
    n = a.n + b.n
    pivot = a.pivot + (b.pivot - a.pivot) * (b.n / tl.maximum(n, 1.0))
    a, b = _recenter(a, pivot), _recenter(b, pivot)
    return Moments(n, pivot, a.deviations + b.deviations, a.squares + b.squares)


@triton.jit
def _merge_threads(tile: Tile, moments: Moments) -> Moments:
    n = channel_sum(tile, moments.n)
    moments = _recenter(moments, channel_sum(tile, moments.n * moments.pivot) / tl.maximum(n, 1.0))
    deviations, squares = channel_sum(tile, moments.deviations), channel_sum(tile, moments.squares)
    return Moments(n, moments.pivot, deviations, squares)


@triton.jit
def store_moments(
    partial: tl.tensor,
    moments: Moments,
    tile: Tile,
    c: tl.tensor,
    work: GridStride,
    CHANNELS: tl.constexpr,
) -> None:
    totals = _merge_threads(tile, moments)
    _store_partial(partial, totals, tile, c, work.split, work.splits, CHANNELS)


@triton.jit
def total_moments(
    partial: tl.tensor, splits: tl.tensor, tile: Tile, c: tl.tensor, CHANNELS: tl.constexpr
) -> tuple[tl.tensor, tl.tensor, tl.tensor]:
    """The batch's mean, its biased variance, and what float32 lost of the mean."""
    moments = no_moments(c)
    for first in range(0, splits, tile.SAMPLES * tile.SEGMENTS):
        fields = _load_partial(partial, tile, c, first + rank_of(tile), splits, 4, CHANNELS)
        moments = _merge(moments, Moments(fields[0], fields[1], fields[2], fields[3]))
    moments = _merge_threads(tile, moments)
    offset = moments.deviations / moments.n
    variance = tl.div_rn(moments.squares, moments.n) - offset * offset
    mean = moments.pivot + offset
    return mean, tl.where(variance < 0, 0.0, variance), offset - (mean - moments.pivot)


@triton.jit
def finish_moments(
    partial: tl.tensor, splits: tl.tensor, norm: Norm, tile: Tile, c: tl.tensor, writes: tl.tensor
) -> Scaling:
    """The batch's statistics, which one program for each channel `writes` to `norm.stats`."""
    mean, variance, _ = total_moments(partial, splits, tile, c, norm.CHANNELS)
    owner = only_if(writes, is_owner(tile, c, norm.CHANNELS))
    tl.store(norm.stats + c, mean, owner)
    tl.store(norm.stats + norm.CHANNELS + c, variance, owner)
    return scaling_by(norm, c, mean, variance)


@triton.jit
def no_sums(c: tl.tensor) -> GradientSums:
    zero = tl.full(c.shape, 0, tl.float32)
    return GradientSums(zero, zero, zero)


@triton.jit
def add_sums(
    sums: GradientSums, grad: tl.tensor, deviations: tl.tensor, valid: tl.tensor
) -> GradientSums:
    return GradientSums(
        sums.grads + _valid_sum(grad, valid),
        sums.deviations + _valid_sum(deviations, valid),
        sums.products + _valid_sum(grad * deviations, valid),
    )


@triton.jit
def store_sums(
    partial: tl.tensor,
    sums: GradientSums,
    tile: Tile,
    c: tl.tensor,
    split: tl.tensor,
    splits: tl.tensor,
    CHANNELS: tl.constexpr,
) -> None:
    totals = [channel_sum(tile, field) for field in sums]
    _store_partial(partial, totals, tile, c, split, splits, CHANNELS)


@triton.jit
def no_correction(c: tl.tensor) -> Correction:
    zero = tl.full(c.shape, 0, tl.float32)
    return Correction(zero, zero)


@triton.jit
def finish_sums(
    partial: tl.tensor,
    splits: tl.tensor,
    norm: Norm,
    dnorm: NormGradient,
    samples: tl.tensor,
    tile: Tile,
    c: tl.tensor,
    writes: tl.tensor,
) -> Correction:
    """One program for each channel `writes` the gradients of gamma and beta."""
    grads, deviations, products = no_sums(c)
    for first in range(0, splits, tile.SAMPLES * tile.SEGMENTS):
        fields = _load_partial(partial, tile, c, first + rank_of(tile), splits, 3, norm.CHANNELS)
        grads += fields[0]
        deviations += fields[1]
        products += fields[2]
    dbeta, products = channel_sum(tile, grads), channel_sum(tile, products)
    inverse_stdev, correction = load_scaling(norm, c).inverse_stdev, no_correction(c)
    if dnorm.FROM_BATCH:
        # `/` may be 2 ulps off on a GPU, and every gradient of the channel would share the error.
        n = (samples.to(tl.int64) * tile.WIDTH).to(tl.float32)
        # The deviations' mean is 0, but for the rounding of the saved mean.
        offset = tl.div_rn(channel_sum(tile, deviations), n)
        products -= offset * dbeta
        slope = tl.div_rn(products * inverse_stdev, n) * inverse_stdev
        correction = Correction(tl.div_rn(dbeta, n) - slope * offset, slope)
    owner = only_if(writes, is_owner(tile, c, norm.CHANNELS))
    tl.store(dnorm.dgamma + c, products * inverse_stdev, owner)
    tl.store(dnorm.dbeta + c, dbeta, owner)
    return correction


@triton.jit
def norm_backward(
    grad: tl.tensor,
    values: tl.tensor,
    by: Scaling,
    correction: Correction,
    FROM_BATCH: tl.constexpr,
) -> tl.tensor:
    """The gradient of the norm's input `values`, from that of its output."""
    if FROM_BATCH:  # Else a slope of 0 would spread an infinite value.
        grad = grad - correction.constant - correction.slope * (values - by.mean)
    return grad * by.gain
