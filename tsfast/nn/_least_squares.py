"""The best linear forecast of a window, in closed form: selective learning's estimate."""

import torch
from torch import Tensor


class LeastSquares:
    """Fits one linear map with a bias, `[lookback]` to `[horizon]`, for all variables.

    It is fitted about each window's mean, its level, so that data far from 0 loses no digits. NaN
    marks a missing value.
    """

    def __init__(self, lookback: int, horizon: int) -> None:
        self.sizes = lookback, horizon
        # From the centred window, its level above `_usual_level` and 1, to the centred targets.
        self._weight = torch.zeros(lookback + 2, horizon, dtype=torch.float32, device="cpu")
        self._usual_level: float | None = None
        self.clear()

    def clear(self) -> None:
        """Forgets the windows, and keeps the solution."""
        features, horizon = self._weight.shape
        # x.T @ x beside x.T @ y
        self._sums = torch.zeros(features, features + horizon, dtype=torch.float64, device="cpu")
        self.rows = self.missing = 0

    def add(self, x: Tensor, y: Tensor) -> None:
        """Takes in `[B, L, C]` and `[B, H, C]`.

        A missing target is taken as the present solution forecasts it, so repeated fits approach
        the best one for the observed targets.
        """
        if self._usual_level is None:
            self._usual_level = float(x.detach().float().nanmean().nan_to_num())
        x, level = self._features(x)
        y = y.detach().float().mT - level
        is_useful = ~y.isnan().all(2)
        x, y = x[is_useful], y[is_useful]
        with torch.autocast(x.device.type, enabled=False):
            if missing := int(y.isnan().sum()):
                y = torch.where(y.isnan(), x @ self._weight.to(x.device), y)
            self._sums += (x.T @ torch.cat((x, y), 1)).cpu()
        self.rows, self.missing = self.rows + len(x), self.missing + missing

    def solve(self) -> None:
        if not self._sums.isfinite().all():
            raise ValueError("The windows hold infinite or huge values: scale them, or use NaN.")
        gram, cross = self._sums.split(self._weight.shape, 1)
        # So that few windows are not fitted exactly, a prior takes the errors to be as large as a
        # window's spread, and a weight to be about 1 for the level and 1 / sqrt(L) for a step.
        lookback, squares = self.sizes[0], gram.diagonal()
        variance = squares[:lookback].mean() / max(self.rows, 1) + 1e-30
        ridge = squares.new_tensor([lookback * variance] * lookback + [variance, 1])
        ridge += 1e-6 * squares  # The sums' rounding.
        self._weight = torch.linalg.solve(gram + ridge.diag(), cross).float()

    def forecast(self, x: Tensor) -> Tensor:
        x, level = self._features(x)
        self._weight = self._weight.to(x.device)
        return (x @ self._weight + level).mT

    def as_linear(self) -> tuple[Tensor, Tensor]:
        """The solution as the weight and the bias of an `nn.Linear` on the plain window."""
        of_steps, of_level, bias = self._weight[:-2], self._weight[-2], self._weight[-1]
        weight = of_steps + (1 + of_level - of_steps.sum(0)) / len(of_steps)
        return weight.T.contiguous(), bias - of_level * (self._usual_level or 0)

    def _features(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """`[B, C, L + 2]`, in which a missing step is at its window's level, and that level."""
        x = x.detach().float().mT
        level = x.nanmean(2, keepdim=True)
        centred = (x - level).masked_fill_(x.isnan(), 0)
        parts = centred, level - (self._usual_level or 0), torch.ones_like(level)
        return torch.cat(parts, 2), level
