"""Route a layer's calls through an adapter, by giving the layer a subclass of its own class.

The object stays the same, and with it its parameters, keys, attributes and hooks. Its own code
stays within reach, for every call that the probes do not vouch for.
"""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from .. import backends
from ..nn._hooks import has_global_hooks, has_hooks
from . import anatomy
from .base import Adapter


def install(module: nn.Module, adapter: Adapter) -> None:
    module.__class__ = _fused_class(type(adapter), anatomy.original_class(module))
    vars(module)["_tsfast_parts"] = _kinds(anatomy.bypassed(module, adapter._delegates))


def uninstall(module: nn.Module) -> None:
    module.__class__ = anatomy.original_class(module)
    for name in ("_tsfast_parts", "_tsfast_fuse_dropout"):
        vars(module).pop(name, None)


def installed_adapter(module: nn.Module) -> Adapter | None:
    return getattr(module, "_tsfast_adapter", None) if "_tsfast_parts" in vars(module) else None


def is_wrapped(module: nn.Module) -> bool:
    """Whether someone else has swapped the class again since, as a parametrization does."""
    return "_tsfast_adapter" not in vars(type(module))


def obstacle(module: nn.Module, parts: list[tuple[str, nn.Module]]) -> str | None:
    """Name what would be lost by not calling `parts`. Asked at each call: models get edited."""
    for path, part in parts:
        if "forward" in part.__dict__:
            return f"`{path}` has had its `forward` replaced"
        if has_hooks(part):
            return f"`{path}` has hooks, which would be lost"
        if anatomy.is_parametrized(part):
            return f"`{path}` has a parametrization"
    if parts and has_global_hooks():
        return "global module hooks are registered, and would miss its submodules"
    if anatomy.is_parametrized(module):
        return "it has a parametrization"
    checked = module.__dict__.get("_tsfast_parts")
    if checked is not None and checked != _kinds(parts):
        return "its submodules have changed since it was checked"
    return None


def idle_reason(x: Tensor) -> str | None:
    """Say why an input like `x` is better served by the layer's own code, if it is."""
    if x.dtype not in (torch.float32, torch.float64):
        return f"the kernels would round {x.dtype} differently"
    # The reference is no faster than the layer itself, so it runs only on request.
    backend, reason = backends.decide((x,))
    return reason if backend == "reference" and backends.requested() == "auto" else None


def _kinds(parts: list[tuple[str, nn.Module]]) -> list[tuple[str, type]]:
    return [(path, anatomy.original_class(part)) for path, part in parts]


def _can_fuse(module: nn.Module, adapter: Adapter, arguments: tuple[Any, ...]) -> bool:
    """Whether a call is of the kind that was probed: plain tensors in one full precision."""
    x = arguments[0]
    if not backends.is_plain(x) or x.is_nested or x.is_meta or x.numel() == 0:
        return False
    if "_tsfast_parts" not in module.__dict__ or idle_reason(x) is not None:
        return False
    if not adapter._ignores_autocast and torch.is_autocast_enabled(x.device.type):
        return False
    parts = anatomy.bypassed(module, adapter._delegates)
    for _, part in [("", module), *parts]:
        for tensor in (*part._parameters.values(), *part._buffers.values()):
            if tensor is not None and tensor.is_floating_point() and not is_like(tensor, x):
                return False
    return obstacle(module, parts) is None


def is_like(tensor: Any, x: Tensor) -> bool:
    """Whether `tensor` is a plain tensor with the dtype and device of `x`."""
    return backends.is_plain(tensor) and tensor.dtype == x.dtype and tensor.device == x.device


def _route(adapter: Adapter, own: Callable[..., Any], name: str) -> Callable[..., Any]:
    fused = getattr(adapter, name)
    arity = len(inspect.signature(fused).parameters) - 1
    parameters = list(inspect.signature(own).parameters.values())[1 : 1 + arity]
    names = tuple(p.name for p in parameters)
    defaults = {p.name: p.default for p in parameters if p.default is not p.empty}

    def by_position(args: tuple[Any, ...], kwargs: dict[str, Any]) -> tuple[Any, ...] | None:
        if len(args) == arity and not kwargs:
            return args
        rest, given = names[len(args) :], {**defaults, **kwargs}
        if len(args) > arity or any(key not in rest for key in kwargs):
            return None
        if any(key not in given for key in rest):
            return None
        return (*args, *[given[key] for key in rest])

    def method(self: nn.Module, *args: Any, **kwargs: Any) -> Any:
        arguments = by_position(args, kwargs)
        if arguments and _can_fuse(self, adapter, arguments):
            result = fused(self, *arguments)
            if result is not NotImplemented:
                return result
        return own(self, *args, **kwargs)

    # torch.compile allows each code object only a few variants, so classes must not share one.
    method.__code__ = method.__code__.replace(co_name=name)
    return functools.wraps(own)(method)


@functools.cache
def _fused_class(adapter_class: type[Adapter], original: Any) -> Any:
    adapter = adapter_class()

    def reduce(self: nn.Module, protocol: int) -> tuple[Any, ...]:
        # A class made at run time cannot be pickled by name. Statistics that are still part of
        # a graph cannot be copied at all.
        state = {
            name: value.detach() if isinstance(value, Tensor) and not value.is_leaf else value
            for name, value in self.__getstate__().items()
        }
        return _blank_layer, (adapter_class, original), state

    members = {name: _route(adapter, getattr(original, name), name) for name in adapter._methods}
    return type(original)(
        original.__name__,
        (original,),
        {
            **members,
            "__module__": original.__module__,
            "__qualname__": original.__qualname__,
            "__doc__": original.__doc__,
            "__reduce_ex__": reduce,
            "_tsfast_adapter": adapter,
            "_tsfast_original": original,
        },
    )


def _blank_layer(adapter_class: type[Adapter], original: type) -> nn.Module:
    """Saved models refer to this function and to the adapter classes by name: keep both."""
    cls = _fused_class(adapter_class, original)
    return cls.__new__(cls)
