"""`conv1d` with a kernel of size 1."""

from collections.abc import Iterator
from typing import Any

from torch.fx import Node

from ..graph.calls import require, shape
from ..graph.pattern import Match, Pattern
from .depthwise_conv1d import take_conv1d


def take_pointwise(pattern: Pattern, node: Any) -> tuple[Any, ...]:
    """The arguments of `functional.pointwise_conv1d`."""
    x, weight, bias, stride, padding, _, groups = take_conv1d(pattern, node)
    require(shape(weight)[2] == stride == 1 and padding == (0, 0))
    return x, weight, bias, groups


def pointwise_conv1d(pattern: Pattern, node: Node) -> Iterator[Match]:
    arguments = take_pointwise(pattern, node)
    yield pattern.match("pointwise_conv1d", [node], arguments)
