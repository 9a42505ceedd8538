"""Enters a user's function in a case, with the stock form's parameters as its arguments."""

import contextlib
import copy
import inspect
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from ..passes import forward, leaves
from ..workloads import Workload
from .calling import blaming

_INPUTS = {
    "masked_mse": ("prediction", "target", "mask"),
    "selective": ("prediction", "target", "start", "estimate"),
}
# What the result depends on, beside the inputs and the parameters.
_STATE = {"revin_denorm": ("mean", "stdev"), "selective": ("uncertain",)}
_EVAL_STATE = "running_mean", "running_var"


def _operands(workload: Workload, module: nn.Module) -> list[tuple[str, Tensor]]:
    """The function's positional arguments, with their names."""
    case = workload.case
    found = list(zip(_INPUTS.get(case.op, ("x",)), workload.inputs, strict=False))
    state = _STATE.get(case.op, ()) + (() if case.training else _EVAL_STATE)
    for part in module.modules():
        names = [*dict(part.named_parameters(recurse=False)), *state]
        layer = type(part).__name__
        found += [(f"{layer}.{name}", getattr(part, name)) for name in names if hasattr(part, name)]
    return found


def _keywords(workload: Workload) -> dict[str, Any]:
    return {name: value for name, value in workload.case.settings.items() if name != "input_grad"}


def convention(workload: Workload) -> str:
    """How a function for this case is called."""
    operands = _operands(workload, workload.modules["eager"])
    tensors = ", ".join(f"{name} {list(tensor.shape)}" for name, tensor in operands)
    settings = ", ".join(f"{name}={value}" for name, value in _keywords(workload).items())
    return f"It gets ({tensors}) by position, and those that it names of {settings}."


def specification(workload: Workload) -> str:
    """Where the stock form is, that a function must agree with."""
    eager = workload.modules["eager"]
    code = getattr(eager, "function", eager.forward).__code__
    return f"It must agree with {code.co_filename}, line {code.co_firstlineno}."


def as_contender(function: Callable[..., Any], workload: Workload) -> nn.Module:
    """A module with the stock form's state, which calls `function`. It has been tried once."""
    if workload.case.op == "step":
        raise ValueError(
            "the step case is a whole model, and takes no rival: time yours by --model"
        )
    module = copy.deepcopy(workload.modules["eager"])
    tensors = [tensor for _, tensor in _operands(workload, module)]
    keywords = {}
    with contextlib.suppress(ValueError, TypeError):  # A compiled function may have no signature.
        named = list(inspect.signature(function).parameters)
        keywords = {name: value for name, value in _keywords(workload).items() if name in named}
    module.forward = lambda *_: function(*tensors, **keywords)
    try:
        _try_once(workload, module, tensors)
    except ValueError as error:
        raise type(error)(f"{workload.case.name}: {error}. {convention(workload)}") from error
    return module


def _try_once(workload: Workload, module: nn.Module, tensors: list[Tensor]) -> None:
    before = [tensor.detach().clone() for tensor in tensors]
    with blaming("your function"):
        output = forward(workload, module)
    if not isinstance(output, Tensor):
        raise ValueError(f"your function returned a {type(output).__name__}, not one tensor")
    if not all(map(torch.equal, tensors, before)):
        raise ValueError("your function changed an argument in place, which the others still need")
    with torch.no_grad():
        expected = copy.deepcopy(workload.modules["eager"])(*workload.inputs).shape
    if output.shape != expected:
        raise ValueError(f"your function returned shape {list(output.shape)}, not {list(expected)}")
    if workload.case.training and not output.requires_grad:
        raise ValueError(
            "your function's result has no gradient: make it a torch.autograd.Function, or time "
            "the forward pass alone with --mode eval"
        )
    if workload.case.training:
        with blaming("your function's backward pass"):
            wanted = list(leaves(workload, module).values())
            torch.autograd.grad(output, wanted, torch.ones_like(output), allow_unused=True)
