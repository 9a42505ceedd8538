"""The parts of the point forecaster's head. All work in normalised units."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .expander import TemporalExpander

_LOGIT_LIMIT = 8.0  # Keeps the gate's sigmoid from saturating.


class GatedHead(nn.Module):
    """`alpha * line + (1 - alpha) * gate * residual`, from a summary `[B, D]` to `[B, H]`."""

    def __init__(self, expander: TemporalExpander, width: int) -> None:
        super().__init__()
        self.expander = expander
        self.norm = nn.LayerNorm(width)
        self.line = nn.Linear(expander.in_features, 2)
        self.alpha = nn.Linear(expander.in_features, 1)
        nn.init.constant_(self.alpha.bias, -2.5)  # Or the line, which learns fast, would dominate.
        # No last bias: removing the mean would cancel it.
        self.residual = nn.Sequential(
            nn.Linear(width, width), nn.GELU(), nn.Linear(width, 1, bias=False)
        )
        self.step_gate = StepGate(width)

    def forward(self, summary: Tensor) -> Tensor:
        steps = self.norm(self.expander(summary))
        time = torch.linspace(-1, 1, steps.shape[1], dtype=steps.dtype, device=steps.device)
        level, slope = self.line(summary).split(1, dim=1)
        residual = self.residual(steps).squeeze(2)
        residual = residual - residual.mean(1, keepdim=True)
        alpha = self.alpha(summary).sigmoid()
        return alpha * (level + slope * time) + (1 - alpha) * self.step_gate(steps, time) * residual


class StepGate(nn.Module):
    """How much of the residual each step takes, from its neighbours and its place in time."""

    def __init__(self, width: int) -> None:
        super().__init__()
        hidden = max(width // 4, 1)
        self.convs = nn.ModuleList(
            nn.Conv1d(width, hidden, taps, padding=dilation * (taps // 2), dilation=dilation)
            for taps, dilation in ((3, 1), (5, 1), (3, 3))
        )
        self.reduce = nn.Conv1d(3 * hidden, 1, 1, bias=False)
        self.time_weight = nn.Parameter(torch.zeros(1))
        self.gain = nn.Parameter(torch.ones(1))
        self.bias = nn.Parameter(torch.zeros(1))
        self.log_temperature = nn.Parameter(torch.zeros(1))

    def forward(self, steps: Tensor, time: Tensor) -> Tensor:
        context = torch.cat([conv(steps.transpose(1, 2)) for conv in self.convs], dim=1)
        logit = self.reduce(F.gelu(context)).squeeze(1) + self.time_weight * time
        logit = (self.gain * logit + self.bias) / self.log_temperature.exp()
        return logit.clamp(-_LOGIT_LIMIT, _LOGIT_LIMIT).sigmoid()


class Refinement(nn.Module):
    """Scale and bias, then a residual three-tap filter for curvature. Starts as the identity."""

    def __init__(self) -> None:
        super().__init__()
        self.scale = nn.Parameter(torch.ones(1))
        self.bias = nn.Parameter(torch.zeros(1))
        self.taps = nn.Parameter(torch.zeros(1, 1, 3))

    def forward(self, forecast: Tensor) -> Tensor:
        forecast = forecast * self.scale + self.bias
        padded = F.pad(forecast[:, None], (1, 1), mode="replicate")
        return forecast + F.conv1d(padded, self.taps).squeeze(1)


def mlp_head(in_features: int, horizon: int, width: int, dropout: float) -> nn.Module:
    narrow = max(width // 2, 1)
    return nn.Sequential(
        nn.Linear(in_features, width),
        nn.Softplus(),
        nn.Dropout(dropout),
        nn.Linear(width, narrow),
        nn.ReLU(),
        nn.Linear(narrow, horizon),
    )
