"""From a file to columns, by what its bytes show it to be."""

import io
import lzma
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from itertools import islice
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.parquet

from .._extras import require
from .column import Column
from .delimited import read_delimited
from .frames import read_frame
from .notes import flag, note, quote_names
from .numbers import is_number
from .options import Reading
from .text import to_utf8
from .times.dates import is_date

# Past this size, a file may be at most this many times as large unpacked. Real tables reach 100.
FREELY_UNPACKED, MAX_EXPANSION = 2**26, 200
_CODECS = {b"\x1f\x8b": "gzip", b"BZh": "bz2", b"\x28\xb5\x2f\xfd": "zstd", b"\xfd7zXZ": "xz"}
_TABLE_ROWS = 8  # of numbers. A cover sheet has fewer.
_ROW_BYTES = 60  # What even an empty row of a sheet counts for.
_CELL_SEPARATOR = "\x1e"  # No text file has it, so none passes its decimal mark on to a workbook.


def read_file(data: bytes, reading: Reading) -> list[Column]:
    if codec := next((codec for mark, codec in _CODECS.items() if data.startswith(mark)), None):
        data = _decompressed(data, codec)
    elif data.startswith(b"PK\x03\x04"):
        with _as_damage("workbook or archive"), zipfile.ZipFile(io.BytesIO(data)) as archive:
            _check_size(sum(member.file_size for member in archive.infolist()), len(data))
            is_workbook = "[Content_Types].xml" in archive.namelist()
            data = data if is_workbook else _only_member(archive)
        if is_workbook:
            return read_delimited(_sheet_as_text(data, reading), reading, _CELL_SEPARATOR)
    if data.startswith(b"PAR1") and b"\0" in data:
        with _as_damage("Parquet file"):
            layout = pyarrow.parquet.read_metadata(pa.BufferReader(data))
            _check_size(layout.num_rows * layout.num_columns, len(data))
            frame = pd.read_parquet(pa.BufferReader(data))
        return read_frame(frame)
    data = to_utf8(data, reading)  # Rebinding frees the original bytes.
    return read_delimited(data, reading)


class _Refusal(ValueError):
    """An error of this module's own, which is no sign of damage."""


@contextmanager
def _as_damage(kind: str) -> Iterator[None]:
    try:
        yield
    except (_Refusal, MemoryError, ImportError, Warning):
        raise
    except Exception as error:  # Each library has a dozen ways to fail.
        raise ValueError(f"this {kind} is damaged or locked: save it again ({error})") from None


def _check_size(unpacked: int, packed: int) -> None:
    if unpacked > max(FREELY_UNPACKED, MAX_EXPANSION * packed):
        limit = f"{FREELY_UNPACKED >> 20} MB and {MAX_EXPANSION} times its size, which is the limit"
        raise _Refusal(f"this unpacks to over {limit}: if that is meant, save it as plain CSV")


def _decompressed(data: bytes, codec: str) -> bytes:
    """The limit holds for the part read so far, so that a refusal does not wait for the rest."""
    packed, unpacked = io.BytesIO(data), io.BytesIO()
    opened: Any = lzma.open if codec == "xz" else partial(pa.input_stream, compression=codec)
    with _as_damage(f"{codec} file"), opened(packed) as stream:
        while unpacked.write(stream.read(2**20)):
            _check_size(unpacked.tell(), packed.tell())
    return unpacked.getvalue()


def _only_member(archive: zipfile.ZipFile) -> bytes:
    names = [name for name in archive.namelist() if name[-1] != "/" and "__MACOSX" not in name]
    if len(names) != 1:
        cure = "unpack the table or, if this is a spreadsheet, save it as .xlsx"
        raise _Refusal(f"this archive holds {quote_names(names, 4) or 'nothing'}: {cure}")
    return archive.read(names[0])


def _sheet_as_text(data: bytes, reading: Reading) -> bytes:
    """A line for each row, so that a sheet is read just as its CSV file would be."""
    with _as_damage("workbook"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # They are about styles and charts.
        book = require("openpyxl").load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        sheets = {sheet.title: sheet for sheet in book.worksheets}
        shown = [name for name, sheet in sheets.items() if sheet.sheet_state == "visible"]
        if (name := reading.sheet or reading.earlier.get("sheet")) not in sheets:
            if reading.sheet:
                raise _Refusal(f"there is no sheet {name!r}: choose from {quote_names([*sheets])}")
            name = max(shown, key=lambda name: _rows_of_numbers(sheets[name]))
            if others := [other for other in shown if other != name]:
                note(f"sheet {name!r} is read, of {len(shown)}; {flag('sheet', others[0])} is next")
        reading.found["sheet"] = name
        lines, size, width = [], 0, 0
        for cells in _rows(sheets[name]):
            quoted = ('"' + cell.replace('"', '""') + '"' if cell else "" for cell in cells)
            lines.append((_CELL_SEPARATOR.join(quoted), max(len(cells), 1)))
            size, width = size + len(lines[-1][0]), max(width, len(cells))
            _check_size(size + len(lines) * max(width, _ROW_BYTES), len(data))
    return "\n".join(line + _CELL_SEPARATOR * (width - count) for line, count in lines).encode()


def _rows(sheet: Any) -> Iterator[list[str]]:
    sheet.reset_dimensions()  # The stated size may be wrong. Each row then ends at its last cell.
    for row in sheet.iter_rows(values_only=True):
        yield ["" if cell is None else " ".join(str(cell).split()) for cell in row]


def _rows_of_numbers(sheet: Any) -> int:
    """A list of contents has one number in a row, beside its words."""
    rows = ([cell for cell in row[:32] if cell] for row in islice(_rows(sheet), 400))
    counted = (row for row in rows if sum(is_number(c) or is_date(c) for c in row) > (len(row) > 1))
    return len(list(islice(counted, _TABLE_ROWS)))
