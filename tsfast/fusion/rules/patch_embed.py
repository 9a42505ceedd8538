"""Pad, unfold and project a series, then perhaps add positions and drop."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from torch import Tensor
from torch.fx import Node

from ..graph.calls import dimension, equal, extents, first_input, is_tensor, name, require, shape
from ..graph.pattern import NO_DROPOUT, Declined, Dropout, Match, Pattern, before_permutes, user
from ._series import Axes, axes_of, repeats_ends, take_repeated_ends
from .linear import take_linear

# The unfolded dimensions that are batch, variable, patch and step, by x's rank and time.
_PATCH_ORDER = {(2, 1): (0, 1, 2), (3, 1): (0, 2, 1, 3), (3, 2): (0, 1, 2, 3)}


class _Patching(NamedTuple):
    axes: Axes
    stride: int
    padding: tuple[int, int]
    merges_variables: bool
    dropout: Dropout


def patch_embed(pattern: Pattern, node: Node) -> Iterator[Match]:
    patches, weight, bias = take_linear(pattern, node)
    if _merges_variables(patches):
        pattern.add(patches)
        patches = first_input(patches)
    if name(patches) == "contiguous":
        (patches,) = pattern.take(patches, "contiguous", "input")
    windows, order, permutes = before_permutes(patches)
    pattern.add(*permutes)
    x, dim, _, stride = pattern.take(windows, "unfold", "input", "dimension", "size", "step")
    axes, padding = axes_of(x, dimension(dim, x)), [0, 0]
    require(order == _PATCH_ORDER.get(axes) and type(stride) is int)
    if user(x) and repeats_ends(x, axes.time):  # Other padding is left to the stock calls.
        x, *padding = take_repeated_ends(pattern, x, axes.time)
    position = None

    def match(dropout: Dropout = NO_DROPOUT) -> Match:
        patching = _Patching(axes, stride, (padding[0], padding[1]), len(shape(node)) == 3, dropout)
        inputs = x, weight, bias, position
        return pattern.match("patch_embed", [node], inputs, functools.partial(_embed, patching))

    yield match()
    if _merges_variables(user(node)):
        node = user(node)
        pattern.add(node)
    if name(user(node)) == "add":
        position, rank = pattern.take_operand(user(node), "add", node), len(shape(node))
        *leading, along_patches, along_width = extents(position, rank)
        require(len(shape(position)) >= 2 and not any(leading))
        require(along_patches == extents(node, rank)[-2])
        require(extents(node, rank)[-1] or not along_width)
        node = user(node)
        yield match()
    node = user(node)
    yield match(pattern.take_dropout(node))


def _merges_variables(node: Any) -> bool:
    """Whether the call makes `[B, C, A, D]` into `[B * C, A, D]`."""
    if name(node) not in ("reshape", "view", "flatten") or not is_tensor(node):
        return False
    before, after = shape(first_input(node)), shape(node)
    return (len(before), len(after)) == (4, 3) and all(map(equal, before[2:], after[1:]))


def _embed(patching: _Patching, op: Callable[..., Any], x: Tensor, *parameters: Any) -> Tensor:
    weight, bias, position = parameters
    if position is not None and patching.dropout.stock_mask and not position.is_contiguous():
        raise Declined("torch would draw its mask in the order of the positions' memory")
    if position is not None and position.dim() > 2:
        position = position.reshape(position.shape[-2:])
    if position is not None and position.shape[1] != weight.shape[0]:
        position = position.expand(-1, weight.shape[0])
    geometry = {"stride": patching.stride, "padding": patching.padding}
    series = patching.axes.to_series(x)
    tokens = op(series, weight, bias, position, **geometry, **patching.dropout.options())
    return tokens.flatten(0, 1) if patching.merges_variables else tokens
