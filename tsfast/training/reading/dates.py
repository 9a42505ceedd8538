"""From cells to timestamps, in every way that they can be read."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..extras import require
from .numbers import Column, is_number

_CLOCK = re.compile(
    r"(?:^|[T\s])(?P<hour>[01]?\d|2[0-4]):(?P<minute>[0-5]\d)(?::(?P<second>[0-5]\d([.,]\d+)?))?"
    r"\s*(?P<half>[AP]M)?\s*(?P<zone>Z|UTC|GMT|[+-]\d\d(?::?\d\d)?)?$",
    re.IGNORECASE,
)
_MONTH_NAME = re.compile(r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*")
_NOISE = re.compile(r"(mon|tue|wed|thu|fri|sat|sun)[a-z]*|st|nd|rd|th|m")
_SHAPE = re.compile(r"\d{1,4} \d{1,2} \d{1,4}|\d{4} \d\d?|\d\d? \d{4}|(\d+ )?[a-z]{3}( \d+){1,2}")
# Spellings after `_words`. Only the all-digit ones can be mistaken for one another.
_ORDERED_FORMATS = {
    "dmy": ("%d %m %Y", "%d %m %y"),
    "mdy": ("%m %d %Y", "%m %d %y"),
    "ymd": ("%y %m %d",),
}
_PLAIN_FORMATS = (
    *("%Y %m %d", "%Y %m", "%m %Y", "%G w %V %u"),
    *("%d %b %Y", "%d %b %y", "%b %d %Y", "%b %d %y", "%Y %b %d", "%b %Y", "%Y %b", "%b %y"),
)
_DIGIT_FORMATS = {4: "%Y", 6: "%Y%m", 8: "%Y%m%d", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
DATE_ORDERS = tuple(_ORDERED_FORMATS)


def is_clock(cell: str) -> bool:
    return _CLOCK.match(cell) is not None


def is_date(cell: str) -> bool:
    """Whether a cell has the shape of a date, valid or not. Bare numbers do not."""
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


def _clock_seconds(text: str) -> tuple[float, float]:
    """Seconds since midnight, and the zone's offset (NaN if there is none)."""
    clock = _CLOCK.match(text)
    if not clock:
        return 0.0, np.nan
    hour = int(clock["hour"])
    if clock["half"]:
        hour = hour % 12 + 12 * (clock["half"].upper() == "PM")
    second = float((clock["second"] or "0").replace(",", "."))
    zone, offset = clock["zone"], np.nan
    if zone:
        digits = re.sub(r"\D", "", zone).ljust(4, "0")
        offset = (3600 * int(digits[:2]) + 60 * int(digits[2:])) * (-1 if zone[0] == "-" else 1)
    return 3600 * hour + 60 * int(clock["minute"]) + second, offset


def read_dates(column: Column, date_order: str | None) -> tuple[list[Any], np.ndarray]:
    """The distinct readings of the wall-clock times, and each row's zone offset in seconds."""
    pd = require("pandas")
    # A long file repeats few days and few times of day, so each is parsed once.
    days, clocks = zip(*map(_split, column.cells), strict=True)
    day_index, unique_days = pd.factorize(np.array(days, dtype=object))
    clock_index, unique_clocks = pd.factorize(np.array(clocks, dtype=object))
    seconds, offsets = np.array([_clock_seconds(clock) for clock in unique_clocks])[clock_index].T
    words = [_words(day) for day in unique_days]

    orders = [date_order] if date_order else DATE_ORDERS
    formats = [*_PLAIN_FORMATS, *(form for order in orders for form in _ORDERED_FORMATS[order])]
    if words[0].isdigit():
        formats = ["%Y%m%d"]
    attempts = [pd.to_datetime(words, format=form, errors="coerce") for form in formats]
    best = min(attempts, key=lambda attempt: attempt.isna().sum())
    if best.hasnans:
        raise ValueError(
            f"{column.at(int(best.isna()[day_index].argmax()))} is not a date, or is spelled "
            "unlike the others: write dates as 2024-01-31 14:00, or delete the row"
        )
    time_of_day = pd.to_timedelta(np.round(seconds * 1e6).astype(np.int64), unit="us")
    readings: list[Any] = []
    for attempt in attempts:
        if not attempt.hasnans and not any(attempt.equals(other) for other in readings):
            readings.append(attempt)
    return [reading[day_index] + time_of_day for reading in readings], offsets


def dates_from_numbers(cells: Sequence[str], values: np.ndarray) -> Any:
    """Years, 20240131, Unix times or spreadsheet serials as dates; None for a mere counter."""
    pd = require("pandas")
    widths = set(map(len, cells))
    if len(widths) == 1 and (form := _DIGIT_FORMATS.get(widths.pop())):
        dates = pd.to_datetime(list(cells), format=form, errors="coerce")
        if not dates.hasnans and dates.year.min() >= 1700 and dates.year.max() <= 2200:
            return dates
    low, high = values.min(), values.max()
    if low >= 20_000 and high < 80_000:  # days since 1899-12-30: the years 1954 to 2119
        return pd.to_datetime(np.round((values - 25_569) * 86_400).astype(np.int64), unit="s")
    for per_second in (1, 1_000):
        if low >= 1e8 * per_second and high < 5e9 * per_second:
            return pd.to_datetime(np.round(values * 1_000 / per_second).astype(np.int64), unit="ms")
    return None
