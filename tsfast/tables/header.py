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
from .times.parts import is_part_name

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
    below = rows if line is None else [row for row in rows if row.line > line]
    start, used = _find_data(below) if below else (0, [])
    if line is not None:
        header = next((row for row in rows if row.line == line), None)
        if header is None and line != 0:
            raise ValueError(f"line {line} is blank or past the end: check --header-line")
        reading.found["header_line"] = int(line)
        start = start if start <= 3 or not header else 0
    elif used:
        header = _choose_header(rows[:start], used, len(rows[: start + 1][-1].cells), reading)
    else:
        header, start = rows[0], 1
    for row in below[:start]:
        if header and row.line > header.line and not row.cells[0].startswith("#"):
            warnings.warn(f"line {row.line}, below the header, is not data: skipped", stacklevel=2)
    if not below[start:]:
        raise ValueError("there are no rows of numbers below the header")
    return _names(header, reading) if header else [], below[start:]


def _names(row: Row, reading: Reading) -> list[str]:
    """Among words, a `#` only marks a comment. Between commas, it names a column."""
    is_mark = row.cells[0] == "#" and reading.found["separator"] == " " and not reading.legacy
    return [" ".join(name.split()) for name in row.cells[is_mark:]]


def _earlier_line(rows: list[Row], reading: Reading) -> int | None:
    """The line that was named in training, if the wanted columns are there in this file too."""
    line = reading.earlier.get("header_line")
    wanted = {name.casefold() for name in reading.wanted if not re.fullmatch(r"column\d+", name)}
    names = {name.casefold() for row in rows if row.line == line for name in _names(row, reading)}
    is_reshaped = reading.earlier.get("layout") in ("rows", "grid")
    return line if (wanted <= names or is_reshaped) and (names or line == 0) else None


def _mostly(test: Callable[[str], bool], cells: Sequence[str]) -> bool:
    present = [cell for cell in cells if not is_missing(cell)]
    return sum(map(test, present)) > len(present) / 2


def _count_up(cells: Sequence[str], least: int) -> bool:
    """Whether there are so many, and they are whole numbers in mostly equal steps."""
    if len(cells) < least or not all(map(str.isdecimal, cells)):
        return False
    step, count = Counter(int(b) - int(a) for a, b in pairwise(cells)).most_common(1)[0]
    return step != 0 and count > 0.8 * (len(cells) - 1)


def _find_data(rows: list[Row]) -> tuple[int, list[int]]:
    """The first row of data and the columns that hold it, by the look of the rows further down."""
    lower = [row.cells for row in rows[len(rows) // 2 :][-_SAMPLE_SIZE:]]
    width = Counter(map(len, lower)).most_common(1)[0][0]
    full_rows = [cells[:_SAMPLE_SIZE] for cells in lower if len(cells) == width]
    columns = list(zip(*full_rows, strict=True))
    numeric = [i for i, cells in enumerate(columns) if _mostly(is_number, cells)]
    dated = [i for i, cells in enumerate(columns) if i not in numeric and _mostly(is_date, cells)]

    def is_data(row: Row) -> bool:
        cells = row.cells + [""] * width
        if dated and (is_date(cells[dated[0]]) or TIME_NAME.fullmatch(cells[dated[0]])):
            return is_date(cells[dated[0]])
        numbers = [cells[i] for i in numeric if is_number(cells[i])]
        least = 2 if row is rows[0] and numbers[:2] == ["0", "1"] else 5
        if _count_up(numbers, least) and not _count_up([full_rows[-1][i] for i in numeric], 5):
            return False  # The columns are named 0, 1, 2 and so on, or by year.
        texts = sum(not is_missing(cells[i]) for i in numeric) - len(numbers)
        if dated:
            return bool(numbers) and not texts and not any(map(str.isalpha, cells[dated[0]]))
        is_words = any(re.fullmatch(f"#|year|{TIME_NAME.pattern}", cells[i], re.I) for i in numeric)
        return not is_words and len(row.cells) >= width and len(numbers) >= max(texts, 1)

    start = next((i for i, row in enumerate(rows) if is_data(row)), len(rows))
    while not dated and start and all(map(is_missing, rows[start - 1].cells)):
        start -= 1
    return (start, sorted(dated + numeric)) if dated or numeric else (0, [])


def _choose_header(above: list[Row], used: list[int], width: int, reading: Reading) -> Row | None:
    """The row above the data that names every column, unlike a title or a row of units."""

    def is_prose(row: Row) -> bool:
        """A comment must have a word for each column and, without commas, name the time."""
        names = _names(row, reading)
        is_timed = any(TIME_NAME.fullmatch(name) or is_part_name(name) for name in names)
        fits = len(used) <= sum(map(bool, names)) <= width
        return not fits or (len(names) < len(row.cells) and not (is_timed and len(names) == width))

    def naming(columns: list[int]) -> list[Row]:
        return [r for r in rows if len(r.cells) > used[-1] and all(r.cells[i] for i in columns)]

    rows = [r for r in above if reading.legacy or r.cells[0][:1] != "#" or not is_prose(r)]
    if not rows:
        return None
    if not (candidates := naming(used) or naming(used[1:] or used)):
        fault = f"line {rows[-1].line} does not name each of the {used[-1] + 1} columns below it"
        raise ValueError(f"{fault}: correct it, or pass --header-line 0 if there is no header")
    if timed := [row for row in candidates if any(map(TIME_NAME.fullmatch, row.cells))]:
        return timed[-1]
    # A row of units or tickers often repeats a word.
    distinct = [row for row in candidates if len({*row.cells} - {""}) == sum(map(bool, row.cells))]
    *others, last = distinct or candidates
    if others and (line := others[-1].line) + 1 == last.line:
        cure = f"pass --header-line {line} or --header-line {last.line}"
        raise ValueError(f"line {line} or line {last.line} could be the header: {cure}")
    return last
