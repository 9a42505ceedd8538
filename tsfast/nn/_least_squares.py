"""The best linear forecast of a window, in closed form: selective learning's estimate."""

import torch
from torch import Tensor


class LeastSquares:
    """Fits `y - level = (x - level) @ weight`, where `level` is the mean of x's window.

    One weight serves all variables, and it suits data of any level and scale. NaN is missing.
    """

    def __init__(self, lookback: int, horizon: int) -> None:
        self.weight = torch.zeros(lookback, horizon, dtype=torch.float32, device="cpu")
        self.clear()

    def clear(self) -> None:
        """Forgets the windows, and keeps the weight."""
        lookback, horizon = self.weight.shape
        # x.T @ x beside x.T @ y
        self._sums = torch.zeros(lookback, lookback + horizon, dtype=torch.float64, device="cpu")
        self.rows = self.missing = 0

    def add(self, x: Tensor, y: Tensor) -> None:
        """Takes in `[B, L, C]` and `[B, H, C]`.

        A missing target is taken as the present weight forecasts it, so repeated fits approach the
        best one for the observed targets.
        """
        x, level = _centred(x)
        y = y.detach().float().mT - level
        is_useful = ~y.isnan().all(2)
        x, y = x[is_useful], y[is_useful]
        with torch.autocast(x.device.type, enabled=False):
            if missing := int(y.isnan().sum()):
                y = torch.where(y.isnan(), x @ self.weight.to(x.device), y)
            self._sums += (x.T @ torch.cat((x, y), 1)).cpu()
        self.rows, self.missing = self.rows + len(x), self.missing + missing

    def solve(self) -> None:
        if not self._sums.isfinite().all():
            raise ValueError("The windows hold infinite or huge values: scale them, or use NaN.")
        gram, cross = self._sums.split(self.weight.shape, 1)
        # A prior worth one window along each step, so that few windows are not fitted exactly.
        ridge = (gram.trace() / max(self.rows, 1) + 1e-6 * gram.diagonal().mean()).clamp(min=1e-30)
        self.weight = torch.linalg.solve(gram + ridge.expand(len(gram)).diag(), cross).float()

    def forecast(self, x: Tensor) -> Tensor:
        x, level = _centred(x)
        self.weight = self.weight.to(x.device)
        return (x @ self.weight + level).mT


def _centred(x: Tensor) -> tuple[Tensor, Tensor]:
    """`[B, C, L]` less its level, with 0 where it is missing, and that level."""
    x = x.detach().float().mT
    level = x.nanmean(2, keepdim=True)
    return (x - level).masked_fill_(x.isnan(), 0), level
