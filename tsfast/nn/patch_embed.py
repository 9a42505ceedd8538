"""The patch embedding layer."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from .. import _compat, functional
from ..functional._checks import check_dropout, check_positive
from ..functional._patch_embed import Padding, embed, padding_counts
from ._base import Layer, is_bare, weight_and_bias
from .revin import RevIN


class PatchEmbed(Layer):
    """Cuts each variable's series into patches, and projects each patch to a token.

    Padding, unfolding, the projection, positions and dropout are one kernel.

    Args:
        patch_len: The steps in a patch.
        stride: The steps from the start of one patch to the next.
        d_model: The width of a token.
        padding: "end" repeats the last value `stride` times. "none" loses the newest steps that
            fill no patch, and "crop" the oldest. `(left, right)` repeats the ends so many times.
        bias: Whether the projection has one.
        dropout: The share of the tokens' elements to drop in training. The mask follows
            `torch.manual_seed`, but is not the one that `nn.Dropout` would draw.

    Attributes:
        weight: `[d_model, patch_len]`, as in `nn.Linear(patch_len, d_model)`.
        bias: `[d_model]`, or None.
        drop: The `nn.Dropout` whose rate and mode the kernel takes, as for Monte Carlo dropout.

    Raises:
        TypeError: A size is not an integer.
        ValueError: A size is under 1, the padding is unknown, or `dropout` is out of range.

    Examples:
        >>> embed, revin = tsfast.PatchEmbed(patch_len=16, stride=8, d_model=32), tsfast.RevIN(7)
        >>> embed(torch.randn(8, 96, 7), revin=revin).shape  # batch, variables, patches, d_model
        torch.Size([8, 7, 12, 32])
    """

    bias: Tensor | None

    def __init__(
        self,
        patch_len: int,
        stride: int,
        d_model: int,
        padding: Padding = "end",
        bias: bool = True,
        dropout: float = 0.0,
    ) -> None:
        super().__init__()
        check_positive(patch_len=patch_len, stride=stride, d_model=d_model)
        check_dropout(dropout)
        padding_counts(padding, stride)
        self.patch_len = patch_len
        self.stride = stride
        self.d_model = d_model
        self.padding = padding
        self.drop: nn.Module = nn.Dropout(dropout)
        self.weight = nn.Parameter(torch.empty(d_model, patch_len))
        self.register_parameter("bias", nn.Parameter(torch.empty(d_model)) if bias else None)
        self.reset_parameters()

    @property
    def dropout(self) -> float:
        """The rate of `.drop`. It may be set."""
        return getattr(self.drop, "p", 0.0)

    @dropout.setter
    def dropout(self, rate: float) -> None:
        check_dropout(rate)
        self.drop = nn.Dropout(rate).train(self.drop.training)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "dropout" in state:  # Pickled when the rate was a plain attribute.
            self.drop = nn.Dropout(vars(self).pop("dropout")).train(self.training)

    def reset_parameters(self) -> None:
        """Draw the weight and the bias afresh, from `nn.Linear`'s distribution."""
        bound = 1 / math.sqrt(self.patch_len)
        nn.init.uniform_(self.weight, -bound, bound)
        if self.bias is not None:
            nn.init.uniform_(self.bias, -bound, bound)

    def num_patches(self, length: int) -> int:
        """How many tokens each variable's series becomes.

        Args:
            length: The series' number of steps.

        Returns:
            A, the size of the result's third dimension.

        Raises:
            ValueError: No patch fits.
        """
        return functional.num_patches(length, self.patch_len, self.stride, self.padding)

    def forward(
        self,
        x: Tensor,
        position: Tensor | None = None,
        *,
        revin: RevIN | None = None,
        mask: Tensor | None = None,
    ) -> Tensor:
        """Embed the patches of a batch.

        Args:
            x: `[B, L, C]`.
            position: `[A, d_model]`, added to every series' tokens before dropout.
            revin: A layer to normalise x with, as `revin(x, "norm", mask)` would. The normalised
                series is never stored, and the statistics are left in that layer for "denorm".
            mask: For `revin`: true where a value counts.

        Returns:
            The tokens, `[B, C, A, d_model]`, with A from `num_patches(L)`.

        Raises:
            TypeError: An input is not a floating-point tensor, or `revin` is no `tsfast.RevIN`.
            ValueError: The shapes or devices disagree, no patch fits, or there is a `mask` but no
                `revin`.
        """
        drop = _compat.children(self)["drop"]
        if is_bare(drop, nn.Dropout):
            return self._embed(x, position, revin, mask, drop.p, drop.training)
        return drop(self._embed(x, position, revin, mask, 0.0, False))

    def _embed(
        self,
        x: Tensor,
        position: Tensor | None,
        revin: RevIN | None,
        mask: Tensor | None,
        dropout: float,
        training: bool,
    ) -> Tensor:
        weight, bias = weight_and_bias(self, "weight", "bias")
        if revin is None:
            if mask is not None:
                raise ValueError("mask is for the RevIN statistics: pass revin= with it.")
        elif is_bare(revin, RevIN):
            revin._check_features(x)
            revin_weight, revin_bias = weight_and_bias(revin, "affine_weight", "affine_bias")
            operands = x, revin_weight, revin_bias, weight, bias, position, mask
            norm = revin.eps, bool(revin.subtract_last), bool(revin.detach_stats)
            outputs = embed(operands, norm, self.stride, self.padding, dropout, training)
            revin._remember(outputs[1:])
            return outputs[0]
        else:
            parts = revin.modules() if isinstance(revin, nn.Module) else ()
            if not any(isinstance(part, RevIN) for part in parts):  # It may be wrapped.
                raise TypeError(f"revin must be a tsfast.RevIN, not {type(revin).__name__}.")
            x = revin(x, "norm", mask)
        operands = x, None, None, weight, bias, position, None
        return embed(operands, None, self.stride, self.padding, dropout, training)[0]

    def extra_repr(self) -> str:
        return (
            f"patch_len={self.patch_len}, stride={self.stride}, d_model={self.d_model}, "
            f"padding={self.padding!r}, bias={self.bias is not None}, dropout={self.dropout}"
        )
