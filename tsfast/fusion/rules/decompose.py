"""A series' trend, and perhaps the remainder `x - trend`.

The trend is a centred moving average of a series whose ends are repeated, or the exponential
average `trend[t] = alpha * x[t] + (1 - alpha) * trend[t - 1]`, as a loop or a cumulative sum.
"""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.fx import Node

from ..graph.calls import alike, dimension, equal, extents, name, require, shape, value
from ..graph.pattern import (
    Declined,
    Match,
    Order,
    Pattern,
    after_permutes,
    before_permutes,
    compose,
    user,
)
from ._series import indexed, require_values, take_repeated_ends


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
    replacement = functools.partial(
        _moving_average, window, time_contiguous, to_pooled, from_pooled
    )
    yield pattern.match("decompose", [trend], [x], replacement)

    remainder, whole = _take_remainder(pattern, trend)
    source, to_x, _ = before_permutes(x)
    require(before_permutes(whole)[:2] == (source, compose(to_x, compose(to_pooled, from_pooled))))
    yield pattern.match("decompose", [trend, remainder], [x], replacement)


def _take_remainder(pattern: Pattern, trend: Node) -> tuple[Node, Any]:
    """Take `whole - trend`. Give that call, and `whole`."""
    remainder: Any = next((call for call in trend.users if name(call) == "sub"), None)
    whole, subtracted = pattern.take(remainder, "sub", "input", "other")
    require(subtracted is trend)
    return remainder, whole


def _permuted(tensor: Tensor, order: Order) -> Tensor:
    return tensor if order == (0, 1, 2)[: len(order)] else tensor.permute(order)


def _moving_average(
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
        remainder, trend, back = remainder.squeeze(2), trend.squeeze(2), from_pooled
    else:
        series, back = _permuted(x, compose(to_pooled, (0, 2, 1))), compose((0, 2, 1), from_pooled)
        remainder, trend = op(series, window, time_contiguous=time_contiguous)
    return _permuted(trend, back), _permuted(remainder, back)


def exponential_by_sums(pattern: Pattern, node: Node) -> Iterator[Match]:
    """xPatch's `cumsum(x * weights, 1) / decay`. Only their values show that it is this average."""
    sums, decay = pattern.take(node, "div", "input", "other")
    terms, dim = pattern.take(sums, "cumsum", "input", "dim")
    x, weights = pattern.take(terms, "mul", "input", "other")
    require(len(shape(x)) == 3 and dimension(dim, x) == 1 and alike(node, x))
    require(value(x).is_cpu)  # To read the tables would wait for a GPU, which has no kernel for it.
    for table in (weights, decay):
        require(extents(table, 3) == (False, True, False) and not value(table).requires_grad)
    if name(user(node)) in ("float", "to"):
        node = user(node)
        require(value(node).device == value(x).device)
        pattern.add(node)
    yield from _exponential_matches(pattern, node, (x, weights, decay), _exponential_from_weights)


def exponential_by_loop(pattern: Pattern, node: Node) -> Iterator[Match]:
    steps, dim = pattern.take(node, "stack" if name(node) == "stack" else "cat", "tensors", "dim")
    require(isinstance(steps, (tuple, list)))
    require(len(shape(node)) == 3 and dimension(dim, node) == 1)
    if name(node) == "cat":
        unsqueezed = [pattern.take(step, "unsqueeze", "input", "dim") for step in steps]
        require(all(added == 1 for _, added in unsqueezed))
        steps = [step for step, _ in unsqueezed]
    x, index = indexed(steps[0], 1)
    pattern.add(steps[0])
    require(type(index) is int and index == 0 and equal(shape(x)[1], len(steps)))
    factors = set()
    for time, (earlier, step) in enumerate(itertools.pairwise(steps), 1):
        products = pattern.take(step, "add", "input", "other")
        terms = dict(pattern.take_constant(product, "mul") for product in products)
        require(earlier in terms and len(terms) == 2)
        kept = terms.pop(earlier)
        current, alpha = terms.popitem()
        require(indexed(current, 1) == (x, time))
        require(0 < alpha < 1 and abs(alpha + kept - 1) < 1e-12)
        pattern.add(current)
        factors.add(alpha)
    require(len(factors) == 1)
    yield from _exponential_matches(pattern, node, (x, factors.pop()), _exponential_average)


def _exponential_matches(
    pattern: Pattern, trend: Node, inputs: Any, average: Any
) -> Iterator[Match]:
    replacement = functools.partial(average, equal(value(trend).stride(1), 1))
    yield pattern.match("decompose_exponential", [trend], inputs, replacement)
    remainder, whole = _take_remainder(pattern, trend)
    require(whole is inputs[0])
    yield pattern.match("decompose_exponential", [trend, remainder], inputs, replacement)


def _exponential_average(
    time_contiguous: bool, op: Callable[..., Any], x: Tensor, alpha: float
) -> Any:
    remainder, trend = op(x, alpha, time_contiguous=time_contiguous)
    return trend, remainder


def _exponential_from_weights(
    time_contiguous: bool, op: Callable[..., Any], x: Tensor, *tables: Tensor
) -> Any:
    require_values(tables)
    weights, decay = (table.to("cpu", torch.float64).numpy().ravel() for table in tables)
    if not (decay > 0).all() or not np.isfinite(decay).all():
        raise Declined("its weights are not those of an exponential average")
    shares, alpha = weights / decay, float(weights[-1] / decay[-1])
    errors = np.r_[shares[0] - 1, shares[1:] - alpha, decay[:-1] / decay[1:] + alpha - 1]
    if not (0 < alpha < 1 and np.abs(errors).max() < 1e-6 * alpha):
        raise Declined("its weights are not those of an exponential average")
    return _exponential_average(time_contiguous, op, x, alpha)
