"""Checks of the inputs that the models share."""

from torch import Tensor

from ..functional._checks import check_floating, full_mask


def check_shape(name: str, tensor: Tensor, **sizes: int | None) -> None:
    """A floating tensor has the named dimensions. A size of None matches any."""
    check_floating(name, tensor)
    fits = tensor.dim() == len(sizes)
    for size, actual in zip(sizes.values(), tensor.shape, strict=False):
        fits = fits and (size is None or size == actual)
    if not fits:
        axes = ", ".join(axis if size is None else f"{axis}={size}" for axis, size in sizes.items())
        raise ValueError(f"{name} must be [{axes}], but its shape is {list(tensor.shape)}.")


def check_window(
    x: Tensor, mask: Tensor | None, lookback: int, num_features: int | None = None
) -> Tensor | None:
    """Checks a `[B, L, C]` input, and returns its mask as booleans of the same shape."""
    check_shape("x", x, batch=None, lookback=lookback, num_features=num_features)
    return full_mask(mask, x)


def check_choice(name: str, value: str, *choices: str) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be one of {list(choices)}, not {value!r}.")
