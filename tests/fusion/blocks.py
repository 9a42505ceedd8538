"""Convolutions, norms, decompositions, feed-forward layers and attention, as people write them.

Models in tests/released name these classes, so they keep their names and their results.
"""

import math

import torch
import torch.nn.functional as F
from torch import nn

from .layers import series

WIDTH, HEADS = 8, 2


def tokens():
    return torch.randn(3, 7, WIDTH)


def rows():
    return torch.randn(3, 6, 19)


class Trend(nn.Module):
    def __init__(self, window=5):
        super().__init__()
        self.ends, self.pool = ((window - 1) // 2, window // 2), nn.AvgPool1d(window, 1)

    def forward(self, x):
        first, last = x[:, :1].repeat(1, self.ends[0], 1), x[:, -1:].repeat(1, self.ends[1], 1)
        return self.pool(torch.cat([first, x, last], 1).mT).mT


class PaddedTrend(Trend):
    mode = "replicate"

    def forward(self, x):
        return self.pool(F.pad(x.mT, self.ends, self.mode)).mT


class TimeLastTrend(Trend):
    def forward(self, x):
        return self.pool(F.pad(x, self.ends, "replicate"))


class FlatTrend(Trend):
    def forward(self, x):
        return self.pool(torch.cat([x[:, :1].repeat(1, 2), x, x[:, -1:].repeat(1, 2)], 1))


class Exponential(nn.Module):
    def __init__(self):
        super().__init__()
        self.smoothing = 0.3

    def forward(self, x):
        decay = (1 - self.smoothing) ** torch.arange(x.shape[1] - 1, -1, -1).double()[:, None]
        weights = torch.cat([decay[:1], self.smoothing * decay[1:]])
        return ((x * weights).cumsum(1) / decay).float()


class Split(nn.Module):
    def __init__(self, smooth, trend_first=False):
        super().__init__()
        self.smooth, self.trend_first = smooth, trend_first

    def forward(self, x):
        trend = self.smooth(x)
        return (trend, x - trend) if self.trend_first else (x - trend, trend)


class Swap(nn.Module):
    def forward(self, x):
        return x.mT


def feed_forward():
    return nn.Sequential(nn.Linear(WIDTH, 12), nn.GELU(), nn.Dropout(0.25), nn.Linear(12, WIDTH))


class InlineFeedForward(nn.Module):
    def __init__(self):
        super().__init__()
        self.norm = nn.LayerNorm(WIDTH)
        self.down, self.up, self.rate = nn.Linear(12, WIDTH), nn.Linear(WIDTH, 12), 0.25

    def forward(self, x):
        hidden = F.dropout(self.up(self.norm(x)).relu(), self.rate, self.training)
        return x + F.dropout(self.down(hidden), self.rate, self.training)


class SelfAttention(nn.Module):
    def __init__(self):
        super().__init__()
        self.qkv, self.out = nn.Linear(WIDTH, 3 * WIDTH), nn.Linear(WIDTH, WIDTH)
        self.drop = nn.Dropout(0.25)

    def heads(self, x):
        return self.qkv(x).unflatten(2, (3, HEADS, -1)).permute(2, 0, 3, 1, 4)

    def attend(self, q, k, v, mask):
        scores = q @ k.mT / math.sqrt(q.shape[-1])
        return self.drop((scores if mask is None else scores + mask).softmax(-1)) @ v

    def forward(self, x, mask=None):
        return self.out(self.attend(*self.heads(x), mask).transpose(1, 2).flatten(2))


class ByEinsum(SelfAttention):
    def attend(self, q, k, v, mask):
        q, k, v = (tensor.transpose(1, 2) for tensor in (q, k, v))
        weights = self.drop(torch.softmax(0.3 * torch.einsum("blhe,bshe->bhls", q, k), dim=-1))
        return torch.einsum("bhls,bshd->blhd", weights, v).transpose(1, 2)


class ByBmm(SelfAttention):
    def attend(self, q, k, v, mask):
        weights = F.softmax(torch.bmm(q.flatten(0, 1), k.flatten(0, 1).mT), 2)
        return torch.bmm(self.drop(weights), v.flatten(0, 1)).view(v.shape)


class ByTorch(SelfAttention):
    def attend(self, q, k, v, mask):
        return F.scaled_dot_product_attention(q, k, v, mask, self.drop.p * self.training)


class ResidualAttention(SelfAttention):
    def __init__(self, learn_scale):
        super().__init__()
        self.scale = nn.Parameter(torch.tensor(0.4), requires_grad=learn_scale)

    def forward(self, x, previous):
        q, k, v = self.heads(x)
        scores = torch.matmul(q, k.mT) * self.scale
        scores = scores if previous is None else scores + previous
        weights = F.softmax(scores, dim=-1)
        return self.out((weights @ v).transpose(1, 2).flatten(2)), weights, scores


class EncoderLayer(nn.Module):
    def __init__(self, learn_scale=False):
        super().__init__()
        self.attention, self.ff = ResidualAttention(learn_scale), feed_forward()
        self.norm, self.keep_weights = nn.Sequential(Swap(), nn.BatchNorm1d(WIDTH), Swap()), False

    def forward(self, x, previous=None):
        mixed, weights, scores = self.attention(x, previous)
        if self.keep_weights:
            self.weights = weights
        x = self.norm(x + mixed)
        return x + self.ff(x), scores


class Encoder(nn.ModuleList):
    def forward(self, x):
        scores = None
        for layer in self:
            x, scores = layer(x, previous=scores)
        return x


def encoder():
    return Encoder([EncoderLayer(), EncoderLayer(learn_scale=True)])


class Gate(nn.Module):
    def __init__(self):
        super().__init__()
        self.scores, self.softmax = nn.Linear(WIDTH, WIDTH), nn.Softmax(-1)

    def forward(self, x):
        return x * self.softmax(self.scores(x))


class Sampling(nn.Dropout):
    def forward(self, x):
        return F.dropout(x, self.p, True)


def conv_norm(*activation):
    conv = nn.Conv1d(6, 6, 13, padding=6, groups=6, bias=False)
    return nn.Sequential(conv, nn.BatchNorm1d(6), *activation)


DEPTHWISE, DECOMPOSE = {"depthwise_conv1d"}, {"decompose"}
ATTENTION, FEED_FORWARD = {"attention"}, {"feed_forward"}

# How to build it, its input, the ops that it reaches in eval mode, and those in training.
BLOCKS = {
    "depthwise": (lambda: nn.Conv1d(6, 6, 4, padding="same", groups=6), rows, DEPTHWISE, DEPTHWISE),
    "strided": (lambda: nn.Conv1d(6, 6, 3, 2, 1, 2, groups=6), rows, DEPTHWISE, DEPTHWISE),
    "pointwise": (lambda: nn.Conv1d(6, 4, 1, groups=2), rows, *[{"pointwise_conv1d"}] * 2),
    "ungrouped": (lambda: nn.Conv1d(6, 4, 1), rows, *[{"pointwise_conv1d"}] * 2),
    "conv-norm": (conv_norm, rows, DEPTHWISE, DEPTHWISE),
    "conv-norm-gelu": (lambda: conv_norm(nn.GELU()), rows, DEPTHWISE, DEPTHWISE),
    "layer-norm": (lambda: nn.LayerNorm(WIDTH), tokens, *[{"layer_norm"}] * 2),
    "gelu": (nn.GELU, tokens, *[{"dropout"}] * 2),
    "gate": (Gate, tokens, *[{"softmax_gate"}] * 2),
    "trend": (Trend, series, DECOMPOSE, DECOMPOSE),
    "decomposition": (lambda: Split(Trend(25)), series, DECOMPOSE, DECOMPOSE),
    "even-window": (lambda: Split(PaddedTrend(4), True), series, DECOMPOSE, DECOMPOSE),
    "time-last": (lambda: Split(TimeLastTrend()), rows, DECOMPOSE, DECOMPOSE),
    "univariate": (lambda: Split(FlatTrend()), lambda: rows()[0], DECOMPOSE, DECOMPOSE),
    "exponential": (lambda: Split(Exponential()), series, *[{"decompose_exponential"}] * 2),
    "feed-forward": (feed_forward, tokens, FEED_FORWARD, FEED_FORWARD),
    "inline-feed-forward": (
        InlineFeedForward,
        tokens,
        {*FEED_FORWARD, "layer_norm"},
        {*FEED_FORWARD, "layer_norm", "dropout"},
    ),
    "attention": (SelfAttention, tokens, ATTENTION, ATTENTION),
    "einsum": (ByEinsum, tokens, ATTENTION, ATTENTION),
    "bmm": (ByBmm, tokens, ATTENTION, ATTENTION),
    "sdpa": (ByTorch, tokens, ATTENTION, ATTENTION),
    "encoder": (
        encoder,
        tokens,
        {*ATTENTION, *FEED_FORWARD, "batch_norm"},
        {*ATTENTION, *FEED_FORWARD, "batch_norm"},
    ),
}
