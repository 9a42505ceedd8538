"""Compares a fused back end with the reference on small, ragged cases."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import torch

from .. import backends
from ..nn import PatchEmbed, RevIN, SelectiveLoss
from . import gpu
from .cases import Case
from .values import compare
from .workloads import Workload, build

_CASES = (
    Case("RevIN norm", "revin_norm", (5, 101, 7)),
    Case("RevIN norm, many variables", "revin_norm", (3, 37, 67)),
    Case("RevIN denorm", "revin_denorm", (5, 101, 7)),
    Case("PatchEmbed", "patch_embed", (5, 101, 7), d_model=40),
    Case("RevIN + PatchEmbed, dropout", "revin_patch_embed", (5, 101, 7), d_model=40, dropout=0.2),
    Case("mixer", "patch_mixer", (11, 42, 72)),
    Case("mixer, short rows", "patch_mixer", (23, 64, 13), kernel_size=5),
    Case("mixer, eval", "patch_mixer", (11, 42, 72), training=False),
    Case("masked MSE", "masked_mse", (5, 101, 7)),
    Case("selective loss", "selective", (5, 101, 7)),
    Case("PatchMixer", "step", (5, 101, 7), d_model=40, dropout=0.2, horizon=24, input_grad=False),
    Case("dropout", "dropout", (5, 101, 7), dropout=0.2),
    Case("batch norm", "batch_norm", (5, 101, 7)),
    Case("layer norm", "layer_norm", (5, 101, 19)),
    Case("softmax gate", "softmax_gate", (5, 101, 19)),
    Case("depthwise convolution", "depthwise_conv1d", (5, 14, 43), kernel_size=13),
    Case("pointwise convolution", "pointwise_conv1d", (5, 14, 43), d_model=7),
    Case("moving average", "decompose", (5, 101, 7), kernel_size=25),
    Case("exponential average", "decompose_exponential", (5, 101, 7)),
    Case("attention", "attention", (5, 43, 12)),
    Case("linear", "linear", (5, 101, 7), d_model=20),
    Case("feed-forward", "feed_forward", (5, 101, 7), d_model=40),
)


def variants(device: torch.device) -> dict[str, dict[str, Any]]:
    return {
        "float32": {},
        "transposed": {"transposed": True},
        **({"tf32": {"tf32": True}} if device.type == "cuda" else {}),
        "bfloat16": {"dtype": torch.bfloat16},
        "float16": {"dtype": torch.float16},
    }


def cases(device: torch.device, backend: str) -> Iterator[list[Case]]:
    """For each case, its variants. The transposed one also takes the less common options."""
    for case in _CASES:
        if case.has_kernel(backend):
            case = dataclasses.replace(case, device=str(device))
            yield [dataclasses.replace(case, **changes) for changes in variants(device).values()]


def _turn_options_on(workload: Workload) -> None:
    module, case, x = workload.modules["tsfast"], workload.case, workload.inputs[0]
    for part in module.modules():
        if isinstance(part, RevIN):
            part.subtract_last, part.detach_stats = True, False
        elif isinstance(part, SelectiveLoss):
            part.residual = "absolute"
    if case.op in ("revin_norm", "selective", "step"):
        workload.inputs += (torch.rand(x.shape, device=x.device) > 0.2,)
    elif case.op == "revin_denorm":
        workload.inputs += (None, list(reversed(range(x.shape[2]))))
    elif isinstance(module, PatchEmbed):
        module.padding = (3, 5)
        position = torch.randn(module.num_patches(x.shape[1]), case.d_model, device=x.device)
        workload.inputs += (position,)


def disagreement(case: Case, backend: str) -> tuple[float, str]:
    """The largest relative error in the output, the gradients and the state, and where it is."""
    with backends.use_backend(backend), gpu.tf32(case.tf32):
        workload = build(case)
        if case.transposed:
            _turn_options_on(workload)
        return compare(workload, "tsfast", workload.modules["tsfast"])
