"""How kernels divide `[N, channels, W]` among programs and threads.

A thread has a *segment*: a few adjacent values of one row, which it loads as vectors and keeps in
registers. A tile is the segments of a program, `[threads, SEGMENT]`, and a scalar for each thread
is `[threads, 1]`. A program keeps its channels, and loops over *items*: samples and parts of rows.
"""

from typing import NamedTuple

import triton
import triton.language as tl
from torch import Tensor

from ..common import launch
from ..common.launch import ceil_div, count_splits, fit_pow2

THREADS = 256
_WARP = 32


class Tile(NamedTuple):
    """`SAMPLES * CHANNELS * SEGMENTS` threads, in that order."""

    SAMPLES: tl.constexpr
    CHANNELS: tl.constexpr
    SEGMENTS: tl.constexpr
    SEGMENT: tl.constexpr
    WIDTH: tl.constexpr
    ROW_TILES: tl.constexpr
    HALO: tl.constexpr
    """Segments at each end that belong to the next tile of the row."""


class GridStride(NamedTuple):
    """A grid-stride loop: a program has items `split, split + splits, ...` of its `group`."""

    group: tl.tensor
    split: tl.tensor
    splits: tl.tensor
    items: tl.tensor


class Coords(NamedTuple):
    """Where each thread's segment starts, and whether its sample and its channel exist."""

    n: tl.tensor
    c: tl.tensor
    w: tl.tensor
    exists: tl.tensor


def cut_rows(width: int, segment: int, most: int, halo: int) -> tuple[int, int]:
    """Segments to a tile, and tiles to a row: the longest tiles within 8/7 of the least total."""
    segments = ceil_div(width, segment)
    cuts = [
        (size, 1 if size >= segments else ceil_div(segments, size - 2 * halo))
        for size in (2**power for power in range(most.bit_length()))
        if size >= min(segments, max(4, 2 * halo + 1))
    ]
    least = min(size * tiles for size, tiles in cuts)
    return max(cut for cut in cuts if 7 * cut[0] * cut[1] <= 8 * least)


def channelwise_tile(x: Tensor, radius: int = 0, segment: int = 8) -> Tile:
    """For a pass with independent channels. A thread sees others' results within `radius`."""
    _, channels, width = x.shape
    halo = ceil_div(radius, segment)
    segments, row_tiles = cut_rows(width, segment, max(THREADS, 8 * halo), halo)
    rows = fit_pow2(channels, max(1, _WARP // segments))  # A warp reads several if they are short.
    sizes = max(1, THREADS // (rows * segments)), rows, segments, segment, width, row_tiles
    return Tile(*map(tl.constexpr, (*sizes, halo if row_tiles > 1 else 0)))


def count_tile_splits(x: Tensor, tile: Tile, groups: int) -> int:
    return count_splits(x, ceil_div(x.shape[0], tile.SAMPLES.value) * tile.ROW_TILES.value, groups)


def launch_options(x: Tensor, few_registers: bool = False) -> dict[str, int]:
    """With `few_registers`, an A100 holds four programs, not three. Other GPUs would spill."""
    gpu = launch.hardware(x.device)
    limit = {"maxnreg": 64} if few_registers and gpu.architecture == 80 else {}
    return {"warps": THREADS // gpu.warp_size, **limit}


def channelwise_grid(x: Tensor, tile: Tile, tap_blocks: int = 1) -> tuple[int, int]:
    """The splits and the groups. A group is a tile of channels, with one block of the taps."""
    groups = ceil_div(x.shape[1], tile.CHANNELS.value) * tap_blocks
    return count_tile_splits(x, tile, groups), groups


@triton.jit
def grid_stride(tile: Tile, samples: tl.tensor, GROUPS: tl.constexpr) -> GridStride:
    items = ((samples - 1) // tile.SAMPLES + 1) * tile.ROW_TILES
    program = tl.program_id(0)
    return GridStride(program % GROUPS, program // GROUPS, tl.num_programs(0) // GROUPS, items)


@triton.jit
def threads_of(tile: Tile) -> tl.tensor:
    return tl.arange(0, tile.SAMPLES * tile.CHANNELS * tile.SEGMENTS)[:, None]


@triton.jit
def channel_of(tile: Tile, channel_tile: tl.tensor) -> tl.tensor:
    return threads_of(tile) // tile.SEGMENTS % tile.CHANNELS + channel_tile * tile.CHANNELS


@triton.jit
def channelwise_work(
    tile: Tile, samples: tl.tensor, CHANNELS: tl.constexpr
) -> tuple[GridStride, tl.tensor]:
    """A program's items and each thread's channel, in a `channelwise_grid` with one tap block."""
    work = grid_stride(tile, samples, (CHANNELS + tile.CHANNELS - 1) // tile.CHANNELS)
    return work, channel_of(tile, work.group)


@triton.jit
def rank_of(tile: Tile) -> tl.tensor:
    """Numbers the `SAMPLES * SEGMENTS` threads that have the same channel."""
    thread = threads_of(tile)
    return thread // (tile.CHANNELS * tile.SEGMENTS) * tile.SEGMENTS + thread % tile.SEGMENTS


@triton.jit
def coords_of(
    tile: Tile, item: tl.tensor, c: tl.tensor, samples: tl.tensor, CHANNELS: tl.constexpr
) -> Coords:
    thread, item = threads_of(tile), tl.cast(item, tl.uint32)
    first_sample = (item // tile.ROW_TILES).to(tl.int64) * tile.SAMPLES
    n = first_sample + thread // (tile.CHANNELS * tile.SEGMENTS)
    row_tile = (item % tile.ROW_TILES).to(tl.int32 if tile.WIDTH < 2**30 else tl.int64)
    segment = row_tile * (tile.SEGMENTS - 2 * tile.HALO) - tile.HALO + thread % tile.SEGMENTS
    return Coords(n, c, segment * tile.SEGMENT, (n < samples) & (c < CHANNELS))


@triton.jit
def in_tensor(tile: Tile, at: Coords, w: tl.tensor) -> tl.tensor:
    """One unsigned comparison, from which Triton can tell that a vector is all in or all out."""
    return at.exists & (w.to(tl.uint32 if tile.WIDTH < 2**30 else tl.uint64) < tile.WIDTH)


@triton.jit
def valid_values(tile: Tile, at: Coords) -> tl.tensor:
    # Where rows end with a segment, one comparison serves all of it.
    steps = tl.arange(0, 1 if tile.WIDTH % tile.SEGMENT == 0 else tile.SEGMENT)[None, :]
    return in_tensor(tile, at, at.w + steps)


@triton.jit
def segment_sum(values: tl.tensor) -> tl.tensor:
    return tl.sum(values, 1, keep_dims=True)


@triton.jit
def channel_sum(tile: Tile, values: tl.tensor) -> tl.tensor:
    """Gives each thread the sum over all threads that have its channel."""
    cube = tl.reshape(values, (tile.SAMPLES, tile.CHANNELS, tile.SEGMENTS))
    total = tl.sum(tl.sum(cube, 2, keep_dims=True), 0, keep_dims=True)
    return tl.reshape(tl.broadcast_to(total, cube.shape), values.shape)
