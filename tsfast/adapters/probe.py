"""Run a layer and its fused version side by side, and report the first difference."""

from typing import Any

import torch
from torch import Tensor, nn

from . import anatomy, sandbox
from .base import Adapter

# Training mode, and a factor on the random parameters. Both signs expose an abs() or a clamp;
# tiny values expose an epsilon that is added to a parameter.
_TRIALS = ((False, 1.0), (True, -1.0), (False, 1e-6))

# Far above float64 rounding, and below what float32 can resolve.
_RTOL, _ATOL = 1e-8, 1e-9

_MODULE_INTERNALS = frozenset(vars(nn.Module()))

Observations = dict[str, Any]


def find_difference(module: nn.Module, adapter: Adapter) -> str | None:
    """Say how the adapter differs from the layer, or None. Only copies of the layer ever run."""
    with sandbox.isolated():
        for training, scale in _TRIALS:
            try:
                expected = _observe(module, adapter, training, scale, fused=False)
            except Exception as error:  # Foreign code on made-up input: anything may come back.
                return f"it could not be probed ({_summary(error)})"
            try:
                actual = _observe(module, adapter, training, scale, fused=True)
            except Exception as error:
                return f"its adapter failed on the probe ({_summary(error)})"
            for own_call, fused_call in zip(expected, actual, strict=True):
                for label in {**own_call, **fused_call}:
                    if not _same(own_call.get(label, ...), fused_call.get(label, ...)):
                        mode = " in training mode" if training else ""
                        return f"the probe found a difference in {label}{mode}"
    return None


def _summary(error: Exception) -> str:
    return ": ".join([type(error).__name__, *str(error).splitlines()[:1]])


def _observe(
    module: nn.Module, adapter: Adapter, training: bool, scale: float, *, fused: bool
) -> list[Observations]:
    sandbox.reseed(0)
    layer = sandbox.scrambled_copy(module, adapter._delegates, scale)
    layer.train(training)
    sources: dict[str, Tensor] = {f"`{name}`": p for name, p in layer.named_parameters()}
    calls, served = [], False
    for index, (method, given) in enumerate(adapter._probe_calls(layer)):
        arguments = [_tracked(argument) for argument in given]
        for place, argument in enumerate(arguments):
            if isinstance(argument, Tensor) and argument.requires_grad:
                sources[f"input {place} of call {index}"] = argument
        # Leaves cannot be written to, and a layer that writes to its input must be found out.
        arguments = [a.clone() if isinstance(a, Tensor) else a for a in arguments]

        output = getattr(adapter, method)(layer, *arguments) if fused else NotImplemented
        served |= output is not NotImplemented
        if output is NotImplemented:
            output = getattr(anatomy.original_class(layer), method)(layer, *arguments)

        seen = {"the output": output, **_state(layer), "what it does to its input": arguments}
        gradients = _gradients(_tensors(list(seen.values())), sources)
        seen = {label: _snapshot(value) for label, value in seen.items()}
        seen["the output's memory layout"] = [_layout(tensor) for tensor in _tensors(output)]
        calls.append({**seen, **gradients, "its use of random numbers": sandbox.next_draws()})
    if fused and not served:
        raise ValueError("it served none of its probes")
    return calls


def _tracked(argument: Any) -> Any:
    if isinstance(argument, Tensor) and argument.is_floating_point():
        return argument.detach().to("cpu", torch.float64).requires_grad_()
    return argument


def _state(layer: nn.Module) -> Observations:
    state = {f"`{name}`": tensor for name, tensor in layer.state_dict(keep_vars=True).items()}
    for path, part in layer.named_modules():
        for name, value in (*vars(part).items(), *part._buffers.items()):
            if name not in _MODULE_INTERNALS:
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


def _tensors(value: Any) -> list[Tensor]:
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, list | tuple):
        return [tensor for item in value for tensor in _tensors(item)]
    return [value] if isinstance(value, Tensor) else []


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
        return torch.allclose(a, b, rtol=_RTOL, atol=_ATOL, equal_nan=True)
    if isinstance(a, tuple) and isinstance(b, tuple):
        return len(a) == len(b) and all(map(_same, a, b))
    return a is b or a == b
