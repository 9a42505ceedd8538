"""Triton's private names, each with a fallback for a release that lacks it."""

import importlib
import os
from typing import Any

import triton


def _find(module: str, path: str, fallback: Any) -> Any:
    try:
        found = importlib.import_module(module)
        for name in path.split("."):
            found = getattr(found, name)
    except (ImportError, AttributeError):
        return fallback
    return found


@triton.constexpr_function
def _unknown_target() -> bool:
    return False


INTERPRETED: bool = _find(
    "triton", "knobs.runtime.interpret", os.environ.get("TRITON_INTERPRET") == "1"
)

InterpreterError = _find(
    "triton.runtime.errors", "InterpreterError", type("InterpreterError", (Exception,), {})
)
"""Without it, the interpreter's errors count as failures to compile."""

is_cuda = _find("triton.language.target_info", "is_cuda", _unknown_target)
"""Without it, kernels do without their inline assembly."""

LAUNCH_HOOKS = _find("triton", "knobs.runtime.launch_enter_hook.calls", None)
"""Those of Triton's profiler. Without them, launches are not replayed."""
