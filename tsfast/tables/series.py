"""The table that training and forecasting work on."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from .._extras import require
from .notes import quote_names
from .times.calendars import Calendar, dates_after
from .times.spacing import best_fit


class MissingColumnError(ValueError):
    """A column that was asked for is not in the table."""


class Groups(NamedTuple):
    """The series of a long table, which lie one after another."""

    ids: dict[str, np.ndarray]  # for each id column, each series' value
    bounds: np.ndarray  # each series' first row, and then the number of rows

    def label(self, series: Any) -> str:
        return "/".join(str(values[series]) for values in self.ids.values())

    def columns(self) -> list[tuple[str, np.ndarray]]:
        """The id columns, with an entry for every row."""
        return [(name, values.repeat(np.diff(self.bounds))) for name, values in self.ids.items()]


@dataclass(frozen=True, eq=False)
class TimeSeries:
    """Evenly spaced rows, oldest first, of one series or of several that follow one another.

    `read_table` makes one from a table, and sets the fields from `groups` on.

    Args:
        values: `[rows, variables]` or `[rows]`, in the original units. NaN marks a missing value.
        columns: The variables' names. By default `column1`, `column2`, ...
        times: A `pandas.DatetimeIndex` with one entry a row, or None.
        step: The pandas offset from one row to the next. By default `times.freq`.
        time_column: The heading of the dates.
        groups: The ids and first rows of the series, if the table is long.
        calendar: The times at which rows are due, which `step` may only approximate.
        counter: Each row's number, if a long table has those for dates. `step` is then a number.
        labels: For a column of text, the words that its values 0, 1, ... stand for.
        reading: How the table was read, for a checkpoint to remember.

    Raises:
        ValueError: `values` is empty, infinite or of more dimensions, `columns` does not name each
            variable once, `times` or `groups` has another number of rows, or `times` has no step.
    """

    values: np.ndarray
    columns: Sequence[str] = ()
    times: Any = None
    step: Any = None
    time_column: str = "date"
    groups: Groups | None = field(default=None, kw_only=True, repr=False)
    calendar: Calendar | None = field(default=None, kw_only=True, repr=False)
    counter: np.ndarray | None = field(default=None, kw_only=True, repr=False)
    labels: Mapping[str, Sequence[str]] | None = field(default=None, kw_only=True, repr=False)
    reading: Mapping[str, Any] | None = field(default=None, kw_only=True, repr=False)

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
            fault = f"column {columns[column]!r} is infinite at index {row}"
            raise ValueError(f"{fault}: use NaN if it is missing")
        step = getattr(self.times, "freq", None) if self.step is None else self.step
        if self.times is not None and (len(self.times) != rows or step is None):
            raise ValueError(f"times needs {rows} entries, one a row, and a `freq` or a `step`")
        if self.bounds[-1] != len(self.values):
            raise ValueError(f"the groups hold {self.bounds[-1]} rows, but values has {rows}")
        vars(self).update(values=values, columns=columns, step=step)

    def __len__(self) -> int:
        return len(self.values)

    @property
    def bounds(self) -> np.ndarray:
        """Where each series lies among the rows.

        Returns:
            `[series + 1]`: each series' first row, and then the number of rows.
        """
        return np.array([0, len(self)]) if self.groups is None else self.groups.bounds

    def select(self, columns: Sequence[str]) -> "TimeSeries":
        """Take some of the variables.

        Args:
            columns: Their names. Letter case matters only where it tells two columns apart.

        Returns:
            A copy with values `[rows, len(columns)]`, in that order and under those names.

        Raises:
            ValueError: A name is unknown or repeated, or there is none.
        """
        indices = find_columns(columns, self.columns)
        pairs, known = zip(columns, indices, strict=True), self.labels or {}
        labels = {name: known[self.columns[i]] for name, i in pairs if self.columns[i] in known}
        return replace(self, values=self.values.take(indices, 1), columns=columns, labels=labels)

    def to_frame(self) -> Any:
        """Convert the series to a table.

        Returns:
            A pandas DataFrame of the ids, the dates and the variables, with a row for each step.

        Raises:
            ImportError: pandas is not installed.
        """
        keys: list[tuple[str, Any]] = self.groups.columns() if self.groups else []
        if self.times is not None or self.counter is not None:
            keys.append((self.time_column, self.counter if self.times is None else self.times))
        pd = require("pandas")
        frame = pd.DataFrame(self.values, columns=list(self.columns))
        for name, words in (self.labels or {}).items():
            frame[name] = frame[name].map(dict(enumerate(words)))
        return pd.concat([pd.DataFrame(dict(keys)), frame], axis=1)


def take_rows(series: TimeSeries, starts: np.ndarray, stops: np.ndarray) -> TimeSeries:
    """Rows `starts[i]` to `stops[i]` of series i. A series that is left no row is dropped."""
    rows, kept = ranges(starts, stops), stops > starts
    groups = series.groups and Groups(
        {name: values[kept] for name, values in series.groups.ids.items()},
        np.r_[0, (stops - starts)[kept].cumsum()],
    )
    index = rows if series.groups else slice(rows[0], rows[-1] + 1)
    return replace(
        series,
        values=series.values[index],
        times=None if series.times is None else series.times[index],
        counter=None if series.counter is None else series.counter[index],
        groups=groups,
    )


def times_after(series: TimeSeries, counts: np.ndarray) -> Any:
    """The dates of the `counts[i]` steps that follow series i, one series after another."""
    last = series.times[series.bounds[1:] - 1]
    if series.calendar is not None:
        steps = ranges(np.ones_like(counts), counts + 1)
        return dates_after(series.calendar, last.repeat(counts), steps)
    pd = require("pandas")
    step = pd.tseries.frequencies.to_offset(series.step)
    # pandas 2 takes a day for 24 hours, even when the clocks change.
    on_wall_clock = isinstance(step, pd.offsets.Day) and last.tz is not None
    start = last[0].tz_localize(None) if on_wall_clock else last[0]
    times = pd.date_range(start + step, periods=counts[0], freq=step, unit=last.unit)
    if on_wall_clock:
        return times.tz_localize(last.tz, np.ones(len(times), bool), "shift_forward")
    return times


def step_seconds(series: TimeSeries) -> float | None:
    """The usual time between rows."""
    if series.times is None or len(series) < len(series.bounds):
        return None
    steps = series.times[1:] - series.times[:-1]
    return steps.delete(series.bounds[1:-1] - 1).median().total_seconds()


def observed_ends(values: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """For each series, the row after its last observed one, or its first row if it is empty."""
    ends = np.where(np.isnan(values).all(axis=1), 0, np.arange(1, len(values) + 1))
    if not ends.any():
        raise ValueError("the columns to forecast hold no value at all")
    return np.maximum(np.maximum.reduceat(ends, bounds[:-1]), bounds[:-1])


def series_of_rows(bounds: np.ndarray) -> np.ndarray:
    """Each row's series."""
    return np.arange(len(bounds) - 1).repeat(np.diff(bounds))


def season_of(series: TimeSeries) -> int:
    """The rows in a day, a week or a year, whichever is the first to hold several."""
    calendar = series.calendar
    if calendar is None and series.times is not None:
        times = series.times.tz_localize(None).as_unit("us").asi8
        calendar = best_fit(times[:-1], times[1:]).calendar
    return calendar.season() if calendar else 1


def ranges(starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
    """`range(start, stop)` for each pair, joined."""
    counts = np.maximum(stops - starts, 0)
    return np.arange(counts.sum()) + np.repeat(starts - (counts.cumsum() - counts), counts)


def find_columns(names: Sequence[str], columns: Sequence[str]) -> list[int]:
    """The index of each name; letter case matters only where it tells two columns apart."""
    exact = {column: index for index, column in reversed(list(enumerate(columns)))}
    folded: dict[str, list[int]] = {}
    for index, column in enumerate(columns):
        folded.setdefault(column.casefold(), []).append(index)
    for name in names:
        if name not in exact and len(folded.get(name.casefold(), ())) != 1:
            listed = quote_names(columns)
            raise MissingColumnError(f"there is no column {name!r}: the data has {listed}")
    return [exact[name] if name in exact else folded[name.casefold()][0] for name in names]
