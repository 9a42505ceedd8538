"""`linear`, and the matrix products that amount to one or to several."""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.fx import Node

from ... import functional
from ..graph.calls import equal, name, require, shape
from ..graph.pattern import Match, Pattern


def take_linear(pattern: Pattern, node: Any) -> tuple[Any, ...]:
    """Its input, weight and bias."""
    x, weight, bias = pattern.take(node, "linear", "input", "weight", bias=None)
    require(len(shape(x)) >= 2 and len(shape(weight)) == 2)
    return x, weight, bias


def linear(pattern: Pattern, node: Node) -> Iterator[Match]:
    arguments = take_linear(pattern, node)
    yield pattern.match("linear", [node], arguments)


def product(pattern: Pattern, node: Node) -> Iterator[Match]:
    if name(node) == "addmm":
        bias, left, right = pattern.take(node, "addmm", "input", "mat1", "mat2")
        require(len(shape(bias)) == 1 and equal(shape(bias)[0], shape(right)[1]))
    else:
        bias, (left, right) = None, pattern.take(node, "matmul", "input", "other")
    require(len(shape(left)) >= 2 and len(shape(right)) == 2)
    yield pattern.match("linear", [node], (left, right, bias), _with_transposed_weight)


def product_of_batches(pattern: Pattern, node: Node) -> Iterator[Match]:
    left, right = pattern.take(node, "matmul", "input", "other")
    require(len(shape(left)) >= 2 and len(shape(right)) > 2)
    yield pattern.match(batched_product, [node], (left, right))


def _with_transposed_weight(op: Callable[..., Any], x: Tensor, right: Tensor, bias: Any) -> Tensor:
    return op(x, right.T, bias)


def batched_product(left: Tensor, right: Tensor) -> Tensor:
    """`left @ right`, as one linear layer for each of right's matrices."""
    batch = torch.broadcast_shapes(left.shape[:-2], right.shape[:-2])
    own = [dim for dim in range(-right.dim(), -2) if right.shape[dim] > 1]
    front = list(range(len(own)))
    grouped = left.expand(*batch, -1, -1).movedim(own, front)
    lefts = grouped.reshape(-1, *grouped.shape[len(own) :])
    rights = right.reshape(-1, *right.shape[-2:])
    products = [functional.linear(x, matrix.T) for x, matrix in zip(lefts, rights, strict=True)]
    return torch.stack(products).view(*grouped.shape[:-1], -1).movedim(front, own)
