"""What a rule is written with.

A rule is a generator, `rule(pattern, node)`. It takes the calls around `node` into the pattern,
and yields a `Match` each time that they amount to a fused op. Of the matches that can be
replaced, the last one wins. Anything that does not fit raises `NoMatch`, which ends the search.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from torch.fx import Node

from .calls import arguments, dimension, first_input, is_number, name, require, shape
from .effects import lifetime

Order = tuple[int, ...]


class Declined(Exception):
    """A replacement leaves this call to the stock operators. The message says why."""


def call_with(**options: Any) -> Callable[..., Any]:
    """The replacement that passes the match's inputs to the op, with these keyword arguments."""
    return lambda op, *inputs: op(*inputs, **options)


def _call(op: Callable[..., Any], *inputs: Any) -> Any:
    return op(*inputs)


class Match(NamedTuple):
    """`replacement(functional.<op>, *inputs)` gives the value of each of the `outputs`."""

    op: str
    nodes: list[Node]
    outputs: Sequence[Node]
    inputs: Sequence[Any]
    replacement: Callable[..., Any]
    draws_mask: bool  # The kernel draws a dropout mask of its own.


class Pattern:
    """The calls that a rule has taken so far."""

    def __init__(self, fuses_dropout: Callable[[Node], bool]) -> None:
        self._fuses_dropout = fuses_dropout
        self._nodes: set[Node] = set()
        self._draws_mask = False

    def match(
        self,
        op: str,
        outputs: Sequence[Node],
        inputs: Sequence[Any],
        replacement: Callable[..., Any] = _call,
    ) -> Match:
        """The calls taken so far are `op`. By default, `inputs` are its arguments."""
        nodes = sorted(self._nodes, key=lambda node: lifetime(node).position)
        return Match(op, nodes, outputs, inputs, replacement, self._draws_mask)

    def add(self, *nodes: Node) -> None:
        self._nodes.update(nodes)

    def take(self, node: Any, called: str, *required: str, **optional: Any) -> tuple[Any, ...]:
        """Take a call of this name, and give its arguments in the order of these parameters."""
        found = arguments(node, called, *required, **optional)
        self.add(node)
        return found

    def take_operand(self, node: Any, called: str, known: Node) -> Any:
        """Take `known + other` or `known * other`, in either order, and give the other."""
        first, second = self.take(node, called, "input", "other")
        require((first is known) != (second is known))
        return second if first is known else first

    def take_constant(self, node: Any, called: str) -> tuple[Any, float]:
        """Take `other + number` or `other * number`, in either order. Give `other, number`."""
        first, second = self.take(node, called, "input", "other")
        require(is_number(first) or is_number(second))
        return (second, first) if is_number(first) else (first, second)

    def take_rate(self, node: Node, rate: Any) -> float:
        """Give this node's dropout rate to the kernel. Only `fuse_dropout` allows one above 0."""
        require(rate == 0 or (type(rate) is float and rate < 1 and self._fuses_dropout(node)))
        self._draws_mask |= rate > 0
        return float(rate)

    def take_dropout(self, node: Any) -> float:
        """Take a dropout that is in training mode, and give its rate."""
        _, rate, _, _ = self.take(node, "dropout", "input", p=0.5, training=True, inplace=False)
        return self.take_rate(node, rate)

    def take_activation(self, node: Any) -> str:
        """Take a GELU or a ReLU, and give its name."""
        if name(node) == "relu":
            self.take(node, "relu", "input", inplace=False)
        else:
            require(self.take(node, "gelu", "input", approximate="none")[1] == "none")
        return name(node)


Rule = Callable[[Pattern, Node], Iterator[Match]]


def user(node: Node) -> Any:
    """The one call that uses the node's value, or None."""
    return next(iter(node.users)) if len(node.users) == 1 else None


def permutation(node: Any) -> Order | None:
    """The order in which the call puts its input's dimensions, if that is all that it does."""
    if name(node) not in ("permute", "transpose", "mT") or not node.args:
        return None
    order = list(range(len(shape(node))))
    dims = [*node.args[1:], *node.kwargs.values()]
    if name(node) == "permute":
        return tuple(dimension(dim, node) for dim in (dims[0] if len(dims) == 1 else dims))
    first, second = (-2, -1) if name(node) == "mT" else (dimension(dim, node) for dim in dims)
    order[first], order[second] = order[second], order[first]
    return tuple(order)


def compose(first: Order, second: Order) -> Order:
    """The one permutation that does both."""
    return tuple(first[dim] for dim in second)


def before_permutes(node: Node) -> tuple[Node, Order, list[Node]]:
    """`source, order, calls`, where the calls make the node `source.permute(order)`."""
    order, calls = tuple(range(len(shape(node)))), []
    while len(order) > 1 and (step := permutation(node)):
        calls.append(node)
        node, order = first_input(node), compose(step, order)
    return node, order, calls


def after_permutes(node: Node) -> tuple[Node, Order, list[Node]]:
    """`result, order, calls`, where the calls make the result `node.permute(order)`."""
    order, calls = tuple(range(len(shape(node)))), []
    while step := permutation(user(node)):
        node, order = user(node), compose(order, step)
        calls.append(node)
    return node, order, calls
