"""Runs a pattern's stock calls and its replacement once each, to see what a caller could tell.

Fake tensors would not do: they can have other strides than the real operators give, and they do
not say what autograd keeps.
"""

import weakref
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...backends import STORAGE_DTYPES


class Uncorrectable(Exception):
    """The replacement differs from the stock calls in a way that no copy would hide."""


class Layout(NamedTuple):
    """A dtype, and the order of the dimensions in memory. Later dropout draws in that order."""

    dtype: torch.dtype
    order: tuple[int, ...]

    def holds(self, tensor: Tensor) -> bool:
        return tensor.dtype == self.dtype and tensor.permute(self.order).is_contiguous()

    def copy_of(self, tensor: Tensor) -> Tensor:
        out = torch.empty_permuted(tensor.shape, self.order, dtype=self.dtype, device=tensor.device)
        return out.copy_(tensor)


def layout_of(tensor: Tensor) -> Layout:
    """Of two dimensions with one stride, that of size 1 is the inner."""
    sizes, strides = tensor.shape, tensor.stride()
    order = sorted(range(tensor.dim()), key=lambda dim: (-strides[dim], sizes[dim] == 1))
    return Layout(tensor.dtype, tuple(order))


class Corrections(NamedTuple):
    """The copies, by index, that hide how the replacement differs from the stock calls."""

    cloned_inputs: tuple[int, ...]
    copied_outputs: tuple[tuple[int, Layout], ...]


@dataclass
class _Saved:
    """What autograd holds in place of a tensor. It lives as long as backward needs that."""

    storage: torch.UntypedStorage  # Held, or a later tensor could be given the same address.


class _Run(NamedTuple):
    outputs: Sequence[Tensor]
    kept: set[int]  # The indices, among the inputs and then the outputs, that backward needs.


def _stand_in(given: Any, is_written: bool) -> Any:
    if not isinstance(given, Tensor):
        return given
    if given.is_inference() and torch.is_grad_enabled():  # Autograd refuses to keep one.
        return given.clone()
    detached = given.detach().requires_grad_(given.requires_grad)
    return detached.clone() if is_written else detached


def _observe(function: Callable[..., Any], inputs: Sequence[Any], written: Collection[int]) -> _Run:
    stand_ins = [_stand_in(given, index in written) for index, given in enumerate(inputs)]
    saved: list[weakref.ref[_Saved]] = []

    def pack(tensor: Tensor) -> _Saved:
        note = _Saved(tensor.untyped_storage())
        saved.append(weakref.ref(note))
        return note

    with torch.autograd.graph.saved_tensors_hooks(pack, lambda _: torch.empty(0)):
        outputs = function(*stand_ins)
    # By now, autograd has freed what it saved for any value that was then detached.
    memory = {note.storage.data_ptr() for reference in saved if (note := reference())}
    kept = {
        index
        for index, tensor in enumerate((*stand_ins, *outputs))
        if isinstance(tensor, Tensor) and tensor.untyped_storage().data_ptr() in memory
    }
    return _Run(outputs, kept)


def find_corrections(
    stock: Callable[..., Any],
    fused: Callable[..., Any],
    inputs: Sequence[Any],
    written: Collection[int],
    overwritable: Collection[int],
) -> Corrections:
    """Run both versions and compare them. Neither the inputs nor any random generator changes.

    `written` has the indices of the inputs that the stock calls change. `overwritable` has those,
    among the inputs and then the outputs, that someone may overwrite before the backward pass.
    """
    gpus = list({given.device for given in inputs if isinstance(given, Tensor) and given.is_cuda})
    with torch.random.fork_rng(gpus):
        expected, actual = _observe(stock, inputs, written), _observe(fused, inputs, written)
    # What backward needs, but may no longer find: those must be copies.
    at_risk = (actual.kept - expected.kept).intersection(overwritable)
    at_risk |= actual.kept.intersection(written)
    copied = []
    for index, (theirs, ours) in enumerate(zip(expected.outputs, actual.outputs, strict=True)):
        layout = layout_of(theirs)
        if theirs.dtype not in STORAGE_DTYPES or not layout.holds(theirs):
            raise Uncorrectable("its result has a dtype or a layout that no kernel gives")
        if (theirs.shape, theirs.requires_grad) != (ours.shape, ours.requires_grad):
            raise Uncorrectable("the kernel's result would have another shape, or other gradients")
        if not layout.holds(ours) or len(inputs) + index in at_risk:
            copied.append((index, layout))
    return Corrections(tuple(index for index in at_risk if index < len(inputs)), tuple(copied))
