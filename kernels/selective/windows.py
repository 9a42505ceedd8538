"""The operands that the losses' kernels share."""

from typing import Any, NamedTuple

import triton
import triton.language as tl

from ..common.memory import View
from ..common.series import Chunk, Series, read


class Windows(NamedTuple):
    prediction: View
    target: View
    mask: View


@triton.jit
def error_of(windows: Windows, series: Series, chunk: Chunk) -> tl.tensor:
    return read(windows.prediction, series, chunk) - read(windows.target, series, chunk)


def flattened(*tensors: Any) -> tuple[Any, ...]:
    """Dense operands as one long batch of short series, which leaves no padding in a tile.

    Triton loads vectors where it knows a length to be a multiple of 16. That must hold for one
    window, or a new batch size would need a new kernel.
    """
    if not all(tensor is None or tensor.is_contiguous() for tensor in tensors):
        return tensors
    _, horizon, variables = tensors[0].shape
    length = 1 if horizon * variables % 16 else 16
    return tuple(None if tensor is None else tensor.view(-1, length, 1) for tensor in tensors)
