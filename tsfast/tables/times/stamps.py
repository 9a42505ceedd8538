"""Finding the columns that say when each row is, and reading them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import timedelta, timezone
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from ..column import Column
from ..notes import note, quote_names
from ..numbers import NumberParser, find_decimal_mark, is_numeric
from ..options import Reading
from ..series import find_columns
from .calendars import DAY, HOUR, SECOND
from .dates import (
    INVALID,
    TIME_NAME,
    Dates,
    clock_seconds,
    from_fields,
    is_clock,
    is_date,
    not_a_date,
    read_dates,
)
from .parts import (
    combined_column,
    find_clock_parts,
    find_parts,
    join_parts,
    time_of_day,
    week_starts,
)
from .spacing import best_fit

# These may as well name a variable, so they mean time only above numbers that only rise or fall.
_COUNTER_NAME = re.compile(r"year|month|week|day|period|step|index|epoch|t", re.IGNORECASE)
# And these only above numbers that spell dates.
_DATE_HINT = re.compile(
    r"^$|date|datum|time|period|yyyy|^ym$|year|month|jahr|año|année|fecha|날짜|일자|日期",
    re.IGNORECASE,
)
# Under these headings 1800 is no year, nor 202401 a month.
_COUNTERS = ("step", "index", "t", "week")
_MIN_FULL_DATE = 10_000_000
_TICKS = 1000  # in a counter's usual step


@dataclass(frozen=True, eq=False)
class Stamps:
    """When each row is.

    Attributes:
        column: The column that messages quote.
        sources: The columns that they were read from.
        clock: Microseconds on the wall clock, or a counter's ticks.
        offsets: Each row's microseconds ahead of UTC, if the table has a `zone`.
        counter: A counter's first value, and its increase in a tick.
        doubtful: They are a variable after all, unless id columns account for their repeats.
    """

    column: Column
    sources: Sequence[Column]
    clock: np.ndarray
    offsets: np.ndarray | None = None
    zone: Any = None
    counter: tuple[float, float] | None = None
    doubtful: bool = False

    @property
    def dated(self) -> bool:
        return self.counter is None

    @property
    def instants(self) -> np.ndarray:
        return self.clock if self.offsets is None else self.clock - self.offsets


def find_stamps(columns: list[Column], reading: Reading) -> Stamps | None:
    wanted = {name.casefold() for name in reading.wanted}
    free = [column for column in columns if column.name.casefold() not in wanted]
    named = _named_columns(columns, reading)
    if named is None:
        return _search(free, reading)
    reading.found["date_columns"] = tuple(column.name for column in named)
    if len(named) < 2:
        return _read(named[0], free, reading) if named else None
    if parts := find_parts(named):
        return _read_parts(parts, free, reading)
    return _read(named[0], named, reading)


def _named_columns(columns: list[Column], reading: Reading) -> list[Column] | None:
    names = [column.name for column in columns]
    folded = {name.casefold() for name in names}
    given = reading.earlier.get("date_columns")
    if (text := reading.date_column) is not None:
        parts = [text] if text.casefold() in folded else text.split(",")
        given = [name.strip() for name in parts if text]
    elif given is None or not all(name.casefold() in folded for name in given):
        return None
    return [columns[index] for index in find_columns(given, names)]


def _search(columns: list[Column], reading: Reading) -> Stamps | None:
    dated = [
        c for c in columns if _has_timestamp_type(c) or (not is_numeric(c) and c.mostly(is_date))
    ]
    if dated:  # others may say when the table was published
        column = max(dated, key=lambda c: len(c.distinct[1])) if len(dated) > 1 else dated[0]
        return _read(column, columns, reading)
    hinted = [] if reading.format1 else [c for c in columns if _DATE_HINT.search(c.name)]
    for column in hinted:
        if _spells_dates(column, _MIN_FULL_DATE):
            return _read(column, columns, reading)
    if not reading.format1 and (parts := find_parts(columns)):
        return _read_parts(parts, columns, reading)
    counters = [c for c in columns if _COUNTER_NAME.fullmatch(c.name) and _is_count(c)]
    for column in columns:
        is_named = TIME_NAME.fullmatch(column.name) and column.sample
        if (is_named and not column.mostly(is_clock)) or (
            column in counters and _is_monotonic(column)
        ):
            return _read(column, columns, reading)
    for column in (*(c for c in hinted if _spells_dates(c, 0)), *counters):
        is_sure = column.name.lower() not in ("day", "month", "index") or column.numbers.max() > 31
        if not reading.format1 and is_sure:
            return replace(_read(column, [], reading), doubtful=True)
    return None


def _has_timestamp_type(column: Column) -> bool:
    return pa.types.is_timestamp(column.cells.type)


def _is_count(column: Column) -> bool:
    values = column.numbers
    return values is not None and bool(((values >= 0) & (values == np.floor(values))).all())


def _is_monotonic(column: Column) -> bool:
    steps = np.diff(column.numbers)
    return bool((steps > 0).all() or (steps < 0).all())


def _spells_dates(column: Column, least: float) -> bool:
    if not _is_count(column) or column.numbers.min() < least:
        return False
    clock = _from_digits(column.numbers)
    if (clock == INVALID).any() or column.numbers.min() > 9999:
        return bool((clock != INVALID).all())
    # Four digits are as likely a variable, unless they have a heading and go year by year.
    steps = np.diff(np.unique(column.numbers))
    return bool(column.name and steps.size and np.median(steps) == 1)


def _read(column: Column, others: Sequence[Column], reading: Reading) -> Stamps:
    if column.cells.null_count:
        index = column.cells.is_null().to_numpy().argmax()
        raise ValueError(f"{column.describe(index)} is not a date: fill or delete the row")
    if _has_timestamp_type(column):
        stamps = _read_typed(column)
    elif is_numeric(column):
        stamps = _read_numbers(column, others, reading)
    else:
        candidates, offsets = read_dates(column, reading)
        stamps = _add_clock(Stamps(column, [column], candidates[0].clock), others)
        candidates = [
            r._replace(clock=r.clock + stamps.clock - candidates[0].clock) for r in candidates
        ]
        dates = _choose_date_order(column, candidates, reading)
        _note_century(column, dates)
        stamps = replace(stamps, clock=dates.clock)
        return stamps if stamps.zone else _with_zones(stamps, offsets)
    return _add_clock(stamps, others)


def _read_typed(column: Column) -> Stamps:
    dates = column.cells.to_pandas().dt.as_unit("us")
    clock = dates.dt.tz_localize(None).to_numpy().astype(np.int64)
    if dates.dt.tz is None:
        return Stamps(column, [column], clock)
    instants = dates.dt.tz_convert(None).to_numpy().astype(np.int64)
    return Stamps(column, [column], clock, clock - instants, dates.dt.tz)


def _read_parts(parts: dict[str, Column], others: Sequence[Column], reading: Reading) -> Stamps:
    shown, dates = join_parts(parts, reading.latest_year)
    stamps = Stamps(shown, list(parts.values()), dates.clock)
    if "day" in parts or "yearday" in parts:
        stamps = _add_clock(stamps, others)
    names = reading.found["parts"] = tuple(column.name for column in stamps.sources)
    if "date_columns" not in reading.found:
        which = f"columns {quote_names(names)}" if any(names) else f"the first {len(names)} columns"
        note(f"{which} are read as one date; --date-column '' keeps them apart")
    _note_century(shown, dates)
    return stamps


def _add_clock(stamps: Stamps, others: Sequence[Column]) -> Stamps:
    """Joins the times of day, if they stand apart from the dates."""
    if not stamps.dated or (stamps.clock % DAY).any():
        return stamps
    others = [column for column in others if column not in stamps.sources]
    days = len(pd.unique(stamps.clock))

    def recurs(time: np.ndarray) -> bool:
        """The rows' own times come back each day, as the time of sunrise does not."""
        count = len(pd.unique(time))
        if count == 1:
            return True
        joined = len(pd.unique(stamps.clock + time))
        return joined > days and joined >= min(count * days / 4, 0.9 * len(time))

    for column in (c for c in others if not is_numeric(c) and c.mostly(_is_any_clock)):
        rows, cells = column.distinct
        seconds, offsets = np.array([clock_seconds(_colons(cell)) for cell in cells])[rows].T
        time = np.round(seconds * SECOND).astype(np.int64)
        if recurs(time):
            if not (valid := np.array([_is_any_clock(cell) for cell in cells])).all():
                raise ValueError(f"{column.describe(valid[rows].argmin())} is not a time of day")
            return _with_zones(_joined(stamps, [column], time), offsets)
    parts = find_clock_parts(others, stamps.sources[0].name) if days < len(stamps.clock) else {}
    if not parts or not recurs(time := time_of_day(parts)):
        return stamps
    if len(stamps.sources) == 1:
        names = quote_names([column.name for column in parts.values()])
        note(f"{names} is read as the time of day; --columns keeps it as a variable")
    return _joined(stamps, list(parts.values()), time)


def _colons(cell: str) -> str:
    return re.sub(r"^(\d\d?)\.(\d\d)\.(\d\d)$", r"\1:\2:\3", cell)


def _is_any_clock(cell: str) -> bool:
    return is_clock(_colons(cell))


def _joined(stamps: Stamps, columns: list[Column], time: Any) -> Stamps:
    sources = [*stamps.sources, *columns]
    shown = combined_column(sources, stamps.column.name)
    return replace(stamps, column=shown, sources=sources, clock=stamps.clock + time)


def _with_zones(stamps: Stamps, seconds: np.ndarray) -> Stamps:
    """The table's zone is the newest row's offset."""
    unzoned = np.isnan(seconds)
    if unzoned.all():
        return stamps
    if unzoned.any():
        raise ValueError(
            f"{stamps.column.describe(unzoned.argmax())} lacks the time zone that others have"
        )
    zone = timezone(timedelta(seconds=seconds[stamps.clock.argmax()]))
    return replace(stamps, offsets=seconds.astype(np.int64) * SECOND, zone=zone)


def _choose_date_order(column: Column, candidates: list[Dates], reading: Reading) -> Dates:
    """Of day-first and month-first, the training table's, or the one that is far more regular."""
    earlier = [dates for dates in candidates if dates.order == reading.earlier.get("date_order")]
    if len(candidates) > 1 and not earlier:
        distinct = [np.unique(dates.clock) for dates in candidates]
        costs = [best_fit(times[:-1], times[1:]).cost for times in distinct]
        earlier = [d for d, cost in zip(candidates, costs, strict=True) if cost <= 10 * min(costs)]
    first, *others = earlier or candidates
    if others:
        index = int((first.clock != others[0].clock).argmax())
        one, other = (np.datetime64(int(d.clock[index]), "us").item() for d in (first, others[0]))
        raise ValueError(
            f"{column.describe(index)} could be {one:%d %B %Y} or {other:%d %B %Y}: "
            "say whether the day or the month comes first with --date-order dmy, mdy or ymd"
        )
    if first.order:
        reading.found["date_order"] = str(first.order)
    return first


def _note_century(column: Column, dates: Dates) -> None:
    first = np.datetime64(int(dates.clock.min()), "us").astype("M8[Y]")
    last = np.datetime64(int(dates.clock.max()), "us").astype("M8[Y]")
    if dates.short_years and first < np.datetime64("2000"):
        note(
            f"the two-digit years of {column.name!r} are read as {first} to {last}; "
            "--latest-year moves them"
        )


def _read_numbers(column: Column, others: Sequence[Column], reading: Reading) -> Stamps:
    """Years, 20240131, Unix times, spreadsheet serials, or a mere counter."""
    numeric = [other for other in others if is_numeric(other)]
    values = column.numbers if _is_count(column) else None
    if values is None:
        decimal = reading.decimal or find_decimal_mark([column, *numeric], reading)
        values = NumberParser(decimal)(column)
    if np.isnan(values).any():
        raise ValueError(f"{column.describe(np.isnan(values).argmax())} is not a date")
    low, high = values.min(), values.max()
    steps = np.diff(np.unique(values))
    clock = None
    if column.name.lower() not in _COUNTERS or high >= _MIN_FULL_DATE:
        clock = _from_digits(values)
        faults = clock == INVALID
        if faults.any() and faults.mean() < 0.05 and high > 9999 and np.ptp(steps) > 0:
            raise not_a_date(column, faults)
        clock = _from_epoch(values) if faults.any() else clock
    weeks = values % 100
    is_weekly = low >= 190_001 and high <= 220_053 and weeks.min() >= 1 and weeks.max() <= 53
    if clock is None and is_weekly and high // 100 > low // 100:
        clock = week_starts((values // 100).astype(np.int64), weeks.astype(np.int64))
    if clock is not None:
        return Stamps(column, [column], clock)
    tick = float(np.median(steps)) / _TICKS if steps.size else 1 / _TICKS
    ticks = np.round(np.minimum((values - low) / tick, 2.0**60)).astype(np.int64)
    return Stamps(column, [column], ticks, counter=(low, tick))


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


def _from_epoch(values: np.ndarray) -> np.ndarray | None:
    low, high = values.min(), values.max()
    if low >= 20_000 and high < 80_000:  # days since 1899-12-30: the years 1954 to 2119
        return np.round((values - 25_569) * 86_400).astype(np.int64) * SECOND
    for per_second in (1, 1e3, 1e6, 1e9):
        if low >= 1e8 * per_second and high < 5e9 * per_second:
            unit = 1000 if per_second <= 1e3 else 1
            return np.round(values * (SECOND / unit / per_second)).astype(np.int64) * unit
    return None
