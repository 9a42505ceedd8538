"""`linear` on its own."""

from collections.abc import Iterator
from typing import Any

from torch.fx import Node

from ..graph.calls import require, shape
from ..graph.pattern import Match, Pattern


def take_linear(pattern: Pattern, node: Any) -> tuple[Any, ...]:
    """Its input, weight and bias."""
    x, weight, bias = pattern.take(node, "linear", "input", "weight", bias=None)
    require(len(shape(x)) >= 2 and len(shape(weight)) == 2)
    return x, weight, bias


def linear(pattern: Pattern, node: Node) -> Iterator[Match]:
    arguments = take_linear(pattern, node)
    yield pattern.match("linear", [node], arguments)
