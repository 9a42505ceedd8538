"""Reads the mean and the spread of a series, in the ways that people write them."""

from typing import Any, Literal

from torch.fx import Node

from ..graph.calls import (
    alike,
    arguments,
    dimension,
    equal,
    first_input,
    is_number,
    is_tensor,
    name,
    require,
    shape,
    value,
)
from ..graph.pattern import Pattern, user

# How gradients reach the series through a statistic: as its formula says, not at all, or otherwise.
Flow = Literal["attached", "detached", "partly"]


def _through(is_detached: bool, inner: Flow) -> Flow:
    return "detached" if is_detached else inner


def _is_from(node: Any, moment: str) -> bool:
    """Whether the node is a call of `var` or `std`, or an item of `var_mean` or `std_mean`."""
    if name(node) == "getitem":
        return name(first_input(node)) == f"{moment}_mean"
    return name(node) == moment


class Statistics:
    """Takes the calls that compute statistics of `x` over one dimension, and notes their form."""

    def __init__(self, pattern: Pattern, x: Node) -> None:
        self.pattern, self.x = pattern, x
        self.time: int | None = None
        self.eps, self.eps_outside_root, self.unbiased = 0.0, False, False
        # The calls are plain statistics only while each mask is all ones, and x has no NaN.
        self.masks: list[Node] = []
        self.skips_nan = False

    def undetached(self, node: Any) -> tuple[Any, bool]:
        """Take any `detach`. Give what is under it, and whether there was one."""
        is_detached = False
        while name(node) == "detach" and node is not self.x:
            (node,), is_detached = self.pattern.take(node, "detach", "input"), True
        return node, is_detached

    def mean(self, node: Any) -> Flow:
        node, is_detached = self.undetached(node)
        if name(node) == "getitem":
            return _through(is_detached, self._moment(node, 1))
        values, weights = self._average(node)
        return _through(is_detached, self._series(self._unweighted(values, weights)))

    def spread(self, node: Any) -> Flow:
        """A standard deviation, with its epsilon inside the root or outside."""
        node, is_detached = self.undetached(node)
        if name(node) == "add":
            self.eps_outside_root = True
            node, is_also_detached = self.undetached(self._take_eps(node))
            is_detached |= is_also_detached
        if _is_from(node, "std"):
            return _through(is_detached, self._moment(node, 0))
        return _through(is_detached, self._root(node, "sqrt", 0.5))

    def inverse_spread(self, node: Any) -> Flow:
        node, is_detached = self.undetached(node)
        return _through(is_detached, self._root(node, "rsqrt", -0.5))

    def _root(self, node: Any, called: str, exponent: float) -> Flow:
        node, is_detached = self.undetached(self._take_power(node, called, exponent))
        if name(node) == "add" and not self.eps_outside_root:
            node = self._take_eps(node)
        return _through(is_detached, self._variance(node))

    def _variance(self, node: Any) -> Flow:
        node, is_detached = self.undetached(node)
        if _is_from(node, "var"):
            return _through(is_detached, self._moment(node, 0))
        squares, weights = self._average(node)
        if name(squares) == "mul":
            deviations, same = self.pattern.take(squares, "mul", "input", "other")
            require(deviations is same)
        else:
            deviations = self._take_power(squares, "square", 2)
        deviations, is_also_detached = self.undetached(self._unweighted(deviations, weights))
        series, mean = self.pattern.take(deviations, "sub", "input", "other")
        flows = {self._series(series), self.mean(mean)}
        flow = flows.pop() if len(flows) == 1 else "partly"
        return _through(is_detached or is_also_detached, flow)

    def _moment(self, node: Any, item: int) -> Flow:
        """`var`, `std`, or an item of `var_mean` or `std_mean`."""
        if name(node) == "getitem":
            node, index = self.pattern.take(node, "getitem", "input", "index")
            require(index == item and name(node) in ("var_mean", "std_mean"))
        options = {"unbiased": True, "keepdim": False, "correction": None}
        values, dim, unbiased, keepdim, correction = self.pattern.take(
            node, name(node), "input", "dim", **options
        )
        self._note_time(dim, keepdim)
        if item == 1:
            return self._series(values)
        require(correction in (None, 0, 1) and type(unbiased) is bool)
        self.unbiased = bool(unbiased if correction is None else correction)
        values, is_detached = self.undetached(values)
        if values is not self.x and name(values) == "sub":  # A shift leaves the variance as it is.
            values, shift = self.pattern.take(values, "sub", "input", "other")
            require(len(shape(shift)) == len(shape(self.x)))
            require(equal(shape(shift)[self.time or 0], 1))
        return _through(is_detached, self._series(values))

    def _average(self, node: Any) -> tuple[Any, Node | None]:
        """What is averaged, and the weights whose sum it is divided by, if any."""
        if name(node) == "unsqueeze":
            node, added = self.pattern.take(node, "unsqueeze", "input", "dim")
            self._note_time(added, True)
            return self._reduce(node, "mean", keeps=False), None
        if name(node) != "div":
            self.skips_nan |= name(node) == "nanmean"
            return self._reduce(node, "nanmean" if name(node) == "nanmean" else "mean"), None
        total, count = self.pattern.take(node, "div", "input", "other")
        if name(count) in ("clamp", "clamp_min"):
            count, least = self.pattern.take(count, name(count), "input", "min")
            require(least == 1 or (name(least) == "tensor" and least.args == (1,) and user(least)))
        weights = self._reduce(count, "sum")
        require(alike(weights, self.x))
        self._take_mask(weights)
        return self._reduce(total, "sum"), weights

    def _reduce(self, node: Any, called: str, keeps: bool = True) -> Any:
        values, dim, keepdim = self.pattern.take(node, called, "input", "dim", keepdim=False)
        self._note_time(dim, keepdim == keeps)
        return values

    def _unweighted(self, values: Any, weights: Node | None) -> Any:
        return values if weights is None else self.pattern.take_operand(values, "mul", weights)

    def _series(self, node: Any) -> Flow:
        """x itself, perhaps detached or masked."""
        node, is_detached = self.undetached(node)
        if node is not self.x and name(node) == "where":
            first, second, fill = arguments(node, "where", "first", "second", "other")
            mask, kept = (second, first) if node.op == "call_method" else (first, second)
            require(alike(node, self.x) and value(node).dtype == value(self.x).dtype)
            require(not (is_tensor(fill) and value(fill).requires_grad))
            self.pattern.add(node)
            self._take_mask(mask)
            return _through(is_detached, self._series(kept))
        require(node is self.x)
        return _through(is_detached, "attached")

    def _take_mask(self, mask: Any) -> None:
        require(is_tensor(mask) and not value(mask).requires_grad)
        # In another precision, the stock calls would count the steps in it.
        require(not value(mask).is_floating_point() or value(mask).dtype == value(self.x).dtype)
        if mask not in self.masks:
            self.masks.append(mask)

    def _take_eps(self, node: Any) -> Any:
        node, eps = self.pattern.take_constant(node, "add")
        require(eps >= 0)
        self.eps = float(eps)
        return node

    def _take_power(self, node: Any, called: str, exponent: float) -> Any:
        if name(node) != "pow":
            return self.pattern.take(node, called, "input")[0]
        base, power = self.pattern.take(node, "pow", "input", "exponent")
        require(is_number(power) and power == exponent)
        return base

    def _note_time(self, dim: Any, keeps_it: Any) -> None:
        """Note the reduced dimension as time. Every reduction must be over it, and keep it."""
        time = dimension(dim, self.x)
        require(keeps_it is True and self.time in (None, time))
        self.time = time
