"""Decide which layers the registered adapters may serve, and only then change any."""

import inspect
from typing import NamedTuple

from torch import nn

from .. import classes, routing
from . import guards, probe, sandbox
from .base import Adapter
from .registry import registered_adapters


class Selection(NamedTuple):
    """An adapter that matches a layer, and why it may not serve it. None means that it may."""

    adapter: type[Adapter]
    refusal: str | None


Selections = dict[nn.Module, Selection]


def select_adapters(model: nn.Module) -> Selections:
    """For each layer, the first adapter that passes its probes, or else the first that matches.

    The adapter that a layer already has is tried before the registered ones.
    """
    selections = {}
    for layer in classes.reachable(model):
        adapters = registered_adapters()
        if present := classes.route_of(type(layer)).adapter:
            adapters = present(), *adapters
        for adapter in adapters:
            if adapter.matches(layer):
                refusal = _refusal(layer, adapter)
                if layer not in selections or not refusal:
                    selections[layer] = Selection(type(adapter), refusal)
                if not refusal:
                    break
    return selections


def install(model: nn.Module, selections: Selections, fuse_dropout: bool) -> None:
    """Give each layer its adapter, unless that was refused, and every other module a capture."""
    for layer, (adapter, refusal) in selections.items():
        if not refusal:
            routing.route(layer, adapter, fuse_dropout)
            vars(layer)[guards.PARTS] = guards.structure(guards.submodules(layer))
        elif vars(layer).pop(guards.PARTS, None) is not None:
            routing.route(layer, None, fuse_dropout)
    routing.route_all(model, fuse_dropout)


def _refusal(layer: nn.Module, adapter: Adapter) -> str | None:
    for name in vars(layer):
        if inspect.isfunction(getattr(type(layer), name, None)):
            return f"its `{name}` has been replaced on the instance"
    if obstacle := guards.obstacle(layer, guards.submodules(layer)):
        return obstacle
    with sandbox.isolated():
        return probe.find_difference(layer, adapter)
