"""`x * softmax(logits)`: the gated attention of TSMixer and TinyTimeMixer."""

from collections.abc import Iterator

from torch.fx import Node

from ..graph.calls import alike, require
from ..graph.pattern import Match, Pattern, user
from .attention import take_softmax


def softmax_gate(pattern: Pattern, node: Node) -> Iterator[Match]:
    logits = take_softmax(pattern, node)
    x = pattern.take_operand(user(node), "mul", node)
    require(alike(x, logits))
    yield pattern.match("softmax_gate", [user(node)], (x, logits))
