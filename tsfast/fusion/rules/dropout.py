"""`residual + dropout(activation(x))`, or any part of it that gains."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

from torch import Tensor
from torch.fx import Node

from ..graph.calls import alike, first_input, require
from ..graph.pattern import Dropout, Match, Pattern, call_with, user


def dropout(pattern: Pattern, node: Node) -> Iterator[Match]:
    yield from _from_dropout(pattern, first_input(node), None, node)


def activation_and_dropout(pattern: Pattern, node: Node) -> Iterator[Match]:
    x, activation = first_input(node), pattern.take_activation(node)
    if activation == "gelu":  # A ReLU alone has nothing to gain.
        yield pattern.match("dropout", [node], (x, 0.0), call_with(activation=activation))
    yield from _from_dropout(pattern, x, activation, user(node))


def _from_dropout(pattern: Pattern, x: Node, activation: str | None, node: Node) -> Iterator[Match]:
    replacement = functools.partial(_drop, activation, pattern.take_dropout(node))
    yield pattern.match("dropout", [node], (x, None), replacement)
    residual = pattern.take_operand(user(node), "add", node)
    require(alike(residual, node))
    yield pattern.match("dropout", [user(node)], (x, residual), replacement)


def _drop(
    activation: str | None, dropout: Dropout, op: Callable[..., Any], x: Tensor, residual: Any
) -> Tensor:
    return op(
        x, dropout.rate, activation=activation, residual=residual, stock_mask=dropout.stock_mask
    )
