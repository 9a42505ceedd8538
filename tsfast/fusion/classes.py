"""Which modules `accelerate` gives a subclass, and how that passes for the module's own class."""

import abc
import copyreg
import functools
import inspect
import sys
from collections.abc import Iterator
from types import FrameType
from typing import Any, NamedTuple

import torch
from torch import nn
from torch.compiler import is_dynamo_compiling

from .. import nn as native

NATIVE_LAYERS = native.RevIN, native.PatchEmbed, native.PatchMixerLayer
# torch's own layers that a rule can fuse, and those that hold others. The rest keep their class.
_FUSABLE_LAYERS = (
    *(nn.BatchNorm1d, nn.Conv1d, nn.Dropout, nn.GELU, nn.LayerNorm, nn.Linear),
    *(nn.GRU, nn.MultiheadAttention, nn.RNN),
)
_CONTAINERS = nn.Sequential, nn.TransformerDecoderLayer, nn.TransformerEncoderLayer
_LEFT_ALONE = *NATIVE_LAYERS, torch.jit.ScriptModule


class Route(NamedTuple):
    """Where an accelerated class sends its calls: to its `adapter`, or else to a captured graph.

    `original` is the user's class. It is None for a class that is not accelerated.
    """

    original: Any = None
    adapter: Any = None
    fuse_dropout: bool = False


_UNROUTED = Route()


def route_of(cls: type) -> Route:
    return getattr(cls, "_tsfast_route", _UNROUTED)


def is_wrapped(cls: type) -> bool:
    """Whether someone has swapped the class again since, as a parametrization does."""
    return route_of(cls).original is not None and "_tsfast_route" not in vars(cls)


def original_class(cls: type) -> Any:
    """Pickled classes refer to this function by its name and module: keep both."""
    return cls if is_wrapped(cls) else route_of(cls).original or cls


def is_capturable(cls: type) -> bool:
    """Whether `accelerate` captures the calls of such a module."""
    cls = original_class(cls)
    if cls.__module__.partition(".")[0] in ("torch", "tsfast"):
        return cls in _FUSABLE_LAYERS or cls in _CONTAINERS
    forward = inspect.getattr_static(cls, "forward", None)
    if not inspect.isfunction(forward) or forward is nn.Module.forward:
        return False
    # Libraries pickle their metrics into checkpoints, which must load without tsfast.
    return not str(forward.__module__).startswith("torchmetrics")


def reachable(model: nn.Module) -> Iterator[nn.Module]:
    """The model's modules, except tsfast's own layers, TorchScript's, and their submodules."""
    skipped = {part for m in model.modules() if isinstance(m, _LEFT_ALONE) for part in m.modules()}
    return (module for module in model.modules() if module not in skipped)


class _Quiet:
    """First among a subclass's bases, it keeps the class's own `__init_subclass__` from firing."""

    def __init_subclass__(cls) -> None:
        pass


def _searches_an_mro(frame: FrameType) -> bool:
    """Dynamo follows `super()` by `__mro__.index`, which must tell a subclass from its original."""
    return {"__mro__", "index"}.issubset(frame.f_code.co_names)


@functools.cache
def _transparent(metaclass: type) -> type:
    """A metaclass whose subclasses equal their originals, and are pickled as those.

    Quantisation and many initialisers pick layers by `type(layer) == nn.Linear`, or in a dict.
    """

    def equals(cls: type, other: Any) -> bool:
        if not is_dynamo_compiling() and _searches_an_mro(sys._getframe(1)):
            return cls is other
        return isinstance(other, type) and original_class(cls) is original_class(other)

    members = {"__eq__": equals, "__hash__": lambda cls: object.__hash__(original_class(cls))}
    transparent = type(metaclass.__name__, (metaclass,), members)
    copyreg.pickle(transparent, lambda cls: (original_class, (route_of(cls).original,)))
    return transparent


def quiet_subclass(original: Any, members: dict[str, Any]) -> Any:
    """A subclass under the same name, made without running hooks that register subclasses."""
    names = {key: getattr(original, key) for key in ("__module__", "__qualname__", "__doc__")}
    # Not through the class's own metaclass, which may keep such a registry too.
    maker: Any = abc.ABCMeta if isinstance(original, abc.ABCMeta) else type
    metaclass: Any = type(original)
    bases = _Quiet, original
    return maker.__new__(_transparent(metaclass), original.__name__, bases, names | members)
