"""The PatchMixer demand model for point forecasts."""

from torch import Tensor, nn

from ..functional._checks import check_positive
from ._checks import check_choice
from ._demand import DemandForecaster, build_patcher
from ._point_heads import GatedHead, Refinement, mlp_head
from .backbones import PooledBackbone
from .expander import TemporalExpander


class DemandPointForecaster(DemandForecaster):
    """Forecasts variable `target` as `[B, H]` from all the variables of `[B, L, C]`.

    The `"gated"` head blends a straight line with a zero-mean residual that is gated at each step,
    then rescales and refines the result. The `"mlp"` head is three plain layers.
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
