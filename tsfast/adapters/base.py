"""What `accelerate` needs to know about one family of layers."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from typing import Any, ClassVar

from torch import nn


class Adapter(ABC):
    """Recognises one family of layers and computes their `forward` with fused ops.

    Subclass it, define `matches`, `probes` and `forward`, and pass the class to
    `register_adapter`. An adapter keeps no state: one instance serves many layers.

    `forward(self, module, *args)` takes the layer and the arguments of its own `forward`, by
    position. It may return `NotImplemented`, before it has changed anything, to leave a call to
    the layer's own code.
    """

    forward: Callable[..., Any]

    # The layer's methods that the adapter replaces, each by its own method of that name.
    _methods: ClassVar[tuple[str, ...]] = ("forward",)
    # Submodules that the fused code still calls, so that their hooks and contents do not matter.
    _delegates: ClassVar[tuple[str, ...]] = ()
    # The attributes that the family is known to use. Any other may be a switch that is off
    # today, which no probe can reveal. Empty allows only its submodules; None, anything.
    _attributes: ClassVar[frozenset[str] | None] = None
    # Where given, every other name in the layer's code must be one of these.
    _operations: ClassVar[frozenset[str] | None] = None
    # True where autocast leaves the layer's own float32 arithmetic alone.
    _ignores_autocast: ClassVar[bool] = False

    @abstractmethod
    def matches(self, module: Any) -> bool:
        """Say whether `module` is built like a layer of this family. The probes have last word."""

    @abstractmethod
    def probes(self, module: Any) -> Iterable[tuple[Any, ...]]:
        """Give the arguments of the calls, made in order, on which both versions must agree."""

    def _layer_in(self, module: nn.Module) -> nn.Module | None:
        return module if self.matches(module) else None

    def _probe_calls(self, module: Any) -> list[tuple[str, tuple[Any, ...]]]:
        return [("forward", arguments) for arguments in self.probes(module)]

    def _objection(self, module: Any) -> str | None:
        """Give the reason why a layer that matches has nothing to fuse, if there is one."""
        return None
