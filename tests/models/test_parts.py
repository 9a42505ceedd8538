"""The backbones, the patchers and the expander."""

import math

import pytest
import torch
import torch.nn.functional as F
from torch.testing import assert_close

from tsfast import PatchEmbed, RevIN
from tsfast.models import (
    MultiScaleBackbone,
    OffsetPatcher,
    PooledBackbone,
    StrideMixturePatcher,
    TemporalExpander,
)

from .helpers import fit, perturb

PATCHERS = {
    "fixed": lambda: PatchEmbed(6, 4, 8),
    "strides": lambda: StrideMixturePatcher(20, d_model=8),
    "offsets": lambda: OffsetPatcher(20, 6, 4, 8),
}


@pytest.mark.parametrize("patcher", PATCHERS)
def test_the_pooled_backbone_averages_its_variables(patcher):
    backbone, x = PooledBackbone(20, PATCHERS[patcher](), depth=2).eval(), torch.randn(4, 20, 3)
    assert backbone(x).shape == (4, backbone.out_features)
    assert_close(backbone(x), sum(backbone(one) for one in x.split(1, dim=2)) / 3)
    revin = perturb(RevIN(3))
    assert_close(backbone(x, revin=revin), backbone(revin(x, "norm")))
    with pytest.raises(ValueError, match="revin="):
        backbone(x, mask=x > 0)


def test_gated_fusion_can_choose_one_branch():
    branches = [PooledBackbone(20, make(), depth=1) for make in PATCHERS.values()]
    backbone, x = MultiScaleBackbone(branches, 8, 16, "gated").eval(), torch.randn(4, 20, 3)
    backbone.gate.bias.data = torch.tensor([0.0, 50, 0])
    assert_close(backbone(x), backbone.fuse(backbone.projections[1](branches[1](x))))


def test_the_stride_mixture_can_choose_one_scale_and_pads_it():
    patcher, x = StrideMixturePatcher(20, ((4, 2), (8, 4)), d_model=8), torch.randn(4, 20, 3)
    patcher.gate[2].bias.data = torch.tensor([0.0, 50])
    assert patcher.num_patches(20) == 10
    assert_close(patcher(x), F.pad(patcher.embeds[1](x), (0, 0, 0, 5)))


def test_offsets_start_at_the_fixed_patches():
    patcher, fixed, x = OffsetPatcher(21, 6, 4, 8), PatchEmbed(6, 4, 8), torch.randn(4, 21, 3)
    fixed.load_state_dict(patcher.embed.state_dict())
    assert_close(patcher(x), fixed(x))


def test_offsets_are_bounded_and_sample_as_grid_sample_does():
    patcher, x = perturb(OffsetPatcher(21, 6, 4, 8), scale=1.0), torch.randn(4, 21, 3)
    offsets = patcher.offsets(x)
    assert 3 < offsets.abs().max() <= 4
    steps = (4 * torch.arange(5) + offsets)[..., None] + torch.arange(6)
    grid = torch.stack([steps / 10 - 1, torch.zeros_like(steps)], dim=-1)
    rows = x.transpose(1, 2)[:, :, None]
    patches = F.grid_sample(rows, grid, padding_mode="border", align_corners=True)
    expected = F.linear(patches, patcher.embed.weight, patcher.embed.bias)
    assert_close(patcher(x), expected, rtol=0, atol=1e-4)


def test_offsets_learn_a_delay():
    patcher = OffsetPatcher(20, 6, 4, 8)
    patcher.embed.requires_grad_(False)
    x = (0.3 * torch.arange(20) + 2 * math.pi * torch.rand(32, 1)).sin()[..., None]
    delayed = patcher(x.roll(-2, dims=1)).detach()
    fit(patcher, lambda: F.mse_loss(patcher(x)[:, :, :3], delayed[:, :, :3]), steps=80, lr=3e-2)
    assert_close(patcher.offsets(x)[:, :3], torch.full((32, 3), 2.0), rtol=0, atol=0.1)


def test_parts_of_different_lookbacks_are_refused():
    with pytest.raises(ValueError, match="lookback=20, not 24"):
        PooledBackbone(24, OffsetPatcher(20))
    with pytest.raises(ValueError, match="one lookback"):
        MultiScaleBackbone([PooledBackbone(steps, PatchEmbed(6, 4, 8)) for steps in (20, 24)])


def test_the_expanders_steps_repeat_with_the_season_and_differ_within_it():
    steps = TemporalExpander(5, horizon=14, width=8, season=7, conv=False)(torch.randn(3, 5))
    assert_close(steps[:, :7], steps[:, 7:])
    assert torch.pdist(steps[0, :7]).min() > 1e-2
