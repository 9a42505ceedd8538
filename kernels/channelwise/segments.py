"""Loads and stores of segments, and windows that slide over them in registers.

A *column* is one value for each thread. Triton cannot index a thread's registers, but to split a
tile into columns, or to join them into one, costs no instruction.
"""

import math
from typing import Any, NamedTuple

import triton
import triton.language as tl
from torch import Tensor

from ..common.memory import narrow
from .tiles import Coords, Tile, in_tensor, threads_of


class Rows(NamedTuple):
    """A `[N, channels, W]` tensor whose rows can be loaded `VECTOR` values at a time."""

    data: Any
    strides: tuple[Any, ...]
    VECTOR: tl.constexpr


def rows(tensor: Tensor | None, tile: Any) -> Any:
    """`tile` is a `Tile`, or a filter's `Cut`."""
    if tensor is None:
        return None
    _, channels, width = tensor.shape
    strides: tuple[Any, ...] = tensor.stride()
    # Triton knows only whether 16 divides a stride, unless it is a constant.
    aligned = strides[2] == 1 and strides[0] % 16 == strides[1] % 16 == 0
    if tensor.is_contiguous():
        strides, aligned = tuple(map(tl.constexpr, (channels * width, width, 1))), True
    aligned = aligned and tensor.data_ptr() % 16 == 0
    vector = math.gcd(width, tile.SEGMENT.value, 16 // tensor.element_size()) if aligned else 1
    return Rows(tensor, strides, tl.constexpr(vector))


@triton.jit
def _segment_start(x: Rows, at: Coords) -> tl.tensor:
    offset = at.c.to(tl.int64) * x.strides[1] + at.w.to(tl.int64) * x.strides[2]
    return x.data + at.n * x.strides[0] + offset


@triton.jit
def columns_of(values: tl.tensor) -> tl.tuple:
    if values.shape[1] == 1:
        columns = (values,)  # type: Any
    else:
        even, odd = tl.split(tl.reshape(values, (values.shape[0], values.shape[1] // 2, 2)))
        evens, odds, columns = columns_of(even), columns_of(odd), ()
        for i in tl.static_range(len(evens)):
            columns += (evens[i], odds[i])
    return columns


@triton.jit
def sliding_windows(columns: tl.tuple, SEGMENT: tl.constexpr, APART: tl.constexpr = 1) -> tl.tuple:
    """A tile of the `SEGMENT` columns `i, i + APART, ...`, for each `i` that has enough."""
    if SEGMENT == 1:
        tiles = columns
    else:
        halves, tiles = sliding_windows(columns, SEGMENT // 2, 2 * APART), ()
        for i in tl.static_range(len(halves) - APART):
            pairs = tl.join(halves[i], halves[i + APART])
            tiles += (tl.reshape(pairs, (pairs.shape[0], SEGMENT)),)
    return tiles


@triton.jit
def _load_vectors(
    x: Rows, tile: Tile, at: Coords, base: tl.tensor, FIRST: tl.constexpr, END: tl.constexpr
) -> tl.tuple:
    start, steps = _segment_start(x, at), tl.arange(0, x.VECTOR)[None, :] + base
    vectors = ()  # type: Any
    for first in tl.static_range(FIRST, END, x.VECTOR):
        shift = steps + first
        inside = in_tensor(tile, at, at.w + shift)
        vector = tl.load(start + shift.to(tl.int64) * x.strides[2], inside, other=0.0)
        vectors += (vector,)
    return vectors


@triton.jit
def load_span(
    x: Rows, tile: Tile, at: Coords, base: tl.tensor, FIRST: tl.constexpr, COUNT: tl.constexpr
) -> tl.tuple:
    """The columns that `load_shifted` needs, as stored: nothing waits for them until their use."""
    SKIPPED: tl.constexpr = FIRST - FIRST // x.VECTOR * x.VECTOR
    LENGTH: tl.constexpr = COUNT - 1 + tile.SEGMENT
    vectors, columns = _load_vectors(x, tile, at, base, FIRST - SKIPPED, FIRST + LENGTH), ()  # type: Any, Any
    for i in tl.static_range(len(vectors)):
        columns += columns_of(vectors[i])
    return columns[SKIPPED : SKIPPED + LENGTH]


@triton.jit
def shifted_segments(span: tl.tuple, tile: Tile) -> tl.tuple:
    """What `load_shifted` gives, from a span that was loaded earlier."""
    return sliding_windows([column.to(tl.float32) for column in span], tile.SEGMENT)


@triton.jit
def load_shifted(
    x: Rows, tile: Tile, at: Coords, base: tl.tensor, FIRST: tl.constexpr, COUNT: tl.constexpr
) -> tl.tuple:
    """The segments shifted by `base + FIRST + i`, for each `i < COUNT`; 0 past the row's ends.

    `base` is a multiple of the segment's length.
    """
    return shifted_segments(load_span(x, tile, at, base, FIRST, COUNT), tile)


@triton.jit
def add_taps(
    total: tl.tensor, weights: tl.tensor, shifted: tl.tuple, STEP: tl.constexpr
) -> tl.tensor:
    """`total + sum(weights[i * STEP] * shifted[i])`."""
    for i in tl.static_range(len(shifted)):
        total += tl.load(weights + i * STEP) * shifted[i]
    return total


@triton.jit
def load_segments(x: Rows, tile: Tile, at: Coords) -> tl.tensor:
    if x.VECTOR == tile.SEGMENT:
        segments = _load_vectors(x, tile, at, 0, 0, tile.SEGMENT)[0].to(tl.float32)
    else:
        segments = load_shifted(x, tile, at, 0, 0, 1)[0]
    return segments


@triton.jit
def store_segments(x: Rows, tile: Tile, at: Coords, values: tl.tensor) -> None:
    steps = tl.arange(0, tile.SEGMENT)[None, :]
    values = narrow(values, x.data.dtype.element_ty)
    tl.store(_segment_start(x, at) + steps, values, in_tensor(tile, at, at.w + steps))


@triton.jit
def _from_neighbour(tile: Tile, column: tl.tensor, distance: tl.tensor) -> tl.tensor:
    by_row = tl.reshape(column, (tile.SAMPLES * tile.CHANNELS, tile.SEGMENTS))
    source = tl.reshape(threads_of(tile), by_row.shape) % tile.SEGMENTS + distance
    fetched = tl.gather(by_row, source & (tile.SEGMENTS - 1), 1)
    fetched = tl.where((source >= 0) & (source < tile.SEGMENTS), fetched, 0.0)
    return tl.reshape(fetched, column.shape)


@triton.jit
def exchange_shifted(
    values: tl.tensor, tile: Tile, base: tl.tensor, FIRST: tl.constexpr, COUNT: tl.constexpr
) -> tl.tuple:
    """`load_shifted` for values that the threads have computed; 0 past the tile's ends."""
    own, columns = columns_of(values), ()  # type: Any, Any
    for i in tl.static_range(FIRST, FIRST + COUNT - 1 + tile.SEGMENT):
        if base is None and i // tile.SEGMENT == 0:
            column = own[i]
        else:
            away = i // tile.SEGMENT + (0 if base is None else base // tile.SEGMENT)
            column = _from_neighbour(tile, own[i - i // tile.SEGMENT * tile.SEGMENT], away)
        columns += (column,)
    return sliding_windows(columns, tile.SEGMENT)
