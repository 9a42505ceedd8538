"""Dates that lie in several columns, such as year, month and day."""

import re
from collections.abc import Sequence
from functools import lru_cache
from itertools import takewhile
from typing import Any

import numpy as np
import pyarrow as pa

from ..column import Column
from .calendars import DAY, HOUR, SECOND, days_of_month, months_of, weekdays_of
from .dates import INVALID, MONTHS, NOT_A_DATE, Dates, from_fields, full_years

_YEAR_NAMES = "year|yr|yyyy|yy|jahr|année|annee|año|ano|anno|jaar|rok|år|год|年|년|연도|년도"
# field: (its headings, its least and greatest values)
_FIELDS = {
    "year": (_YEAR_NAMES, 0, 2999),
    "month": ("month|mon|mo|mnth|mm|monat|mois|mes|mês|mese|maand|месяц|月|월", 1, 12),
    "day": ("day|dy|dd|da|date|tag|jour|día|dia|giorno|dag|день|日|일", 1, 31),
    "yearday": ("day|doy|dayofyear|yday|jday", 1, 366),
    "week": ("week|wk|weekofyear|woche|kw|semaine|semana|周|주", 1, 53),
    "quarter": ("quarter|qtr|q|quartal|trimestre|季度|분기", 1, 4),
    "hour": ("hour|hr|hh|he|hourending|hhmm|time|stunde|heure|hora|ora|час|時|时|시", 0, 2400),
    "minute": ("minute|min|mm|mn|mi|分|분", 0, 59),
    "second": ("second|sec|ss|秒|초", 0, 59),
}
_HEADINGS = {field: frozenset(names.split("|")) for field, (names, _, _) in _FIELDS.items()}
_SPELLED = {
    "month": re.compile(rf"m?(\d\d?)[月월]?|({'|'.join(MONTHS)})[a-z]*\.?"),
    "quarter": re.compile(r"q(?:tr)? ?0?(\d)"),
}
_YEAR = 365.2425 * DAY
_UNITS = {"hour": HOUR, "minute": 60 * SECOND, "second": SECOND}


@lru_cache(maxsize=2**17)
def _heading(name: str) -> tuple[str, str]:
    """`Arrival month no.` as ("arrival", "month")."""
    text = re.sub(r"[\W_]+", " ", name.casefold()).strip()
    text = re.sub(r"( of( the)? month| (no|num|number|name))$", "", text)
    text = re.sub(r" (of year|ending)$", lambda match: match[0].replace(" ", ""), text)
    prefix, _, word = text.rpartition(" ")
    return prefix, word


def is_part_name(name: str) -> bool:
    prefix, word = _heading(name)
    return not prefix and any(word in headings for headings in _HEADINGS.values())


def spelled_number(cell: str, field: str) -> float:
    """Such as 3 for the month `Mar`, `M03` or `3`, or -1."""
    if field in _SPELLED and (spelled := _SPELLED[field].fullmatch(cell.lower())):
        return int(spelled[1]) if spelled[1] else MONTHS.index(spelled[2]) + 1
    return float(cell.replace(",", ".")) if re.fullmatch(r"\d+([.,]0*)?", cell) else -1


def _numbers(column: Column, field: str) -> np.ndarray:
    """The field's value in each row, or -1."""
    values = column.numbers
    values = column.each(lambda cell: spelled_number(cell, field)) if values is None else values
    _, least, most = _FIELDS[field]
    valid = (values >= least) & (values <= most) & (values == np.floor(values))
    if field == "hour":  # up to 24, or as 1430
        valid &= (values % 100 < 60) if np.median(values) > 100 else (values <= 24)
    return np.where(valid, values, -1).astype(np.int64)


def _find(columns: Sequence[Column], field: str, prefix: str | None = "") -> Column | None:
    for column in columns:
        before, word = _heading(column.name)
        is_named = word in _HEADINGS[field] and prefix in (None, before)
        is_spelled = word == "period" and field in _SPELLED and column.numbers is None
        if (is_named or is_spelled) and (_numbers(column, field) >= 0).mean() > 0.9:
            return column
    return None


def find_parts(columns: Sequence[Column]) -> dict[str, Column]:
    """The columns that make a day between them, by field. A year alone makes none."""
    if not any(column.name for column in columns):
        return _unnamed_parts(columns)
    if not (year := _find(columns, "year") or _find(columns, "year", None)):
        return {}
    prefix = _heading(year.name)[0]
    for fields in (("month", "day"), ("yearday",), ("week",), ("month",), ("quarter",)):
        parts = {"year": year}
        for field in fields:
            if column := _find([c for c in columns if c not in parts.values()], field, prefix):
                parts[field] = column
        if len(parts) > len(fields):
            return parts
    return {}


def _unnamed_parts(columns: Sequence[Column]) -> dict[str, Column]:
    """Without a header: years, then every month, then perhaps every day."""
    parts: dict[str, Column] = {}
    for column, field, greatest in zip(columns[:-1], _FIELDS, (1700, 12, 31), strict=False):
        values = _numbers(column, field)
        spans = values.min() >= (greatest if field == "year" else 1) and values.max() >= greatest
        if not spans or (np.abs(np.diff(values)) <= 1).mean() < 0.9:
            break
        parts[field] = column
    return parts if len(parts) > 1 else {}


def find_clock_parts(columns: Sequence[Column], beside: Column) -> dict[str, Column]:
    """The hour, minute and second that go with the dates in `beside`."""
    prefix = _heading(beside.name)[0]
    found = ((field, _find(columns, field) or _find(columns, field, prefix)) for field in _UNITS)
    return {field: column for field, column in takewhile(lambda pair: pair[1], found) if column}


def _checked(parts: dict[str, Column]) -> dict[str, np.ndarray]:
    values = {field: _numbers(column, field) for field, column in parts.items()}
    for field, numbers in values.items():
        parts[field].refuse(numbers < 0, f"is no {field}: correct the row")
    return values


def time_of_day(parts: dict[str, Column]) -> Any:
    values = _checked(parts)
    if "hour" in values and values["hour"].max() >= 100:  # as 1430
        values["hour"], values["minute"] = np.divmod(values["hour"], 100)
    return sum(numbers * _UNITS[field] for field, numbers in values.items())


def join_parts(parts: dict[str, Column], latest_year: int | None) -> tuple[Column, Dates]:
    """The dates, and a column that shows them in messages."""
    values = _checked(parts)
    is_short = bool(values["year"].max() < 100)
    year = full_years(values["year"], latest_year) if is_short else values["year"]
    month = 3 * values["quarter"] - 2 if "quarter" in values else values.get("month", 1)
    clock = from_fields(year, month, values.get("day", 1))
    shown = combined_column(list(parts.values()), "date")
    shown.refuse(clock == INVALID, NOT_A_DATE)
    if "week" in values:
        clock = week_starts(year, values["week"])
    return shown, Dates(clock + (values.get("yearday", 1) - 1) * DAY, short_years=is_short)


def combined_column(columns: Sequence[Column], name: str) -> Column:
    cells = pa.table([c.cells for c in columns], [*map(str, range(len(columns)))]).to_struct_array()
    return Column(name, cells, columns[0].lines, columns[0].unit)


def week_starts(year: np.ndarray, week: np.ndarray) -> np.ndarray:
    """ISO weeks; or if their 53rd weeks do not fit, those from Sunday that epidemiologists use."""

    def starts(year: np.ndarray, week: np.ndarray | int, first_day: int) -> np.ndarray:
        fourth = from_fields(year, 1, 4)
        return fourth + ((week - 1) * 7 - (weekdays_of(fourth) - first_day) % 7) * DAY

    is_iso = (starts(year, week, 0) < starts(year + 1, 1, 0)).all()
    return starts(year, week, 0 if is_iso else 6)


def field_of(clock: np.ndarray, name: str) -> np.ndarray | None:
    """The part of each date that a column of this name holds."""
    field = next((field for field in _FIELDS if _heading(name)[1] in _HEADINGS[field]), None)
    if field in _UNITS:
        return clock // _UNITS[field] % (24 if field == "hour" else 60)
    if field == "day":
        return days_of_month(clock)
    if field in ("year", "month", "quarter"):
        year, month = np.divmod(months_of(clock), 12)
        return {"year": year + 1970, "month": month + 1, "quarter": month // 3 + 1}[field]
    return None


def repeats_the_date(column: Column, clock: np.ndarray) -> bool:
    """Whether a column holds a part of these dates, or the year with a fraction."""
    if (values := column.numbers) is None:
        return False
    if (part := field_of(clock, column.name)) is not None:
        return np.array_equal(part, values)
    near = (np.abs(values[:rows] - 1970 - clock[:rows] / _YEAR) < 0.09 for rows in (1, None))
    return all(map(np.all, near)) and np.ptp(values) > 0.5
