"""GELU, dropout, or an activation and the dropout after it."""

from collections.abc import Iterator

from torch.fx import Node

from ..graph.calls import first_input
from ..graph.pattern import Match, Pattern, call_with, user


def dropout(pattern: Pattern, node: Node) -> Iterator[Match]:
    rate = pattern.take_dropout(node)
    yield pattern.match("dropout", [node], (first_input(node), rate))


def activation_and_dropout(pattern: Pattern, node: Node) -> Iterator[Match]:
    x, activation = first_input(node), pattern.take_activation(node)
    replacement = call_with(activation=activation)
    if activation == "gelu":  # A ReLU alone has nothing to gain.
        yield pattern.match("dropout", [node], (x, 0.0), replacement)
    rate = pattern.take_dropout(user(node))
    yield pattern.match("dropout", [user(node)], (x, rate), replacement)
