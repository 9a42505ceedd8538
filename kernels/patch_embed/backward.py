"""Patch embedding, backward.

One pass over the tokens' gradient gives the partial sums for the weight, the bias and the position
table, and each patch's gradient, which `fold` then gathers into the series.
"""

from typing import Any, NamedTuple  # noqa: F401

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..common.dropout import Dropout, describe_dropout, keep_mask, keys_of
from ..common.launch import ceil_div, count_splits, launch, register_limit, scratch
from ..common.memory import View, address, block, only_if, view
from ..common.partials import add_partials
from ..common.products import dot, exact_format, operand, transposed
from ..revin.forward import Scaling
from .fold import fold
from .patches import (
    STEPS,
    Geometry,
    Rows,
    Source,
    Tile,
    count_tiles,
    describe_geometry,
    describe_source,
    describe_tile,
    load_patches,
    load_weight,
    rows_of,
)

_MAX_FEATURES = 128
"""The features of each token that one program keeps in registers."""


class _Groups(NamedTuple):
    """A program keeps one tile of the weight, and every `patch_splits`-th tile of the patches."""

    patch_splits: int
    FEATURE_TILES: tl.constexpr
    STEP_TILES: tl.constexpr
    CHUNKS: tl.constexpr
    """A tile of the weight has `CHUNKS * Tile.FEATURES` features."""


@triton.jit
def _load_grad(dtokens: View, rows: Rows, d: tl.tensor, geometry: Geometry) -> tl.tensor:
    token = address(dtokens, rows.series.b, rows.series.c, rows.a)
    inside = rows.series.exists & (d < geometry.WIDTH)
    return tl.load(token + d * dtokens.strides[3], inside, other=0.0)


@triton.jit(do_not_specialize=["batch"])
def patch_embed_backward_kernel(
    source: Source,
    weight: tl.tensor,
    dropout: Dropout,
    dtokens: View,
    dpatches: tl.tensor,
    partial_weight: tl.tensor,
    partial_position: tl.tensor,
    batch: tl.tensor,
    geometry: Geometry,
    groups: _Groups,
    tile: Tile,
    GRAD_FORMAT: tl.constexpr,
) -> None:
    """Dropout's scale is applied to the results, so a half gradient stays exact in its type."""
    WEIGHT_TILES: tl.constexpr = groups.FEATURE_TILES * groups.STEP_TILES
    weight_tile, partial_row = tl.program_id(0) % WEIGHT_TILES, tl.program_id(0) // WEIGHT_TILES
    feature_tile, step_tile = weight_tile // groups.STEP_TILES, weight_tile % groups.STEP_TILES
    split, patch_split = partial_row // groups.patch_splits, partial_row % groups.patch_splits
    splits = tl.num_programs(0) // WEIGHT_TILES // groups.patch_splits
    series_tiles = tl.cdiv(batch.to(tl.int64) * geometry.VARIABLES, tile.SERIES)
    patch_tiles = tl.cdiv(geometry.patches, tile.PATCHES)
    scale = 1.0 if dropout is None else dropout.scale

    p, features = block(step_tile, STEPS)[:, None], ()  # type: Any, Any
    for i in tl.static_range(groups.CHUNKS):
        features += (block(feature_tile * groups.CHUNKS + i, tile.FEATURES)[None, :],)
    weights = [operand(load_weight(weight, geometry, d, p), tile.FORMAT) for d in features]
    # The sum over series is a product too: row j of this matrix selects the tile's patch j. As
    # 0 * inf is NaN, a gradient that is not finite spoils the position's for the whole tile.
    j = tl.arange(0, STEPS)[:, None]
    one_hot = tl.where(j == tl.arange(0, tile.ROWS)[None, :] // tile.SERIES, 1.0, 0.0)
    one_hot = operand(one_hot, tile.FORMAT)[:1]
    zeros = [tl.full((STEPS, tile.FEATURES), 0, tl.float32) for d in features]

    dweight = zeros
    for patch_tile in range(patch_split, patch_tiles, groups.patch_splits):
        dposition = zeros
        # Hoisting every address out of this loop would spill registers.
        for series_tile in tl.range(split, series_tiles, splits, disable_licm=True):
            rows = rows_of(geometry, tile, batch, series_tile, patch_tile, 0)
            grads = [_load_grad(dtokens, rows, d, geometry) for d in features]
            if dropout is not None:
                keys = keys_of(dropout, rows.series.flat, rows.a * geometry.WIDTH)
            patches = load_patches(
                source, geometry, tile, batch, series_tile, patch_tile, step_tile
            )
            patches = transposed(patches)
            dpatch, new_dweight, new_dposition = None, (), ()  # type: Any, Any, Any
            for i in tl.static_range(groups.CHUNKS):
                grad = grads[i].to(tl.float32)
                if dropout is not None:
                    kept = keep_mask(dropout, keys, feature_tile * groups.CHUNKS + i, tile.FEATURES)
                    grad *= tl.where(kept, 1.0, 0.0)
                grad = operand(grad, GRAD_FORMAT)
                new_dweight += (dot(patches, grad, dweight[i], tile.FORMAT),)
                new_dposition += (dot(one_hot, grad, dposition[i], tile.FORMAT),)
                if dpatches is not None:
                    dpatch = dot(weights[i], transposed(grad), dpatch, tile.FORMAT)
            dweight, dposition = new_dweight, new_dposition
            if dpatches is not None:
                rows = rows_of(geometry, tile, batch, series_tile, patch_tile, 1)
                part = rows.series.flat * groups.FEATURE_TILES + feature_tile
                offset = (part * geometry.patches + rows.a) * geometry.PATCH_LEN + p
                inside = rows.series.exists & (p < geometry.PATCH_LEN)
                tl.store(dpatches + offset, dpatch * scale, inside)

        a = tl.cast(patch_tile, tl.int64) * tile.PATCHES + j
        row = partial_position + (split.to(tl.int64) * geometry.patches + a) * geometry.WIDTH
        for i in tl.static_range(groups.CHUNKS):
            wanted = (j < tile.PATCHES) & (a < geometry.patches) & (features[i] < geometry.WIDTH)
            tl.store(row + features[i], dposition[i] * scale, only_if(step_tile == 0, wanted))

    for i in tl.static_range(groups.CHUNKS):
        d = features[i]
        offset = (partial_row.to(tl.int64) * geometry.WIDTH + d) * geometry.PATCH_LEN + p
        wanted = (d < geometry.WIDTH) & (p < geometry.PATCH_LEN)
        tl.store(partial_weight + offset, dweight[i] * scale, wanted)


def patch_embed_backward(
    x: Tensor,
    mask: Tensor | None,
    center: Tensor | None,
    stdev: Tensor | None,
    norm_weight: Tensor | None,
    norm_bias: Tensor | None,
    weight: Tensor,
    seed: Tensor | None,
    dtokens: Tensor,
    stride: int,
    first: int,
    rate: float,
    dseries: Tensor | None,
    dweight: Tensor,
    dbias: Tensor,
    dposition: Tensor | None,
) -> None:
    batch, variables, patches, width = dtokens.shape
    geometry = describe_geometry(x, weight, patches, first, stride)
    # Operands of three parts take three times the registers.
    in_float32 = center is not None or torch.float32 in (x.dtype, dtokens.dtype)
    tile = describe_tile(x, geometry, rows=32 if in_float32 else 64, features=64)
    series_tiles, patch_tiles = count_tiles(batch * variables, patches, tile)
    # Wide tiles, because each tile of features writes its own part of the patches' gradient.
    feature_tiles = ceil_div(width, _MAX_FEATURES)
    step_tiles = ceil_div(weight.shape[1], STEPS.value)
    chunks = ceil_div(width, feature_tiles * tile.FEATURES.value)
    weight_tiles = feature_tiles * step_tiles
    # A warp for every 8 features. Eight fill a multiprocessor's registers, so such a program takes
    # all four of the slots that `count_splits` assumes. More would only leave more partial sums.
    warps = tile.FEATURES.value // 8
    slots = weight_tiles * (4 if warps == 8 else 1)
    patch_splits = count_splits(x, patch_tiles, slots)
    splits = count_splits(x, series_tiles, patch_splits * slots)

    partial_weight = scratch(x, splits, patch_splits, *weight.shape)
    partial_position = scratch(x, splits, patches, width)
    dpatches = None
    if dseries is not None:
        dpatches = scratch(x, batch * variables, feature_tiles, patches, weight.shape[1])
    source = describe_source(x, mask, Scaling(center, stdev, norm_weight, norm_bias))
    groups = _Groups(patch_splits, *map(tl.constexpr, (feature_tiles, step_tiles, chunks)))
    inputs = source, weight, describe_dropout(seed, rate), view(dtokens)
    outputs = dpatches, partial_weight, partial_position
    sizes = batch, geometry, groups, tile, exact_format(x, dtokens.dtype).value
    programs = splits * patch_splits * weight_tiles
    limit = register_limit(x, 255)  # Without one, ptxas spills a few to fit a second program.
    launch(patch_embed_backward_kernel, programs, *inputs, *outputs, *sizes, warps=warps, **limit)
    # The bias's gradient is the position table's, summed over the patches too.
    add_partials((partial_weight, partial_position, partial_position), (dweight, dbias, dposition))
    if dpatches is not None and dseries is not None:
        fold(dpatches, dseries, geometry)
