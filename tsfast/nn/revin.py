"""The RevIN layer."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .. import backends
from ..functional._checks import check_eps, check_positive
from ..functional._revin import denormalize, normalize
from ._base import Layer, weight_and_bias


class RevIN(Layer):
    """Reversible instance normalisation (Kim et al., ICLR 2022) of `[B, L, C]` series.

    `layer(x, "norm")` removes each series' level and spread before a model, and keeps them.
    `layer(y, "denorm")` puts them back on the model's forecast. Threads that share a layer should
    use `tsfast.functional.revin_norm`, which returns the statistics instead.

    Like `nn.LayerNorm`, the layer saves its input for backward, so do not change that in place.

    Args:
        num_features: C, the number of variables.
        eps: What is added to the variance before its square root.
        affine: Learn a weight and a bias for each variable. "norm" applies them last, and
            "denorm" undoes them first.
        subtract_last: Subtract each series' last valid step instead of its mean. That step keeps
            its gradient, and the standard deviation is still taken around the mean.
        detach_stats: Let no gradient flow through the mean and the standard deviation.

    Attributes:
        affine_weight: `[C]`, or None without `affine`.
        affine_bias: `[C]`, or None without `affine`.
        mean: `[B, 1, ..., C]`, from the latest "norm" call.
        stdev: Likewise, `sqrt(biased variance + eps)`.
        last: The last valid step, `x[:, -1:]` if nothing is masked. None without `subtract_last`.

    Raises:
        TypeError: `num_features` is not an integer.
        ValueError: `num_features` is under 1, or `eps` is negative.

    Examples:
        >>> revin = tsfast.RevIN(7)
        >>> x = 100 + torch.randn(8, 96, 7)  # batch, time, variables
        >>> normalised = revin(x, "norm", mask=~x.isnan())
        >>> forecast = normalised[:, -24:, 6:]  # A model's forecast of the last variable.
        >>> revin(forecast, "denorm", channels=[6]).shape
        torch.Size([8, 24, 1])
    """

    affine_weight: Tensor | None
    affine_bias: Tensor | None

    def __init__(
        self,
        num_features: int,
        eps: float = 1e-5,
        affine: bool = True,
        subtract_last: bool = False,
        detach_stats: bool = True,
    ) -> None:
        super().__init__()
        check_positive(num_features=num_features)
        check_eps(eps)
        self.num_features = num_features
        self.eps = eps
        self.affine = affine
        self.subtract_last = subtract_last
        self.detach_stats = detach_stats
        for name in ("affine_weight", "affine_bias"):
            self.register_parameter(
                name, nn.Parameter(torch.empty(num_features)) if affine else None
            )
        self.mean: Tensor | None = None
        self.stdev: Tensor | None = None
        self.last: Tensor | None = None
        self.reset_parameters()

    def reset_parameters(self) -> None:
        """Set the affine weight to 1 and the bias to 0."""
        if self.affine_weight is not None and self.affine_bias is not None:
            nn.init.ones_(self.affine_weight)
            nn.init.zeros_(self.affine_bias)

    def forward(
        self,
        x: Tensor,
        mode: str,
        mask: Tensor | None = None,
        channels: Sequence[int] | Tensor | None = None,
    ) -> Tensor:
        """Normalise an input, or put the latest input's statistics back on a forecast.

        Args:
            x: `[B, L, ..., C]`. The statistics are over all the middle dimensions, usually time.
            mode: "norm" gives `(x - mean) / stdev * weight + bias`, and "denorm" gives
                `(x - bias) / (weight + eps**2) * stdev + mean`. Without `affine`, both leave out
                the weight and the bias.
            mask: For "norm": true where a value counts. It has x's dimensions, and sizes of 1 are
                repeated. A masked place comes out as the bias, even if it holds NaN. A wholly
                masked series has a mean and a variance of 0.
            channels: For "denorm" of fewer variables: the index of each among the input's.

        Returns:
            A tensor of x's shape and dtype. Under autocast, "denorm" widens half to float32.

        Raises:
            TypeError: x is not a floating-point tensor, or `channels` are not integers.
            ValueError: The mode is unknown or does not take an argument, or the shapes or devices
                disagree.
            IndexError: A channel is out of range.
            RuntimeError: "denorm" comes before any "norm".
        """
        if mode == "norm":
            if channels is not None:
                raise ValueError("channels applies to 'denorm' only: normalise every variable.")
            self._check_features(x)
            weight, bias = weight_and_bias(self, "affine_weight", "affine_bias")
            y, mean, stdev, last = normalize(
                (x, weight, bias, mask), self.eps, self.subtract_last, self.detach_stats
            )
            self._remember((mean, stdev, last))
            return y
        if mode != "denorm":
            raise ValueError(f"mode must be 'norm' or 'denorm', not {mode!r}.")
        if mask is not None:
            raise ValueError("mask applies to 'norm' only; pass variable indices as channels=.")
        if self.mean is None or self.stdev is None:
            raise RuntimeError("'denorm' has no statistics yet: call this RevIN with 'norm' first.")
        center = self.mean if self.last is None else self.last
        weight, bias = weight_and_bias(self, "affine_weight", "affine_bias")
        return denormalize((x, center, self.stdev, weight, bias), channels, self.eps)

    def _check_features(self, x: Tensor) -> None:
        if isinstance(x, Tensor) and x.dim() >= 3 and x.shape[-1] != self.num_features:
            raise ValueError(
                f"RevIN was built with num_features={self.num_features}, but x has {x.shape[-1]} "
                f"variables (shape {list(x.shape)}): the variables must be the last dimension."
            )

    def _remember(self, stats: tuple[Tensor, Tensor, Tensor | None]) -> None:
        if torch.compiler.is_compiling():
            self.mean, self.stdev, self.last = stats
        else:  # Module.__setattr__ takes as long as a small kernel.
            state = self.__dict__
            state["mean"], state["stdev"], state["last"] = stats

    def __getstate__(self) -> dict[str, Any]:
        # Statistics that are part of a graph, or left over from torch.func, cannot be copied.
        state = super().__getstate__()
        for name in ("mean", "stdev", "last"):
            if state[name] is not None:
                state[name] = state[name].detach() if backends.is_plain(state[name]) else None
        return state

    def extra_repr(self) -> str:
        return (
            f"{self.num_features}, eps={self.eps}, affine={self.affine}, "
            f"subtract_last={self.subtract_last}, detach_stats={self.detach_stats}"
        )
