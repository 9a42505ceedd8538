"""Finding the table in a file: the header, the date column and the number columns."""

import re
import warnings
from collections import Counter
from collections.abc import Callable, Sequence
from itertools import pairwise

from ..series import find_column
from .dates import is_clock, is_date
from .numbers import Column, is_missing, is_number, to_number
from .text import SAMPLE_ROWS, Row

_TIME_NAME = re.compile(r"date|time|date[ _]?time|time[ _]?stamp|datum|ds", re.IGNORECASE)
# These may as well name a variable, so they mean time only above numbers that never turn back.
_COUNTER_NAME = re.compile(r"year|month|week|day|period|step|index|epoch|t", re.IGNORECASE)


def find_columns(rows: list[Row], header_line: int | None) -> list[Column]:
    """The columns under the header. One that has no name and no values is dropped."""
    if not rows:
        raise ValueError("the file is empty")
    if header_line is None:
        header, body = _find_header(rows)
    else:
        header = next((row for row in rows if row.line == header_line), None)
        body = [row for row in rows if row.line > header_line]
        if header is None and header_line != 0:
            raise ValueError(f"line {header_line} is blank or past the end: check --header-line")
    if not body:
        raise ValueError("there are no rows of numbers below the header")

    names = [" ".join(name.split()) for name in header.cells] if header else []
    width = len(names) or len(body[0].cells)
    needed = max((i + 1 for i, name in enumerate(names) if name), default=width)
    for line, cells in body:
        if len(cells) < needed or any(cells[width:]):
            raise ValueError(
                f"line {line} has {len(cells)} cells, but the table has {needed} columns: "
                f"correct or delete it (it begins {cells[0][:40]!r})"
            )
        cells.extend([""] * (width - len(cells)))
    lines = [row.line for row in body]
    by_column = zip(*(row.cells for row in body), strict=False)
    columns = [
        Column(name, cells, lines)
        for name, cells in zip(names or [""] * width, by_column, strict=False)
        if name or any(cells)
    ]
    if header and not columns[0].name and _counts_rows(columns[0].cells) and len(columns) > 1:
        return columns[1:]  # the index that pandas and R write
    return columns


def _counts_rows(cells: Sequence[str]) -> bool:
    return any(all(cell == str(i) for i, cell in enumerate(cells, first)) for first in (0, 1))


def _mostly(test: Callable[[str], bool], cells: Sequence[str]) -> bool:
    present = [cell for cell in cells[:SAMPLE_ROWS] if not is_missing(cell)]
    return sum(map(test, present)) > len(present) / 2


def _find_header(rows: list[Row]) -> tuple[Row | None, list[Row]]:
    """Learns from the rows further down what data looks like, then finds where it starts."""
    sample = rows[:SAMPLE_ROWS]
    lower = [row.cells for row in sample[len(sample) // 2 :]]
    width = Counter(map(len, lower)).most_common(1)[0][0]
    columns = list(zip(*(cells for cells in lower if len(cells) == width), strict=True))
    dated = [i for i, cells in enumerate(columns) if _mostly(is_date, cells)]
    numeric = [i for i, cells in enumerate(columns) if _mostly(is_number, cells)]
    if not dated and not numeric:
        return rows[0], rows[1:]

    def is_data(row: Row) -> bool:
        cells = row.cells + [""] * width
        if dated and (is_date(cells[dated[0]]) or _TIME_NAME.fullmatch(cells[dated[0]])):
            return is_date(cells[dated[0]])
        numbers = [cells[i] for i in numeric if is_number(cells[i])]
        if len(numbers) > 1 and row is rows[0] and numbers[0] == "0" and _counts_rows(numbers):
            return False  # columns named 0, 1, 2, ...
        texts = sum(not is_missing(cells[i]) for i in numeric) - len(numbers)
        if dated:
            return bool(numbers) and not texts and not any(map(str.isalpha, cells[dated[0]]))
        return len(row.cells) >= width and len(numbers) >= max(texts, 1)

    start = next((i for i, row in enumerate(sample) if is_data(row)), len(sample))
    while not dated and start and all(map(is_missing, rows[start - 1].cells)):
        start -= 1
    header = _choose_header(rows[:start], sorted(dated + numeric))
    for row in rows[:start]:
        if header and row.line > header.line:
            warnings.warn(f"line {row.line}, below the header, is not data: skipped", stacklevel=2)
    return header, rows[start:]


def _choose_header(preamble: list[Row], used: list[int]) -> Row | None:
    """The row above the data that names every column, unlike a title or a row of units."""

    def names(row: Row, columns: list[int]) -> bool:
        return len(row.cells) > used[-1] and all(row.cells[i] for i in columns)

    candidates = [row for row in preamble if names(row, used)]
    candidates = candidates or [row for row in preamble if used[1:] and names(row, used[1:])]
    if not candidates:
        if preamble:
            raise ValueError(
                f"line {preamble[-1].line} does not name each of the {used[-1] + 1} columns below "
                "it: correct it, or give the header's line with --header-line (0 for none)"
            )
        return None
    timed = [row for row in candidates if any(map(_TIME_NAME.fullmatch, row.cells))]
    if timed:
        return timed[-1]
    if len(candidates) > 1 and candidates[-2].line + 1 == candidates[-1].line:
        raise ValueError(
            f"line {candidates[-2].line} or line {candidates[-1].line} could be the header: "
            "delete one, or choose with --header-line"
        )
    return candidates[-1]


def take_time_column(
    columns: list[Column], name: str | None, variables: Sequence[str]
) -> Column | None:
    """Removes the dates from `columns`, joined to the times of day if those stand apart."""
    if name is None:
        taken = {variable.casefold() for variable in variables}
        free = [i for i, column in enumerate(columns) if column.name.casefold() not in taken]
        tests = (lambda column: _mostly(is_date, column.cells), _is_named_as_time)
        index = next((i for test in tests for i in free if test(columns[i])), None)
    else:
        index = find_column(name, [column.name for column in columns]) if name else None
    if index is None:
        return None
    dates = columns.pop(index)
    clocks = next((column for column in columns if _mostly(is_clock, column.cells)), None)
    if clocks is None or ":" in dates.cells[0]:
        return dates
    columns.remove(clocks)
    joined = [f"{day} {clock}" for day, clock in zip(dates.cells, clocks.cells, strict=True)]
    return dates._replace(cells=joined)


def _is_named_as_time(column: Column) -> bool:
    if _TIME_NAME.fullmatch(column.name):
        return any(column.cells) and not _mostly(is_clock, column.cells)
    if not _COUNTER_NAME.fullmatch(column.name):
        return False
    if not all(map(str.isdecimal, column.cells)):
        return False
    values = [to_number(cell, ".") or 0 for cell in column.cells]
    return all(a < b for a, b in pairwise(values)) or all(a > b for a, b in pairwise(values))


def is_text(column: Column) -> bool:
    """Labels, notes or further dates. `12 kg` is not text: it is a number to be corrected."""
    if any(map(is_number, column.cells)):
        return False
    return _mostly(lambda cell: is_date(cell) or is_clock(cell) or cell[0].isalpha(), column.cells)
