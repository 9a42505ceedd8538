"""Checks that the contenders compute the same thing."""

import contextlib
import copy
import dataclasses
import math
import statistics
import warnings
from collections.abc import Mapping

import torch
from torch import Tensor, nn

from ..backends import use_backend
from ..nn import PatchEmbed
from . import functional_forms, gpu, rivals
from .cases import Case
from .passes import forward, leaves, noise_like
from .workloads import OWN, Workload

GRADIENT = "the gradient of "
_DROPPING_LAYERS = PatchEmbed, functional_forms.Dropout


class MismatchError(ValueError):
    """Two implementations of one op disagree."""


def tolerance(case: Case) -> float:
    return half_the_digits(case.dtype, case.tf32)


def half_the_digits(dtype: torch.dtype, tf32: bool) -> float:
    """The error allowed. The rivals' losses stop at float32."""
    dtype = torch.float16 if tf32 else dtype  # TF32 has float16's digits.
    return math.sqrt(max(torch.finfo(dtype).eps, torch.finfo(torch.float32).eps))


def _rms(tensor: Tensor) -> float:
    return tensor.double().square().mean().sqrt().item()


def largest_error(found: Mapping[str, Tensor], expected: Mapping[str, Tensor]) -> tuple[float, str]:
    """The largest error, relative to the expected tensor's size, and that tensor's name."""
    sizes = {name: _rms(truth.cpu()) for name, truth in expected.items()}
    # A parameter's gradient is a sum that can cancel, so its size is at least the median one's.
    summed = [name for name in sizes if name.startswith(GRADIENT) and not name.endswith("input")]
    floor = statistics.median_low([sizes[name] for name in summed] or [0])
    errors = []
    for name, truth in expected.items():
        if name not in found or found[name].shape != truth.shape:
            return math.inf, name
        size = max(sizes[name], floor if name in summed else 0, 1e-12)
        error = _rms(found[name].cpu().double() - truth.cpu().double()) / size
        errors.append((math.inf if math.isnan(error) else error, name))
    return max(errors)


def results(workload: Workload, module: nn.Module) -> dict[str, Tensor]:
    """The output and, in training, every gradient."""
    output = forward(workload, module)
    found = {"the output": output.detach()}
    if workload.case.training:
        wanted = leaves(workload, module)
        noise = noise_like(output)
        grads = torch.autograd.grad(output, list(wanted.values()), noise, materialize_grads=True)
        found.update(zip((GRADIENT + name for name in wanted), grads, strict=True))
    return found


def compare(workload: Workload, name: str, oracle: nn.Module) -> tuple[float, str]:
    """`largest_error` of one contender against a float32 copy of `oracle`, on the reference."""
    module, case = workload.modules[name], workload.case
    oracle = copy.deepcopy(oracle).float()
    tokens: list[Tensor] = []
    with contextlib.ExitStack() as stack:
        for part in module.modules():
            drops = part is module if name == OWN else isinstance(part, _DROPPING_LAYERS)
            if drops and part.training and case.dropout:
                hook = part.register_forward_hook(lambda _, x, y: tokens.append(y.detach()))
                stack.enter_context(hook)
        found = results(workload, module)
        if tokens:
            kept = tokens[0] != 0
            dropped = 1 - kept.sum().item() / kept.numel()
            if abs(dropped - case.dropout) > 3 / math.sqrt(kept.numel()):  # 6 sigma or more.
                return math.inf, "the share of tokens dropped"
            _replace_dropout(oracle, kept / (1 - case.dropout))
        widened = dataclasses.replace(workload, inputs=tuple(map(_in_float32, workload.inputs)))
        with use_backend("reference"), gpu.tf32(False):
            expected = results(widened, oracle)
    in_output = largest_error(found, {"the output": expected["the output"]})
    if name == OWN and in_output[0] > tolerance(case):  # That is the fault to mend first.
        return in_output
    if name == "tsfast":
        state = module.state_dict()
        found.update(state)
        expected.update({key: value for key, value in oracle.state_dict().items() if key in state})
    return largest_error(found, expected)


def _replace_dropout(oracle: nn.Module, factors: Tensor) -> None:
    for part in list(oracle.modules()):
        is_whole_op = part is oracle and isinstance(part, nn.Dropout)
        if is_whole_op or isinstance(part, (PatchEmbed, rivals.PatchEmbed)):
            part.eval().register_forward_hook(lambda _, x, y: y * factors)


def _in_float32(value: object) -> object:
    if isinstance(value, Tensor) and value.is_floating_point():
        return value.detach().float().requires_grad_(value.requires_grad)
    return value


def check_values(workload: Workload) -> None:
    """Raise unless tsfast and a user's own kernel agree with the eager rival in float32.

    A stock rival that does not is named, and still timed: its long sums can round that much, and
    to drop it would flatter tsfast. One that draws its own dropout, or rounds every step to half
    precision, is not checked.
    """
    case = workload.case
    comparable = case.dtype.itemsize >= 4 and not (case.training and case.dropout > 0)
    for name in workload.modules:
        if name in ("tsfast", OWN) or (comparable and name != "eager"):
            error, where = compare(workload, name, workload.modules["eager"])
            if error <= tolerance(case):
                continue
            who = "your function" if name == OWN else name
            fault = (
                f"{case.name} {case.describe()}: {who} differs from eager PyTorch in {where} by "
                f"{error:.1e}, over the {tolerance(case):.1e} allowed"
            )
            if name == OWN:
                raise MismatchError(
                    f"{fault}, so it was not timed. `tsfast bench {case.name} --list --details` "
                    "shows its arguments, and the code that it must agree with."
                )
            if name == "tsfast":
                raise MismatchError(
                    f"{fault}, so it was not timed. `tsfast check` tests each back end on this "
                    "machine."
                )
            warnings.warn(f"{fault}. It is timed all the same.", stacklevel=1)
