"""The ops in stock PyTorch, under tsfast's state-dict keys, in the forms that a user would try.

Each op's first class is the paper's own form, which the tables at the end call "eager".
"""

import math
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn


class RevIN(nn.Module):
    mean: Tensor
    stdev: Tensor

    def __init__(self, num_features: int, eps: float = 1e-5) -> None:
        super().__init__()
        self.eps = eps
        self.affine_weight = nn.Parameter(torch.ones(num_features))
        self.affine_bias = nn.Parameter(torch.zeros(num_features))

    def forward(self, x: Tensor, mode: str) -> Tensor:
        return self.normalize(x) if mode == "norm" else self.denormalize(x)

    def normalize(self, x: Tensor) -> Tensor:
        self.mean = x.detach().mean(1, keepdim=True)
        self.stdev = (x.detach().var(1, keepdim=True, unbiased=False) + self.eps).sqrt()
        return (x - self.mean) / self.stdev * self.affine_weight + self.affine_bias

    def denormalize(self, y: Tensor) -> Tensor:
        return (y - self.affine_bias) / (self.affine_weight + self.eps**2) * self.stdev + self.mean


class FoldedRevIN(RevIN):
    """One `addcmul` each way, with a scale for each series."""

    def statistics(self, x: Tensor) -> tuple[Tensor, Tensor]:
        variance, self.mean = torch.var_mean(x.detach(), 1, keepdim=True, unbiased=False)
        return x - self.mean, variance

    def normalize(self, x: Tensor) -> Tensor:
        centred, variance = self.statistics(x)
        self.stdev = (variance + self.eps).sqrt()
        return torch.addcmul(self.affine_bias, centred, self.affine_weight / self.stdev)

    def denormalize(self, y: Tensor) -> Tensor:
        scale = self.stdev / (self.affine_weight + self.eps**2)
        return torch.addcmul(self.mean - self.affine_bias * scale, y, scale)


class TwoMeansRevIN(FoldedRevIN):
    def statistics(self, x: Tensor) -> tuple[Tensor, Tensor]:
        self.mean = x.detach().mean(1, keepdim=True)
        centred = x - self.mean
        return centred, centred.detach().square().mean(1, keepdim=True)


class PatchEmbed(nn.Linear):
    def __init__(self, patch_len: int, stride: int, d_model: int, dropout: float) -> None:
        super().__init__(patch_len, d_model)
        self.stride, self.dropout = stride, dropout

    def forward(self, x: Tensor, revin: RevIN | None = None) -> Tensor:
        if revin is not None:
            x = revin(x, "norm")
        tokens = self.project(F.pad(x.transpose(1, 2), (0, self.stride), mode="replicate"))
        return self.drop(tokens) if self.training and self.dropout else tokens

    def project(self, series: Tensor) -> Tensor:
        return F.linear(series.unfold(-1, self.in_features, self.stride), self.weight, self.bias)

    def drop(self, tokens: Tensor) -> Tensor:
        return F.dropout(tokens, self.dropout)


class AddmmEmbed(PatchEmbed):
    """Contiguous patches let the bias join the matrix product."""

    def project(self, series: Tensor) -> Tensor:
        patches = series.unfold(-1, self.in_features, self.stride).contiguous()
        return F.linear(patches, self.weight, self.bias)


class RandEmbed(AddmmEmbed):
    """Dropout from uniform numbers, which a CPU can draw faster than Bernoulli ones."""

    def drop(self, tokens: Tensor) -> Tensor:
        return tokens * torch.rand_like(tokens).ge_(self.dropout).div_(1 - self.dropout)


class ConvEmbed(PatchEmbed):
    def project(self, series: Tensor) -> Tensor:
        rows = series.flatten(0, 1).unsqueeze(1)
        tokens = F.conv1d(rows, self.weight.unsqueeze(1), self.bias, self.stride)
        return tokens.transpose(1, 2).unflatten(0, series.shape[:2])


class PatchMixerLayer(nn.Module):
    def __init__(self, dim: int, kernel_size: int) -> None:
        super().__init__()
        depthwise = nn.Conv1d(dim, dim, kernel_size, groups=dim, padding="same")
        self.Resnet: Any = nn.Sequential(depthwise, nn.GELU(), nn.BatchNorm1d(dim))
        self.Conv_1x1: Any = nn.Sequential(nn.Conv1d(dim, dim, 1), nn.GELU(), nn.BatchNorm1d(dim))
        self.padding = (kernel_size - 1) // 2, kernel_size // 2

    def forward(self, x: Tensor) -> Tensor:
        return self.Conv_1x1(x + self.Resnet(x))


class MatmulMixer(PatchMixerLayer):
    """The pointwise convolution as a batch of matrix products."""

    def depthwise(self, x: Tensor) -> Tensor:
        return self.Resnet[0](x)

    def forward(self, x: Tensor) -> Tensor:
        hidden = x + self.Resnet[2](F.gelu(self.depthwise(x)))
        conv, _, norm = self.Conv_1x1
        weight = conv.weight.squeeze(2).expand(len(x), -1, -1)
        return norm(F.gelu(torch.baddbmm(conv.bias[:, None], weight, hidden)))


class ShiftsMixer(MatmulMixer):
    """The depthwise convolution as a sum of shifted slices, which a compiler can fuse."""

    def depthwise(self, x: Tensor) -> Tensor:
        conv, padded = self.Resnet[0], F.pad(x, self.padding)
        total = conv.bias[:, None]
        for tap, weight in enumerate(conv.weight.unbind(2)):
            total = torch.addcmul(total, padded[..., tap : tap + x.shape[2]], weight)
        return total


class ChannelsLastMixer(PatchMixerLayer):
    """As images one pixel high, in the layout that convolution libraries like best."""

    def branch(self, layers: Any, image: Tensor) -> Tensor:
        conv, _, norm = layers
        image = F.gelu(F.conv2d(image, conv.weight.unsqueeze(2), conv.bias, groups=conv.groups))
        state = norm.running_mean, norm.running_var, norm.weight, norm.bias
        return F.batch_norm(image, *state, norm.training, norm.momentum, norm.eps)

    def forward(self, x: Tensor) -> Tensor:
        image = x.unsqueeze(2).contiguous(memory_format=torch.channels_last)
        hidden = image + self.branch(self.Resnet, F.pad(image, self.padding))
        return self.branch(self.Conv_1x1, hidden).squeeze(2)


class MaskedMSE(nn.Module):
    def forward(self, prediction: Tensor, target: Tensor, mask: Tensor) -> Tensor:
        error = torch.where(mask, prediction.float() - target.float(), 0)
        return error.square().sum() / mask.sum().clamp(min=1)


class MSELossMaskedMSE(nn.Module):
    """`mse_loss` has one kernel each way. Under the mask the target stands in for the forecast."""

    def forward(self, prediction: Tensor, target: Tensor, mask: Tensor) -> Tensor:
        total = F.mse_loss(prediction.where(mask, target).float(), target.float(), reduction="sum")
        return total / mask.count_nonzero().clamp(min=1)


class SelectiveLoss(nn.Module):
    """Both masks, with running sums for the next epoch's variances."""

    count: Tensor
    total: Tensor
    squares: Tensor
    uncertain: Tensor

    def __init__(self, uncertain: Tensor, ratio: float) -> None:
        super().__init__()
        self.ratio = ratio
        self.register_buffer("uncertain", uncertain.clone())
        self.register_buffer("count", torch.zeros(len(uncertain)))
        self.register_buffer("total", torch.zeros(uncertain.shape))
        self.register_buffer("squares", torch.zeros(uncertain.shape))

    def threshold(self, score: Tensor, rank: int) -> Tensor:
        # At the rank itself, so that rounding cannot choose a neighbour.
        level = (rank - 1) / max(score.shape[1] - 1, 1)
        return score.quantile(level, dim=1, keepdim=True, interpolation="nearest")

    def forward(
        self, prediction: Tensor, target: Tensor, start: Tensor, estimate: Tensor
    ) -> Tensor:
        horizon = target.shape[1]
        error = target.float() - prediction.float()
        with torch.no_grad():
            steps = (start[:, None] + torch.arange(horizon, device=start.device)).flatten()
            rows = error.flatten(0, 1)
            self.count.index_add_(0, steps, rows.new_ones(len(rows)))
            self.total.index_add_(0, steps, rows)
            self.squares.index_add_(0, steps, rows.square())
            score = error.abs() - (target.float() - estimate.float()).abs()
            threshold = self.threshold(score, math.ceil(self.ratio * (horizon - 1) - 1e-9) + 1)
            keep = (score >= threshold) & ~self.uncertain.index_select(0, steps).view(score.shape)
        return torch.where(keep, error, 0).square().sum() / keep.count_nonzero().clamp(min=1)


class KthValueLoss(SelectiveLoss):
    def threshold(self, score: Tensor, rank: int) -> Tensor:
        return score.kthvalue(rank, dim=1, keepdim=True).values


class TopKLoss(SelectiveLoss):
    def threshold(self, score: Tensor, rank: int) -> Tensor:
        return score.topk(rank, dim=1, largest=False, sorted=False).values.amax(1, keepdim=True)


class PatchMixer(nn.Module):
    """Takes its parts ready-made: the heads are stock modules in tsfast's model too."""

    def __init__(self, layers: nn.ModuleDict) -> None:
        super().__init__()
        self.model = layers

    def forward(self, x: Tensor) -> Tensor:
        revin = self.model["revin_layer"]
        tokens = self.model["W_P"](x, revin).flatten(0, 1)
        mixed = self.model["PatchMixer_blocks"](tokens)
        heads = self.model["head0"](tokens) + self.model["head1"](mixed)
        return revin(heads.unflatten(0, (len(x), -1)).transpose(1, 2), "denorm")


NORMS = {"eager": RevIN, "var_mean": FoldedRevIN, "two means": TwoMeansRevIN}
DENORMS = {"eager": RevIN, "addcmul": FoldedRevIN}
EMBEDS = {"eager": PatchEmbed, "addmm": AddmmEmbed, "conv1d": ConvEmbed}
DROPPING_EMBEDS = {"eager": PatchEmbed, "addmm": AddmmEmbed, "rand": RandEmbed}
MIXERS = {
    "eager": PatchMixerLayer,
    "bmm": MatmulMixer,
    "shifts": ShiftsMixer,
    "channels_last": ChannelsLastMixer,
}
MASKED_LOSSES = {"eager": MaskedMSE, "mse_loss": MSELossMaskedMSE}
SELECTIVE_LOSSES = {"eager": SelectiveLoss, "kthvalue": KthValueLoss, "topk": TopKLoss}
