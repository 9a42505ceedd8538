"""A centred moving average of a series whose ends are repeated, and perhaps `x - trend`."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

from torch import Tensor
from torch.fx import Node

from ..graph.calls import equal, name, require, value
from ..graph.pattern import Match, Order, Pattern, after_permutes, before_permutes, then
from ._series import take_repeated_ends


def decompose(pattern: Pattern, node: Node) -> Iterator[Match]:
    options = {"stride": None, "padding": 0, "ceil_mode": False, "count_include_pad": True}
    pooled, *geometry, _, _ = pattern.take(node, "avg_pool1d", "input", "kernel_size", **options)
    window, stride, padding = (g[0] if isinstance(g, (tuple, list)) and g else g for g in geometry)
    require(type(window) is int and stride == 1 and padding == 0)
    padded, to_pooled, permutes = before_permutes(pooled)
    x, left, right = take_repeated_ends(pattern, padded, to_pooled[-1])
    require((left, right) == ((window - 1) // 2, window // 2))
    trend, from_pooled, later_permutes = after_permutes(node)
    pattern.add(*permutes, *later_permutes)
    time_contiguous = equal(value(node).stride(-1), 1)
    replacement = functools.partial(_split, window, time_contiguous, to_pooled, from_pooled)
    yield pattern.match("decompose", [trend], [x], replacement)

    remainder = next((call for call in trend.users if name(call) == "sub"), None)
    whole, subtracted = pattern.take(remainder, "sub", "input", "other")
    require(subtracted is trend)
    source, to_x, _ = before_permutes(x)
    require(before_permutes(whole)[:2] == (source, then(to_x, then(to_pooled, from_pooled))))
    assert remainder is not None
    yield pattern.match("decompose", [trend, remainder], [x], replacement)


def _permuted(tensor: Tensor, order: Order) -> Tensor:
    return tensor if order == (0, 1, 2)[: len(order)] else tensor.permute(order)


def _split(
    window: int,
    time_contiguous: bool,
    to_pooled: Order,
    from_pooled: Order,
    op: Callable[..., Any],
    x: Tensor,
) -> tuple[Tensor, Tensor]:
    """The pool takes `[batch, variables, time]` or `[batch, time]`."""
    if x.dim() == 2:
        remainder, trend = op(_permuted(x, to_pooled).unsqueeze(2), window)
        return _permuted(trend.squeeze(2), from_pooled), _permuted(
            remainder.squeeze(2), from_pooled
        )
    series, back = _permuted(x, then(to_pooled, (0, 2, 1))), then((0, 2, 1), from_pooled)
    remainder, trend = op(series, window, time_contiguous=time_contiguous)
    return _permuted(trend, back), _permuted(remainder, back)
