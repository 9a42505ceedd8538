"""The masked and the selective mean squared error."""

from typing import Any, NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..common.launch import launch, register_limit, scratch
from ..common.memory import View, block
from ..common.partials import work_range
from ..common.series import (
    HALF_OCCUPANCY,
    Chunk,
    Series,
    Tiling,
    chunk_of,
    elementwise_config,
    own_chunk,
    own_series,
    pointers,
    series_view,
    zeros,
)
from .quantile import MAX_CACHED, find_bound, quantile_config, score_of
from .windows import Windows, error_of, flattened

_DROPPED = tl.constexpr(-(2**31))
"""The bits of -0.0, which marks a dropped error. A kept 0 is stored as +0.0."""


class _Uncertain(NamedTuple):
    table: View
    """`[num_steps, C]`, as windows that start at each step."""
    start: Any
    latest_start: int


class _Selection(NamedTuple):
    uncertain: Any  # An _Uncertain, or None.
    keep: View
    error: View


class _Check(NamedTuple):
    start: Any
    checked: Any
    bad_start: Any


class _Totals(NamedTuple):
    """Per thread, until `_store_totals` adds them up."""

    squares: tl.tensor
    kept: tl.tensor


@triton.jit
def _in_table(selection: _Selection, series: Series) -> Series:
    """The same series in the table of uncertain steps, if there is one."""
    if selection is not None and selection.uncertain is not None:
        # `0 * series.c` broadcasts the pointers to the mask's shape.
        start = tl.load(selection.uncertain.start + series.b + 0 * series.c, series.exists, -1)
        inside = (start >= 0) & (start <= selection.uncertain.latest_start)
        return Series(tl.where(inside, start, 0), series.c, series.flat, inside)
    else:
        return series


@triton.jit
def _add_chunk(
    totals: _Totals,
    windows: Windows,
    anomalous: tl.tensor,
    selection: _Selection,
    series: Series,
    in_table: Series,
    chunk: Chunk,
) -> _Totals:
    error, kept = error_of(windows, series, chunk), chunk.valid
    if selection is not None:
        if anomalous is not None:
            kept &= ~anomalous
        if selection.uncertain is not None:
            flags = pointers(selection.uncertain.table, in_table, chunk)
            # A NaN must show in the loss.
            kept &= (tl.load(flags, chunk.inside & in_table.exists, 0) == 0) | (error != error)
        tl.store(pointers(selection.keep, series, chunk), kept, chunk.inside)
        bits = tl.where(error == 0, 0, error.to(tl.int32, bitcast=True))
        error = tl.where(kept, bits, _DROPPED).to(tl.float32, bitcast=True)
        if selection.error is not None:
            tl.store(pointers(selection.error, series, chunk), error, chunk.inside)
    return _Totals(totals.squares + error * error, totals.kept + kept.to(tl.int32))


@triton.jit
def _store_totals(partial: tl.tensor, totals: _Totals) -> None:
    tl.store(partial + 2 * tl.program_id(0), tl.sum(totals.squares).to(tl.float64))
    tl.store(partial + 2 * tl.program_id(0) + 1, tl.sum(totals.kept.to(tl.int64)).to(tl.float64))


@triton.jit(do_not_specialize=["batch"])
def loss_kernel(
    windows: Windows, selection: _Selection, partial: tl.tensor, batch: tl.tensor, tiling: Tiling
) -> None:
    tiles = tl.cdiv(batch.to(tl.int64), tiling.SAMPLES) * tiling.variable_tiles
    work = work_range(tiles * tiling.chunks, 1, 1)
    totals = _Totals(zeros(tiling), zeros(tiling, tl.int32))
    for item in range(work.first, work.end):
        series, chunk = own_chunk(tiling, batch, item, windows.mask)
        in_table = _in_table(selection, series)
        totals = _add_chunk(totals, windows, None, selection, series, in_table, chunk)
    _store_totals(partial, totals)


@triton.jit(do_not_specialize=["ratio", "batch"])
def anomaly_loss_kernel(
    windows: Windows,
    selection: _Selection,
    partial: tl.tensor,
    batch: tl.tensor,
    tiling: Tiling,
    estimate: View,
    ratio: tl.int64,
    CACHED: tl.constexpr,
    IS_LONG: tl.constexpr,
) -> None:
    """A program takes one tile: a loop over several would keep each chunk's offset live."""
    series = own_series(tiling, batch, tl.program_id(0))
    cached = ()  # type: Any
    for i in tl.static_range(CACHED):
        head = chunk_of(tiling, series, i, windows.mask, i < CACHED - 1)
        cached += (score_of(windows, estimate, series, head),)
    bound = find_bound(ratio, cached, windows, estimate, series, tiling, IS_LONG)
    totals, in_table = _Totals(zeros(tiling), zeros(tiling, tl.int32)), _in_table(selection, series)
    for index in tl.range(tiling.chunks, loop_unroll_factor=2):
        chunk = chunk_of(tiling, series, index, windows.mask)
        anomalous = score_of(windows, estimate, series, chunk) < bound
        totals = _add_chunk(totals, windows, anomalous, selection, series, in_table, chunk)
    _store_totals(partial, totals)


@triton.jit
def _check_starts(
    check: _Check, batch: tl.tensor, latest: tl.tensor, SIZE: tl.constexpr
) -> tl.tensor:
    """Whether any window lies outside the table."""
    outside = tl.full((SIZE,), 0, tl.int32)
    for index in range(tl.cdiv(batch, SIZE)):
        b = block(index, SIZE)
        start = tl.load(check.start + b, b < batch, other=0)
        outside |= ((start < 0) | (start > latest)).to(tl.int32)
    bad = tl.max(outside) > 0
    for index in range(tl.cdiv(batch, SIZE)):
        b = block(index, SIZE)
        checked = check.checked + b
        tl.store(checked, tl.where(bad, -1, tl.load(check.start + b, b < batch)), b < batch)
    tl.store(check.bad_start, bad)
    return bad


@triton.jit(do_not_specialize=["splits", "batch", "latest"])
def mean_kernel(
    partial: tl.tensor,
    loss: tl.tensor,
    kept: tl.tensor,
    divisor: tl.tensor,
    check: _Check,
    splits: tl.tensor,
    batch: tl.tensor,
    latest: tl.tensor,
    BLOCK: tl.constexpr,
) -> None:
    squares = tl.full((), 0, tl.float64)
    n = squares
    for index in range(tl.cdiv(splits, BLOCK)):
        split = block(index, BLOCK)
        squares += tl.sum(tl.load(partial + 2 * split, split < splits, other=0.0))
        n += tl.sum(tl.load(partial + 2 * split + 1, split < splits, other=0.0))
    mean, count = (squares / tl.maximum(n, 1.0)).to(tl.float32), n.to(tl.int64)
    tl.store(kept, count)
    if check is not None:
        bad = _check_starts(check, batch, latest, BLOCK)
        mean, count = tl.where(bad, float("nan"), mean), tl.where(bad, -1, count)
    tl.store(loss, mean)
    if divisor is not None:
        tl.store(divisor, count)


@triton.jit
def flag_kernel(seen: tl.tensor, bad_start: tl.tensor) -> None:
    bad = tl.load(bad_start) != 0
    tl.store(seen, bad, bad)


def selective_forward(
    prediction: Tensor,
    target: Tensor,
    mask: Tensor | None,
    estimate: Tensor | None,
    start: Tensor | None,
    uncertain: Tensor | None,
    anomaly_ratio: int,
    num_steps: int,
    loss: Tensor,
    kept: Tensor,
    keep: Tensor | None,
    error: Tensor | None,
    divisor: Tensor | None,
    checked: Tensor | None,
    bad_start: Tensor | None,
) -> None:
    check = None if checked is None else _Check(start, checked, bad_start)
    limits = prediction.shape[0], num_steps - prediction.shape[1]
    selection = table = None
    if uncertain is not None:
        step, latest_start = tl.constexpr(uncertain.shape[1]), len(uncertain) - target.shape[1]
        table = _Uncertain(View(uncertain, (step, step, 1)), start, latest_start)
    if keep is None:
        prediction, target, mask = flattened(prediction, target, mask)
    else:
        selection = _Selection(table, series_view(keep), series_view(error))
    config = elementwise_config(prediction) if estimate is None else quantile_config(prediction)
    batch, chunks = prediction.shape[0], config.tiling.chunks
    tiles = config.tiles(batch)
    splits = config.splits(prediction, tiles * chunks) if estimate is None else tiles
    partial = scratch(loss, splits, 2, dtype=torch.float64)
    windows = Windows(*map(series_view, (prediction, target, mask)))
    args = windows, selection, partial, batch, config.tiling
    if estimate is None:
        launch(loss_kernel, splits, *args, warps=config.warps)
    else:
        search = series_view(estimate), anomaly_ratio, min(chunks, MAX_CACHED), chunks > MAX_CACHED
        limit = register_limit(loss, HALF_OCCUPANCY)
        launch(anomaly_loss_kernel, splits, *args, *search, warps=config.warps, **limit)
    launch(mean_kernel, 1, partial, loss, kept, divisor, check, splits, *limits, 256)


def selective_flag(seen: Tensor, bad_start: Tensor) -> None:
    launch(flag_kernel, 1, seen, bad_start, warps=1)
