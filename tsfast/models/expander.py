"""From one vector a window to one vector a forecast step."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..functional._checks import check_dropout, check_positive
from ..nn._base import LayerWithConstants
from ._checks import check_shape


class TemporalExpander(LayerWithConstants):
    """Expands a summary `[B, in_features]` to features for each forecast step, `[B, H, width]`.

    Each step joins the summary to its own sines and cosines of the season, and goes through an MLP.

    Args:
        in_features: The size of the summary.
        horizon: H, the number of forecast steps.
        width: The number of features for each step.
        season: The period of the data, in steps. It need not be whole.
        harmonics: The most harmonics of the season to use. Those that would alias are left out.
        conv: Add a residual depthwise convolution over the steps.
        dropout: The dropout rate in the MLP.

    Attributes:
        waves: `[H, 2K]`, the sines and then the cosines of the K harmonics in use.

    Raises:
        TypeError: A size is not an integer.
        ValueError: A size is under 1, `season` is under 2 or infinite, or `dropout` is out of
            range.
    """

    waves: Tensor

    def __init__(
        self,
        in_features: int,
        horizon: int,
        width: int = 128,
        season: float = 52.0,
        harmonics: int = 16,
        conv: bool = True,
        dropout: float = 0.0,
    ) -> None:
        super().__init__()
        check_positive(in_features=in_features, horizon=horizon, width=width, harmonics=harmonics)
        check_dropout(dropout)
        self.in_features = in_features
        self.register_constant("waves", seasonal_waves(horizon, season, harmonics))
        # One layer over [input, waves], split so that the input is projected once, not H times.
        self.from_input = nn.Linear(in_features, width)
        self.from_waves = nn.Linear(self.waves.shape[1], width, bias=False)
        self.mlp = nn.Sequential(nn.GELU(), nn.Dropout(dropout), nn.Linear(width, width))
        self.conv = nn.Conv1d(width, width, 3, padding=1, groups=width) if conv else None

    def forward(self, z: Tensor) -> Tensor:
        """Compute each forecast step's features.

        Args:
            z: The summaries `[B, in_features]`.

        Returns:
            The features `[B, H, width]`.

        Raises:
            TypeError: z is not a floating-point tensor.
            ValueError: z has another shape.
        """
        check_shape("z", z, batch=None, in_features=self.in_features)
        steps = self.mlp(self.from_input(z)[:, None] + self.from_waves(self.waves.to(z)))
        if self.conv is None:
            return steps
        return steps + F.gelu(self.conv(steps.transpose(1, 2))).transpose(1, 2)


def seasonal_waves(horizon: int, season: float, harmonics: int) -> Tensor:
    """`[horizon, 2K]`: sines, then cosines, without the harmonics that would alias."""
    if not 2 <= season < math.inf:
        raise ValueError(f"season is a period in steps and must be at least 2, not {season!r}.")
    orders = torch.arange(1, min(harmonics, int(season // 2)) + 1, device="cpu")
    turns = torch.outer(torch.arange(horizon, device="cpu"), orders) % season / season
    return torch.cat([(2 * math.pi * turns).sin(), (2 * math.pi * turns).cos()], dim=1)
