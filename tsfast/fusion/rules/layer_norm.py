"""`layer_norm` over the last dimension."""

from collections.abc import Iterator

from torch.fx import Node

from ..graph.calls import require
from ..graph.pattern import Match, Pattern


def layer_norm(pattern: Pattern, node: Node) -> Iterator[Match]:
    x, normalised, weight, bias, eps = pattern.take(
        node, "layer_norm", "input", "normalized_shape", weight=None, bias=None, eps=1e-5
    )
    require(isinstance(normalised, (tuple, list)) and len(normalised) == 1)
    yield pattern.match("layer_norm", [node], (x, weight, bias, eps))
