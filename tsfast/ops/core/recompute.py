"""Lets backward compute a large, cheap output again, so that autograd need not keep it.

Activation checkpointing would run the output's users again too. This runs only the one primitive.
"""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from ... import _compat, backends
from .autograd import Tensors
from .registry import Primitive

Saved = Callable[[], Tensor]  # Gives a tensor back in backward.


class _Saver:
    """Saves each view of an offered output as a recipe, and other tensors as they would be."""

    def __init__(self) -> None:
        self._outer_hooks = _compat.saved_tensors_hooks()
        self._offers: list[tuple[Tensor, int | None, Saved]] = []

    def offer(self, output: Tensor, op: Primitive, tensors: Tensors, settings: Any) -> None:
        inputs = [None if tensor is None else self.save(tensor) for tensor in tensors]

        @functools.cache  # Until the last user's saved tensors are released.
        @torch.no_grad()
        def again() -> Tensor:
            results = op(*[None if saved is None else saved() for saved in inputs], *settings)
            return results if isinstance(results, Tensor) else results[0]

        self._offers.append((output, _compat.version(output), again))

    def save(self, tensor: Tensor) -> Saved:
        for output, version, again in self._offers:
            if _is_view_of(tensor, output) and _compat.version(output) == version:
                layout = tensor.shape, tensor.stride(), tensor.storage_offset()
                return functools.partial(_view, again, layout)
        if self._outer_hooks is None:
            return functools.partial(_unchanged, tensor.detach(), _compat.version(tensor))
        pack, unpack = self._outer_hooks
        return functools.partial(unpack, pack(tensor))

    def close(self) -> None:
        self._offers.clear()


def _is_view_of(tensor: Tensor, output: Tensor) -> bool:
    return (
        backends.is_plain(tensor)
        and tensor.dtype == output.dtype
        and not tensor.is_neg()
        and tensor.untyped_storage() is output.untyped_storage()
    )


def _view(again: Saved, layout: Any) -> Tensor:
    return again().as_strided(*layout)


def _unchanged(tensor: Tensor, version: int | None) -> Tensor:
    """Autograd leaves this check to the hooks, if there are any."""
    if _compat.version(tensor) != version:
        raise RuntimeError(
            f"A tensor of shape {list(tensor.shape)} that backward needs has been modified by an "
            "inplace operation: call backward first, or modify a clone."
        )
    return tensor


class _Current(threading.local):
    saver: _Saver | None = None


_current = _Current()


def is_possible() -> bool:
    """A compiler decides for itself what to save, and torch.func forbids saved-tensor hooks.

    Dispatch modes have no say: a checkpointed forward pass must save the same tensors both times.
    """
    return (
        not torch.compiler.is_compiling()
        and torch.is_grad_enabled()
        and not torch.is_inference_mode_enabled()
        and not backends.transform_in_effect()
        and _compat.can_nest_saved_tensors_hooks()
    )


@contextlib.contextmanager
def instead_of_saving() -> Iterator[None]:
    """Outputs that are offered in this block, and saved in it, are recomputed in backward."""
    saver, outer = _Saver(), _current.saver
    _current.saver = saver
    try:
        with torch.autograd.graph.saved_tensors_hooks(saver.save, lambda saved: saved()):
            yield
    finally:
        _current.saver = outer
        saver.close()  # The graph may refer to the hooks, and so to the saver.


def is_open() -> bool:
    """Whether an offer could be taken up."""
    return _current.saver is not None


def offer(output: Tensor, op: Primitive, tensors: Tensors, settings: tuple[Any, ...]) -> None:
    """`output` is the first result of `op(*tensors, *settings)`, which repeats bit for bit."""
    if _current.saver is None or torch.compiler.is_compiling() or not backends.is_plain(output):
        return
    if not any(tensor is not None and tensor.is_inference() for tensor in tensors):
        _current.saver.offer(output, op, tensors, settings)
