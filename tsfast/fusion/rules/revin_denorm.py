"""`(y - bias) / weight * spread + centre`, with one spread and one centre for each series."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

from torch import Tensor
from torch.fx import Node

from ...functional import RevINStats
from ..graph.calls import (
    NoMatch,
    alike,
    equal,
    extents,
    first_input,
    name,
    require,
    shape,
)
from ..graph.pattern import Match, Pattern, user
from ._series import Axes, axes_of, end_step, flat


def revin_denorm(pattern: Pattern, node: Node) -> Iterator[Match]:
    y, spread = pattern.take(node, "mul", "input", "other")
    result = user(node)
    centre = pattern.take_operand(result, "add", node)
    rank = len(shape(result))
    if not alike(y, result) or _is_repeated(y):
        y, spread = spread, y
    require(alike(y, result))
    spread, centre = _take_unrepeated(pattern, spread), _take_unrepeated(pattern, centre)
    require(len(shape(spread)) == rank and alike(spread, centre))
    broadcast = [dim for dim in range(rank) if extents(y, rank)[dim] != extents(spread, rank)[dim]]
    require(len(broadcast) == 1)
    axes = axes_of(y, broadcast[0])
    replacement = functools.partial(_denormalise, axes)

    affine: list[Any] = [None, None]
    yield pattern.match("revin_denorm", [result], [y, centre, spread, *affine], replacement)
    for place, called in enumerate(("div", "sub")):
        y, affine[place] = pattern.take(y, called, "input", "other")
        require(alike(y, result) and axes.is_per_variable(affine[place], y))
        yield pattern.match("revin_denorm", [result], [y, centre, spread, *affine], replacement)


def _is_repeated(node: Node) -> bool:
    return name(node) in ("repeat", "expand", "expand_as")


def _take_unrepeated(pattern: Pattern, node: Node) -> Node:
    """Time-Series-Library writes `stdev[:, 0, :].unsqueeze(1).repeat(1, horizon, 1)`."""
    if not _is_repeated(node):
        return node
    step = first_input(node)
    require(len(shape(step)) == len(shape(node)))
    # Tiling a dimension that is longer than 1 is no broadcast.
    require(all(equal(a, 1) or equal(a, b) for a, b in zip(shape(step), shape(node), strict=True)))
    pattern.add(node)
    with contextlib.suppress(NoMatch):
        statistic, _, calls = end_step(step, 1)
        if equal(shape(statistic)[1], 1) and all(user(call) for call in calls):
            pattern.add(*calls)
            return statistic
    return step


def _denormalise(axes: Axes, op: Callable[..., Any], *inputs: Any) -> Tensor:
    y, centre, spread = map(axes.to_series, inputs[:3])
    # Any epsilon has already been added to the weight.
    restored = op(y, RevINStats(centre, spread), flat(inputs[3]), flat(inputs[4]), eps=0.0)
    return axes.from_series(restored)
