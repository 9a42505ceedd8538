"""`trend[t] = alpha * x[t] + (1 - alpha) * trend[t - 1]`, as a loop or as a cumulative sum."""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.fx import Node

from ..graph.calls import alike, dimension, equal, extents, is_number, name, require, shape, value
from ..graph.pattern import Declined, Match, Pattern, user
from ._series import indexed, require_values


def exponential_by_sums(pattern: Pattern, node: Node) -> Iterator[Match]:
    """xPatch's `cumsum(x * weights, 1) / decay`. Only their values say that it is this average."""
    sums, decay = pattern.take(node, "div", "input", "other")
    terms, dim = pattern.take(sums, "cumsum", "input", "dim")
    x, weights = pattern.take(terms, "mul", "input", "other")
    require(len(shape(x)) == 3 and dimension(dim, x) == 1 and alike(node, x))
    for table in (weights, decay):
        require(extents(table, 3) == (False, True, False) and not value(table).requires_grad)
    if name(user(node)) in ("float", "to"):
        node = user(node)
        require(value(node).device == value(x).device)
        pattern.add(node)
    yield from _matches(pattern, node, (x, weights, decay), _from_tables)


def exponential_by_loop(pattern: Pattern, node: Node) -> Iterator[Match]:
    steps, dim = pattern.take(node, "stack" if name(node) == "stack" else "cat", "tensors", "dim")
    require(
        isinstance(steps, (tuple, list)) and len(shape(node)) == 3 and dimension(dim, node) == 1
    )
    if name(node) == "cat":
        unsqueezed = [pattern.take(step, "unsqueeze", "input", "dim") for step in steps]
        require(all(added == 1 for _, added in unsqueezed))
        steps = [step for step, _ in unsqueezed]
    x, index = indexed(steps[0], 1)
    pattern.add(steps[0])
    require(type(index) is int and index == 0 and equal(shape(x)[1], len(steps)))
    factors = set()
    for time, (earlier, step) in enumerate(itertools.pairwise(steps), 1):
        terms = dict(_take_scaled(pattern, t) for t in pattern.take(step, "add", "input", "other"))
        require(earlier in terms and len(terms) == 2)
        kept, ((current, alpha),) = terms.pop(earlier), terms.items()
        require(
            indexed(current, 1) == (x, time) and 0 < alpha < 1 and abs(alpha + kept - 1) < 1e-12
        )
        pattern.add(current)
        factors.add(alpha)
    require(len(factors) == 1)
    yield from _matches(pattern, node, (x, factors.pop()), _smooth)


def _take_scaled(pattern: Pattern, node: Any) -> tuple[Node, float]:
    first, second = pattern.take(node, "mul", "input", "other")
    require(is_number(first) or is_number(second))
    return (second, first) if is_number(first) else (first, second)


def _matches(pattern: Pattern, trend: Node, inputs: Any, smooth: Any) -> Iterator[Match]:
    replacement = functools.partial(smooth, equal(value(trend).stride(1), 1))
    yield pattern.match("decompose_exponential", [trend], inputs, replacement)
    remainder: Any = next((call for call in trend.users if name(call) == "sub"), None)
    require(pattern.take(remainder, "sub", "input", "other") == (inputs[0], trend))
    yield pattern.match("decompose_exponential", [trend, remainder], inputs, replacement)


def _smooth(time_contiguous: bool, op: Callable[..., Any], x: Tensor, alpha: float) -> Any:
    remainder, trend = op(x, alpha, time_contiguous=time_contiguous)
    return trend, remainder


def _from_tables(time_contiguous: bool, op: Callable[..., Any], x: Tensor, *tables: Tensor) -> Any:
    require_values(tables)
    weights, decay = (table.to("cpu", torch.float64).numpy().ravel() for table in tables)
    if not (decay > 0).all() or not np.isfinite(decay).all():
        raise Declined("its weights are not those of an exponential average")
    shares, alpha = weights / decay, float(weights[-1] / decay[-1])
    errors = np.r_[shares[0] - 1, shares[1:] - alpha, decay[:-1] / decay[1:] + alpha - 1]
    if not (0 < alpha < 1 and np.abs(errors).max() < 1e-6 * alpha):
        raise Declined("its weights are not those of an exponential average")
    return _smooth(time_contiguous, op, x, alpha)
