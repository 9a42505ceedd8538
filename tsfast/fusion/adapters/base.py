"""What `accelerate` needs to know about a family of layers that a user fuses by hand."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from typing import Any


class Adapter(ABC):
    """Recognises one family of layers and computes their `forward` with fused ops.

    Subclass it, define `matches`, `probes` and `forward`, and pass the class to `register_adapter`.
    An adapter is built without arguments and keeps no state, since one instance serves many layers.
    Define it at module level if models are to be pickled. It is not used in half precision or
    under autocast.

    Attributes:
        forward: The method `forward(self, module, x, ...)`, which returns what the layer would. It
            takes the layer, and then one named positional parameter for each argument of the
            layer's own `forward`. The first of those is a floating-point tensor. It must also work
            in float64 on the CPU, where the probes run. It may return `NotImplemented`, before it
            has changed anything, to leave a call to the layer's own code.

    Examples:
        >>> class Standardise(torch.nn.Module):
        ...     def forward(self, x):
        ...         variance, mean = torch.var_mean(x, 1, correction=0, keepdim=True)
        ...         return (x - mean) / torch.sqrt(variance + 1e-5)
        >>> @tsfast.register_adapter
        ... class StandardiseAdapter(tsfast.Adapter):
        ...     def matches(self, module):
        ...         return isinstance(module, Standardise)
        ...     def probes(self, module):
        ...         return [(torch.randn(2, 24, 3),)]
        ...     def forward(self, module, x):
        ...         return tsfast.functional.revin_norm(x, detach_stats=False)[0]
        >>> layer = tsfast.accelerate(Standardise())
        >>> tsfast.unregister_adapter(StandardiseAdapter)  # The layer keeps it.
        >>> [entry.status for entry in tsfast.explain(layer)]
        ['fused']
    """

    forward: Callable[..., Any]

    @abstractmethod
    def matches(self, module: Any) -> bool:
        """Say whether a module is built like a layer of this family.

        Args:
            module: Any module of the model. It must not be changed.

        Returns:
            True to have the adapter probed on this layer. It serves the layer only if it passes.
        """

    @abstractmethod
    def probes(self, module: Any) -> Iterable[tuple[Any, ...]]:
        """Give the calls on which the adapter must agree with the layer's own code.

        Args:
            module: A copy of the layer, in float64 on the CPU, with random parameters.

        Returns:
            A tuple of positional arguments for each call. The calls are made in order on one copy,
            so its state carries over. Floating-point tensors are converted to float64.
        """
