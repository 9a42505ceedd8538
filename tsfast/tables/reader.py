"""A table's columns become series: dates, ids and variables are told apart and put in order."""

import os
import re
import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from .column import Column, is_missing
from .delimited import is_row_index, read_delimited
from .frames import read_frame
from .ids import find_ids, has_repeats, series_numbers
from .notes import note, quote_names
from .numbers import NumberParser, find_decimal_mark, is_number, is_numeric
from .options import Reading
from .sentinels import mask_sentinels
from .series import Groups, MissingColumnError, TimeSeries, find_columns
from .text import to_utf8
from .times.dates import is_date
from .times.parts import repeats_the_date
from .times.stamps import Stamps, find_stamps
from .times.timeline import build_timeline

_ROW_NUMBER = re.compile(r"id|no\.?|row([ _]?(id|names))?|index|instant|unnamed: 0", re.IGNORECASE)
_QUANTITY = re.compile(r"\W*\d[\d.,]* ?[^\d\s]+\d?")
_YEAR_OR_DAY = re.compile(r"(19|20)\d\d( \[YR\d{4}\])?|d_\d+")
_FEW_LABELS = 12


def read_source(source: Any, reading: Reading) -> TimeSeries:
    if isinstance(source, pd.DataFrame | pd.Series):
        return _to_series(read_frame(source), reading)
    if not isinstance(source, str | os.PathLike):
        raise TypeError(
            f"expected a TimeSeries, a DataFrame or a path, not {type(source).__name__}"
        )
    try:
        return _to_series(_read_file(Path(source), reading), reading)
    except ValueError as error:
        kind = MissingColumnError if isinstance(error, MissingColumnError) else ValueError
        raise kind(f"{source}: {error}") from None


def _read_file(path: Path, reading: Reading) -> list[Column]:
    data = path.read_bytes()
    if not data.startswith(b"PAR1") or b"\0" not in data:
        data = to_utf8(data, reading)  # Rebinding frees the original bytes.
        return read_delimited(data, reading)
    try:
        return read_frame(pd.read_parquet(pa.BufferReader(data)))
    except (pa.ArrowInvalid, OSError) as error:
        raise ValueError(f"this Parquet file is damaged: write it again ({error})") from None


def _to_series(table: list[Column], reading: Reading) -> TimeSeries:
    stamps = find_stamps(table, reading)
    columns = _other_columns(table, stamps)
    ids = find_ids(columns, stamps, reading)
    if stamps and stamps.doubtful and (has_repeats(stamps, ids) or not (ids or stamps.dated)):
        stamps, columns = None, _other_columns(table, None)
    if stamps is None:
        _check_orientation(columns, reading)
        _warn_of_blank_rows(table[0].lines if not ids else ())
    series = series_numbers(ids) if ids else np.zeros(len(table[0].lines), np.int64)
    first_rows = np.flatnonzero(np.diff(np.maximum.accumulate(series), prepend=-1))

    inputs = _named(columns, reading.inputs)
    variables = _named(columns, reading.columns or ()) or _find_variables(
        [c for c in columns if c not in ids and c not in inputs],
        stamps,
        first_rows[series],
        reading,
    )
    chosen = list(dict.fromkeys(variables + inputs))
    _check_names(chosen, columns)
    labelled = [column for column in inputs if column in ids or _holds_labels(column)]
    values = _parse(chosen, labelled, series, reading)
    timeline = build_timeline(stamps, series, values, reading)

    keys = {column.name: _keys(column, first_rows) for column in ids}
    return TimeSeries(
        timeline.values,
        [column.name for column in chosen],
        timeline.times,
        timeline.step if ids or timeline.counter is None else None,
        (stamps.column.name or "date") if stamps else "date",
        groups=Groups(keys, timeline.bounds) if ids else None,
        calendar=timeline.calendar,
        counter=timeline.counter if ids else None,
        labels={column.name: column.distinct[1] for column in labelled},
        reading=reading.found,
    )


def _other_columns(table: list[Column], stamps: Stamps | None) -> list[Column]:
    columns = [column for column in table if not stamps or column not in stamps.sources]
    return [c if c.name else replace(c, name=f"column{i + 1}") for i, c in enumerate(columns)]


def _named(columns: list[Column], names: Sequence[str]) -> list[Column]:
    return [columns[index] for index in find_columns(names, [column.name for column in columns])]


def _find_variables(
    columns: list[Column], stamps: Stamps | None, first_rows: np.ndarray, reading: Reading
) -> list[Column]:
    """`first_rows` has, for each row, the first row of its series."""

    def reason_to_skip(column: Column) -> str | None:
        if _holds_labels(column):
            return "text"
        if reading.format1:
            return None
        if _ROW_NUMBER.fullmatch(column.name) and is_row_index(column):
            return "row numbers"
        if stamps and stamps.dated and repeats_the_date(column, stamps.clock):
            return "a part of the date"
        if first_rows.any() and column.numbers is not None and len(columns) > 1:
            is_static = (column.numbers == column.numbers[first_rows]).all()
            return "one value for each series, as --static takes" if is_static else None
        return None

    by_reason: dict[str | None, list[Column]] = {}
    for column in columns:
        by_reason.setdefault(reason_to_skip(column), []).append(column)
    variables = by_reason.pop(None, [])
    if not variables:  # `12 kg` is then a number to be corrected, and parsing it says so
        variables = [c for c in by_reason.get("text", ()) if c.mostly(_QUANTITY.fullmatch)][:1]
        by_reason = {} if variables else by_reason
    for held, group in by_reason.items():
        names = quote_names([column.name for column in group])
        subject = f"columns {names} hold" if len(group) > 1 else f"column {names} holds"
        advice = "--columns keeps it"
        if held == "text":
            advice = "--id-columns, --static and --future take text"
        note(f"{subject} {held}: left out ({advice})")
    if not variables:
        raise ValueError(
            "there is no column of numbers to forecast: cells must be separated by commas, "
            "semicolons or tabs"
        )
    return variables


def _holds_labels(column: Column) -> bool:
    """Words, or a few codes of which some are numbers. One word among numbers is a mistake."""
    if column.numbers is not None or not column.sample:
        return False
    if not is_numeric(column):
        return True
    if len(set(column.sample)) > _FEW_LABELS:
        return False
    rows, words = column.distinct
    if len(words) > _FEW_LABELS:
        return False
    odd = np.array([not is_number(word) and not is_missing(word) for word in words])[rows]
    return bool(odd.sum() > max(0.01 * len(rows), 2))


def _parse(
    columns: list[Column], labelled: list[Column], series: np.ndarray, reading: Reading
) -> np.ndarray:
    """The values in the rows' order. Text becomes an index into its column's labels."""
    numeric = [column for column in columns if column not in labelled]
    decimal = reading.found["decimal"] = str(reading.decimal or find_decimal_mark(numeric, reading))
    parse = NumberParser(decimal, reading.missing or ())
    values = np.stack([np.zeros(len(series)) if c in labelled else parse(c) for c in columns], 1)
    parse.note_blanks()
    mask_sentinels(values, [column.name for column in columns], series, reading)
    for column in labelled:
        values[:, columns.index(column)] = column.distinct[0]
    return values


def _keys(column: Column, rows: np.ndarray) -> np.ndarray:
    cells = column.text() if column.is_string else column.cells
    return np.array(cells.take(rows).to_pylist(), dtype=object)


def _check_names(chosen: list[Column], columns: list[Column]) -> None:
    counts = Counter(column.name for column in columns)
    for column in chosen:
        if counts[column.name] > 1:
            raise ValueError(f"two columns are named {column.name!r}: rename one")


def _check_orientation(columns: list[Column], reading: Reading) -> None:
    dates = [c.name for c in columns if _YEAR_OR_DAY.fullmatch(c.name) or is_date(c.name)]
    is_unasked = reading.date_column is None and not reading.columns and not reading.format1
    if is_unasked and len(dates) > max(len(columns) / 2, 4):
        raise ValueError(
            f"the dates run along the header ({quote_names(dates, 2)}): transpose the table, so "
            "that each row is a time step, or pass --date-column '' if it is one already"
        )


def _warn_of_blank_rows(lines: Any) -> None:
    """Without dates, nothing tells a blank row from a step whose values are all missing."""
    jumps = np.flatnonzero(np.diff(lines) > 1)
    if jumps.size:
        warnings.warn(
            f"line {lines[jumps[0]] + 1} is blank and was skipped: "
            "if it is a time step with no values, write NA in it",
            stacklevel=3,
        )
