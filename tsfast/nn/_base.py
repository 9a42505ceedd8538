"""What tsfast's modules share."""

from collections.abc import Callable
from typing import Any, NoReturn

import torch
from torch import Tensor, nn

from .._compat import has_global_hooks, has_hooks, own_parameters
from ..functional._checks import USE_EXPORT


class Layer(nn.Module):
    """A module that explains itself to `torch.jit.script`."""

    def __prepare_scriptable__(self) -> NoReturn:
        raise TypeError(f"torch.jit.script cannot compile {type(self).__name__}: {USE_EXPORT}")


class LayerWithConstants(Layer):
    """A module whose own buffers are fixed by its sizes, and so left out of its state dict.

    No checkpoint would fill them again, so they never go to `meta`, and `to_empty` keeps their
    values. Loading with `assign=True` leaves them behind: use each as `constant.to(input)`.
    """

    def register_constant(self, name: str, value: Tensor | None) -> None:
        """Add a buffer that is left out of the state dict.

        Args:
            name: The attribute that holds it.
            value: Its value, computed on the CPU whatever the default device, or None.
        """
        device = torch.get_default_device()
        if value is not None and device.type != "meta":
            value = value.to(device)
        self.register_buffer(name, value, persistent=False)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        before = dict(self.named_buffers(recurse=False))
        super()._apply(fn, recurse)
        for name, old in before.items():
            new = getattr(self, name)
            if new.is_meta:
                setattr(self, name, old)
            elif new is not old:
                new.copy_(old)
        return self


def weight_and_bias(module: nn.Module, weight: str, bias: str) -> tuple[Any, Any]:
    """Two parameters by name, without `Module.__getattr__`, which is as slow as a small kernel."""
    stored = own_parameters(module)
    if weight in stored and bias in stored:
        return stored[weight], stored[bias]
    return getattr(module, weight), getattr(module, bias)  # Pruned or parametrised.


def is_bare(module: nn.Module, *classes: type) -> bool:
    """Whether `module` is exactly one of `classes`, and nothing would miss its being called."""
    return type(module) in classes and not has_hooks(module) and not has_global_hooks()
