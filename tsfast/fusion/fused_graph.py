"""A captured graph with the rules applied, which runs eagerly."""

import itertools
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Any, Literal

import torch
from torch.fx import GraphModule, Interpreter, Node

from .. import _compat, backends
from .._timing import now
from . import classes
from .graph import rewrite
from .graph.calls import varies
from .graph.site import Site
from .rules import RULES

call_counter = itertools.count(1)
"""Orders the calls of all modules and graphs, so that `explain` can find the latest."""

_TIMED_RUNS = 2  # Runs that are timed node by node for `explain`. The first only warms up.
# A longer graph repays the time of its guards by sparing the modules' own Python.
_MOST_IDLE_CALLS = 32


def enclosing_classes(node: Node) -> list[type]:
    """The classes of the modules whose calls were under way at the node, the innermost first."""
    stack = node.meta.get("nn_module_stack", {}).values()
    return [cls for _, cls in reversed(stack) if isinstance(cls, type)]


class FusedGraph:
    """A captured graph with a `Site` in place of each match.

    `root` is the captured module's class. `modules` has the path and class of each module in it,
    by its `id`.
    """

    def __init__(
        self, captured: GraphModule, root: type, modules: Mapping[str, tuple[str, type]]
    ) -> None:
        def route(node: Node) -> classes.Route:
            # A layer that has been restored, or added since, is left alone.
            owners = filter(classes.is_capturable, enclosing_classes(node))
            return classes.route_of(next(owners, root))

        def masks(node: Node) -> Literal["own", "stock"]:
            return "own" if route(node).fuse_dropout else "stock"

        graph = captured.graph
        rewrite.prepare(graph)
        found = rewrite.find_matches(graph, RULES, lambda n: bool(route(n).original), masks)
        self.sites = [Site(*one, masks) for one in found]
        self._graph, self._known_modules, self._runs = graph, modules, 0
        self._module = self._with_sites(self.sites, captured)
        self._run = self._module.forward
        inputs = graph.find_nodes(op="placeholder")
        self._varying = [index for index, given in enumerate(inputs) if varies(given)]
        self._pruned_graphs: dict[tuple[Site, ...], Callable[..., Any]] = {}
        self._last_sizes: Hashable = None
        self._pruned: Callable[..., Any] | None = None
        self._classes = dict(modules.values())
        self._is_short = len(graph.nodes) - len(inputs) <= _MOST_IDLE_CALLS
        self.is_idle = False  # Whether the module's own code is faster at the latest sizes.
        self.ran_at = 0
        self.seconds: dict[str, float] = {}  # Of an early run, by the class of each layer.

    def __call__(self, *inputs: Any) -> Any:
        self.ran_at, grad_mode = next(call_counter), torch.is_grad_enabled()
        try:
            if self._runs >= _TIMED_RUNS or _compat.in_graph_capture():
                return self._runner(inputs)(*inputs)
            return self._timed_run(inputs)
        except BaseException:  # A graph has no `finally` to end a `with torch.no_grad()`.
            torch.set_grad_enabled(grad_mode)
            raise

    def _with_sites(self, sites: Sequence[Site], root: GraphModule) -> GraphModule:
        return GraphModule(root, rewrite.replace(self._graph, [(s.match, s) for s in sites]))

    def _runner(self, inputs: tuple[Any, ...]) -> Callable[..., Any]:
        """While the sizes stay the same, a copy of the graph without the sites that run no kernel.

        On a small batch, going through every site would cost a tenth of the model's time.
        """
        varying = tuple([inputs[index] for index in self._varying])
        sizes = backends.signature((backends.requested(), varying))
        if sizes is None or sizes != self._last_sizes:
            self._last_sizes, self._pruned, self.is_idle = sizes, None, False
        elif self._pruned is None:
            needed = tuple(site for site in self.sites if not site.is_always_stock())
            if needed not in self._pruned_graphs:
                self._pruned_graphs[needed] = self._with_sites(needed, self._module).forward
            self._pruned, self.is_idle = self._pruned_graphs[needed], self._is_short and not needed
        return self._pruned or self._run

    def _timed_run(self, inputs: tuple[Any, ...]) -> Any:
        self._runs += 1
        stopwatch = _Stopwatch(self._module)
        outputs = stopwatch.run(*inputs, enable_io_processing=False)
        self.seconds = defaultdict(float)
        for node, seconds in stopwatch.seconds.items():
            self.seconds[self._label(node)] += seconds
        return outputs

    def owner(self, nodes: Sequence[Node]) -> str:
        """The path of the innermost module that made all these calls."""
        stacks = [list(self._paths(node)) for node in nodes]
        shared = [path for path in stacks[0] if all(path in stack for stack in stacks)]
        return shared[-1] if shared else ""

    def _paths(self, node: Node) -> Iterator[str]:
        for key in node.meta.get("nn_module_stack", {}):
            if known := self._known_modules.get(key.partition("@")[0]):
                yield known[0]

    def _label(self, node: Node) -> str:
        site = node.target if isinstance(node.target, Site) else None
        label = self._classes[self.owner(site.match.nodes if site else [node])].__name__
        is_fused = site and site.latest and site.latest.backend != "reference"
        return f"{label} (fused)" if is_fused else label


class _Stopwatch(Interpreter):
    def __init__(self, module: GraphModule) -> None:
        super().__init__(module)
        self.extra_traceback = False
        self.seconds: dict[Node, float] = {}

    def run_node(self, node: Node) -> Any:
        if node.op not in ("call_function", "call_method"):
            return super().run_node(node)
        args, kwargs = self.fetch_args_kwargs_from_env(node)
        if isinstance(node.target, Site):
            node.target.choose(args)  # Keeps the dry run, which later calls lack, out of the time.
        start = now()
        result = getattr(self, node.op)(node.target, args, kwargs)
        self.seconds[node] = now() - start
        return result
