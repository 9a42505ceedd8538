"""The matrix products' forms: one TF32 product, three, and the plain one below sm_80."""

import pytest
import torch

import tsfast
from tests.support.cuda_emulation import workloads
from tests.support.cuda_emulation.workloads import agrees_with_the_reference, run

each_op = pytest.mark.parametrize("workload", [workloads.patch_embed, workloads.patch_mixer])


@each_op
def test_the_plain_form_is_float32_whatever_the_flags(device, allow_tf32, workload):
    device.lacks_tf32 = True
    allow_tf32(matmul=True, conv=True)
    assert agrees_with_the_reference(workload, tolerance=2e-5)
    assert device.launches
    assert not device.products


@each_op
def test_each_op_follows_its_own_flag_at_each_call(device, allow_tf32, workload):
    def products(own, other):
        allow_tf32(*((own, other) if workload is workloads.patch_embed else (other, own)))
        device.products = 0
        run(workload)
        return device.products

    assert products(own=False, other=True) == 3 * products(own=True, other=False) > 0


@each_op
def test_nvidias_override_beats_both_flags(device, allow_tf32, workload, monkeypatch):
    monkeypatch.setenv("NVIDIA_TF32_OVERRIDE", "0")
    allow_tf32(matmul=True, conv=True)
    assert agrees_with_the_reference(workload, tolerance=2e-5)


@each_op
def test_one_tf32_product(device, allow_tf32, workload):
    allow_tf32(matmul=True, conv=True)
    assert agrees_with_the_reference(workload, tolerance=2e-3)


@pytest.mark.parametrize("allowed", [False, True])
def test_factors_are_rounded_and_keep_their_nans(device, allow_tf32, allowed):
    allow_tf32(matmul=allowed, conv=False)
    all_ones = torch.tensor(2**31 - 1, dtype=torch.int32).view(torch.float32)  # A GPU's own NaN.
    x = torch.stack((torch.tensor(1 + 0.75 * 2**-10), all_ones)).view(1, 2, 1)
    with tsfast.use_backend("cuda"):
        y = tsfast.functional.patch_embed(x, torch.ones(1, 1), stride=1, padding="none").flatten()
    assert y[0] == (1 + 2**-10 if allowed else x[0, 0, 0])
    assert y[1].isnan()
