"""`torch.compile(model, backend="tsfast")`: the rules first, then Inductor for the rest."""

from collections.abc import Callable
from typing import Any, Literal

import torch
from torch import Tensor
from torch.fx import Graph, GraphModule, Node

from .. import _compat, backends
from . import classes
from .fused_graph import enclosing_classes
from .graph import dry_run, rewrite
from .graph.calls import name, value
from .graph.pattern import Declined, Match
from .graph.site import Site
from .rules import ONLY_EAGER, RULES

_RULES = [rule for rule in RULES if rule not in ONLY_EAGER]


def compile_graph(
    captured: GraphModule,
    example_inputs: list[Any],
    *,
    mode: str | None = None,
    options: dict[str, Any] | None = None,
) -> Callable[..., Any]:
    """The back end that `torch.compile(model, backend="tsfast")` calls on each captured graph.

    Kernels replace the patterns that they know, and Inductor compiles the rest. Each kernel is
    chosen by the sizes of the call that is being compiled.

    Args:
        captured: The graph from TorchDynamo. It is rewritten in place.
        example_inputs: The graph's inputs in the call that is being compiled.
        mode: The `mode` of `torch.compile`, such as "reduce-overhead". It goes to Inductor.
        options: The `options` of `torch.compile`. `{"fuse_dropout": True}` lets the kernels take
            over dropout, and all the others go to Inductor.

    Returns:
        A function that takes the graph's inputs and returns its outputs.

    Raises:
        RuntimeError: Inductor does not know the mode or an option.
        BackendError: The back end that `use_backend` names cannot serve a pattern. Like the
            other error, it reaches the caller inside torch's `BackendCompilerFailed`.
    """
    options = dict(options or {})
    everywhere = options.pop("fuse_dropout", False)

    def masks(node: Node) -> Literal["own"] | None:
        """Inductor's dropout does not draw the eager masks, so there are no stock ones to keep."""
        is_asked = any(classes.route_of(cls).fuse_dropout for cls in enclosing_classes(node))
        return "own" if everywhere or is_asked else None

    kernels: list[tuple[Match, Callable[..., Any]]] = []

    def take_if_it_gains(match: Match) -> bool:
        """Otherwise its calls are left to the smaller patterns."""
        if call := _traceable(Site(match, (), masks)):
            kernels.append((match, call))
        return call is not None

    _fix_epsilons(captured.graph)
    rewrite.prepare(captured.graph)
    list(rewrite.find_matches(captured.graph, _RULES, lambda _: True, masks, take_if_it_gains))
    if kernels:
        captured.graph = rewrite.replace(captured.graph, kernels)
    captured.recompile()
    return _compat.inductor(mode, options)(captured, example_inputs)


def _fix_epsilons(graph: Graph) -> None:
    """`dynamic=True` makes every float an input, and a kernel's epsilon has to be a constant."""
    for node in graph.nodes:
        is_float = name(node) == "item" and isinstance(value(node), torch.SymFloat)
        if is_float and 0 < (_example(node) or 0) <= 1e-3:
            for user in [user for user in node.users if name(user) == "add"]:
                # `float` makes Dynamo guard on the value.
                user.args = tuple(float(value(a)) if a is node else a for a in user.args)


def _example(given: Any) -> Any:
    """A real value of the size that was traced. Choosing by it adds no guard to the graph."""
    fake = value(given)
    if isinstance(fake, (torch.SymInt, torch.SymFloat)):
        return fake.node.hint
    if not isinstance(fake, Tensor):
        return fake
    sizes, strides = [_example(one) for one in fake.shape], [_example(one) for one in fake.stride()]
    span = 1 + sum(max(size - 1, 0) * stride for size, stride in zip(sizes, strides, strict=True))
    zeros = torch.zeros(span, dtype=fake.dtype, device=fake.device)
    return zeros.as_strided(sizes, strides).requires_grad_(fake.requires_grad)


def _traceable(site: Site) -> Callable[..., Any] | None:
    """The site's kernel as a call that Inductor can trace, if it is worth running."""
    try:
        inputs = tuple(map(_example, rewrite.site_inputs(site.match)))
        outputs = [_example(node) for node in rewrite.site_outputs(site.match)]
    except TypeError:  # A size depends on values, so there is none to choose by.
        return None
    backend = site.choose(inputs).backend
    if backend == "reference":
        return None
    # The rest of the graph was traced with these layouts. Inductor drops any needless copy.
    layouts = tuple(enumerate(map(dry_run.layout_of, outputs)))
    corrections = site.corrections(inputs)._replace(copied_outputs=layouts)

    def call(*inputs: Any) -> Any:
        try:
            with backends.tracing_for(backend):
                return site.fused(corrections, *inputs)
        except Declined:
            return site.stock(*inputs)

    call.__name__ = site.__name__
    return call
