"""Hooks, parametrizations and edits keep working, though they are made after `accelerate`."""

import pytest
import torch
from torch import nn
from torch.nn.utils import parametrize, prune

import tsfast

from .comparing import assert_same_step, statuses, twins
from .layers import PATCH, WIDTH, Block, MixerModel, Reversible, RoundTrip, series

REVIN = {"revin_norm", "revin_denorm"}


class Halved(nn.Linear):
    def forward(self, x):
        return super().forward(x) / 2


def swap_projection(model):
    state = model.W_P.state_dict()
    model.W_P = Halved(PATCH, WIDTH)
    model.W_P.load_state_dict(state)


EDITS = {
    "forward hook": lambda m: m.W_P.register_forward_hook(lambda _, x, y: y + 1),
    "pre-hook": lambda m: m.padding_patch_layer.register_forward_pre_hook(lambda _, x: -x[0]),
    "backward hook": lambda m: m.W_P.register_full_backward_hook(lambda _, dx, dy: (2 * dx[0],)),
    "parametrization": lambda m: parametrize.register_parametrization(m.W_P, "weight", nn.Tanh()),
    "pruning": lambda m: prune.l1_unstructured(m.W_P, "weight", 0.5),
    "patched forward": lambda m: setattr(m.dropout, "forward", torch.tanh),
    "subclass": swap_projection,
}


@pytest.mark.parametrize("edit", EDITS)
def test_an_edit_to_a_skipped_submodule_is_never_lost(edit):
    own, fused = MixerModel(), MixerModel()
    fused.load_state_dict(own.state_dict())
    del own.PatchMixer_blocks[1], fused.PatchMixer_blocks[1]
    tsfast.accelerate(fused)
    EDITS[edit](own), EDITS[edit](fused)
    assert_same_step(own, fused, series(), {*REVIN, "patch_mixer"}, and_others=True)


def test_each_hook_fires_once_and_in_its_order():
    model, seen = MixerModel(), []
    for module in (model, model.revin_layer, model.head0, model.PatchMixer_blocks[0]):
        module.register_forward_hook(lambda module, x, y: seen.append(module))
    assert set(statuses(tsfast.accelerate(model)).values()) == {"fused"}
    assert seen == []
    model(series())
    revin = model.revin_layer
    assert seen == [revin, model.head0, model.PatchMixer_blocks[0], revin, model]


def test_global_hooks_see_every_submodule():
    block, seen = tsfast.accelerate(Block()), set()
    with nn.modules.module.register_module_forward_hook(lambda module, x, y: seen.add(module)):
        block(torch.randn(2, 6, 5))
    assert seen == set(block.modules())


def test_a_method_replaced_on_the_instance_is_kept():
    own, fused = twins(RoundTrip(Reversible()))
    fused(series())
    for model in (own, fused):
        model.norm.gain = lambda: torch.tensor([2.0, 3.0, 4.0])
    assert_same_step(own, fused, series(), REVIN)


def test_sync_batch_norm_keeps_its_results():
    own, fused = (nn.SyncBatchNorm.convert_sync_batchnorm(m).eval() for m in twins(Block()))
    assert_same_step(own, fused, torch.randn(2, 6, 5), {"patch_mixer"})


def test_a_later_parametrization_is_followed_and_blocks_restore_until_removed():
    own, fused = twins(RoundTrip(Reversible()))
    for model in (own, fused):
        parametrize.register_parametrization(model.norm, "affine_weight", nn.Softplus())
    assert_same_step(own, fused, series(), REVIN)
    with pytest.raises(RuntimeError, match="Remove that parametrization"):
        tsfast.restore(fused)
    for model in (own, fused):
        parametrize.remove_parametrizations(model.norm, "affine_weight")
    assert_same_step(own, fused, series(), REVIN)
    assert type(tsfast.restore(fused).norm) is Reversible
