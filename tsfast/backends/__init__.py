"""The implementations of the ops, and the choice among them. Internal to tsfast.

`reference` is plain PyTorch. Each fused back end is a module with:

    missing: str | None             why it cannot run in this installation, and the cure
    decline(device) -> str | None   why it cannot run on that device
    kernels()                       an object with the primitives that `tsfast.ops` describes
    PlanKernels(allocate, check)    on a GPU, those primitives for the calls of one `Plan`; they
                                    call `check()` before a launch if a TF32 flag has changed
"""

from .errors import BackendError, KernelCompileError, KernelError, KernelMismatchError
from .limits import has_kernel, worth_running
from .selection import (
    FUSED,
    NAMES,
    PLAIN_TYPES,
    STORAGE_DTYPES,
    choose,
    decide,
    failures,
    give_up,
    is_plain,
    is_readable,
    requested,
    tracing_for,
    transform_in_effect,
    use_backend,
    warn_once,
)
from .signatures import signature

__all__ = [
    "FUSED",
    "NAMES",
    "PLAIN_TYPES",
    "STORAGE_DTYPES",
    "BackendError",
    "KernelCompileError",
    "KernelError",
    "KernelMismatchError",
    "choose",
    "decide",
    "failures",
    "give_up",
    "has_kernel",
    "is_plain",
    "is_readable",
    "requested",
    "signature",
    "tracing_for",
    "transform_in_effect",
    "use_backend",
    "warn_once",
    "worth_running",
]
