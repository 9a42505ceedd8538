"""Moving and exponential averages."""

import dataclasses

import torch
import torch.nn.functional as F

from tsfast import functional
from tsfast.backends.triton_limits import MOST_GPU_WINDOW

from .base import StockCase, draw_flag, draw_size, frozen


@frozen
class Decompose(StockCase):
    window: int | None = 25
    alpha: float = 0.3
    """Where there is no window."""
    time_contiguous: bool = False

    op = "decompose"

    @staticmethod
    def draw_options(random, shape):
        return {
            "window": draw_size(random, 90) if draw_flag(random) else None,
            "alpha": random.choice((0.3, 0.0, 1.0, 0.01)),
            "time_contiguous": draw_flag(random),
        }

    @property
    def reduction(self):
        return self.window or self.shape[1]

    def within_limits_of(self, backend):
        if backend.name != "triton":
            return self
        return dataclasses.replace(self, window=min(self.window or 4, MOST_GPU_WINDOW))

    def inputs(self, source):
        return {"x": self.series(source)}

    def tsfast(self, x):
        split = functional.decompose if self.window else functional.decompose_exponential
        remainder, trend = split(x, self.window or self.alpha, time_contiguous=self.time_contiguous)
        return {"y": remainder, "trend": trend}

    def stock(self, x):
        if self.window:
            padded = F.pad(x.mT, ((self.window - 1) // 2, self.window // 2), mode="replicate")
            trend = F.avg_pool1d(padded, self.window, stride=1).mT
        else:
            steps = [x[:, 0]]
            for value in x.unbind(1)[1:]:
                steps.append(self.alpha * value + (1 - self.alpha) * steps[-1])
            trend = torch.stack(steps, 1)
        return {"y": x - trend, "trend": trend}


TYPICAL = {
    "moving_average": Decompose((3, 37, 7), time_contiguous=True),
    "exponential_average": Decompose((3, 37, 7), window=None),
}
LARGE = [
    Decompose((1025, 17, 1)),
    Decompose((3, 1025, 17), window=None, alpha=0.01, values="level"),
]
FREE_SIZES = {
    "decompose_forward": [("x", 0), ("x", 1), ("x", 2)],
}
