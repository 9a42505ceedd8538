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
    """A PatchMixer that forecasts quantiles of one variable as `[B, Q, H]` from `[B, L, C]`.

    It summarises the window as `DemandPointForecaster` does, but at several patch lengths. The
    median is a line plus a Fourier series plus an irregular part. The other quantiles lie positive
    gaps below and above it, so they never cross. Train it with `tsfast.losses.pinball`.

    Args:
        num_features: C, the number of variables.
        lookback: L, the number of steps that the model sees.
        horizon: H, the number of steps that it forecasts.
        target: The index of the variable to forecast.
        quantiles: The Q levels to forecast. They increase, and lie strictly between 0 and 1.
        branches: The `(patch_len, stride, kernel_size)` of each branch of the backbone.
        d_model: The size of a token.
        depth: The number of mixer blocks in each branch.
        patcher: "fixed" is `PatchEmbed`, "strides" blends half, one and two times the patch length
            and stride, and "offsets" learns where each patch starts.
        branch_dim: The size of each branch's summary.
        fused_dim: The size of the summary of all branches.
        fusion: "concat" joins the branches, and "gated" takes a learned weighted mean of them.
        width: The number of features for each forecast step.
        season: The period of the data, in steps. It is at least 2, and need not be whole.
        harmonics: The most harmonics of the season that a forecast step sees.
        fourier_pairs: The most harmonics of the season in the median's Fourier series.
        dropout: The dropout rate of the tokens and in the expander.
        num_exog: The number of inputs in `future_exog`, which shift each step linearly.
        exog_units: The unit of that shift: "normalized" for standard deviations of the target's
            window, or "raw" for the target's own.
        num_static: The number of inputs in `static`.
        non_negative: In eval mode, clamp the forecast at 0. Leave it off for standardised data.

    Attributes:
        backbone: The `MultiScaleBackbone` that summarises a window.

    Raises:
        TypeError: A size is not an integer.
        ValueError: A size, `target`, `season` or `dropout` is out of range, a choice is unknown,
            no patch fits the lookback, or `quantiles` or `branches` are not as described.

    Examples:
        >>> model = tsfast.models.DemandQuantileForecaster(3, 52, 13, d_model=8)
        >>> low, median, high = model(torch.rand(4, 52, 3)).unbind(1)
        >>> median.shape, bool((low <= high).all())
        (torch.Size([4, 13]), True)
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
