"""Tiles of patches, for both directions of the embedding.

The rows of a tile are a few consecutive patches of consecutive series, so its loads use whole
sectors whether x is stored as `[B, L, C]` or as `[B, C, L]`.
"""

from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..common.launch import ceil_div, fit_pow2
from ..common.memory import View, block, load, unmasked, view
from ..common.products import exact_format, operand
from ..common.series import Series
from ..revin.forward import Scaling, load_scaling, normalize

STEPS = tl.constexpr(16)
"""A patch's steps to a tile: the least that `tl.dot` takes, and the usual patch length."""


class Source(NamedTuple):
    """The series to patch. Without a center it is read as it is."""

    x: View
    mask: View
    scaling: Scaling
    FORMAT: tl.constexpr
    DENSE_STEPS: tl.constexpr


class Geometry(NamedTuple):
    length: int
    patches: int
    first: int
    VARIABLES: tl.constexpr
    STRIDE: tl.constexpr
    PATCH_LEN: tl.constexpr
    WIDTH: tl.constexpr


class Tile(NamedTuple):
    """`ROWS` tokens, series fastest, and `FEATURES` of each at a time. `FORMAT` is the weight's."""

    ROWS: tl.constexpr
    SERIES: tl.constexpr
    PATCHES: tl.constexpr
    FEATURES: tl.constexpr
    FORMAT: tl.constexpr


class Rows(NamedTuple):
    series: Series
    a: tl.tensor
    """The patch."""


def describe_source(x: Tensor, mask: Tensor | None, scaling: Scaling) -> Source:
    dtype = x.dtype if scaling.center is None else torch.float32
    dense_steps = tl.constexpr(x.stride(1) == 1)
    return Source(view(x), view(mask), scaling, exact_format(x, dtype), dense_steps)


def describe_geometry(x: Tensor, weight: Tensor, patches: int, first: int, stride: int) -> Geometry:
    width, patch_len = weight.shape
    constants = map(tl.constexpr, (x.shape[2], stride, patch_len, width))
    return Geometry(x.shape[1], patches, first, *constants)


def describe_tile(x: Tensor, geometry: Geometry, rows: int, features: int) -> Tile:
    # Long series may be few, so a tile takes more of their patches, which adds little padding.
    patches = fit_pow2(geometry.patches // 16, STEPS.value, least=fit_pow2(geometry.patches, 4))
    sizes = rows, rows // patches, patches, fit_pow2(geometry.WIDTH.value, features, least=16)
    return Tile._make((*map(tl.constexpr, sizes), exact_format(x, torch.float32)))


def count_tiles(series: int, patches: int, tile: Tile) -> tuple[int, int]:
    return ceil_div(series, tile.SERIES.value), ceil_div(patches, tile.PATCHES.value)


@triton.jit
def rows_of(
    geometry: Geometry,
    tile: Tile,
    batch: tl.tensor,
    series_tile: tl.tensor,
    patch_tile: tl.tensor,
    AXIS: tl.constexpr,
) -> Rows:
    """The rows lie along `AXIS` of two."""
    row = tl.expand_dims(tl.arange(0, tile.ROWS), 1 - AXIS)
    first, later = tl.cast(series_tile, tl.int64) * tile.SERIES, row % tile.SERIES
    c = (first % geometry.VARIABLES + later).to(tl.uint32)  # Only `first` takes a long division.
    b = first // geometry.VARIABLES + (c // geometry.VARIABLES).to(tl.int64)
    a = tl.cast(patch_tile, tl.int64) * tile.PATCHES + row // tile.SERIES
    exists = (b < batch) & (a < geometry.patches)
    return Rows(Series(b, (c % geometry.VARIABLES).to(tl.int64), first + later, exists), a)


@triton.jit
def load_patches(
    source: Source,
    geometry: Geometry,
    tile: Tile,
    batch: tl.tensor,
    series_tile: tl.tensor,
    patch_tile: tl.tensor,
    step_tile: tl.tensor,
) -> tl.tuple:
    """`[ROWS, STEPS]` as an operand; 0 in the tile's padding."""
    # Triton spreads the threads over the last axis, which should be the one that is dense.
    AXIS: tl.constexpr = 0 if source.DENSE_STEPS else 1
    series, a = rows_of(geometry, tile, batch, series_tile, patch_tile, AXIS)
    p = tl.expand_dims(block(step_tile, STEPS), AXIS)
    t = tl.minimum(tl.maximum(geometry.first + a * geometry.STRIDE + p, 0), geometry.length - 1)
    inside = series.exists & (p < geometry.PATCH_LEN)
    valid = unmasked(source.mask, series.b, t, series.c, inside)
    values = load(source.x, series.b, t, series.c, valid)
    if source.scaling.center is not None:
        by = load_scaling(source.scaling, series, geometry.VARIABLES)
        values = tl.where(inside, normalize(values, valid, by), 0.0)
    return operand(values if AXIS == 0 else tl.trans(values), source.FORMAT)


@triton.jit
def load_weight(weight: tl.tensor, geometry: Geometry, d: tl.tensor, p: tl.tensor) -> tl.tensor:
    inside = (d < geometry.WIDTH) & (p < geometry.PATCH_LEN)
    return tl.load(weight + d * geometry.PATCH_LEN + p, inside, other=0.0)
