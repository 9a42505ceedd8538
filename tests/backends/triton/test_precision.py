"""The format of each product follows torch's flags, and bfloat16 is rounded as torch rounds it."""

import os
import subprocess
import sys

import pytest
import torch
import triton.language as tl
from tsfast.kernels.common import launch, products

import tsfast
from tests.support.triton import workloads
from tests.support.triton.launches import DEVICE, assert_matches_reference, dry_run, leaves
from tsfast import functional as F


@pytest.fixture
def set_flags(monkeypatch):
    def assign(matmul, conv):
        torch.backends.cuda.matmul.fp32_precision = matmul
        torch.backends.cudnn.conv.fp32_precision = conv

    monkeypatch.setattr(products, "_FOLLOWS_CUDNN", True)  # The interpreter ignores the flags.
    before = torch.backends.cuda.matmul.fp32_precision, torch.backends.cudnn.conv.fp32_precision
    yield assign
    assign(*before)


def formats(workload, dtype):
    values = [leaf for found in dry_run(workload, 2, dtype) for leaf in leaves(found.args)]
    values = [value.value if isinstance(value, tl.constexpr) else value for value in values]
    return {value for value in values if isinstance(value, str)}


@pytest.mark.parametrize(
    ("matmul", "conv", "dtype", "projection", "mix"),
    [
        ("ieee", "tf32", torch.float32, "bf16x3", "tf32"),
        ("tf32", "ieee", torch.float32, "bf16x3", "bf16x3"),
        ("tf32", "tf32", torch.bfloat16, "bf16", "bf16"),
        ("tf32", "tf32", torch.float16, "bf16x2", "fp16"),
    ],
)
def test_the_mixer_follows_cudnns_flag_and_the_embedding_is_exact(
    set_flags, matmul, conv, dtype, projection, mix
):
    set_flags(matmul, conv)
    assert formats(workloads.patch_embed, dtype) == {projection, "bf16x3"}
    assert formats(workloads.patch_mixer, dtype) == {mix}


def test_cudnns_flag_is_on_by_default_and_its_older_switch_counts():
    # In a process of its own: torch refuses a mixture of its old and new switches.
    script = """
import torch
from tsfast.kernels.common import products
def show(): print(products.convolution_format(torch.ones(1)).value)
products._FOLLOWS_CUDNN = True; show()
torch.backends.cudnn.allow_tf32 = False; show()
"""
    shown = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert shown.stdout.split() == ["tf32", "bf16x3"]


@pytest.mark.parametrize(("override", "expected"), [("0", "bf16x3 False"), ("1", "tf32 True")])
def test_nvidias_override_beats_both_flags(override, expected):
    script = """
import torch
from tsfast.kernels.common import launch, products
torch.backends.cuda.matmul.fp32_precision = "tf32"
products._FOLLOWS_CUDNN = True
print(products.convolution_format(torch.ones(1)).value, launch.allows_tf32())
"""
    environment = os.environ | {"NVIDIA_TF32_OVERRIDE": override}
    shown = subprocess.run(
        [sys.executable, "-c", script], env=environment, capture_output=True, text=True, check=True
    )
    assert shown.stdout.strip() == expected


def test_on_rocm_the_mixer_is_exact_as_torchs_convolutions_are(monkeypatch, set_flags):
    gpu = launch.Hardware(1, "gfx942", 64)
    monkeypatch.setattr(launch, "hardware", lambda device: gpu)
    set_flags("tf32", "tf32")
    assert gpu.has_tf32
    assert formats(workloads.patch_mixer, torch.float32) == {"bf16x3"}


@pytest.mark.parametrize(("architecture", "expected"), [(75, "ieee"), ("gfx90a", "bf16x3")])
def test_a_gpu_without_tf32_is_never_asked_for_it(monkeypatch, set_flags, architecture, expected):
    monkeypatch.setattr(launch, "hardware", lambda device: launch.Hardware(1, architecture))
    set_flags("tf32", "tf32")
    assert formats(workloads.patch_mixer, torch.float32) == {expected}


def test_a_gpu_without_tensor_cores_gives_the_same_results(monkeypatch):
    monkeypatch.setattr(launch, "hardware", lambda device: launch.Hardware(1, 75))
    torch.manual_seed(0)
    mixer = tsfast.PatchMixerLayer(3, kernel_size=2).to(DEVICE)
    x, weight = torch.randn(2, 25, 3, device=DEVICE), torch.randn(5, 19, device=DEVICE)
    assert_matches_reference(
        lambda x, weight: mixer(F.patch_embed(x, weight, stride=4).flatten(2)), x, weight
    )


def test_float32_operands_of_half_inputs_fit_a_turing_gpus_shared_memory(monkeypatch):
    """The tiles of float32 inputs fill it, so these may be no larger."""
    monkeypatch.setattr(launch, "hardware", lambda device: launch.Hardware(1, 75))

    def tiles(dtype):
        return [
            [size.value for size in found.args[-1]]
            for found in dry_run(workloads.patch_mixer, 2, dtype)
            if found.name in ("mix_kernel", "pointwise_backward_kernel")
        ]

    assert tiles(torch.float16) == tiles(torch.float32) != []


def test_three_bfloat16_parts_lose_no_bit():
    x = torch.randn(1, 40, 1, device=DEVICE) * torch.logspace(-20, 30, 40, device=DEVICE)[:, None]
    with tsfast.use_backend("triton"):
        tokens = F.patch_embed(x, x.new_ones(1, 1), stride=1, padding="none")
    assert torch.equal(tokens.flatten(), x.flatten())


def test_tf32_operands_are_rounded_and_keep_their_nans(set_flags):
    if not launch.hardware(torch.device(DEVICE)).has_tf32:
        pytest.skip("needs a GPU with TF32")
    set_flags("ieee", "tf32")
    # Past 16 the GELU changes nothing, and neither do these norms.
    weights = 16 * torch.tensor([1 + 3 * 2**-12, 1 + 2**-12, 0], device=DEVICE)
    weights.view(torch.int32)[2] = 0x7FFFFFFF  # A GPU's NaN, which rounding up would turn into -0.
    one, ones = weights.new_ones(1), weights.new_ones(3)
    off = F.BatchNormState(0 * one, 0 * one, 0 * one, one, training=False, eps=0.0)
    same = F.BatchNormState(ones, 0 * ones, 0 * ones, ones, training=False, eps=0.0)
    with tsfast.use_backend("triton"):
        x = one.view(1, 1, 1)
        y = F.patch_mixer(x, x, None, off, weights.view(3, 1, 1), None, same)
    expected = 16 * y.new_tensor([1 + 2**-10, 1, torch.nan])
    torch.testing.assert_close(y.flatten(), expected, rtol=2e-7, atol=0, equal_nan=True)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_stores_round_to_the_nearest_even(dtype):
    step = torch.finfo(dtype).eps
    ties = 1 + step * torch.arange(16) / 4
    special = torch.tensor([torch.nan, torch.inf, -torch.inf, 3.4e38, 2 - step / 4, 1e-30])
    values = torch.cat([ties, -ties, special, torch.randn(200)]).view(1, 1, -1).to(DEVICE)
    stats = F.RevINStats(mean=values, stdev=torch.ones_like(values))
    with tsfast.use_backend("triton"):
        stored = F.revin_denorm(torch.zeros_like(values, dtype=dtype), stats)
    torch.testing.assert_close(stored, values.to(dtype), rtol=0, atol=0, equal_nan=True)
