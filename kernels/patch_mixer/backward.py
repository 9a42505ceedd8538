"""The mixer, backward, in three passes: each norm needs its sums before a gradient can cross it.

Only x and z were saved. The depthwise branch and h are computed again where they are needed.
"""

from typing import Any, NamedTuple

import triton
import triton.language as tl
from torch import Tensor

from ..channelwise.norms import (
    Correction,
    Norm,
    NormGradient,
    Scaling,
    add_sums,
    describe_norm,
    finish_sums,
    is_owner,
    load_scaling,
    no_sums,
    norm_backward,
    per_channel,
    store_sums,
)
from ..channelwise.segments import Rows, load_segments, load_shifted, rows, store_segments
from ..channelwise.tiles import (
    Coords,
    Tile,
    channel_of,
    channel_sum,
    channelwise_grid,
    channelwise_tile,
    channelwise_work,
    coords_of,
    count_tile_splits,
    grid_stride,
    launch_options,
    segment_sum,
    threads_of,
    valid_values,
)
from ..common.gelu import gelu
from ..common.launch import ceil_div, launch, register_limit, scratch
from ..common.memory import only_if
from ..common.partials import add_partials, new_partials
from ..common.products import as_parts, dot, operand, transposed
from .convolutions import (
    Depthwise,
    Pointwise,
    convolve_back,
    describe_depthwise,
    describe_pointwise,
    load_weight_chunks,
    load_weights,
    product_options,
    stacked_channels,
)
from .forward import branch, dot_each, hidden, load_spans
from .tiles import (
    CHUNK,
    as_matrix,
    as_segments,
    chunk_coords,
    in_vectors,
    pointwise_tile,
    stack,
)


class _Pair(NamedTuple):
    """The gradients of a convolution's weight and bias."""

    weight: Any
    bias: Any


class _Output(NamedTuple):
    """All that the gradient of z depends on."""

    z: Rows
    dy: Rows
    terms: Any
    """`[4, channels]`: the norm's mean and gain, and its `Correction`."""
    FROM_BATCH: tl.constexpr
    """Triton 3.6 loses the constants of inner tuples unless the outer one ends with a constant."""


@triton.jit(do_not_specialize=["samples"])
def output_sums_kernel(
    z: Rows, dy: Rows, norm: Norm, partial: tl.tensor, samples: tl.tensor, tile: Tile
) -> None:
    work, o = channelwise_work(tile, samples, norm.CHANNELS)
    mean, sums = per_channel(norm.stats, o, norm.CHANNELS), no_sums(o)
    for item in range(work.split, work.items, work.splits):
        at = coords_of(tile, item, o, samples, norm.CHANNELS)
        activated = gelu(load_segments(z, tile, at), z.data.dtype.element_ty)[0]
        sums = add_sums(sums, load_segments(dy, tile, at), activated - mean, valid_values(tile, at))
    store_sums(partial, sums, tile, o, work.split, work.splits, norm.CHANNELS)


@triton.jit(do_not_specialize=["splits", "samples"])
def finish_sums_kernel(
    partial: tl.tensor,
    splits: tl.tensor,
    norm: Norm,
    dnorm: NormGradient,
    terms: tl.tensor,
    samples: tl.tensor,
    tile: Tile,
) -> None:
    o = channel_of(tile, tl.program_id(0))
    by, owner = load_scaling(norm, o), is_owner(tile, o, norm.CHANNELS)
    correction = finish_sums(partial, splits, norm, dnorm, samples, tile, o, True)
    fields = by.mean, by.gain, correction.constant, correction.slope
    for i in tl.static_range(len(fields)):
        tl.store(terms + i * norm.CHANNELS + o, fields[i], owner)


@triton.jit
def _dz_tile(
    output: _Output,
    mix: Pointwise,
    output_tile: tl.tensor,
    item: tl.tensor,
    samples: tl.tensor,
    tile: Tile,
) -> tuple[tl.tuple, tl.tuple]:
    """The gradient of z as an operand, and the sums of each chunk's segments."""
    chunks, sums = (), ()  # type: Any, Any
    for i in tl.static_range(mix.OUTPUTS):
        o = channel_of(tile, output_tile * mix.OUTPUTS + i)
        at = coords_of(tile, item, o, samples, mix.OUT)
        terms = output.terms + tl.where(at.exists, o, 0)  # As in `chunk_coords`.
        by = Scaling(tl.load(terms), None, tl.load(terms + mix.OUT), None)  # Only these two count.
        correction = Correction(tl.load(terms + 2 * mix.OUT), tl.load(terms + 3 * mix.OUT))
        z, dy = load_segments(output.z, tile, at), load_segments(output.dy, tile, at)
        activated, slope = gelu(z, output.z.data.dtype.element_ty)
        dz = norm_backward(dy, activated, by, correction, output.FROM_BATCH) * slope
        dz = tl.where(valid_values(tile, at), dz, 0.0)
        chunks += (as_matrix(tile, dz),)
        sums += (segment_sum(dz),)
    return operand(stack(chunks), mix.FORMAT), sums


@triton.jit
def _add_each(a: tl.tuple, b: tl.tuple) -> tl.tuple:
    totals = ()  # type: Any
    for i in tl.static_range(len(a)):
        totals += (a[i] + b[i],)
    return totals


@triton.jit(do_not_specialize=["samples"])
def pointwise_backward_kernel(
    x: Rows,
    conv: Depthwise,
    norm1: Norm,
    mix: Pointwise,
    output: _Output,
    dh: Rows,
    partial_mix: _Pair,
    partial_norm: tl.tensor,
    samples: tl.tensor,
    tile: Tile,
) -> None:
    """A program keeps one tile of the weight's gradient.

    dh sums over all output tiles, so the programs that share an input tile take turns to write it.
    """
    work = grid_stride(tile, samples, mix.INPUT_TILES * mix.OUTPUT_TILES)
    input_tile, output_tile = work.group // mix.OUTPUT_TILES, work.group % mix.OUTPUT_TILES
    inputs, dbias = (), ()  # type: Any, Any
    for i in tl.static_range(mix.INPUTS):
        inputs += (channel_of(tile, input_tile * mix.INPUTS + i),)
    for _ in tl.static_range(mix.OUTPUTS):
        dbias += (tl.full(inputs[0].shape, 0, tl.float32),)
    outputs = stacked_channels(output_tile, mix.OUTPUTS, mix.OUT)[None, :]
    dweight = [tl.full((CHUNK, outputs.shape[1]), 0, tl.float32) for c in inputs]
    sums = [no_sums(c) for c in inputs]
    own_weights = load_weight_chunks(mix, output_tile, input_tile, True)
    # Not `operand`: with a pinned layout, Triton 3.9 keeps them in registers through the loop.
    own_weights = [as_parts(chunk, mix.FORMAT) for chunk in own_weights]

    # Hoisting every address out of this loop would spill registers.
    for item in tl.range(work.split, work.items, work.splits, disable_licm=True):
        dz, dz_sums = _dz_tile(output, mix, output_tile, item, samples, tile)
        dz_transposed = transposed(dz)  # Here, so that Triton can move it to shared memory early.
        dbias = _add_each(dbias, dz_sums)
        grads = [dot(weights, dz, None, mix.FORMAT, BY_PART=True) for weights in own_weights]
        writes_dh = item // work.splits % mix.OUTPUT_TILES == output_tile
        if mix.OUTPUT_TILES > 1:
            for step in range(1, tl.where(writes_dh, mix.OUTPUT_TILES, 1)):
                other = (output_tile + step) % mix.OUTPUT_TILES
                other_dz = _dz_tile(output, mix, other, item, samples, tile)[0]
                grads = dot_each(load_weights(mix, other, input_tile, True), other_dz, grads, mix)

        like = load_segments(x, tile, chunk_coords(tile, item, 0, samples, mix.DIM))
        grads = [as_segments(tile, grad, like, dh.data.dtype.element_ty) for grad in grads]

        spans = load_spans(x, conv, mix, input_tile, item, samples, tile)
        chunks, new_sums = (), ()  # type: Any, Any
        for i in tl.static_range(mix.INPUTS):
            at = chunk_coords(tile, item, input_tile * mix.INPUTS + i, samples, mix.DIM)
            h, deviations = hidden(x, spans[i], conv, norm1, tile, at)
            chunks += (operand(as_matrix(tile, h), mix.FORMAT),)
            at = Coords(at.n, at.c, at.w, only_if(writes_dh, at.exists))
            store_segments(dh, tile, at, grads[i])
            new_sums += (add_sums(sums[i], grads[i], deviations, valid_values(tile, at)),)
        dweight, sums = dot_each(chunks, dz_transposed, dweight, mix, BY_PART=True), new_sums

    norm_split = work.split * mix.OUTPUT_TILES + output_tile
    norm_splits = work.splits * mix.OUTPUT_TILES
    first_row = work.split.to(tl.int64) * mix.OUT
    for i in tl.static_range(mix.INPUTS):
        store_sums(partial_norm, sums[i], tile, inputs[i], norm_split, norm_splits, mix.DIM)
        c = (input_tile * mix.INPUTS + i) * CHUNK + tl.arange(0, CHUNK)[:, None]
        wanted = (outputs < mix.OUT) & (c < mix.DIM)
        tl.store(partial_mix.weight + (first_row + outputs) * mix.DIM + c, dweight[i], wanted)
    for i in tl.static_range(mix.OUTPUTS):
        o = channel_of(tile, output_tile * mix.OUTPUTS + i)
        owner = only_if(input_tile == 0, is_owner(tile, o, mix.OUT))
        tl.store(partial_mix.bias + first_row + o, channel_sum(tile, dbias[i]), owner)


@triton.jit(do_not_specialize=["splits", "samples"])
def depthwise_backward_kernel(
    x: Rows,
    conv: Depthwise,
    norm: Norm,
    dnorm: NormGradient,
    partial_norm: tl.tensor,
    splits: tl.tensor,
    dh: Rows,
    dx: Rows,
    partial: _Pair,
    samples: tl.tensor,
    tile: Tile,
) -> None:
    """A program keeps the gradients of one block of taps. That of the first also writes dx.

    dx needs the neighbours' du, so the tiles of a long row overlap by their halos.
    """
    BLOCKS: tl.constexpr = conv.LOOPED // conv.BLOCK + 1
    work = grid_stride(tile, samples, (conv.CHANNELS + tile.CHANNELS - 1) // tile.CHANNELS * BLOCKS)
    c, first_tap = channel_of(tile, work.group // BLOCKS), work.group % BLOCKS * conv.BLOCK
    writes = (work.split == 0) & (first_tap == 0)
    correction = finish_sums(partial_norm, splits, norm, dnorm, samples, tile, c, writes)
    by, segment = load_scaling(norm, c), threads_of(tile) % tile.SEGMENTS
    owned = (segment >= tile.HALO) & (segment < tile.SEGMENTS - tile.HALO)

    dbias, dweight = tl.full(c.shape, 0, tl.float32), ()  # type: Any, Any
    for _ in tl.static_range(conv.BLOCK):
        dweight += (dbias,)
    # Hoisting every address out of this loop would spill registers.
    for item in tl.range(work.split, work.items, work.splits, disable_licm=True):
        at = coords_of(tile, item, c, samples, conv.CHANNELS)
        activated, slope = branch(x, conv, tile, at)
        grad = load_segments(dh, tile, at)
        du = norm_backward(grad, activated, by, correction, dnorm.FROM_BATCH) * slope
        du = tl.where(valid_values(tile, at), du, 0.0)
        dbias += segment_sum(du)
        shifted = load_shifted(x, tile, at, first_tap, -conv.LEFT, conv.BLOCK)
        dweight = _add_each(dweight, [segment_sum(du * window) for window in shifted])
        if first_tap == 0:
            at = Coords(at.n, at.c, at.w, at.exists & owned)
            store_segments(dx, tile, at, convolve_back(grad, du, conv, tile, at))

    owner, row = is_owner(tile, c, conv.CHANNELS), work.split.to(tl.int64) * conv.CHANNELS + c
    total = channel_sum(tile, tl.where(owned, dbias, 0.0))
    tl.store(partial.bias + row, total, only_if(first_tap == 0, owner))
    for i in tl.static_range(conv.BLOCK):
        total, tap = channel_sum(tile, tl.where(owned, dweight[i], 0.0)), first_tap + i
        tl.store(partial.weight + row * conv.TAPS + tap, total, only_if(tap < conv.TAPS, owner))


def patch_mixer_backward(
    x: Tensor,
    z: Tensor,
    dy: Tensor,
    depthwise_weight: Tensor,
    depthwise_bias: Tensor,
    gamma1: Tensor,
    beta1: Tensor,
    pointwise_weight: Tensor,
    gamma2: Tensor,
    stats1: Tensor,
    stats2: Tensor,
    eps1: float,
    eps2: float,
    from_batch1: bool,
    from_batch2: bool,
    dx: Tensor,
    *dparameters: Tensor,
) -> None:
    samples, dim, out = *x.shape[:2], z.shape[1]
    dconv, dmix = _Pair(*dparameters[0:2]), _Pair(*dparameters[4:6])
    dnorm1 = NormGradient(dparameters[2], dparameters[3], tl.constexpr(from_batch1))
    dnorm2 = NormGradient(dparameters[6], dparameters[7], tl.constexpr(from_batch2))
    options = launch_options(x)
    conv = describe_depthwise(depthwise_weight, depthwise_bias)
    mix = describe_pointwise(pointwise_weight, None, x)
    norm1 = describe_norm(stats1, gamma1, beta1, eps1)
    norm2 = describe_norm(stats2, gamma2, None, eps2)
    terms = scratch(x, 4, out)
    # Not in dx's memory: a program of the last pass reads dh where another writes dx.
    dh = scratch(x, *x.shape, dtype=x.dtype)

    tile = channelwise_tile(z)
    splits, groups = channelwise_grid(z, tile)
    sums2 = scratch(x, out, 3, splits)
    args: tuple[Any, ...] = rows(z, tile), rows(dy, tile), norm2, sums2, samples, tile
    launch(output_sums_kernel, splits * groups, *args, **options)
    args = sums2, splits, norm2, dnorm2, terms, samples, tile
    launch(finish_sums_kernel, groups, *args, **options)

    tile, groups = pointwise_tile(x), mix.INPUT_TILES.value * mix.OUTPUT_TILES.value
    mix_splits = count_tile_splits(x, tile, 2 * groups)
    norm_splits = mix_splits * mix.OUTPUT_TILES.value
    partial_mix, sums1 = _Pair(*new_partials(mix_splits, *dmix)), scratch(x, dim, 3, norm_splits)
    output = _Output(rows(z, tile), rows(dy, tile), terms, dnorm2.FROM_BATCH)
    inputs: tuple[Any, ...] = rows(x, tile), conv, norm1, mix, output
    args = *inputs, rows(dh, tile), partial_mix, sums1, samples, tile
    # With the limit, four chunks of three parts each would spill, and so would a frozen norm.
    large = mix.FORMAT.value == "bf16x3" and max(mix.INPUTS.value, mix.OUTPUTS.value) == 4
    if not from_batch2:  # Left to itself, the assembler may stop at 128 too.
        options = options | register_limit(x, 255)
    elif not large:
        options = product_options(x, conv, mix)
    launch(pointwise_backward_kernel, mix_splits * groups, *args, **options)

    # Long segments fit the registers only if they load as vectors, and a warp has one channel.
    segment = 8 if in_vectors(x) and channelwise_tile(x).CHANNELS.value == 1 else 4
    tile = channelwise_tile(x, radius=conv.TAPS.value // 2, segment=segment)
    splits, groups = channelwise_grid(x, tile, ceil_div(conv.TAPS.value, conv.BLOCK.value))
    partial_conv = _Pair(*new_partials(splits, *dconv))
    inputs = rows(x, tile), conv, norm1, dnorm1, sums1, norm_splits, rows(dh, tile)
    args = *inputs, rows(dx, tile), partial_conv, samples, tile
    options = launch_options(x, few_registers=conv.TAPS.value <= 8)
    launch(depthwise_backward_kernel, splits * groups, *args, **options)
    add_partials(partial_mix + partial_conv, dmix + dconv)
