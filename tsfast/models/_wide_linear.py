"""Sends the models' wide `nn.Linear` layers to oneDNN, where that is the faster library."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .. import functional
from ..backends import limits
from ..nn._base import is_bare


def linear(x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
    return (functional.linear if _gains(x, weight) else F.linear)(x, weight, bias)


def call(module: nn.Module, x: Tensor) -> Tensor:
    """`module(x)`. A layer that has a hook or has been replaced is called as it is."""
    if isinstance(module, nn.Sequential) and _is_unwatched(module, nn.Sequential):
        for layer in module:
            x = call(layer, x)
        return x
    if (
        isinstance(module, nn.Linear)
        and _is_unwatched(module, nn.Linear)
        and _gains(x, module.weight)
    ):
        return functional.linear(x, module.weight, module.bias)
    return module(x)


def _is_unwatched(module: nn.Module, cls: type) -> bool:
    return not torch.compiler.is_compiling() and is_bare(module, cls)


def _gains(x: Tensor, weight: Tensor) -> bool:
    # A compiled graph would be tied to the batch size.
    return not torch.compiler.is_compiling() and limits.goes_to_onednn(x, weight)
