"""Putting rows in order and checking that they are evenly spaced."""

import warnings
from datetime import timedelta, timezone
from typing import Any, NamedTuple

import numpy as np

from ..extras import require
from .dates import dates_from_numbers, read_dates
from .numbers import Column, is_number, parse_numbers

GAP_POLICIES = ("error", "mask", "ignore")
# Filling gaps may grow a table this many times. Beyond that, a date is surely mistyped.
_MAX_GROWTH = 10
# Under these headings 1800 is no year, nor 202401 a month.
_COUNTERS = ("step", "index", "t", "week")
_LEAST_FULL_DATE = 10_000_000


class Timeline(NamedTuple):
    rows: np.ndarray  # for each step in time, the row that holds it, or -1
    times: Any = None
    step: Any = None


def build_timeline(column: Column, date_order: str | None, decimal: str, gaps: str) -> Timeline:
    if "" in column.cells:
        raise ValueError(
            f"{column.at(column.cells.index(''))} is not a date: fill or delete the row"
        )
    if is_number(column.cells[len(column.cells) // 2]):
        values = parse_numbers(column, decimal)
        if np.isnan(values).any():
            raise ValueError(f"{column.at(int(np.isnan(values).argmax()))} is not a date")
        counts = column.name.lower() in _COUNTERS and values.max() < _LEAST_FULL_DATE
        times = None if counts else dates_from_numbers(column.cells, values)
        if times is None:
            return _counter_timeline(column, values, gaps)
    else:
        readings, offsets = read_dates(column, date_order)
        times = _apply_zones(column, _choose_reading(column, readings), offsets)

    order = _sort(column, times.asi8)
    times = times[order]
    step = _find_step(times)
    breaks = _breaks(times, step)
    if not breaks.size or gaps == "ignore":
        return Timeline(order, times, step)
    if gaps == "mask":
        return _fill_gaps(column, order, times, step)
    before = breaks[0]
    raise ValueError(
        f"{column.at(order[before + 1])} follows {times[before]}, but {times[before] + step} was "
        "due. Rows must be evenly spaced: pass --gaps mask to treat absent rows as missing "
        "values, or --gaps ignore to take the rows as they come"
    )


def _choose_reading(column: Column, readings: list[Any]) -> Any:
    """Of day-first and month-first, the only one that gives evenly spaced rows."""
    if len(readings) == 1:
        return readings[0]
    even = [times for times in readings if _is_even(times)]
    if len(even) == 1:
        return even[0]
    first, second = (even or readings)[:2]
    index = int((first != second).argmax())
    raise ValueError(
        f"{column.at(index)} could be {first[index]:%d %B %Y} or {second[index]:%d %B %Y}: "
        "say whether the day or the month comes first with --date-order dmy, mdy or ymd"
    )


def _apply_zones(column: Column, wall_clock: Any, offsets: np.ndarray) -> Any:
    """The times in the zone of the newest row."""
    unzoned = np.isnan(offsets)
    if unzoned.all():
        return wall_clock
    if unzoned.any():
        raise ValueError(f"{column.at(int(unzoned.argmax()))} lacks the time zone that others have")
    newest = offsets[wall_clock.argmax()]
    shifted = wall_clock + (newest - offsets).astype("timedelta64[s]")
    # Across a change to summer time, hourly rows are even in UTC and daily ones on the wall clock.
    times = wall_clock if _is_even(wall_clock) and not _is_even(shifted) else shifted
    return times.tz_localize(timezone(timedelta(seconds=newest)))


def _sort(column: Column, keys: np.ndarray) -> np.ndarray:
    order = np.argsort(keys, kind="stable")
    repeats = np.flatnonzero(np.diff(keys[order]) == 0)
    if repeats.size:
        first, second = order[repeats[0]], order[repeats[0] + 1]
        raise ValueError(
            f"{column.at(second)} is a duplicate of line {column.lines[first]}: keep one row for "
            "each time, with one column for each series"
        )
    return order


def _is_even(times: Any) -> bool:
    times = times.sort_values()
    return times.is_unique and not _breaks(times, _find_step(times)).size


def _most_common(values: np.ndarray) -> Any:
    unique, counts = np.unique(values, return_counts=True)
    return unique[counts.argmax()]


def _find_step(times: Any) -> Any:
    """The usual distance between rows, as a pandas offset that knows months and weekends."""
    pd = require("pandas")
    if len(times) < 2:
        return pd.offsets.Day()
    usual = pd.Timedelta(_most_common((times[1:] - times[:-1]).to_numpy()))
    if usual >= pd.Timedelta(days=28):
        months = int(_most_common(np.diff(times.year * 12 + times.month)))
        if months and times.is_month_end.mean() > 0.9:
            return pd.offsets.MonthEnd(months)
        if months and (times.day == _most_common(times.day)).mean() > 0.9:
            return pd.DateOffset(months=months)
    with warnings.catch_warnings():  # pandas is changing the type returned; either will do
        warnings.simplefilter("ignore")
        frequency = pd.infer_freq(times) if len(times) > 2 else None
    if frequency:
        return pd.tseries.frequencies.to_offset(frequency)
    if usual == pd.Timedelta(days=1) and len(times) > 5 and (times.day_of_week < 5).all():
        return pd.offsets.BusinessDay()
    return pd.tseries.frequencies.to_offset(usual)


def _breaks(times: Any, step: Any) -> np.ndarray:
    """The rows after which the next one is not one step later."""
    due = require("pandas").date_range(times[0], periods=len(times), freq=step)
    late = np.flatnonzero(due != times)
    return np.maximum(late[:1] - 1, 0)


def _fill_gaps(column: Column, order: np.ndarray, times: Any, step: Any) -> Timeline:
    if times[0] + step * (_MAX_GROWTH * len(times)) < times[-1]:
        widest = int(np.diff(times.asi8).argmax())
        raise ValueError(
            f"{column.at(order[widest + 1])} follows {times[widest]}, a gap too long to fill: "
            "check both dates"
        )
    grid = require("pandas").date_range(times[0], times[-1], freq=step)
    positions = grid.get_indexer(times)
    if (positions < 0).any():
        raise ValueError(
            f"{column.at(order[(positions < 0).argmax()])} lies between the other rows' steps: "
            "correct it, or pass --gaps ignore to take the rows as they come"
        )
    rows = np.full(len(grid), -1)
    rows[positions] = order
    return Timeline(rows, grid, step)


def _counter_timeline(column: Column, values: np.ndarray, gaps: str) -> Timeline:
    order = _sort(column, values)
    steps = np.diff(values[order])
    uneven = ~np.isclose(steps, np.median(steps), rtol=0.01, atol=0) if steps.size else steps
    if uneven.any() and gaps != "ignore":
        raise ValueError(
            f"{column.at(order[uneven.argmax() + 1])} breaks the even spacing of the rows: add "
            "the absent rows, or pass --gaps ignore to take the rows as they come"
        )
    return Timeline(order)
