"""Run a layer and its fused version side by side, and report the first difference."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn

from ..._compat import own_buffers
from .. import routing
from ..graph.calls import tensors_in
from . import sandbox
from .base import Adapter

# Training mode, and a factor on the random parameters. Both signs expose an abs() or a clamp;
# tiny values expose an epsilon that is added to a parameter.
_SETUPS = ((False, 1.0), (True, -1.0), (False, 1e-6))

# Far above the rounding of float64, and below what float32 can resolve.
_TOLERANCES = {"rtol": 1e-8, "atol": 1e-9}
_MODULE_ATTRIBUTES = frozenset(vars(nn.Module()))

Observations = dict[str, Any]


class _ProbeFailed(Exception):
    """A probe gave no result to compare. The message is for the user."""


def find_difference(module: nn.Module, adapter: Adapter) -> str | None:
    """Say how the adapter differs from the layer, or None. Only copies of the layer ever run."""
    for training, scale in _SETUPS:
        try:
            expected = _observe(module, adapter, training, scale, fused=False)
            actual = _observe(module, adapter, training, scale, fused=True)
        except _ProbeFailed as error:
            return str(error)
        for own_call, fused_call in zip(expected, actual, strict=True):
            for label in {**own_call, **fused_call}:
                pair = own_call.get(label, ...), fused_call.get(label, ...)
                if not _same(*pair):
                    mode = " in training mode" if training else ""
                    return f"the probe found a difference in {label}{mode}"
    return None


def _observe(
    module: nn.Module, adapter: Adapter, training: bool, scale: float, *, fused: bool
) -> list[Observations]:
    sandbox.reseed(0)
    try:
        layer = sandbox.scrambled_copy(module, scale)
        routing.unroute(layer)
    except Exception as error:
        raise _ProbeFailed("it cannot be copied, so it could not be checked") from error
    try:
        calls = list(_observe_calls(layer.train(training), adapter, fused))
    except Exception as error:  # The user's code may raise anything on a made-up input.
        culprit = "its adapter failed on" if fused else "its own code does not accept"
        cause = ": ".join([type(error).__name__, *str(error).splitlines()[:1]])
        raise _ProbeFailed(f"{culprit} the probe ({cause})") from error
    if fused and not any(served for _, served in calls):
        raise _ProbeFailed("its adapter served none of its probes")
    return [seen for seen, _ in calls]


def _observe_calls(
    layer: nn.Module, adapter: Adapter, fused: bool
) -> Iterator[tuple[Observations, bool]]:
    sources: dict[str, Tensor] = {f"`{name}`": p for name, p in layer.named_parameters()}
    for call, given in enumerate(adapter.probes(layer)):
        arguments = [_tracked(argument) for argument in given]
        for index, argument in enumerate(arguments):
            if isinstance(argument, Tensor) and argument.requires_grad:
                sources[f"input {index} of call {call}"] = argument
        # Autograd forbids writing to a leaf, and a layer's writes to its input must be seen.
        arguments = [a.clone() if isinstance(a, Tensor) else a for a in arguments]
        output = adapter.forward(layer, *arguments) if fused else NotImplemented
        served = output is not NotImplemented
        if not served:
            output = layer.forward(*arguments)

        seen = {"the output": output, **_state(layer), "what it does to its input": arguments}
        gradients = _gradients(tensors_in(list(seen.values())), sources)
        seen = {label: _snapshot(value) for label, value in seen.items()}
        seen["the output's memory layout"] = [_layout(tensor) for tensor in tensors_in(output)]
        yield {**seen, **gradients, "its use of random numbers": sandbox.next_draws()}, served


def _tracked(argument: Any) -> Any:
    if isinstance(argument, Tensor) and argument.is_floating_point():
        return argument.detach().to("cpu", torch.float64).requires_grad_()
    return argument


def _state(layer: nn.Module) -> Observations:
    state = {f"`{name}`": tensor for name, tensor in layer.state_dict(keep_vars=True).items()}
    for path, part in layer.named_modules():
        attributes = [item for item in vars(part).items() if item[0] not in _MODULE_ATTRIBUTES]
        for name, value in (*attributes, *own_buffers(part).items()):
            state[f"`{path}.{name}`" if path else f"`{name}`"] = value
    return state


def _gradients(results: list[Tensor], sources: dict[str, Tensor]) -> Observations:
    results = [result for result in results if result.grad_fn is not None]
    if not results or not sources:
        return {}
    # Weights that depend on the shape alone, so that the order of the results does not matter.
    terms = [r.flatten() @ torch.arange(1, r.numel() + 1, dtype=r.dtype).sin() for r in results]
    gradients = torch.autograd.grad(
        terms, list(sources.values()), retain_graph=True, materialize_grads=True
    )
    return {f"the gradient of {name}": g for name, g in zip(sources, gradients, strict=True)}


def _layout(tensor: Tensor) -> list[int]:
    """Later code may call `.view`, and dropout draws its mask in memory order."""
    return [stride for size, stride in zip(tensor.shape, tensor.stride(), strict=True) if size > 1]


def _snapshot(value: Any) -> Any:
    """Freeze a value as tensors, scalars and tuples, before the next call can change it."""
    if isinstance(value, Tensor):
        return value.detach().clone()
    if isinstance(value, dict):
        return (type(value), *map(_snapshot, value.items()))
    if isinstance(value, list | tuple):
        return (type(value), *map(_snapshot, value))
    return value if isinstance(value, int | float | str | None) else type(value)


def _same(a: Any, b: Any) -> bool:
    if isinstance(a, Tensor) or isinstance(b, Tensor):
        if type(a) is not type(b) or a.shape != b.shape or a.dtype != b.dtype:
            return False
        return torch.allclose(a, b, equal_nan=True, **_TOLERANCES)
    if isinstance(a, tuple) and isinstance(b, tuple):
        return len(a) == len(b) and all(_same(*pair) for pair in zip(a, b, strict=True))
    return a is b or a == b
