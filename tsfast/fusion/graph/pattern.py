"""What a rule is written with.

A rule is a generator, `rule(pattern, node)`. It takes the calls around `node` into the pattern,
and yields a `Match` each time that they amount to a fused op. Of the matches that can be
replaced, the last one wins. Anything that does not fit raises `NoMatch`, which ends the search.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, Literal, NamedTuple

from torch.fx import Node

from ... import functional
from .calls import (
    arguments,
    dimension,
    first_input,
    is_number,
    name,
    require,
    shape,
    tensors_in,
    value,
)
from .effects import lifetime, may_draw_between

Order = tuple[int, ...]
Masks = Callable[[Node], Literal["own", "stock"] | None]
"""Which dropout masks a kernel may draw for a node: its own, the ones that torch would, or none."""


class Dropout(NamedTuple):
    """A dropout's rate, and whether the kernel must draw torch's mask for it."""

    rate: float = 0.0
    stock_mask: bool = False

    def options(self) -> dict[str, Any]:
        return {"dropout": self.rate, "stock_mask": self.stock_mask}


NO_DROPOUT = Dropout()


class Declined(Exception):
    """A replacement leaves this call to the stock operators. The message says why."""


def call_with(**options: Any) -> Callable[..., Any]:
    """The replacement that passes the match's inputs to the op, with these keyword arguments."""
    return lambda op, *inputs: op(*inputs, **options)


def _call(op: Callable[..., Any], *inputs: Any) -> Any:
    return op(*inputs)


class Match(NamedTuple):
    """`replacement(function, *inputs)` gives the value of each of the `outputs`."""

    function: Callable[..., Any]
    nodes: list[Node]
    outputs: Sequence[Node]
    inputs: Sequence[Any]
    replacement: Callable[..., Any]
    draws_mask: bool  # The kernel draws a dropout mask of its own.

    @property
    def op(self) -> str:
        """The function's name, by which its size limit is found."""
        return self.function.__name__


class Pattern:
    """The calls that a rule has taken so far."""

    def __init__(self, masks: Masks) -> None:
        self._masks = masks
        self._nodes: set[Node] = set()
        self._draws_mask = False
        self._stock_draw: Node | None = None

    def match(
        self,
        op: str | Callable[..., Any],
        outputs: Sequence[Node],
        inputs: Sequence[Any],
        replacement: Callable[..., Any] = _call,
    ) -> Match:
        """The calls taken so far are `op`. By default, `inputs` are its arguments.

        `op` names a function of `tsfast.functional`, or is a function that combines several.
        """
        function = getattr(functional, op) if isinstance(op, str) else op
        nodes = sorted(self._nodes, key=lambda node: lifetime(node).position)
        # The kernel draws where the last call stood, and must not change places with another draw.
        require(self._stock_draw is None or not may_draw_between(self._stock_draw, nodes))
        return Match(function, nodes, outputs, inputs, replacement, self._draws_mask)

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

    def take_results(self, node: Node, most: int) -> list[Node]:
        """Take the items of the tuple that the call gives. Only the first `most` may be in use."""
        items = {self.take(item, "getitem", "input", "index")[1]: item for item in node.users}
        require(items and len(items) == len(node.users) and set(items) <= set(range(most)))
        return [items[index] for index in sorted(items)]

    def take_constant(self, node: Any, called: str) -> tuple[Any, float]:
        """Take `other + number` or `other * number`, in either order. Give `other, number`."""
        first, second = self.take(node, called, "input", "other")
        require(is_number(first) or is_number(second))
        return (second, first) if is_number(first) else (first, second)

    def take_rate(self, node: Node, rate: Any) -> Dropout:
        """Give this node's dropout to a kernel. Take several in the order in which they draw."""
        if is_number(rate) and rate == 0:
            return NO_DROPOUT
        masks = self._masks(node)
        require(type(rate) is float and 0 < rate < 1 and masks)
        if masks == "own":
            self._draws_mask = True
        else:
            require(tensors_in(value(node))[0].is_cpu)
            self._stock_draw = self._stock_draw or node
        return Dropout(rate, masks == "stock")

    def take_dropout(self, node: Any) -> Dropout:
        """Take a dropout that is in training mode."""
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
