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


class Unlike(Exception):
    """No correction could make the replacement pass for the stock calls."""


class Layout(NamedTuple):
    """A dtype, and the order of the dimensions in memory. Later dropout draws in that order."""

    dtype: torch.dtype
    order: tuple[int, ...]

    def holds(self, tensor: Tensor) -> bool:
        return tensor.dtype == self.dtype and tensor.permute(self.order).is_contiguous()

    def copy_of(self, tensor: Tensor) -> Tensor:
        like = torch.empty_permuted(
            tensor.shape, self.order, dtype=self.dtype, device=tensor.device
        )
        return like.copy_(tensor)


def layout_of(tensor: Tensor) -> Layout:
    """Of two dimensions with one stride, that of size 1 is the inner."""
    sizes, strides = tensor.shape, tensor.stride()
    order = sorted(range(tensor.dim()), key=lambda dim: (-strides[dim], sizes[dim] == 1))
    return Layout(tensor.dtype, tuple(order))


class Corrections(NamedTuple):
    """What it takes for the replacement to pass for the stock calls."""

    cloned_inputs: tuple[int, ...]
    copied_outputs: tuple[tuple[int, Layout], ...]


@dataclass
class _Saved:
    address: int


class _Run(NamedTuple):
    outputs: Sequence[Tensor]
    kept: set[int]  # The places, among the inputs and then the outputs, that backward needs.


def _stand_in(given: Any, is_written: bool) -> Any:
    if not isinstance(given, Tensor):
        return given
    if given.is_inference() and torch.is_grad_enabled():  # Autograd refuses to keep one.
        return given.clone()
    twin = given.detach().requires_grad_(given.requires_grad)
    return twin.clone() if is_written else twin


def _observe(function: Callable[..., Any], inputs: Sequence[Any], written: Collection[int]) -> _Run:
    twins = [_stand_in(given, place in written) for place, given in enumerate(inputs)]
    saved: list[weakref.ref[_Saved]] = []

    def pack(tensor: Tensor) -> _Saved:
        note = _Saved(tensor.untyped_storage().data_ptr())
        saved.append(weakref.ref(note))
        return note

    with torch.autograd.graph.saved_tensors_hooks(pack, lambda _: torch.empty(0)):
        outputs = function(*twins)
    # What was saved for a value that is then detached has already been let go.
    memory = {note.address for reference in saved if (note := reference())}
    kept = {
        place
        for place, tensor in enumerate((*twins, *outputs))
        if isinstance(tensor, Tensor) and tensor.untyped_storage().data_ptr() in memory
    }
    return _Run(outputs, kept)


def compare(
    stock: Callable[..., Any],
    fused: Callable[..., Any],
    inputs: Sequence[Any],
    written: Collection[int],
    exposed: Collection[int],
) -> Corrections:
    """Neither the inputs nor any generator changes.

    `written` has the places of the inputs that the stock calls change. `exposed` has those, among
    the inputs and then the outputs, that someone may overwrite before the backward pass.
    """
    gpus = list({given.device for given in inputs if isinstance(given, Tensor) and given.is_cuda})
    with torch.random.fork_rng(gpus):
        expected, actual = _observe(stock, inputs, written), _observe(fused, inputs, written)
    at_risk = (actual.kept - expected.kept).intersection(exposed) | actual.kept.intersection(
        written
    )
    copied = []
    for place, (theirs, ours) in enumerate(zip(expected.outputs, actual.outputs, strict=True)):
        layout = layout_of(theirs)
        if theirs.dtype not in STORAGE_DTYPES or not layout.holds(theirs):
            raise Unlike("its result has a dtype or a layout that no kernel gives")
        if (theirs.shape, theirs.requires_grad) != (ours.shape, ours.requires_grad):
            raise Unlike("the kernel's result would have another shape, or other gradients")
        if not layout.holds(ours) or len(inputs) + place in at_risk:
            copied.append((place, layout))
    return Corrections(tuple(place for place in at_risk if place < len(inputs)), tuple(copied))
