"""The PatchMixer demand model for point forecasts."""

from torch import Tensor, nn

from ..functional._checks import check_positive
from ._checks import check_choice
from ._demand import DemandForecaster, build_patcher
from ._point_heads import GatedHead, Refinement, mlp_head
from .backbones import PooledBackbone
from .expander import TemporalExpander


class DemandPointForecaster(DemandForecaster):
    """A PatchMixer that forecasts one variable as `[B, H]` from all the variables of `[B, L, C]`.

    It normalises the window with RevIN, summarises it as one vector, and expands that to the
    horizon. The summary is a mean over the variables, so it suits related series. Pass a driver
    whose future is known as `future_exog` instead.

    Args:
        num_features: C, the number of variables.
        lookback: L, the number of steps that the model sees.
        horizon: H, the number of steps that it forecasts.
        target: The index of the variable to forecast.
        patch_len: The steps in a patch.
        stride: The steps from the start of one patch to the next.
        kernel_size: The width of each mixer block's depthwise convolution.
        d_model: The size of a token.
        depth: The number of mixer blocks in the backbone.
        patcher: "fixed" is `PatchEmbed`, "strides" blends half, one and two times the patch length
            and stride, and "offsets" learns where each patch starts.
        head: "gated" blends a straight line with a zero-mean residual that is gated at each step,
            then rescales and refines the result. "mlp" is three plain layers.
        width: The number of features for each forecast step.
        season: The period of the data, in steps. It is at least 2, and need not be whole.
        harmonics: The most harmonics of the season that a forecast step sees.
        dropout: The dropout rate of the tokens and in the head.
        num_exog: The number of inputs in `future_exog`, which shift each step linearly.
        exog_units: The unit of that shift: "normalized" for standard deviations of the target's
            window, or "raw" for the target's own.
        num_static: The number of inputs in `static`.
        non_negative: In eval mode, clamp the forecast at 0. Leave it off for standardised data.

    Attributes:
        backbone: The `PooledBackbone` that summarises a window.

    Raises:
        TypeError: A size is not an integer.
        ValueError: A size, `target`, `season` or `dropout` is out of range, a choice is unknown,
            or no patch fits the lookback.

    Examples:
        >>> model = tsfast.models.DemandPointForecaster(3, 52, 13, d_model=8, num_exog=1)
        >>> promotions = torch.zeros(4, 13, 1)  # Known for the steps to forecast.
        >>> model(torch.rand(4, 52, 3), future_exog=promotions).shape
        torch.Size([4, 13])
    """

    def __init__(
        self,
        num_features: int,
        lookback: int,
        horizon: int,
        *,
        target: int = 0,
        patch_len: int = 12,
        stride: int = 8,
        kernel_size: int = 5,
        d_model: int = 64,
        depth: int = 3,
        patcher: str = "fixed",
        head: str = "gated",
        width: int = 128,
        season: float = 52.0,
        harmonics: int = 16,
        dropout: float = 0.1,
        num_exog: int = 0,
        exog_units: str = "normalized",
        num_static: int = 0,
        non_negative: bool = False,
    ) -> None:
        super().__init__(
            num_features, lookback, horizon, target, num_exog, exog_units, num_static, non_negative
        )
        check_choice("head", head, "gated", "mlp")
        check_positive(width=width)
        patches = build_patcher(patcher, lookback, patch_len, stride, d_model, dropout)
        self.backbone = PooledBackbone(lookback, patches, kernel_size, depth)
        features = self.backbone.out_features + self._static_features
        self.head: nn.Module
        if head == "gated":
            expander = TemporalExpander(
                features, horizon, width, season, harmonics, dropout=dropout
            )
            self.head = GatedHead(expander, width)
        else:
            self.head = mlp_head(features, horizon, width, dropout)
        self.refine = Refinement() if head == "gated" else nn.Identity()

    def _decode(self, summary: Tensor, shift: Tensor | None) -> Tensor:
        forecast = self.head(summary)
        return self._denormalize(self.refine(forecast if shift is None else forecast + shift))
