"""The mixer, forward. With frozen statistics it is `mix_kernel` alone.

Batch statistics add a pass before it, for the depthwise branch, and one after it, to normalise.
"""

from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from ..channelwise.norms import (
    Norm,
    add_moments,
    describe_norm,
    finish_moments,
    load_scaling,
    no_moments,
    normalize,
    store_moments,
)
from ..channelwise.segments import Rows, load_segments, rows, shifted_segments, store_segments
from ..channelwise.tiles import (
    Coords,
    Tile,
    channel_of,
    channelwise_grid,
    channelwise_tile,
    channelwise_work,
    coords_of,
    count_tile_splits,
    grid_stride,
    launch_options,
    valid_values,
)
from ..common.gelu import gelu
from ..common.launch import launch, scratch
from ..common.products import dot, operand
from .convolutions import (
    Depthwise,
    Pointwise,
    convolve,
    describe_depthwise,
    describe_pointwise,
    is_small,
    load_biases,
    load_weights,
    product_options,
    span_of,
)
from .tiles import (
    as_matrix,
    as_segments,
    chunk_coords,
    in_vectors,
    pointwise_tile,
    stack,
)


@triton.jit
def branch(x: Rows, conv: Depthwise, tile: Tile, at: Coords) -> tuple[tl.tensor, tl.tensor]:
    """`gelu(depthwise(x))`, and the GELU's slope."""
    return gelu(convolve(x, span_of(x, conv, tile, at), conv, tile, at), x.data.dtype.element_ty)


@triton.jit
def hidden(
    x: Rows, span: tl.tuple, conv: Depthwise, norm: Norm, tile: Tile, at: Coords
) -> tuple[tl.tensor, tl.tensor]:
    """`h = x + norm(branch)`, and the branch less its mean."""
    by = load_scaling(norm, at.c)
    activated = gelu(convolve(x, span, conv, tile, at), x.data.dtype.element_ty)[0]
    own = load_segments(x, tile, at) if conv.LOOPED > 0 else shifted_segments(span, tile)[conv.LEFT]
    return own + normalize(activated, by), activated - by.mean


@triton.jit
def load_spans(
    x: Rows,
    conv: Depthwise,
    mix: Pointwise,
    input_tile: tl.tensor,
    item: tl.tensor,
    samples: tl.tensor,
    tile: Tile,
) -> tl.tuple:
    """A span for each chunk of an input tile. Loaded together, they cost one wait for memory."""
    spans = ()  # type: Any
    for i in tl.static_range(mix.INPUTS):
        at = chunk_coords(tile, item, input_tile * mix.INPUTS + i, samples, mix.DIM)
        spans += (span_of(x, conv, tile, at),)
    return spans


@triton.jit(do_not_specialize=["samples"])
def branch_moments_kernel(
    x: Rows, conv: Depthwise, partial: tl.tensor, samples: tl.tensor, tile: Tile
) -> None:
    work, c = channelwise_work(tile, samples, conv.CHANNELS)
    moments = no_moments(c)
    for item in range(work.split, work.items, work.splits):
        at = coords_of(tile, item, c, samples, conv.CHANNELS)
        moments = add_moments(moments, branch(x, conv, tile, at)[0], valid_values(tile, at))
    store_moments(partial, moments, tile, c, work, conv.CHANNELS)


@triton.jit(do_not_specialize=["splits"])
def finish_moments_kernel(partial: tl.tensor, splits: tl.tensor, norm: Norm, tile: Tile) -> None:
    finish_moments(partial, splits, norm, tile, channel_of(tile, tl.program_id(0)), True)


@triton.jit(do_not_specialize=["samples"])
def mix_kernel(
    x: Rows,
    conv: Depthwise,
    norm1: Norm,
    mix: Pointwise,
    norm2: Norm,
    y: Rows,
    z: Rows,
    partial: tl.tensor,
    AHEAD: tl.constexpr,
    samples: tl.tensor,
    tile: Tile,
) -> None:
    """Gathers norm2's moments if there is a `partial`, and else writes `y`.

    With `AHEAD`, the next item loads while this one is multiplied and stored.
    """
    STORAGE: tl.constexpr = x.data.dtype.element_ty
    work = grid_stride(tile, samples, mix.OUTPUT_TILES)
    outputs = ()  # type: Any
    for i in tl.static_range(mix.OUTPUTS):
        outputs += (channel_of(tile, work.group * mix.OUTPUTS + i),)
    moments = [no_moments(o) for o in outputs]
    first_weights = load_weights(mix, work.group, 0, False)
    biases = load_biases(mix, work.group, tile)
    if AHEAD:
        spans = load_spans(x, conv, mix, 0, work.split, samples, tile)
    for item in range(work.split, work.items, work.splits):
        if not AHEAD:
            spans = load_spans(x, conv, mix, 0, item, samples, tile)
        h = _hidden_tile(x, spans, conv, norm1, mix, 0, item, samples, tile)
        if AHEAD:
            spans = load_spans(x, conv, mix, 0, item + work.splits, samples, tile)
        mixed = dot_each(first_weights, h, biases, mix)
        if mix.INPUT_TILES > 1:
            for input_tile in range(1, mix.INPUT_TILES):
                others = load_spans(x, conv, mix, input_tile, item, samples, tile)
                h = _hidden_tile(x, others, conv, norm1, mix, input_tile, item, samples, tile)
                mixed = dot_each(load_weights(mix, work.group, input_tile, False), h, mixed, mix)

        like = load_segments(x, tile, chunk_coords(tile, item, 0, samples, mix.DIM))
        updated = ()  # type: Any
        for i in tl.static_range(mix.OUTPUTS):
            at = coords_of(tile, item, outputs[i], samples, mix.OUT)
            # Backward starts from the stored value, so forward goes on from it too.
            u = as_segments(tile, mixed[i], like, tl.float32 if z is None else STORAGE)
            activated = gelu(u, STORAGE)[0]
            if z is not None:
                store_segments(z, tile, at, u)
            if partial is None:
                by = load_scaling(norm2, tl.where(at.exists, at.c, 0))  # As in `chunk_coords`.
                store_segments(y, tile, at, normalize(activated, by))
            else:
                updated += (add_moments(moments[i], activated, valid_values(tile, at)),)
        if partial is not None:
            moments = updated
    if partial is not None:
        for i in tl.static_range(mix.OUTPUTS):
            store_moments(partial, moments[i], tile, outputs[i], work, mix.OUT)


@triton.jit
def dot_each(
    weights: tl.tuple, b: tl.tuple, addends: tl.tuple, mix: Pointwise, BY_PART: tl.constexpr = False
) -> tl.tuple:
    totals = ()  # type: Any
    for i in tl.static_range(len(weights)):
        totals += (dot(weights[i], b, addends[i], mix.FORMAT, BY_PART),)
    return totals


@triton.jit
def _hidden_tile(
    x: Rows,
    spans: tl.tuple,
    conv: Depthwise,
    norm: Norm,
    mix: Pointwise,
    input_tile: tl.tensor,
    item: tl.tensor,
    samples: tl.tensor,
    tile: Tile,
) -> tl.tuple:
    chunks = ()  # type: Any
    for i in tl.static_range(mix.INPUTS):
        at = chunk_coords(tile, item, input_tile * mix.INPUTS + i, samples, mix.DIM)
        chunks += (as_matrix(tile, hidden(x, spans[i], conv, norm, tile, at)[0]),)
    return operand(stack(chunks), mix.FORMAT)


@triton.jit(do_not_specialize=["splits", "samples"])
def normalize_kernel(
    z: Rows,
    partial: tl.tensor,
    splits: tl.tensor,
    norm: Norm,
    y: Rows,
    samples: tl.tensor,
    tile: Tile,
) -> None:
    work, c = channelwise_work(tile, samples, norm.CHANNELS)
    by = finish_moments(partial, splits, norm, tile, c, work.split == 0)
    for item in range(work.split, work.items, work.splits):
        at = coords_of(tile, item, c, samples, norm.CHANNELS)
        activated = gelu(load_segments(z, tile, at), z.data.dtype.element_ty)[0]
        store_segments(y, tile, at, normalize(activated, by))


def patch_mixer_forward(
    x: Tensor,
    depthwise_weight: Tensor,
    depthwise_bias: Tensor,
    gamma1: Tensor,
    beta1: Tensor,
    pointwise_weight: Tensor,
    pointwise_bias: Tensor,
    gamma2: Tensor,
    beta2: Tensor,
    frozen1: Tensor | None,
    frozen2: Tensor | None,
    eps1: float,
    eps2: float,
    y: Tensor,
    z: Tensor | None,
    batch1: Tensor | None,
    batch2: Tensor | None,
) -> None:
    samples, dim, out = *x.shape[:2], y.shape[1]
    options = launch_options(x)
    conv = describe_depthwise(depthwise_weight, depthwise_bias)
    mix = describe_pointwise(pointwise_weight, pointwise_bias, x)
    norm1 = describe_norm(frozen1 if batch1 is None else batch1, gamma1, beta1, eps1)
    norm2 = describe_norm(frozen2 if batch2 is None else batch2, gamma2, beta2, eps2)

    if batch1 is not None:
        tile = channelwise_tile(x)
        splits, groups = channelwise_grid(x, tile)
        partial1 = scratch(x, dim, 4, splits)
        args: tuple[Any, ...] = rows(x, tile), conv, partial1, samples, tile
        launch(branch_moments_kernel, splits * groups, *args, **options)
        launch(finish_moments_kernel, groups, partial1, splits, norm1, tile, **options)

    tile, groups = pointwise_tile(x), mix.OUTPUT_TILES.value
    mix_splits = count_tile_splits(x, tile, 2 * groups)
    partial2 = None if batch2 is None else scratch(x, out, 4, mix_splits)
    inputs = rows(x, tile), conv, norm1, mix, norm2
    # Single loads, or an operand of three parts, leave no registers to load ahead into.
    ahead = is_small(conv, mix) and in_vectors(x) and mix.FORMAT.value != "bf16x3"
    args = *inputs, rows(y, tile), rows(z, tile), partial2, ahead, samples, tile
    launch(mix_kernel, mix_splits * groups, *args, **product_options(x, conv, mix))

    if batch2 is not None:
        tile = channelwise_tile(y)
        splits, groups = channelwise_grid(y, tile)
        args = rows(z, tile), partial2, mix_splits, norm2, rows(y, tile), samples, tile
        launch(normalize_kernel, splits * groups, *args, **options)
