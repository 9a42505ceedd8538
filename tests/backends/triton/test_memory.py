"""Offsets past 2**31, sizes that need a kernel's loops, and accesses that a GPU would punish."""

import contextlib
from unittest import mock

import numpy as np
import pytest
import torch

import tsfast
from tests.support import backends
from tests.support.cases.patch_mixer import Mixer
from tests.support.compare import check
from tests.support.triton import workloads
from tests.support.triton.launches import (
    DEVICE,
    assert_matches_reference,
    intercepted,
    leaves,
    needs_interpreter,
)
from tsfast import functional as F


@pytest.fixture(autouse=True)
def seeded_on_the_device():
    torch.manual_seed(0)
    with torch.device(DEVICE):
        yield


def mixer(dim, out, taps):
    shapes = (dim, 1, taps), (dim,), (dim,), (out, dim, 1), (out,), (out,)

    def function(x, depthwise, gamma1, beta1, pointwise, gamma2, beta2):
        norm1, norm2 = F.BatchNormState(gamma1, beta1), F.BatchNormState(gamma2, beta2)
        return F.patch_mixer(x, depthwise, None, norm1, pointwise, None, norm2)

    return function, *[torch.randn(shape) / shape[-1] ** 0.5 for shape in shapes]


@pytest.mark.parametrize("axis", range(3))
def test_offsets_past_two_to_the_31(axis):
    # The stride fits in 32 bits and its double does not. Untouched pages take no memory on a CPU.
    strides = [9, 3, 1]
    strides[axis] = 2**30 + 32
    try:
        x = torch.empty_strided((3, 3, 3), strides, dtype=torch.float16)
    except RuntimeError:
        pytest.skip("needs 4 GB of address space")
    x.copy_(torch.randn(3, 3, 3))
    weight, (mix, *parameters) = torch.randn(3, 2), mixer(3, 3, 2)

    def everything(x):
        y, stats = F.revin_norm(x)
        tokens, moments = F.patch_embed(x, weight, stride=1), torch.zeros(3, 5, 3)
        loss = F.selective_mse(x, y, torch.arange(3), x, anomaly_ratio=0.5, moments=moments).loss
        outputs = y, F.revin_denorm(x, stats), mix(x, *parameters), tokens[..., 0]
        outputs += (F.feed_forward(x, weight.T, None, weight, None),)
        outputs += (F.attention(x[None], x[None], x[None], previous=x[None])[0][0],)
        outputs += (F.depthwise_conv1d(x, weight[:, None], padding=(1, 0)), *F.decompose(x, 2))
        outputs += (F.batch_norm(x, F.BatchNormState()),)
        grads = (x,) * len(outputs) + (None,)
        return *outputs, loss, moments, torch.autograd.grad((*outputs, loss), x, grads)

    with tsfast.use_backend("triton"):
        expected = everything(x.contiguous().requires_grad_())
        torch.testing.assert_close(everything(x.requires_grad_()), expected)


@contextlib.contextmanager
def sanitized():
    """Fails a launch that leaves its tensors, or in which one program writes what another uses."""
    from triton.runtime.interpreter import interpreter_builder as builder

    spans, users, writers = [], {}, {}

    def begin(launch):
        tensors = [leaf for leaf in leaves(launch.args) if isinstance(leaf, torch.Tensor)]
        storages = [tensor.untyped_storage() for tensor in tensors]
        spans[:] = [(stored.data_ptr(), stored.data_ptr() + stored.nbytes()) for stored in storages]
        users.clear()
        writers.clear()

    def inspect(pointers, mask, writes):
        addresses = np.unique(pointers.data[np.broadcast_to(mask.data, pointers.data.shape) != 0])
        if not addresses.size:
            return
        assert any(start <= addresses[0] and addresses[-1] < end for start, end in spans)
        program, touched = builder.grid_idx, set(addresses.tolist())
        for other, theirs in (users if writes else writers).items():
            assert other == program or touched.isdisjoint(theirs), "two programs race"
        users.setdefault(program, set()).update(touched)
        if writes:
            writers.setdefault(program, set()).update(touched)

    load, store = builder.create_masked_load, builder.create_masked_store

    def checked_load(pointers, mask, *rest):
        inspect(pointers, mask, writes=False)
        return load(pointers, mask, *rest)

    def checked_store(pointers, values, mask, *rest):
        inspect(pointers, mask, writes=True)
        return store(pointers, values, mask, *rest)

    with (
        intercepted(begin),
        mock.patch.multiple(
            builder, create_masked_load=checked_load, create_masked_store=checked_store
        ),
    ):
        yield users


@needs_interpreter
@pytest.mark.parametrize(
    ("workload", "batch", "sizes"),
    [
        (workloads.revin, 5, {"length": 67, "variables": 19, "options": True}),
        (workloads.patch_embed, 3, {"length": 75, "patch_len": 19, "width": 21, "options": True}),
        (workloads.patch_mixer, 23, {"dim": 9, "width": 13, "taps": 4}),
        (workloads.selective, 11, {"horizon": 37, "num_steps": 150}),
        (workloads.masked_mse, 9, {}),
        (workloads.feed_forward, 5, {"tokens": 19, "features": 7, "hidden": 75}),
        (workloads.attention, 2, {"tokens": 19, "heads": 2, "features": 3, "dropout": 0.2}),
        (workloads.depthwise, 40, {"channels": 2, "width": 52, "taps": 7}),
        (workloads.decompose, 9, {"length": 37, "window": 6}),
    ],
)
def test_programs_stay_inside_their_tensors_and_out_of_each_others_way(workload, batch, sizes):
    with sanitized() as programs, tsfast.use_backend("triton"):
        workload(batch, torch.float32, **sizes)
    assert len(programs) > 1


def test_revin_walks_a_series_of_16384_steps():
    x, mask = 100 + torch.randn(1, 16384, 2), torch.rand(1, 16384, 2) > 0.2
    mask[:, :3000, 0] = mask[:, -3000:, 1] = False  # Whole chunks that count for nothing.
    options = {"subtract_last": True, "detach_stats": False}
    assert_matches_reference(
        lambda x, weight: F.revin_norm(x, weight, None, mask, **options)[0], x, torch.randn(2)
    )


def test_patch_embedding_with_several_tiles_of_features_and_steps():
    def embed(x, weight, bias, position):
        return F.patch_embed(x, weight, bias, position, stride=9, padding=(11, 5))

    shapes = (1, 21, 3), (1024, 19), (1024,), (3, 1024)
    assert_matches_reference(embed, *map(torch.randn, shapes))


@pytest.mark.parametrize(("width", "taps"), [(264, 8), (150, 40), (2100, 3)])
def test_mixer_with_rows_whose_tiles_overlap(width, taps):
    with backends.activate("triton") as backend:
        check(Mixer((2, 1, width), out=1, taps=taps), backend)


def test_mixer_with_several_tiles_of_inputs_and_outputs():
    function, *parameters = mixer(dim=67, out=131, taps=2)
    assert_matches_reference(function, torch.randn(3, 67, 13), *parameters)


@pytest.mark.parametrize("horizon", [2048, 8300])
def test_selection_over_a_long_horizon(horizon):
    prediction, target, estimate = torch.randn(3, 1, horizon, 1)

    def loss(prediction):
        return F.selective_mse(
            prediction, target, None, estimate, target > -1, anomaly_ratio=0.3
        ).loss

    assert_matches_reference(loss, prediction)
