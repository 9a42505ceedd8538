"""RevINs with other names, layouts, arguments and formulas.

Models in tests/released name these classes, so they keep their names and their results.
"""

import torch
from torch import nn

from .layers import HORIZON, VARIABLES


class Around(nn.Module):
    def __init__(self, layer):
        super().__init__()
        self.layer = layer

    def forward(self, x, **options):
        layer = self.layer
        turn = (lambda t: t.mT) if layer.time_last else (lambda t: t)
        hidden = turn(layer(turn(x), mode=layer.modes[0], **options)).tanh()[:, :HORIZON]
        return turn(layer(turn(hidden), mode=layer.modes[1]))


class Variant(nn.Module):
    time_last, modes = False, ("norm", "denorm")

    def __init__(self, eps=1e-5):
        super().__init__()
        shape = (1, VARIABLES, 1) if self.time_last else (VARIABLES,)
        self.shift, self.gain = (
            nn.Parameter(torch.randn(shape)),
            nn.Parameter(1 + torch.rand(shape)),
        )
        self.tiny, self.level = eps, None

    def round_trip(self):
        return Around(self)


class SwitchedByFlag(Variant):
    """Time last, a boolean mode, and the epsilon outside the root."""

    time_last, modes, from_last = True, (True, False), False

    def forward(self, x, mode):
        if not mode:
            return (x - self.shift) / self.gain * self.width + self.level
        self.level = (x[..., -1:] if self.from_last else x.mean(-1, keepdim=True)).detach()
        self.width = x.detach().std(-1, correction=0, keepdim=True) + self.tiny
        return (x - self.level) / self.width * self.gain + self.shift


class FromTheLastStep(SwitchedByFlag):
    from_last = True


class SkippingHoles(Variant):
    """Time last, with a mask of steps, and statistics that leave out NaN."""

    time_last = True

    def forward(self, x, mode="norm", mask=None):
        if mode == "denorm":
            return (x - self.shift) / (self.gain + self.tiny**2) * self.width + self.level
        seen = x.detach() if mask is None else x.detach().where(mask[:, None].bool(), torch.nan)
        self.level = seen.nanmean(-1, keepdim=True)
        self.width = (seen - self.level).square().nanmean(-1, keepdim=True).sqrt() + self.tiny
        return (x - self.level) / self.width * self.gain + self.shift


class MaskFirst(Variant):
    """The mode comes last, a mask changes the formula, and the weight gets a plain epsilon."""

    def forward(self, x, missing_mask=None, mode="norm"):
        if mode == "denorm":
            return (x - self.shift) / (self.gain + self.tiny) * self.width + self.level
        variance, self.level = torch.var_mean(x.detach(), 1, correction=0, keepdim=True)
        if missing_mask is not None:
            variance = (x.detach() * missing_mask).square().mean(1, keepdim=True)
        self.width = (variance + self.tiny).sqrt()
        return (x - self.level) / self.width * self.gain + self.shift


class Unbiased(Variant):
    modes = ("in", "out")

    def forward(self, x, mode):
        if mode == "in":
            variance, self.level = torch.var_mean(x.detach(), 1, keepdim=True)
            self.width = (variance + 1e-3).sqrt()
            return (x - self.level) / self.width * self.gain + self.shift
        return (x - self.shift) / self.gain * self.width + self.level if mode == "out" else None


class Attached(Variant):
    def forward(self, x, mode):
        if mode == "norm":
            variance, self.level = torch.var_mean(x, 1, correction=0, keepdim=True)
            self.width = (variance + self.tiny).sqrt()
            return (x - self.level) / self.width * self.gain + self.shift
        return (x - self.shift) / self.gain * self.width + self.level


VARIANTS = SwitchedByFlag, FromTheLastStep, SkippingHoles, MaskFirst, Unbiased, Attached
