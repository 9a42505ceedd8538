"""Questions about how a module is built, answered without running it."""

import inspect
from collections.abc import Iterable
from types import CodeType
from typing import Any

from torch import nn


def original_class(module: nn.Module) -> type:
    """The class that `module` had before it was accelerated."""
    return getattr(type(module), "_tsfast_original", type(module))


def has_child(module: Any, name: str, *kinds: type) -> bool:
    """Whether the attribute is exactly of one of `kinds`, parametrized or not.

    Subclasses do not count: quantised and low-rank layers keep `.weight` but mean something else.
    """
    return stock_class(getattr(module, name, None)) in kinds


def stock_class(module: Any) -> type:
    if isinstance(module, nn.Module) and is_parametrized(module):
        return type(module).__bases__[0]
    return type(module)


def has_settings(module: Any, kind: type, *names: str) -> bool:
    return all(isinstance(getattr(module, name, None), kind) for name in names)


def bypassed(
    module: nn.Module, delegates: tuple[str, ...], prefix: str = ""
) -> list[tuple[str, nn.Module]]:
    """The submodules, with their paths, that a fused `forward` reads but does not call."""
    found = []
    for name, child in module._modules.items():
        path = prefix + name
        if child is not None and path not in delegates:
            found.append((path, child))
            found.extend(bypassed(child, delegates, path + "."))
    return found


def is_parametrized(module: nn.Module) -> bool:
    return "parametrizations" in module._modules


def patched_methods(module: nn.Module) -> list[str]:
    """The methods that have been replaced on this one instance."""
    return [name for name in vars(module) if inspect.isfunction(getattr(type(module), name, None))]


def parameter_names(module: nn.Module, method: str = "forward") -> list[str]:
    """The names of the method's positional parameters, after `self`."""
    function = getattr(original_class(module), method, None)
    if not inspect.isfunction(function):
        return []
    parameters = inspect.signature(function).parameters.values()
    return [p.name for p in parameters if p.kind <= p.POSITIONAL_OR_KEYWORD][1:]


def names_in_code(module: nn.Module, methods: Iterable[str] = ("forward",)) -> set[str]:
    """The attribute and global names in these methods and in the helper methods they reach."""
    # Every definition of a method counts, since `super()` may lead to it.
    classes = [cls for cls in original_class(module).__mro__ if cls not in (nn.Module, object)]
    names: set[str] = set()
    pending, helpers = list(methods), set()
    while pending:
        name = pending.pop()
        codes = [code for cls in classes if (code := _code_of(vars(cls).get(name)))]
        if codes and name not in helpers:
            helpers.add(name)
            for found in map(_names_in, codes):
                names |= found
                pending.extend(found)
    return names - helpers


def _code_of(member: Any) -> CodeType | None:
    function = getattr(member, "fget", getattr(member, "__func__", member))
    if not inspect.isfunction(function):
        return None
    return getattr(inspect.unwrap(function), "__code__", function.__code__)


def _names_in(code: CodeType) -> set[str]:
    nested = (_names_in(item) for item in code.co_consts if isinstance(item, CodeType))
    return set(code.co_names).union(*nested)


def own_attributes(module: nn.Module) -> set[str]:
    """The names of the module's state: its attributes, and constants on its class."""
    constants = {
        name
        for cls in original_class(module).__mro__
        for name, value in vars(cls).items()
        if isinstance(value, bool | int | float | str | None) and not name.startswith("__")
    }
    return {*vars(module), *module._parameters, *module._buffers, *module._modules, *constants}
