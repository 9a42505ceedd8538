"""Patch embedding, forward: normalise, pad, unfold, project, add and drop out in one launch."""

import triton
import triton.language as tl
from torch import Tensor

from ..common.dropout import Dropout, describe_dropout, keep_mask, keys_of
from ..common.launch import launch
from ..common.memory import block, load_or, narrow
from ..common.products import dot, operand
from ..revin.forward import Scaling
from .patches import (
    STEPS,
    Geometry,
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

_LINE = 128
"""The bytes of each token that are computed at a time: one cache line."""


@triton.jit(do_not_specialize=["batch"])
def patch_embed_kernel(
    source: Source,
    weight: tl.tensor,
    bias: tl.tensor,
    position: tl.tensor,
    dropout: Dropout,
    tokens: tl.tensor,
    batch: tl.tensor,
    geometry: Geometry,
    tile: Tile,
) -> None:
    patch_tiles = tl.cdiv(geometry.patches, tile.PATCHES)
    series_tile, patch_tile = tl.program_id(0) // patch_tiles, tl.program_id(0) % patch_tiles
    rows = rows_of(geometry, tile, batch, series_tile, patch_tile, 0)
    first_token = tokens + rows.series.flat * geometry.patches * geometry.WIDTH
    if dropout is not None:
        keys = keys_of(dropout, rows.series.flat, rows.a * geometry.WIDTH)
    head = load_patches(source, geometry, tile, batch, series_tile, patch_tile, 0)
    for feature_tile in range((geometry.WIDTH + tile.FEATURES - 1) // tile.FEATURES):
        d = block(feature_tile, tile.FEATURES)[None, :]
        weights = load_weight(weight, geometry, d, block(0, STEPS)[:, None])
        values = dot(head, operand(weights, tile.FORMAT), None, tile.FORMAT)
        if geometry.PATCH_LEN > STEPS:
            for i in range(1, (geometry.PATCH_LEN + STEPS - 1) // STEPS):
                patches = load_patches(source, geometry, tile, batch, series_tile, patch_tile, i)
                weights = load_weight(weight, geometry, d, block(i, STEPS)[:, None])
                values = dot(patches, operand(weights, tile.FORMAT), values, tile.FORMAT)

        element, inside = rows.a * geometry.WIDTH + d, rows.series.exists & (d < geometry.WIDTH)
        values += load_or(bias, d, d < geometry.WIDTH, 0.0)
        if position is not None:
            values += tl.load(position + element, inside, other=0.0)
        if dropout is not None:
            kept = keep_mask(dropout, keys, feature_tile, tile.FEATURES)
            values *= tl.where(kept, dropout.scale, 0.0)
        values = narrow(values, tokens.dtype.element_ty)
        tl.store(first_token + element, values, inside)


def patch_embed_forward(
    x: Tensor,
    mask: Tensor | None,
    center: Tensor | None,
    stdev: Tensor | None,
    norm_weight: Tensor | None,
    norm_bias: Tensor | None,
    weight: Tensor,
    bias: Tensor | None,
    position: Tensor | None,
    seed: Tensor | None,
    stride: int,
    first: int,
    rate: float,
    tokens: Tensor,
) -> None:
    batch, variables, patches, _ = tokens.shape
    geometry = describe_geometry(x, weight, patches, first, stride)
    tile = describe_tile(x, geometry, 64, _LINE // tokens.element_size())
    series_tiles, patch_tiles = count_tiles(batch * variables, patches, tile)
    source = describe_source(x, mask, Scaling(center, stdev, norm_weight, norm_bias))
    args = source, weight, bias, position, describe_dropout(seed, rate), tokens, batch
    launch(patch_embed_kernel, series_tiles * patch_tiles, *args, geometry, tile)
