"""SelectiveLoss's tables under the tools that load, swap and move a module's state."""

import copy

import pytest
import torch
from torch import nn
from torch.func import functional_call
from torch.testing import assert_close

from tests.support.observing import start_unread
from tsfast import SelectiveLoss


class Model(nn.Module):
    def __init__(self):
        super().__init__()
        self.head, self.loss = nn.Linear(3, 3), SelectiveLoss(20, 3, uncertainty_ratio=0.3)

    def forward(self, x, target, start):
        return self.loss(self.head(x), target, start)


def batch():
    return *torch.randn(2, 5, 6, 3), torch.randint(15, (5,))


def trained():
    model = Model()
    model(*batch())
    model.loss.end_epoch()
    model(*batch())
    assert model.loss.uncertain.any() and model.loss.moments.any()
    return model


def assert_trains_like(model, source):
    inputs = batch()
    with start_unread():
        value = model(*inputs)
    value.backward()
    assert_close(value, source(*inputs))
    assert_close(model.state_dict(), source.state_dict())
    model.loss.end_epoch()
    source.loss.end_epoch()
    assert_close(model.state_dict(), source.state_dict())


def test_loading_under_inference_mode_leaves_it_trainable():
    model, source = Model(), trained()
    with torch.inference_mode():
        model.load_state_dict(source.state_dict())
    assert_trains_like(model, source)


@pytest.mark.parametrize("strict", [False, True])
def test_functional_call_uses_and_updates_the_tables_that_it_is_given(strict):
    model, source, inputs = Model(), trained(), batch()
    state = copy.deepcopy(source.state_dict())
    assert_close(functional_call(model, state, inputs, strict=strict), source(*inputs))
    assert_close(state, source.state_dict())
    assert not model.loss.moments.any() and not model.loss.uncertain.any()


@pytest.mark.parametrize(
    ("device", "device_map"), [("cpu", None), ("cpu", {"": "cpu"}), ("meta", {"": "cpu"})], ids=str
)
def test_accelerate_loads_its_checkpoint(tmp_path, device, device_map):
    accelerate = pytest.importorskip("accelerate")
    source, path = trained(), str(tmp_path / "model.bin")
    torch.save(source.state_dict(), path)
    with torch.device(device):
        model = Model()
    accelerate.load_checkpoint_in_model(model, path, device_map, strict=True)
    assert_trains_like(model, source)


@pytest.mark.parametrize("convert", ["half", "bfloat16", "double"])
def test_a_change_of_precision_leaves_the_tables_alone(convert):
    model = trained()
    before = copy.deepcopy(model.loss.state_dict())
    model.loss.register_buffer("attached", torch.ones(1), persistent=False)
    getattr(model, convert)()
    assert model.loss.attached.dtype == model.head.weight.dtype != torch.float32
    assert_close(model.loss.state_dict(), before, rtol=0, atol=0)
