"""A transformer's feed-forward block, written as convolutions of one tap on transposed tokens."""

from collections.abc import Iterator
from typing import Any

from torch import Tensor
from torch.fx import Node

from ... import functional
from ...functional._operands import StockMask
from ..graph.calls import alike, equal, name, require, value
from ..graph.pattern import (
    NO_DROPOUT,
    Dropout,
    Match,
    Pattern,
    after_permutes,
    before_permutes,
    call_with,
    user,
)
from .conv1d import take_pointwise

_SWAPPED = 0, 2, 1


def feed_forward_of_convolutions(pattern: Pattern, node: Node) -> Iterator[Match]:
    channels, *first = _take_layer(pattern, node)
    tokens, order, permutes = before_permutes(channels)
    require(order == _SWAPPED)
    pattern.add(*permutes)
    activation = pattern.take_activation(user(node))
    hidden, inner = _take_any_dropout(pattern, user(node))
    source, *second = _take_layer(pattern, user(hidden))
    require(source is hidden)
    # The dropout may come before the tokens are transposed back, or after.
    node, outer = _take_any_dropout(pattern, user(hidden))
    node, order, permutes = after_permutes(node)
    require(order == _SWAPPED)
    pattern.add(*permutes)
    if outer is NO_DROPOUT:
        node, outer = _take_any_dropout(pattern, node)
    replacement = call_with(activation=activation, inner=inner, outer=outer)
    yield pattern.match(conv_feed_forward, [node], (tokens, *first, *second, None), replacement)
    residual = pattern.take_operand(user(node), "add", node)
    require(alike(residual, node))
    inputs = tokens, *first, *second, residual
    yield pattern.match(conv_feed_forward, [user(node)], inputs, replacement)


def _take_layer(pattern: Pattern, node: Any) -> tuple[Any, ...]:
    x, weight, bias, groups = take_pointwise(pattern, node)
    require(groups == 1 and equal(value(node).stride(2), 1))  # A stock mask follows the memory.
    return x, weight, bias


def _take_any_dropout(pattern: Pattern, node: Node) -> tuple[Node, Dropout]:
    if name(user(node)) != "dropout":
        return node, NO_DROPOUT
    return user(node), pattern.take_dropout(user(node))


def conv_feed_forward(
    tokens: Tensor, *tensors: Any, activation: str, inner: Dropout, outer: Dropout
) -> Tensor:
    """The same block as linear layers, so that nothing but the masks' bits is ever transposed."""
    weight1, bias1, weight2, bias2, residual = tensors
    layers = weight1.squeeze(2), bias1, weight2.squeeze(2), bias2
    y = functional.feed_forward(
        tokens, *layers, activation=activation, dropout=inner.rate, stock_mask=_mask(inner)
    )
    return functional.dropout(y, outer.rate, residual=residual, stock_mask=_mask(outer))


def _mask(dropout: Dropout) -> StockMask:
    return "transposed" if dropout.stock_mask else False
