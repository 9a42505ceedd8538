"""DLinear (Zeng et al., arXiv 2205.13504)."""

import math
from functools import partial

import torch
from torch import Tensor, nn

from .. import functional
from ..functional._checks import check_positive
from ..nn._base import Layer
from ._checks import check_window


class DLinear(Layer):
    """DLinear (Zeng et al., 2022): one linear map of a moving average, plus one of the rest.

    It forecasts `[B, H, C]` from `[B, L, C]`. A masked value is replaced by the mean of its series'
    other values.

    Args:
        num_features: C, the number of variables.
        lookback: L, the number of steps that the model sees.
        horizon: H, the number of steps that it forecasts.
        kernel_size: The steps in the moving average.
        individual: Give each variable its own maps, instead of sharing them.

    Raises:
        TypeError: A size is not an integer.
        ValueError: A size is under 1.

    Examples:
        >>> model = tsfast.models.DLinear(7, lookback=96, horizon=24)
        >>> model(torch.randn(8, 96, 7)).shape
        torch.Size([8, 24, 7])
    """

    def __init__(
        self,
        num_features: int,
        lookback: int,
        horizon: int,
        kernel_size: int = 25,
        individual: bool = False,
    ) -> None:
        super().__init__()
        check_positive(
            num_features=num_features, lookback=lookback, horizon=horizon, kernel_size=kernel_size
        )
        self.num_features, self.lookback, self.horizon = num_features, lookback, horizon
        self.kernel_size = kernel_size
        linear = partial(_LinearPerVariable, num_features) if individual else nn.Linear
        self.trend, self.remainder = linear(lookback, horizon), linear(lookback, horizon)

    def forward(self, x: Tensor, mask: Tensor | None = None) -> Tensor:
        """Forecast the steps that follow each window.

        Args:
            x: `[B, L, C]`, with the oldest step first.
            mask: `[B, L, C]`, true where a value counts. Sizes of 1 are repeated. A masked value
                has no effect, even if it is NaN.

        Returns:
            The forecast `[B, H, C]`, in x's units.

        Raises:
            TypeError: x is not a floating-point tensor, or `mask` is not a tensor.
            ValueError: A shape is not what the model was built for, or the devices disagree.
        """
        mask = check_window(x, mask, self.lookback, self.num_features)
        if mask is not None:
            # Dividing before the sum keeps half precision from overflowing.
            shares = x.where(mask, 0) / mask.sum(1, keepdim=True).clamp_min(1)
            x = x.where(mask, shares.sum(1, keepdim=True).to(x.dtype))
        remainder, trend = functional.decompose(x, self.kernel_size, time_contiguous=True)
        return (self.trend(trend.mT) + self.remainder(remainder.mT)).mT


class _LinearPerVariable(nn.Module):
    def __init__(self, num_features: int, lookback: int, horizon: int) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.empty(num_features, horizon, lookback))
        self.bias = nn.Parameter(torch.empty(num_features, horizon))
        for parameter in self.parameters():
            nn.init.uniform_(parameter, -1 / math.sqrt(lookback), 1 / math.sqrt(lookback))

    def forward(self, series: Tensor) -> Tensor:
        return torch.einsum("bcl,chl->bch", series, self.weight) + self.bias
