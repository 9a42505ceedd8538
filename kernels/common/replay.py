"""Repeats an entry point's launches without its host code, and without Triton's binding.

Triton works out each argument's type and alignment at every launch, which takes many times as long
as the launch. For calls of one signature only the addresses change, so the first is recorded.
"""

import copy
import inspect
from collections.abc import Callable, Sequence
from typing import Any

import torch
import triton
from torch import Tensor

from . import launch
from .internals import LAUNCH_HOOKS
from .launch import Recording

Replay = Callable[..., bool]
"""Takes the entry point's arguments. False, with nothing launched, if a TF32 flag has changed."""
Allocator = Callable[..., Tensor]
"""Takes a shape, strides and a dtype, and allocates on the arguments' device."""

_SCRATCH_ALIGNMENT = 512

# Generated for each recording: a loop over the nested arguments would cost more than the launch.
# The scratch memory is dropped while kernels may run: torch reuses it only later in this stream.
_SOURCE = """
def replay({arguments}):
    if {changed_flags}:
        return False
    if hooks:
        return fallback({arguments})
    {addresses}
    stream = current_stream(device)
    if current_device() == device:
        {launches}
    else:
        with make_current(device):
            {launches}
    return True
"""


class _Unrepeatable(Exception):
    """A kernel needs memory that is no part of one argument, or of the scratch memory."""


class _Source:
    """An expression in the generated code. Not a number, so a launcher cannot compute with it."""

    def __init__(self, text: str) -> None:
        self.text = text


def _span(tensor: Tensor) -> int:
    steps = zip(tensor.shape, tensor.stride(), strict=True)
    return (1 + sum((size - 1) * stride for size, stride in steps)) * tensor.element_size()


def _holds_tensor(value: Any) -> bool:
    return any(map(_holds_tensor, value)) if isinstance(value, tuple) else torch.is_tensor(value)


def _in_order(kernel: Any, args: Sequence[Any], options: dict[str, Any]) -> tuple[Any, ...]:
    """A value for each of the kernel's parameters."""
    signature = inspect.signature(kernel.fn)
    named = {name: value for name, value in options.items() if name in signature.parameters}
    bound = signature.bind(*args, **named)
    bound.apply_defaults()
    return bound.args


class _Writer:
    """Writes a replay. Its source holds only names and offsets; `names` has what they stand for."""

    def __init__(self, args: Sequence[Any], recording: Recording, allocate: Allocator) -> None:
        driver = triton.runtime.driver.active
        self.names: dict[str, Any] = {
            "hooks": LAUNCH_HOOKS,
            "current_device": driver.get_current_device,
            "make_current": torch.cuda.device,
            "current_stream": driver.get_current_stream,
            "device": driver.get_current_device(),
            "allows_tf32": launch.allows_tf32,
            "allocate": allocate,
            "uint8": torch.uint8,
            # Kept alive, because a module unloads when it is released.
            "modules": [compiled for _, compiled, *_ in recording.launches],
        }
        given = {i: arg for i, arg in enumerate(args) if isinstance(arg, Tensor)}
        self._bases = [(tensor, f"p{i}") for i, tensor in given.items()]
        addresses = [f"p{i} = a{i}.data_ptr()" for i in given]
        size = 0
        for tensor in recording.scratch:
            self._bases.append((tensor, f"scratch + {size}"))
            size += launch.ceil_div(tensor.nbytes, _SCRATCH_ALIGNMENT) * _SCRATCH_ALIGNMENT
        if recording.scratch:
            addresses.append(f"kept = allocate(({size},), (1,), uint8)")
            addresses.append("scratch = kept.data_ptr()")
        changed = [f"allows_tf32({flag}) != {value}" for flag, value in recording.tf32.items()]
        self.source = _SOURCE.format(
            arguments=", ".join(f"a{i}" for i in range(len(args))),
            changed_flags=" or ".join(changed) if changed else "False",
            addresses="; ".join(addresses),
            launches="; ".join(self._launch(*one) for one in recording.launches),
        )

    def _launch(self, kernel: Any, compiled: Any, programs: int, args: Any, options: Any) -> str:
        """The call of the launcher's C function, as captured from a copy of the launcher."""
        calls: list[tuple[Any, ...]] = []
        launcher = copy.copy(compiled.run)
        start, launcher.launch = launcher.launch, lambda *values: calls.append(values)
        where = _Source(f"{programs:d}"), 1, 1, _Source("stream")
        handles = compiled.function, compiled.packed_metadata, None, None, None
        launcher(*where, *handles, *_in_order(kernel, args, options))
        (values,) = calls
        return f"{self._value(start)}({', '.join(map(self._value, values))})"

    def _value(self, value: Any) -> str:
        if isinstance(value, _Source):
            return value.text
        if isinstance(value, Tensor):
            return self._address(value)
        if _holds_tensor(value):
            return f"({', '.join(map(self._value, value))},)"
        name = f"c{len(self.names)}"
        self.names[name] = value
        return name

    def _address(self, tensor: Tensor) -> str:
        for other, base in self._bases:
            if other is tensor:
                return base
        views = [
            f"{base} + {offset}"
            for other, base in self._bases
            if 0 <= (offset := tensor.data_ptr() - other.data_ptr()) < _span(other)
        ]
        if len(views) != 1:
            raise _Unrepeatable
        return views[0]


def record(
    entry_point: Callable[..., None], args: Sequence[Any], allocate: Allocator
) -> Replay | None:
    """Calls `entry_point(*args)`. The replay serves the same shapes, strides and alignments."""
    # Arguments that are one tensor in this call may differ in the next, so each gets an object.
    distinct = [arg.detach() if isinstance(arg, Tensor) else arg for arg in args]
    with launch.recording() as recording:
        entry_point(*distinct)
    if launch.INTERPRETED or LAUNCH_HOOKS is None or not recording.launches:
        return None
    if any(compiled is None for _, compiled, *_ in recording.launches):
        return None
    try:
        with torch.cuda.device_of(args[0]):
            writer = _Writer(distinct, recording, allocate)
    except (_Unrepeatable, AttributeError, TypeError, ValueError):
        return None

    def fallback(*args: Any) -> bool:
        entry_point(*args)
        return True

    names = {**writer.names, "fallback": fallback}
    exec(writer.source, names)
    return names.pop("replay")
