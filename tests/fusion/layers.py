"""Layers built like those of the upstream projects, for tests that run without the projects.

Models in tests/released name these classes, so they keep their names and their results.
"""

import torch
import torch.nn.functional as F
from torch import nn

VARIABLES, LOOKBACK, HORIZON, PATCH, STRIDE, WIDTH = 3, 23, 5, 6, 4, 8


class Reversible(nn.Module):
    """RevIN, with each step in a method of its own for the look-alikes to override."""

    def __init__(self, affine=True, subtract_last=False, non_norm=False, eps=1e-5):
        super().__init__()
        self.eps, self.affine = eps, affine
        self.subtract_last, self.non_norm = subtract_last, non_norm
        if affine:
            self.affine_weight = nn.Parameter(0.5 + torch.rand(VARIABLES))
            self.affine_bias = nn.Parameter(torch.randn(VARIABLES))

    def forward(self, x, mode):
        step = {"norm": self.remove, "denorm": self.put_back}[mode]
        return x if self.non_norm else step(x)

    def spread(self, x, dims):
        return (x.var(dims, correction=0, keepdim=True) + self.eps).sqrt().detach()

    def gain(self):
        return self.affine_weight + self.eps**2

    def remove(self, x):
        dims = list(range(1, x.ndim - 1))
        self.stdev = self.spread(x, dims)
        if self.subtract_last:
            centre = self.last = x[:, -1:]
        else:
            centre = self.mean = x.mean(dims, keepdim=True).detach()
        z = (x - centre) / self.stdev
        return z * self.affine_weight + self.affine_bias if self.affine else z

    def put_back(self, y):
        z = (y - self.affine_bias) / self.gain() if self.affine else y
        return z * self.stdev + (self.last if self.subtract_last else self.mean)


class BatchNamed(nn.Module):
    def __init__(self):
        super().__init__()
        self.eps, self.affine = 1e-5, True
        self.affine_weight = nn.Parameter(0.5 + torch.rand(1, 1, VARIABLES))
        self.affine_bias = nn.Parameter(torch.randn(1, 1, VARIABLES))

    def forward(self, x, mode):
        if mode == "denorm":
            return (x - self.affine_bias) / self.affine_weight * self.batch_std + self.batch_mean
        variance, self.batch_mean = torch.var_mean(x.detach(), 1, correction=0, keepdim=True)
        self.batch_std = (variance + self.eps).sqrt()
        return (x - self.batch_mean) / self.batch_std * self.affine_weight + self.affine_bias


class WithInverse(Reversible):
    def forward(self, x):
        return self.remove(x)

    def inverse(self, y):
        z = (y - self.affine_bias[:, None]) / self.gain()[:, None]
        return z * self.stdev[..., None] + self.mean[..., None]


class WeightedScaler(nn.Module):
    def __init__(self):
        super().__init__()
        self.dim, self.keepdim, self.minimum_scale = 1, True, 1e-5

    def forward(self, data, observed_indicator):
        def average(values):
            total = observed_indicator.sum(self.dim, self.keepdim).clamp(min=1)
            return values.sum(self.dim, self.keepdim) / total

        loc = average(data * observed_indicator)
        scale = (average((observed_indicator * (data - loc)).square()) + self.minimum_scale).sqrt()
        return (data - loc) / scale, loc, scale


class Table(nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("pe", torch.randn(1, 20, WIDTH))

    def forward(self, patches):
        return self.pe[:, : patches.shape[1]]


class TimeFirstEmbedding(nn.Module):
    def __init__(self, padding=(2, 3)):
        super().__init__()
        self.patch_len, self.stride = PATCH, STRIDE
        self.padding_layer = padding and nn.ReplicationPad1d(padding)
        self.value_embedding = nn.Linear(PATCH, WIDTH)
        self.position_embedding, self.dropout = Table(), nn.Dropout(0.25)

    def forward(self, inputs):
        series = self.padding_layer(inputs.mT) if self.padding_layer else inputs.mT
        patches = series.unfold(-1, self.patch_len, self.stride).flatten(0, -3)
        return self.dropout(self.value_embedding(patches) + self.position_embedding(patches))


class TimeLastEmbedding(nn.Module):
    def __init__(self):
        super().__init__()
        self.patch_len, self.stride = PATCH, STRIDE
        self.padding_patch_layer = nn.ReplicationPad1d((0, STRIDE))
        self.value_embedding = nn.Linear(PATCH, WIDTH, bias=False)
        self.position_embedding, self.dropout = Table(), nn.Dropout(0.25)

    def forward(self, x):
        patches = self.padding_patch_layer(x).unfold(2, self.patch_len, self.stride).flatten(0, 1)
        tokens = self.value_embedding(patches) + self.position_embedding(patches)
        return self.dropout(tokens), x.shape[1]


class ScaledPatches(nn.Module):
    """A scaler, then patches that are cut in one place and projected in another."""

    def __init__(self):
        super().__init__()
        self.scaler, self.patcher = WeightedScaler(), nn.Linear(PATCH, WIDTH)
        self.mlp_mixer_encoder = nn.Tanh()

    def forward(self, x):
        scaled, loc, scale = self.scaler(x, torch.ones_like(x))
        tokens = self.mlp_mixer_encoder(self.patcher(cut(scaled)))
        return tokens.flatten(2).mT * scale + loc


def cut(x):
    return x.mT.unfold(2, PATCH, STRIDE).contiguous()


class Block(nn.Module):
    def __init__(self, channels=6, taps=4, activation=nn.GELU, padding_mode="zeros"):
        super().__init__()
        along = nn.Conv1d(
            channels, channels, taps, padding="same", groups=channels, padding_mode=padding_mode
        )
        across = nn.Conv1d(channels, channels, 1)
        self.Resnet = nn.Sequential(along, activation(), nn.BatchNorm1d(channels))
        self.Conv_1x1 = nn.Sequential(across, activation(), nn.BatchNorm1d(channels))

    def forward(self, x):
        return self.Conv_1x1(self.Resnet(x) + x)


def head(patches):
    return nn.Sequential(nn.Flatten(-2), nn.Linear(patches * WIDTH, HORIZON), nn.Dropout(0.1))


class MixerModel(nn.Module):
    def __init__(self):
        super().__init__()
        self.patch_size, self.stride, self.revin = PATCH, STRIDE, True
        self.revin_layer = Reversible()
        self.padding_patch_layer = nn.ReplicationPad1d((0, STRIDE))
        self.W_P, self.dropout = nn.Linear(PATCH, WIDTH), nn.Dropout(0.25)
        self.PatchMixer_blocks = nn.ModuleList([Block(), Block(taps=3)])
        self.head0, self.head1 = head(6), head(6)

    def tokens(self, x):
        patches = self.padding_patch_layer(x.transpose(1, 2)).unfold(
            2, self.patch_size, self.stride
        )
        return self.dropout(self.W_P(patches).flatten(0, 1))

    def forward(self, x):
        hidden = self.tokens(self.revin_layer(x, "norm") if self.revin else x)
        shortcut = self.head0(hidden)
        for block in self.PatchMixer_blocks:
            hidden = block(hidden)
        y = (shortcut + self.head1(hidden)).view(x.shape[0], x.shape[2], -1).transpose(1, 2)
        return self.revin_layer(y, "denorm") if self.revin else y


class TokenEncoder(nn.Module):
    def __init__(self, patches, columns):
        super().__init__()
        self.W_P, self.W_pos = nn.Linear(PATCH, WIDTH), nn.Parameter(torch.randn(patches, columns))
        self.dropout = nn.Dropout(0.25)
        self.encoder = nn.Sequential(nn.Linear(WIDTH, WIDTH), nn.Tanh())

    def forward(self, patches):
        tokens = self.W_P(patches.transpose(2, 3))
        encoded = self.encoder(self.dropout(tokens.flatten(0, 1) + self.W_pos))
        return encoded.view(tokens.shape).transpose(2, 3)


class TransformerModel(nn.Module):
    def __init__(self, padding_patch="end", revin=True, columns=WIDTH):
        super().__init__()
        self.patch_len, self.stride = PATCH, STRIDE
        self.padding_patch, self.revin = padding_patch, revin
        if revin:
            self.revin_layer = Reversible(subtract_last=True)
        if padding_patch:
            self.padding_patch_layer = nn.ReplicationPad1d((0, STRIDE))
        patches = 6 if padding_patch else 5
        self.backbone, self.head = TokenEncoder(patches, columns), head(patches)

    def reverse(self, z, mode):
        return self.revin_layer(z.transpose(1, 2), mode).transpose(1, 2) if self.revin else z

    def forward(self, z):
        z = self.reverse(z, "norm")
        if self.padding_patch == "end":
            z = self.padding_patch_layer(z)
        patches = z.unfold(2, self.patch_len, self.stride).transpose(2, 3)
        return self.reverse(self.head(self.backbone(patches)), "denorm")


class RoundTrip(nn.Module):
    """Puts a RevIN of any calling convention around a nonlinearity."""

    def __init__(self, norm):
        super().__init__()
        self.norm = norm

    def forward(self, x):
        if hasattr(self.norm, "inverse"):
            return self.norm.inverse(F.softplus(self.norm(x))[:, :HORIZON, :, None])
        return self.norm(F.softplus(self.norm(x, "norm"))[:, :HORIZON], mode="denorm")


def series():
    return 2 * torch.randn(4, LOOKBACK, VARIABLES) + 1


def time_last():
    return series().mT.contiguous()


_REVIN = {"revin_norm", "revin_denorm"}

# How to build each family, how to make its input, and the fused ops that it must reach.
FAMILIES = {
    "revin": (lambda: RoundTrip(Reversible()), series, _REVIN),
    "revin-plain": (lambda: RoundTrip(Reversible(affine=False, eps=1e-3)), series, _REVIN),
    "revin-last": (lambda: RoundTrip(Reversible(subtract_last=True)), series, _REVIN),
    "revin-multivariate": (lambda: RoundTrip(BatchNamed()), series, _REVIN),
    "revin-inverse": (lambda: RoundTrip(WithInverse()), series, _REVIN),
    "scaled-patches": (ScaledPatches, series, {*_REVIN, "patch_embed"}),
    "embedding": (TimeFirstEmbedding, series, {"patch_embed"}),
    "embedding-unpadded": (lambda: TimeFirstEmbedding(None), series, {"patch_embed"}),
    "embedding-time-last": (TimeLastEmbedding, time_last, {"patch_embed"}),
    "patchmixer": (MixerModel, series, {*_REVIN, "patch_embed", "patch_mixer"}),
    "patchtst": (TransformerModel, time_last, {*_REVIN, "patch_embed"}),
    "patchtst-bare": (lambda: TransformerModel(None, False, 1), time_last, {"patch_embed"}),
}
