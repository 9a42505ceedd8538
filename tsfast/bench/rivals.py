"""The ops as a competent user writes them with stock modules, under tsfast's state-dict keys."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor, nn


class RevIN(nn.Module):
    def __init__(self, num_features: int, eps: float = 1e-5) -> None:
        super().__init__()
        self.eps = eps
        self.affine_weight = nn.Parameter(torch.ones(num_features))
        self.affine_bias = nn.Parameter(torch.zeros(num_features))

    def forward(self, x: Tensor, mode: str) -> Tensor:
        if mode == "denorm":
            x = (x - self.affine_bias) / (self.affine_weight + self.eps**2)
            return x * self.stdev + self.mean
        # On a CPU, two plain means are faster than torch.var.
        self.mean: Tensor = x.detach().mean(1, keepdim=True)
        centred = x - self.mean
        self.stdev: Tensor = (centred.detach().square().mean(1, keepdim=True) + self.eps).sqrt()
        return centred / self.stdev * self.affine_weight + self.affine_bias


class PatchEmbed(nn.Linear):
    def __init__(self, patch_len: int, stride: int, d_model: int, dropout: float) -> None:
        super().__init__(patch_len, d_model)
        self.stride = stride
        self.pad = nn.ReplicationPad1d((0, stride))
        self.dropout = nn.Dropout(dropout)

    def forward(self, x: Tensor, revin: RevIN | None = None) -> Tensor:
        if revin is not None:
            x = revin(x, "norm")
        patches = self.pad(x.transpose(1, 2)).unfold(-1, self.in_features, self.stride)
        # Contiguous patches let the bias join the matrix product.
        return self.dropout(F.linear(patches.contiguous(), self.weight, self.bias))


class PatchMixerLayer(nn.Module):
    def __init__(self, dim: int, kernel_size: int) -> None:
        super().__init__()
        depthwise = nn.Conv1d(dim, dim, kernel_size, groups=dim, padding="same")
        self.Resnet = nn.Sequential(depthwise, nn.GELU(), nn.BatchNorm1d(dim))
        self.Conv_1x1 = nn.Sequential(nn.Conv1d(dim, dim, 1), nn.GELU(), nn.BatchNorm1d(dim))

    def forward(self, x: Tensor) -> Tensor:
        return self.Conv_1x1(x + self.Resnet(x))


def masked_mse(prediction: Tensor, target: Tensor, mask: Tensor) -> Tensor:
    error = torch.where(mask, prediction.float() - target.float(), 0)
    return error.square().sum() / mask.sum().clamp(min=1)


class SelectiveLoss(nn.Module):
    """Both masks, with running sums for the next epoch's variances."""

    count: Tensor
    total: Tensor
    squares: Tensor
    uncertain: Tensor

    def __init__(self, uncertain: Tensor, ratio: float, kthvalue: bool) -> None:
        super().__init__()
        self.ratio, self.kthvalue = ratio, kthvalue
        self.register_buffer("uncertain", uncertain.clone())
        self.register_buffer("count", torch.zeros(len(uncertain)))
        self.register_buffer("total", torch.zeros(uncertain.shape))
        self.register_buffer("squares", torch.zeros(uncertain.shape))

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
            if self.kthvalue:
                rank = math.ceil(self.ratio * (horizon - 1)) + 1
                threshold = score.kthvalue(rank, dim=1, keepdim=True).values
            else:
                threshold = score.quantile(self.ratio, dim=1, keepdim=True)
            keep = (score >= threshold) & ~self.uncertain.index_select(0, steps).view(score.shape)
        return torch.where(keep, error, 0).square().sum() / keep.sum().clamp(min=1)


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
