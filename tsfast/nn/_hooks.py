"""Fusing a submodule skips its call, and so its hooks, and a `forward` patched onto it."""

from torch import nn


def has_hooks(module: nn.Module) -> bool:
    return bool(
        module._forward_pre_hooks
        or module._forward_hooks
        or module._backward_pre_hooks
        or module._backward_hooks
        or "forward" in module.__dict__
    )
