"""`h = x + norm(gelu(depthwise(x)))`, then `norm(gelu(pointwise(h)))`."""

from collections.abc import Callable, Iterator
from typing import Any

from torch import Tensor
from torch.fx import Node

from ...functional import BatchNormState
from ..graph.calls import require, shape
from ..graph.pattern import Match, Pattern, user
from .batch_norm import take_batch_norm
from .conv1d import take_pointwise
from .depthwise_conv1d import take_depthwise


def patch_mixer(pattern: Pattern, node: Node) -> Iterator[Match]:
    x, weight, bias, stride, padding, dilation = take_depthwise(pattern, node)
    taps = shape(weight)[2]
    require(stride == dilation == 1 and padding == ((taps - 1) // 2, taps // 2))
    node, first_norm = _take_gelu_and_norm(pattern, node)
    require(pattern.take_operand(user(node), "add", node) is x)
    hidden, node = user(node), user(user(node))
    source, *pointwise, groups = take_pointwise(pattern, node)
    require(source is hidden and groups == 1)
    node, second_norm = _take_gelu_and_norm(pattern, node)
    inputs = x, weight, bias, *pointwise, *first_norm, *second_norm
    yield pattern.match("patch_mixer", [node], inputs, _mix)


def _take_gelu_and_norm(pattern: Pattern, node: Node) -> tuple[Node, tuple[Any, ...]]:
    activated = user(node)
    require(pattern.take_activation(activated) == "gelu")
    return user(activated), take_batch_norm(pattern, user(activated))[1]


def _mix(op: Callable[..., Any], x: Tensor, *parameters: Any) -> Tensor:
    depthwise, pointwise, norms = parameters[:2], parameters[2:4], parameters[4:]
    fields = len(BatchNormState._fields)
    first, second = BatchNormState(*norms[:fields]), BatchNormState(*norms[fields:])
    return op(x, *depthwise, first, *pointwise, second)
