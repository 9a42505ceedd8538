"""Decide which layers the registered adapters may serve, and only then change any."""

import inspect
from typing import NamedTuple

from torch import nn

from .. import classes, routing
from . import probe, sandbox, serving
from .base import Adapter
from .registry import registered_adapters


class Verdict(NamedTuple):
    adapter: type[Adapter]
    refusal: str | None


Verdicts = dict[nn.Module, Verdict]


def vet(model: nn.Module) -> Verdicts:
    """A verdict on each layer that an adapter matches. A layer's present adapter comes first."""
    verdicts = {}
    for layer in classes.reachable(model):
        present = classes.route_of(type(layer)).adapter
        for adapter in (*([present()] if present else []), *registered_adapters()):
            if adapter.matches(layer):
                refusal = _refusal(layer, adapter)
                if layer not in verdicts or not refusal:
                    verdicts[layer] = Verdict(type(adapter), refusal)
                if not refusal:
                    break
    return verdicts


def enact(model: nn.Module, verdicts: Verdicts, fuse_dropout: bool) -> None:
    """Give each layer that has passed its adapter, and every other module a capture."""
    for layer, (adapter, refusal) in verdicts.items():
        if not refusal:
            routing.route(layer, adapter, fuse_dropout)
            vars(layer)[serving.PARTS] = serving.kinds(serving.parts_of(layer))
        elif vars(layer).pop(serving.PARTS, None) is not None:
            routing.route(layer, None, fuse_dropout)
    routing.route_all(model, fuse_dropout)


def _refusal(layer: nn.Module, adapter: Adapter) -> str | None:
    for name in vars(layer):
        if inspect.isfunction(getattr(type(layer), name, None)):
            return f"its `{name}` has been replaced on the instance"
    if obstacle := serving.obstacle(layer, serving.parts_of(layer)):
        return obstacle
    with sandbox.isolated():
        return probe.find_difference(layer, adapter)
