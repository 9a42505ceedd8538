"""Putting each series' rows in order, one for every step of the calendar."""

import warnings
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..notes import counted, note
from ..options import Reading
from ..series import Groups, TimeSeries, ranges
from .calendars import DAY, HOUR, Calendar, Fixed, Weekly, at_clock_change, to_dates
from .spacing import best_fit
from .stamps import Stamps

# Filling gaps may grow a table this many times. Beyond that, a date is surely mistyped.
MAX_GROWTH = 10
_MAX_STRAYS = 0.1
_NEARLY_A_YEAR = 300 * DAY
_ADVICE = "--gaps ignore to take the rows as they come"


class _Rows(NamedTuple):
    """The table's rows, by series and then by time."""

    stamps: Stamps
    source: np.ndarray  # where each stands in the table
    series: np.ndarray
    times: np.ndarray

    @property
    def with_next(self) -> np.ndarray:
        """The rows that are not the last of their series."""
        return np.flatnonzero(self.series[1:] == self.series[:-1])

    def spacing(self, calendar: Calendar) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The rows that have a next, the steps to it, and whether it is out of step."""
        before = self.with_next
        return before, *calendar.steps(self.times[before], self.times[before + 1])

    def describe(self, row: int) -> str:
        return self.stamps.column.describe(self.source[row])


def build_timeline(stamps: Stamps | None, series: Any, values: Any, reading: Reading) -> TimeSeries:
    """Series without names. `series` numbers each row's from 0, and `values` may be changed."""
    if stamps is None:
        order = series.argsort(kind="stable")
        return TimeSeries(_take(values, order), groups=Groups({}, _bounds(series)))
    rows, calendar = _sort(stamps, series, np.arange(len(series)), reading)
    before, steps, stray = rows.spacing(calendar)
    if stray.sum() > 2 and reading.gaps in (None, "auto"):
        filled = np.flatnonzero(~np.isnan(values).all(axis=1))
        # Rows that only mark an event between the steps, such as a dividend.
        if len(filled) < len(series) and np.isin(series, series[filled]).all():
            fewer, other = _sort(stamps, series, filled, reading)
            if fewer.spacing(other)[2].sum() < stray.sum() / 10:
                note(f"{counted(len(series) - len(filled), 'row')} with no value left out")
                rows, calendar = fewer, other
                before, steps, stray = rows.spacing(calendar)
    if stamps.dated and (stray | (steps != 1)).any():
        _refuse_displaced(stamps, series, calendar)
    if (kept := _merge_repeats(rows, values)) is not None:
        rows = _Rows(stamps, rows.source[kept], rows.series[kept], rows.times[kept])
        before, steps, stray = rows.spacing(calendar)
    absent = np.zeros(len(rows.times), np.int64)  # after each row
    absent[before] = np.maximum(steps - 1, 0)
    if absent.any() or stray.any():
        _check_gaps(rows, absent, before[stray] + 1, reading.gaps)
    if isinstance(calendar, Weekly) and "calendar" not in reading.earlier:
        _note_closures(calendar)

    values, series, times = _take(values, rows.source), rows.series, rows.times
    if absent.any() and reading.gaps != "ignore":
        later = ranges(np.zeros_like(absent), absent + 1)
        series, times = series.repeat(absent + 1), times.repeat(absent + 1)
        times[later > 0] = calendar.after(times[later > 0], later[later > 0])
        grid = np.full((len(times), values.shape[1]), np.nan)
        grid[later == 0] = values
        values = grid
    name = stamps.column.name or ("date" if stamps.dated else "step")
    found = TimeSeries(values, time_column=name, groups=Groups({}, _bounds(series)))
    if stamps.counter is not None:
        (first, tick), reading.found["counter"] = stamps.counter, stamps.column.name
        step = tick * calendar.after(np.array(0), np.array(1))
        return replace(found, step=step, counter=first + tick * times)
    reading.found["calendar"] = calendar.to_plain()
    dates = to_dates(times, stamps.zone, calendar.universal)
    return replace(found, times=dates, step=calendar.offset(), calendar=calendar)


def _take(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return values if len(rows) == len(values) and (np.diff(rows) == 1).all() else values[rows]


def _bounds(series: np.ndarray) -> np.ndarray:
    return np.r_[0, np.bincount(series).cumsum()]


def _sort(stamps: Stamps, series: Any, source: Any, reading: Reading) -> tuple[_Rows, Calendar]:
    """Over a change to summer time, hourly rows are even in UTC, and daily ones in local time."""
    source = source[np.lexsort((stamps.instants[source], series[source]))]
    rows = _Rows(stamps, source, series[source], stamps.clock[source])
    before, earlier = rows.with_next, reading.earlier.get("calendar")
    known = Calendar.from_plain(earlier) if earlier and stamps.dated else None

    def fit(times: np.ndarray) -> Any:
        closures = reading.gaps != "mask"
        return best_fit(times[before], times[before + 1], closures, known, stamps.dated)

    on_wall = fit(rows.times)
    if stamps.offsets is not None:
        in_utc = fit(stamps.instants[source])
        is_hourly = isinstance(in_utc.calendar, Fixed) and in_utc.calendar.step < DAY
        utc_misfit, wall_misfit = (in_utc.cost, in_utc.inexact), (on_wall.cost, on_wall.inexact)
        if utc_misfit < wall_misfit or (utc_misfit == wall_misfit and is_hourly):
            rows = rows._replace(times=stamps.instants[source])
            return rows, replace(in_utc.calendar, universal=True)
    return rows, replace(on_wall.calendar, universal=False)


def _refuse_displaced(stamps: Stamps, series: np.ndarray, calendar: Calendar) -> None:
    """In a table that is otherwise in order, a row a year or more away from its neighbours."""
    source = series.argsort(kind="stable")
    times, joined = stamps.clock[source], np.diff(series[source]) == 0
    moves = np.where(joined, np.diff(times), 0)
    turns = moves * np.sign(np.sign(moves).sum()) < 0
    if not turns.any() or turns.sum() > max(0.02 * len(moves), 1):
        return
    steps, _ = calendar.steps(np.minimum(times[:-1], times[1:]), np.maximum(times[:-1], times[1:]))
    far = np.r_[True, ~joined | ((np.abs(moves) >= _NEARLY_A_YEAR) & (steps > 2)), True]
    displaced = far[:-1] & far[1:] & (np.r_[False, turns] | np.r_[turns, False])
    if displaced.any():
        row = int(displaced.argmax())
        beside = stamps.column.cell(source[row - 1 if row and joined[row - 1] else row + 1])
        fault = f"{stamps.column.describe(source[row])} is far from {beside!r} beside it"
        raise ValueError(f"{fault}: correct its year, or delete the row")


def _merge_repeats(rows: _Rows, values: np.ndarray) -> np.ndarray | None:
    """Which rows to keep, if some share a time: exact copies, or the hour that clocks repeat."""
    before = rows.with_next
    before = before[rows.times[before] == rows.times[before + 1]]
    if not before.size:
        return None
    first, second = values[rows.source[before]], values[rows.source[before + 1]]
    is_copy = ((first == second) | (np.isnan(first) & np.isnan(second))).all(axis=1)
    at_change = at_clock_change(rows.times)[before] & ~np.isin(before, before + 1)
    # Clocks go back only where rows are at most an hour apart.
    previous, following = np.maximum(before - 1, 0), np.minimum(before + 2, len(rows.times) - 1)
    at_change &= (rows.times[following] - rows.times[previous] <= 2 * HOUR) & rows.stamps.dated
    if (faults := before[~is_copy & ~at_change]).size:
        one, other = rows.describe(faults[0] + 1), rows.describe(faults[0]).partition(",")[0]
        cure = "keep one row for each time, or choose other --id-columns or another --date-column"
        raise ValueError(f"{one} is a duplicate of {other}: {cure}")
    if (merged := before[~is_copy]).size:
        first, second = first[~is_copy], second[~is_copy]
        values[rows.source[merged]] = (np.fmin(first, second) + np.fmax(first, second)) / 2
        fact = f"{rows.describe(merged[0] + 1)} comes twice, as when summer time ends"
        note(f"{fact}: the two rows are averaged. Times with a zone offset keep both")
    if (copies := before[is_copy] + 1).size:
        note(f"{counted(len(copies), 'exact duplicate')} left out, from {rows.describe(copies[0])}")
    return np.delete(np.arange(len(rows.times)), before + 1)


def _check_gaps(rows: _Rows, absent: np.ndarray, strays: np.ndarray, gaps: str | None) -> None:
    """Refuses gaps that look like mistakes, and notes the others."""

    def gap(row: Any) -> str:
        return f"{rows.describe(row + 1)} follows {rows.stamps.column.cell(rows.source[row])}"

    if (lone := _isolated_tail(rows, absent)) is not None:
        message = f"{gap(lone)}, a gap too long to fill, and would move the forecast"
        if gaps != "ignore":
            raise ValueError(f"{message}: correct the date, delete the row, or pass {_ADVICE}")
        warnings.warn(f"{message}: check the date", stacklevel=2)
    if gaps == "ignore":
        return
    if gaps == "error":
        first = gap(min((*np.flatnonzero(absent)[:1], *strays[:1] - 1)))
        raise ValueError(f"{first}: pass --gaps auto to take absent rows as missing, or {_ADVICE}")
    if absent.sum() > (MAX_GROWTH - 1) * len(absent):
        fault = f"{gap(absent.argmax())}, a gap too long to fill"
        limit = f"absent rows may make a table at most {MAX_GROWTH} times as long"
        raise ValueError(f"{fault}: {limit}. Check both dates, or pass {_ADVICE}")
    if strays.size:
        count = f"{counted(len(strays), 'row')} out of step, from {rows.describe(strays[0])}"
        if len(strays) > _MAX_STRAYS * len(absent):
            raise ValueError(f"{count}: resample the table to one step, or pass {_ADVICE}")
        note(f"{count}: kept in order")
    if absent.any():
        count = counted(absent.sum(), "absent row")
        note(f"{count} masked as missing (widest gap: {gap(absent.argmax())}); pass {_ADVICE}")


def _isolated_tail(rows: _Rows, absent: np.ndarray) -> int | None:
    """The row before a well-filled series' one great gap, if the rows after it are a few that lie
    a year away, or a run from the middle of the table."""
    bounds = _bounds(rows.series)
    least = _NEARLY_A_YEAR if rows.stamps.dated else 0
    widest = np.maximum.reduceat(absent, bounds[:-1])
    is_filled = np.add.reduceat(absent, bounds[:-1]) - widest < np.diff(bounds) / 2
    for series in np.flatnonzero((widest >= 4) & is_filled):
        start, stop = bounds[series : series + 2]
        row = start + int(absent[start:stop].argmax())
        kept, cut = rows.source[start : row + 1], rows.source[row + 1 : stop]
        is_lone = len(cut) <= 3 and rows.times[row + 1] - rows.times[row] >= least
        is_amid = kept.min() < cut.min() and cut.max() < kept.max() and np.ptp(cut) < len(cut)
        is_in_order = abs(np.sign(np.diff(kept)).sum()) == len(kept) - 1
        is_great = absent[row] > 2 * np.sort(absent[start:stop])[-2]
        if (is_lone or (is_amid and is_in_order)) and is_great and len(kept) > 6:
            return int(row)
    return None


def _note_closures(calendar: Weekly) -> None:
    days = sorted({slot // DAY for slot in calendar.slots})
    clocks = sorted({slot % DAY for slot in calendar.slots})
    if days == [0, 1, 2, 3, 4] and len(clocks) == 1:
        return
    names = ", ".join(["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"][day] for day in days)
    first, last = (f"{c // HOUR:02}:{c * 60 // HOUR % 60:02}" for c in (clocks[0], clocks[-1]))
    hours = f" from {first} to {last}" if len(clocks) > 1 else ""
    note(f"rows fall on {names}{hours}, and so will the forecast; --gaps mask fills in the rest")
