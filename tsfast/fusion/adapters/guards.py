"""Which calls of a layer its adapter serves: those of the kind that the probes made."""

import inspect
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from ... import backends
from ..._compat import children, has_global_hooks, has_hooks, own_buffers, own_parameters
from ..classes import original_class
from .base import Adapter

PARTS = "_tsfast_parts"
"""The attribute with the paths and classes of a layer's submodules when it was probed."""

Submodules = list[tuple[str, nn.Module]]


def submodules(module: nn.Module, prefix: str = "") -> Submodules:
    found = []
    for name, child in children(module).items():
        if child is not None:
            found += [(prefix + name, child), *submodules(child, f"{prefix}{name}.")]
    return found


def structure(parts: Submodules) -> list[tuple[str, type]]:
    return [(path, original_class(type(part))) for path, part in parts]


def obstacle(layer: nn.Module, parts: Submodules) -> str | None:
    """What would be lost by not calling `parts`. Each call asks, since hooks can be added later."""
    for path, part in parts:
        if has_hooks(part):
            return f"`{path}` has hooks or a replaced `forward`, which would be lost"
    if any("parametrizations" in children(part) for _, part in [("", layer), *parts]):
        return "it has a parametrization"
    if parts and has_global_hooks():
        return "global module hooks are registered, and would miss its submodules"
    return None


def _is_like_the_probes(layer: nn.Module, x: Any) -> bool:
    if not isinstance(x, Tensor) or not backends.is_plain(x) or x.is_nested or x.is_meta:
        return False
    if x.dtype not in (torch.float32, torch.float64) or x.numel() == 0:
        return False
    if torch.is_autocast_enabled(x.device.type):
        return False
    # The reference is no faster than the layer itself, so it runs only on request.
    if backends.choose((x,)) == "reference" and backends.requested() == "auto":
        return False
    parts = submodules(layer)
    if obstacle(layer, parts) or layer.__dict__.get(PARTS) != structure(parts):
        return False
    for _, part in [("", layer), *parts]:
        for tensor in (*own_parameters(part).values(), *own_buffers(part).values()):
            if tensor is None or not tensor.is_floating_point():
                continue
            is_like_x = tensor.dtype == x.dtype and tensor.device == x.device
            if not (is_like_x and backends.is_plain(tensor)):
                return False
    return True


def guarded_forward(adapter: Adapter, own: Callable[..., Any]) -> Callable[..., Any]:
    """`serve(layer, args, kwargs)`, which calls the adapter if the guards hold.

    Otherwise it returns NotImplemented. `own` is the layer's own `forward`.
    """
    count = len(inspect.signature(adapter.forward).parameters) - 1
    parameters = list(inspect.signature(own).parameters.values())[1 : 1 + count]
    names = tuple(parameter.name for parameter in parameters)
    defaults = {p.name: p.default for p in parameters if p.default is not p.empty}

    def serve(layer: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        rest, given = names[len(args) :], {**defaults, **kwargs}
        if any(key not in rest for key in kwargs) or any(key not in given for key in rest):
            return NotImplemented
        args = (*args, *[given[key] for key in rest])
        if len(args) != count or not _is_like_the_probes(layer, args[0]):
            return NotImplemented
        return adapter.forward(layer, *args)

    return serve
