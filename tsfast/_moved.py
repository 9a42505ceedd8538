"""The old paths that pickles and imports still use."""

import sys
from types import ModuleType
from typing import Any

from torch import nn

from . import fusion
from .fusion import classes, routing
from .fusion.adapters import base, registry
from .fusion.explaining import report

# The built-in adapters, and the records of their checks, were in these.
_RETIRED_MODULES = """
    explaining guards swap huggingface patch_embedding patch_mixer patchtst revin layers
    layers.attention layers.common layers.common.chains layers.common.normalisation
    layers.convolution layers.decomposition layers.dense layers.dropout layers.feed_forward
    layers.gate layers.huggingface layers.norms layers.patch_embedding layers.patch_mixer
    layers.patchtst layers.revin layers.revin_variants
"""


class _Retired:
    """Loads in place of a class whose work the rules now do."""

    def __new__(cls, *fields: Any) -> "_Retired":
        return super().__new__(cls)


def _blank_layer(adapter: type, original: type) -> nn.Module:
    """A layer that, once its state is in, is accelerated in today's way."""

    def set_state(layer: nn.Module, state: dict[str, Any]) -> None:
        state.pop("_tsfast_check", None)
        parts, fuse_dropout = state.pop("_tsfast_parts", []), state.pop("_tsfast_fuse_dropout", 0)
        layer.__class__ = original
        layer.__setstate__(state)
        if adapter is not _Retired:
            routing.route(layer, adapter, bool(fuse_dropout))
            vars(layer)[routing.PARTS] = parts
        routing.route_all(layer, bool(fuse_dropout))

    loading = classes.quiet_subclass(original, {"__setstate__": set_state})
    return loading.__new__(loading)


class _RetiredModule(ModuleType):
    def __getattr__(self, name: str) -> Any:
        if name == "_blank_layer":
            return _blank_layer
        if name[0].isupper():
            return _Retired
        raise AttributeError(f"{self.__name__} has moved to tsfast.fusion, and has no {name}")


def install() -> None:
    moved = {"api": fusion.api, "base": base, "registry": registry, "explaining.report": report}
    for name in _RETIRED_MODULES.split():
        moved[name] = _RetiredModule(f"tsfast.adapters.{name}")
    sys.modules.update({f"tsfast.adapters.{name}": module for name, module in moved.items()})
    sys.modules["tsfast.adapters"] = vars(sys.modules["tsfast"])["adapters"] = fusion
