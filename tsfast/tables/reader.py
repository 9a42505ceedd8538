"""A table's columns become series: dates, ids and variables are told apart and put in order."""

import os
import re
import warnings
from collections import Counter
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from . import layouts
from .column import Column, named, with_names
from .files import read_file
from .frames import read_frame
from .ids import find_ids, has_repeats, ids_of_rows, series_numbers
from .notes import flag, note, quote_names
from .numbers import find_decimal_mark, is_numeric, is_word, parse_numbers
from .options import Reading
from .sentinels import mask_sentinels
from .series import Groups, MissingColumnError, TimeSeries, observed_ends, take_rows
from .times.counters import TIME_HEADING, is_count
from .times.parts import is_part_name, repeats_the_date
from .times.stamps import Stamps, find_stamps, read_stamps
from .times.timeline import build_timeline

_ROW_NUMBER = re.compile(r"id|no\.?|row([ _]?(id|names))?|index|instant|unnamed: 0", re.IGNORECASE)
_FEW_LABELS = 12


def read_source(source: Any, reading: Reading) -> TimeSeries:
    if isinstance(source, pd.DataFrame | pd.Series):
        return _to_series(read_frame(source), reading)
    if not isinstance(source, str | os.PathLike):
        raise TypeError(f"expected a TimeSeries, DataFrame or path, not {type(source).__name__}")
    try:
        return _to_series(read_file(Path(source).read_bytes(), reading), reading)
    except ValueError as error:
        kind = MissingColumnError if isinstance(error, MissingColumnError) else ValueError
        raise kind(f"{source}: {error}") from None


@np.errstate(invalid="ignore")  # An infinity is refused later, by its line.
def _to_series(table: list[Column], reading: Reading) -> TimeSeries:
    stamps = find_stamps(table, reading)
    if grid := layouts.from_grid(table, stamps, reading):
        year, period, value = (column.name for column in grid[-3:])
        table, reading.date_column, reading.columns = grid, f"{year},{period}", (value,)
        stamps = find_stamps(table, reading)
    steps = {} if grid else layouts.find_steps(table, stamps, reading)
    layout = "grid" if grid else "rows" if steps else "columns"
    if reading.layout not in (None, layout):
        raise ValueError("--layout grid needs years and 12 more columns, and rows needs numbers")
    if not reading.legacy:
        reading.found["layout"] = layout
    series = _from_rows(table, steps, reading) if steps else _from_columns(table, stamps, reading)
    if layout != "columns":  # Empty cells fill these out to a rectangle. They are no steps.
        ends = observed_ends(series.values[:, :1], series.bounds)
        series = take_rows(series, series.bounds[:-1], ends)
    return replace(series, reading=reading.found)


def _from_columns(table: list[Column], stamps: Stamps | None, reading: Reading) -> TimeSeries:
    stamps, columns, ids = _find_order(table, stamps, reading)
    series = series_numbers(ids, len(table[0].lines))
    first_rows = np.flatnonzero(np.diff(np.maximum.accumulate(series), prepend=-1))
    inputs, variables = named(columns, reading.inputs), named(columns, reading.columns or ())
    free = [column for column in columns if column not in ids and column not in inputs]
    variables = variables or _find_variables(free, stamps, first_rows[series], reading)
    chosen, counts = list(dict.fromkeys(variables + inputs)), Counter(c.name for c in columns)
    if twice := [column.name for column in chosen if counts[column.name] > 1]:
        raise ValueError(f"two columns are named {twice[0]!r}: rename one")
    values, labels = _parse(chosen, _text_inputs(inputs, ids, first_rows[series], reading), reading)
    names = [column.name for column in chosen]
    mask_sentinels(values, [None if name in labels else name for name in names], series, reading)
    found = build_timeline(stamps, series, values, reading)
    groups = _groups(ids, first_rows, found.bounds) if ids else None
    if not ids and found.counter is not None:  # One series' forecast is numbered from 1.
        found = replace(found, counter=None, step=None)
    return replace(found, columns=names, groups=groups, labels=labels)


def _from_rows(table: list[Column], steps: dict[Column, Any], reading: Reading) -> TimeSeries:
    """The timeline is built once, with each series as a variable, and then they are stacked."""
    others, rows = with_names([c for c in table if c not in steps]), np.arange(len(table[0].lines))
    inputs, name = named(others, reading.inputs), (*reading.variables, "value")[0]
    ids = ids_of_rows(others, rows, reading)
    told = quote_names([column.name for column in ids])
    note(f"each row is read as a series, told apart by {told}; --layout columns makes it a step")
    if left := [column.name for column in others if column not in ids + inputs]:
        note(f"{quote_names(left)}: left out (--static can take it)")
    cells, labels = _parse([*inputs, *steps], _text_inputs(inputs, ids, rows, reading), reading)
    times = pa.chunked_array([list(steps.values())])
    places = np.flatnonzero([column in steps for column in table])
    headings = Column("date" if times.type == "string" else "step", times, places + 1, "heading")
    stamps = read_stamps(headings, [], reading)
    found = build_timeline(stamps, np.zeros_like(places), cells[:, len(inputs) :].T, reading)
    each, series = np.tile(np.arange(len(found)), len(rows)), rows.repeat(len(found))
    values = np.column_stack((found.values.T.ravel(), cells[series, : len(inputs)]))
    mask_sentinels(values[:, :1], [name], series, reading)
    times, counter = (None if one is None else one[each] for one in (found.times, found.counter))
    groups = _groups(ids, rows, len(found) * np.arange(len(rows) + 1))
    fields: Any = {"columns": [name, *(c.name for c in inputs)], "groups": groups, "labels": labels}
    return replace(found, values=values, times=times, counter=counter, **fields)


def _find_order(
    table: list[Column], stamps: Stamps | None, reading: Reading
) -> tuple[Stamps | None, list[Column], list[Column]]:
    """What orders the rows, the other columns, and the ids among those. Each choice is noted."""
    # Unnamed columns are numbered without their dates, but with a counter.
    numbered = with_names(table) if stamps and not stamps.dated else table
    used = stamps.sources if stamps else ()
    columns = with_names([one for one, c in zip(numbered, table, strict=True) if c not in used])
    given = named(columns, reading.id_columns, reading.earlier.get("id_columns"))
    ids = find_ids(columns, stamps, reading) if given is None else given
    if stamps and stamps.doubtful and not _orders_rows(table, stamps, ids, reading):
        return _find_order(table, None, reading)
    if ids or given is not None:
        reading.found["id_columns"] = tuple(column.name for column in ids)
    if ids and given is None:
        none = "" if stamps and has_repeats(stamps, []) else ", and --id-columns '' none"
        names, count = quote_names([column.name for column in ids]), series_numbers(ids).max() + 1
        note(f"{count:,} series, told apart by {names}; --id-columns chooses others{none}")
        if (blank := ids[0].each("".__eq__)).mean() > 0.5 and len(ids) == 1:
            ids[0].refuse(blank, "is no id: fill in every row's")
    lines = table[0].lines
    if not stamps and not ids and (jumps := np.diff(lines) > 1).any():
        skipped = f"line {lines[jumps.argmax()] + 1} is blank and was skipped"
        warnings.warn(f"{skipped}: if it is a time step, write NA in each cell", stacklevel=2)
    if not stamps and reading.date_column is None and len(table) > 1 and not reading.legacy:
        _check_order([c for c in columns if c.name not in reading.wanted], ids, len(lines))
    return stamps, columns, ids


def _check_order(columns: list[Column], ids: list[Column], rows: int) -> None:
    """Any column that keeps rising or falling within each series could be the time."""
    series = series_numbers(ids, rows)
    order, rising = series.argsort(kind="stable"), []
    is_within, is_long = np.diff(series[order]) == 0, rows > 6 * (series.max() + 1)
    for column in (c for c in columns if is_long and c.numbers is not None):
        moves = np.diff(column.numbers[order])[is_within]
        if (moves < 0).mean() > 0.95:
            cure = f"{flag('date-column', column.name)} --gaps ignore, or --date-column ''"
            raise ValueError(f"{column.name!r} keeps falling, so it may be the time: pass {cure}")
        if (moves > 0).mean() > 0.95:
            rising.append(column.name)
    unused = f", though {quote_names(rising, 4)} could be" if rising else ""
    note(f"no column is taken for the time{unused}, so the rows count as oldest first")


def _orders_rows(table: list[Column], stamps: Stamps, ids: list[Column], reading: Reading) -> bool:
    """Whether a column that counts is the time. It is, if its name or its repeats say so."""
    column, repeats = stamps.column, has_repeats(stamps, ids)
    if reading.legacy:
        return not repeats and bool(ids or stamps.dated)
    name = with_names(table)[table.index(column)].name
    is_named = stamps.dated or TIME_HEADING.fullmatch(name) or column.numbers is None
    moves = pd.Series(stamps.clock).groupby(series_numbers(ids, len(column.lines))).diff()
    as_time, as_variable = flag("date-column", name), "--date-column ''"
    lacks_id = reading.id_columns is None and abs(np.sign(moves).mean()) > 0.6
    if repeats and is_named and lacks_id and not is_part_name(name):
        raise ValueError(f"{name!r} counts the rows, but repeats: add an id, or pass {as_variable}")
    if not (repeats or is_named) and (moves < 0).any():
        raise ValueError(f"{name!r} may order the rows: pass {as_time} or {as_variable}")
    if repeats or not (is_named or ids or _counts_rows(column)):
        return False
    note(f"column {name!r} orders the rows; {as_variable} takes them as they come")
    reading.found["date_columns"] = (name,)
    return True


def _counts_rows(column: Column, series: Any = 0) -> bool:
    """Whether it holds consecutive whole numbers, each at most once in a series."""
    if not is_count(column) or not 0 < np.ptp(values := column.numbers) < len(values):
        return False
    is_dense = len(np.unique(values)) > 0.9 * np.ptp(values)
    return is_dense and len(np.unique(values + series * len(values))) == len(values)


def _find_variables(columns: list[Column], stamps: Any, firsts: Any, reading: Reading) -> Any:
    """The columns to forecast. `firsts` has, for each row, the first row of its series."""

    def reason_to_skip(column: Column) -> str | None:
        name, values = column.name, column.numbers
        if name.casefold() != (reading.target or "").casefold() and _holds_labels(column, firsts):
            return "text"
        if reading.format1 or len(columns) == 1 or name == reading.target or values is None:
            return None
        if stamps and stamps.dated and repeats_the_date(column, stamps.clock):
            return "a part of the date"
        if _ROW_NUMBER.fullmatch(name) and values[0] in (0, 1) and (np.diff(values) == 1).all():
            return "row numbers"
        if not reading.legacy and reading.date_column != "" and _counts_rows(column, firsts):
            if TIME_HEADING.fullmatch(name) or _ROW_NUMBER.fullmatch(name):
                return "row numbers"
            note(f"column {name!r} counts the rows, but is forecast; --columns chooses others")
        return "one value a series" if firsts.any() and (values == values[firsts]).all() else None

    by_reason: dict[str | None, list[Column]] = {}
    for column in columns:
        by_reason.setdefault(reason_to_skip(column), []).append(column)
    if not (variables := by_reason.pop(None, [])):
        first = "".join(f" ({column.describe(0)})" for column in columns[:1])
        cure = "write bare numbers, separated by commas, semicolons or tabs"
        raise ValueError(f"there is no column of numbers to forecast{first}: {cure}")
    for held, group in by_reason.items():
        names = quote_names([column.name for column in group])
        subject = f"columns {names} hold" if len(group) > 1 else f"column {names} holds"
        taker = "--id-columns" if held == "text" else "--columns"
        note(f"{subject} {held}: left out ({taker}, --future or, if constant, --static takes it)")
    return variables


def _holds_labels(column: Column, firsts: np.ndarray) -> bool:
    """Words, or codes of which some are numbers. One word among numbers is a mistake."""
    if column.numbers is not None or not column.sample or not is_numeric(column):
        return column.numbers is None and bool(column.sample)
    if not firsts.any() and len(set(column.sample)) > _FEW_LABELS:
        return False
    rows, words = column.distinct
    are_codes = len(words) <= _FEW_LABELS or (rows == rows[firsts]).all()
    return bool(are_codes and column.each(is_word).sum() > max(0.01 * len(rows), 2))


def _text_inputs(inputs: list[Column], ids: list[Column], firsts: Any, reading: Reading) -> Any:
    if reading.text_inputs is None:
        return {column for column in inputs if column in ids or _holds_labels(column, firsts)}
    return set(named(inputs, [name for name in reading.inputs if name in reading.text_inputs]))


def _parse(columns: list[Column], text: set[Column], reading: Reading) -> tuple[np.ndarray, Any]:
    """The values in the rows' order, and the labels that a column of `text` is indices into."""
    mark = find_decimal_mark([column for column in columns if column not in text], reading)
    parse = partial(parse_numbers, decimal=mark, missing=reading.missing)
    values = np.stack([c.distinct[0] if c in text else parse(c) for c in columns], 1, dtype=float)
    reading.found["decimal"] = str(mark)
    return values, {column.name: column.distinct[1] for column in text}


def _groups(ids: list[Column], rows: np.ndarray, bounds: np.ndarray) -> Groups:
    cells = {c.name: (c.text() if c.is_string else c.cells).take(rows).to_pylist() for c in ids}
    return Groups({name: np.array(keys, object) for name, keys in cells.items()}, bounds)
