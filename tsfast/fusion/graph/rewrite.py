"""Applies the rules to a graph."""

import contextlib
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch.fx import Graph, Node, map_arg

from .calls import NoMatch, arguments, is_number, name, overwritten, plain_operator, spelling
from .effects import can_replace, lifetime, note_lifetimes
from .pattern import Masks, Match, Pattern, Rule

# Without a user they do nothing, yet they would count as a use of a pattern's inner value.
_INERT = "contiguous", "detach", "getitem", "mT", "permute", "size", "transpose", "view"


def _drops_nothing(node: Node) -> bool:
    with contextlib.suppress(NoMatch):
        _, rate, training, _ = arguments(node, "dropout", "input", p=0.5, training=True, inplace=0)
        return is_number(rate) and (rate == 0 or training is False)
    return False


def prepare(graph: Graph) -> None:
    """Put Dynamo's graph in the form that the rules expect. It computes the same."""
    positions = {node: index for index, node in enumerate(graph.nodes)}
    for node in positions:
        if node.target is torch.ops.aten.mT:  # Newer releases spell `x.mT` so.
            node.target, node.args = getattr, (*node.args, "mT")
        if plain := plain_operator(node):  # Generated code would rebind the left operand.
            node.target = plain
        if _drops_nothing(node):  # It returns the very tensor that it was given.
            node.replace_all_uses_with(node.all_input_nodes[0])
            graph.erase_node(node)
        elif target := overwritten(node):  # After `x.sub_(y)`, Dynamo still calls the result x.
            for reader in [user for user in target.users if positions[user] > positions[node]]:
                reader.replace_input_with(target, node)
    for node in reversed(graph.nodes):
        is_inert = spelling(node) in _INERT or name(node) == "_log_api_usage_once"
        if is_inert and not node.users:
            graph.erase_node(node)
    note_lifetimes(graph)


def _candidates(rule: Rule, node: Node, masks: Masks) -> list[Match]:
    """What the rule yields at the node, the largest match first."""
    found: list[Match] = []
    with contextlib.suppress(NoMatch):
        found.extend(rule(Pattern(masks), node))
    return found[::-1]


def find_matches(
    graph: Graph,
    rules: Sequence[Rule],
    is_eligible: Callable[[Node], bool],
    masks: Masks,
    is_wanted: Callable[[Match], bool] = lambda _: True,
) -> Iterator[tuple[Match, Sequence[Rule]]]:
    """Matches that do not overlap, each with the rules that come after its own."""
    calls = [node for node in graph.nodes if name(node) and is_eligible(node)]
    free = set(calls)
    for rank, rule in enumerate(rules):
        for node in calls:
            if node not in free:
                continue
            for match in _candidates(rule, node, masks):
                if free.issuperset(match.nodes) and _is_replaceable(match) and is_wanted(match):
                    free.difference_update(match.nodes)
                    yield match, rules[rank + 1 :]
                    break


def _is_replaceable(match: Match) -> bool:
    computes_an_input = any(given in match.nodes for given in match.inputs)
    return not computes_an_input and can_replace(match.nodes, match.outputs)


def site_inputs(match: Match) -> list[Any]:
    """The replacement's inputs, then any others that the stock calls need."""
    sources = dict.fromkeys(source for node in match.nodes for source in node.all_input_nodes)
    return [*match.inputs, *(s for s in sources if s not in match.nodes and s not in match.inputs)]


def site_outputs(match: Match) -> list[Node]:
    """The outputs that something else uses. The last call counts, since it may write."""
    used = [node for node in match.outputs if any(u not in match.nodes for u in node.users)]
    last = max(match.outputs, key=lambda node: lifetime(node).position)
    return used if last in used else [*used, last]


def extract(match: Match) -> Graph:
    """The match's stock calls, as a graph from its site's inputs to its site's outputs."""
    graph, copies = Graph(), dict[Node, Node]()
    for index, given in enumerate(site_inputs(match)):
        placeholder = graph.placeholder(f"input{index}")
        if isinstance(given, Node):
            placeholder.meta = dict(given.meta)
            copies.setdefault(given, placeholder)
    for node in match.nodes:
        copies[node] = graph.node_copy(node, copies.__getitem__)
    output = graph.output(tuple(copies[node] for node in site_outputs(match)))
    end = lifetime(match.nodes[-1])
    output.meta["tsfast_lifetime"] = end._replace(position=end.position + 1)
    return graph


def replace(graph: Graph, sites: Sequence[tuple[Match, Callable[..., Any]]]) -> Graph:
    """A new graph, with one call of each function in place of its match."""
    at_last_node = {match.nodes[-1]: (match, function) for match, function in sites}
    replaced = {node for match, _ in sites for node in match.nodes}
    new, copies = Graph(), dict[Node, Node]()
    for node in graph.nodes:
        if node in at_last_node:
            match, function = at_last_node[node]
            inputs = map_arg(tuple(site_inputs(match)), copies.__getitem__)
            call = new.call_function(function, inputs)
            for index, output in enumerate(site_outputs(match)):
                copies[output] = new.call_function(operator.getitem, (call, index))
                copies[output].meta = dict(output.meta)
        elif node not in replaced:
            copies[node] = copy = new.node_copy(node, copies.__getitem__)
            # Dynamo notes on a placeholder where its value comes from, and Inductor needs that.
            vars(copy).update(vars(node) | vars(copy))
    return new
