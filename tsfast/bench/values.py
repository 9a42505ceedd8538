"""Checks that the contenders compute the same thing."""

import copy
import dataclasses
import math
from collections.abc import Mapping

import torch
from torch import Tensor, nn

from ..nn import PatchEmbed
from .passes import forward, leaves, noise_like
from .workloads import Workload


class MismatchError(ValueError):
    """Two implementations of one op disagree."""


def tolerance(dtype: torch.dtype) -> float:
    """Half the digits that the dtype stores. The rivals' losses stop at float32."""
    return math.sqrt(max(torch.finfo(dtype).eps, torch.finfo(torch.float32).eps))


def largest_error(found: Mapping[str, Tensor], expected: Mapping[str, Tensor]) -> tuple[float, str]:
    """The largest error, relative to the expected tensor's norm, and that tensor's name."""
    errors = []
    for name, truth in expected.items():
        if found[name].shape != truth.shape:
            return math.inf, name
        truth = truth.detach().cpu().double()
        distance = (found[name].detach().cpu() - truth).norm()
        # A result that cancels to 0 still has the rounding error of its terms, which are near 1.
        error = distance / truth.norm().clamp(min=1e-2)
        errors.append((error.nan_to_num(math.inf, math.inf).item(), name))
    return max(errors)


def results(workload: Workload, module: nn.Module) -> dict[str, Tensor]:
    """The output and, in training, every gradient."""
    output = forward(workload, module)
    found = {"the output": output.detach()}
    if workload.case.training:
        wanted = leaves(workload, module)
        grads = torch.autograd.grad(output, list(wanted.values()), noise_like(output))
        found.update(zip((f"the gradient of {name}" for name in wanted), grads, strict=True))
    return found


def compare(workload: Workload, name: str, oracle: nn.Module) -> tuple[float, str]:
    """`largest_error` of one contender against a stock module, which replays its dropout."""
    module, case = workload.modules[name], workload.case
    tokens: list[Tensor] = []
    hooks = [
        part.register_forward_hook(lambda _, __, output: tokens.append(output.detach()))
        for part in module.modules()
        if isinstance(part, PatchEmbed) and case.training and case.dropout > 0
    ]
    found = results(workload, module)
    for hook in hooks:
        hook.remove()
    oracle = copy.deepcopy(oracle).float()
    if tokens:
        kept = tokens[0] != 0
        if abs(1 - kept.sum().item() / kept.numel() - case.dropout) > 3 / math.sqrt(kept.numel()):
            return math.inf, "the share of tokens dropped"
        factors = kept / (1 - case.dropout) if case.dropout < 1 else kept
        for part_name, part in oracle.named_modules():
            if part_name.endswith("dropout"):
                part.register_forward_hook(lambda _, inputs, __: inputs[0] * factors)
    inputs = tuple(map(_in_float32, workload.inputs))
    return largest_error(found, results(dataclasses.replace(workload, inputs=inputs), oracle))


def _in_float32(value: object) -> object:
    if isinstance(value, Tensor) and value.is_floating_point():
        return value.detach().float().requires_grad_(value.requires_grad)
    return value


def check_values(workload: Workload) -> None:
    """Raise unless tsfast and the rivals agree with the eager rival in float32.

    A rival is excused where it draws its own dropout, or rounds every step to half precision.
    """
    case = workload.case
    comparable = case.dtype.itemsize >= 4 and not (case.training and case.dropout > 0)
    oracle = copy.deepcopy(workload.modules["eager"])
    for name in workload.modules:
        if name == "tsfast" or (comparable and name != "eager"):
            error, where = compare(workload, name, oracle)
            if error > tolerance(case.dtype):
                raise MismatchError(
                    f"{case.name} {case.describe()}: {name} differs from eager PyTorch in {where} "
                    f"by {error:.1e}, over the {tolerance(case.dtype):.1e} allowed, so it was not "
                    "timed. `tsfast check` tests each back end on this machine."
                )
