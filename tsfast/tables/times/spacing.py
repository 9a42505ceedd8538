"""Choosing the calendar that explains a table's times best."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from . import calendars
from .calendars import DAY, EVERY_DAY, HOUR, SECOND, WEEK, WORKDAYS, Fixed, Monthly, Weekly

_MAX_PAIRS = 60_000
# A row that is out of step costs as much as three absent ones, so a day or an hour is closed if
# it has under a quarter of the rows that others have.
_STRAY_COST = 3
_OPEN_SHARE = 1 / (1 + _STRAY_COST)


class Fit(NamedTuple):
    cost: int  # for the absent rows and those out of step
    inexact: int  # the rows that are not exactly when due
    calendar: calendars.Calendar


def best_fit(
    earlier: Any, later: Any, closures: bool = True, known: Any = None, dated: bool = True
) -> Fit:
    """The calendar for these pairs of consecutive times. With `closures` it may close at other
    times than weekends. A `known` one is kept if it fits, as a few rows may not show all its days.
    """
    if len(earlier) > _MAX_PAIRS:
        ends = np.r_[: _MAX_PAIRS // 2, -_MAX_PAIRS // 2 : 0]
        earlier, later = earlier[ends], later[ends]
    apart = later > earlier
    if not apart.any():
        return Fit(_STRAY_COST * len(earlier), 0, known or Fixed(DAY))

    def fit(calendar: calendars.Calendar) -> Fit:
        steps, stray = calendar.steps(earlier, later)
        cost = np.maximum(steps - 1, 0).sum() + _STRAY_COST * stray.sum()
        return Fit(int(cost), int((calendar.after(earlier, steps) != later).sum()), calendar)

    if known is not None:
        steps, stray = known.steps(earlier[apart], later[apart])
        is_next = (steps == 1) & (known.after(earlier[apart], steps) == later[apart])
        if is_next.mean() >= 0.5 and not stray.any():
            return fit(known)
    gaps = (later - earlier)[apart]
    usual = _most_common(gaps)
    if usual < 9 * DAY and (gaps == usual).all():
        return fit(Fixed(usual))
    times = np.union1d(earlier, later)
    candidates: list[calendars.Calendar] = []
    if dated and usual >= 9 * DAY:
        candidates += _monthly(times, float(np.median(gaps)))
    if not candidates or usual < 27 * DAY or (gaps % usual == 0).mean() > 0.9:
        candidates += map(Fixed, dict.fromkeys(_steps(gaps, usual)))
    if dated and usual < WEEK:
        candidates += _weekly(times, usual, closures)
    return min(map(fit, candidates), key=lambda fit: (fit.cost, fit.inexact))


def _most_common(values: np.ndarray) -> int:
    distinct, counts = np.unique(values, return_counts=True)
    return int(distinct[counts.argmax()])


def _steps(gaps: np.ndarray, usual: int) -> Iterator[int]:
    if (gaps == usual).mean() < 0.5:  # a logger's clock jitters about a round step
        middle = float(np.median(gaps))
        for unit in (DAY, HOUR, 60 * SECOND, SECOND):
            if middle > unit / 2 and abs(round(middle / unit) * unit - middle) < 0.05 * middle:
                usual = round(middle / unit) * unit
                break
        yield int(gaps.min())  # or most rows are absent
    yield usual


def _monthly(times: np.ndarray, gap: float) -> Iterator[Monthly]:
    days, clock = calendars.days_of_month(times), _most_common(times % DAY)
    is_last = times + DAY >= calendars.month_starts(calendars.months_of(times) + 1)
    if gap < 17 * DAY:
        counts = np.bincount(np.where(is_last, 31, days))
        frequent = np.flatnonzero(counts > len(times) / 5).tolist()
        if len(frequent) > 1:
            yield Monthly(1, tuple(frequent), clock)
    if gap < 27 * DAY:
        return
    months = round(gap / (30.44 * DAY))
    usual, middle = _most_common(days), int(np.median(days))
    weekday = ("0" * _most_common(calendars.weekdays_of(times)) + "1").ljust(7, "0")
    for stride in dict.fromkeys((months, 3 if months % 3 == 0 else 1, 1)):
        for day in dict.fromkeys((31, usual, middle)):
            yield Monthly(stride, (day,), clock)
        for day, weekdays, backward in (
            (1, WORKDAYS, False),
            (31, WORKDAYS, True),
            (usual, WORKDAYS, False),
            (usual, WORKDAYS, True),
            ((middle - 1) // 7 * 7 + 1, weekday, False),
            (31, weekday, True),
        ):
            yield Monthly(stride, (day,), clock, weekdays, backward)


def _weekly(times: np.ndarray, usual: int, closures: bool) -> Iterator[Weekly]:
    clocks, counts = np.unique(times % DAY, return_counts=True)
    clocks = clocks[(counts >= _OPEN_SHARE * counts.max()) & (counts > 1)]
    if not 0 < len(clocks) <= 2 * DAY / min(usual, DAY):
        return
    weeks = (times[-1] - times[0]) / WEEK
    counts = np.bincount(calendars.weekdays_of(np.unique(times // DAY) * DAY), minlength=7)
    on_workdays = not counts[5:].any()
    if not closures and not (on_workdays and usual == DAY):
        return
    if weeks >= 2 and closures:
        days = np.flatnonzero(counts >= _OPEN_SHARE * counts.max())
    else:
        days = np.arange((WORKDAYS if on_workdays else EVERY_DAY).count("1"))
    slots = (days[:, None] * DAY + clocks).ravel()
    # Hours may differ from day to day, but it takes weeks to tell that from chance.
    seen = np.intersect1d(slots, (times - calendars.MONDAY) % WEEK)
    if weeks >= 3 and closures and len(times) >= 0.9 * weeks * len(seen):
        slots = seen
    if len(slots) > 1:
        yield Weekly(tuple(slots.tolist()))
