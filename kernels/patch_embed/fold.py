"""Patches overlap, so each step of a series gathers its gradient from all that cover it."""

from typing import Any, NamedTuple

import triton
import triton.language as tl
from torch import Tensor

from ..common.launch import ceil_div, fit_pow2, launch
from ..common.memory import block, narrow
from .patches import Geometry

_TILE = 1024


class _PatchGradients(NamedTuple):
    """`[B * C, parts, A, P]`, one part from each tile of features."""

    data: Any
    parts: int
    left_end: int
    """The patches before this one start before the series."""
    right_start: int
    """Those from this one on end after it."""


@triton.jit
def _gather(
    dpatches: _PatchGradients, geometry: Geometry, flat: tl.tensor, i: tl.tensor, wanted: tl.tensor
) -> tl.tensor:
    """Element `i` of each series' `[A, P]` gradient."""
    total = tl.full(wanted.shape, 0, tl.float32)
    for part in range(dpatches.parts):
        start = (flat * dpatches.parts + part) * geometry.patches * geometry.PATCH_LEN
        total += tl.load(dpatches.data + start + i, wanted, other=0.0)
    return total


@triton.jit
def _padding_gradient(
    dpatches: _PatchGradients,
    geometry: Geometry,
    flat: tl.tensor,
    exists: tl.tensor,
    LEFT: tl.constexpr,
    STEPS: tl.constexpr,
) -> tl.tensor:
    """The gradient of all the padding on one side, which repeats the value at that end."""
    start = tl.cast(0 if LEFT else dpatches.right_start, tl.int64) * geometry.PATCH_LEN
    end = tl.cast(dpatches.left_end if LEFT else geometry.patches, tl.int64) * geometry.PATCH_LEN
    total = tl.full(flat.shape, 0, tl.float32)
    for chunk in range(tl.cdiv(end - start, STEPS)):
        i = start + block(chunk, STEPS)[None, :]
        t = geometry.first + i // geometry.PATCH_LEN * geometry.STRIDE + i % geometry.PATCH_LEN
        outside = t < 0 if LEFT else t >= geometry.length
        values = _gather(dpatches, geometry, flat, i, exists & (i < end) & outside)
        total += tl.sum(values, 1, keep_dims=True)
    return total


@triton.jit(do_not_specialize=["batch"])
def fold_kernel(
    dpatches: _PatchGradients,
    dseries: tl.tensor,
    batch: tl.tensor,
    geometry: Geometry,
    SERIES: tl.constexpr,
    STEPS: tl.constexpr,
) -> None:
    chunks = tl.cdiv(geometry.length, STEPS)
    chunk = tl.program_id(0) % chunks
    flat = block(tl.program_id(0) // chunks, SERIES)[:, None]
    exists = flat < batch.to(tl.int64) * geometry.VARIABLES
    t = block(chunk, STEPS)[None, :]
    inside = exists & (t < geometry.length)

    total = tl.full((SERIES, STEPS), 0, tl.float32)
    distance = t - geometry.first
    latest = distance // geometry.STRIDE
    for back in range((geometry.STRIDE - 1 + geometry.PATCH_LEN) // geometry.STRIDE):
        a = latest - back
        p = distance - a * geometry.STRIDE
        covers = (distance >= 0) & (a >= 0) & (a < geometry.patches) & (p < geometry.PATCH_LEN)
        total += _gather(dpatches, geometry, flat, a * geometry.PATCH_LEN + p, inside & covers)
    if chunk == 0:
        padding = _padding_gradient(dpatches, geometry, flat, exists, True, STEPS)
        total += tl.where(t == 0, padding, 0.0)
    if chunk == chunks - 1:
        padding = _padding_gradient(dpatches, geometry, flat, exists, False, STEPS)
        total += tl.where(t == geometry.length - 1, padding, 0.0)
    tl.store(dseries + flat * geometry.length + t, narrow(total, dseries.dtype.element_ty), inside)


def fold(dpatches: Tensor, dseries: Tensor, geometry: Geometry) -> None:
    all_series, parts, patches, patch_len = dpatches.shape
    length, first, stride = geometry.length, geometry.first, geometry.STRIDE.value
    ends = ceil_div(-first, stride), (length - first - patch_len) // stride + 1
    gradients = _PatchGradients(dpatches, parts, *(min(max(a, 0), patches) for a in ends))
    steps = fit_pow2(length, 128, least=16)
    series = _TILE // steps
    programs = ceil_div(all_series, series) * ceil_div(length, steps)
    launch(fold_kernel, programs, gradients, dseries, dseries.shape[0], geometry, series, steps)
