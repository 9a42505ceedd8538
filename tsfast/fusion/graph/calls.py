"""Reads a node of a captured graph as a torch call, however it was spelled.

`x - y`, `torch.sub(x, y)`, `x.sub(y)` and `x -= y` all have the name "sub".
"""

import inspect
import operator
from typing import Any

from torch import SymInt, Tensor
from torch.fx import Node

_TORCH_MODULES = "torch", "torch._C._nn", "torch.functional", "torch.nn.functional"
_IN_PLACE_OPERATORS = {
    getattr(operator, f"i{name}"): name
    for name in "add sub mul truediv floordiv mod pow matmul and or xor lshift rshift".split()  # noqa: SIM905
}
_SYNONYMS = {
    **dict.fromkeys(("truediv", "divide", "true_divide"), "div"),
    **dict.fromkeys(("concat", "concatenate"), "cat"),
    **dict.fromkeys(("swapaxes", "swapdims"), "transpose"),
    "subtract": "sub",
    "multiply": "mul",
    **dict.fromkeys(("bmm", "mm"), "matmul"),
}
_KEYWORD_SYNONYMS = {"axis": "dim", "keepdims": "keepdim", "train": "training"}


class NoMatch(Exception):
    """The graph is not what a rule looks for."""


def require(condition: Any) -> None:
    if not condition:
        raise NoMatch


def spelling(node: Any) -> str:
    """The name of the method or torch function as it was called, or "" for anything else."""
    if not isinstance(node, Node):
        return ""
    if node.op == "call_method":
        return str(node.target)
    if node.target is getattr:
        return str(node.args[1])
    module = getattr(node.target, "__module__", None)
    is_known = node.op == "call_function" and module in (*_TORCH_MODULES, "_operator")
    return getattr(node.target, "__name__", "") if is_known else ""


def name(node: Any) -> str:
    if isinstance(node, Node) and node.target in _IN_PLACE_OPERATORS:
        spelled = _IN_PLACE_OPERATORS[node.target]
    else:
        spelled = spelling(node).removesuffix("_")
    return _SYNONYMS.get(spelled, spelled)


def arguments(node: Any, called: str, *required: str, **optional: Any) -> tuple[Any, ...]:
    """The arguments of a call of this name, in the order of these parameters.

    A call with any other argument, such as `out` or `alpha`, does not match.
    """
    parameters = [*required, *optional]
    require(name(node) == called and len(node.args) <= len(parameters))
    given = dict(zip(parameters, node.args, strict=False))
    given |= {_KEYWORD_SYNONYMS.get(key, key): item for key, item in node.kwargs.items()}
    require(set(required) <= set(given) <= set(parameters))
    return tuple((optional | given)[parameter] for parameter in parameters)


def first_input(node: Node) -> Any:
    return node.args[0] if node.args else node.kwargs.get("input")


def option(node: Node, parameter: str) -> Any:
    """What a call of a Python function, as most of `torch.nn.functional` are, gives a parameter."""
    if not inspect.isfunction(node.target):
        return None
    given = dict(zip(inspect.signature(node.target).parameters, node.args, strict=False))
    return (given | node.kwargs).get(parameter)


def plain_operator(node: Node) -> Any:
    """`@` for `@=`, and so on, if the assignment makes a new object instead of changing one."""
    if node.target not in _IN_PLACE_OPERATORS:
        return None
    is_new = name(node) == "matmul" or not is_tensor(node.args[0])
    return getattr(operator, f"__{_IN_PLACE_OPERATORS[node.target]}__") if is_new else None


def overwritten(node: Node) -> Node | None:
    """The tensor that the call changes in place and returns."""
    target: Any = node.target
    if option(node, "inplace"):
        return first_input(node)
    has_underscore = spelling(node).endswith("_") and not spelling(node).endswith("__")
    by_operator = getattr(target, "__module__", None) == "_operator"
    in_place = target in _IN_PLACE_OPERATORS if by_operator else has_underscore
    return first_input(node) if in_place and is_tensor(first_input(node)) else None


def value(node: Any) -> Any:
    """What Dynamo saw the node give: a fake tensor, or a symbolic number. A constant is itself."""
    return node.meta.get("example_value") if isinstance(node, Node) else node


def is_tensor(node: Any) -> bool:
    return isinstance(value(node), Tensor)


def tensors_in(nested: Any) -> list[Tensor]:
    if isinstance(nested, dict):
        nested = list(nested.values())
    if isinstance(nested, list | tuple):
        return [tensor for item in nested for tensor in tensors_in(item)]
    return [nested] if isinstance(nested, Tensor) else []


def is_number(constant: Any) -> bool:
    return type(constant) in (int, float)


def shape(node: Any) -> tuple[Any, ...]:
    require(is_tensor(node))
    return tuple(value(node).shape)


def equal(first: Any, second: Any) -> bool:
    """Whether two sizes are the same in every call. `==` would tie the graph to one call's."""
    from torch.fx.experimental.symbolic_shapes import statically_known_true  # Slow to import.

    return statically_known_true(first == second)


def varies(node: Node) -> bool:
    """Whether it is a size, or has a size or a stride, that may differ from call to call."""
    from torch.fx.experimental.symbolic_shapes import free_symbols  # Slow to import.

    return isinstance(value(node), (Tensor, SymInt)) and bool(free_symbols(value(node)))


def extents(node: Any, rank: int) -> tuple[bool, ...]:
    """For each of `rank` dimensions, whether the tensor extends along it or would be broadcast."""
    sizes = shape(node)
    require(len(sizes) <= rank)
    return (False,) * (rank - len(sizes)) + tuple(not equal(size, 1) for size in sizes)


def alike(first: Any, second: Any) -> bool:
    """Whether two tensors that are known to broadcast together have the same shape."""
    rank = len(shape(first))
    return rank == len(shape(second)) and extents(first, rank) == extents(second, rank)


def dimension(dim: Any, node: Any) -> int:
    """One of the tensor's dimensions, counted from the front. It may be given in a list."""
    if isinstance(dim, (tuple, list)) and len(dim) == 1:
        dim = dim[0]
    require(type(dim) is int and shape(node))
    return dim % len(shape(node))
