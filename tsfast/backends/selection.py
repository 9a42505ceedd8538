"""The one place that decides which back end serves a call."""

import contextlib
import os
import threading
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.compiler import is_dynamo_compiling

from .. import _compat
from . import cpu, cuda, triton
from .errors import BackendError, KernelCompileError, KernelError

FUSED: dict[str, Any] = {"cpu": cpu, "triton": triton, "cuda": cuda}
NAMES = ("auto", "reference", *FUSED)

_PREFERRED = {"cpu": ("cpu",), "cuda": ("triton", "cuda")}
STORAGE_DTYPES = (torch.float32, torch.bfloat16, torch.float16)
PLAIN_TYPES = (Tensor, torch.nn.Parameter)

_given_up: dict[str, str] = {}
_warned: set[str] = set()
_warning_lock = threading.Lock()


def _validated(name: str, source: str) -> str:
    if name not in NAMES:
        raise ValueError(f"{source} names no back end: {name!r}. Use one of {', '.join(NAMES)}.")
    return name


class _Request(threading.local):
    def __init__(self, name: str) -> None:
        self.name, self.is_traced = name, False


_request = _Request(_validated(os.environ.get("TSFAST_BACKEND") or "auto", "TSFAST_BACKEND"))


def requested() -> str:
    """The back end that this thread asks for."""
    return _request.name


@contextlib.contextmanager
def use_backend(name: str) -> Iterator[None]:
    """A context in which this thread's tsfast calls run on one back end, whatever their size.

    Args:
        name: "auto" chooses for each call, and is the default unless `TSFAST_BACKEND` is set.
            "reference" is plain PyTorch. "cpu", "triton" and "cuda" are the fused back ends. An op
            for which that back end has no kernel runs in plain PyTorch.

    Raises:
        ValueError: There is no such back end.
        BackendError: From a call in the context that the named back end cannot serve.

    Examples:
        >>> with tsfast.use_backend("reference"):
        ...     y = tsfast.RevIN(7)(torch.randn(8, 96, 7), "norm")
    """
    previous = _request.name
    _request.name = _validated(name, "use_backend")
    try:
        yield
    finally:
        _request.name = previous


@contextlib.contextmanager
def tracing_for(name: str) -> Iterator[None]:
    """Put this back end's operators in a graph that is being traced with fake tensors."""
    if _request.name == "auto" and name in _given_up:  # It has failed since it was chosen.
        name = "auto"
    previous, _request.is_traced = _request.is_traced, True
    try:
        with use_backend(name):
            yield
    finally:
        _request.is_traced = previous


def is_readable(tensor: Tensor) -> bool:
    """Whether the tensor has a storage, or will have when the graph that is being compiled runs."""
    # Dynamo cannot trace `has_storage`, and `is_compiling` is the slowest of the three.
    return is_dynamo_compiling() or _compat.has_storage(tensor) or torch.compiler.is_compiling()


def is_plain(tensor: Tensor) -> bool:
    """Whether the tensor is nothing but its memory: no subclass, wrapper or sparse layout."""
    return type(tensor) in PLAIN_TYPES and is_readable(tensor)


def transform_in_effect() -> str | None:
    """Why this thread's calls must consist of standard operators, if they must."""
    if _compat.is_exporting() or _compat.is_tracing():
        return "an exported graph holds standard operators only"
    if _compat.in_torch_func() or _compat.in_forward_mode():
        return "torch.func and forward-mode differentiation need standard operators"
    return None


def _needs_reference(tensors: Sequence[Tensor | None], dtype: torch.dtype) -> str | None:
    if dtype not in STORAGE_DTYPES:
        return f"the kernels store float32, bfloat16 and float16, not {dtype}"
    if reason := transform_in_effect():
        return reason
    if _request.is_traced:
        return None
    for tensor in tensors:
        if tensor is not None and not is_plain(tensor):
            return "a tensor subclass or wrapper has no memory that a kernel could read"
    return None


def decide(
    tensors: Sequence[Tensor | None], obstacle: str | None = None, dtype: torch.dtype | None = None
) -> tuple[str, str]:
    """The back end for a call on `tensors`, and the reason.

    The first tensor gives the device and, unless `dtype` does, the precision. `obstacle` is the
    caller's own reason why no kernel applies.
    """
    name = _request.name
    if name == "reference":
        return name, "it was asked for"
    first = tensors[0]
    assert first is not None
    obstacle = obstacle or _needs_reference(tensors, dtype or first.dtype)
    device = first.device
    if name != "auto":
        obstacle = obstacle or FUSED[name].missing or FUSED[name].decline(device)
        if obstacle:
            raise BackendError(
                f"The {name!r} back end cannot serve this call: {obstacle}. "
                "The 'auto' back end would fall back to the reference."
            )
    if obstacle:
        return "reference", obstacle
    if first.numel() == 0:
        return "reference", "an empty input leaves a kernel nothing to do"
    if name != "auto":
        return name, "it was asked for"
    return _preferred(device)


def _ranking(device: torch.device) -> tuple[tuple[str, ...], str]:
    """The back ends for a device, the best first, and why that one is."""
    names = _PREFERRED.get(device.type, ())
    if len(names) < 2:
        return names, "it is the one for this device"
    nvidia = torch.cuda.is_available() and not torch.version.hip
    if nvidia and torch.cuda.get_device_properties(device).major < 8:
        return names[::-1], "current Triton does not support compute capability below 8.0"
    return names, "most of its kernels are as fast as CUDA C++, or faster, in a model of an A100"


def _preferred(device: torch.device) -> tuple[str, str]:
    candidates, why = _ranking(device)
    if not candidates:
        return "reference", f"there are no kernels for {device.type} tensors"
    reasons: list[str] = []
    for name in candidates:
        backend = FUSED[name]
        reason = backend.missing or _given_up.get(name) or backend.decline(device)
        if not reason:
            return name, f"the first choice cannot run: {reasons[0]}" if reasons else why
        reasons.append(reason)
    reason = "; ".join(reasons)
    # A warning would break a compiled graph, and giving up has had its own.
    if not torch.compiler.is_compiling() and not any(name in _given_up for name in candidates):
        warn_once(device.type, f"tsfast runs its slower PyTorch reference: {reason}.")
    return "reference", reason


def choose(
    tensors: Sequence[Tensor | None], obstacle: str | None = None, dtype: torch.dtype | None = None
) -> str:
    """`decide`, without the reason."""
    return decide(tensors, obstacle, dtype)[0]


def give_up(name: str, error: KernelError, forced: bool) -> None:
    """Keep `auto` away from a back end whose kernel failed; re-raise if it was forced."""
    if forced:
        raise error
    reason = str(error)
    if isinstance(error, KernelCompileError):
        reason = f"a {name} kernel did not compile for this GPU ({error})"
    _given_up.setdefault(name, reason)
    warn_once(f"{name} failed", f"tsfast stops using its {name!r} back end: {_given_up[name]}.")


def failures() -> int:
    """How many back ends `auto` has given up. A choice that is kept holds until this changes."""
    return len(_given_up)


def warn_once(subject: str, message: str) -> None:
    with _warning_lock:
        is_new = subject not in _warned
        _warned.add(subject)
    if is_new:
        warnings.warn(message, RuntimeWarning, stacklevel=2)
