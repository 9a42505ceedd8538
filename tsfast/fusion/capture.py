"""Captures a module's calls as graphs, and finds the graph for each later call.

A module that cannot be captured whole runs its own code, and each child is then captured by itself.
"""

import threading
import weakref
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable
from types import FunctionType
from typing import Any

import torch
from torch import nn
from torch.fx import GraphModule

from .. import _compat, backends
from . import tracing
from .fused_graph import FusedGraph, call_counter
from .tracing import NOT_CAPTURED, Refused

# A trace takes a second or more, so code that needs a new one at each call soon gets no more.
MOST_TRACES_OF_A_KIND, _MOST_TRACES = 8, 64
NOTHING_TO_FUSE = "no rule matches its calls"


def _call_kind(module: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    """The modes, flags and argument types, which are what most often selects a branch of code.

    Graphs and refusals are kept for each kind of call.
    """
    values = [v if type(v) in (bool, str) else type(v) for v in (*args, *kwargs.values())]
    return module.training, torch.is_grad_enabled(), *values, *kwargs


def _call_sizes(args: tuple[Any, ...], kwargs: dict[str, Any]) -> Hashable | None:
    """All that the size limits can see of a call, or None if it holds an unknown object."""
    given = [tuple(v.values()) if type(v) is dict else v for v in (*args, *kwargs.values())]
    return backends.signature((backends.requested(), torch.is_autocast_enabled("cpu"), *given))


class _IdleCall(threading.local):
    """While a module runs its own code because no kernel would, its children do so too."""

    is_under_way = False


_idle_call = _IdleCall()


def _temporary_obstacle() -> str | None:
    if _compat.in_dispatch_mode() or _compat.has_global_hooks():
        return "a dispatch mode or a global module hook is watching its calls"
    return backends.transform_in_effect()


def _obstacle_within(module: nn.Module) -> str | None:
    for part in module.modules():
        if part is not module and _compat.is_compiled(part):
            return "a part of it is under torch.compile"
        if type(part).__module__.startswith("tsfast.models"):
            return "it holds one of tsfast's models, which is fastest on its own"
    return None


class Capture:
    """The graphs of one method of one module, and the kinds of call that have none."""

    def __init__(self, owner: type, method: str) -> None:
        self._owner, self._method = owner, method
        self._name = f"{method}_{next(call_counter)}"
        self._entry_points: dict[Hashable, list[tuple[FunctionType, FusedGraph]]] = defaultdict(
            list
        )
        self._idle: dict[Hashable, tuple[Hashable, FusedGraph]] = {}  # Of each kind's latest call.
        self._traces: Counter[Hashable] = Counter()
        self._refusals: dict[Hashable, str] = {}
        self.graphs: list[FusedGraph] = []
        self.called_at = 0
        self.refusal: str | None = None  # Why the latest call ran the module's own code.

    def __call__(self, module: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        if _idle_call.is_under_way:
            return getattr(self._owner, self._method)(module, *args, **kwargs)
        self.called_at, kind = next(call_counter), _call_kind(module, args, kwargs)
        if idle := self._idle.get(kind):
            if idle[0] == _call_sizes(args, kwargs):
                return self._run_idle(idle[1], module, args, kwargs)
            self._idle.pop(kind, None)
        self.refusal = _temporary_obstacle()
        if self.refusal is None:
            # The oldest first, so that both passes of a checkpoint get the same graph.
            for entry_point, graph in self._entry_points[kind]:
                result = _compat.run_without_tracing(entry_point, module, args, kwargs)
                if result is not NOT_CAPTURED:
                    if graph.is_idle and (sizes := _call_sizes(args, kwargs)):
                        self._idle[kind] = sizes, graph
                    return result
            self.refusal = self._refusals.get(kind)
            if self.refusal is None:
                return self._capture(kind, module, args, kwargs)
        return getattr(self._owner, self._method)(module, *args, **kwargs)

    def _run_idle(self, graph: FusedGraph, module: nn.Module, args: Any, kwargs: Any) -> Any:
        """The module's own code needs no guards, which would be a tenth of a short call."""
        graph.ran_at, self.refusal, _idle_call.is_under_way = next(call_counter), None, True
        try:
            return getattr(self._owner, self._method)(module, *args, **kwargs)
        finally:
            _idle_call.is_under_way = False

    def _capture(self, kind: Hashable, module: nn.Module, args: Any, kwargs: Any) -> Any:
        # Tracing would draw a lazy module's weights itself, and then rewind the random generator.
        is_lazy = any(map(nn.parameter.is_lazy, (*module.parameters(), *module.buffers())))
        try:
            if is_lazy or _compat.in_graph_capture():
                raise Refused("its first call made its parameters, or was in a CUDA graph")
            return self._trace_and_run(kind, module, args, kwargs)
        except Refused as refused:
            self.refusal = reason = str(refused)
        result = getattr(self._owner, self._method)(module, *args, **kwargs)
        # Remembered only after the call, since one that raises may just have had bad arguments.
        if not is_lazy and len(self._refusals) < _MOST_TRACES:
            self._refusals[kind] = reason
        return result

    def _trace_and_run(self, kind: Hashable, module: nn.Module, args: Any, kwargs: Any) -> Any:
        if self._traces[kind] >= MOST_TRACES_OF_A_KIND or self._traces.total() >= _MOST_TRACES:
            raise Refused("its calls keep needing new graphs")
        if obstacle := _obstacle_within(module):
            raise Refused(obstacle)
        self._traces[kind] += 1
        entry_point = tracing.new_entry_point(self._owner, self._method, self._name)
        weakref.finalize(self, _forget, entry_point, self.graphs).atexit = False
        call, rewrite = (module, args, kwargs), _rewriter(module, self.graphs)
        try:
            result = tracing.trace(entry_point, call, rewrite, dynamic=None)
        except Refused:
            if not self.graphs:
                raise
            # Some code can be traced only with fixed sizes.
            result = tracing.trace(entry_point, call, rewrite, dynamic=False)
        if result is not NOT_CAPTURED:  # It had no tensor operation, and has already run.
            self._refusals[kind] = NOTHING_TO_FUSE
            return result
        self._entry_points[kind].append((entry_point, self.graphs[-1]))
        if (result := _compat.run_without_tracing(entry_point, *call)) is NOT_CAPTURED:
            raise Refused("TorchDynamo is turned off, or its graph does not fit the call")
        return result


def _forget(entry_point: FunctionType, graphs: list[FusedGraph]) -> None:
    """Free what a capture made, which Dynamo would otherwise keep until the process ends."""
    _compat.forget_graphs(entry_point.__code__)
    entry_point.__globals__.clear()
    graphs.clear()


def _rewriter(module: nn.Module, graphs: list[FusedGraph]) -> Callable[[GraphModule], FusedGraph]:
    """Dynamo never frees this closure, so it must hold neither the module nor its capture."""
    paths = {str(id(part)): (path, type(part)) for path, part in module.named_modules()}
    root, is_leaf = type(module), len(paths) == 1

    def rewrite(captured: GraphModule) -> FusedGraph:
        graph = FusedGraph(captured, root, paths)
        if is_leaf and not graph.sites:  # Checking a graph's guards would only add time.
            raise Refused(NOTHING_TO_FUSE)
        graphs.append(graph)
        return graph

    return rewrite
