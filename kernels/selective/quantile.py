"""The bound under which a series' anomaly scores are dropped, found bit by bit: no sort.

The scores stay in registers meanwhile, as a tuple of chunks with one score to a thread. Only those
of a series too long for that are computed again in each round.
"""

import triton
import triton.language as tl
from torch import Tensor

from ..common.launch import ceil_div, fit_pow2
from ..common.memory import View
from ..common.series import Chunk, LaunchConfig, Series, Tiling, chunk_of, over_time, read, tiled
from .windows import Windows

MAX_CACHED = 24
_MAX_WARPS = 16


def quantile_config(x: Tensor) -> LaunchConfig:
    """The smallest programs whose registers hold whole series, with the widest loads that fit."""
    _, length, variables = x.shape
    tile_width = fit_pow2(variables, 64 if length <= MAX_CACHED else 16)
    while tile_width > 1 and tile_width * length > 32 * _MAX_WARPS * MAX_CACHED:
        tile_width //= 2
    warps = fit_pow2(ceil_div(tile_width * length, 32 * MAX_CACHED), _MAX_WARPS, 2)
    return tiled(length, variables, tile_width, warps, 1)


@triton.jit
def score_of(windows: Windows, estimate: View, series: Series, chunk: Chunk) -> tl.tensor:
    """NaN where a step is not valid."""
    target = read(windows.target, series, chunk)
    error = read(windows.prediction, series, chunk) - target
    score = tl.abs(error) - tl.abs(read(estimate, series, chunk) - target)
    return tl.where(chunk.valid, score, float("nan"))


@triton.jit
def _count(
    bound: tl.tensor,
    cached: tl.tuple,
    windows: Windows,
    estimate: View,
    series: Series,
    tiling: Tiling,
    IS_LONG: tl.constexpr,
) -> tl.tensor:
    """How many scores of each series are under `bound` or, if that is None, are numbers."""
    counts = _is_counted(cached[0], bound)
    for i in tl.static_range(1, len(cached)):
        counts += _is_counted(cached[i], bound)
    counts = counts.to(tl.int32)
    if IS_LONG:
        for index in range(len(cached), tiling.chunks):
            chunk = chunk_of(tiling, series, index, windows.mask)
            counts += _is_counted(score_of(windows, estimate, series, chunk), bound).to(tl.int32)
    return over_time(counts)


@triton.jit
def _is_counted(score: tl.tensor, bound: tl.tensor) -> tl.tensor:
    """A float, since the comparisons already keep the integer units busy."""
    return tl.where(score == score if bound is None else score < bound, 1.0, 0.0)


@triton.jit
def _value_of(key: tl.tensor) -> tl.tensor:
    """Keys are integers that sort as their floats do. Those past an infinity are clamped to it."""
    key = tl.minimum(tl.maximum(key, -0x7F800001), 0x7F800000)
    return (key ^ ((key >> 31) & 0x7FFFFFFF)).to(tl.float32, bitcast=True)


@triton.jit
def find_bound(
    ratio: tl.tensor,
    cached: tl.tuple,
    windows: Windows,
    estimate: View,
    series: Series,
    tiling: Tiling,
    IS_LONG: tl.constexpr,
) -> tl.tensor:
    """A bound such that `score < bound` just where a score is under the linear quantile.

    `ratio` is in units of 2**-32. The search stops once every series has `rank` scores under it.
    """
    ranked = _count(None, cached, windows, estimate, series, tiling, IS_LONG)
    rank = ((tl.maximum(ranked - 1, 0).to(tl.int64) * ratio + 0xFFFFFFFF) >> 32).to(tl.int32)
    found, missing = tl.full(rank.shape, -(2**31), tl.int32), rank
    bit = tl.full((), 0x80000000, tl.uint32)
    while (bit != 0) & (tl.max(missing) > 0):
        candidate = found ^ bit.to(tl.int32, bitcast=True)
        under = _count(_value_of(candidate), cached, windows, estimate, series, tiling, IS_LONG)
        found = tl.where(under <= rank, candidate, found)
        missing = tl.where(under <= rank, rank - under, missing)
        bit >>= 1
    return _value_of(found)
