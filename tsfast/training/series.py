"""The table that training and forecasting work on."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np


class MissingColumnError(ValueError):
    pass


@dataclass(frozen=True, eq=False)
class TimeSeries:
    """Evenly spaced rows, oldest first.

    Attributes:
        values: `[rows, variables]` in the original units; NaN marks a missing value.
        columns: The variables' names. By default `column1`, `column2`, ...
        times: A `pandas.DatetimeIndex` with one entry a row, or None.
        step: The pandas offset from one row to the next. By default `times.freq`.
        time_column: The heading of the dates.
    """

    values: np.ndarray
    columns: Sequence[str] = ()
    times: Any = None
    step: Any = None
    time_column: str = "date"

    def __post_init__(self) -> None:
        values = np.asarray(self.values, dtype=np.float64)
        values = values[:, None] if values.ndim == 1 else values
        if values.ndim != 2 or 0 in values.shape:
            raise ValueError(f"values must be [rows, variables] and not empty, got {values.shape}")
        rows, count = values.shape
        columns = tuple(map(str, self.columns)) or tuple(f"column{i + 1}" for i in range(count))
        if len(columns) != count or len(set(columns)) != count:
            raise ValueError(f"{count} variables need {count} different names, got {columns}")
        if np.isinf(values).any():
            row, column = np.argwhere(np.isinf(values))[0]
            raise ValueError(
                f"column {columns[column]!r} is infinite at index {row}: use NaN if it is missing"
            )
        step = getattr(self.times, "freq", None) if self.step is None else self.step
        if self.times is not None and (len(self.times) != rows or step is None):
            raise ValueError(f"times needs {rows} entries, one a row, and a `freq` or a `step`")
        object.__setattr__(self, "values", values)
        object.__setattr__(self, "columns", columns)
        object.__setattr__(self, "step", step)

    def __len__(self) -> int:
        return len(self.values)

    def select(self, columns: Sequence[str]) -> "TimeSeries":
        """The named columns, in that order and under those names."""
        indices = [find_column(name, self.columns) for name in columns]
        return replace(self, values=self.values[:, indices], columns=columns)


def find_column(name: str, columns: Sequence[str]) -> int:
    """The index of `name`; letter case matters only where it tells two columns apart."""
    if name in columns:
        return columns.index(name)
    matches = [i for i, column in enumerate(columns) if column.casefold() == name.casefold()]
    if len(matches) != 1:
        raise MissingColumnError(
            f"there is no column {name!r}: the data has {quote_names(columns)}"
        )
    return matches[0]


def quote_names(names: Sequence[str], limit: int = 12) -> str:
    more = f" and {len(names) - limit} more" if len(names) > limit else ""
    return ", ".join(map(repr, names[:limit])) + more
