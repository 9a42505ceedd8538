"""tsfast's and the rivals' forms of the ops that have no layer in `tsfast.nn`.

Each form is a function of the input and of stock layers. "eager" is how the papers write the op.
"""

import copy
from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .. import functional
from ..nn.patch_mixer import norm_state
from .cases import Case

Forms = dict[str, nn.Module]


class _Form(nn.Module):
    """`function(x, *layers)`, where copies of the stock `layers` hold the state."""

    def __init__(self, function: Callable[..., Tensor], layers: tuple[nn.Module, ...]) -> None:
        super().__init__()
        self.function, self.layers = function, nn.ModuleList(copy.deepcopy(layers))

    def forward(self, x: Tensor) -> Tensor:
        return self.function(x, *self.layers)


def _forms(*layers: nn.Module, **ways: Callable[..., Tensor]) -> Forms:
    return {name.replace("_", " "): _Form(compute, layers) for name, compute in ways.items()}


class Dropout(nn.Dropout):
    def forward(self, input: Tensor) -> Tensor:
        return functional.dropout(input, self.p, self.training)


class _StockDropout(nn.Dropout):
    def forward(self, input: Tensor) -> Tensor:  # `compile` finds no frame in torch's own layers.
        return F.dropout(input, self.p, self.training, self.inplace)


class _UniformDropout(nn.Dropout):
    def forward(self, input: Tensor) -> Tensor:
        if not self.training:
            return input
        return input * torch.rand_like(input).ge_(self.p).div_(1 - self.p)


def _dropout(case: Case) -> Forms:
    forms = {"tsfast": Dropout, "eager": _StockDropout, "rand": _UniformDropout}
    return {name: form(case.dropout) for name, form in forms.items()}


def _batch_norm(case: Case) -> Forms:
    return _forms(
        nn.BatchNorm1d(case.shape[2]),
        tsfast=lambda x, norm: functional.batch_norm(x, norm_state(norm), -1),
        eager=lambda x, norm: norm(x.mT).mT,
        flat=lambda x, norm: norm(x.flatten(0, 1)).view(x.shape),
    )


def _layer_norm(case: Case) -> Forms:
    return _forms(
        nn.LayerNorm(case.shape[2]),
        tsfast=lambda x, norm: functional.layer_norm(x, norm.weight, norm.bias),
        eager=lambda x, norm: norm(x),
    )


def _softmax_gate(case: Case) -> Forms:
    """After the linear layer that gives its logits."""
    return _forms(
        nn.Linear(case.shape[2], case.shape[2]),
        tsfast=lambda x, layer: functional.softmax_gate(x, layer(x)),
        eager=lambda x, layer: x * layer(x).softmax(-1),
    )


def _depthwise(case: Case) -> Forms:
    """With the norm and the GELU after it, and so no bias."""
    channels, padding = case.shape[1], case.kernel_size // 2

    def fused(x: Tensor, conv: Any, norm: Any) -> Tensor:
        return functional.depthwise_conv1d(
            x, conv.weight, padding=padding, norm=norm_state(norm), activation="gelu"
        )

    def channels_last(x: Tensor, conv: Any, norm: Any) -> Tensor:
        image = x[:, :, None].contiguous(memory_format=torch.channels_last)
        y = F.conv2d(image, conv.weight[:, :, None], padding=(0, padding), groups=channels)
        return F.gelu(norm(y[:, :, 0].mT.flatten(0, 1))).view(len(x), -1, channels).mT

    return _forms(
        nn.Conv1d(channels, channels, case.kernel_size, 1, padding, groups=channels, bias=False),
        nn.BatchNorm1d(channels),
        tsfast=fused,
        eager=lambda x, conv, norm: F.gelu(norm(conv(x))),
        channels_last=channels_last,
    )


def _pointwise(case: Case) -> Forms:
    """Groups of `d_model` channels."""
    channels = case.shape[1]
    groups = channels // case.d_model

    def matmul(x: Tensor, conv: Any) -> Tensor:
        weight = conv.weight.view(groups, channels // groups, -1)
        return (weight @ x.unflatten(1, (groups, -1))).flatten(1, 2) + conv.bias[:, None]

    return _forms(
        nn.Conv1d(channels, channels, 1, groups=groups),
        tsfast=lambda x, conv: functional.pointwise_conv1d(x, conv.weight, conv.bias, groups),
        eager=lambda x, conv: conv(x),
        matmul=matmul,
    )


class _Average(nn.Module):
    """The remainder, as one product with a matrix that is made once."""

    matrix: Tensor

    def __init__(self, remainder: Callable[[Tensor], Tensor], length: int) -> None:
        super().__init__()
        self.register_buffer("matrix", remainder(torch.eye(length)[None])[0], persistent=False)

    def forward(self, x: Tensor) -> Tensor:
        return self.matrix.expand(len(x), -1, -1) @ x


def _moving_average(case: Case) -> Forms:
    """Only the remainder is returned, though tsfast stores the trend as well."""
    window = case.kernel_size

    def padded(x: Tensor) -> Tensor:
        ends = x[:, :1].repeat(1, (window - 1) // 2, 1), x[:, -1:].repeat(1, window // 2, 1)
        return torch.cat((ends[0], x, ends[1]), 1)

    def pooled(x: Tensor) -> Tensor:
        return x - F.avg_pool1d(padded(x).mT, window, stride=1).mT

    def cumsum(x: Tensor) -> Tensor:
        sums = F.pad(padded(x), (0, 0, 1, 0)).cumsum(1)
        return x - (sums[:, window:] - sums[:, :-window]) / window

    forms = _forms(tsfast=lambda x: functional.decompose(x, window)[0], eager=pooled, cumsum=cumsum)
    return forms | {"matrix": _Average(pooled, case.shape[1])}


def _exponential_average(case: Case) -> Forms:
    def weighted(x: Tensor) -> Tensor:
        ages = torch.arange(x.shape[1] - 1, -1, -1, dtype=torch.float64, device=x.device)
        decay = ((1 - case.alpha) ** ages)[:, None]
        weights = torch.cat((decay[:1], case.alpha * decay[1:]))
        return x - ((x * weights).cumsum(1) / decay).to(x.dtype)

    forms = _forms(
        tsfast=lambda x: functional.decompose_exponential(x, case.alpha)[0], eager=weighted
    )
    return forms | {"matrix": _Average(weighted, case.shape[1])}


def _attention(case: Case) -> Forms:
    """Two layers of self-attention, the second adding the first's scores to its own."""
    features = case.head_features
    scale = features**-0.5

    def by_head(attend: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
        return lambda x: attend(x.unflatten(2, (-1, features)).transpose(1, 2)).transpose(1, 2)

    def fused(x: Tensor) -> Tensor:
        y, scores = functional.attention(x, x, x, need_scores=True)
        return functional.attention(y, y, y, previous=scores)[0]

    def in_steps(x: Tensor) -> Tensor:
        scores = x @ x.mT * scale
        y = scores.softmax(3) @ x
        return (y @ y.mT * scale + scores).softmax(3) @ y

    def sdpa(x: Tensor) -> Tensor:
        """A sum of two layers' scores is the product of their tokens side by side."""
        both = torch.cat((F.scaled_dot_product_attention(x, x, x), x), 3)
        return F.scaled_dot_product_attention(both, both, both, scale=scale)[..., :features]

    return _forms(tsfast=by_head(fused), eager=by_head(in_steps), sdpa=by_head(sdpa))


def _linear(case: Case) -> Forms:
    return _forms(
        nn.Linear(case.shape[2], case.d_model),
        tsfast=lambda x, layer: functional.linear(x, layer.weight, layer.bias),
        eager=lambda x, layer: layer(x),
    )


def _feed_forward(case: Case) -> Forms:
    """`d_model` is the hidden width."""
    return _forms(
        nn.Linear(case.shape[2], case.d_model),
        nn.Linear(case.d_model, case.shape[2]),
        tsfast=lambda x, a, b: functional.feed_forward(x, a.weight, a.bias, b.weight, b.bias),
        eager=lambda x, up, down: down(F.gelu(up(x))),
    )


FORMS: dict[str, Callable[[Case], Forms]] = {
    "dropout": _dropout,
    "batch_norm": _batch_norm,
    "layer_norm": _layer_norm,
    "softmax_gate": _softmax_gate,
    "depthwise_conv1d": _depthwise,
    "pointwise_conv1d": _pointwise,
    "decompose": _moving_average,
    "decompose_exponential": _exponential_average,
    "attention": _attention,
    "linear": _linear,
    "feed_forward": _feed_forward,
}
