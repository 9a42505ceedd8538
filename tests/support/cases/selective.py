"""The losses and the residuals' moments, on `[B, H, C]`."""

import torch

from tsfast import functional
from tsfast.backends.reference import selective as reference

from .. import stock
from ..inputs import DTYPES
from .base import Case, draw_flag, draw_mask, frozen


@frozen
class Mse(Case):
    mask: str | None = None
    target_dtype: torch.dtype | None = None

    op = "masked_mse"
    kernels = "selective_forward", "selective_backward"

    @staticmethod
    def draw_options(random, shape):
        return {"mask": draw_mask(random), "target_dtype": random.choice((None, None, *DTYPES))}

    @property
    def reduction(self):
        return self.shape[0] * self.shape[1] * self.shape[2]

    def other(self, source, mask):
        dtype = self.target_dtype or self.dtype
        return source.activation(self.shape, dtype, self.other_layout, self.values, mask)

    def inputs(self, source):
        mask = source.mask(self.shape, self.mask, self.other_layout)
        return {"x": self.series(source, mask), "target": self.other(source, mask), "mask": mask}

    def tsfast(self, x, target, mask):
        return {"loss": functional.masked_mse(x, target, mask)}

    def stock(self, x, target, mask):
        return {"loss": stock.masked_mse(x, target, mask)}


@frozen
class Selective(Mse):
    anomaly_ratio: float = 0.3
    has_table: bool = True
    spare_steps: int = 5
    target_learns: bool = False

    op = "selective_mse"

    @property
    def constants(self):
        return ("estimate",) if self.target_learns else ("estimate", "target")

    @staticmethod
    def draw_options(random, shape):
        return Mse.draw_options(random, shape) | {
            "anomaly_ratio": random.choice((0.3, 0.0, 0.01, 0.1, 0.5, 0.75, 0.999)),
            "has_table": draw_flag(random),
            "spare_steps": random.randint(0, 20),
            "target_learns": draw_flag(random),
        }

    def inputs(self, source):
        inputs = super().inputs(source)
        batch, horizon, variables = self.shape
        table = source.flags((horizon + self.spare_steps, variables), 0.3)
        return inputs | {
            "estimate": self.other(source, inputs["mask"]),
            "start": source.integers((batch,), self.spare_steps + 1),
            "uncertain": table if self.has_table else None,
        }

    def given(self, inputs, backend):
        """Scores are ranked in float32, where float64 would break some ties."""
        x, target, mask, estimate, start, uncertain = inputs.values()
        mask = None if mask is None else mask.expand(x.shape)
        ratio = reference.fixed_point(self.anomaly_ratio)
        keep = reference.selective_keep(x, target, mask, estimate, start, uncertain, ratio)
        return {"mask": keep.cpu()}

    def tsfast(self, x, **inputs):
        loss, kept, keep, _ = functional.selective_mse(
            x, **inputs, anomaly_ratio=self.anomaly_ratio
        )
        keep = torch.ones_like(x, dtype=torch.bool) if keep is None else keep
        return {"loss": loss, "kept": kept, "keep": keep}

    def exact(self, x, target, mask, **_):
        return Mse.tsfast(self, x, target, mask) | {"kept": mask.sum(), "keep": mask}

    def stock(self, x, target, mask, **_):
        return Mse.stock(self, x, target, mask) | {"kept": mask.sum(), "keep": mask}


@frozen
class Moments(Mse):
    """The batch arrives in two calls, so that the second merges into what the first left."""

    residual: str = "signed"
    spare_steps: int = 3

    limits = (12, 40, 20)
    op, kernels = "selective_mse", ("selective_moments",)

    @staticmethod
    def draw_options(random, shape):
        return Mse.draw_options(random, shape) | {
            "residual": random.choice(("signed", "absolute")),
            "spare_steps": random.randint(0, 20),
        }

    @property
    def reduction(self):
        return 4 * self.shape[0]  # A window's update of a step rounds four times.

    def inputs(self, source):
        start = source.integers(self.shape[:1], self.spare_steps + 1)
        return super().inputs(source) | {"start": start}

    def tsfast(self, x, target, mask, start):
        dtype = torch.promote_types(x.dtype, torch.float32)
        moments = x.new_zeros(3, x.shape[1] + self.spare_steps, x.shape[2], dtype=dtype)
        for part in (slice(len(x) // 2), slice(len(x) // 2, None)):
            windows = x[part], target[part], start[part], None, None if mask is None else mask[part]
            functional.selective_mse(*windows, moments=moments, residual=self.residual)
        return {"count": moments[0].long(), "mean": moments[1], "squares": moments[2]}

    def stock(self, x, target, mask, start):
        residuals = (target - x).detach()
        valid = residuals.isfinite() if mask is None else residuals.isfinite() & mask
        residuals = residuals.abs() if self.residual == "absolute" else residuals
        num_steps = x.shape[1] + self.spare_steps
        count, mean, squares = stock.residual_moments(residuals, valid, start, num_steps)
        return {"count": count.long(), "mean": mean, "squares": squares}


TYPICAL = {
    "mse": Mse((2, 19, 3), mask="random"),
    "selective": Selective((2, 19, 3), mask="random"),
    "moments": Moments((4, 9, 3), mask="random"),
}
FREE_SIZES = {
    "selective_loss_forward": [("uncertain", 0)],
    "selective_loss_backward": [("error", dim) for dim in range(3)],
    "selective_moments": [("moments", 1)],
}
