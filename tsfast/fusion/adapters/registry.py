"""The adapters that `accelerate` tries, in order."""

import inspect

from .base import Adapter

_adapters: list[Adapter] = []


def registered_adapters() -> tuple[Adapter, ...]:
    return tuple(_adapters)


def register_adapter(adapter: type[Adapter]) -> type[Adapter]:
    """Make `accelerate` try this `Adapter` subclass ahead of earlier ones, and of its own rules.

    It returns the class, so it works as a decorator.
    """
    if not (isinstance(adapter, type) and issubclass(adapter, Adapter)):
        raise TypeError(f"register_adapter takes a subclass of tsfast.Adapter, not {adapter!r}")
    instance = adapter()
    forward = getattr(instance, "forward", None)
    parameters = inspect.signature(forward).parameters.values() if callable(forward) else ()
    if len(parameters) < 2 or any(p.kind > p.POSITIONAL_OR_KEYWORD for p in parameters):
        raise TypeError(
            f"{adapter.__name__} must define forward(self, module, x, ...), with one named "
            "positional parameter for each argument of the layer's own forward"
        )
    _adapters[:] = [instance, *(other for other in _adapters if type(other) is not adapter)]
    return adapter


def unregister_adapter(adapter: type[Adapter]) -> None:
    """Stop trying this adapter. The layers that already use it keep it until `restore`."""
    remaining = [other for other in _adapters if type(other) is not adapter]
    if len(remaining) == len(_adapters):
        raise ValueError(f"{adapter!r} is not registered; pass the class that was registered")
    _adapters[:] = remaining
