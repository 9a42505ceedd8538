"""Finding the header and the first row of data among a file's first rows."""

import re
import warnings
from collections import Counter
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

from .column import is_missing
from .numbers import is_number
from .options import Reading
from .times.dates import TIME_NAME, is_date

_SAMPLE_SIZE = 32  # rows, and columns


class Row(NamedTuple):
    line: int
    cells: list[str]
    offset: int = 0  # in the file's bytes


def split_header(rows: list[Row], reading: Reading) -> tuple[list[str], list[Row]]:
    """The columns' names, if there is a header, and the rows of data."""
    if not rows:
        raise ValueError("the file is empty")
    line = _earlier_line(rows, reading) if reading.header_line is None else reading.header_line
    if line is None:
        header, body = _find_header(rows)
    else:
        header = next((row for row in rows if row.line == line), None)
        body = [row for row in rows if row.line > line]
        if header is None and line != 0:
            raise ValueError(f"line {line} is blank or past the end: check --header-line")
        reading.found["header_line"] = int(line)
        if header and body and (start := _find_data(body, dated_only=True)[0]) <= 3:
            body = _skip(body, start)
    if not body:
        raise ValueError("there are no rows of numbers below the header")
    return _names(header) if header else [], body


def _names(row: Row) -> list[str]:
    return [" ".join(name.split()) for name in row.cells]


def _earlier_line(rows: list[Row], reading: Reading) -> int | None:
    """The line that was named in training, if the wanted columns are there in this file too."""
    line = reading.earlier.get("header_line")
    wanted = {name.casefold() for name in reading.wanted if not re.fullmatch(r"column\d+", name)}
    names = {name.casefold() for row in rows if row.line == line for name in _names(row)}
    return line if wanted <= names and (names or line == 0) else None


def _is_enumeration(cells: Sequence[str]) -> bool:
    """Whether the cells count up from 0 or from 1."""
    return any(all(cell == str(i) for i, cell in enumerate(cells, first)) for first in (0, 1))


def _mostly(test: Callable[[str], bool], cells: Sequence[str]) -> bool:
    present = [cell for cell in cells if not is_missing(cell)]
    return sum(map(test, present)) > len(present) / 2


def _find_header(rows: list[Row]) -> tuple[Row | None, list[Row]]:
    start, used = _find_data(rows)
    if not used:
        return rows[0], rows[1:]
    header = _choose_header(rows[:start], used)
    below = rows.index(header) + 1 if header else start
    return header, _skip(rows[below:], start - below)


def _skip(rows: list[Row], count: int) -> list[Row]:
    for row in rows[:count]:
        warnings.warn(f"line {row.line}, below the header, is not data: skipped", stacklevel=2)
    return rows[count:]


def _find_data(rows: list[Row], dated_only: bool = False) -> tuple[int, list[int]]:
    """The first row of data and the columns that hold it, by the look of the rows further down."""
    lower = [row.cells for row in rows[len(rows) // 2 :][-_SAMPLE_SIZE:]]
    width = Counter(map(len, lower)).most_common(1)[0][0]
    full_rows = [cells[:_SAMPLE_SIZE] for cells in lower if len(cells) == width]
    columns = list(zip(*full_rows, strict=True))
    numeric = [i for i, cells in enumerate(columns) if _mostly(is_number, cells)]
    dated = [i for i, cells in enumerate(columns) if i not in numeric and _mostly(is_date, cells)]
    if not dated and (dated_only or not numeric):
        return 0, []

    def is_data(row: Row) -> bool:
        cells = row.cells + [""] * width
        if dated and (is_date(cells[dated[0]]) or TIME_NAME.fullmatch(cells[dated[0]])):
            return is_date(cells[dated[0]])
        numbers = [cells[i] for i in numeric if is_number(cells[i])]
        if len(numbers) > 1 and row is rows[0] and numbers[0] == "0" and _is_enumeration(numbers):
            return False  # columns named 0, 1, 2, ...
        if (
            len(numbers) > 4
            and all(re.fullmatch(r"(19|20)\d\d", n) for n in numbers)
            and all(int(a) + 1 == int(b) for a, b in pairwise(numbers))
        ):
            return False  # or by year
        texts = sum(not is_missing(cells[i]) for i in numeric) - len(numbers)
        if dated:
            return bool(numbers) and not texts and not any(map(str.isalpha, cells[dated[0]]))
        if any(TIME_NAME.fullmatch(cells[i]) for i in numeric):
            return False
        return len(row.cells) >= width and len(numbers) >= max(texts, 1)

    start = next((i for i, row in enumerate(rows) if is_data(row)), len(rows))
    while not dated and start and all(map(is_missing, rows[start - 1].cells)):
        start -= 1
    return start, sorted(dated + numeric)


def _choose_header(preamble: list[Row], used: list[int]) -> Row | None:
    """The row above the data that names every column, unlike a title or a row of units."""

    def names(row: Row, columns: list[int]) -> bool:
        return len(row.cells) > used[-1] and all(row.cells[i] for i in columns)

    candidates = [row for row in preamble if names(row, used)]
    candidates = candidates or [row for row in preamble if len(used) > 1 and names(row, used[1:])]
    if not candidates:
        if preamble:
            raise ValueError(
                f"line {preamble[-1].line} does not name each of the {used[-1] + 1} columns below "
                "it: correct it, or give the header's line with --header-line (0 for none)"
            )
        return None
    timed = [row for row in candidates if any(map(TIME_NAME.fullmatch, row.cells))]
    if timed:
        return timed[-1]
    # A row of units or tickers often repeats a word.
    distinct = [row for row in candidates if len({*row.cells} - {""}) == sum(map(bool, row.cells))]
    candidates = distinct or candidates
    if len(candidates) > 1 and candidates[-2].line + 1 == candidates[-1].line:
        raise ValueError(
            f"line {candidates[-2].line} or line {candidates[-1].line} could be the header: "
            "delete one, or choose with --header-line"
        )
    return candidates[-1]
