"""Sums over the batch without atomics.

A persistent grid has `splits * groups` programs. A *group* is a tile of the result. As in split-K,
each of its *splits* takes a part of the batch and writes one row of partial sums. A second launch
adds the rows in a fixed order, so a result depends on the shapes and the device alone.
"""

from typing import Any, NamedTuple

import triton
import triton.language as tl
from torch import Tensor

from .launch import ceil_div, launch, scratch
from .memory import block

_ROWS, _COLUMNS = 64, 32


class WorkRange(NamedTuple):
    """One program's work: items `first` up to `end` of its group."""

    split: tl.tensor
    group: tl.tensor
    first: tl.tensor
    end: tl.tensor


@triton.jit
def work_range(size: tl.tensor, PER_ITEM: tl.constexpr, groups: tl.tensor) -> WorkRange:
    """Consecutive items go to one program, so that what they share stays in its cache."""
    items = (tl.cast(size, tl.int64) + PER_ITEM - 1) // PER_ITEM
    splits = tl.num_programs(0) // groups
    split = (tl.program_id(0) // groups).to(tl.int64)
    group = (tl.program_id(0) % groups).to(tl.int64)
    return WorkRange(split, group, split * items // splits, (split + 1) * items // splits)


class _Sum(NamedTuple):
    partial: Any
    total: Any
    splits: float
    """Triton specialises an integer in a tuple, and would recompile at 1 or a multiple of 16."""
    rows_per_split: int
    size: int


@triton.jit
def sum_rows(
    partial: tl.tensor, rows: tl.tensor, size: tl.tensor, column: tl.tensor, ROWS: tl.constexpr
) -> tl.tensor:
    """The totals of some columns of a `[rows, size]` array."""
    sums = tl.full((ROWS, column.shape[0]), 0, tl.float32)
    for chunk in range(tl.cdiv(rows, ROWS)):
        row = block(chunk, ROWS)[:, None]
        inside = (row < rows) & (column < size)[None, :]
        sums += tl.load(partial + row * size + column[None, :], inside, other=0.0)
    return tl.sum(sums, 0)


@triton.jit
def _add_rows(job: _Sum, tile: tl.tensor, ROWS: tl.constexpr, COLUMNS: tl.constexpr) -> None:
    column, rows = block(tile, COLUMNS), tl.cast(job.splits, tl.int32) * job.rows_per_split
    total = sum_rows(job.partial, rows, job.size, column, ROWS)
    tl.store(job.total + column, total, column < job.size)


@triton.jit
def add_partials_kernel(jobs: tl.tuple, ROWS: tl.constexpr, COLUMNS: tl.constexpr) -> None:
    tile = tl.program_id(0)
    for i in tl.static_range(len(jobs)):
        tiles = tl.cast((jobs[i].size + COLUMNS - 1) // COLUMNS, tl.int32)
        if (tile >= 0) & (tile < tiles):
            _add_rows(jobs[i], tile, ROWS, COLUMNS)
        tile -= tiles


def new_partials(splits: int, *totals: Tensor) -> list[Tensor]:
    """Room for `splits` rows of each total. The kernel must write every element."""
    return [scratch(total, splits, total.numel()) for total in totals]


def _describe_sum(partial: Tensor, total: Tensor) -> _Sum:
    splits, size = len(partial), total.numel()
    return _Sum(partial, total, float(splits), partial.numel() // (splits * size), size)


def add_partials(partials: Any, totals: Any) -> None:
    """Add up each `[splits, ...]` partial into its total, in one launch. A total may be None."""
    jobs = tuple(
        _describe_sum(partial, total)
        for partial, total in zip(partials, totals, strict=True)
        if total is not None
    )
    programs = sum(ceil_div(job.size, _COLUMNS) for job in jobs)
    launch(add_partials_kernel, programs, jobs, _ROWS, _COLUMNS)
