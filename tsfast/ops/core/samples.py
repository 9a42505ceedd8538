"""A call on a few made-up samples, laid out so that it runs the same compiled form as a real one.

The user's values would not do: they may be NaN, constant or on a level that leaves no digits, and
then two right answers differ. Contracts name their arguments alike, so the names say what each is.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ... import backends

_PER_SAMPLE = {
    *("x", "y", "mask", "center", "stdev", "residual"),
    *("query", "key", "value", "previous"),
    *("prediction", "target", "estimate", "start"),
}
# These tables span a whole data set in this dimension.
_STEPS_DIM = {"uncertain": 0, "moments": 1}

# Kernels are specialised on the power of two, up to this, that divides an address or a stride.
_ALIGNMENT = 16
# Statistics of fewer values than this magnify rounding.
_FEWEST_VALUES = 32
_MOST_ELEMENTS = 2**22


class Layout(NamedTuple):
    """All of a tensor that a compiled form depends on. `offset` misaligns it, in elements."""

    shape: tuple[int, ...]
    strides: tuple[int, ...]
    offset: int
    dtype: torch.dtype


def describe(value: Any) -> Any:
    """A tensor's layout, or a setting as a plain value. Either may be the compiler's symbol."""
    if isinstance(value, (torch.SymInt, torch.SymFloat)):
        return _ALIGNMENT if value.node.hint is None else value.node.hint
    if isinstance(value, (list, tuple)):
        return tuple(map(describe, value))
    if not isinstance(value, Tensor):
        return value
    size = value.element_size()
    is_real = backends.is_plain(value)
    address = value.data_ptr() if is_real else describe(value.storage_offset()) * size
    offset = _alignment(address) % _ALIGNMENT // size
    return Layout(describe(value.shape), describe(value.stride()), offset, value.dtype)


def _alignment(number: int) -> int:
    return math.gcd(number, _ALIGNMENT)


def shrink(
    primitive: str, arguments: Mapping[str, Any], grads: Sequence[Layout | None]
) -> tuple[dict[str, Any], tuple[Layout | None, ...]]:
    """A described call and its outputs' gradients, with a batch of a few samples."""
    small = dict(arguments)
    given = {name: value for name, value in small.items() if isinstance(value, Layout)}
    batched = {name: given[name] for name in given if name in _PER_SAMPLE}
    first = next(iter(batched.values()), None)
    if first is None or (primitive == "feed_forward_forward" and len(first.shape) == 1):
        return small, tuple(grads)
    # A norm's channels may come first, and a flat loss arrives as one long series.
    is_flat = primitive == "selective_forward" and first.shape[::2] == (1, 1)
    dim = 1 if is_flat or small.get("dim") == 0 else 0
    count = _count([*batched.values(), *[grad for grad in grads if grad and grad.shape]], dim)
    for name, layout in batched.items():
        small[name] = _resized(_spread(layout) if name == "x" else layout, dim, count)
    for name in _STEPS_DIM.keys() & given.keys():
        steps, horizon = given[name].shape[_STEPS_DIM[name]], first.shape[1]
        fewer = horizon + _ALIGNMENT + (steps - horizon) % _ALIGNMENT
        small[name] = _resized(given[name], _STEPS_DIM[name], min(steps, fewer))
    return small, tuple(_resized(g, dim, count) if g and g.shape else g for g in grads)


def _count(layouts: Sequence[Layout], dim: int) -> int:
    """How many samples to take. It is odd where it may be, so that a tile is left ragged."""
    others = list(layouts[0].shape)
    batch = others.pop(dim)
    for_statistics = _FEWEST_VALUES * max(others, default=1) // math.prod(others)
    count = max(3, min(for_statistics, _MOST_ELEMENTS // math.prod(others)))
    # Strides that are multiples of the batch, as those of `[L, B, C]` are, keep their alignment.
    is_inner = any(0 < batch * one.strides[dim] in one.strides for one in layouts)
    unit = _alignment(batch) if is_inner else 1
    return unit * (math.ceil(count / unit) | 1)


def _spread(layout: Layout) -> Layout:
    """A broadcast input has no variance to normalise by. An aligned stride compiles as 0 does."""
    strides = list(layout.strides)
    for dim, size in enumerate(layout.shape):
        if strides[dim] == 0 and size > 1:
            strides[dim] = _ALIGNMENT * (_span(layout.shape, strides) + 1)
    return layout._replace(strides=tuple(strides))


def _span(shape: Sequence[int], strides: Sequence[int]) -> int:
    return 1 + sum((size - 1) * stride for size, stride in zip(shape, strides, strict=True))


def _resized(layout: Layout, dim: int, size: int) -> Layout:
    """What was dense, broadcast or overlapping stays so. Gaps shrink, and keep their alignment."""
    shape, strides = list(layout.shape), list(layout.strides)
    shape[dim] = size
    inner_first = sorted(range(len(shape)), key=lambda d: (strides[d], layout.shape[d] > 1, -d))
    if layout.shape[dim] == 1:  # Its stride says nothing about its place.
        inner_first.sort(key=lambda d: d == dim)
    old_extent = extent = 1
    for d in inner_first:
        stride = strides[d]
        if stride == old_extent:
            strides[d] = extent
        elif stride > extent:
            strides[d] = extent + 1
            while _alignment(strides[d]) != _alignment(stride):
                strides[d] += 1
        old_extent = max(old_extent, stride * layout.shape[d])
        extent = max(extent, strides[d] * shape[d])
    return layout._replace(shape=tuple(shape), strides=tuple(strides))


def make(name: str, layout: Any, device: torch.device, generator: torch.Generator) -> Any:
    """Values for an argument, or for a "gradient". A setting is its own value."""
    if not isinstance(layout, Layout):
        return layout
    shape, strides, offset, dtype = layout
    span = offset + _span(shape, strides)

    def integers(low: int, high: int) -> Tensor:
        return torch.randint(low, high, (span,), generator=generator)

    # Numbers have so few bits that every precision multiplies them exactly. Both sides then find
    # the same ties at a quantile, and the same signs before a ReLU.
    if name in ("seen", "bad_start"):
        values = torch.full((span,), name == "bad_start")
    elif dtype == torch.bool:
        values = integers(0, 4) > 0
    elif dtype == torch.int64:
        values = integers(0, 2**62 if name == "draws" else 4)
    elif name == "gradient" or (name in _PER_SAMPLE and name != "stdev"):
        values = integers(-64, 65) / 32
    else:  # Positive and far from 0, as a variance or a divisor must be.
        values = integers(16, 48) / 32
        if "weight" in name and len(shape) > 1:  # Scaled to keep a layer's outputs near 1.
            values *= (2 * integers(0, 2) - 1) / 2 ** round(math.log(math.prod(shape[1:]), 4))
    return values.to(device, dtype).as_strided(shape, strides, offset)
