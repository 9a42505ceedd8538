"""`linear`, and `linear(dropout(activation(linear(x))))`."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

from torch import Tensor
from torch.fx import Node

from ..graph.calls import name, require, shape
from ..graph.pattern import Match, Pattern, user


def take_linear(pattern: Pattern, node: Any) -> tuple[Any, ...]:
    """Its input, weight and bias."""
    x, weight, bias = pattern.take(node, "linear", "input", "weight", bias=None)
    require(len(shape(x)) >= 2 and len(shape(weight)) == 2)
    return x, weight, bias


def linear(pattern: Pattern, node: Node) -> Iterator[Match]:
    arguments = take_linear(pattern, node)
    yield pattern.match("linear", [node], arguments)


def feed_forward(pattern: Pattern, node: Node) -> Iterator[Match]:
    first = take_linear(pattern, node)
    hidden, rate = user(node), 0.0
    activation = pattern.take_activation(hidden)
    if name(user(hidden)) == "dropout":
        hidden = user(hidden)
        rate = pattern.take_dropout(hidden)
    source, *second = take_linear(pattern, user(hidden))
    require(source is hidden)
    replacement = functools.partial(_feed_forward, activation, rate)
    yield pattern.match("feed_forward", [user(hidden)], (*first, *second), replacement)


def _feed_forward(activation: str, rate: float, op: Callable[..., Any], *inputs: Any) -> Tensor:
    return op(*inputs, activation=activation, dropout=rate)
