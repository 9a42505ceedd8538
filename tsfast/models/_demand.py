"""What the demand forecasters do before and after their own backbone and head."""

import torch
from torch import Tensor, nn

from ..functional._checks import check_positive
from ..nn import PatchEmbed, RevIN
from ..nn._base import Layer
from ._checks import check_choice, check_shape, check_window
from ._normalizing import call_on_normalized
from .backbones import PooledBackbone
from .patchers import OffsetPatcher, Patcher, StrideMixturePatcher

_STATIC_WIDTH = 32


class DemandForecaster(Layer):
    """Reads every variable and forecasts one: RevIN, covariates and the clamp at zero.

    A subclass sets `backbone` and implements `_decode`.
    """

    backbone: nn.Module

    def __init__(
        self,
        num_features: int,
        lookback: int,
        horizon: int,
        target: int,
        num_exog: int,
        exog_units: str,
        num_static: int,
        non_negative: bool,
    ) -> None:
        super().__init__()
        check_positive(num_features=num_features, lookback=lookback, horizon=horizon)
        check_choice("exog_units", exog_units, "normalized", "raw")
        if not isinstance(target, int) or not -num_features <= target < num_features:
            raise ValueError(
                f"target must be the index of one of the {num_features} variables, not {target!r}."
            )
        for name, count in (("num_exog", num_exog), ("num_static", num_static)):
            if not isinstance(count, int) or count < 0:
                raise ValueError(f"{name} must be an integer of at least 0, not {count!r}.")
        self.num_features, self.lookback, self.horizon = num_features, lookback, horizon
        self.target = target % num_features
        self.num_exog, self.exog_units, self.num_static = num_exog, exog_units, num_static
        self.non_negative = non_negative
        self.revin = RevIN(num_features)
        self.exog_head = _zero_linear(num_exog) if num_exog else None
        self.static_branch = _static_branch(num_static) if num_static else None
        self._static_features = _STATIC_WIDTH if num_static else 0

    def forward(
        self,
        x: Tensor,
        mask: Tensor | None = None,
        *,
        future_exog: Tensor | None = None,
        static: Tensor | None = None,
    ) -> Tensor:
        """Forecast the target variable's next steps.

        Args:
            x: `[B, L, C]`, with the oldest step first.
            mask: `[B, L, C]`, true where a value counts. Sizes of 1 are repeated. A masked value
                has no effect, even if it is NaN.
            future_exog: `[B, H, num_exog]`, known for the steps to forecast. RevIN does not see it.
            static: `[B, num_static]`, which describes each series. RevIN does not see it either.

        Returns:
            `[B, H]` from the point model, or `[B, Q, H]` from the quantile model, in x's units.

        Raises:
            TypeError: An input is not a floating-point tensor, or `mask` is not a tensor.
            ValueError: A shape is not the one that the model was built for, the devices disagree,
                or `future_exog` or `static` is missing or was not expected.
        """
        mask = check_window(x, mask, self.lookback, self.num_features)
        batch = x.shape[0]
        _check_covariate(
            "future_exog", future_exog, batch=batch, horizon=self.horizon, num_exog=self.num_exog
        )
        _check_covariate("static", static, batch=batch, num_static=self.num_static)

        summary = call_on_normalized(self.backbone, (PooledBackbone,), x, self.revin, mask)
        if self.static_branch is not None:
            summary = torch.cat([summary, self.static_branch(static)], dim=1)
        shift = None if self.exog_head is None else self.exog_head(future_exog).squeeze(2)
        raw = self.exog_units == "raw"
        forecast = self._decode(summary, None if raw else shift)
        if raw and shift is not None:
            forecast = forecast + (shift if forecast.dim() == 2 else shift[:, None])
        # Clamping in training would leave a negative forecast without a gradient.
        return forecast.clamp_min(0) if self.non_negative and not self.training else forecast

    def _decode(self, summary: Tensor, shift: Tensor | None) -> Tensor:
        """The forecast in the input's units, given a `[B, H]` shift in normalised ones."""
        raise NotImplementedError

    def _denormalize(self, forecast: Tensor) -> Tensor:
        column = forecast.flatten(1).unsqueeze(2)
        return self.revin(column, "denorm", channels=[self.target]).reshape(forecast.shape)


def build_patcher(
    kind: str, lookback: int, patch_len: int, stride: int, d_model: int, dropout: float
) -> Patcher:
    check_choice("patcher", kind, "fixed", "strides", "offsets")
    check_positive(patch_len=patch_len, stride=stride)
    if kind == "fixed":
        return PatchEmbed(patch_len, stride, d_model, dropout=dropout)
    if kind == "offsets":
        return OffsetPatcher(lookback, patch_len, stride, d_model, dropout=dropout)
    half, double = ((patch_len + 1) // 2, (stride + 1) // 2), (2 * patch_len, 2 * stride)
    return StrideMixturePatcher(lookback, (half, (patch_len, stride), double), d_model, dropout)


def _zero_linear(num_exog: int) -> nn.Linear:
    """Future inputs come in any units, so random initial weights could swamp the forecast."""
    layer = nn.Linear(num_exog, 1)
    nn.init.zeros_(layer.weight)
    nn.init.zeros_(layer.bias)
    return layer


def _static_branch(num_static: int) -> nn.Module:
    return nn.Sequential(
        nn.Linear(num_static, _STATIC_WIDTH), nn.GELU(), nn.Linear(_STATIC_WIDTH, _STATIC_WIDTH)
    )


def _check_covariate(name: str, tensor: Tensor | None, **sizes: int) -> None:
    """The last of the sizes is the constructor argument that turns this input on."""
    argument, count = list(sizes.items())[-1]
    if (tensor is None) != (count == 0):
        advice = f"pass {name}=" if count else f"leave {name} out, or build it with its {argument}"
        raise ValueError(f"This model was built with {argument}={count}: {advice}.")
    if tensor is not None:
        check_shape(name, tensor, **sizes)
