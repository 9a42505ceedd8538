"""Writing a forecast in the format that a file's name asks for."""

import csv
import io
import json
import os
import re
import sys
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..._extras import require
from ..._files import FilePath, atomic_write, check_writable
from ..checkpoint import check_not_checkpoint

STANDARD_OUTPUT = "-"
_FORMATS = {
    ".tsv": "tsv",
    ".tab": "tsv",
    ".parquet": "parquet",
    ".pq": "parquet",
    ".xlsx": "xlsx",
    ".json": "json",
}
# Other programs would not open CSV text under these names.
_UNSUPPORTED = re.compile(
    r"\.(xls[bm]?|ods|feather|arrow|orc|h5|hdf5?|nc|pkl|pickle|np[yz]|pth?|db|sqlite|jsonl|xml|html?"
    r"|zip|gz|bz2|xz|zst|png|jpe?g|svg|pdf)"
)
_SHEET_ROWS, _SHEET_COLUMNS = 1_048_576, 16_384


class Table(NamedTuple):
    columns: list[tuple[str, Any]]  # each a NumPy array or a DatetimeIndex
    dates_only: bool


def file_format(path: FilePath) -> str:
    suffix = Path(path).suffix.lower()
    if _UNSUPPORTED.fullmatch(suffix):
        raise ValueError(
            f"cannot write {suffix} files: end {path} in .csv, .tsv, .parquet, .xlsx or .json"
        )
    return _FORMATS.get(suffix, "csv")


def check_output(path: FilePath) -> None:
    if os.fspath(path) != STANDARD_OUTPUT:
        check_writable(path)
        check_not_checkpoint(path)


def to_frame(table: Table) -> Any:
    frame = require("pandas").DataFrame(dict(enumerate(cells for _, cells in table.columns)))
    return frame.infer_objects().set_axis([name for name, _ in table.columns], axis=1)


def write(table: Table, path: FilePath, kind: str) -> None:
    check_output(path)
    encoders = {"csv": _csv, "tsv": _tsv, "parquet": _parquet, "xlsx": _xlsx, "json": _json}
    data = encoders[kind](table)
    if os.fspath(path) != STANDARD_OUTPUT:
        with atomic_write(path) as file:
            file.write(data)
    elif hasattr(sys.stdout, "buffer"):  # UTF-8, whatever the terminal's encoding
        sys.stdout.flush()
        sys.stdout.buffer.write(data)
    else:
        sys.stdout.write(data.decode())


def _rows(table: Table, dates_as_text: bool = True) -> Any:
    """The rows as tuples of built-in values, with None for a missing one."""

    def plain(cells: Any) -> list[Any]:
        if isinstance(cells, np.ndarray):
            return [None if cell != cell else cell for cell in cells.tolist()]
        codes, times = cells.factorize()
        if table.dates_only:
            dates = [str(time.date()) if dates_as_text else time.date() for time in times]
        elif dates_as_text or times.tz is not None:  # A spreadsheet's dates have no zone.
            dates = [str(time) for time in times]
        else:
            dates = [time.to_pydatetime(warn=False) for time in times]
        return [dates[code] for code in codes]

    return zip(*(plain(cells) for _, cells in table.columns), strict=True)


def _csv(table: Table, separator: str = ",") -> bytes:
    text = io.StringIO()
    writer = csv.writer(text, delimiter=separator, lineterminator="\n")
    writer.writerow(_csv_cell(name) for name, _ in table.columns)
    writer.writerows(map(_csv_cell, row) for row in _rows(table))
    return text.getvalue().encode()


def _tsv(table: Table) -> bytes:
    return _csv(table, "\t")


def _csv_cell(cell: Any) -> Any:
    """An apostrophe stops a spreadsheet from running a name as a formula."""
    if not isinstance(cell, str):
        return f"{cell:.12g}" if isinstance(cell, float) else cell
    is_formula = cell.lstrip().startswith(("=", "+", "-", "@")) and not re.fullmatch(r"-\d+", cell)
    return f"'{cell}" if is_formula else cell


def _json(table: Table) -> bytes:
    names = [name for name, _ in table.columns]
    records = (
        json.dumps(dict(zip(names, row, strict=True)), ensure_ascii=False, default=str)
        for row in _rows(table)
    )
    return ("[\n" + ",\n".join(records) + "\n]\n").encode()


def _parquet(table: Table) -> bytes:
    require("pyarrow")
    return to_frame(table).to_parquet(index=False)


def _xlsx(table: Table) -> bytes:
    if len(table.columns[0][1]) >= _SHEET_ROWS or len(table.columns) > _SHEET_COLUMNS:
        raise ValueError(
            f"a sheet holds at most {_SHEET_ROWS:,} rows and {_SHEET_COLUMNS:,} columns: "
            "write .csv or .parquet"
        )
    book, cells = require("openpyxl").Workbook(write_only=True), require("openpyxl.cell.cell")
    sheet = book.create_sheet("forecast")

    def cell(value: Any) -> Any:
        if not isinstance(value, str):
            return value
        text = cells.WriteOnlyCell(sheet, cells.ILLEGAL_CHARACTERS_RE.sub("\ufffd", value))
        text.data_type = "s"  # never a formula
        return text

    sheet.append([cell(name) for name, _ in table.columns])
    for row in _rows(table, dates_as_text=False):
        sheet.append([cell(value) for value in row])
    buffer = io.BytesIO()
    book.save(buffer)
    return buffer.getvalue()
