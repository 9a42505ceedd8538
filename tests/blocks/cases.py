"""The harness's cases for the blocks. Each one's oracle is its own stock form, in float64."""

import dataclasses
import math

import torch
import torch.nn.functional as F

from tests.support.cases import Case, draw_flag, draw_size, frozen
from tsfast import functional
from tsfast.backends.reference.dropout import dropout_factors

ACTIVATIONS = {None: lambda x: x, "relu": F.relu, "gelu": F.gelu}
NORMS = ("train", "eval", "untracked")


def draw_activation(random):
    return random.choice(list(ACTIVATIONS))


def draw_rate(random):
    return random.choice((0.0, 0.0, 0.2, 0.5, 1.0))


@frozen
class Block(Case):
    resolution = 1e-15  # float64's GELU is 0 below -8.3, where 1 + erf has no digits left.
    op = None

    @property
    def kernels(self):
        return f"{self.op}_forward", f"{self.op}_backward"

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
class Dropping(Block):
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


@frozen
class Dropout(Dropping):
    activation: str | None = None
    has_residual: bool = False

    op, reduction = "dropout", 1

    @property
    def kernels(self):
        """The residual's gradient needs none."""
        return super().kernels[: 1 if self.gradients == "rest" else 2]

    @staticmethod
    def draw_options(random, shape):
        activation = draw_activation(random)
        rate = draw_rate(random) or (0.0 if activation else 0.1)
        return {"rate": rate, "activation": activation, "has_residual": draw_flag(random)}

    def inputs(self, source):
        residual = source.activation(self.shape, self.dtype, self.other_layout)
        return {"x": self.series(source), "residual": residual if self.has_residual else None}

    def given(self, inputs, backend):
        """Draws follow the memory of the result or, in PyTorch, of the dropout's input."""
        leader = inputs["residual"] if self.has_residual and backend.fused else inputs["x"]
        if not backend.fused:
            self.reseed()
            ones = torch.ones_like(ACTIVATIONS[self.activation](leader), dtype=torch.float32)
            return {"factors": F.dropout(ones, self.rate)}
        if leader.dim() > 4:
            return {"factors": self.factors(self.shape, backend)}
        order = sorted(range(leader.dim()), key=lambda dim: -leader.stride(dim))
        is_dense = leader.permute(order).is_contiguous()
        strides = leader.stride() if is_dense else torch.empty(self.shape).stride()
        return {"factors": self.factors(self.shape, backend).as_strided(self.shape, strides)}

    def tsfast(self, x, residual):
        self.reseed()
        return {
            "y": functional.dropout(x, self.rate, activation=self.activation, residual=residual)
        }

    def stock(self, x, residual, factors):
        y = ACTIVATIONS[self.activation](x) * factors
        return {"y": y if residual is None else residual + y}


@frozen
class Normalizing(Block):
    norm: str | None = "train"
    activation: str | None = None
    has_affine: bool = True
    eps: float = 1e-5
    detach_stats: bool = False
    """Only the stock code can."""

    constants = ("running_mean", "running_var")

    def holding_statistics(self):
        return dataclasses.replace(self, detach_stats=True)

    def norm_inputs(self, source, channels):
        gamma, beta = self.affine(source, self.norm and self.has_affine, channels)
        variance, mean = self.affine(source, self.norm in ("train", "eval"), channels)
        return {"gamma": gamma, "beta": beta, "running_mean": mean, "running_var": variance}

    def state(self, gamma, beta, **running):
        """The norm, and the copies of the running statistics that it updates."""
        copies = {name: None if one is None else one.clone() for name, one in running.items()}
        settings = {"training": self.norm != "eval", "eps": self.eps}
        return self.norm and functional.BatchNormState(gamma, beta, **copies, **settings), copies

    def stock_norm(self, x, **inputs):
        norm, running = self.state(**inputs)
        if norm:
            buffers, uses_batch = (norm.running_mean, norm.running_var), norm.uses_batch
            if self.detach_stats and uses_batch:
                others = [dim for dim in range(x.dim()) if dim != 1]
                buffers, uses_batch = torch.var_mean(x.detach(), others, correction=0)[::-1], False
            x = F.batch_norm(x, *buffers, norm.weight, norm.bias, uses_batch, 0.1, self.eps)
        y = ACTIVATIONS[self.activation](x)
        if y.requires_grad:  # oneDNN's GELU refuses some strides.
            y.register_hook(torch.Tensor.contiguous)
        return y, running


@frozen
class BatchNorm(Normalizing):
    dim: int = 1

    op = "batch_norm"

    @staticmethod
    def draw_options(random, shape):
        dim = random.randint(-3, 2)
        return {
            "dim": dim,
            "norm": "eval" if math.prod(shape) == shape[dim] else random.choice(NORMS),
            "activation": random.choice((None, "gelu")),
            "has_affine": draw_flag(random),
        }

    @property
    def reduction(self):
        return math.prod(self.shape) // self.shape[self.dim]

    def inputs(self, source):
        return {"x": self.series(source), **self.norm_inputs(source, self.shape[self.dim])}

    def tsfast(self, x, **inputs):
        norm, running = self.state(**inputs)
        return {
            "y": functional.batch_norm(x, norm, self.dim, activation=self.activation),
            **running,
        }

    def stock(self, x, **inputs):
        y, running = self.stock_norm(x.transpose(1, self.dim).contiguous(), **inputs)
        return {"y": y.transpose(1, self.dim), **running}


@frozen
class LayerNorm(Block):
    has_affine: bool = True
    detach_stats: bool = False
    """Only the stock code can."""

    op, limits = "layer_norm", (5, 35, 200)

    @staticmethod
    def draw_options(random, shape):
        return {"has_affine": draw_flag(random)}

    @property
    def reduction(self):
        return max(math.prod(self.shape[:-1]), self.shape[-1])

    def holding_statistics(self):
        return dataclasses.replace(self, detach_stats=True)

    def inputs(self, source):
        weight, bias = self.affine(source, self.has_affine, self.shape[-1])
        return {"x": self.series(source), "weight": weight, "bias": bias}

    def tsfast(self, **inputs):
        return {"y": functional.layer_norm(**inputs)}

    def stock(self, x, weight, bias):
        if not self.detach_stats:
            return {"y": F.layer_norm(x, x.shape[-1:], weight, bias)}
        variance, mean = torch.var_mean(x.detach(), -1, correction=0, keepdim=True)
        y = (x - mean) / (variance + 1e-5).sqrt()
        return {"y": y if weight is None else y * weight + bias}


@frozen
class Gate(Block):
    op, limits = "softmax_gate", (5, 35, 200)

    @staticmethod
    def draw_options(random, shape):
        return {}

    @property
    def reduction(self):
        return self.shape[-1]

    def inputs(self, source):
        logits = source.activation(self.shape, self.dtype, self.other_layout, self.values)
        return {"x": self.series(source), "logits": logits}

    def tsfast(self, **inputs):
        return {"y": functional.softmax_gate(**inputs)}

    def stock(self, x, logits):
        return {"y": x * logits.softmax(-1)}


@frozen
class Depthwise(Normalizing):
    norm: str | None = None
    taps: int = 5
    stride: int = 1
    dilation: int = 1
    padding: tuple = (2, 2)
    has_bias: bool = True

    op, limits = "depthwise_conv1d", (5, 20, 150)

    @staticmethod
    def draw_options(random, shape):
        padding, dilation = (draw_size(random, 30) - 1, random.randint(0, 9)), draw_size(random, 5)
        return {
            "taps": draw_size(random, (shape[2] + sum(padding) - 1) // dilation + 1),
            "stride": draw_size(random, 17),
            "dilation": dilation,
            "padding": padding,
            "has_bias": draw_flag(random),
        }

    @property
    def reduction(self):
        return max(self.shape[0] * (self.shape[2] + sum(self.padding)), self.taps)

    def inputs(self, source):
        weight, bias = self.layer(source, self.shape[1], 1, self.taps, has_bias=self.has_bias)
        norm = self.norm_inputs(source, self.shape[1])
        return {"x": self.series(source), "weight": weight, "bias": bias, **norm}

    def tsfast(self, x, weight, bias, **inputs):
        norm, running = self.state(**inputs)
        geometry = self.stride, self.padding, self.dilation
        y = functional.depthwise_conv1d(
            x, weight, bias, *geometry, norm=norm, activation=self.activation
        )
        return {"y": y, **running}

    def stock(self, x, weight, bias, **inputs):
        padded = F.pad(x, self.padding)
        convolved = F.conv1d(padded, weight, bias, self.stride, 0, self.dilation, x.shape[1])
        y, running = self.stock_norm(convolved, **inputs)
        return {"y": y, **running}


@frozen
class Pointwise(Block):
    groups: int = 1
    out: int = 5
    """In each group."""
    has_bias: bool = True

    op, limits = "pointwise_conv1d", (5, 36, 300)

    @staticmethod
    def draw_options(random, shape):
        groups = random.choice([n for n in range(1, shape[1] + 1) if shape[1] % n == 0])
        return {"groups": groups, "out": draw_size(random, 20), "has_bias": draw_flag(random)}

    @property
    def reduction(self):
        return max(self.shape[0] * self.shape[2], self.shape[1], self.out)

    def inputs(self, source):
        sizes = self.groups * self.out, self.shape[1] // self.groups, 1
        weight, bias = self.layer(source, *sizes, has_bias=self.has_bias)
        return {"x": self.series(source), "weight": weight, "bias": bias}

    def tsfast(self, x, weight, bias):
        return {"y": functional.pointwise_conv1d(x, weight, bias, self.groups)}

    def stock(self, x, weight, bias):
        return {"y": F.conv1d(x, weight, bias, groups=self.groups)}


@frozen
class Decompose(Block):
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


@frozen
class Attention(Dropping):
    """`shape` is `[batch, heads, queries, features]`."""

    keys: int = 11
    value_features: int = 5
    has_previous: bool = True
    need_scores: bool = True

    op, limits = "attention", (4, 9, 30, 20)

    @staticmethod
    def draw_options(random, shape):
        flags = {"has_previous": draw_flag(random), "need_scores": draw_flag(random)}
        sizes = {"keys": draw_size(random, 30), "value_features": draw_size(random, 20)}
        return flags | sizes | {"rate": draw_rate(random)}

    @property
    def reduction(self):
        return max(*self.shape[2:], self.keys, self.value_features)

    @property
    def scores_shape(self):
        return *self.shape[:3], self.keys

    def inputs(self, source):
        def tokens(features, values="normal"):
            shape = *self.shape[:2], self.keys, features
            return source.activation(shape, self.dtype, self.other_layout, values)

        previous = source.activation(self.scores_shape, self.dtype, self.layout)
        return {
            "query": self.series(source),
            "key": tokens(self.shape[3]),
            "value": tokens(self.value_features, self.values),
            "previous": previous if self.has_previous else None,
        }

    def given(self, inputs, backend):
        return {"factors": self.factors(self.scores_shape, backend)}

    def tsfast(self, **inputs):
        self.reseed()
        out, scores = functional.attention(
            **inputs, dropout=self.rate, need_scores=self.need_scores
        )
        return {"y": out, "scores": scores}

    def stock(self, query, key, value, previous, factors):
        scores = query @ key.mT / math.sqrt(self.shape[3])
        scores = scores if previous is None else scores + previous
        out = (scores.softmax(-1) * factors) @ value
        return {"y": out, "scores": scores if self.need_scores else None}


@frozen
class Linear(Block):
    out: int = 9
    has_bias: bool = True

    op = "linear"

    @staticmethod
    def draw_options(random, shape):
        return {"out": draw_size(random, 40), "has_bias": draw_flag(random)}

    @property
    def reduction(self):
        return max(math.prod(self.shape[:-1]), self.shape[-1], self.out)

    def inputs(self, source):
        weight, bias = self.layer(source, self.out, self.shape[-1], has_bias=self.has_bias)
        return {"x": self.series(source), "weight": weight, "bias": bias}

    def tsfast(self, **inputs):
        return {"y": functional.linear(**inputs)}

    def stock(self, x, weight, bias):
        return {"y": F.linear(x, weight, bias)}


@frozen
class FeedForward(Linear, Dropping):
    hidden: int = 21
    activation: str | None = "gelu"

    op = "feed_forward"

    @staticmethod
    def draw_options(random, shape):
        middle = {"hidden": draw_size(random, 70), "activation": draw_activation(random)}
        return Linear.draw_options(random, shape) | middle | {"rate": draw_rate(random)}

    def inputs(self, source):
        weight1, bias1 = self.layer(source, self.hidden, self.shape[-1], has_bias=self.has_bias)
        weight2, bias2 = self.layer(source, self.out, self.hidden, has_bias=self.has_bias)
        layers = {"weight1": weight1, "bias1": bias1, "weight2": weight2, "bias2": bias2}
        return {"x": self.series(source), **layers}

    def given(self, inputs, backend):
        drawn = self.hidden + (-self.hidden % 8 if backend.fused else 0)
        return {"factors": self.factors((*self.shape[:-1], drawn), backend)[..., : self.hidden]}

    def tsfast(self, **inputs):
        self.reseed()
        return {
            "y": functional.feed_forward(**inputs, activation=self.activation, dropout=self.rate)
        }

    def stock(self, x, weight1, bias1, weight2, bias2, factors):
        hidden = ACTIVATIONS[self.activation](F.linear(x, weight1, bias1)) * factors
        return {"y": F.linear(hidden, weight2, bias2)}


TYPICAL = {
    "dropout": Dropout((3, 37, 7), rate=0.3),
    "gelu_dropout_add": Dropout((3, 37, 7), rate=0.3, activation="gelu", has_residual=True),
    "relu_dropout": Dropout((3, 37, 7), rate=0.3, activation="relu"),
    "batch_norm": BatchNorm((3, 5, 43), activation="gelu"),
    "batch_norm_last": BatchNorm((3, 37, 7), dim=-1),
    "batch_norm_frozen": BatchNorm((3, 7, 13), norm="eval"),
    "layer_norm": LayerNorm((3, 37, 19)),
    "softmax_gate": Gate((3, 37, 19)),
    "depthwise": Depthwise((3, 7, 37), taps=13, padding=(6, 6)),
    "depthwise_strided": Depthwise((3, 7, 37), taps=6, stride=4, dilation=2, padding=(3, 0)),
    "pointwise": Pointwise((3, 14, 37), groups=2),
    "moving_average": Decompose((3, 37, 7), time_contiguous=True),
    "exponential_average": Decompose((3, 37, 7), window=None),
    "attention": Attention((3, 7, 13, 4), rate=0.2),
    "linear": Linear((3, 37, 7)),
    "feed_forward": FeedForward((3, 37, 7), rate=0.3),
}
