"""Lets a call that repeats an earlier one go straight to its CPU kernel.

On small inputs, the checks and the choice of back end take longer than the kernel. Their outcome
follows from a call's signature and torch's modes, so it is remembered.
"""

import operator
from collections.abc import Callable
from typing import Any

import torch

from .. import backends
from ..ops.autograd import Differentiable
from ..ops.registry import MOST_SIGNATURES, Tensors, is_observed

Repeat = Callable[[Tensors], Any]

_known: dict[bytes, Repeat] = {}


def find(name: str, operands: Tensors, *options: Any) -> tuple[bytes | None, Repeat | None]:
    """The call's key, if it can have a shortcut, and the shortcut, if it has one yet."""
    if is_observed() or backends.transform_in_effect() or torch.is_autocast_enabled("cpu"):
        return None, None
    key = backends.signature((name, backends.requested(), operands, options))
    return key, None if key is None else _known.get(key)


def call(key: bytes | None, operands: Tensors, op: Differentiable, *arguments: Any) -> Any:
    """`op(*arguments)`. It becomes a shortcut if its only tensors are the caller's `operands`."""
    outputs = op(*arguments)
    # A GPU kernel can fail to compile at any call, and its caller must then fall back.
    if key is None or arguments[-1] != "cpu":
        return outputs
    settings = arguments[len(operands) :]
    if all(map(operator.is_, operands, arguments)) and not any(map(torch.is_tensor, settings)):
        if len(_known) >= MOST_SIGNATURES:
            _known.clear()
        _known[key] = lambda tensors: op.call_directly(tensors + settings)
    return outputs
