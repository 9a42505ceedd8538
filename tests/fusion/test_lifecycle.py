"""An accelerated model is still the same model, to its owner and to PyTorch."""

import copy
import io
import pickle
import random
from contextlib import nullcontext

import numpy as np
import pytest
import torch
from torch import nn

import tsfast

from .comparing import assert_same_step, fused_ops, statuses, step, twins
from .layers import (
    FAMILIES,
    BatchNamed,
    MixerModel,
    Reversible,
    TransformerModel,
    series,
    time_last,
)

MIXER_OPS = {*FAMILIES["patchmixer"][2], "dropout"}


def anatomy(model):
    return [(path, id(m), type(m), sorted(vars(m))) for path, m in model.named_modules()]


def test_an_existing_optimiser_and_checkpoints_keep_working():
    own = MixerModel()
    fused = copy.deepcopy(own)
    optimisers = [torch.optim.SGD(model.parameters(), 0.1, 0.9) for model in (own, fused)]
    objects = [*fused.modules(), *fused.parameters(), *fused.buffers()]
    assert tsfast.accelerate(fused) is fused
    assert list(map(id, objects)) == list(
        map(id, [*fused.modules(), *fused.parameters(), *fused.buffers()])
    )
    assert isinstance(fused.revin_layer, Reversible)
    for _ in range(3):
        assert_same_step(own, fused, series(), MIXER_OPS)
        for optimiser in optimisers:
            optimiser.step()
    assert list(own.state_dict()) == list(fused.state_dict())
    own.load_state_dict(fused.state_dict())
    fused.load_state_dict(own.state_dict())


def test_a_second_call_changes_nothing_and_restore_undoes_the_first():
    model = MixerModel()
    model(series())
    before = anatomy(model)
    accelerated = anatomy(tsfast.accelerate(model, fuse_dropout=True))
    assert accelerated != before
    assert anatomy(tsfast.accelerate(model)) == accelerated
    assert anatomy(tsfast.restore(model)) == before
    assert anatomy(tsfast.restore(model)) == before
    assert_same_step(model, model, series(), ())


@pytest.mark.parametrize("function", [tsfast.accelerate, tsfast.explain])
def test_it_leaves_no_trace(function):
    def generators():
        return torch.get_rng_state().tolist(), random.getstate(), np.random.get_state()[1].tolist()

    model = MixerModel()
    model.PatchMixer_blocks[1].eval()
    model.W_P.requires_grad_(False)
    model(series()).sum().backward()

    def state():
        grads = [p.grad for p in model.parameters()]
        flags = [m.training for m in model.modules()], [p.requires_grad for p in model.parameters()]
        return copy.deepcopy((model.state_dict(), grads, flags, model.revin_layer.stdev))

    state_before, generators_before = state(), generators()
    function(model)
    assert generators() == generators_before
    torch.testing.assert_close(state(), state_before, rtol=0, atol=0)


@pytest.mark.parametrize(
    "mode",
    [
        torch.inference_mode,
        torch.no_grad,
        lambda: torch.autocast("cpu"),
        lambda: tsfast.use_backend("cpu"),
    ],
)
def test_accelerate_works_in_any_mode(mode):
    model = MixerModel()
    with mode():
        tsfast.accelerate(model)
    assert set(statuses(model).values()) == {"fused"}


@pytest.mark.parametrize("inside", [True, False])
def test_a_model_on_the_meta_device_can_be_accelerated_before_it_has_weights(inside):
    own = MixerModel()
    with torch.device("meta"):
        fused = MixerModel()
    with torch.device("meta") if inside else nullcontext():
        tsfast.accelerate(fused)
    with tsfast.use_backend("auto"):
        assert fused(series().to("meta")).shape == (4, 5, 3)
    fused.to_empty(device="cpu").load_state_dict(own.state_dict())
    assert_same_step(own, fused, series(), MIXER_OPS)


def save_and_load(model):
    file = io.BytesIO()
    torch.save(model, file)
    file.seek(0)
    return torch.load(file, weights_only=False)


@pytest.mark.parametrize("family", ["revin-last"])
def test_copies_made_after_a_backward_pass_stay_accelerated(family):
    build, make_input, ops = FAMILIES[family]
    own, fused = twins(build().eval())
    step(fused, make_input())
    for clone in (copy.deepcopy, lambda m: pickle.loads(pickle.dumps(m)), save_and_load):
        twin = clone(fused)
        assert not {*map(id, twin.parameters())} & {*map(id, fused.parameters())}
        assert_same_step(own, twin, make_input(), ops)
        assert_same_step(own, tsfast.restore(twin), make_input(), ())


def test_a_restored_layer_is_left_out_of_the_graph_around_it():
    own, fused = twins(MixerModel())
    assert_same_step(own, fused, series(), {"revin_norm"}, and_others=True)
    tsfast.restore(fused.revin_layer)
    assert_same_step(own, fused, series(), {"patch_embed", "patch_mixer", "dropout"})


def test_layers_compiled_one_by_one_do_not_share_a_recompile_limit():
    torch.compiler.reset()
    with torch._dynamo.config.patch(recompile_limit=1):
        for layer in (Reversible, BatchNamed):
            own, fused = twins(layer())
            compiled, x = torch.compile(fused, backend="aot_eager", fullgraph=True), series()
            torch.testing.assert_close(compiled(x, "norm"), own(x, "norm"))


@pytest.mark.filterwarnings("ignore:The tensor attributes")
def test_export_holds_standard_operators_only():
    own, fused = twins(MixerModel().eval())
    x = series()
    program = torch.export.export(fused, (x,))
    assert "tsfast" not in program.graph_module.code
    torch.testing.assert_close(program.module()(x), own(x))


@pytest.mark.filterwarnings("ignore:There is a performance drop")
def test_function_transforms_give_the_models_own_results():
    own, fused = twins(TransformerModel().eval())
    x = time_last()
    torch.testing.assert_close(torch.func.jacrev(fused)(x[:1]), torch.func.jacrev(own)(x[:1]))


def test_a_layer_used_twice_is_fused_once():
    layer = Reversible()
    model = tsfast.accelerate(nn.ModuleDict({"a": layer, "b": layer}))
    assert statuses(model) == {"a": "fused"}
    with fused_ops() as ran:
        model["b"](series(), "norm")
    assert ran == {"revin_norm"}


@pytest.mark.parametrize("function", [tsfast.accelerate, tsfast.explain, tsfast.restore])
def test_a_wrapper_that_is_no_module_is_refused_with_advice(function):
    with pytest.raises(TypeError, match=r"torch.nn.Module, not dict.*\.models"):
        function({})
