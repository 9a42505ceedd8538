"""What neuralforecast asks of a loss."""

import warnings

import torch
from torch import Tensor

from ._least_squares import LeastSquares

_FITTED_BATCHES = 64


class PointLoss:
    """The attributes by which neuralforecast knows a loss of point forecasts."""

    outputsize_multiplier = 1
    output_names = ("",)
    is_distribution_output = False

    def domain_map(self, y_hat: Tensor) -> Tensor:
        """Map a network's output to a forecast, as neuralforecast asks of every loss.

        Args:
            y_hat: `[B, H, C]`.

        Returns:
            The same tensor.
        """
        return y_hat


class RunningEstimator:
    """Fits itself to the first training batches, since neuralforecast hands out no loader."""

    def __init__(self, lookback: int, horizon: int) -> None:
        if horizon == 1:
            warnings.warn(
                "The anomaly mask drops nothing from windows of one step. In a recurrent model, "
                "set h_train to h.",
                stacklevel=2,
            )
        self.fit, self._batches = LeastSquares(lookback, horizon), 0

    def __call__(self, history: Tensor, target: Tensor, mask: Tensor | None) -> Tensor:
        if self._batches < _FITTED_BATCHES:
            self._batches += 1
            self.fit.add(history, target if mask is None else target.where(mask != 0, torch.nan))
            if self._batches.bit_count() == 1:  # Each solution has twice the last one's windows.
                self.fit.solve()
        return self.fit.forecast(history)
