"""What the rules on series share: their ends, and their view as `[batch, time, variables]`."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from torch import Tensor
from torch.fx import Node

from ... import _compat, backends
from ..graph.calls import NoMatch, arguments, dimension, extents, first_input, name, require, shape
from ..graph.pattern import Declined, Pattern

# The slices, by their start and stop, that select the first or the last step.
_ENDS = {(None, 1): 0, (0, 1): 0, (-1, None): -1}


class Axes(NamedTuple):
    """Where a tensor has its time. With four dimensions, the last is of size 1."""

    rank: int
    time: int

    def to_series(self, x: Tensor) -> Tensor:
        if self.rank != 3:
            return x.unsqueeze(2) if self.rank == 2 else x.squeeze(3)
        return x if self.time == 1 else x.mT

    def from_series(self, x: Tensor) -> Tensor:
        if self.rank != 3:
            return x.squeeze(2) if self.rank == 2 else x.unsqueeze(3)
        return x if self.time == 1 else x.mT

    def is_per_variable(self, parameter: Any, x: Node) -> bool:
        """Whether a tensor that broadcasts with x has one value for each of its variables."""
        variables = 3 - self.time
        wanted = [is_long and dim == variables for dim, is_long in enumerate(extents(x, self.rank))]
        is_tensor = isinstance(parameter, Node) and len(shape(parameter)) <= self.rank
        return is_tensor and list(extents(parameter, self.rank)) == wanted


def axes_of(x: Node, time: int) -> Axes:
    rank = len(shape(x))
    require((rank, time) in ((2, 1), (3, 1), (3, 2), (4, 1)))
    require(rank < 4 or not extents(x, 4)[3])
    return Axes(rank, time)


def flat(parameter: Tensor | None) -> Tensor | None:
    return parameter if parameter is None or parameter.dim() == 1 else parameter.flatten()


def require_values(tensors: Sequence[Tensor]) -> None:
    """For a replacement that has to look at values, which a traced or captured graph cannot."""
    if not all(map(backends.is_plain, tensors)) or _compat.in_graph_capture():
        raise Declined("it depends on values, which a compiled graph cannot look at")


def indexed(node: Any, dim: int) -> tuple[Node, Any]:
    """`x, index`, where the node is x with that index in this dimension and no other."""
    x, index = arguments(node, "getitem", "input", "index")
    parts = list(index) if isinstance(index, tuple) else [index]
    if ... not in parts:
        parts.append(...)
    gap = parts.index(...)
    parts[gap : gap + 1] = [slice(None)] * (len(shape(x)) - len(parts) + 1)
    require(len(parts) == len(shape(x)) > dim)
    index = parts.pop(dim)
    require(all(part == slice(None) for part in parts))
    return x, index


def end_step(node: Any, dim: int) -> tuple[Node, int, list[Node]]:
    """`x, end, calls`, where the calls make the node x's first (0) or last (-1) step in `dim`."""
    if name(node) == "unsqueeze":
        step, added = arguments(node, "unsqueeze", "input", "dim")
        x, index = indexed(step, dim)
        require(dimension(added, node) == dim and type(index) is int and index in (0, -1))
        return x, index, [node, step]
    x, index = indexed(node, dim)
    require(isinstance(index, slice) and index.step is None)
    require((index.start, index.stop) in _ENDS)
    return x, _ENDS[index.start, index.stop], [node]


def take_repeated_ends(pattern: Pattern, node: Any, dim: int) -> tuple[Node, int, int]:
    """Take the calls that repeat a series' ends. Give the series, and the count at each end."""
    if name(node) == "pad":
        x, counts, mode, _ = pattern.take(node, "pad", "input", "pad", mode="constant", value=None)
        require(mode == "replicate" and len(counts) == 2 and dim == len(shape(x)) - 1)
        require(all(type(count) is int and count >= 0 for count in counts))
        return x, counts[0], counts[1]
    pieces, joined = pattern.take(node, "cat", "tensors", dim=0)
    require(isinstance(pieces, (tuple, list)) and dimension(joined, node) == dim)
    middles = [piece for piece in pieces if name(piece) not in ("repeat", "expand")]
    require(len(middles) == 1)
    x, counts = middles[0], {0: 0, -1: 0}
    for index, piece in enumerate(pieces):
        if piece is not x:
            source, end, calls = end_step(first_input(piece), dim)
            require(source is x and (end == 0) == (index < pieces.index(x)))
            require(type(shape(piece)[dim]) is int and len(shape(piece)) == len(shape(x)))
            pattern.add(piece, *calls)
            counts[end] += shape(piece)[dim]
    return x, counts[0], counts[-1]


def repeats_ends(x: Node, time: int) -> bool:
    """Whether x is a series with repeated ends. This takes no calls."""
    try:
        take_repeated_ends(Pattern(masks=lambda _: None), x, time)
    except NoMatch:
        return False
    return True
