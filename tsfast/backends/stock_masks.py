"""Draws the mask that torch's dropout would draw on a CPU, packed as a bit for each element.

A mask is int64. Its first element is the lowest bit, and it ends in a spare word, so that a kernel
can read a whole word from any element on.
"""

import functools
import math

import numpy as np
import torch
from torch import Tensor

from .. import _compat
from . import cpu

_PROBE_SEED, _PROBE_COUNTS, _PROBE_RATE = 0x5EED1234, (3, 700, 2500), 0.3


def words_for(count: int) -> int:
    return (count + 63) // 64 + 1


def draw(shape: tuple[int, ...], order: tuple[int, ...], rate: float) -> Tensor:
    """The mask of a tensor that is contiguous once it is permuted by `order`, along its memory.

    It leaves torch's generator where `F.dropout` would.
    """
    if _can_draw_for_torch():
        return _drawn_by_kernel(math.prod(shape), rate, torch.default_generator)
    return _drawn_by_torch(shape, order, rate, torch.default_generator)


def draw_transposed(shape: tuple[int, ...], rate: float) -> Tensor:
    """The mask of a contiguous tensor, drawn as if its last two dimensions were stored swapped."""
    *leading, rows, columns = shape
    drawn = draw((*leading, columns, rows), (), rate)
    mask = torch.empty_like(drawn)
    cpu.kernels().transpose_mask(drawn, math.prod(leading), columns, rows, mask)
    return mask


def _drawn_by_kernel(count: int, rate: float, generator: torch.Generator) -> Tensor:
    mask = torch.empty(words_for(count), dtype=torch.int64, device="cpu")
    cpu.kernels().draw_stock_mask(_compat.generator_address(generator), count, 1 - rate, mask)
    return mask


def _drawn_by_torch(
    shape: tuple[int, ...], order: tuple[int, ...], rate: float, generator: torch.Generator
) -> Tensor:
    order = order or tuple(range(len(shape)))
    kept = torch.empty_permuted(shape, order, dtype=torch.bool, device="cpu")
    kept.bernoulli_(1 - rate, generator=generator)
    packed = np.packbits(kept.permute(order).numpy(), bitorder="little")
    mask = np.zeros(words_for(kept.numel()), np.int64)
    mask.view(np.uint8)[: len(packed)] = packed
    return torch.from_numpy(mask)


@functools.cache
def _can_draw_for_torch() -> bool:
    """Whether the kernel gives torch's bits and leaves its state. On Intel, MKL may draw them."""
    ours, theirs = (torch.Generator().manual_seed(_PROBE_SEED) for _ in range(2))
    address = _compat.generator_address(ours)
    if address is None or not cpu.extension.is_generator_layout(address, _PROBE_SEED):
        return False
    for count in _PROBE_COUNTS:
        expected = _drawn_by_torch((count,), (), _PROBE_RATE, theirs)
        actual = _drawn_by_kernel(count, _PROBE_RATE, ours)
        if not torch.equal(actual[: count // 64], expected[: count // 64]):
            return False
    return torch.equal(ours.get_state(), theirs.get_state())
