"""Autocast, inference mode, checkpointing, higher derivatives and torch.func."""

import copy

import pytest
import torch
from torch import func
from torch.autograd import forward_ad
from torch.utils.checkpoint import checkpoint

import tsfast

from .subjects import (
    MODEL,
    assert_close,
    each,
    on_reference,
    outcome,
    patch_mixer,
    series,
    weighted_sum,
)

STATELESS = ("revin", "revin-options", "embed", "mixer-eval", "masked-mse")


@each()
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_autocast(subject, dtype, launches):
    def mixed(module, inputs):
        return outcome(module, inputs, torch.autocast("cpu", dtype)(module.__call__))

    module, inputs = subject.build(), subject.inputs(4)
    exact, plain = on_reference(module, inputs), on_reference(module, inputs, mixed)
    found = mixed(module, inputs)
    assert subject.kernels("forward", "backward") <= set(launches)
    ends_in_a_product = subject.ops[0].startswith("patch")
    assert found["output"].dtype == (dtype if ends_in_a_product else torch.float32)
    for name, tensor in found.items():
        assert tensor.dtype == plain[name].dtype
        # The model rounds about eight times on the way to a gradient.
        bound = 8 * torch.finfo(dtype).eps * exact[name].double().norm().clamp(min=1)
        assert (tensor.double() - exact[name].double()).norm() <= bound, name


@each()
def test_inference_mode(subject, launches):
    module, inputs = subject.build(), subject.inputs(4)
    twin = copy.deepcopy(module)
    with torch.inference_mode():
        found = module(*[x.clone() for x in inputs])
        with tsfast.use_backend("reference"):
            assert_close(found, twin(*inputs))
    assert found.is_inference()
    assert subject.kernels("forward") <= set(launches)
    # Nothing that was made in inference mode gets in the way of training afterwards.
    assert_close(outcome(module, inputs), on_reference(twin, inputs))


@pytest.mark.parametrize("reentrant", [False, True])
def test_checkpointing_replays_dropout(reentrant, launches):
    model, inputs = patch_mixer(dropout=0.5), [series(4)]
    twin = copy.deepcopy(model)
    torch.manual_seed(1)
    expected = outcome(twin, inputs)
    launches.clear()
    torch.manual_seed(1)
    found = outcome(model, inputs, lambda x: checkpoint(model, x, use_reentrant=reentrant))
    assert (launches["patch_embed_forward"], launches["patch_embed_backward"]) == (2, 1)
    for name in ["output", *[name for name in found if name.endswith(".grad")]]:
        assert torch.equal(found[name], expected[name]), name


@each()
def test_double_backward(subject, launches):
    def penalised(module, inputs):
        def penalty(x, *rest):
            loss = weighted_sum(module(x, *rest).sin())
            return torch.autograd.grad(loss, x, create_graph=True)[0].square().mean()

        return outcome(module, inputs, penalty)

    module, inputs = subject.build(), subject.inputs(4)
    expected = on_reference(module, inputs, penalised)
    assert_close(penalised(module, inputs), expected)
    assert subject.kernels("forward") <= set(launches)


@each(*STATELESS)
def test_func_grad_equals_the_kernels_gradients(subject, launches):
    module, (x, *rest) = subject.build(), subject.inputs(4)

    def loss(parameters, x):
        return weighted_sum(func.functional_call(module, parameters, (x, *rest)))

    grads, dx = func.grad(loss, (0, 1))(dict(module.named_parameters()), x)
    assert not launches
    fused = outcome(module, (x, *rest))
    assert subject.kernels("backward") <= set(launches)
    assert_close(dx, fused["input.grad"])
    assert_close(grads, {name: fused[f"{name}.grad"] for name in grads})


@each(*STATELESS)
def test_vmap(subject, launches):
    module, batches = subject.build(), [subject.inputs(2) for _ in range(3)]
    found = func.vmap(module)(*map(torch.stack, zip(*batches, strict=True)))
    assert not launches
    assert_close(found, torch.stack([module(*inputs) for inputs in batches]))
    assert subject.kernels("forward") <= set(launches)


def test_per_sample_gradients(launches):
    model, x = MODEL.build().eval(), series(3)

    def loss(parameters, sample):
        return weighted_sum(func.functional_call(model, parameters, sample[None]))

    grads = func.vmap(func.grad(loss), (None, 0))(dict(model.named_parameters()), x)
    fused = outcome(model, [x[1:2]])
    assert MODEL.kernels("backward") <= set(launches)
    for name, grad in grads.items():
        assert_close(grad[1], fused[f"{name}.grad"])


@each(*STATELESS)
def test_forward_mode_agrees_with_the_backward_kernels(subject, launches):
    module, (x, *rest) = subject.build(), subject.inputs(4)
    direction = torch.randn_like(x)
    _, by_func = func.jvp(lambda x: module(x, *rest), (x,), (direction,))
    with forward_ad.dual_level():
        by_dual = forward_ad.unpack_dual(module(forward_ad.make_dual(x, direction), *rest)).tangent
    assert not launches
    assert_close(by_func, by_dual)
    slope = (outcome(module, (x, *rest))["input.grad"] * direction).sum()
    assert subject.kernels("backward") <= set(launches)
    assert_close(weighted_sum(by_func), slope)


def test_a_batch_of_gradients_through_a_fused_forward(launches):
    def jacobian(model, x):
        return torch.autograd.functional.jacobian(model, x, vectorize=True)

    model, x = MODEL.build().eval(), series(1)
    assert_close(jacobian(model, x), on_reference(model, x, jacobian))
    assert MODEL.kernels("forward") <= set(launches)
