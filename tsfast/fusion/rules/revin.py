"""RevIN, in both directions.

To normalise is `(x - centre) / spread * weight + bias`, where the centre is x's mean or last step.
The inverse is `(y - bias) / weight * spread + centre`, with a spread and a centre for each series.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.fx import Node

from ...functional import RevINStats
from ..graph.calls import NoMatch, alike, equal, extents, first_input, name, require, shape, value
from ..graph.effects import in_one_mode, lifetime
from ..graph.pattern import Declined, Match, Pattern, user
from ._series import Axes, axes_of, end_step, flat, require_values
from ._statistics import Flow, Statistics

# Keeps the kernel from dividing by 0, and is lost in any epsilon that is added afterwards.
_NEGLIGIBLE = 1e-30


class _Form(NamedTuple):
    axes: Axes
    eps: float
    eps_outside_root: bool
    unbiased: bool
    skips_nan: bool
    subtract_last: bool
    inverts_spread: bool
    centre: Flow
    spread: Flow


def revin_norm(pattern: Pattern, node: Node) -> Iterator[Match]:
    inverts_spread = name(node) == "mul"
    centred, spread = pattern.take(node, "mul" if inverts_spread else "div", "input", "other")
    x, centre = pattern.take(centred, "sub", "input", "other")
    read = Statistics(pattern, x)
    spread_flow = read.inverse_spread(spread) if inverts_spread else read.spread(spread)
    assert read.time is not None
    axes = axes_of(x, read.time)
    require(alike(node, x))
    last_flow = _last_step(centre, x, axes.time)
    require(last_flow != "attached" or in_one_mode(centre, centred))
    centre_flow = last_flow or read.mean(centre)
    settings = read.eps, read.eps_outside_root, read.unbiased, read.skips_nan
    form = _Form(axes, *settings, bool(last_flow), inverts_spread, centre_flow, spread_flow)
    replacement = functools.partial(_normalise, form)
    masks = [mask for mask in read.masks if not _is_all_ones(mask)]
    # Those forms are checked against values at each call, which on a GPU would wait for it.
    require(value(x).is_cpu or not (masks or read.skips_nan))
    statistics = [spread] if last_flow else [spread, centre]

    affine: list[Any] = [None, None]
    yield pattern.match("revin_norm", [node, *statistics], [x, *affine, *masks], replacement)
    for index, called in enumerate(("mul", "add")):
        affine[index], node = pattern.take_operand(user(node), called, node), user(node)
        require(axes.is_per_variable(affine[index], x))
        yield pattern.match("revin_norm", [node, *statistics], [x, *affine, *masks], replacement)


def _last_step(centre: Node, x: Node, time: int) -> Flow | None:
    """How gradients flow through the centre if that is x's last step, or else None.

    Its calls stay out of the pattern, because the stock centre is a view of x.
    """
    is_detached = name(centre) == "detach"
    with contextlib.suppress(NoMatch):
        if end_step(first_input(centre) if is_detached else centre, time)[:2] == (x, -1):
            return "detached" if is_detached else "attached"
    return None


def _is_all_ones(mask: Node) -> bool:
    return name(mask) in ("ones", "ones_like", "new_ones") and not lifetime(mask).last_write


def _normalise(form: _Form, op: Callable[..., Any], x: Tensor, *others: Any) -> tuple[Tensor, ...]:
    weight, bias, masks = flat(others[0]), flat(others[1]), others[2:]
    series = form.axes.to_series(x)
    needs_gradient = x.requires_grad and torch.is_grad_enabled()
    _check(form, series, masks, needs_gradient)
    attached = needs_gradient and form.spread == "attached"
    options = {"subtract_last": form.subtract_last, "detach_stats": not attached}

    # The kernel's divisor has a biased variance, and the epsilon inside the root.
    bessel = series.shape[1] / (series.shape[1] - 1) if form.unbiased else 1.0
    if form.eps_outside_root:
        z, (mean, stdev, last) = op(series, eps=_NEGLIGIBLE, **options)
        spread = stdev * bessel**0.5 + form.eps
        y = z * (stdev / spread if weight is None else stdev / spread * weight)
        y = y if bias is None else y + bias
    elif form.unbiased:
        gain = x.new_ones(series.shape[2]) if weight is None else weight
        y, (mean, stdev, last) = op(
            series, gain / bessel**0.5, bias, eps=form.eps / bessel, **options
        )
        spread = stdev * bessel**0.5
    else:
        y, (mean, spread, last) = op(series, weight, bias, eps=form.eps, **options)
    if form.skips_nan and spread.isnan().any():
        raise Declined("its input has NaN, which its statistics leave out")

    if needs_gradient and form.centre == "detached" and (attached or form.subtract_last):
        # `drift` is zero. Its gradient cancels the one that the kernel sends through the centre.
        centre = last if form.subtract_last else mean
        drift = (centre - centre.detach()) / spread
        y, mean = y + (drift if weight is None else drift * weight), mean.detach()
    results = y, spread.reciprocal() if form.inverts_spread else spread, mean
    return tuple(map(form.axes.from_series, results))


def _check(form: _Form, series: Tensor, masks: tuple[Tensor, ...], needs_gradient: bool) -> None:
    may_widen = series.dtype != torch.float32 and not series.is_meta
    if may_widen and torch.is_autocast_enabled(series.device.type):
        raise Declined("autocast widens some steps of a normalisation in half precision")
    if form.unbiased and series.shape[1] < 2:
        raise Declined("one step has no unbiased variance")
    if needs_gradient and form.spread != "detached":
        if form.spread == "partly" or form.eps_outside_root:
            raise Declined("the kernel lacks the gradient of this spread")
    elif needs_gradient and form.centre == "attached" and not form.subtract_last:
        raise Declined("the kernel lacks the gradient of a mean beside a detached spread")
    if masks or form.skips_nan:
        require_values([series, *masks])
    for mask in masks:
        if mask.numel() and [bound.item() for bound in torch.aminmax(mask)] != [1, 1]:
            raise Declined("its mask has a hole")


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
    for index, called in enumerate(("div", "sub")):
        y, affine[index] = pattern.take(y, called, "input", "other")
        require(alike(y, result) and axes.is_per_variable(affine[index], y))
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
