"""The tiles of a pass with a matrix product, and their two forms: segments and matrices."""

from typing import Any  # noqa: F401

import triton
import triton.language as tl
from torch import Tensor

from ..channelwise.segments import rows
from ..channelwise.tiles import (
    THREADS,
    Coords,
    Tile,
    channel_of,
    channelwise_tile,
    coords_of,
    cut_rows,
)
from ..common.launch import ceil_div
from ..common.layouts import pin_layout
from ..common.memory import narrow
from ..common.products import has_tensor_cores

CHUNK = tl.constexpr(16)
"""Channels to a tile of a matrix product: the least that `tl.dot` takes, so 42 are padded to 48."""

_MAX_CHUNKS = 4


def in_vectors(x: Tensor) -> bool:
    """Whether each load brings 16 bytes. Shorter ones take more registers for the same values."""
    return rows(x, channelwise_tile(x)).VECTOR.value * x.element_size() == 16


def pointwise_tile(x: Tensor) -> Tile:
    """For a pass with a matrix product, which holds several chunks at once."""
    # Without tensor cores the operands are float32, and more of them would outgrow shared memory.
    segment = 16 // x.element_size() if has_tensor_cores(x) and in_vectors(x) else 4
    slots = THREADS // CHUNK.value
    segments, row_tiles = cut_rows(x.shape[2], segment, slots, 0)
    sizes = slots // segments, CHUNK.value, segments, segment, x.shape[2], row_tiles, 0
    return Tile(*map(tl.constexpr, sizes))


def count_chunks(channels: int) -> tuple[int, int]:
    """The chunks to a side of the pointwise weight's tile, and the tiles to that side."""
    chunks = ceil_div(channels, CHUNK.value)
    tiles = ceil_div(chunks, _MAX_CHUNKS)
    return ceil_div(chunks, tiles), tiles


@triton.jit
def chunk_coords(
    tile: Tile, item: tl.tensor, chunk: tl.tensor, samples: tl.tensor, CHANNELS: tl.constexpr
) -> Coords:
    """The channel is 0 where nothing exists, and so depends on the item.

    Otherwise the assembler keeps each address of a channel for the whole loop, and then spills.
    """
    at = coords_of(tile, item, channel_of(tile, chunk), samples, CHANNELS)
    return Coords(at.n, tl.where(at.exists, at.c, 0), at.w, at.exists)


@triton.jit
def as_matrix(tile: Tile, segments: tl.tensor) -> tl.tensor:
    """`[CHANNELS, columns]`."""
    cube = tl.reshape(segments, (tile.SAMPLES, tile.CHANNELS, tile.SEGMENTS * tile.SEGMENT))
    columns: tl.constexpr = tile.SAMPLES * tile.SEGMENTS * tile.SEGMENT
    return tl.reshape(tl.permute(cube, (1, 0, 2)), (tile.CHANNELS, columns))


@triton.jit
def as_segments(tile: Tile, matrix: tl.tensor, like: tl.tensor, DTYPE: tl.constexpr) -> tl.tensor:
    """A product, rounded to `DTYPE` first, so that fewer bytes pass through shared memory.

    Of two layouts Triton takes the later one, so `like` must be loaded after the product. Only its
    layout is used, and the assembler removes the load.
    """
    cube = tl.reshape(matrix, (tile.CHANNELS, tile.SAMPLES, tile.SEGMENTS * tile.SEGMENT))
    threads: tl.constexpr = tile.SAMPLES * tile.CHANNELS * tile.SEGMENTS
    segments = tl.reshape(tl.permute(cube, (1, 0, 2)), (threads, tile.SEGMENT))
    return pin_layout(narrow(segments, DTYPE).to(tl.float32), like)


@triton.jit
def _vstack(top: tl.tensor, bottom: tl.tensor) -> tl.tensor:
    pair = tl.permute(tl.join(top, bottom), (2, 0, 1))
    return tl.reshape(pair, (2 * top.shape[0], top.shape[1]))


@triton.jit
def _vstack_padded(chunks: tl.tuple) -> tl.tensor:
    zeros = (tl.full(chunks[0].shape, 0, tl.float32),)
    padded = chunks + zeros
    stacked = _vstack(padded[0], padded[1])
    if len(chunks) > 2:
        stacked = _vstack(stacked, _vstack(padded[2], padded[3]))
    return stacked


@triton.jit
def stack(chunks: tl.tuple) -> tl.tensor:
    """Up to four results of `as_matrix`, one below the other, and zeros to make two or four.

    Triton lays shared memory out along the axis that was joined last, which should be the columns.
    So even and odd columns are stacked separately, and then joined.
    """
    evens, odds = (), ()  # type: Any, Any
    for i in tl.static_range(len(chunks)):
        even, odd = tl.split(tl.reshape(chunks[i], (CHUNK, chunks[i].shape[1] // 2, 2)))
        evens += (even,)
        odds += (odd,)
    pairs = tl.join(_vstack_padded(evens), _vstack_padded(odds))
    return tl.reshape(pairs, (pairs.shape[0], 2 * pairs.shape[1]))
