"""What each node reads and writes, and so whether a pattern's calls may be made as one.

A replacement runs where the pattern's last call stood, so every earlier call moves past the
nodes between them.
"""

import math
import operator
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from torch.fx import Graph, Node

from .calls import first_input, is_tensor, name, option, overwritten, tensors_in, value

# Whether these copy depends on strides, which a fake tensor may have wrong.
_VIEW_OR_COPY = "contiguous", "flatten", "ravel", "reshape", "reshape_as", "to"
_WITH_RUNNING_STATISTICS = "batch_norm", "instance_norm"
# These are known to draw no random numbers. Any other call on tensors might.
_NOT_RANDOM = (
    *_VIEW_OR_COPY,
    *("add", "conv1d", "getitem", "linear", "mT", "mul", "permute", "size", "transpose", "view"),
)


class Lifetime(NamedTuple):
    """A node's position in the whole graph, the storages it may lie in, and their last uses."""

    position: int
    storages: frozenset[int]
    last_read: float  # Infinite if the caller holds the memory: an input or an output.
    last_write: float


def lifetime(node: Node) -> Lifetime:
    return node.meta["tsfast_lifetime"]


def _is_opaque(node: Node) -> bool:
    """Whether it may do anything: switch a mode, or call an operator that is not torch's own."""
    if node.op not in ("call_function", "call_method") or node.target is operator.setitem:
        return False
    is_registered = hasattr(node.target, "overloads") or hasattr(node.target, "overloadpacket")
    return value(node) is None or is_registered


def written(node: Node) -> list[Node]:
    """The tensors that the node may change."""
    if target := overwritten(node):
        return [target]
    if node.target is operator.setitem:
        return [first_input(node)]
    if name(node) in _WITH_RUNNING_STATISTICS:
        parts = [part for part in node.all_input_nodes[1:] if is_tensor(part)]
        return [part for part in parts if not value(part).requires_grad]
    if "out" in node.kwargs or option(node, "max_norm") or _is_opaque(node):
        return list(filter(is_tensor, node.all_input_nodes))
    return []


def note_lifetimes(graph: Graph) -> None:
    storages: dict[Node, frozenset[int]] = {}
    last_read: dict[int, float] = defaultdict(float)
    last_write: dict[int, float] = defaultdict(float)
    for position, node in enumerate(graph.nodes):
        own = frozenset(id(tensor.untyped_storage()) for tensor in tensors_in(value(node)))
        of_inputs = [storages[source] for source in node.all_input_nodes]
        may_share = name(node) in _VIEW_OR_COPY
        storages[node] = own.union(*[theirs for theirs in of_inputs if may_share or own & theirs])
        caller_holds = node.op in ("placeholder", "get_attr", "output")
        for storage in own.union(*of_inputs):
            last_read[storage] = max(last_read[storage], math.inf if caller_holds else position)
        for target in written(node):
            last_write.update(dict.fromkeys(storages[target], position))
    for position, (node, held) in enumerate(storages.items()):
        last = [max((uses[s] for s in held), default=0) for uses in (last_read, last_write)]
        node.meta["tsfast_lifetime"] = Lifetime(position, held, *last)


def may_change(node: Node, after: int) -> bool:
    """Whether anyone could overwrite the tensor between this position and the backward pass."""
    return lifetime(node).last_read == math.inf or lifetime(node).last_write > after


def _shares(first: Node, second: Node) -> bool:
    return bool(lifetime(first).storages & lifetime(second).storages)


def _between(nodes: Sequence[Node]) -> Iterator[Node]:
    node = nodes[0]
    while node is not nodes[-1]:
        node = node.next
        if node not in nodes:
            yield node


def in_one_mode(first: Node, last: Node) -> bool:
    """Whether nothing between the two calls could switch autograd on or off."""
    return not any(map(_is_opaque, _between([first, last])))


def may_draw_between(first: Node, nodes: Sequence[Node]) -> bool:
    """Whether a call that lies among `nodes`, after `first`, could draw random numbers."""
    others = [node for node in _between(nodes[nodes.index(first) :]) if node.op.startswith("call")]
    return any(tensors_in(value(node)) and name(node) not in _NOT_RANDOM for node in others)


def overwritten_input(output: Node, nodes: Sequence[Node]) -> Node | None:
    """The pattern's input that `output` is, after a chain of in-place calls."""
    node: Node | None = output
    while node is not None and node in nodes:
        node = overwritten(node)
    return node


def can_replace(nodes: Sequence[Node], outputs: Sequence[Node]) -> bool:
    """Whether nothing but `outputs` shows that `nodes`, in the graph's order, were ever called."""
    end = lifetime(nodes[-1]).position
    for node in nodes:
        others = [user for user in node.users if user not in nodes]
        if others and (node not in outputs or min(lifetime(u).position for u in others) < end):
            return False
    touched = {part for node in nodes for part in (node, *node.all_input_nodes) if is_tensor(part)}
    # By dtype, since inputs that are apart in this call may overlap in the next.
    dtypes = {value(part).dtype for part in touched}
    changed = [target for node in nodes for target in written(node)]
    for other in _between(nodes):
        if _is_opaque(other) or any(value(part).dtype in dtypes for part in written(other)):
            return False
        if any(_shares(source, target) for source in other.all_input_nodes for target in changed):
            return False
    writers = filter(overwritten, nodes)
    return all(_write_is_kept(writer, nodes, outputs, touched) for writer in writers)


def _write_is_kept(
    writer: Node, nodes: Sequence[Node], outputs: Sequence[Node], touched: set[Node]
) -> bool:
    """A rule reads `x -= y` as `x = x - y`. That holds unless the old x is looked at again."""
    write, end = lifetime(writer).position, lifetime(nodes[-1]).position
    aliases = [old for old in touched if _shares(old, writer) and lifetime(old).position < write]
    for alias in aliases:
        if any(lifetime(user).position > write for user in alias.users if user in nodes):
            return False
        if alias in outputs and any(user not in nodes for user in alias.users):
            return False
    inputs = [alias for alias in aliases if alias not in nodes]
    if not inputs or lifetime(writer).last_read <= end:
        return True
    # The replacement then copies its result into that input.
    return any([overwritten_input(output, nodes)] == inputs for output in outputs)
