"""What `accelerate` needs to know about a family of layers that a user fuses by hand."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from typing import Any


class Adapter(ABC):
    """Recognises one family of layers and computes their `forward` with fused ops.

    Subclass it, define `matches`, `probes` and `forward`, and pass the class to
    `register_adapter`. An adapter keeps no state: one instance serves many layers.

    `forward(self, module, *args)` takes the layer and the arguments of its own `forward`, by
    position. It may return `NotImplemented`, before it has changed anything, to leave a call to
    the layer's own code.
    """

    forward: Callable[..., Any]

    @abstractmethod
    def matches(self, module: Any) -> bool:
        """Say whether `module` is built like a layer of this family. The probes have last word."""

    @abstractmethod
    def probes(self, module: Any) -> Iterable[tuple[Any, ...]]:
        """Give the arguments of the calls, made in order, on which both versions must agree."""
