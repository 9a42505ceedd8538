"""From the text of a CSV file to columns. Python looks at the first rows, and Arrow reads all."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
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
# The comma is last because it also appears inside the numbers of files that use the others.
_SEPARATORS = "\t;|,"
_NO_SEPARATOR = "\x1f"
_LINE = re.compile(rb"(?=(?s:.))[^\r\n]{0,%d}(?:\r\n?|\n)?" % (MAX_LINE_BYTES + 3))
_MAX_FOOTNOTES = 50


def read_delimited(data: bytes, reading: Reading) -> list[Column]:
    """The columns under the header. One that has no name and no values is dropped."""
    declared = re.match(rb'"?sep=(.)"?[\r\n]', data, re.IGNORECASE)
    separator = declared[1].decode() if declared else _find_separator(data)
    if separator == " ":
        data = re.sub(rb"(?m)^ +| +(?=\r?$)", b"", re.sub(rb"[ \t]+", b" ", data))
    elif b'"' in data:  # Arrow takes a quote after a space for text
        data = re.sub(re.escape(separator.encode()) + b' +"', separator.encode() + b'"', data)
    reading.found["separator"] = separator
    skipped = max(reading.header_line or reading.earlier.get("header_line", 0), 0)
    head = _first_rows(data, separator, skipped)
    names, body = split_header(head[1:] if declared else head, reading)
    width = len(names) or len(body[0].cells)
    if width > MAX_COLUMNS:
        raise ValueError(f"there are {width:,} columns, and the limit is {MAX_COLUMNS:,}")
    usual = max(Counter(len(row.cells) for row in body).most_common(1)[0][0], 1)
    table, lines, ragged = _parse(data, body[0], separator, usual)
    table, lines = _drop_blank_rows(table, lines)
    table, lines, ragged = _drop_footnotes(table, lines, ragged)
    needed = max((i + 1 for i, name in enumerate(names) if name), default=width)
    cells, lines = _fit_width(table, lines, ragged, needed, width)
    columns = [
        Column(name, one, lines) for name, one in zip(names or [""] * width, cells, strict=True)
    ]
    columns = [column for column in columns if column.name or not _is_blank(column.cells).all()]
    if names and len(columns) > 1 and not columns[0].name and is_row_index(columns[0]):
        return columns[1:]  # the index that pandas and R write
    return columns


def is_row_index(column: Column) -> bool:
    values = column.numbers
    return values is not None and values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def _first_rows(data: bytes, separator: str, skipped: int = 0) -> list[Row]:
    """Enough rows that are not blank to reach well into the data, fewer if they are long."""
    ends = [0]

    def lines() -> Iterator[str]:
        for match in _LINE.finditer(data):
            if match.end() - match.start() > MAX_LINE_BYTES + 2:
                raise _too_long(f"line {len(ends)}")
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
        raise _UnclosedError(_unclosed(line)) from None
    return rows


class _UnclosedError(ValueError):
    """A quote is not closed. With the wrong separator, a long line looks the same."""


def _unclosed(line: int) -> str:
    return f"line {line} has a quote that is not closed, or a cell of over 131,072 characters"


def _too_long(what: str) -> ValueError:
    return ValueError(
        f"{what} is longer than the limit of {MAX_LINE_BYTES >> 20} MB: look for lost line ends, "
        "or a quote that is not closed"
    )


def _find_separator(data: bytes) -> str:
    unclosed = None
    for separator in (*_SEPARATORS, " "):
        if data.find(separator.encode(), 0, MAX_LINE_BYTES) < 0:
            continue
        try:
            rows = _first_rows(data, separator)
        except _UnclosedError as error:
            unclosed = error
            continue
        sample = [row.cells for row in rows if not row.cells[0].startswith("#")]
        if sum(len(cells) > 1 for cells in sample) > len(sample) / 2:
            return _NO_SEPARATOR if _is_one_column(sample, separator) else separator
    if unclosed:
        raise unclosed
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


def _parse(
    data: bytes, first: Row, separator: str, width: int
) -> tuple[Any, np.ndarray, list[Row]]:
    """The rows of `width` cells as a table of text, their lines, and the other rows."""
    others: dict[int, str] = {}

    def set_aside(row: Any) -> str:
        others[row.number - 1] = row.text
        return "skip"

    names = [str(i) for i in range(width)]
    quoted = data.find(b'"', first.offset) >= 0
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(pa.py_buffer(data)[first.offset :]),
            # Arrow gives an invalid row's number only when it reads on one thread.
            pyarrow.csv.ReadOptions(
                column_names=names, use_threads=False, block_size=MAX_LINE_BYTES
            ),
            pyarrow.csv.ParseOptions(
                delimiter=separator,
                newlines_in_values=quoted,
                ignore_empty_lines=False,
                invalid_row_handler=set_aside,
            ),
            pyarrow.csv.ConvertOptions(
                check_utf8=False,
                column_types=dict.fromkeys(names, pa.string()),
                null_values=[""],
                strings_can_be_null=True,
                quoted_strings_can_be_null=width > 1,
            ),
        )
    except pa.ArrowInvalid as error:
        raise (_too_long("a row") if "straddl" in str(error) else error) from None
    regular = np.ones(len(table) + len(others), bool)
    regular[list(others)] = False
    breaks = np.zeros(len(regular), np.int64)  # the line ends inside each row's quotes
    if quoted:
        breaks[list(others)] = [text.count("\n") for text in others.values()]
        for cells in table.columns:
            if Column("", cells, breaks).may_contain(b"\n"):
                breaks[regular] += pc.count_substring(cells, "\n").fill_null(0).to_numpy()
    lines = first.line + np.arange(len(regular)) + breaks.cumsum() - breaks
    if breaks[-1] and data.count(b'"', first.offset) % 2:
        raise ValueError(_unclosed(lines[-1]))
    ragged = []
    for index, text in others.items():
        try:
            cells = next(csv.reader([text], delimiter=separator), [])
        except csv.Error:
            raise ValueError(_unclosed(lines[index])) from None
        if any(cell.strip() for cell in cells):
            ragged.append(Row(int(lines[index]), [cell.strip() for cell in cells]))
    return table, lines[regular], ragged


def _is_blank(cells: Any) -> np.ndarray:
    return pc.equal(pc.utf8_trim_whitespace(cells), "").fill_null(True).to_numpy()


def _drop_blank_rows(table: Any, lines: np.ndarray) -> tuple[Any, np.ndarray]:
    blank = np.flatnonzero(_is_blank(table[0]))
    if table.num_columns == 1:
        blank = blank[pc.not_equal(table[0].take(blank), "").fill_null(True).to_numpy()]
    for cells in table.columns[1:]:
        if not blank.size:
            break
        blank = blank[_is_blank(cells.take(blank))]
    if not blank.size:
        return table, lines
    kept = np.ones(len(lines), bool)
    kept[blank] = False
    return table.filter(kept), lines[kept]


def _drop_footnotes(
    table: Any, lines: np.ndarray, ragged: list[Row]
) -> tuple[Any, np.ndarray, list[Row]]:
    """Rows of words alone at the end, such as a source or a copyright."""
    count, first = len(lines), None
    for _ in range(_MAX_FOOTNOTES if table.num_columns > 1 else 0):
        is_ragged = bool(ragged) and (not count or ragged[-1].line > lines[count - 1])
        if not is_ragged and count < 2:
            break
        if is_ragged:
            cells = ragged[-1].cells
        else:
            cells = [(c[count - 1].as_py() or "").strip() for c in table.columns[:32]]
        # A sentence may be split at its commas, and a year may stand between two of them.
        is_prose = is_ragged and 2 * sum(map(is_number, cells)) < len(cells)
        has_words = re.search(r"[^\W\d]{2}", cells[0]) is not None
        if not has_words or any(map(is_date, cells)) or (any(cells[1:]) and not is_prose):
            break
        if is_ragged:
            first = ragged.pop().line
        else:
            first, count = lines[count - 1], count - 1
    if first is None:
        return table, lines, ragged
    note(f"the text from line {first} on is not data: skipped")
    return table[:count], lines[:count], ragged


def _fit_width(
    table: Any, lines: np.ndarray, ragged: list[Row], needed: int, width: int
) -> tuple[list[Any], np.ndarray]:
    """All rows in their order, as `width` columns. Only empty cells may be added or cut."""
    wrong = [row for row in ragged if len(row.cells) < needed or any(row.cells[width:])][:1]
    faults = np.full(len(lines), table.num_columns < needed)
    for cells in table.columns[width:]:
        faults |= ~_is_blank(cells)
    if faults.any():
        index = int(faults.argmax())
        wrong.append(Row(lines[index], [cells[index].as_py() or "" for cells in table.columns]))
    if wrong:
        line, cells, _ = min(wrong)
        raise ValueError(
            f"line {line} has {len(cells)} cells, but the table has {needed} columns: "
            f"correct or delete it (it begins {cells[0][:40]!r})"
        )
    empty = pa.chunked_array([pa.nulls(len(lines), pa.string())])
    columns = [*table.columns, *[empty] * (width - table.num_columns)][:width]
    if not ragged:
        return columns, lines
    lines = np.r_[lines, [row.line for row in ragged]]
    order = lines.argsort()
    added = zip(*((row.cells + [""] * width)[:width] for row in ragged), strict=True)
    joined = (
        pa.chunked_array([*a.chunks, pa.array(b)]) for a, b in zip(columns, added, strict=True)
    )
    return [cells.take(order) for cells in joined], lines[order]
