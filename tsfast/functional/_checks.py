"""Argument checks that speak the user's terms, the same on every back end."""

from collections.abc import Sequence
from numbers import Integral, Real

import torch
from torch import Tensor

from ..backends.reference.dropout import ACTIVATIONS

USE_EXPORT = "tsfast chooses its kernels at each call. Use torch.export.export instead."


def check_floating(name: str, tensor: Tensor) -> None:
    if not isinstance(tensor, Tensor):
        if isinstance(tensor, torch.fx.Proxy):
            raise TypeError(f"torch.fx cannot trace this layer: {USE_EXPORT}")
        raise TypeError(
            f"{name} must be a tensor, not {type(tensor).__name__}: use torch.as_tensor({name})."
        )
    if not tensor.is_floating_point():
        raise TypeError(f"{name} must be floating point, not {tensor.dtype}: use {name}.float().")


def check_layout(name: str, tensor: Tensor, dims: int, layout: str) -> None:
    check_floating(name, tensor)
    if tensor.dim() != dims:
        raise ValueError(f"{name} must be {layout}, but its shape is {list(tensor.shape)}.")


def check_device(name: str, tensor: Tensor, input: Tensor) -> None:
    if tensor.device != input.device:
        raise ValueError(
            f"{name} is on {tensor.device} but the input is on {input.device}: "
            "move one of them with .to(device)."
        )


def check_operand(name: str, tensor: Tensor | None, shape: Sequence[int], input: Tensor) -> None:
    """An optional floating tensor has the shape that the input calls for, and its device."""
    if tensor is None:
        return
    check_floating(name, tensor)
    if tensor.shape != shape:
        raise ValueError(
            f"{name} has shape {list(tensor.shape)}, but this call, with an input of shape "
            f"{list(input.shape)}, needs {list(shape)}."
        )
    check_device(name, tensor, input)


def full_mask(mask: Tensor | None, input: Tensor) -> Tensor | None:
    """The mask as booleans of the input's shape. Sizes of 1 broadcast; missing ones do not."""
    if mask is None:
        return None
    if not isinstance(mask, Tensor):
        raise TypeError(f"mask must be a tensor, not {type(mask).__name__}: use torch.as_tensor.")
    check_device("mask", mask, input)
    if mask.dtype != torch.bool:
        mask = mask != 0
    if mask.shape == input.shape:
        return mask
    if mask.dim() != input.dim() or any(
        size != 1 and size != full for size, full in zip(mask.shape, input.shape, strict=True)
    ):
        raise ValueError(
            f"mask has shape {list(mask.shape)}, but the input has {list(input.shape)}: give it "
            "the same shape, with 1 for a dimension that it should be repeated along."
        )
    return mask.expand(input.shape)


def check_positive(**values: int) -> None:
    for name, value in values.items():
        if isinstance(value, bool) or not isinstance(value, (int, Integral, torch.SymInt)):
            raise TypeError(f"{name} must be an integer, not {value!r}.")
        if value < 1:
            raise ValueError(f"{name} must be at least 1, not {value}.")


def check_eps(eps: float) -> None:
    if not isinstance(eps, (float, Real)) or not eps >= 0:
        raise ValueError(f"eps must be a number that is not negative, such as 1e-5, not {eps!r}.")


def check_dropout(rate: float) -> None:
    if not isinstance(rate, (float, Real)) or not 0 <= rate <= 1:
        raise ValueError(f"dropout must be between 0 and 1, not {rate!r}.")


def check_ratio(name: str, ratio: float) -> None:
    if not isinstance(ratio, (float, Real)) or not 0 <= ratio < 1:
        raise ValueError(f"{name} is the share to drop: at least 0 and under 1, not {ratio!r}.")


def check_stock_mask(stock_mask: object, x: Tensor) -> None:
    if not isinstance(stock_mask, bool) and stock_mask != "transposed":
        raise ValueError(f'stock_mask must be True, False or "transposed", not {stock_mask!r}.')
    if stock_mask == "transposed" and x.dim() < 2:
        raise ValueError(f"A transposed mask needs two dimensions or more, and x has {x.dim()}.")


def check_activation(activation: str | None) -> int:
    """Returns the kernels' number for it."""
    if activation not in ACTIVATIONS:
        raise ValueError(f"activation must be 'gelu', 'relu' or None, not {activation!r}.")
    return ACTIVATIONS.index(activation)


def check_rows(x: Tensor) -> int:
    """Returns the size of the last dimension."""
    check_floating("x", x)
    if x.dim() == 0:
        raise ValueError("x must be [..., features], but it has no dimensions.")
    check_positive(features=x.shape[-1])
    return x.shape[-1]
