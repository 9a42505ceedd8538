"""The cases that are modelled, and the bars that they are held to."""

import dataclasses
from collections.abc import Iterator

import torch

from tsfast.bench import cases
from tsfast.bench.cases import Case
from tsfast.bench.values import tolerance

from .device import dram_us
from .estimate import Estimate
from .rivals import AS_WRITTEN

# They show whether the mixer's speed is general. Only bfloat16 has a bar.
OTHER_MIXERS = {
    case.name: case
    for case in (
        Case("mixer-40x240", "patch_mixer", (900, 40, 240)),
        Case("mixer-64x128", "patch_mixer", (2048, 64, 128), kernel_size=5),
        Case("mixer-64x13", "patch_mixer", (8192, 64, 13)),
    )
}
_OTHER_BLOCKS = (
    Case("attention-8", "attention", (896, 42, 32), head_features=8),
    Case("attention-16", "attention", (896, 42, 64), head_features=16),
    Case("attention-64", "attention", (448, 64, 32), head_features=8),
    Case("attention-90", "attention", (224, 90, 32), head_features=8),
    Case("depthwise-5", "depthwise_conv1d", (128, 448, 84), kernel_size=5),
    Case("depthwise-71", "depthwise_conv1d", (32, 448, 336), kernel_size=71),
    Case("decompose-7", "decompose", (1024, 336, 7), kernel_size=25),
    Case("decompose-transposed", "decompose", (1024, 336, 7), kernel_size=25, transposed=True),
)
CASES = {**cases.CASES, **OTHER_MIXERS, **{case.name: case for case in _OTHER_BLOCKS}}

# Whole steps have a model of their own, and `auto` takes batch norm only as `depthwise` has it.
_LEFT_OUT = "step", "batch_norm"
_OPS_WITH_PRODUCTS = ("patch_embed", "revin_patch_embed", "patch_mixer")

_MOST_US = {
    "mixer": {"float32": 600, "tf32": 450, "bfloat16": 260},
    "embed-dropout": {"float32": 100, "tf32": 75, "bfloat16": 45},
    "embed-dropout-dx": {"float32": 100, "tf32": 75, "bfloat16": 45},
    "selective": {"float32": 145},
}
_MIXER_MOST_STALL_US = 275  # In bfloat16.
# Their arithmetic or their rivals' is no small part of their time, so their bars are with stalls.
_BLOCKS = "attention", "decompose", "depthwise_conv1d"
_ATTENTION_MOST_OF_WRITTEN = 0.5
_MOST_OVER_RIVAL = 1.05
_MOST_OVER_DRAM = 2
_LEAST_WARPS = 32
# A launch that takes a smaller share of its case's time is not a pass over the data.
_SHARE_OF_A_PASS = 0.05


def default_cases(backend: str) -> list[str]:
    """Those that the back end has kernels for."""
    return [
        name
        for name, case in CASES.items()
        if case.has_kernel(backend) and case.op not in _LEFT_OUT
    ]


def default_precisions(case: Case) -> tuple[str, ...]:
    if case.name in OTHER_MIXERS:
        return ("bfloat16",)
    if case.op in _OPS_WITH_PRODUCTS:
        return "float32", "tf32", "bfloat16"
    return "float32", "bfloat16"


def wrong_values(estimate: Estimate) -> str | None:
    error, where = estimate.error
    return None if error <= tolerance(estimate.case) else f"WRONG: {where} is off by {error:.1e}"


def misses(estimate: Estimate) -> Iterator[str]:
    case, time = estimate.case, estimate.stall_us
    is_tuned_mixer = case == dataclasses.replace(CASES["mixer"], dtype=torch.bfloat16)
    if is_tuned_mixer and estimate.backend == "triton" and time > _MIXER_MOST_STALL_US:
        yield f"{time:.0f} us with stalls is over the bar of {_MIXER_MOST_STALL_US}"
    if case.op not in _BLOCKS:
        yield from _misses_of_lower_bound(estimate)
    elif case.op != "attention" and time > _MOST_OVER_DRAM * estimate.dram_us:
        yield f"{time / estimate.dram_us:.2f} times its DRAM time is over {_MOST_OVER_DRAM}"
    elif case.op == "attention" and estimate.rivals:
        share = time / dram_us(estimate.rivals[AS_WRITTEN])
        if share > _ATTENTION_MOST_OF_WRITTEN:
            yield f"{share:.2f} of the compiled floor is over {_ATTENTION_MOST_OF_WRITTEN}"


def _misses_of_lower_bound(estimate: Estimate) -> Iterator[str]:
    case, time, rival = estimate.case, estimate.model_us, estimate.rival_us
    bar = _MOST_US.get(case.name, {}).get(estimate.precision)
    if bar and case.shape == CASES[case.name].shape and time > bar:
        yield f"{time:.0f} us is over the bar of {bar}"
    if rival and time > _MOST_OVER_RIVAL * rival:
        yield f"{time / rival:.2f} times the rival's floor is over {_MOST_OVER_RIVAL}"
    general = case.name in OTHER_MIXERS and estimate.precision == "bfloat16"
    if general and time > _MOST_OVER_DRAM * estimate.dram_us:
        yield f"{time / estimate.dram_us:.2f} times its DRAM time is over {_MOST_OVER_DRAM}"
    multiplying = [k for k in estimate.kernels if k.times["mma"]]
    if case.op in _OPS_WITH_PRODUCTS and estimate.precision != "float32" and not multiplying:
        yield "no kernel uses the tensor cores"
    # A float32 product without tensor cores cannot be told from other arithmetic.
    products_are_known = bool(multiplying) or case.op not in _OPS_WITH_PRODUCTS
    for kernel in estimate.kernels:
        title, warps = kernel.launch.kernel.title, kernel.resident_warps
        if kernel.launch.kernel.stack:
            yield f"{title} spills {kernel.launch.kernel.stack} bytes"
        plain_pass = kernel.us > _SHARE_OF_A_PASS * time and not kernel.times["mma"]
        if products_are_known and plain_pass and warps < _LEAST_WARPS:
            yield f"{title} has {warps} warps on a multiprocessor, under {_LEAST_WARPS}"
