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
    sheet: str | None = None,
    layout: str | None = None,
) -> TimeSeries:
    r"""Read a CSV, .xlsx or Parquet file, or a DataFrame, of one series or many.

    What is not given is inferred. Each decision is reported in a warning, and a table that can be
    read in two ways raises an error. Both name the option that settles it.

    Args:
        source: A path, or a pandas DataFrame or Series. A CSV file may be compressed.
        columns: The variables to read. By default, every column of numbers.
        inputs: Further columns for `TrainConfig.future` and `.static`. They may hold text.
        id_columns: The columns that tell the series apart, or () for one series.
        date_column: The column of dates, its parts as in "year,month", or "" for none.
        date_order: "dmy", "mdy" or "ymd", for dates such as 01/02/03.
        latest_year: The latest that a two-digit year can be. By default, next year.
        missing: The numbers and words that mark a missing value, or () if every number is data.
        decimal: The decimal mark, "." or ",".
        encoding: The name of the file's codec, such as "cp1251".
        header_line: The header's line number, from 1, or 0 if there is no header.
        gaps: "auto" (the default) masks what is absent from the table's own calendar, "mask"
            masks closed days and hours too, "ignore" takes the rows as consecutive, and "error"
            refuses absent rows.
        sheet: A workbook's sheet. By default, the first with a table.
        layout: "columns" if each row is a time step, "rows" if each is a series, or "grid" if each
            is a year with a column for each month or quarter.

    Returns:
        The series, with values `[rows, variables]`, oldest first and NaN where one is missing.

    Raises:
        TypeError: `source` is not a path, a DataFrame or a Series.
        ValueError: An option is invalid, a named column is absent, or the table is malformed or can
            be read in two ways.
        OSError: The file cannot be read.
        ImportError: The `train` extra is not installed.

    Examples:
        >>> from pathlib import Path
        >>> from tsfast.training import read_table
        >>> _ = Path("sales.csv").write_text("date,sales\n2024-01-01,3\n2024-01-02,5\n")
        >>> series = read_table("sales.csv")
        >>> series.columns, series.values.tolist()
        (('sales',), [[3.0], [5.0]])
    """
    options = dict(locals())
    return read(options.pop("source"), Reading(**options))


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
    """Read a file as `read_table` does, with its errors, but refuse absent rows by default.

    Args:
        path: The file, with one row for each time step.
        columns: The variables to read. By default, every column of numbers.
        date_column: The column of dates, its parts as in "year,month", or "" for none.
        date_order: "dmy", "mdy" or "ymd", for dates such as 01/02/03.
        decimal: The decimal mark, "." or ",".
        encoding: The name of the file's codec, such as "cp1251".
        header_line: The header's line number, from 1, or 0 if there is no header.
        gaps: "error" refuses absent rows. `read_table` describes "auto", "mask" and "ignore".

    Returns:
        The series, with values `[rows, variables]`, oldest first and NaN where one is missing.
    """
    options = dict(locals())
    return read_table(options.pop("path"), **options)


def read(source: Any, reading: Reading) -> TimeSeries:
    for module in ("pandas", "pyarrow", "charset_normalizer"):
        require(module)
    from .reader import read_source

    return read_source(source, reading)
