"""The times at which rows are due. A time is an int64 of microseconds since 1970.

Unlike pandas' offsets, these work on many series at once, know opening hours, and are the same in
every release of pandas.
"""

from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from ..._extras import require

SECOND = 1_000_000
HOUR = 3600 * SECOND
DAY = 24 * HOUR
WEEK = 7 * DAY
MONDAY = 4 * DAY
EVERY_DAY, WORKDAYS = "1111111", "1111100"


def months_of(times: np.ndarray) -> np.ndarray:
    return times.astype("M8[us]").astype("M8[M]").astype(np.int64)


def month_starts(months: np.ndarray) -> np.ndarray:
    return months.astype("M8[M]").astype("M8[us]").astype(np.int64)


def days_of_month(times: np.ndarray) -> np.ndarray:
    return (times - month_starts(months_of(times))) // DAY + 1


def weekdays_of(times: np.ndarray) -> np.ndarray:
    return (times - MONDAY) % WEEK // DAY


def at_clock_change(times: np.ndarray) -> np.ndarray:
    """Whether summer time may end at each: late on a Saturday night, in autumn or spring."""
    into_night = (times - MONDAY - 6 * DAY + HOUR) % WEEK
    at_night = (into_night < 5 * HOUR) & (np.ptp(times % DAY) > 0)
    at_night[at_night] = np.isin(months_of(times[at_night]) % 12 + 1, (2, 3, 4, 9, 10, 11))
    return at_night


@dataclass(frozen=True)
class Calendar:
    """`universal` times are in UTC, and others on the wall clock."""

    universal: bool = field(default=False, kw_only=True)

    def after(self, times: np.ndarray, steps: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def steps(self, earlier: np.ndarray, later: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How many steps apart each pair is, and whether the later time is out of step."""
        raise NotImplementedError

    def offset(self) -> Any:
        """The nearest pandas offset."""
        raise NotImplementedError

    def season(self) -> int:
        """The steps in a day; or if there is at most one, in a week; or likewise, in a year."""
        raise NotImplementedError

    def to_plain(self) -> dict[str, Any]:
        return {"kind": type(self).__name__, **asdict(self)}

    @staticmethod
    def from_plain(plain: dict[str, Any]) -> "Calendar":
        kind = {kind.__name__: kind for kind in (Fixed, Weekly, Monthly)}[plain["kind"]]
        return kind(**{name: value for name, value in plain.items() if name != "kind"})


@dataclass(frozen=True)
class Fixed(Calendar):
    """Every `step`, give or take a quarter of it."""

    step: int

    def after(self, times: np.ndarray, steps: np.ndarray) -> np.ndarray:
        return times + steps * self.step

    def steps(self, earlier: np.ndarray, later: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        steps = (later - earlier + self.step // 2) // self.step
        return steps, (steps < 1) | (np.abs(later - self.after(earlier, steps)) > self.step // 4)

    def offset(self) -> Any:
        pd = require("pandas")
        if self.step % DAY == 0:
            return pd.offsets.Day(self.step // DAY)
        return pd.tseries.frequencies.to_offset(pd.Timedelta(microseconds=self.step))

    def season(self) -> int:
        if self.step >= WEEK:
            return max(round(365 * DAY / self.step), 1)
        period = DAY if self.step < DAY else WEEK
        return period // self.step if period % self.step == 0 else 1


@dataclass(frozen=True)
class Weekly(Calendar):
    """At the same `slots` of each week, counted from Monday: working days, or opening hours."""

    slots: tuple[int, ...]

    def _index(self, times: np.ndarray) -> np.ndarray:
        """The number of the last slot that is not later."""
        weeks, rest = np.divmod(times - MONDAY, WEEK)
        return weeks * len(self.slots) + np.searchsorted(self.slots, rest, "right") - 1

    def after(self, times: np.ndarray, steps: np.ndarray) -> np.ndarray:
        weeks, slot = np.divmod(self._index(times) + steps, len(self.slots))
        return MONDAY + weeks * WEEK + np.array(self.slots)[slot]

    def steps(self, earlier: np.ndarray, later: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        steps = self._index(later - 1) + 1 - self._index(earlier)
        return steps, (steps < 1) | (self.after(earlier, steps) != later)

    def offset(self) -> Any:
        offsets = require("pandas").offsets
        days = [slot // DAY for slot in self.slots]
        if len(set(days)) < len(days):
            return Fixed(int(np.diff(self.slots).min())).offset()
        mask = "".join(str(int(day in days)) for day in range(7))
        return offsets.BDay() if mask == WORKDAYS else offsets.CDay(weekmask=mask)

    def season(self) -> int:
        in_a_day = np.bincount(np.array(self.slots) // DAY)
        is_uniform = len(set(in_a_day[in_a_day > 0])) == 1 and in_a_day.max() > 1
        return int(in_a_day.max()) if is_uniform else len(self.slots)


@dataclass(frozen=True)
class Monthly(Calendar):
    """On the same `days` of every `stride`-th month, or on the last of a shorter month.

    A date then rolls, forward or backward, to one of the `weekdays`.
    """

    stride: int
    days: tuple[int, ...]
    clock: int = 0
    weekdays: str = EVERY_DAY
    backward: bool = False

    def _time(self, index: np.ndarray) -> np.ndarray:
        months, day = np.divmod(index, len(self.days))
        last = month_starts(months + 1) // DAY - 1
        dates = np.minimum(month_starts(months) // DAY + np.array(self.days)[day] - 1, last)
        roll: Any = "backward" if self.backward else "forward"
        rolled = np.busday_offset(dates.astype("M8[D]"), 0, roll, self.weekdays)
        return rolled.astype(np.int64) * DAY + self.clock

    def _index(self, times: np.ndarray) -> np.ndarray:
        """The number of the nearest due time."""
        distinct, rows = np.unique(times, return_inverse=True)
        near = months_of(distinct)[:, None] * len(self.days) + np.arange(-1, len(self.days) + 1)
        nearest = np.abs(self._time(near) - distinct[:, None]).argmin(axis=1)
        return (near[:, 0] + nearest)[rows]

    def after(self, times: np.ndarray, steps: np.ndarray) -> np.ndarray:
        return self._time(self._index(times) + steps * self.stride)

    def steps(self, earlier: np.ndarray, later: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        steps, rest = np.divmod(self._index(later) - self._index(earlier), self.stride)
        return steps, (steps < 1) | (rest != 0)

    def offset(self) -> Any:
        pd, day = require("pandas"), self.days[0]
        if len(self.days) > 1:
            return pd.offsets.SemiMonthBegin() if day == 1 else pd.offsets.SemiMonthEnd()
        if self.weekdays == WORKDAYS and day in (1, 31):
            return (pd.offsets.BMonthBegin if day == 1 else pd.offsets.BMonthEnd)(self.stride)
        if self.weekdays.count("1") == 1 and day < 29:
            weekday = self.weekdays.find("1")
            return pd.offsets.WeekOfMonth(self.stride, week=day // 7, weekday=weekday)
        if day == 31:
            return pd.offsets.MonthEnd(self.stride)
        return pd.DateOffset(months=self.stride, **({"day": day} if day > 28 else {}))

    def season(self) -> int:
        return 12 * len(self.days) // self.stride if 12 % self.stride == 0 else 1


def to_dates(times: np.ndarray, zone: Any, universal: bool) -> Any:
    """A pandas DatetimeIndex."""
    dates = require("pandas").DatetimeIndex(times.astype("M8[us]"))
    if zone is not None and universal:
        return dates.tz_localize("UTC").tz_convert(zone)
    return dates.tz_localize(zone, np.ones(len(dates), bool), "shift_forward")


def dates_after(calendar: Calendar, dates: Any, steps: np.ndarray) -> Any:
    """Each of a DatetimeIndex's dates, so many steps later."""
    times = (dates if calendar.universal else dates.tz_localize(None)).as_unit("us").asi8
    return to_dates(calendar.after(times, steps), dates.tz, calendar.universal)
