"""Under `auto`, each compiled form of a GPU kernel is compared with the reference before it serves.

`samples.py` makes the small call that stands for a form, and `comparison.py` runs it.
"""

import os
import threading
import warnings
from collections.abc import Callable, Hashable, Sequence
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ... import _compat, backends
from . import call_cache, comparison, samples
from .comparison import Call

if TYPE_CHECKING:
    from .registry import Primitive

_lock = threading.Lock()
_faults: dict[Hashable, str | None] = {}
"""For each form that has been checked, what was wrong with it."""


class FirstUse:
    """The checks that the calls of one signature still need. Each raises `KernelError`."""

    def __init__(self, primitive: "Primitive", args: Sequence[Any]) -> None:
        named = dict(zip(primitive.arguments, args, strict=True))
        self._primitive, self._device = primitive, args[0].device
        self._arguments = {name: samples.describe(value) for name, value in named.items()}
        self._wanted = tuple(n for n, value in named.items() if getattr(value, "requires_grad", 0))
        self.is_due = True
        self.checked_grads: set[Hashable] = set()

    def check_forward(self) -> None:
        """Also for when a TF32 flag has changed, which makes new forms of both passes."""
        self.is_due = True
        self.checked_grads.clear()
        if backends.requested() == "auto" and not _compat.in_graph_capture():
            try:
                self._check((), ())
            except backends.KernelError as error:
                # Here, because nothing catches the error of a compiled graph.
                call_cache.give_up(self._arguments["backend"], error, forced=False)
                raise
            self.is_due = False

    def check_backward(self, grads: tuple[Tensor | None, ...]) -> None:
        """For gradients of the outputs that are laid out as these are."""
        key = backends.signature(grads)
        if key not in self.checked_grads and not _compat.in_graph_capture():
            self._check(samples.describe(grads), self._wanted)
            if key is not None:
                self.checked_grads.add(key)

    def _check(self, grads: Sequence[samples.Layout | None], wanted: tuple[str, ...]) -> None:
        if os.environ.get("TSFAST_CHECK_KERNELS") == "0":
            return
        arguments, grads = samples.shrink(self._primitive.name, self._arguments, grads)
        call = Call(self._primitive, arguments, self._device, grads, wanted)
        tf32 = self._primitive.has_products and _allows_tf32(self._primitive.name)
        # No kernel is compiled for a float's value, and some floats follow the batch size.
        values = tuple(v > 0 if isinstance(v, float) else v for v in arguments.values())
        form = self._primitive.name, values, self._device, grads, wanted, tf32
        with _lock:
            if form not in _faults:
                _faults[form] = _try_to_find_fault(call, tf32)
        if fault := _faults[form]:
            raise backends.KernelMismatchError(fault)


def _allows_tf32(primitive: str) -> bool:
    """By the flag of the stock layer that it stands for. The reference obeys that too."""
    flags: Any = torch.backends
    is_convolution = "conv1d" in primitive or "mixer" in primitive
    return (flags.cudnn.conv if is_convolution else flags.cuda.matmul).fp32_precision == "tf32"


def _try_to_find_fault(call: Call, tf32: bool) -> str | None:
    try:
        return _in_new_thread(lambda: _find_fault(call, tf32))
    except backends.KernelError:
        raise
    except Exception as error:  # Such as a lack of memory. That is no evidence against the kernel.
        cause = str(error).partition("\n")[0]
        message = f"tsfast could not check {call.primitive.name}, and runs it unchecked: {cause}"
        warnings.warn(message, RuntimeWarning, stacklevel=1)
        return None


def _in_new_thread(function: Callable[[], str | None]) -> str | None:
    """torch keeps its modes for each thread: autograd's, autocast, hooks, tracers and the rest.

    So a new thread is subject to none of the caller's, and none of them sees what it does.
    """
    results, errors = [], []

    def run() -> None:
        try:
            results.append(function())
        except BaseException as error:
            errors.append(error)

    thread = threading.Thread(target=run, name="tsfast check")
    thread.start()
    thread.join()
    if errors:
        raise errors.pop()
    return results[0]


def _find_fault(call: Call, tf32: bool) -> str | None:
    backend, allowed = call.arguments["backend"], comparison.tolerance(call, tf32)
    # A back end that is named is not checked again. And backward must stay in this thread,
    # because autograd's own thread for the device may be the caller, which is waiting.
    with backends.use_backend(backend), torch.autograd.set_multithreading_enabled(False):
        # One sample can be unlucky, with a value that rounds to the other side of a ReLU's kink.
        for seed in range(2):
            error, where = comparison.largest_error(call, seed)
            if error <= allowed:
                return None
    shown = ", ".join(f"{name}={_show(value)}" for name, value in call.arguments.items())
    grads = f", with gradients {', '.join(map(_show, call.grads))}" if call.grads else ""
    return (
        f"a {backend} kernel differs from the reference: {where} is off by {error:.1e}, over the "
        f"{allowed:.1e} allowed, in {call.primitive.name}({shown}){grads}"
        f"{', with TF32 allowed' if tf32 else ''}. Please report this message, with the file that "
        "`tsfast check --report FILE` writes. TSFAST_CHECK_KERNELS=0 turns this check off"
    )


def _show(value: Any) -> str:
    if not isinstance(value, samples.Layout):
        return str(value)
    dtype = str(value.dtype).removeprefix("torch.")
    return f"<{dtype} {list(value.shape)} strides {list(value.strides)} offset {value.offset}>"
