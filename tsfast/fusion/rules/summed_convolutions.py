"""Centred convolutions of one input, added up or averaged, as in an Inception block."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch.nn.functional as F
from torch import Tensor
from torch.fx import Node

from ... import functional
from ..graph.calls import dimension, equal, is_number, name, require, shape
from ..graph.pattern import Match, Pattern, user


class _Branch(NamedTuple):
    x: Node
    weight: Node
    bias: Node | None
    groups: int


def stacked_convolutions(pattern: Pattern, node: Node) -> Iterator[Match]:
    parts, dim = pattern.take(node, "stack", "tensors", dim=0)
    total = user(node)
    require(name(total) in ("mean", "sum") and isinstance(parts, (list, tuple)))
    _, along, keepdim = pattern.take(total, name(total), "input", "dim", keepdim=False)
    require(dimension(along, node) == dimension(dim, node) and keepdim is False)
    branches = [_take_branch(pattern, part) for part in parts]
    yield _match(pattern, total, branches, 1 / len(parts) if name(total) == "mean" else 1.0)


def added_convolutions(pattern: Pattern, node: Node) -> Iterator[Match]:
    branches = [_take_branch(pattern, node)]
    while True:
        other, node = pattern.take_operand(user(node), "add", node), user(node)
        if not (is_number(other) and other == 0):  # Python's `sum` starts from that.
            branches.append(_take_branch(pattern, other))
            yield _match(pattern, node, branches, 1.0)


def _take_branch(pattern: Pattern, node: Any) -> _Branch:
    require(name(node) in ("conv1d", "conv2d"))
    x, weight, bias, stride, padding, dilation, groups = pattern.take(
        node, name(node), "input", "weight", bias=None, stride=1, padding=0, dilation=1, groups=1
    )
    taps = shape(weight)[2:]

    def each(size: Any) -> tuple[Any, ...]:
        return tuple(size) if isinstance(size, (list, tuple)) else (size,) * len(taps)

    require(all(type(size) is int for size in (groups, *shape(weight))))
    require(len(shape(x)) == len(shape(weight)) and all(size % 2 for size in taps))
    require({*each(stride), *each(dilation)} == {1})
    require(padding == "same" or each(padding) == tuple(size // 2 for size in taps))
    return _Branch(x, weight, bias, groups)


def _match(pattern: Pattern, total: Node, branches: Sequence[_Branch], scale: float) -> Match:
    inputs, weights, biases, groups = zip(*branches, strict=True)
    require(len(branches) > 1 and len(set(inputs)) == len(set(groups)) == 1)
    require(all(equal(shape(weight)[0], shape(total)[1]) for weight in weights))
    replacement = partial(_regroup, groups[0], scale)
    return pattern.match(summed_convolutions, [total], (inputs[0], *weights, *biases), replacement)


def _regroup(groups: int, scale: float, op: Callable[..., Any], x: Tensor, *rest: Any) -> Tensor:
    biases = tuple(bias for bias in rest[len(rest) // 2 :] if bias is not None)
    return op(x, rest[: len(rest) // 2], biases, groups, scale)


def summed_convolutions(
    x: Tensor, weights: Sequence[Tensor], biases: Sequence[Tensor], groups: int, scale: float
) -> Tensor:
    """One convolution by the sum of the weights, without the taps that only ever meet padding."""
    useful = [2 * size - 1 for size in x.shape[2:]]
    cropped = [_resized(weight, list(map(min, weight.shape[2:], useful))) for weight in weights]
    total, *others = sorted(cropped, key=Tensor.numel)
    for weight in others:
        taps = list(map(max, total.shape[2:], weight.shape[2:]))
        total = _resized(total, taps) + _resized(weight, taps)
    bias = sum(biases[1:], biases[0]) * scale if biases else None
    padding = [size // 2 for size in total.shape[2:]]
    if x.dim() == 3 and total.shape[:2] == (groups, 1):
        return functional.depthwise_conv1d(x, total * scale, bias, padding=padding[0])
    convolve = F.conv1d if x.dim() == 3 else F.conv2d
    return convolve(x, total * scale, bias, padding=padding, groups=groups)


def _resized(weight: Tensor, taps: Sequence[int]) -> Tensor:
    """Padded with zeros or cropped, about its centre."""
    margins = [(new - old) // 2 for new, old in zip(taps, weight.shape[2:], strict=True)]
    sides = [margin for margin in reversed(margins) for _ in range(2)]
    return F.pad(weight, sides) if any(margins) else weight
