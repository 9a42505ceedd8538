"""One call of an op, as plain data: its repr reproduces it.

A case makes its `inputs`, and computes named outputs from them twice: with `tsfast.functional`, and
with stock PyTorch. `draw` takes a `random.Random`, be it the fuzzer's or one from Hypothesis.
"""

import dataclasses
import math

import torch
import torch.nn.functional as F

from tsfast import functional
from tsfast.backends.reference.dropout import dropout_factors

from . import stock
from .inputs import ALIASED_LAYOUTS, DTYPES, LAYOUTS, MASKS, VALUES

frozen = dataclasses.dataclass(frozen=True)


def draw_size(random, most):
    """Mostly small, where the edges are."""
    return random.randint(1, min(most, random.choice((3, 9, 20, most))))


def draw_flag(random):
    return random.choice((False, True))


def draw_layout(random):
    return random.choice(("contiguous", "transposed", *LAYOUTS, *ALIASED_LAYOUTS))


def draw_mask(random):
    return random.choice(MASKS) if draw_flag(random) else None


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

    limits = (5, 70, 35)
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


def _named(stats):
    return dict(zip(("mean", "stdev", "last"), stats, strict=True))


@frozen
class Norm(Case):
    mask: str | None = None
    has_affine: bool = True
    subtract_last: bool = False
    detach_stats: bool = True
    eps: float = 1e-5

    kernels = "revin_norm_forward", "revin_norm_backward"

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
        return {"y": y, **_named(stats)}

    def stock(self, x, gain, shift, mask):
        y, stats = stock.revin_norm(x, gain, shift, mask, **self.settings)
        return {"y": y, **_named(stats)}


@frozen
class Denorm(Case):
    has_affine: bool = True
    channels: tuple | None = None
    """Indices into three more variables than the input has."""
    eps: float = 1e-5

    kernels = "revin_denorm_forward", "revin_denorm_backward"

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


@frozen
class Embed(Case):
    patch_len: int = 4
    stride: int = 2
    width: int = 8
    padding: str | tuple = "end"
    has_bias: bool = True
    has_position: bool = False
    dropout: float = 0.0

    limits = (3, 70, 9)
    constants = ("factors",)
    kernels = "patch_embed_forward", "patch_embed_backward"

    @staticmethod
    def draw_options(random, shape):
        stride = draw_size(random, 24)
        counts = random.randint(0, 9), random.randint(0, 9)
        padding = random.choice(("end", "none", "crop", counts))
        room = shape[1] + {"end": stride, counts: sum(counts)}.get(padding, 0)
        return {
            "patch_len": draw_size(random, min(room, 40)),
            "stride": stride,
            "width": draw_size(random, 70),
            "padding": padding,
            "has_bias": draw_flag(random),
            "has_position": draw_flag(random),
            "dropout": random.choice((0.0, 0.0, 0.0, 0.2, 0.5, 1.0)),
        }

    @property
    def token_shape(self):
        batch, length, variables = self.shape
        patches = functional.num_patches(length, self.patch_len, self.stride, self.padding)
        return batch, variables, patches, self.width

    @property
    def reduction(self):
        overlap = math.ceil(self.patch_len / self.stride)
        return max(math.prod(self.token_shape[:3]), self.patch_len, self.width * overlap)

    def projection(self, source):
        def parameter(*shape):
            return source.parameter(*shape, dtype=self.parameter_dtype)

        return {
            "weight": parameter(self.width, self.patch_len),
            "bias": parameter(self.width) if self.has_bias else None,
            "position": parameter(*self.token_shape[2:]) if self.has_position else None,
        }

    def inputs(self, source):
        return {"x": self.series(source), **self.projection(source)}

    def _reseed(self, device):
        # torch.manual_seed visits every kind of device, which takes longer than a case.
        on_cpu = device.type == "cpu"
        (torch.default_generator if on_cpu else torch.cuda).manual_seed(self.seed)

    def given(self, inputs, backend):
        if not self.dropout:
            return {"factors": None}
        self._reseed(backend.device)
        if not backend.fused:
            return {"factors": F.dropout(torch.ones(self.token_shape), self.dropout)}
        seed = torch.randint(2**62, (1,), device=backend.device).cpu()
        return {"factors": dropout_factors(seed, self.token_shape, self.dropout)}

    def tsfast(self, training=True, **inputs):
        self._reseed(inputs["x"].device)
        geometry = {"stride": self.stride, "padding": self.padding}
        return self.embed(**inputs, **geometry, dropout=self.dropout, training=training)

    def embed(self, **arguments):
        return {"y": functional.patch_embed(**arguments)}

    def exact(self, factors, **inputs):
        outputs = self.tsfast(training=False, **inputs)
        return outputs if factors is None else outputs | {"y": outputs["y"] * factors}

    def stock(self, x, weight, bias, position, factors):
        tokens = stock.patch_embed(x, weight, bias, position, self.stride, self.padding)
        return {"y": tokens if factors is None else tokens * factors}


@frozen
class NormEmbed(Embed, Norm):
    @staticmethod
    def draw_options(random, shape):
        return Embed.draw_options(random, shape) | Norm.draw_options(random, shape)

    def inputs(self, source):
        return Norm.inputs(self, source) | self.projection(source)

    def embed(self, x, gain, shift, **arguments):
        y, stats = functional.revin_patch_embed(x, gain, shift, **arguments, **self.settings)
        return {"y": y, **_named(stats)}

    def stock(self, x, gain, shift, mask, **projection):
        outputs = Norm.stock(self, x, gain, shift, mask)
        return outputs | Embed.stock(self, outputs["y"], **projection)
