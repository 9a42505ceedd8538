"""RevIN's two directions, on `[B, L, C]`."""

import dataclasses

from tsfast import functional

from .. import stock
from .base import (
    Case,
    draw_flag,
    draw_mask,
    frozen,
)


def named_statistics(stats):
    return dict(zip(("mean", "stdev", "last"), stats, strict=True))


@frozen
class Norm(Case):
    mask: str | None = None
    has_affine: bool = True
    subtract_last: bool = False
    detach_stats: bool = True
    eps: float = 1e-5

    op = "revin_norm"

    @staticmethod
    def draw_options(random, shape):
        flags = {
            name: draw_flag(random) for name in ("has_affine", "subtract_last", "detach_stats")
        }
        return flags | {"mask": draw_mask(random), "eps": random.choice((1e-5, 1e-8, 0.1))}

    def holding_statistics(self):
        return dataclasses.replace(self, detach_stats=True, subtract_last=False)

    @property
    def settings(self):
        return {name: getattr(self, name) for name in ("eps", "subtract_last", "detach_stats")}

    def inputs(self, source):
        mask = source.mask(self.shape, self.mask, self.other_layout)
        gain, shift = self.affine(source, self.has_affine, self.shape[-1])
        return {"x": self.series(source, mask), "gain": gain, "shift": shift, "mask": mask}

    def tsfast(self, x, gain, shift, mask):
        y, stats = functional.revin_norm(x, gain, shift, mask, **self.settings)
        return {"y": y, **named_statistics(stats)}

    def stock(self, x, gain, shift, mask):
        y, stats = stock.revin_norm(x, gain, shift, mask, **self.settings)
        return {"y": y, **named_statistics(stats)}


@frozen
class Denorm(Case):
    has_affine: bool = True
    channels: tuple | None = None
    """Indices into three more variables than the input has."""
    eps: float = 1e-5

    op = "revin_denorm"

    @staticmethod
    def draw_options(random, shape):
        options = {"has_affine": draw_flag(random), "eps": random.choice((1e-5, 0.1))}
        if draw_flag(random):
            first = random.randint(-3, 3)
            options["channels"] = tuple(reversed(range(first, first + shape[2])))
        return options

    def inputs(self, source):
        variables = self.shape[2] + (3 if self.channels else 0)
        shape = self.shape[0], 1, variables
        gain, shift = self.affine(source, self.has_affine, variables)
        stats = {"mean": source.parameter(*shape, scale=3), "stdev": source.positive(*shape)}
        return {"x": self.series(source), **stats, "gain": gain, "shift": shift}

    def tsfast(self, x, mean, stdev, gain, shift):
        stats = functional.RevINStats(mean, stdev)
        return {"y": functional.revin_denorm(x, stats, gain, shift, self.channels, eps=self.eps)}

    def stock(self, x, **rest):
        picks = list(self.channels) if self.channels else slice(None)
        picked = [None if value is None else value[..., picks] for value in rest.values()]
        return {"y": stock.revin_denorm(x, *picked, self.eps)}


TYPICAL = {
    "norm": Norm((2, 19, 3), mask="random", subtract_last=True, detach_stats=False),
    "denorm": Denorm((2, 19, 3)),
}
FREE_SIZES = {
    "revin_denorm_forward": [("y", 1)],
}
