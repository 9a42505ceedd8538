"""`conv1d` of stride 1 that mixes channels: pointwise, or with taps as in a TCN."""

from collections.abc import Iterator
from typing import Any

from torch import Tensor
from torch.fx import Node

from ... import functional
from ...functional._conv1d import conv1d
from ..graph.calls import name, require, shape
from ..graph.pattern import Match, Pattern, user
from .depthwise_conv1d import take_conv1d

_WHOLE = slice(None)


def take_pointwise(pattern: Pattern, node: Any) -> tuple[Any, ...]:
    """The arguments of `functional.pointwise_conv1d`."""
    x, weight, bias, stride, padding, _, groups = take_conv1d(pattern, node)
    require(shape(weight)[2] == stride == 1 and padding == (0, 0))
    return x, weight, bias, groups


def pointwise_conv1d(pattern: Pattern, node: Node) -> Iterator[Match]:
    arguments = take_pointwise(pattern, node)
    yield pattern.match("pointwise_conv1d", [node], arguments)


def wide_pointwise_conv1d(pattern: Pattern, node: Node) -> Iterator[Match]:
    *arguments, groups = take_pointwise(pattern, node)
    require(groups == 1)
    yield pattern.match(linear_over_channels, [node], arguments)


def linear_over_channels(x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
    """One product over all samples and steps, where a convolution makes one for each sample."""
    return functional.linear(x.mT.contiguous(), weight.squeeze(2), bias).mT


def conv1d_with_taps(pattern: Pattern, node: Node) -> Iterator[Match]:
    """A causal one pads its input on the left first, or cuts its result short afterwards."""
    x, weight, bias, stride, (left, right), dilation, _ = take_conv1d(pattern, node)
    require(shape(weight)[2] > 1 and stride == 1)
    yield pattern.match(conv1d, [node], (x, weight, bias, (left, right), dilation))
    if name(x) == "pad" and user(x):
        x, sides, mode, fill = pattern.take(x, "pad", "input", "pad", mode="constant", value=None)
        require(mode == "constant" and fill in (None, 0) and len(sides) == 2)
        require(all(type(side) is int and side >= 0 for side in sides))
        left, right = left + sides[0], right + sides[1]
    else:
        _, index = pattern.take(user(node), "getitem", "input", "index")
        require(isinstance(index, tuple) and index[:-1] in ((_WHOLE, _WHOLE), (...,)))
        require(isinstance(kept := index[-1], slice))
        require(type(kept.stop) is int and -right <= kept.stop < 0 and kept == slice(kept.stop))
        right, node = right + kept.stop, user(user(node))
        pattern.take(node, "contiguous", "input")
    yield pattern.match(conv1d, [node], (x, weight, bias, (left, right), dilation))
