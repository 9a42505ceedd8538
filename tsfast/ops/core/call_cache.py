"""The one cache of checked calls, for every back end.

On small inputs, checking a call, choosing its back end and binding its launches take longer than
its kernels. All of that follows from the call's signature (its settings, and its tensors' shapes,
strides, dtypes, devices and alignments), so it is done once. A primitive's signature leads to its
`Plan`, and the signature of a user's call to a `Recording` of the plans that it comes down to.

Each Python call on the way to a kernel costs over a microsecond, which is why these paths are flat.
"""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.compiler import is_dynamo_compiling

from ... import _compat, backends
from . import recording

Result = TypeVar("Result")

_MOST_ENTRIES = 4096
entries: dict[Hashable, Any] = {}
"""Plans and recordings. None stands for a call that cannot be recorded."""


def keep(key: Hashable, entry: Result) -> Result:
    if len(entries) >= _MOST_ENTRIES:
        clear()
    entries[key] = entry
    return entry


def clear() -> None:
    entries.clear()


def give_up(backend: str, error: backends.KernelError, forced: bool) -> None:
    """`backends.give_up`, after which no cached call may lead `auto` back there."""
    try:
        backends.give_up(backend, error, forced)
    finally:
        clear()


def is_observed() -> bool:
    """Whether a compiler, a dispatch mode or the profiler must see this thread's operators."""
    return is_dynamo_compiling() or _compat.in_dispatch_mode() or _compat.is_profiling()


def call(function: Callable[..., Result], operands: tuple[Any, ...], *settings: Any) -> Result:
    """`function(*operands, *settings)`, which checks a user's call and runs it on a back end.

    `operands` are the call's tensors, or None for those left out. `function` gives a tensor or a
    plain tuple. If its steps (see `recording.step`) account for that, a later call of the same
    signature runs those alone.
    """
    if (
        is_observed()
        or _compat.in_torch_func()
        or _compat.in_forward_mode()
        or _compat.is_tracing()
    ):
        return function(*operands, *settings)
    modes = (
        backends.requested(),
        torch.is_grad_enabled(),
        torch.is_inference_mode_enabled(),
        torch.is_autocast_enabled("cpu") and torch.get_autocast_dtype("cpu"),
        torch.is_autocast_enabled() and torch.get_autocast_dtype("cuda"),
    )
    key = backends.signature((id(function), modes, operands, settings))
    recorded = entries.get(key)
    if recorded is not None:
        try:
            return recorded.replay(operands)
        except backends.KernelError:  # Another precision needs another GPU kernel.
            pass  # `function` knows whether to fall back.
    is_new = key is not None and key not in entries
    if not is_new or _repeats_a_tensor(operands) or not recording.is_constant(settings):
        return function(*operands, *settings)
    failures = backends.failures()
    result, recorded = recording.record(function, operands, settings)
    if failures == backends.failures():  # Or it may hold steps of the back end that failed.
        keep(key, recorded)
    return result


def _repeats_a_tensor(operands: tuple[Any, ...]) -> bool:
    """A recording could not tell which of its places such a tensor had come from."""
    tensors = [id(operand) for operand in operands if isinstance(operand, Tensor)]
    return len(set(tensors)) < len(tensors)
