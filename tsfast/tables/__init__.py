"""From a file or a DataFrame to series, as people and spreadsheets save them."""

from collections.abc import Sequence
from typing import Any

from .._extras import require
from .._files import FilePath
from .options import Reading
from .series import TimeSeries


def read_table(
    source: Any,
    *,
    columns: Sequence[str] | None = None,
    inputs: Sequence[str] = (),
    id_columns: Sequence[str] | None = None,
    date_column: str | None = None,
    date_order: str | None = None,
    latest_year: int | None = None,
    missing: Sequence[str | float] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header_line: int | None = None,
    gaps: str | None = None,
) -> TimeSeries:
    """Reads a CSV file, a Parquet file or a DataFrame, of one series or many.

    Each decision is told in a warning, and a table that can be read in two ways raises a
    ValueError. Both name the option that settles it.

    Args:
        columns: The variables to read. By default, every column of numbers.
        inputs: Further columns for `TrainConfig.future` and `.static`. They may hold text.
        id_columns: The columns that tell the series apart; () for one series.
        date_column: The column of dates, or its parts as "year,month"; "" for none.
        date_order: "dmy", "mdy" or "ymd", for dates such as 01/02/03.
        latest_year: The latest that a two-digit year can be. By default, next year.
        missing: The numbers and words that mark a missing value; () if every number is data.
        decimal: "." or ",".
        encoding: A codec's name, such as "cp1251".
        header_line: The header's line number, from 1; 0 if there is no header.
        gaps: "auto" (the default) masks what is absent from the table's own calendar, "mask"
            masks closed days and hours too, "ignore" takes the rows as consecutive, and "error"
            refuses absent rows.
    """
    reading = Reading(
        columns=columns,
        inputs=inputs,
        id_columns=id_columns,
        date_column=date_column,
        date_order=date_order,
        latest_year=latest_year,
        missing=missing,
        decimal=decimal,
        encoding=encoding,
        header_line=header_line,
        gaps=gaps,
    )
    return read(source, reading)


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
    """`read_table`, but absent rows are refused by default."""
    return read_table(
        path,
        columns=columns,
        date_column=date_column,
        date_order=date_order,
        decimal=decimal,
        encoding=encoding,
        header_line=header_line,
        gaps=gaps,
    )


def read(source: Any, reading: Reading) -> TimeSeries:
    require("pandas")
    require("pyarrow")
    from .reader import read_source

    return read_source(source, reading)
