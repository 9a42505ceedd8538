"""The adapters that `accelerate` tries, in order."""

import inspect

from .base import Adapter

_adapters: list[Adapter] = []


def registered_adapters() -> tuple[Adapter, ...]:
    return tuple(_adapters)


def register_adapter(adapter: type[Adapter]) -> type[Adapter]:
    """Make `accelerate` try an adapter, ahead of earlier adapters and of its own rules.

    Args:
        adapter: A subclass of `Adapter`. Registering it again moves it to the front.

    Returns:
        The same class, so that this works as a decorator.

    Raises:
        TypeError: `adapter` is not a subclass of `Adapter`, cannot be built without arguments,
            lacks one of the three methods, or has a `forward` that does not take the layer and its
            inputs as named positional parameters.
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
    """Stop `accelerate` from trying an adapter. Layers that already use it keep it until `restore`.

    Args:
        adapter: The class that was given to `register_adapter`.

    Raises:
        ValueError: That class is not registered.
    """
    remaining = [other for other in _adapters if type(other) is not adapter]
    if len(remaining) == len(_adapters):
        raise ValueError(f"{adapter!r} is not registered; pass the class that was registered")
    _adapters[:] = remaining
