"""For filters that slide along rows: long segments, so that a load serves many outputs.

A thread has one segment, and the segments of all samples are numbered in one sequence, so that
rows of any width fill the warps.
"""

from typing import NamedTuple

import triton
import triton.language as tl

from ..common.launch import ceil_div
from ..common.memory import narrow
from .segments import Rows, columns_of, sliding_windows
from .tiles import Coords, in_tensor

THREADS = tl.constexpr(128)


class Cut(NamedTuple):
    """How a row is cut. It stands for a `Tile` in loads."""

    WIDTH: tl.constexpr
    SEGMENT: tl.constexpr
    SEGMENTS: tl.constexpr


def cut(width: int, shortest_row: int) -> Cut:
    """No segment is longer than a row of the call."""
    segment = min(16, 1 << shortest_row.bit_length() - 1)
    return Cut(*map(tl.constexpr, (width, segment, ceil_div(width, segment))))


@triton.jit
def store_vectors(y: Rows, row: Cut, at: Coords, values: tl.tensor) -> None:
    """Each thread stores its own segment. As a whole tile, it would go through shared memory."""
    start = y.data + at.n * y.strides[0] + at.c.to(tl.int64) * y.strides[1]
    columns = columns_of(values)
    for first in tl.static_range(0, row.SEGMENT, y.VECTOR):
        vector = sliding_windows(columns[first : first + y.VECTOR], y.VECTOR)[0]
        w = at.w + (tl.arange(0, y.VECTOR)[None, :] + first)
        vector = narrow(vector, y.data.dtype.element_ty)
        tl.store(start + w.to(tl.int64) * y.strides[2], vector, in_tensor(row, at, w))
