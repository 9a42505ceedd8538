"""Copies, files, the meta device, and tensors that have no memory to read."""

import copy
import io
import pickle

import pytest
import torch
from torch._subclasses import FakeTensorMode
from torch.testing._internal.two_tensor import TwoTensor

import tsfast

from .subjects import MODEL, SUBJECTS, assert_close, each, on_reference, outcome, series


def through_a_file(value, weights_only=False):
    file = io.BytesIO()
    torch.save(value, file)
    return torch.load(io.BytesIO(file.getvalue()), weights_only=weights_only)


@each()
@pytest.mark.parametrize(
    "duplicate",
    [copy.deepcopy, lambda module: pickle.loads(pickle.dumps(module)), through_a_file],
    ids=["deepcopy", "pickle", "torch.save"],
)
def test_a_copy_made_after_a_forward_pass(subject, duplicate, launches):
    module, inputs = subject.build(), subject.inputs(4)
    assert module(inputs[0].requires_grad_(), *inputs[1:]).requires_grad
    twin = duplicate(module)
    expected = outcome(module, inputs)
    launches.clear()
    torch.testing.assert_close(outcome(twin, inputs), expected, rtol=0, atol=0)
    assert subject.kernels("forward", "backward") <= set(launches)


@each()
@pytest.mark.parametrize("assign", [False, True])
def test_built_on_the_meta_device_then_loaded(subject, assign, launches):
    trained, inputs = subject.build(), subject.inputs(4)
    with torch.device("meta"):
        module = subject.factory()
    assert all(tensor.is_meta for tensor in module.state_dict().values())
    if not assign:
        module.to_empty(device="cpu")
    module.load_state_dict(through_a_file(trained.state_dict(), weights_only=True), assign=assign)
    assert_close(outcome(module, inputs), on_reference(trained, inputs))
    assert subject.kernels("forward", "backward") <= set(launches)


@pytest.mark.parametrize(
    "factory", [MODEL.factory, lambda: tsfast.SelectiveLoss(40, 3, 0.3)], ids=["model", "loss"]
)
def test_built_on_the_meta_device_then_reset(factory):
    with torch.device("meta"):
        module = factory()
    module.to_empty(device="cpu")
    for tensor in module.state_dict().values():
        tensor.fill_(77)
    fresh = factory()
    for each_module in (module, fresh):
        torch.manual_seed(1)
        for part in each_module.modules():
            if hasattr(part, "reset_parameters"):
                part.reset_parameters()
    assert_close(module.state_dict(), fresh.state_dict())


def test_loading_clears_what_to_empty_left_in_the_loss():
    loss = SUBJECTS["selective"].build()
    state = copy.deepcopy(loss.state_dict())
    loss._apply(torch.ones_like)
    loss.load_state_dict(state)
    loss.end_epoch()
    assert not loss.uncertain.any()


def layouts(results):
    return {name: (tensor.shape, tensor.dtype) for name, tensor in results.items()}


@each()
def test_meta_tensors_give_the_shapes(subject, launches):
    module, inputs = subject.build(), subject.inputs(4)
    expected = on_reference(module, inputs)
    with torch.device("meta"):
        found = outcome(module.to("meta"), [x.to("meta") for x in inputs])
    assert layouts(found) == layouts(expected)
    assert not launches


@each()
@pytest.mark.parametrize("fake_inputs", [True, False])
def test_fake_tensors_give_the_shapes(subject, fake_inputs, launches):
    module, inputs = subject.build(), subject.inputs(4)
    with FakeTensorMode(allow_non_fake_inputs=True) as mode:
        found = module(*(map(mode.from_tensor, inputs) if fake_inputs else inputs))
    assert not launches
    assert found.shape == on_reference(subject.build(), inputs)["output"].shape


def test_a_wrapper_subclass_takes_the_reference(launches):
    model, first, second = MODEL.build().eval(), series(4), series(4)
    with torch.no_grad():
        found = model(TwoTensor(first, second))
        assert not launches
        assert_close((found.a, found.b), (model(first), model(second)))
    with tsfast.use_backend("cpu"), pytest.raises(tsfast.BackendError, match="subclass"):
        model(TwoTensor(first, second))
