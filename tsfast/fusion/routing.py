"""Routes a module's calls through a captured graph or an adapter, by giving it a subclass.

The object stays the same, and with it its parameters, keys, attributes and hooks.
"""

import copy
import functools
import inspect
from collections.abc import Callable
from typing import Any

from torch import Tensor, nn
from torch.compiler import is_dynamo_compiling

from .._compat import frame_handler
from . import classes
from .adapters.guards import PARTS as PARTS
from .adapters.guards import guarded_forward
from .capture import Capture
from .classes import Route, original_class, route_of

CAPTURES = "_tsfast_captures"
# darts calls its RevIN's `inverse` directly.
_METHODS = "forward", "inverse"


class Captures(dict[str, Capture]):
    """A module's captures, by method. A copy starts afresh."""

    def __reduce__(self) -> tuple[Any, ...]:
        return Captures, ()


def route(module: nn.Module, adapter: Any, fuse_dropout: bool) -> None:
    """Accelerate this one module, and drop what was captured of it before."""
    if not classes.is_wrapped(type(module)):
        original = original_class(type(module))
        fuse_dropout |= route_of(type(module)).fuse_dropout
        module.__class__ = _routed_class(original, adapter, fuse_dropout)
    vars(module)[CAPTURES] = Captures()


def route_all(model: nn.Module, fuse_dropout: bool) -> None:
    for module in classes.reachable(model):
        present = route_of(type(module))
        if present.original or classes.is_capturable(type(module)):
            route(module, present.adapter, fuse_dropout)


def unroute(model: nn.Module) -> None:
    for module in model.modules():
        _unroute(module)


def _unroute(module: nn.Module) -> None:
    if route_of(type(module)).original:
        module.__class__ = original_class(type(module))
    for name in (CAPTURES, PARTS):
        vars(module).pop(name, None)


def _captured_method(original: Any, name: str) -> Callable[..., Any]:
    def method(self: nn.Module, /, *args: Any, **kwargs: Any) -> Any:
        # Looked up at each call, since a notebook may patch the class.
        if is_dynamo_compiling() or frame_handler() is not None:
            return getattr(original, name)(self, *args, **kwargs)
        try:
            capture = self.__dict__[CAPTURES][name]
        except KeyError:
            captures = self.__dict__.setdefault(CAPTURES, Captures())
            capture = captures[name] = Capture(original, name)
        return capture(self, args, kwargs)

    return method


def _adapted_method(original: Any, probed: Any, adapter: Any) -> Callable[..., Any]:
    serve = guarded_forward(adapter(), probed)

    def method(self: nn.Module, /, *args: Any, **kwargs: Any) -> Any:
        result = serve(self, args, kwargs) if original.forward is probed else NotImplemented
        return original.forward(self, *args, **kwargs) if result is NotImplemented else result

    return method


def _routed_class(original: Any, adapter: Any, fuse_dropout: bool) -> Any:
    return _make_class(Route(original, adapter, fuse_dropout), original.forward)


@functools.cache
def _make_class(route: Route, forward: Any) -> Any:
    """`forward` is part of the cache's key, so a class that was patched gets a new subclass."""
    original, members = route.original, dict[str, Any]()
    for name in ("forward",) if route.adapter else _METHODS:
        if inspect.isfunction(own := inspect.getattr_static(original, name, None)):
            if route.adapter:
                method = _adapted_method(original, forward, route.adapter)
            else:
                method = _captured_method(original, name)
            # torch.compile allows each code object only a few variants, so classes share none.
            # It skips frames by their file's name, so this one must follow the original's.
            method.__code__ = method.__code__.replace(
                co_name=f"{original.__name__}.{name}",
                co_filename=f"{own.__code__.co_filename} (accelerated by tsfast)",
            )
            members[name] = functools.wraps(own)(method)
    if (original.__reduce__, original.__reduce_ex__) == (object.__reduce__, object.__reduce_ex__):
        members["__reduce_ex__"] = _reduce
    members |= {"__prepare_scriptable__": _stock_copy, "_tsfast_route": route}
    return classes.quiet_subclass(original, members)


def _reduce(module: nn.Module, protocol: int) -> tuple[Any, ...]:
    """A class that is made at run time cannot be pickled by its name."""
    state = module.__getstate__()
    if isinstance(state, dict):  # Statistics that are still part of a graph cannot be copied.
        state = {
            name: value.detach() if isinstance(value, Tensor) and not value.is_leaf else value
            for name, value in state.items()
            if name != CAPTURES
        }
    return _blank_module, tuple(route_of(type(module))), state


def _blank_module(original: Any, adapter: Any, fuse_dropout: bool) -> nn.Module:
    """Saved models refer to this function by its name and module: keep both."""
    cls = _routed_class(original, adapter, fuse_dropout)
    module = cls.__new__(cls)
    vars(module)[CAPTURES] = Captures()  # DataParallel's replicas then share it.
    return module


def _stock_copy(module: nn.Module) -> nn.Module:
    """What `torch.jit.script` compiles in place of the module. It shares the module's state."""
    stock = copy.copy(module)
    _unroute(stock)
    prepare = getattr(stock, "__prepare_scriptable__", None)
    return prepare() if prepare else stock
