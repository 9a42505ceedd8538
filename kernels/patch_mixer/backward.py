"""The mixer, backward, in three passes: each norm needs its sums before a gradient can cross it.

Only x and z were saved. The depthwise branch and h are computed again where they are needed.
"""

from typing import Any, NamedTuple

import triton
import triton.language as tl
from torch import Tensor

from ..common.gelu import gelu
from ..common.launch import ceil_div, launch, scratch
from ..common.layouts import pin
from ..common.memory import narrow, only_if
from ..common.partials import add_partials, new_partials
from ..common.products import dot, operand, transposed
from .convolutions import (
    Depthwise,
    Pointwise,
    convolve_back,
    describe_depthwise,
    describe_pointwise,
    load_weights,
    stacked_channels,
)
from .forward import branch, dot_each, hidden
from .norms import (
    Norm,
    NormGradient,
    Pull,
    add_sums,
    describe_norm,
    finish_sums,
    load_scaling,
    no_pull,
    no_sums,
    owner_of,
    per_channel,
    store_sums,
    through_norm,
)
from .runs import Rows, load_runs, load_shifted, rows, store_runs
from .tiles import (
    CHUNK,
    Place,
    Tile,
    as_matrix,
    as_runs,
    channel_of,
    channel_sum,
    channelwise_grid,
    channelwise_tile,
    launch_options,
    place_of,
    plan_lanes,
    pointwise_tile,
    run_sum,
    stack,
    start_walk,
    threads_of,
    valid_values,
)


class _Pair(NamedTuple):
    """The gradients of a convolution's weight and bias."""

    weight: Any
    bias: Any


class _Output(NamedTuple):
    """All that the gradient of z depends on. `pull` is `[2, channels]`, or None if frozen."""

    z: Rows
    dy: Rows
    norm: Norm
    pull: Any
    FROM_BATCH: tl.constexpr
    """Triton 3.6 loses the constants of inner tuples unless the outer one ends with a constant."""


@triton.jit(do_not_specialize=["samples"])
def output_sums_kernel(
    z: Rows, dy: Rows, norm: Norm, partial: tl.tensor, samples: tl.tensor, tile: Tile
) -> None:
    walk = start_walk(tile, samples, (norm.CHANNELS + tile.CHANNELS - 1) // tile.CHANNELS)
    o = channel_of(tile, walk.group)
    mean, sums = per_channel(norm.stats, o, norm.CHANNELS), no_sums(o)
    for item in range(walk.lane, walk.items, walk.lanes):
        at = place_of(tile, item, o, samples, norm.CHANNELS)
        activated = gelu(load_runs(z, tile, at), z.data.dtype.element_ty)[0]
        sums = add_sums(sums, load_runs(dy, tile, at), activated - mean, valid_values(tile, at))
    store_sums(partial, sums, tile, o, walk.lane, walk.lanes, norm.CHANNELS)


@triton.jit(do_not_specialize=["lanes", "samples"])
def finish_sums_kernel(
    partial: tl.tensor,
    lanes: tl.tensor,
    norm: Norm,
    dnorm: NormGradient,
    pulls: tl.tensor,
    samples: tl.tensor,
    tile: Tile,
) -> None:
    o = channel_of(tile, tl.program_id(0))
    pull = finish_sums(partial, lanes, norm, dnorm, samples, tile, o, True)
    if pulls is not None:
        owner = owner_of(tile, o, norm.CHANNELS)
        tl.store(pulls + o, pull.level, owner)
        tl.store(pulls + norm.CHANNELS + o, pull.slope, owner)


@triton.jit
def _dz_tile(
    output: _Output,
    mix: Pointwise,
    output_tile: tl.tensor,
    item: tl.tensor,
    samples: tl.tensor,
    tile: Tile,
) -> tuple[tl.tuple, tl.tuple]:
    """The gradient of z as an operand, and the sums of each chunk's runs."""
    chunks, sums = (), ()  # type: Any, Any
    for i in tl.static_range(mix.OUTPUTS):
        o = channel_of(tile, output_tile * mix.OUTPUTS + i)
        at, pull = place_of(tile, item, o, samples, mix.OUT), no_pull(o)
        if output.FROM_BATCH:
            level = per_channel(output.pull, o, mix.OUT)
            pull = Pull(level, per_channel(output.pull + mix.OUT, o, mix.OUT))
        z, dy = load_runs(output.z, tile, at), load_runs(output.dy, tile, at)
        activated, slope = gelu(z, output.z.data.dtype.element_ty)
        by = load_scaling(output.norm, o)
        dz = through_norm(dy, activated, by, pull, output.FROM_BATCH) * slope
        dz = tl.where(valid_values(tile, at), dz, 0.0)
        chunks += (as_matrix(tile, dz),)
        sums += (run_sum(dz),)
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

    dh needs every output channel, so the programs that differ only in theirs take turns at it.
    """
    walk = start_walk(tile, samples, mix.INPUT_TILES * mix.OUTPUT_TILES)
    input_tile, output_tile = walk.group // mix.OUTPUT_TILES, walk.group % mix.OUTPUT_TILES
    inputs, dbias = (), ()  # type: Any, Any
    for i in tl.static_range(mix.INPUTS):
        inputs += (channel_of(tile, input_tile * mix.INPUTS + i),)
    for _ in tl.static_range(mix.OUTPUTS):
        dbias += (tl.full(inputs[0].shape, 0, tl.float32),)
    outputs = stacked_channels(output_tile, mix.OUTPUTS, mix.OUT)[None, :]
    dweight = [tl.full((CHUNK, outputs.shape[1]), 0, tl.float32) for c in inputs]
    sums = [no_sums(c) for c in inputs]
    own_weights = load_weights(mix, output_tile, input_tile, True)

    # Rows that load value by value have many addresses, and hoisting those would spill registers.
    for item in tl.range(walk.lane, walk.items, walk.lanes, disable_licm=x.VECTOR == 1):
        dz, dz_sums = _dz_tile(output, mix, output_tile, item, samples, tile)
        dbias = _add_each(dbias, dz_sums)
        grads = [dot(weights, dz, None, mix.FORMAT) for weights in own_weights]
        my_turn = item // walk.lanes % mix.OUTPUT_TILES == output_tile
        if mix.OUTPUT_TILES > 1:
            for step in range(1, tl.where(my_turn, mix.OUTPUT_TILES, 1)):
                other = (output_tile + step) % mix.OUTPUT_TILES
                other_dz = _dz_tile(output, mix, other, item, samples, tile)[0]
                grads = dot_each(load_weights(mix, other, input_tile, True), other_dz, grads, mix)

        new_dweight, new_sums = (), ()  # type: Any, Any
        for i in tl.static_range(mix.INPUTS):
            at = place_of(tile, item, inputs[i], samples, mix.DIM)
            h, deviations = hidden(x, conv, norm1, tile, at)
            h = operand(as_matrix(tile, h), mix.FORMAT)
            new_dweight += (dot(h, transposed(dz), dweight[i], mix.FORMAT),)
            at = Place(at.n, at.c, at.w, only_if(my_turn, at.exists))
            grad = pin(as_runs(tile, grads[i]), like=deviations)
            grad = narrow(grad, dh.data.dtype.element_ty).to(tl.float32)
            store_runs(dh, tile, at, grad)
            new_sums += (add_sums(sums[i], grad, deviations, valid_values(tile, at)),)
        dweight, sums = new_dweight, new_sums

    turn, turns = walk.lane * mix.OUTPUT_TILES + output_tile, walk.lanes * mix.OUTPUT_TILES
    first_row = walk.lane.to(tl.int64) * mix.OUT
    for i in tl.static_range(mix.INPUTS):
        store_sums(partial_norm, sums[i], tile, inputs[i], turn, turns, mix.DIM)
        c = (input_tile * mix.INPUTS + i) * CHUNK + tl.arange(0, CHUNK)[:, None]
        wanted = (outputs < mix.OUT) & (c < mix.DIM)
        tl.store(partial_mix.weight + (first_row + outputs) * mix.DIM + c, dweight[i], wanted)
    for i in tl.static_range(mix.OUTPUTS):
        o = channel_of(tile, output_tile * mix.OUTPUTS + i)
        owner = only_if(input_tile == 0, owner_of(tile, o, mix.OUT))
        tl.store(partial_mix.bias + first_row + o, channel_sum(tile, dbias[i]), owner)


@triton.jit(do_not_specialize=["lanes", "samples"])
def depthwise_backward_kernel(
    x: Rows,
    conv: Depthwise,
    norm: Norm,
    dnorm: NormGradient,
    partial_norm: tl.tensor,
    lanes: tl.tensor,
    dh: Rows,
    dx: Rows,
    partial: _Pair,
    samples: tl.tensor,
    tile: Tile,
) -> None:
    """A program keeps the gradients of one block of taps. That of the first also writes dx.

    dx needs the neighbours' du, so the tiles of a long row overlap by their margins.
    """
    BLOCKS: tl.constexpr = conv.LOOPED // conv.BLOCK + 1
    walk = start_walk(tile, samples, (conv.CHANNELS + tile.CHANNELS - 1) // tile.CHANNELS * BLOCKS)
    c, first_tap = channel_of(tile, walk.group // BLOCKS), walk.group % BLOCKS * conv.BLOCK
    writes = (walk.lane == 0) & (first_tap == 0)
    pull = finish_sums(partial_norm, lanes, norm, dnorm, samples, tile, c, writes)
    by, run = load_scaling(norm, c), threads_of(tile) % tile.RUNS
    owned = (run >= tile.MARGIN) & (run < tile.RUNS - tile.MARGIN)

    dbias, dweight = tl.full(c.shape, 0, tl.float32), ()  # type: Any, Any
    for _ in tl.static_range(conv.BLOCK):
        dweight += (dbias,)
    # Hoisting every address out of this loop would spill registers.
    for item in tl.range(walk.lane, walk.items, walk.lanes, disable_licm=True):
        at = place_of(tile, item, c, samples, conv.CHANNELS)
        activated, slope = branch(x, conv, tile, at)
        grad = load_runs(dh, tile, at)
        du = through_norm(grad, activated, by, pull, dnorm.FROM_BATCH) * slope
        du = tl.where(valid_values(tile, at), du, 0.0)
        dbias += run_sum(du)
        shifted = load_shifted(x, tile, at, first_tap, -conv.LEFT, conv.BLOCK)
        dweight = _add_each(dweight, [run_sum(du * seen) for seen in shifted])
        if first_tap == 0:
            at = Place(at.n, at.c, at.w, at.exists & owned)
            store_runs(dx, tile, at, convolve_back(grad, du, conv, tile, at))

    owner, row = owner_of(tile, c, conv.CHANNELS), walk.lane.to(tl.int64) * conv.CHANNELS + c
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
    pulls = scratch(x, 2, out) if from_batch2 else None
    # Not in dx's memory: a program of the last pass reads dh where another writes dx.
    dh = scratch(x, *x.shape, dtype=x.dtype)

    tile = channelwise_tile(z)
    lanes, groups = channelwise_grid(z, tile)
    sums2 = scratch(x, out, 3, lanes)
    args: tuple[Any, ...] = rows(z, tile), rows(dy, tile), norm2, sums2, samples, tile
    launch(output_sums_kernel, lanes * groups, *args, **options)
    args = sums2, lanes, norm2, dnorm2, pulls, samples, tile
    launch(finish_sums_kernel, groups, *args, **options)

    tile, groups = pointwise_tile(x), mix.INPUT_TILES.value * mix.OUTPUT_TILES.value
    mix_lanes = plan_lanes(x, tile, 2 * groups)
    turns = mix_lanes * mix.OUTPUT_TILES.value
    partial_mix, sums1 = _Pair(*new_partials(mix_lanes, *dmix)), scratch(x, dim, 3, turns)
    output = _Output(rows(z, tile), rows(dy, tile), norm2, pulls, dnorm2.FROM_BATCH)
    inputs: tuple[Any, ...] = rows(x, tile), conv, norm1, mix, output
    args = *inputs, rows(dh, tile), partial_mix, sums1, samples, tile
    launch(pointwise_backward_kernel, mix_lanes * groups, *args, **options)

    # Long runs fit the registers only if they load as vectors, and a warp has a single channel.
    in_vectors = rows(x, tile).VECTOR.value * x.element_size() == 16
    run = 8 if in_vectors and channelwise_tile(x).CHANNELS.value == 1 else 4
    tile = channelwise_tile(x, reach=conv.TAPS.value // 2, run=run)
    lanes, groups = channelwise_grid(x, tile, ceil_div(conv.TAPS.value, conv.BLOCK.value))
    partial_conv = _Pair(*new_partials(lanes, *dconv))
    inputs = rows(x, tile), conv, norm1, dnorm1, sums1, turns, rows(dh, tile)
    args = *inputs, rows(dx, tile), partial_conv, samples, tile
    options = launch_options(x, few_registers=conv.TAPS.value <= 8)
    launch(depthwise_backward_kernel, lanes * groups, *args, **options)
    add_partials(partial_mix + partial_conv, dmix + dconv)
