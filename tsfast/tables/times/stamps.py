"""Finding the columns that say when each row is, and reading them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import timedelta, timezone
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from ..column import Column, named, with_names
from ..notes import note, quote_names
from ..numbers import find_decimal_mark, is_numeric, parse_numbers
from ..options import Reading
from . import counters, parts
from .calendars import DAY, SECOND
from .counters import is_count
from .dates import INVALID, NOT_A_DATE, TIME_NAME, Dates, clock_time, is_clock, is_date, read_dates
from .spacing import best_fit

# These mean time only above numbers that spell dates.
_HINTS = "^$|date|datum|time|period|yyyy|^ym$|year|month|jahr|año|année|fecha|날짜|일자|日期"
_TICKS = 1000  # in a counter's usual step


@dataclass(frozen=True, eq=False)
class Stamps:
    """When each row is."""

    column: Column  # for messages to quote
    sources: Sequence[Column]
    clock: np.ndarray  # microseconds on the wall clock, or a counter's ticks
    offsets: np.ndarray | None = None  # each row's microseconds ahead of UTC, if there is a zone
    zone: Any = None
    counter: tuple[float, float] | None = None  # its first value, and its increase in a tick
    doubtful: bool = False  # The column may be a variable after all.

    @property
    def dated(self) -> bool:
        return self.counter is None

    @property
    def instants(self) -> np.ndarray:
        return self.clock if self.offsets is None else self.clock - self.offsets


def find_stamps(table: list[Column], reading: Reading) -> Stamps | None:
    ids = reading.id_columns or reading.earlier.get("id_columns", ())
    taken = {name.casefold() for name in (*reading.wanted, *ids)}
    free = [column for column in table if column.name.casefold() not in taken]
    given: Any = reading.date_column
    if given is not None:
        given = [given] if given and named(table, None, [given]) else given.split(",")
        given = [name.strip() for name in given if name]
    columns = named(table, given, reading.earlier.get("date_columns"))
    if columns is None:
        if (stamps := _search(free, reading)) or reading.legacy or len(table) == 1:
            return stamps
        headings = zip(table, with_names(table), strict=True)
        found = counters.likeliest([c for c, one in headings if one.name.casefold() not in taken])
        return found and replace(_as_counter(*found), doubtful=True)
    reading.found["date_columns"] = tuple(with_names(table)[table.index(c)].name for c in columns)
    if len(columns) > 1 and (fields := parts.find_parts(columns)):
        return _read_parts(fields, free, reading)
    return read_stamps(columns[0], columns[1:] or free, reading) if columns else None


def _search(columns: list[Column], reading: Reading) -> Stamps | None:
    """From the surest evidence to the least."""
    typed = [column for column in columns if pa.types.is_timestamp(column.cells.type)]
    if dated := [c for c in columns if c in typed or (not is_numeric(c) and c.mostly(is_date))]:
        if len(dated) > 1:  # Others may say when the table was published, or be ids.
            dated.sort(key=lambda column: -len(column.distinct[1]))
            note(f"the rows are dated by {dated[0].name!r}; --date-column chooses another")
        return read_stamps(dated[0], columns, reading)
    hinted = [c for c in columns if re.search(_HINTS, c.name.lower()) and counters.spells_dates(c)]
    if not reading.format1:
        if days := [c for c in hinted if c.numbers.min() >= counters.MIN_FULL_DATE]:
            return read_stamps(days[0], columns, reading)
        if fields := parts.find_parts(columns):
            return _read_parts(fields, columns, reading)
    counting = [c for c in columns if c.name.lower() in counters.PLAIN_NAMES and is_count(c)]
    for column in columns:
        if TIME_NAME.fullmatch(column.name) and column.sample and not column.mostly(is_clock):
            return read_stamps(column, columns, reading)
        if column in counting and {*np.sign(np.diff(column.numbers))} in ({1}, {-1}, set()):
            return replace(read_stamps(column, columns, reading), doubtful=not reading.legacy)
    for column in () if reading.format1 else (*hinted, *counting):
        if column.name.lower() not in ("day", "month", "index") or column.numbers.max() > 31:
            return replace(read_stamps(column, [], reading), doubtful=True)
    return None


def read_stamps(column: Column, others: Sequence[Column], reading: Reading) -> Stamps:
    column.refuse(column.cells.is_null().to_numpy(), "is not a date: fill or delete the row")
    if pa.types.is_timestamp(column.cells.type):
        dates = column.cells.to_pandas().dt.as_unit("us")
        clock, zone = dates.dt.tz_localize(None).to_numpy().astype(np.int64), dates.dt.tz
        offsets = zone and clock - dates.dt.tz_convert(None).to_numpy().astype(np.int64)
        return _add_clock(Stamps(column, [column], clock, offsets, zone), others)
    if is_numeric(column):
        return _add_clock(_read_numbers(column, others, reading), others)
    if (values := counters.numbered_steps(column)) is not None:
        return _as_counter(column, values)
    candidates, offsets = read_dates(column, reading)
    stamps = _add_clock(Stamps(column, [column], candidates[0].clock), others)
    time = stamps.clock - candidates[0].clock
    candidates = [one._replace(clock=one.clock + time) for one in candidates]
    dates = _choose_order(column, candidates, reading)
    _note_century(column, dates)
    stamps = replace(stamps, clock=dates.clock)
    return stamps if stamps.zone else _with_zones(stamps, offsets)


def _read_numbers(column: Column, others: Sequence[Column], reading: Reading) -> Stamps:
    values = column.numbers
    if not is_count(column):
        numeric = [column, *filter(is_numeric, others)]
        values = parse_numbers(column, find_decimal_mark(numeric, reading))
    column.refuse(np.isnan(values), "is not a date")
    was_counter = reading.earlier.get("counter") == column.name
    if was_counter or (clock := counters.as_dates(column, values)) is None:
        return _as_counter(column, values)
    column.refuse(clock == INVALID, NOT_A_DATE)
    return Stamps(column, [column], clock)


def _as_counter(column: Column, values: np.ndarray) -> Stamps:
    low, steps = values.min(), np.diff(np.unique(values))
    tick = (float(np.median(steps)) if steps.size else 1) / _TICKS
    ticks = np.round(np.minimum((values - low) / tick, 2.0**60)).astype(np.int64)
    return Stamps(column, [column], ticks, counter=(low, tick))


def _read_parts(fields: dict[str, Column], others: Sequence[Column], reading: Reading) -> Stamps:
    shown, dates = parts.join_parts(fields, reading.latest_year)
    stamps = Stamps(shown, list(fields.values()), dates.clock)
    if "day" in fields or "yearday" in fields:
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
    others, days = [c for c in others if c not in stamps.sources], len(pd.unique(stamps.clock))

    def joined(columns: list[Column], time: np.ndarray) -> Stamps | None:
        """The rows' own times come back each day, as the time of sunrise does not."""
        count, distinct = len(pd.unique(time)), len(pd.unique(stamps.clock + time))
        if count > 1 and (distinct <= days or distinct < min(count * days / 4, 0.9 * len(time))):
            return None
        sources = [*stamps.sources, *columns]
        shown = parts.combined_column(sources, stamps.column.name)
        return replace(stamps, column=shown, sources=sources, clock=stamps.clock + time)

    def colons(cell: str) -> str:
        return re.sub(r"^(\d\d?)\.(\d\d)\.(\d\d)$", r"\1:\2:\3", cell)

    for column in others:
        if not is_numeric(column) and column.mostly(lambda cell: is_clock(colons(cell))):
            time, offsets = column.each(lambda cell: clock_time(colons(cell))).T
            if found := joined([column], time.astype(np.int64)):
                column.refuse(~column.each(lambda c: is_clock(colons(c))), "is not a time of day")
                return _with_zones(found, offsets)
    fields = parts.find_clock_parts(others if days < len(stamps.clock) else [], stamps.sources[0])
    found = joined(list(fields.values()), parts.time_of_day(fields)) if fields else None
    if found and len(stamps.sources) == 1:
        note(f"{quote_names([c.name for c in fields.values()])} is read as the time of day")
    return found or stamps


def _with_zones(stamps: Stamps, seconds: np.ndarray) -> Stamps:
    """The table's zone is the newest row's offset."""
    if np.isnan(seconds).all():
        return stamps
    stamps.column.refuse(np.isnan(seconds), "lacks the time zone that others have")
    zone = timezone(timedelta(seconds=int(seconds[stamps.clock.argmax()])))
    return replace(stamps, offsets=seconds.astype(np.int64) * SECOND, zone=zone)


def _choose_order(column: Column, candidates: list[Dates], reading: Reading) -> Dates:
    """Of day-first and month-first, the training table's, or the one that is far more regular."""
    likely = [dates for dates in candidates if dates.order == reading.earlier.get("date_order")]
    if len(candidates) > 1 and not likely:
        distinct = [np.unique(dates.clock) for dates in candidates]
        costs = [best_fit(times[:-1], times[1:]).cost for times in distinct]
        likely = [d for d, cost in zip(candidates, costs, strict=True) if cost <= 10 * min(costs)]
    first, *others = likely or candidates
    if others:
        index = int((first.clock != others[0].clock).argmax())
        one, other = (np.datetime64(int(d.clock[index]), "us").item() for d in (first, others[0]))
        doubt = f"{column.describe(index)} could be {one:%d %B %Y} or {other:%d %B %Y}"
        raise ValueError(f"{doubt}: pass " + " or ".join(f"--date-order {d.order}" for d in likely))
    if first.order:
        reading.found["date_order"] = str(first.order)
    return first


def _note_century(column: Column, dates: Dates) -> None:
    first, last = np.array([dates.clock.min(), dates.clock.max()], "M8[us]").astype("M8[Y]")
    if dates.short_years and first < np.datetime64("2000"):
        note(f"the years in {column.name!r} run from {first} to {last}; --latest-year moves them")
