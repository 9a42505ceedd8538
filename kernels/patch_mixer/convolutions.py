"""The mixer's two convolutions: their weights, and the depthwise one's arithmetic."""

from typing import Any, NamedTuple

import triton
import triton.language as tl
from torch import Tensor

from ..channelwise.norms import per_channel
from ..channelwise.segments import (
    Rows,
    add_taps,
    exchange_shifted,
    load_shifted,
    load_span,
    shifted_segments,
)
from ..channelwise.tiles import Coords, Tile, launch_options
from ..common.launch import register_limit
from ..common.products import convolution_format, has_tensor_cores, operand
from .tiles import CHUNK, count_chunks

_BLOCK = 16


class Depthwise(NamedTuple):
    """Taps are unrolled `BLOCK` at a time: `LOOPED` of them in a loop, and then the rest."""

    weight: Any
    bias: Any
    CHANNELS: tl.constexpr
    TAPS: tl.constexpr
    LEFT: tl.constexpr
    BLOCK: tl.constexpr
    LOOPED: tl.constexpr


class Pointwise(NamedTuple):
    """The `[OUT, DIM]` weight, in tiles of `OUTPUTS` by `INPUTS` chunks."""

    weight: Any
    bias: Any
    OUT: tl.constexpr
    DIM: tl.constexpr
    OUTPUTS: tl.constexpr
    OUTPUT_TILES: tl.constexpr
    INPUTS: tl.constexpr
    INPUT_TILES: tl.constexpr
    FORMAT: tl.constexpr


def describe_depthwise(weight: Tensor, bias: Tensor) -> Depthwise:
    channels, _, taps = weight.shape
    sizes = channels, taps, (taps - 1) // 2, min(taps, _BLOCK), (taps - 1) // _BLOCK * _BLOCK
    return Depthwise(weight, bias, *map(tl.constexpr, sizes))


def describe_pointwise(weight: Tensor, bias: Tensor | None, x: Tensor) -> Pointwise:
    out, dim, _ = weight.shape
    sizes = out, dim, *count_chunks(out), *count_chunks(dim)
    return Pointwise._make((weight, bias, *map(tl.constexpr, sizes), convolution_format(x)))


def is_small(conv: Depthwise, mix: Pointwise) -> bool:
    """Whether a pass with a product can do with 128 registers."""
    return conv.TAPS.value <= 8 and mix.INPUT_TILES.value == mix.OUTPUT_TILES.value == 1


def product_options(x: Tensor, conv: Depthwise, mix: Pointwise) -> dict[str, int]:
    """With 128 registers two programs fit, and one computes while the other waits."""
    limit = register_limit(x, 128) if is_small(conv, mix) and has_tensor_cores(x) else {}
    return launch_options(x) | limit


@triton.jit
def span_of(x: Rows, conv: Depthwise, tile: Tile, at: Coords) -> tl.tuple:
    """What the last block of taps reads of x. A kernel can load it long before it convolves."""
    return load_span(x, tile, at, 0, conv.LOOPED - conv.LEFT, conv.TAPS - conv.LOOPED)


@triton.jit
def convolve(x: Rows, span: tl.tuple, conv: Depthwise, tile: Tile, at: Coords) -> tl.tensor:
    """`u[w] = bias + sum(weight[tap] * x[w + tap - LEFT])`."""
    c = tl.minimum(at.c, conv.CHANNELS - 1)
    weights = conv.weight + c.to(tl.int64) * conv.TAPS
    u = tl.broadcast_to(tl.load(conv.bias + c), (c.shape[0], tile.SEGMENT))
    if conv.LOOPED > 0:
        for tap in range(0, conv.LOOPED, conv.BLOCK):
            shifted = load_shifted(x, tile, at, tap, -conv.LEFT, conv.BLOCK)
            u = add_taps(u, weights + tap, shifted, 1)
    return add_taps(u, weights + conv.LOOPED, shifted_segments(span, tile), 1)


@triton.jit
def convolve_back(
    dx: tl.tensor, du: tl.tensor, conv: Depthwise, tile: Tile, at: Coords
) -> tl.tensor:
    """`dx[w] + sum(weight[tap] * du[w - tap + LEFT])`: the same, from the last tap to the first."""
    RIGHT: tl.constexpr = conv.TAPS - 1 - conv.LEFT
    c = tl.minimum(at.c, conv.CHANNELS - 1)
    weights = conv.weight + c.to(tl.int64) * conv.TAPS + (conv.TAPS - 1)
    if conv.LOOPED > 0:
        for tap in range(0, conv.LOOPED, conv.BLOCK):
            shifted = exchange_shifted(du, tile, tap, -RIGHT, conv.BLOCK)
            dx = add_taps(dx, weights - tap, shifted, -1)
    rest = exchange_shifted(du, tile, None, conv.LOOPED - RIGHT, conv.TAPS - conv.LOOPED)
    return add_taps(dx, weights - conv.LOOPED, rest, -1)


@triton.jit
def stacked_channels(tile_index: tl.tensor, CHUNKS: tl.constexpr, ALL: tl.constexpr) -> tl.tensor:
    """The channel in each row of `stack`'s result. Its zeros have channel `ALL`."""
    row = tl.arange(0, (4 if CHUNKS > 2 else 2) * CHUNK)
    return tl.where(row < CHUNKS * CHUNK, row + tile_index * CHUNKS * CHUNK, ALL)


@triton.jit
def load_biases(mix: Pointwise, output_tile: tl.tensor, tile: Tile) -> tl.tuple:
    """As an addend for each chunk of the product's rows."""
    COLUMNS: tl.constexpr = tile.SAMPLES * tile.SEGMENTS * tile.SEGMENT
    chunks = ()  # type: Any
    for i in tl.static_range(mix.OUTPUTS):
        o = tl.arange(0, CHUNK)[:, None] + (output_tile * mix.OUTPUTS + i) * CHUNK
        chunks += (tl.broadcast_to(per_channel(mix.bias, o, mix.OUT), (CHUNK, COLUMNS)),)
    return chunks


@triton.jit
def load_weight_chunks(
    mix: Pointwise, output_tile: tl.tensor, input_tile: tl.tensor, TRANSPOSED: tl.constexpr
) -> tl.tuple:
    """A tile of the weight or of its transpose, in chunks of its rows."""
    chunks = ()  # type: Any
    for i in tl.static_range(mix.INPUTS if TRANSPOSED else mix.OUTPUTS):
        row = tl.arange(0, CHUNK)[:, None] + i * CHUNK
        if TRANSPOSED:
            c = row + input_tile * mix.INPUTS * CHUNK
            o = stacked_channels(output_tile, mix.OUTPUTS, mix.OUT)[None, :]
        else:
            o = row + output_tile * mix.OUTPUTS * CHUNK
            c = stacked_channels(input_tile, mix.INPUTS, mix.DIM)[None, :]
        inside = (o < mix.OUT) & (c < mix.DIM)
        chunks += (tl.load(mix.weight + o.to(tl.int64) * mix.DIM + c, inside, other=0.0),)
    return chunks


@triton.jit
def load_weights(
    mix: Pointwise, output_tile: tl.tensor, input_tile: tl.tensor, TRANSPOSED: tl.constexpr
) -> tl.tuple:
    """`load_weight_chunks`, with each chunk as an operand."""
    chunks = load_weight_chunks(mix, output_tile, input_tile, TRANSPOSED)
    return [operand(chunk, mix.FORMAT) for chunk in chunks]
