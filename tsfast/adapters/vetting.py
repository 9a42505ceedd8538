"""Decide which layers of a model may be fused, without changing any."""

from dataclasses import dataclass

import torch
from torch import nn

from .. import nn as native
from . import anatomy, probe, swap
from .base import Adapter
from .registry import registered_adapters

NATIVE_LAYERS = (native.RevIN, native.PatchEmbed, native.PatchMixerLayer)
_OUT_OF_SCOPE = (*NATIVE_LAYERS, torch.jit.ScriptModule)


@dataclass(frozen=True)
class Verdict:
    adapter: Adapter
    refusal: str | None


def vet(model: nn.Module) -> dict[nn.Module, Verdict]:
    """Give a verdict on each layer that is accelerated already or that some adapter matches."""
    modules = [m for m in model.modules() if not isinstance(m, _OUT_OF_SCOPE)]
    verdicts = {}
    for module in modules:
        if adapter := swap.installed_adapter(module):
            parts = anatomy.bypassed(module, adapter._delegates)
            verdicts[module] = Verdict(adapter, swap.obstacle(module, parts))
    for module in modules:
        for adapter in registered_adapters():
            layer = adapter._layer_in(module)
            if layer is None or swap.installed_adapter(layer):
                continue
            if layer not in verdicts:
                verdicts[layer] = Verdict(adapter, _refusal(layer, adapter))
            elif verdicts[layer].refusal and not _refusal(layer, adapter):
                verdicts[layer] = Verdict(adapter, None)
    return verdicts


def _refusal(layer: nn.Module, adapter: Adapter) -> str | None:
    if anatomy.is_parametrized(layer):
        return "it has a parametrization"
    if patched := anatomy.patched_methods(layer):
        return f"its `{patched[0]}` has been replaced on the instance"
    parts = anatomy.bypassed(layer, adapter._delegates)
    return (
        adapter._objection(layer)
        or swap.obstacle(layer, parts)
        or _unknown_code(layer, parts, adapter)
        or probe.find_difference(layer, adapter)
    )


def _unknown_code(
    layer: nn.Module, parts: list[tuple[str, nn.Module]], adapter: Adapter
) -> str | None:
    """Catch what no probe can: code that lies dormant until someone flips a switch."""
    if adapter._attributes is None:
        return None
    known = adapter._attributes or frozenset(layer._modules)
    for module in (layer, *(part for _, part in parts)):
        if anatomy.original_class(module).__module__.startswith("torch.nn."):
            continue
        names = anatomy.names_in_code(module, adapter._methods) - known
        if adapter._operations is None:
            names &= anatomy.own_attributes(module)
        else:
            names -= adapter._operations
        if names:
            listed = ", ".join(f"`{name}`" for name in sorted(names)[:3])
            return f"its code uses {listed}, which the fused version would ignore"
    return None
