"""Runs a kernel and the reference on one made-up call, and says where they differ."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from . import samples
from .samples import Layout

if TYPE_CHECKING:
    from .registry import Primitive


class Call(NamedTuple):
    """A primitive's call, with layouts in place of its tensors.

    If `grads` has the outputs' gradients, backward runs too, for the arguments named in `wanted`.
    """

    primitive: "Primitive"
    arguments: Mapping[str, Any]
    device: torch.device
    grads: Sequence[Layout | None]
    wanted: Sequence[str]


def tolerance(call: Call, tf32: bool) -> float:
    """Half the digits of the call's narrowest type. TF32 has those of float16."""
    dtypes = {torch.float16 if tf32 else torch.float32, torch.get_default_dtype()}
    for value in (*call.arguments.values(), *call.grads):
        dtype = value.dtype if isinstance(value, Layout) else value
        if isinstance(dtype, torch.dtype) and dtype.is_floating_point:
            dtypes.add(dtype)
    return math.sqrt(max(torch.finfo(dtype).eps for dtype in dtypes))


def largest_error(call: Call, seed: int) -> tuple[float, str]:
    """The largest error of an element, relative to its tensor's size, and that tensor's name."""
    # Twice, because a plan's first call records its launches and all later ones replay them.
    runs = [_errors(call, torch.Generator().manual_seed(seed)) for _ in range(2)]
    return max(map(max, runs))


def _errors(call: Call, generator: torch.Generator) -> Iterator[tuple[float, str]]:
    primitive, device = call.primitive, call.device
    ours = {name: samples.make(name, v, device, generator) for name, v in call.arguments.items()}
    theirs = {name: _wide_copy(value) for name, value in ours.items()}
    for name in call.wanted:
        ours[name].requires_grad_()
        theirs[name].requires_grad_()

    found = _as_tuple((primitive.differentiable or primitive)(*ours.values()))
    expected = _reference(primitive, tuple(theirs.values()), found)
    for index, (output, truth) in enumerate(zip(found, expected, strict=False)):
        if output is not None and truth is not None:
            yield _error(output, truth), f"output {index}"
    for name in primitive.mutates:
        if ours[name] is not None:
            yield _error(ours[name], theirs[name]), name
    if not call.grads:
        return

    size = next(iter(ours.values())).numel()
    grads = [samples.make("gradient", layout, device, generator) for layout in call.grads]
    if found[0].dim() == 0 and grads[0] is not None:
        grads[0].fill_(size / 2)  # Or a mean's gradients would be too small to tell from 0.
    our_grads = _gradients(found, [ours[name] for name in call.wanted], grads)
    wide_grads = [_wide_copy(grad) for grad in grads]
    their_grads = _gradients(expected, [theirs[name] for name in call.wanted], wide_grads)
    for name, grad, truth in zip(call.wanted, our_grads, their_grads, strict=True):
        # A parameter's gradient is a sum, which may cancel and leave its terms' rounding.
        terms = max(1, size / grad.numel())
        yield _error(grad, truth, math.sqrt(terms)), f"the gradient of {name}"


def _wide_copy(value: Any) -> Any:
    if not isinstance(value, Tensor):
        return value
    dtype = torch.float32 if value.is_floating_point() else value.dtype
    return value.to(dtype, memory_format=torch.contiguous_format, copy=True)


def _as_tuple(result: Any) -> tuple[Any, ...]:
    return result if isinstance(result, tuple) else (result,)


def _reference(primitive: "Primitive", args: tuple[Any, ...], found: tuple[Any, ...]) -> Any:
    """The outputs that the primitive's own reference gives, and the rest from `unfused`."""
    known = _as_tuple(primitive.reference(*args)) if primitive.reference else (None,) * len(found)
    if primitive.differentiable is None or known[0] is not None:
        return known
    outputs = tuple(ours if one is None else one for ours, one in zip(found, known, strict=True))
    unfused = primitive.differentiable.unfused_outputs(args, outputs)
    return *unfused, *known[len(unfused) :]


def _gradients(outputs: Sequence[Any], inputs: list[Tensor], grads: list[Any]) -> Sequence[Tensor]:
    reached = [i for i, grad in enumerate(grads) if grad is not None and outputs[i].requires_grad]
    if not reached:
        return [torch.zeros_like(one) for one in inputs]
    given = [grads[i].to(outputs[i].dtype) for i in reached]
    return torch.autograd.grad([outputs[i] for i in reached], inputs, given, materialize_grads=True)


@torch.no_grad()
def _error(found: Tensor, expected: Tensor, least_size: float = 1.0) -> float:
    """The inputs are near 1, so a result that is far smaller is what a cancellation left."""
    expected = expected.to(found.dtype)
    if not found.is_floating_point():
        return 0.0 if torch.equal(found, expected) else math.inf
    defined = expected.isfinite()
    truth = torch.where(defined, expected.float(), 0)
    error = (torch.where(defined, found.float(), 0) - truth).abs().max().item()
    return math.inf if math.isnan(error) else error / max(truth.abs().max().item(), least_size)
