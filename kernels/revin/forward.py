"""RevIN, forward. Each direction is one launch."""

from typing import Any, NamedTuple

import triton
import triton.language as tl
from torch import Tensor

from ..common.launch import launch
from ..common.memory import View, load, load_or
from ..common.series import (
    Series,
    Tiling,
    chunk_of,
    count_valid,
    elementwise_config,
    over_time,
    own_chunk,
    own_series,
    read,
    reduction_config,
    series_view,
    write,
    zeros,
)


class Statistics(NamedTuple):
    mean: Any
    stdev: Any
    last: Any


class Scaling(NamedTuple):
    """`(x - center) / stdev * weight + bias`, as tensors or as one tile's values."""

    center: Any
    stdev: Any
    weight: Any
    bias: Any


@triton.jit
def load_scaling(scaling: Scaling, series: Series, variables: tl.tensor) -> Scaling:
    return Scaling(
        load_or(scaling.center, series.flat, series.exists, 0.0),
        load_or(scaling.stdev, series.flat, series.exists, 1.0),
        load_or(scaling.weight, series.c, series.c < variables, 1.0),
        load_or(scaling.bias, series.c, series.c < variables, 0.0),
    )


@triton.jit
def normalize(values: tl.tensor, valid: tl.tensor, by: Scaling) -> tl.tensor:
    return tl.where(valid, (values - by.center) / by.stdev, 0.0) * by.weight + by.bias


@triton.jit
def _moments(
    x: View, mask: View, n: tl.tensor, series: Series, tiling: Tiling
) -> tuple[tl.tensor, tl.tensor]:
    """The mean and the variance. An inexact division would give a constant series a spread."""
    total = zeros(tiling)
    for index in range(tiling.chunks):
        total += read(x, series, chunk_of(tiling, series, index, mask))
    rough_mean = over_time(total) / n

    # The deviations' own mean recovers what the first sum lost to rounding, if the mean is large.
    gaps, squares = zeros(tiling), zeros(tiling)
    for index in range(tiling.chunks):
        chunk = chunk_of(tiling, series, index, mask)
        gap = tl.where(chunk.valid, read(x, series, chunk) - rough_mean, 0.0)
        gaps += gap
        squares += gap * gap
    correction = tl.div_rn(over_time(gaps), n)
    variance = tl.div_rn(over_time(squares), n) - correction * correction
    return rough_mean + correction, tl.where(variance < 0, 0.0, variance)


@triton.jit(do_not_specialize=["batch"])
def revin_norm_kernel(
    x: View,
    mask: View,
    y: View,
    affine: Scaling,
    stats: Statistics,
    eps: tl.tensor,
    batch: tl.tensor,
    tiling: Tiling,
) -> None:
    series = own_series(tiling, batch, tl.program_id(0))
    n, last_step = count_valid(tiling, series, mask)
    center, variance = _moments(x, mask, n, series, tiling)
    stdev = tl.sqrt_rn(variance + eps)
    tl.store(stats.mean + series.flat, center, series.exists)
    tl.store(stats.stdev + series.flat, stdev, series.exists)
    if stats.last is not None:
        center = load(x, series.b, last_step, series.c, series.exists & (last_step >= 0))
        tl.store(stats.last + series.flat, center, series.exists)

    if y is not None:
        learned = load_scaling(affine, series, tiling.variables)
        by = Scaling(center, stdev, learned.weight, learned.bias)
        for index in range(tiling.chunks):
            chunk = chunk_of(tiling, series, index, mask)
            write(y, series, chunk, normalize(read(x, series, chunk), chunk.valid, by))


@triton.jit(do_not_specialize=["batch"])
def revin_denorm_kernel(
    y: View, out: View, scaling: Scaling, guard: tl.tensor, batch: tl.tensor, tiling: Tiling
) -> None:
    series, chunk = own_chunk(tiling, batch, tl.program_id(0), None)
    by = load_scaling(scaling, series, tiling.variables)
    standard = (read(y, series, chunk) - by.bias) / (by.weight + guard)
    write(out, series, chunk, standard * by.stdev + by.center)


def weight_guard(weight: Tensor | None, eps: float) -> float:
    """Added to the weight, so that denorm does not divide by 0."""
    return 0.0 if weight is None else float(eps) ** 2


def revin_norm_forward(
    x: Tensor,
    weight: Tensor | None,
    bias: Tensor | None,
    mask: Tensor | None,
    eps: float,
    y: Tensor | None,
    mean: Tensor,
    stdev: Tensor,
    last: Tensor | None,
) -> None:
    batch, config = x.shape[0], reduction_config(x)
    affine, stats = Scaling(None, None, weight, bias), Statistics(mean, stdev, last)
    args = *map(series_view, (x, mask, y)), affine, stats, float(eps), batch, config.tiling
    launch(revin_norm_kernel, config.tiles(batch), *args, warps=config.warps)


def revin_denorm_forward(
    y: Tensor,
    center: Tensor,
    stdev: Tensor,
    weight: Tensor | None,
    bias: Tensor | None,
    eps: float,
    out: Tensor,
) -> None:
    batch, config = y.shape[0], elementwise_config(y)
    programs = config.tiles(batch) * config.tiling.chunks
    scaling, guard = Scaling(center, stdev, weight, bias), weight_guard(weight, eps)
    args = series_view(y), series_view(out), scaling, guard, batch, config.tiling
    launch(revin_denorm_kernel, programs, *args, warps=config.warps)
