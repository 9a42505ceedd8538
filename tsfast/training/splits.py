"""Splitting each series, in time order, into rows for training, validation and tests."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..tables.series import TimeSeries
from .config import TrainConfig

PARTS = ("training", "validation", "test")
_ADVICE = "Add rows, or leave out --lookback, --horizon and --split to have them fitted"
# 12, 4 and 4 months of 30 days, by the hour and by the quarter of an hour.
NAMED_SPLITS = {"etth": (8640, 2880, 2880), "ettm": (34560, 11520, 11520)}


class Split(NamedTuple):
    """The rows of each part. A window belongs to the part that holds all its targets."""

    train: range
    validation: range
    test: range


class TooShortError(ValueError):
    """A part of the split cannot hold one window."""


def part_sizes(rows: Any, split: str | Sequence[float]) -> tuple[Any, Any, Any]:
    """`split` is a name, three fractions, or three row counts. `rows` may be an array."""
    sizes = NAMED_SPLITS.get(split, ()) if isinstance(split, str) else tuple(split)
    valid = len(sizes) == 3 and all(0 <= size < math.inf for size in sizes) and all(sizes[:2])
    fractions = valid and math.isclose(sum(sizes), 1)
    if not fractions and not (valid and all(size == int(size) for size in sizes)):
        raise ValueError(
            "split must be three fractions that add up to 1, three row counts, or one of "
            f"{', '.join(NAMED_SPLITS)}, and only the test part may be 0; got {split!r}"
        )
    if not fractions:
        return int(sizes[0]), int(sizes[1]), int(sizes[2])
    train, test = (np.int64(rows * sizes[part] + 1e-6) for part in (0, 2))
    return train, rows - train - test, test


def has_test(split: str | Sequence[float]) -> bool:
    return isinstance(split, str) or split[2] > 0


def split_rows(rows: int, split: str | Sequence[float], lookback: int, horizon: int) -> Split:
    counts = part_sizes(rows, split)
    if sum(counts) > rows:
        raise TooShortError(f"split {split!r} needs {sum(counts)} rows, but the data has {rows}")
    needs = (lookback + horizon, horizon, horizon if has_test(split) else 0)
    for name, count, need in zip(PARTS, counts, needs, strict=True):
        if count < need:
            raise TooShortError(
                f"too few rows: the {name} part gets {count} of the {rows}, but needs {need} for "
                f"a lookback of {lookback} and a horizon of {horizon}. {_ADVICE}"
            )
    first, second = counts[0], counts[0] + counts[1]
    return Split(range(first), range(first, second), range(second, second + counts[2]))


def min_history(series: TimeSeries, lookback: int) -> int:
    """The rows that a window needs before its targets. A long table masks what a lookback lacks."""
    return lookback if series.groups is None else max(lookback // 4, 1)


def split_series(series: TimeSeries, config: TrainConfig) -> np.ndarray:
    """`[4, series]`: the rows at which each series' parts begin, and at which the last ends.

    A long table's series are split from their ends. One that is too short only trains.
    """
    horizon = config.horizon
    if series.groups is None:
        parts = split_rows(len(series), config.split, config.lookback, horizon)
        return np.array([0, *(part.stop for part in parts)])[:, None]
    starts, stops = series.bounds[:-1], series.bounds[1:]
    train, validation, test = part_sizes(stops - starts, config.split)
    test_starts = stops - np.maximum(test, horizon) if has_test(config.split) else stops
    validation_starts = test_starts - np.maximum(validation, horizon)
    need = min_history(series, config.lookback) + horizon
    is_split = validation_starts - starts >= need
    if not is_split.any():
        raise TooShortError(
            f"too few rows: the longest series has {(stops - starts).max()}, and needs {need} "
            f"before those for validation and tests, for a horizon of {horizon}. {_ADVICE}"
        )
    edges = np.maximum(starts, validation_starts - train), validation_starts, test_starts, stops
    return np.where(is_split, edges, (starts, stops, stops, stops))
