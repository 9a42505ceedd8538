"""Chronological splits, scaling, and windows that are views of one tensor."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .series import TimeSeries

# 12, 4 and 4 months of 30 days, by the hour and by the quarter of an hour.
NAMED_SPLITS = {"etth": (8640, 2880, 2880), "ettm": (34560, 11520, 11520)}


class Split(NamedTuple):
    """The rows of each part. A window belongs to the part that holds all its targets."""

    train: range
    validation: range
    test: range


def split_rows(rows: int, split: str | Sequence[float], lookback: int, horizon: int) -> Split:
    """`split` is a name, three fractions, or three row counts. The test part may be empty."""
    sizes = NAMED_SPLITS.get(split, ()) if isinstance(split, str) else tuple(split)
    valid = len(sizes) == 3 and all(0 <= size < math.inf for size in sizes) and all(sizes[:2])
    fractions = valid and math.isclose(sum(sizes), 1)
    if not fractions and not (valid and all(size == int(size) for size in sizes)):
        raise ValueError(
            "split must be three fractions that add up to 1, three row counts, or one of "
            f"{', '.join(NAMED_SPLITS)}, and only the test part may be 0; got {split!r}"
        )
    needs = (lookback + horizon, horizon, horizon if sizes[2] else 0)
    if fractions:
        train, test = int(rows * sizes[0] + 1e-6), int(rows * sizes[2] + 1e-6)
        counts = (train, rows - train - test, test)
    else:
        counts = (int(sizes[0]), int(sizes[1]), int(sizes[2]))
        if sum(counts) > rows:
            raise ValueError(f"split {split!r} needs {sum(counts)} rows, but the data has {rows}")
    for name, count, need in zip(("training", "validation", "test"), counts, needs, strict=True):
        if count < need:
            raise ValueError(
                f"too few rows: the {name} part gets {count} of the {rows}, but needs {need} for "
                f"a lookback of {lookback} and a horizon of {horizon}. Add rows, lower --lookback "
                "or --horizon, or change --split"
            )
    first, second = counts[0], counts[0] + counts[1]
    return Split(range(first), range(first, second), range(second, second + counts[2]))


@dataclass(frozen=True)
class Scaler:
    """Standardises each variable in float64, so that a large level costs no digits."""

    mean: np.ndarray
    std: np.ndarray

    @classmethod
    def fit(cls, series: TimeSeries, rows: range, centre: bool = True) -> "Scaler":
        values = series.values[rows.start : rows.stop]
        for name, empty in zip(series.columns, np.isnan(values).all(axis=0), strict=True):
            if empty:
                raise ValueError(
                    f"column {name!r} has no value in the {len(rows)} training rows: "
                    "leave it out with --columns"
                )
        mean, std = np.nanmean(values, axis=0), np.nanstd(values, axis=0)
        constant = np.nanmin(values, axis=0) == np.nanmax(values, axis=0)
        return cls(mean if centre else np.zeros_like(mean), np.where(constant, 1.0, std))

    def scale(self, values: np.ndarray, device: torch.device) -> Tensor:
        return torch.from_numpy(((values - self.mean) / self.std).astype(np.float32)).to(device)


class Batch(NamedTuple):
    x: Tensor  # [B, lookback, C]
    y: Tensor  # [B, horizon, targets]
    x_mask: Tensor | None
    y_mask: Tensor | None
    start: Tensor  # the row of each window's first target, on the CPU


class Windows:
    """Every window whose targets lie in `rows`; its lookback may reach into earlier rows.

    `data` is `[T, C]` with NaN for missing values. Only the batch asked for is ever copied.
    """

    def __init__(
        self, data: Tensor, rows: range, lookback: int, horizon: int, targets: slice = slice(None)
    ) -> None:
        self.lookback, self.horizon, self.targets, self.rows = lookback, horizon, targets, rows
        self.data = data
        self.starts = range(max(rows.start, lookback), rows.stop - horizon + 1)
        used = data[self.starts.start - lookback : rows.stop]
        self._views = used.unfold(0, lookback + horizon, 1).transpose(1, 2)
        self._has_holes = bool(used.isnan().any())

    def __len__(self) -> int:
        return len(self.starts)

    @property
    def targets_per_window(self) -> int:
        return self.horizon * self.data[0, self.targets].numel()

    def batch(self, indices: Tensor) -> Batch:
        on_device = indices.to(self.data.device, non_blocking=True)
        x = self._views[:, : self.lookback].index_select(0, on_device)
        y = self._views[:, self.lookback :, self.targets].index_select(0, on_device)
        start = indices + self.starts.start
        if not self._has_holes:
            return Batch(x, y, None, None, start)
        x_holes, y_holes = x.isnan(), y.isnan()
        x, y = x.masked_fill_(x_holes, 0), y.masked_fill_(y_holes, 0)
        return Batch(x, y, ~x_holes, ~y_holes, start)
