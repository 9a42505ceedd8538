"""From cells to numbers: decimal marks, thousands, signs and missing values."""

import contextlib
import math
import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

_MISSING = {"", "-", "--", "?", "na", "n/a", "#n/a", "<na>", "nan", "null", "none"}
_UNIT_SIGN = re.compile(r"\s*[$€£¥₩%]\s*")


class Column(NamedTuple):
    name: str
    cells: Sequence[str]
    lines: Sequence[int]

    def at(self, index: int) -> str:
        """Where a cell is and what it holds, to begin a message."""
        return f"line {self.lines[index]}, column {self.name!r}: {self.cells[index][:40]!r}"


def _number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(?:[1-9]\d{{0,2}}(?:[{thousands} '\u2019]\d{{3}})+|\d+)"
    return re.compile(rf"[+-]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+-]?\d+)?")


_PATTERNS = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_TO_PLAIN = {".": str.maketrans("", "", ", '\u2019"), ",": str.maketrans(",", ".", ". '\u2019")}


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def is_number(cell: str) -> bool:
    return any(to_number(cell, decimal) is not None for decimal in ".,")


def to_number(cell: str, decimal: str) -> float | None:
    """The finite value of a cell, or None if it has none."""
    if not _PATTERNS[decimal].fullmatch(cell):
        cell = _UNIT_SIGN.sub("", unicodedata.normalize("NFKC", cell).replace("\u2212", "-"))
        if accounting := re.fullmatch(r"\((.+)\)|(.+)-", cell):
            cell = "-" + (accounting[1] or accounting[2])
        if not _PATTERNS[decimal].fullmatch(cell):
            return None
    value = float(cell.translate(_TO_PLAIN[decimal]))
    return value if math.isfinite(value) else None


def find_decimal_mark(columns: Sequence[Column], separator: str) -> str:
    """The mark shown by the first number that can be read in one way only."""
    doubt = None
    for column in columns:
        for index, cell in enumerate(column.cells):
            if "," not in cell and "." not in cell:
                continue
            with_point, with_comma = to_number(cell, "."), to_number(cell, ",")
            if (with_point is None) != (with_comma is None):
                return "," if with_point is None else "."
            # 1.234 is suspect only between semicolons, the mark of a decimal-comma locale.
            if with_point != with_comma and ("," in cell or separator == ";"):
                doubt = doubt or f"{column.at(index)} could be {with_point:g} or {with_comma:g}"
    if doubt:
        raise ValueError(f"{doubt}: pass --decimal . or --decimal ,")
    return "."


def parse_numbers(column: Column, decimal: str) -> np.ndarray:
    """The column as float64, with NaN for its missing values."""
    if decimal == ".":
        with contextlib.suppress(ValueError):  # most files need nothing more, and this is fast
            values = np.array([float(cell or "nan") for cell in column.cells])
            if not np.isinf(values).any():
                return values
    values = np.full(len(column.cells), np.nan)
    for index, cell in enumerate(column.cells):
        if is_missing(cell):
            continue
        value = to_number(cell, decimal)
        if value is None:
            mark = f" with the file's decimal mark {decimal!r}" if is_number(cell) else ""
            raise ValueError(
                f"{column.at(index)} is not a finite number{mark}: correct it, empty the cell to "
                "mark it missing, or leave the column out with --columns"
            )
        values[index] = value
    return values
