"""From the text of dates to times, in every way that it can be read.

Times are microseconds since 1970, in NumPy: pandas 2 parses only the years 1677 to 2262.
"""

import datetime
import re
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from ..column import Column
from ..numbers import is_number
from ..options import DATE_ORDERS, Reading
from .calendars import DAY, SECOND, month_starts

TIME_NAME = re.compile(r"date|time|date[ _]?time|time[ _]?stamp|datum|ds", re.IGNORECASE)
MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_CLOCK = re.compile(
    r"(?:^|[T\s_])(?P<hour>[01]?\d|2[0-4]):(?P<minute>[0-5]\d)(?::(?P<second>[0-5]\d([.,]\d+)?))?"
    r"\s*(?P<half>[AP]M)?\s*(?P<zone>Z|UTC|GMT|(?:UTC|GMT)?[+-]\d\d(?::?\d\d)?)?$",
    re.IGNORECASE,
)
_MONTH_NAME = re.compile(f"({'|'.join(MONTHS)})[a-z]*")
_NOISE = re.compile(r"(mon|tue|wed|thu|fri|sat|sun)[a-z]*|st|nd|rd|th|m")
_SHAPE = re.compile(
    r"\d{1,4} \d{1,2} \d{1,4}|\d{4} \d\d?|\d\d? \d{4}|(\d+ )?[a-z]{3}( \d+){1,2}|\d{4} [a-z]{3}"
)
# What a date's words mean, by their kinds: four digits (Y), fewer (n) or a month's name (b).
# None marks those that depend on the date order.
_KINDS = {1: "n", 2: "n", 4: "Y"}
_FIELDS = {
    **{"Ynn": "ymd", "Ybn": "ymd", "Yn": "ym", "Yb": "ym", "nY": "my", "bY": "my", "bn": "my"},
    **{"nbY": "dmy", "bnY": "mdy", "bnn": "mdy", "nnY": None, "nbn": "dmy", "nnn": None},
}
NOT_A_DATE = "is not a date, or is spelled unlike the others: write 2024-01-31 14:00, or delete it"
INVALID = np.iinfo(np.int64).min


class Dates(NamedTuple):
    """One way to read a column."""

    clock: np.ndarray  # wall-clock times
    order: str | None = None
    short_years: bool = False


def is_clock(cell: str) -> bool:
    return _CLOCK.match(cell) is not None


def is_date(cell: str) -> bool:
    """Whether a cell has the shape of a date, valid or not. Bare numbers do not."""
    if len(cell) > 60:
        return False
    day, clock = _split(cell)
    words = _words(day)
    if clock and words.isdigit():
        return len(words) == 8
    if re.fullmatch(r"\d{1,2}\.\d{1,2}\.\d{2,4}|\d{4}\.\d{1,2}\.\d{1,2}", day):
        return not is_number(day)
    is_shaped = _SHAPE.fullmatch(words) or re.fullmatch(r"\d{4} w \d+ \d", words)
    names = re.findall(r"[a-z]{3}", words)
    return bool(is_shaped) and all(map(_MONTH_NAME.match, names)) and not is_number(day)


def _split(cell: str) -> tuple[str, str]:
    clock = _CLOCK.search(cell)
    return (cell[: clock.start()], clock[0]) if clock else (cell, "")


def _words(day: str) -> str:
    """`Monday, 5th January 2024` as `5 jan 2024`; a quarter or week as its first day."""
    words = [word for word in re.findall(r"\d+|[a-z]+", day.lower()) if not _NOISE.fullmatch(word)]
    text = " ".join(word[:3] if _MONTH_NAME.fullmatch(word) else word for word in words)
    if quarter := re.fullmatch(r"(\d{4}) q ([1-4])|q ([1-4]) (\d{4})", text):
        return f"{quarter[1] or quarter[4]} {3 * int(quarter[2] or quarter[3]) - 2}"
    return f"{text} 1" if re.fullmatch(r"\d{4} w \d+", text) else text


def clock_time(text: str) -> tuple[float, float]:
    """The time since midnight, and the zone's offset in seconds (NaN if there is none)."""
    if not (clock := _CLOCK.match(text)):
        return 0.0, np.nan
    hour = int(clock["hour"])
    if clock["half"]:
        hour = hour % 12 + (12 if clock["half"].upper() == "PM" else 0)
    second = float((clock["second"] or "0").replace(",", "."))
    zone, offset = clock["zone"], np.nan
    if zone:
        digits = re.sub(r"\D", "", zone).ljust(4, "0")
        offset = (3600 * int(digits[:2]) + 60 * int(digits[2:])) * (-1 if "-" in zone else 1)
    return round((3600 * hour + 60 * int(clock["minute"]) + second) * SECOND), offset


def read_dates(column: Column, reading: Reading) -> tuple[list[Dates], np.ndarray]:
    """The distinct ways to read the column, and each row's zone offset in seconds, or NaN."""
    with suppress(pa.ArrowException):  # plain ISO dates, which most files have
        column.cells[:1].cast(pa.timestamp("us"))
        clock = column.cells.cast(pa.timestamp("us")).cast(pa.int64()).to_numpy()
        return [Dates(clock)], np.full(len(clock), np.nan)
    # A long file repeats few days and few times of day, so each is parsed once.
    rows, cells = column.distinct
    halves = np.array([_split(cell) for cell in cells], object)
    (day_index, days), (clock_index, clocks) = map(pd.factorize, halves.T)
    time_of_day, offsets = np.array([clock_time(clock) for clock in clocks])[clock_index[rows]].T
    words = [_kinds_and_numbers(day) for day in days]
    is_ordered = any(_FIELDS.get(kinds, "") is None for kinds, _ in words)
    orders = [reading.date_order] if reading.date_order or not is_ordered else DATE_ORDERS
    attempts = [_read_days(words, day_index[rows], order, reading.latest_year) for order in orders]
    best = min((attempt.clock == INVALID for attempt in attempts), key=np.sum)
    column.refuse(best, NOT_A_DATE)
    valid = (attempt for attempt in attempts[::-1] if (attempt.clock != INVALID).all())
    time = time_of_day.astype(np.int64)
    distinct = {one.clock.tobytes(): one._replace(clock=one.clock + time) for one in valid}
    return list(distinct.values())[::-1], offsets


def _kinds_and_numbers(day: str) -> tuple[str, list[str]]:
    text = _words(day)
    if week := re.fullmatch(r"(\d{4}) w (\d+) (\d)", text):
        with suppress(ValueError):
            text = f"{datetime.date.fromisocalendar(*map(int, week.groups())):%Y %m %d}"
    words = [text[:4], text[4:6], text[6:]] if re.fullmatch(r"\d{8}", text) else text.split()
    kinds = "".join("b" if w in MONTHS else _KINDS.get(len(w) * w.isdecimal(), "?") for w in words)
    return kinds, [str(MONTHS.index(word) + 1) if word in MONTHS else word for word in words]


def _read_days(words: list[Any], rows: np.ndarray, order: str | None, latest: int | None) -> Dates:
    def fields(kinds: str, numbers: list[str]) -> tuple[int, int, int, int]:
        names = _FIELDS.get(kinds, "")
        date = dict(zip((order or "") if names is None else names, numbers, strict=False))
        if len(date.get("y", "")) < 2 or len(date.get("d", "")) > 2:
            return 0, 0, 0, 0
        return int(date["y"]), int(date["m"]), int(date.get("d", 1)), len(date["y"])

    year, month, day, digits = np.array([fields(*one) for one in words])[rows].T
    short = digits == 2
    if short.any():
        year[short] = full_years(year[short], latest)
    return Dates(from_fields(year, month, day), order, bool(short.any()))


def full_years(years: np.ndarray, latest: int | None) -> np.ndarray:
    """Two-digit years, in the centuries that keep them together, in order and in the past."""
    steps = (np.diff(years) + 1) % 100 - 1
    if (np.abs(steps) <= 1).all():  # only so can a file span more than a century
        years = years[0] + np.r_[0, steps.cumsum()]
    else:
        seen = np.unique(years)
        newest = seen[np.diff(seen, append=seen[0] + 100).argmax()]
        years = newest - (newest - years) % 100
    latest = latest or datetime.date.today().year + 1
    return years + (latest - years.max()) // 100 * 100


def from_fields(year: np.ndarray, month: np.ndarray | int, day: np.ndarray | int) -> np.ndarray:
    """Midnight of each date, or INVALID."""
    months = (year - 1970) * 12 + month - 1
    clock = month_starts(months) + (day - 1) * DAY
    valid = (year >= 1) & (month >= 1) & (month <= 12) & (day >= 1)
    return np.where(valid & (clock < month_starts(months + 1)), clock, INVALID)
