"""One call of an op, as plain data: its repr reproduces it.

A case makes its `inputs(source)`, a dict, with the `Source` of ../inputs.py. It computes a dict of
outputs from them twice: `tsfast` with `tsfast.functional`, and `stock` with stock PyTorch. The main
output is called "y". `draw` takes a `random.Random`, be it the fuzzer's or one from Hypothesis.
"""

import dataclasses
import math

import torch
import torch.nn.functional as F

from tsfast.backends.reference.dropout import dropout_factors

from ..inputs import ALIASED_LAYOUTS, DTYPES, LAYOUTS, MASKS, VALUES

frozen = dataclasses.dataclass(frozen=True)


ACTIVATIONS = {None: lambda x: x, "relu": F.relu, "gelu": F.gelu}


NORMS = ("train", "eval", "untracked")


def draw_size(random, most):
    """Mostly small, where the edges are."""
    return random.randint(1, min(most, random.choice((3, 9, 20, most))))


def draw_flag(random):
    return random.choice((False, True))


def draw_layout(random):
    return random.choice(("contiguous", "transposed", *LAYOUTS, *ALIASED_LAYOUTS))


def draw_mask(random):
    return random.choice(MASKS) if draw_flag(random) else None


def draw_activation(random):
    return random.choice(list(ACTIVATIONS))


def draw_rate(random):
    return random.choice((0.0, 0.0, 0.2, 0.5, 1.0))


@frozen
class Case:
    shape: tuple
    dtype: torch.dtype = torch.float32
    layout: str = "contiguous"
    other_layout: str = "contiguous"
    """Of the mask, the target and the estimate."""
    gradient_layout: str = "contiguous"
    values: str = "normal"
    half_parameters: bool = False
    gradients: str = "all"
    """Which inputs want one: "all", "first", "rest" or "none"."""
    seed: int = 0
    threads: int = 1

    op = None
    """The name of its function in `tsfast.functional`."""
    least_rank = None
    """Set if the op takes an input of any rank from this one on."""
    limits = (5, 70, 35)
    """The largest shape to draw."""
    resolution = torch.finfo(torch.float32).tiny
    """The smallest error that means anything."""
    constants = ()
    """The floating inputs that never have a gradient."""

    @classmethod
    def draw(cls, random, values=VALUES):
        shape = tuple(draw_size(random, most) for most in cls.limits)
        common = {
            "shape": shape,
            "dtype": random.choice((torch.float32, *DTYPES)),
            "layout": draw_layout(random),
            "other_layout": draw_layout(random),
            "gradient_layout": draw_layout(random),
            "values": random.choice(values) if draw_flag(random) else "normal",
            "half_parameters": random.randint(0, 3) == 3,
            "gradients": random.choice(("all", "all", "all", "first", "rest", "none")),
            "seed": random.randint(0, 2**20),
        }
        return cls(**common | cls.draw_options(random, shape))

    @staticmethod
    def draw_options(random, shape):
        """Values for the subclass's own fields."""
        return {}

    def resized(self, shape):
        """The same call on a `[batch, length, variables]` input, or the nearest that it takes."""
        return dataclasses.replace(self, shape=shape)

    def within_limits_of(self, backend):
        """The nearest call that the back end's kernel takes."""
        return self

    @property
    def kernels(self):
        """The primitives that must run: forward, and backward if there are gradients."""
        return f"{self.op}_forward", f"{self.op}_backward"

    @property
    def parameter_dtype(self):
        return self.dtype if self.half_parameters else torch.float32

    @property
    def precision(self):
        """The narrowest dtype of any value between the inputs and the results."""
        return torch.float32

    @property
    def reduction(self):
        """The most terms in any one sum."""
        return self.shape[0] * self.shape[1]

    def series(self, source, mask=None):
        return source.activation(self.shape, self.dtype, self.layout, self.values, mask)

    def affine(self, source, present, size):
        if not present:
            return None, None
        dtype = self.parameter_dtype
        return source.positive(size, dtype=dtype), source.parameter(size, dtype=dtype)

    def given(self, inputs, backend):
        """Inputs that settle, for the oracle, what the back end decides: a mask, for one."""
        return {}

    def holding_statistics(self):
        """The same call, with no gradient through a mean or a variance."""
        return self

    def exact(self, **inputs):
        """The oracle, called in float64 on the reference back end."""
        return self.tsfast(**inputs)


@frozen
class StockCase(Case):
    """For an op whose reference is the stock operators. Its oracle is `stock`, in float64."""

    resolution = 1e-15  # float64's GELU is 0 below -8.3, where 1 + erf has no digits left.

    @property
    def precision(self):
        return self.dtype

    def exact(self, **inputs):
        return self.stock(**inputs)

    def layer(self, source, *shape, has_bias=True):
        scale, dtype = math.prod(shape[1:]) ** -0.5, self.parameter_dtype
        weight = source.parameter(*shape, scale=scale, dtype=dtype)
        return weight, source.parameter(shape[0], dtype=dtype) if has_bias else None


@frozen
class Dropping(StockCase):
    rate: float = 0.0
    constants = ("factors",)

    def reseed(self):
        torch.default_generator.manual_seed(self.seed)
        if torch.cuda.is_available():
            torch.cuda.manual_seed(self.seed)

    def factors(self, shape, backend):
        self.reseed()
        if not self.rate:
            return torch.ones(shape)
        if not backend.fused:
            return F.dropout(torch.ones(shape), self.rate)
        seed = torch.randint(2**62, (1,), device=backend.device).cpu()
        return dropout_factors(seed, (1, 1, 1, math.prod(shape)), self.rate).view(shape)
