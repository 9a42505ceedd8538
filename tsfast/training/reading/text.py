"""From bytes to rows of cells: the encoding and the separator."""

import codecs
import csv
import io
import locale
import re
import warnings
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import NamedTuple

SAMPLE_ROWS = 200

_MARKS = (  # UTF-32's little-endian mark begins with UTF-16's, so it comes first.
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NOT_TEXT = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"PAR1")
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp932", "cp949", "gbk", "cp950")
# The comma is last because it also appears inside the numbers of files that use the others.
_SEPARATORS = "\t;|,"
_NO_SEPARATOR = "\x1f"


class Row(NamedTuple):
    line: int
    cells: list[str]


def decode(data: bytes, encoding: str | None, expected_names: Sequence[str]) -> str:
    if data.startswith(_NOT_TEXT):
        raise ValueError("this is a workbook, archive or other binary file: save it as CSV")
    encoding = encoding or _unicode_encoding(data)
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"unknown encoding {encoding!r}: try one such as cp1252") from None
    except UnicodeDecodeError as error:
        if encoding:
            raise ValueError(
                f"byte {error.start} is not valid {encoding}: name the right one with --encoding"
            ) from None
        text = _decode_code_page(data, expected_names)
    if "\0" in text:
        raise ValueError("this is not a text file: save it as CSV, or name its --encoding")
    return text.removeprefix("\ufeff")


def _unicode_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Digits in UTF-16 have a zero in every other byte, which shows it even without a mark.
    head = data[:4096]
    for high_bytes, encoding in ((head[1::2], "utf-16-le"), (head[::2], "utf-16-be")):
        if high_bytes.count(0) > len(high_bytes) / 2:
            return encoding
    return None


def _decode_code_page(data: bytes, expected_names: Sequence[str]) -> str:
    """Code pages agree on digits, so a wrong one can only misspell the column names."""
    names = [name.casefold() for name in expected_names if not name.isascii()]
    first = None
    for encoding in (locale.getpreferredencoding(False), *_CODE_PAGES, "latin-1"):
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError:
            continue
        first = first or (encoding, text)
        if not names:
            break
        folded = text.casefold()
        if all(name in folded for name in names):
            return text
    assert first is not None  # latin-1 decodes anything
    warnings.warn(
        f"the file is not UTF-8 and was read as {first[0]}: "
        "if the column names look wrong, name its code page with --encoding",
        stacklevel=2,
    )
    return first[1]


def split_rows(text: str) -> tuple[list[Row], str]:
    """The rows that are not blank, and the separator."""
    declared = re.match(r'"?sep=(.)"?[\r\n]', text, re.IGNORECASE)
    separator = declared[1] if declared else _find_separator(text)
    return list(_rows(text, separator))[1 if declared else 0 :], separator


def _find_separator(text: str) -> str:
    for separator in _SEPARATORS:
        sample = [row.cells for row in islice(_rows(text, separator), SAMPLE_ROWS)]
        if sum(len(cells) > 1 for cells in sample) > len(sample) / 2:
            is_one_column = separator == "," and _is_decimal_comma_column(sample)
            return _NO_SEPARATOR if is_one_column else separator
    return _NO_SEPARATOR


def _is_decimal_comma_column(sample: list[list[str]]) -> bool:
    """One name above lines like `12,5`."""
    lines = [",".join(cells) for cells in sample]
    numbers = [re.fullmatch(r"-?[\d.]+(,\d+)?", line) is not None for line in lines]
    first = numbers.index(True) if any(numbers) else 0
    return first > 0 and len(sample[first - 1]) == 1


def _rows(text: str, separator: str) -> Iterator[Row]:
    lines = io.StringIO(text, newline=None)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    line, position = 1, 0
    try:
        for raw in reader:
            cells = [cell.strip() for cell in raw]
            # A lone "" is how a table of one column writes a missing value.
            if any(cells) or (raw == [""] and _is_quoted_empty(lines, position)):
                yield Row(line, cells)
            line, position = reader.line_num + 1, lines.tell()
    except csv.Error as error:
        raise ValueError(f"line {line}: {error}: look for a quote that is not closed") from None


def _is_quoted_empty(lines: io.StringIO, position: int) -> bool:
    lines.seek(position)
    return lines.readline().strip() == '""'
