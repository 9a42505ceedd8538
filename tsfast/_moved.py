"""The old paths that pickles and imports still use."""

import importlib.util
import pkgutil
import sys
from collections.abc import Callable
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

import torch
from torch import nn

from . import functional, fusion
from .fusion import classes, routing
from .fusion.adapters import base, registry
from .fusion.explaining import report

# Each old module, and the one that holds its names. A package's modules have moved with it.
_MOVED = {
    "tsfast.backends.reference.blocks": "tsfast.backends.reference",
    "tsfast.backends.reference.blocks.decomposition": "tsfast.backends.reference.decompose",
    "tsfast.training.extras": "tsfast._extras",
    "tsfast.training.files": "tsfast._files",
    "tsfast.training.forecast": "tsfast.training.forecasting.forecast",
    "tsfast.training.forecaster": "tsfast.training.forecasting.forecaster",
    "tsfast.training.metrics": "tsfast.training.forecasting.scores",
    "tsfast.training.plan": "tsfast.training.resolve",
    "tsfast.training.reading": "tsfast.tables",
    "tsfast.training.series": "tsfast.tables.series",
    "tsfast.training.tables": "tsfast.tables",
}

# Each name that is gone from a module, and what stands in for it. The module calls `old_names`.
_RENAMED = {
    "tsfast.training.config._DefaultCount": "builtins:int",
    "tsfast.training.config._DefaultName": "builtins:str",
    "tsfast.training.resolve.Plan": "tsfast.training.resolve:ResolvedRun",
    "tsfast.training.resolve.make_plan": "tsfast.training.resolve:resolve_run",
}

# A pickle names a function by its module too. Some of `functional`'s were in these.
_FUNCTION_MODULES = "_attention _convolution _decomposition _dense _dropout _norms"

# `torch.load(weights_only=True)` imports nothing, and must be told a class's old name.
_MOVED_TUPLES = [
    (functional.BatchNormState, "tsfast.backends.reference.patch_mixer.BatchNormState"),
    (functional.Decomposition, "tsfast.backends.reference.blocks.decomposition.Decomposition"),
]

# The built-in adapters, and the records of their checks, were in these.
_RETIRED_MODULES = """
    explaining guards swap huggingface patch_embedding patch_mixer patchtst revin layers
    layers.attention layers.common layers.common.chains layers.common.normalisation
    layers.convolution layers.decomposition layers.dense layers.dropout layers.feed_forward
    layers.gate layers.huggingface layers.norms layers.patch_embedding layers.patch_mixer
    layers.patchtst layers.revin layers.revin_variants
"""


def old_names(module: str) -> Callable[[str], Any]:
    """A `__getattr__` for `module`, which finds its old names and its old submodules."""

    def find(name: str) -> Any:
        new_name = (_MOVED | _RENAMED).get(f"{module}.{name}")
        if new_name is None:
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        return pkgutil.resolve_name(new_name)

    return find


def _new_name(old: str) -> str | None:
    if old in _MOVED:
        return _MOVED[old]
    package, _, module = old.rpartition(".")
    moved_package = _new_name(package) if package else None
    return None if moved_package is None else f"{moved_package}.{module}"


class _Redirect:
    """An import hook that gives the new module for an old name, once that is asked for."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        new_name = _new_name(name)
        if new_name is None or importlib.util.find_spec(new_name) is None:
            return None
        return ModuleSpec(name, self, loader_state=new_name)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        """Leaves it to Python to make the placeholder that `exec_module` replaces."""

    def exec_module(self, placeholder: Any) -> None:
        spec = placeholder.__spec__
        sys.modules[spec.name] = importlib.import_module(spec.loader_state)


class _Retired:
    """Loads in place of a class whose work the fusion rules do."""

    def __new__(cls, *fields: Any) -> "_Retired":
        return super().__new__(cls)


def _blank_layer(adapter: type, original: type) -> nn.Module:
    """A layer that, once its state is in, is accelerated as `accelerate` would do it."""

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
    sys.meta_path.insert(0, _Redirect())
    torch.serialization.add_safe_globals([*_MOVED_TUPLES])
    # Importing the rest on demand would set their old names on today's packages, over their own.
    sys.modules["tsfast.functional.blocks"] = functional
    for name in _FUNCTION_MODULES.split():
        sys.modules[f"tsfast.functional.blocks.{name}"] = functional
    moved = {"api": fusion.api, "base": base, "registry": registry, "explaining.report": report}
    for name in _RETIRED_MODULES.split():
        moved[name] = _RetiredModule(f"tsfast.adapters.{name}")
    sys.modules.update({f"tsfast.adapters.{name}": module for name, module in moved.items()})
    sys.modules["tsfast.adapters"] = vars(sys.modules["tsfast"])["adapters"] = fusion
