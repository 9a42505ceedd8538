"""Reading a time series from a CSV file as people and spreadsheets save it."""

import warnings
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..files import FilePath
from ..series import MissingColumnError, TimeSeries, find_column
from .dates import DATE_ORDERS
from .layout import find_columns, is_text, take_time_column
from .numbers import Column, find_decimal_mark, parse_numbers
from .text import decode, split_rows
from .timeline import GAP_POLICIES, build_timeline


def read_csv(
    path: FilePath,
    *,
    columns: Sequence[str] | None = None,
    date_column: str | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header_line: int | None = None,
    gaps: str = "error",
) -> TimeSeries:
    """Reads one row per time step and one column per variable. Empty cells become NaN.

    The options are needed only for a file that can be read in two ways, which raises a
    ValueError that names the line and the option.

    Args:
        columns: The variables to read. By default, every column of numbers.
        date_column: The name of the column of dates; "" to read the file without dates.
        date_order: "dmy", "mdy" or "ymd", for dates such as 01/02/03.
        decimal: "." or ",".
        encoding: A codec's name, such as "cp1251".
        header_line: The header's line number, from 1; 0 if there is no header.
        gaps: For unevenly spaced dates: "error", "mask" (absent rows become missing values) or
            "ignore" (rows count as consecutive).
    """
    for name, value, choices in (
        ("date_order", date_order, (None, *DATE_ORDERS)),
        ("decimal", decimal, (None, ".", ",")),
        ("gaps", gaps, GAP_POLICIES),
    ):
        if value not in choices:
            raise ValueError(f"{name} must be one of {choices}, got {value!r}")
    wanted = [columns] if isinstance(columns, str) else columns
    try:
        rows, separator = split_rows(decode(Path(path).read_bytes(), encoding, wanted or ()))
        table = find_columns(rows, header_line)
        del rows
        dates = take_time_column(table, date_column, wanted or ())
        variables = _choose_variables(table, wanted)
        decimal = decimal or find_decimal_mark(variables, separator)
        values = np.stack([parse_numbers(column, decimal) for column in variables], axis=1)
        names = [column.name for column in variables]
        if dates is None:
            _warn_of_blank_rows(variables[0].lines)
            return TimeSeries(values, names)
        order, times, step = build_timeline(dates, date_order, decimal, gaps)
        values = np.where(order[:, None] < 0, np.nan, values[order])
        return TimeSeries(values, names, times, step, dates.name or "date")
    except ValueError as error:
        kind = MissingColumnError if isinstance(error, MissingColumnError) else ValueError
        raise kind(f"{path}: {error}") from None


def _choose_variables(table: list[Column], wanted: Sequence[str] | None) -> list[Column]:
    table = [
        column._replace(name=column.name or f"column{i + 1}") for i, column in enumerate(table)
    ]
    names = [column.name for column in table]
    if wanted:
        chosen = [table[find_column(name, names)] for name in wanted]
    else:
        chosen = []
        for column in table:
            if is_text(column):
                warnings.warn(f"column {column.name!r} holds no numbers: left out", stacklevel=3)
            else:
                chosen.append(column)
    if not chosen:
        raise ValueError(
            "there is no column of numbers: cells must be separated by commas, semicolons or tabs"
        )
    counts = Counter(names)
    for column in chosen:
        if counts[column.name] > 1:
            raise ValueError(f"two columns are named {column.name!r}: rename one")
    return chosen


def _warn_of_blank_rows(lines: Sequence[int]) -> None:
    """Without dates, nothing tells a blank row from a step whose values are all missing."""
    jumps = np.flatnonzero(np.diff(lines) > 1)
    if jumps.size:
        warnings.warn(
            f"line {lines[jumps[0]] + 1} is blank and was skipped: "
            "if it is a time step with no values, write NA in it",
            stacklevel=3,
        )
