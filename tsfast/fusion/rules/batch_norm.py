"""`batch_norm` on `[N, C, L]`, with the activation that may follow."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

from torch import Tensor
from torch.fx import Node

from ...functional import BatchNormState
from ..graph.calls import is_number, require, shape
from ..graph.pattern import Match, Pattern, user


def take_batch_norm(pattern: Pattern, node: Any) -> tuple[Node, tuple[Any, ...]]:
    """Its input, and the fields of its `BatchNormState`.

    `num_batches_tracked` is None, since the module increments it in a call of its own.
    """
    options = {"weight": None, "bias": None, "training": False, "momentum": 0.1, "eps": 1e-5}
    x, mean, variance, weight, bias, training, momentum, eps = pattern.take(
        node, "batch_norm", "input", "running_mean", "running_var", **options
    )
    require(len(shape(x)) == 3 and is_number(momentum) and is_number(eps))
    return x, (weight, bias, mean, variance, None, training, momentum, eps)


def batch_norm(pattern: Pattern, node: Node) -> Iterator[Match]:
    x, state = take_batch_norm(pattern, node)
    yield pattern.match("batch_norm", [node], (x, *state), functools.partial(_by_channel, None))
    replacement = functools.partial(_by_channel, pattern.take_activation(user(node)))
    yield pattern.match("batch_norm", [user(node)], (x, *state), replacement)


def _by_channel(activation: str | None, op: Callable[..., Any], x: Tensor, *state: Any) -> Tensor:
    return op(x, BatchNormState(*state), activation=activation, keep_strides=False)
