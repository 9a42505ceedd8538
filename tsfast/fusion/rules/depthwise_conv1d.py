"""Depthwise `conv1d`, with the batch norm and activation that may follow."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

from torch import Tensor
from torch.fx import Node

from ...functional import BatchNormState
from ..graph.calls import require, shape
from ..graph.pattern import Match, Pattern, user
from .batch_norm import take_batch_norm


def take_conv1d(pattern: Pattern, node: Any) -> tuple[Any, ...]:
    """Its input, weight, bias, stride, (left, right) padding, dilation and groups."""
    x, weight, bias, *geometry, groups = pattern.take(
        node, "conv1d", "input", "weight", bias=None, stride=1, padding=0, dilation=1, groups=1
    )
    stride, padding, dilation = (
        one[0] if isinstance(one, (tuple, list)) else one for one in geometry
    )
    require(len(shape(x)) == 3 and type(padding) in (int, str))
    require(all(type(size) is int for size in (stride, dilation, groups, *shape(weight))))
    if isinstance(padding, int):
        return x, weight, bias, stride, (padding, padding), dilation, groups
    total = dilation * (shape(weight)[2] - 1) if padding == "same" else 0
    return x, weight, bias, stride, (total // 2, total - total // 2), dilation, groups


def take_depthwise(pattern: Pattern, node: Any) -> tuple[Any, ...]:
    """The positional arguments of `functional.depthwise_conv1d`."""
    *arguments, groups = take_conv1d(pattern, node)
    require(shape(arguments[1])[:2] == (groups, 1))
    return tuple(arguments)


def depthwise_conv1d(pattern: Pattern, node: Node) -> Iterator[Match]:
    convolution = take_depthwise(pattern, node)
    yield pattern.match("depthwise_conv1d", [node], convolution)
    node = user(node)
    inputs = *convolution, *take_batch_norm(pattern, node)[1]
    yield pattern.match("depthwise_conv1d", [node], inputs, functools.partial(_with_norm, None))
    replacement = functools.partial(_with_norm, pattern.take_activation(user(node)))
    yield pattern.match("depthwise_conv1d", [user(node)], inputs, replacement)


def _with_norm(activation: str | None, op: Callable[..., Any], *inputs: Any) -> Tensor:
    return op(*inputs[:6], norm=BatchNormState(*inputs[6:]), activation=activation)
