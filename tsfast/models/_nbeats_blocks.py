"""The blocks of N-BEATS: a ReLU network whose outputs weight the rows of a basis."""

import math

import torch
from torch import Tensor, nn

from ..nn._base import LayerWithConstants, is_bare
from . import _wide_linear


class Block(LayerWithConstants):
    """Maps a residual `[N, L]`, newest step first, to a backcast `[N, L]` and a forecast `[N, H]`.

    The bases are `[coefficients, steps]`. Without them the block is generic: its coefficients are
    the backcast and the forecast themselves.
    """

    backcast_basis: Tensor | None
    forecast_basis: Tensor | None

    def __init__(
        self,
        lookback: int,
        horizon: int,
        width: int,
        layers: int,
        bases: tuple[Tensor, Tensor] | None = None,
    ) -> None:
        super().__init__()
        self.layers = nn.ModuleList(
            nn.Linear(width if depth else lookback, width) for depth in range(layers)
        )
        # The order of the coefficients is that of the official checkpoints.
        if bases is None:
            count = lookback + horizon
            self.backcast_rows, self.forecast_rows = slice(lookback), slice(lookback, count)
        else:
            count = 2 * len(bases[0])
            self.forecast_rows, self.backcast_rows = slice(count // 2), slice(count // 2, count)
        self.basis_parameters = nn.Linear(width, count)
        for side, name in enumerate(("backcast_basis", "forecast_basis")):
            basis = None if bases is None else bases[side].to(torch.get_default_dtype(), copy=True)
            self.register_constant(name, basis)

    def forward(self, residual: Tensor, backcast: bool = True) -> tuple[Tensor | None, Tensor]:
        hidden = residual
        for layer in self.layers:
            hidden = _wide_linear.call(layer, hidden).relu()
        head, rows = self.basis_parameters, self.forecast_rows
        if not backcast and is_bare(head, nn.Linear):
            theta = _wide_linear.linear(hidden, head.weight[rows], head.bias[rows])
            return None, _expand(theta, self.forecast_basis)
        theta = _wide_linear.call(head, hidden)
        return (
            _expand(theta[:, self.backcast_rows], self.backcast_basis) if backcast else None,
            _expand(theta[:, rows], self.forecast_basis),
        )


def trend_bases(lookback: int, horizon: int, degree: int) -> tuple[Tensor, Tensor]:
    """Powers 0 to `degree` of a time that runs over [0, 1) in each window."""
    powers = _arange(degree + 1)[:, None]
    return (_arange(lookback) / lookback) ** powers, (_arange(horizon) / horizon) ** powers


def seasonality_bases(lookback: int, horizon: int) -> tuple[Tensor, Tensor]:
    """Cosines, then sines, of the horizon's harmonics below the Nyquist frequency."""
    frequencies = 2 * math.pi / horizon * _arange((horizon + 1) // 2)[:, None]
    backward, forward = -frequencies * _arange(lookback), frequencies * _arange(horizon)
    return torch.cat([backward.cos(), backward.sin()]), torch.cat([forward.cos(), forward.sin()])


def _arange(stop: int) -> Tensor:
    return torch.arange(stop, dtype=torch.float64, device="cpu")


def _expand(theta: Tensor, basis: Tensor | None) -> Tensor:
    return theta if basis is None else theta @ basis.to(theta)
