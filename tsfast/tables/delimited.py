"""From the text of a CSV file to columns. Python looks at the first rows, and Arrow reads all."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from .column import Column
from .header import Row, split_header
from .notes import note
from .numbers import is_number
from .options import Reading
from .times.dates import is_date

MAX_LINE_BYTES = 2**24
MAX_COLUMNS = 100_000
# The comma comes late because it also appears inside the numbers of files that use the others.
_SEPARATORS = "\t;|, "
_NO_SEPARATOR = "\x1f"
_LINE = re.compile(rb"(?=(?s:.))[^\r\n]{0,%d}(?:\r\n?|\n)?" % (MAX_LINE_BYTES + 3))
_MAX_FOOTNOTES = 50
_UNCLOSED = "has a quote that is not closed, or a cell of over 131,072 characters"
_TOO_LONG = "is longer than the limit of 16 MB: look for lost line ends or an open quote"


def read_delimited(data: bytes, reading: Reading, separator: str = "") -> list[Column]:
    """The columns under the header. One that has no name and no values is dropped."""
    if re.search(rb"(?im)^@(relation|attribute) ", data[:65536]):
        raise ValueError("this is a Monash .tsf or an ARFF file: convert it to a long table in CSV")
    declared = re.match(rb'"?sep=(.)"?[\r\n]', data, re.IGNORECASE)
    separator = separator or (declared[1].decode() if declared else _find_separator(data))
    if separator == " ":
        data = re.sub(rb"(?m)^ +| +(?=\r?$)", b"", re.sub(rb"[ \t]+", b" ", data))
    elif b'"' in data:  # Arrow takes a quote after a space for text
        data = re.sub(re.escape(separator.encode()) + b' +"', separator.encode() + b'"', data)
    reading.found["separator"] = separator
    skipped = max(reading.header_line or reading.earlier.get("header_line", 0), 0)
    head = _first_rows(data, separator, skipped)
    names, body = split_header(head[1:] if declared else head, reading)
    names = names or [""] * len(body[0].cells)
    if len(names) > MAX_COLUMNS:
        raise ValueError(f"there are {len(names):,} columns, and the limit is {MAX_COLUMNS:,}")
    usual = Counter(len(row.cells) for row in body).most_common(1)[0][0]
    table, lines, widths = _parse(data, body[0], separator, usual, len(names))
    filled = _filled_rows(table, usual)
    if not filled.all():
        table, lines, widths = table.filter(filled), lines[filled], widths[filled]
    kept = [i for i, name in enumerate(names) if name or not _is_blank(table[i]).all()]
    if usual > 1 and (
        count := _count_footnotes(table.select([*kept[:32], len(names)]), widths != usual)
    ):
        note(f"the text from line {lines[-count]} on is not data: skipped")
        table, lines, widths = table[:-count], lines[:-count], widths[:-count]
    # Only empty cells may be added or cut.
    needed = max((i + 1 for i, name in enumerate(names) if name), default=len(names))
    faults = np.any([widths < needed, *(~_is_blank(c) for c in table.columns[len(names) :])], 0)
    if faults.any():
        row = faults.argmax()
        fault = f"line {lines[row]} has {widths[row]} cells, but the table has {needed} columns"
        raise ValueError(f"{fault}: correct or delete it (it begins {str(table[0][row])[:40]!r})")
    columns = [Column(names[index], table[index], lines) for index in kept]
    first = columns[0].numbers if any(names) and len(kept) > 1 and not columns[0].name else None
    if first is not None and first[0] in (0, 1) and (np.diff(first) == 1).all():
        note("the first column holds row numbers, as pandas and R write them: left out")
        return columns[1:]
    return columns


class _UnclosedError(ValueError):
    """A quote is not closed. With the wrong separator, a long line looks the same."""


def _first_rows(data: bytes, separator: str, skipped: int = 0) -> list[Row]:
    """Enough rows that are not blank to reach well into the data, fewer if they are long."""
    ends = [0]

    def lines() -> Iterator[str]:
        for match in _LINE.finditer(data):
            if match.end() - match.start() > MAX_LINE_BYTES + 2:
                raise ValueError(f"line {len(ends)} {_TOO_LONG}")
            ends.append(match.end())
            yield match[0].decode()

    rows: list[Row] = []
    line, count, size = 1, 0, 0
    try:
        for raw in csv.reader(lines(), delimiter=separator, skipinitialspace=True):
            cells = [cell.strip() for cell in raw]
            # A lone "" is how a table of one column writes a missing value.
            if any(cells) or data[ends[line - 1] : ends[-1]].strip() == b'""':
                rows.append(Row(line, cells, ends[line - 1]))
                if line > skipped and not cells[0].startswith("#"):
                    count, size = count + 1, size + len(cells)
            line = len(ends)
            if count >= 400 or (count >= 40 and size >= 20_000):
                break
    except csv.Error:
        raise _UnclosedError(f"line {line} {_UNCLOSED}") from None
    return rows


def _find_separator(data: bytes) -> str:
    for separator in _SEPARATORS:
        if data.find(separator.encode(), 0, MAX_LINE_BYTES) >= 0:
            with suppress(_UnclosedError):  # If it is so under each, the last reading says so.
                rows = _first_rows(data, separator)
                sample = [row.cells for row in rows if not row.cells[0].startswith("#")]
                if sum(len(cells) > 1 for cells in sample) > len(sample) / 2:
                    return _NO_SEPARATOR if _is_one_column(sample, separator) else separator
    return _NO_SEPARATOR


def _is_one_column(sample: list[list[str]], separator: str) -> bool:
    """One name above lines like `12,5`, or lines like `1 234`."""
    lines = [separator.join(cells).strip() for cells in sample]
    if separator == " ":
        lower = lines[len(lines) // 2 :]
        single_values = sum(is_number(line) or is_date(line) for line in lower)
        return single_values > 0.9 * len(lower) or not any(map(is_number, sample[-1]))
    numbers = [re.fullmatch(r"-?[\d.]+(,\d+)?", line) is not None for line in lines]
    first = numbers.index(True) if any(numbers) else 0
    return separator == "," and first > 0 and len(sample[first - 1]) == 1


def _parse(data: bytes, first: Row, separator: str, usual: int, width: int) -> tuple[Any, Any, Any]:
    """A table of text with at least `width` columns, and each row's line and number of cells."""
    ragged: dict[int, str] = {}

    def set_aside(row: Any) -> str:
        ragged[row.number - 1] = row.text
        return "skip"

    types, quoted = {str(i): pa.string() for i in range(usual)}, data.find(b'"', first.offset) >= 0
    # Arrow gives an invalid row's number only when it reads on one thread.
    read = pa.csv.ReadOptions(column_names=[*types], use_threads=False, block_size=MAX_LINE_BYTES)
    parse = pa.csv.ParseOptions(delimiter=separator, invalid_row_handler=set_aside)
    parse.newlines_in_values, parse.ignore_empty_lines = quoted, False
    convert = pa.csv.ConvertOptions(column_types=types, check_utf8=False, null_values=[""])
    convert.strings_can_be_null, convert.quoted_strings_can_be_null = True, usual > 1
    try:
        text = pa.BufferReader(pa.py_buffer(data)[first.offset :])
        table = pa.csv.read_csv(text, read, parse, convert)
    except pa.ArrowInvalid as error:
        raise (ValueError(f"a row {_TOO_LONG}") if "straddl" in str(error) else error) from None
    places = np.delete(np.arange(len(table) + len(ragged)), list(ragged))
    breaks = np.zeros(len(table) + len(ragged), np.int64)  # the line ends inside each row's quotes
    breaks[list(ragged)] = [text.count("\n") for text in ragged.values()]
    for cells in table.columns if quoted else ():
        if Column("", cells, places).may_contain(b"\n"):
            breaks[places] += pc.count_substring(cells, "\n").fill_null(0).to_numpy()
    lines = first.line + np.arange(len(breaks)) + breaks.cumsum() - breaks
    if breaks[-1] and data.count(b'"', first.offset) % 2:
        raise ValueError(f"line {lines[-1]} {_UNCLOSED}")
    for index in range(usual, width + 1):  # The last takes what lies beyond a row's end.
        table = table.append_column(str(index), pa.nulls(len(table), pa.string()))
    widths = np.full(len(lines), usual)
    if not ragged:
        return table, lines, widths
    added = []
    for index, text in ragged.items():
        try:
            cells = next(csv.reader([text], delimiter=separator), [])
        except csv.Error:
            raise ValueError(f"line {lines[index]} {_UNCLOSED}") from None
        widths[index], cells[width:] = len(cells), ["".join(cells[width:])]
        added.append(dict(zip(table.column_names, cells, strict=False)))
    table = pa.concat_tables([table, pa.Table.from_pylist(added, table.schema)])
    return table.take(np.r_[places, list(ragged)].argsort()), lines, widths


def _is_blank(cells: Any) -> np.ndarray:
    return pc.equal(pc.utf8_trim_whitespace(cells), "").fill_null(True).to_numpy()


def _filled_rows(table: Any, usual: int) -> np.ndarray:
    blank = _is_blank(table[0])
    if usual == 1:  # There, "" is a missing value.
        blank &= pc.not_equal(table[0], "").fill_null(True).to_numpy()
    for cells in table.columns[1:] if blank.any() else ():
        blank[blank] = _is_blank(cells.take(np.flatnonzero(blank)))
    return ~blank


def _count_footnotes(table: Any, is_ragged: np.ndarray) -> int:
    """The rows of words alone at the end, such as a source or a copyright."""
    count = 0
    while count < min(_MAX_FOOTNOTES, len(table) - 1):
        first, *rest = ((cells[-1 - count].as_py() or "").strip() for cells in table.columns)
        # A sentence may be split at its commas, and a year may stand between two of them.
        is_prose = is_ragged[-1 - count] and 2 * sum(map(is_number, rest)) <= len(rest)
        has_words = re.search(r"[^\W\d]{2}", first) is not None
        if not has_words or any(map(is_date, (first, *rest))) or (any(rest) and not is_prose):
            break
        count += 1
    return count
