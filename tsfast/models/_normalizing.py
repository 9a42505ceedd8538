"""Hands a model's RevIN to the part that can fuse it."""

from typing import Any

from torch import Tensor, nn

from ..nn._base import is_bare


def call_on_normalized(
    part: nn.Module, fusing: tuple[type, ...], x: Tensor, revin: Any, mask: Tensor | None
) -> Tensor:
    """`part(revin(x, "norm", mask))`. The classes in `fusing` take `revin` and `mask` themselves.

    A hooked or wrapped part gets only tensors: an offloading hook would move a module argument.
    """
    if is_bare(part, *fusing):
        return part(x, revin=revin, mask=mask)
    return part(normalize(x, revin, mask))


def normalize(x: Tensor, revin: Any, mask: Tensor | None) -> Tensor:
    if revin is not None:
        return revin(x, "norm", mask)
    if mask is not None:
        raise ValueError("A backbone's mask acts through RevIN: pass revin= with it.")
    return x
