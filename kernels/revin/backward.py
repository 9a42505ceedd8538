"""RevIN, backward: one persistent launch, and one that adds up the affine gradients."""

from typing import Any, NamedTuple

import triton
import triton.language as tl
from torch import Tensor

from ..common.launch import launch, register_limit
from ..common.memory import View, load_or
from ..common.partials import add_partials, new_partials, work_range
from ..common.series import (
    HALF_OCCUPANCY,
    Chunk,
    Series,
    Tiling,
    chunk_of,
    count_valid,
    over_time,
    read,
    reduction_config,
    series_of,
    series_view,
    variables_of,
    write,
    zeros,
)
from .forward import Scaling, Statistics, load_scaling, weight_guard


class _Affine(NamedTuple):
    weight: Any
    bias: Any


class _Sums(NamedTuple):
    """Over the valid steps of each series, but for `dy_anywhere`."""

    dy_anywhere: tl.tensor
    dy: tl.tensor
    dy_centered: tl.tensor
    deviation: tl.tensor


class _Slopes(NamedTuple):
    """dx is `of_dy * dy + of_deviation * (x - mean) + constant`, and more at the last step."""

    of_dy: tl.tensor
    of_deviation: tl.tensor
    constant: tl.tensor
    last_step: tl.tensor
    at_last_step: tl.tensor


@triton.jit
def _store_affine(
    partial: _Affine, sums: _Affine, split: tl.tensor, c: tl.tensor, variables: tl.tensor
) -> None:
    offset = split * variables + c
    tl.store(partial.weight + offset, tl.sum(sums.weight, 0, keep_dims=True), c < variables)
    tl.store(partial.bias + offset, tl.sum(sums.bias, 0, keep_dims=True), c < variables)


@triton.jit
def _sums(
    x: View,
    mask: View,
    dy: View,
    direct: View,
    by: Scaling,
    mean: tl.tensor,
    series: Series,
    tiling: Tiling,
) -> _Sums:
    """Also writes to `direct`, if given, the gradient that bypasses the statistics."""
    zero = zeros(tiling)
    anywhere, plain, centered, deviation = zero, zero, zero, zero
    for index in range(tiling.chunks):
        chunk = chunk_of(tiling, series, index, mask)
        values = read(x, series, chunk)
        grad = read(dy, series, chunk_of(tiling, series, index, None))
        if mask is not None:
            anywhere += grad
            grad = tl.where(chunk.valid, grad, 0.0)
        plain += grad
        centered += grad * tl.where(chunk.valid, values - by.center, 0.0)
        deviation += tl.where(chunk.valid, values - mean, 0.0)
        if direct is not None:
            write(direct, series, chunk, tl.where(chunk.valid, grad * (by.weight / by.stdev), 0.0))
    plain = over_time(plain)
    anywhere = plain if mask is None else over_time(anywhere)
    return _Sums(anywhere, plain, over_time(centered), over_time(deviation))


@triton.jit
def _slopes(
    sums: _Sums,
    by: Scaling,
    dstats: Statistics,
    series: Series,
    n: tl.tensor,
    last_step: tl.tensor,
    SUBTRACT_LAST: tl.constexpr,
) -> _Slopes:
    gain = by.weight / by.stdev
    dmean = load_or(dstats.mean, series.flat, series.exists, 0.0)
    dstdev = load_or(dstats.stdev, series.flat, series.exists, 0.0)
    dlast = load_or(dstats.last, series.flat, series.exists, 0.0)
    # The deviations would add up to 0, had the mean not been rounded to float32.
    residue = sums.deviation / n
    if SUBTRACT_LAST:
        dstdev -= gain * sums.dy_centered / by.stdev
        dlast -= gain * sums.dy
    else:
        dstdev -= gain * (sums.dy_centered - residue * sums.dy) / by.stdev
        dmean -= gain * sums.dy
    of_deviation = dstdev / (n * by.stdev)
    return _Slopes(gain, of_deviation, dmean / n - of_deviation * residue, last_step, dlast)


@triton.jit
def _input_gradient(
    deviation: tl.tensor,
    dy: tl.tensor,
    chunk: Chunk,
    slopes: _Slopes,
    ATTACHED: tl.constexpr,
    SUBTRACT_LAST: tl.constexpr,
) -> tl.tensor:
    dx = slopes.of_dy * dy
    if ATTACHED:
        dx += slopes.of_deviation * deviation + slopes.constant
    if SUBTRACT_LAST:
        dx += tl.where(chunk.step == slopes.last_step - chunk.first, slopes.at_last_step, 0.0)
    return tl.where(chunk.valid, dx, 0.0)


@triton.jit(do_not_specialize=["batch"])
def revin_norm_backward_kernel(
    x: View,
    mask: View,
    dy: View,
    dx: View,
    scaling: Scaling,
    means: tl.tensor,
    dstats: Statistics,
    partial: _Affine,
    batch: tl.tensor,
    tiling: Tiling,
    ATTACHED: tl.constexpr,
    SUBTRACT_LAST: tl.constexpr,
) -> None:
    work = work_range(batch, tiling.SAMPLES, tiling.variable_tiles)
    c = variables_of(tiling, work.group)
    zero = tl.full((tiling.SAMPLES, 1, tiling.VARIABLES), 0, tl.float32)
    dweight, dbias = zero, zero
    for tile in range(work.first, work.end):
        series = series_of(tiling, batch, tile, c)
        by = load_scaling(scaling, series, tiling.variables)
        mean = load_or(means, series.flat, series.exists, 0.0)
        if ATTACHED or SUBTRACT_LAST:
            sums = _sums(x, mask, dy, None, by, mean, series, tiling)
            if dx is not None:
                n, last_step = count_valid(tiling, series, mask)
                slopes = _slopes(sums, by, dstats, series, n, last_step, SUBTRACT_LAST)
                for index in range(tiling.chunks):
                    chunk = chunk_of(tiling, series, index, mask)
                    gap, grad = read(x, series, chunk) - mean, read(dy, series, chunk)
                    result = _input_gradient(gap, grad, chunk, slopes, ATTACHED, SUBTRACT_LAST)
                    write(dx, series, chunk, result)
        else:
            sums = _sums(x, mask, dy, dx, by, mean, series, tiling)
        dweight += sums.dy_centered / by.stdev
        dbias += sums.dy_anywhere
    _store_affine(partial, _Affine(dweight, dbias), work.split, c, tiling.variables)


@triton.jit(do_not_specialize=["batch"])
def revin_denorm_backward_kernel(
    y: View,
    dout: View,
    dy: View,
    scaling: Scaling,
    dcenters: tl.tensor,
    dstdevs: tl.tensor,
    partial: _Affine,
    guard: tl.tensor,
    batch: tl.tensor,
    tiling: Tiling,
) -> None:
    work = work_range(batch, tiling.SAMPLES, tiling.variable_tiles)
    c = variables_of(tiling, work.group)
    zero = tl.full((tiling.SAMPLES, 1, tiling.VARIABLES), 0, tl.float32)
    dweight, dbias = zero, zero
    for tile in range(work.first, work.end):
        series = series_of(tiling, batch, tile, c)
        by = load_scaling(scaling, series, tiling.variables)
        gain = by.stdev / (by.weight + guard)
        plain, centered = zeros(tiling), zeros(tiling)
        for index in range(tiling.chunks):
            chunk = chunk_of(tiling, series, index, None)
            grad = read(dout, series, chunk)
            plain += grad
            centered += grad * tl.where(chunk.inside, read(y, series, chunk) - by.bias, 0.0)
            write(dy, series, chunk, grad * gain)
        dcenter, dstdev = over_time(plain), over_time(centered) / (by.weight + guard)
        if dcenters is not None:
            tl.store(dcenters + series.flat, dcenter, series.exists)
            tl.store(dstdevs + series.flat, dstdev, series.exists)
        dweight -= tl.where(series.exists, dstdev * gain, 0.0)
        dbias -= tl.where(series.exists, dcenter * gain, 0.0)
    _store_affine(partial, _Affine(dweight, dbias), work.split, c, tiling.variables)


def revin_norm_backward(
    x: Tensor,
    weight: Tensor | None,
    mask: Tensor | None,
    mean: Tensor,
    stdev: Tensor,
    last: Tensor | None,
    dy: Tensor,
    dmean: Tensor | None,
    dstdev: Tensor | None,
    dlast: Tensor | None,
    attached: bool,
    dx: Tensor | None,
    dweight: Tensor,
    dbias: Tensor,
) -> None:
    batch, config = x.shape[0], reduction_config(x)
    groups = config.tiling.variable_tiles
    splits = config.splits(x, config.sample_tiles(batch), groups)
    partial = _Affine(*new_partials(splits, dweight, dbias))
    views = map(series_view, (x, mask, dy, dx))
    scaling = Scaling(mean if last is None else last, stdev, weight, None)
    args = *views, scaling, mean, Statistics(dmean, dstdev, dlast), partial, batch, config.tiling
    options = attached, last is not None
    launch(revin_norm_backward_kernel, splits * groups, *args, *options, warps=config.warps)
    add_partials(partial, (dweight, dbias))


def revin_denorm_backward(
    y: Tensor,
    stdev: Tensor,
    weight: Tensor | None,
    bias: Tensor | None,
    dout: Tensor,
    eps: float,
    dy: Tensor,
    dcenter: Tensor | None,
    dstdev: Tensor | None,
    dweight: Tensor,
    dbias: Tensor,
) -> None:
    batch, config = y.shape[0], reduction_config(y)
    groups = config.tiling.variable_tiles
    splits = config.splits(y, config.sample_tiles(batch), groups)
    partial = _Affine(*new_partials(splits, dweight, dbias))
    tensors = *map(series_view, (y, dout, dy)), Scaling(None, stdev, weight, bias), dcenter, dstdev
    args = *tensors, partial, weight_guard(weight, eps), batch, config.tiling
    limit = register_limit(y, HALF_OCCUPANCY)
    launch(revin_denorm_backward_kernel, splits * groups, *args, warps=config.warps, **limit)
    add_partials(partial, (dweight, dbias))
