"""The PatchMixer demand model for quantile forecasts."""

from collections.abc import Sequence
from itertools import pairwise

from torch import Tensor

from ..functional._checks import check_positive
from ._demand import DemandForecaster, build_patcher
from ._quantile_head import DecompositionQuantileHead
from .backbones import MultiScaleBackbone, PooledBackbone
from .expander import TemporalExpander


class DemandQuantileForecaster(DemandForecaster):
    """Forecasts `quantiles` of variable `target` as `[B, Q, H]` from all of `[B, L, C]`.

    The quantiles never cross. Each of `branches` is a `(patch_len, stride, kernel_size)`. Train it
    with `tsfast.losses.pinball`.
    """

    def __init__(
        self,
        num_features: int,
        lookback: int,
        horizon: int,
        *,
        target: int = 0,
        quantiles: Sequence[float] = (0.1, 0.5, 0.9),
        branches: Sequence[Sequence[int]] = ((4, 2, 5), (8, 4, 7), (12, 6, 9)),
        d_model: int = 64,
        depth: int = 3,
        patcher: str = "fixed",
        branch_dim: int = 128,
        fused_dim: int = 256,
        fusion: str = "concat",
        width: int = 128,
        season: float = 52.0,
        harmonics: int = 16,
        fourier_pairs: int = 4,
        dropout: float = 0.1,
        num_exog: int = 0,
        exog_units: str = "normalized",
        num_static: int = 0,
        non_negative: bool = False,
    ) -> None:
        super().__init__(
            num_features, lookback, horizon, target, num_exog, exog_units, num_static, non_negative
        )
        check_positive(fourier_pairs=fourier_pairs)
        self.quantiles = tuple(float(level) for level in quantiles)
        if not self.quantiles or not all(a < b for a, b in pairwise((0, *self.quantiles, 1))):
            raise ValueError(f"quantiles must increase and lie between 0 and 1, not {quantiles}.")
        if not branches or not all(isinstance(b, Sequence) and len(b) == 3 for b in branches):
            raise ValueError(
                f"branches must be one or more (patch_len, stride, kernel_size), not {branches!r}."
            )
        pooled = []
        for patch_len, stride, kernel_size in branches:
            patches = build_patcher(patcher, lookback, patch_len, stride, d_model, dropout)
            pooled.append(PooledBackbone(lookback, patches, kernel_size, depth))
        self.backbone = MultiScaleBackbone(pooled, branch_dim, fused_dim, fusion)
        self.expander = TemporalExpander(
            fused_dim + self._static_features, horizon, width, season, harmonics, dropout=dropout
        )
        self.head = DecompositionQuantileHead(width, horizon, self.quantiles, season, fourier_pairs)

    def _decode(self, summary: Tensor, shift: Tensor | None) -> Tensor:
        forecast = self.head(self.expander(summary))
        forecast = self._denormalize(forecast if shift is None else forecast + shift[:, None])
        # RevIN's learned weight can turn negative, and denormalising then reverses the order.
        return forecast.sort(dim=1).values
