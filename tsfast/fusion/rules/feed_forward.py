"""`linear(dropout(activation(linear(x))))`."""

from collections.abc import Iterator

from torch.fx import Node

from ..graph.calls import name, require
from ..graph.pattern import NO_DROPOUT, Match, Pattern, call_with, user
from .linear import take_linear


def feed_forward(pattern: Pattern, node: Node) -> Iterator[Match]:
    first = take_linear(pattern, node)
    hidden, dropout = user(node), NO_DROPOUT
    activation = pattern.take_activation(hidden)
    if name(user(hidden)) == "dropout":
        hidden = user(hidden)
        dropout = pattern.take_dropout(hidden)
    source, *second = take_linear(pattern, user(hidden))
    require(source is hidden)
    replacement = call_with(activation=activation, **dropout.options())
    yield pattern.match("feed_forward", [user(hidden)], (*first, *second), replacement)
