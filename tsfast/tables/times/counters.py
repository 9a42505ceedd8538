"""Numbers that say when a row is: dates in digits, and counters of steps."""

import re
from collections.abc import Sequence

import numpy as np
import pyarrow.compute as pc

from ..column import Column, cast_numbers
from .calendars import HOUR, SECOND
from .dates import INVALID, from_fields
from .parts import week_starts

MIN_FULL_DATE = 10_000_000
PLAIN_NAMES = "year", "month", "week", "day", "period", "step", "index", "epoch", "t"
_WORDS = "|".join(PLAIN_NAMES) + "|time|ts|idx|cycle|frame|tick|seq|sample|d|hour|second|elapsed"
TIME_HEADING = re.compile(rf"(time.?)?({_WORDS})s?(.?(idx|index|no|number|sec|ms))?|time.?id", re.I)
STEP_WORD = re.compile(r"[dtw]_|(day|week|month|year|period|step|time|hour)[ _]?", re.I)
_MIN_STEPS = 5


def is_count(column: Column) -> bool:
    values = column.numbers
    return values is not None and values[0] % 1 == 0 and bool((values == abs(values.round())).all())


def numbered_steps(column: Column) -> np.ndarray | None:
    """The numbers in cells such as `d_1` or `Week 2`."""
    word = STEP_WORD.match(column.sample[0]) if column.sample else None
    return cast_numbers(pc.replace_substring(column.text(), word[0], "")) if word else None


def likeliest(columns: Sequence[Column]) -> tuple[Column, np.ndarray] | None:
    """Of the columns that could order the rows, one named for time, or with the most values."""
    found = []
    for column in columns:
        is_named = column.numbers is None or bool(TIME_HEADING.fullmatch(column.name))
        values = numbered_steps(column) if column.numbers is None else column.numbers
        spaces = np.diff(np.unique(values)) if values is not None else np.zeros(0)
        if values is not None and len(spaces) >= _MIN_STEPS and not np.isnan(spaces).any():
            is_even = np.isclose(spaces, np.median(spaces)).mean() >= 0.8
            moves = np.sign(np.diff(values))  # They go one way, apart from starting again.
            runs = abs(moves.sum()) >= 0.6 * np.count_nonzero(moves)
            if is_even and (is_named or runs or len(spaces) + 1 == len(values)):
                found.append(((is_named, len(spaces)), column, values))
    return max(found, key=lambda one: one[0])[1:] if found else None


def spells_dates(column: Column) -> bool:
    if not is_count(column) or (_from_digits(column.numbers) == INVALID).any():
        return False
    # Four digits are as likely a variable, unless they have a heading and go year by year.
    steps = np.diff(np.unique(column.numbers))
    return column.numbers.min() > 9999 or bool(column.name and steps.size and np.median(steps) == 1)


def as_dates(column: Column, values: np.ndarray) -> np.ndarray | None:
    """Years, 20240131, Unix times, spreadsheet serials or 202452; None for a mere counter."""
    low, high, weeks = values.min(), values.max(), values % 100
    # Under these headings 1800 is no year, nor 202401 a month.
    if column.name.lower() not in ("step", "index", "t", "week") or high >= MIN_FULL_DATE:
        faults = (clock := _from_digits(values)) == INVALID
        is_typo = faults.mean() < 0.05 and high > 9999 and len({*np.diff(np.unique(values))}) > 1
        if is_typo or not faults.any():
            return clock
        if low >= 20_000 and high < 80_000:  # days since 1899-12-30: the years 1954 to 2119
            return np.round((values - 25_569) * 86_400).astype(np.int64) * SECOND
        for per_second, unit in ((1, 1000), (1e3, 1000), (1e6, 1), (1e9, 1)):
            if low >= 1e8 * per_second and high < 5e9 * per_second:
                return np.round(values * (SECOND / unit / per_second)).astype(np.int64) * unit
    if 1900 <= low // 100 < high // 100 <= 2200 and weeks.min() >= 1 and weeks.max() <= 53:
        return week_starts((values // 100).astype(np.int64), weeks.astype(np.int64))
    return None


def _from_digits(values: np.ndarray) -> np.ndarray:
    """From 2024 to 20240131143000; INVALID where a number is unlike most."""
    digits = len(f"{abs(np.median(values)):.0f}")
    whole = (values == np.floor(values)) & (values > 0) & (values < 10.0**digits)
    if digits not in (4, 6, 8, 10, 12, 14):
        return np.full(len(values), INVALID)
    rest = np.where(whole, values, 0).astype(np.int64) * 10 ** (14 - digits)
    year = rest // 10**10
    month, day, hour, minute, second = (rest // 100**i % 100 for i in (4, 3, 2, 1, 0))
    clock = from_fields(year, month if digits > 4 else 1, day if digits > 6 else 1)
    # As Unix times, ten digits reach 1900000000 only in 2030.
    valid = (clock != INVALID) & (year >= (1900 if digits == 10 else 1700)) & (year <= 2200)
    valid &= (hour <= 24) & (minute < 60) & (second < 60)
    return np.where(valid, clock + hour * HOUR + (60 * minute + second) * SECOND, INVALID)
