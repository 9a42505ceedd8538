"""From cells to numbers: decimal marks, thousands, signs and missing values."""

import math
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .column import BLANKS, RARE_BLANKS, Column, cast_numbers
from .notes import flag, note
from .options import Reading

_UNIT_SIGN = re.compile(r"\s*[$€£¥₩₹%]\s*")
_THOUSANDS = {".": ", '\u2019", ",": ". '\u2019"}
_TRUTHS = {"true": 1.0, "false": 0.0}


def _number_pattern(decimal: str) -> re.Pattern[str]:
    lakhs = r"|[1-9]\d?(?:,\d\d)+,\d{3}" if decimal == "." else ""  # As in 12,34,567.
    whole = rf"(?:[1-9]\d{{0,2}}(?:[{_THOUSANDS[decimal]}]\d{{3}})+{lakhs}|\d+)"
    return re.compile(rf"[+-]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+-]?\d+)?")


_PATTERNS = {decimal: _number_pattern(decimal) for decimal in ".,"}
_TO_PLAIN = {decimal: str.maketrans(decimal, ".", _THOUSANDS[decimal]) for decimal in ".,"}


def is_number(cell: str) -> bool:
    first, second = ",." if "," in cell else ".,"  # The likelier mark first: a failure is slow.
    return to_number(cell, first) is not None or to_number(cell, second) is not None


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


def is_word(cell: str) -> bool:
    return not is_number(cell) and cell.lower() not in BLANKS


def is_numeric(column: Column) -> bool:
    return column.numbers is not None or column.mostly(is_number)


def find_decimal_mark(columns: Sequence[Column], reading: Reading) -> str:
    """The user's mark, or the one shown by the first number that can be read in one way only."""
    separator, record = reading.found.get("separator"), reading.earlier
    earlier = record.get("decimal") if record.get("separator") == separator else None
    # 1.234 is suspect only between semicolons, the mark of a decimal-comma locale.
    suspect = "[.,]" if separator == ";" or earlier == "," else ","
    if reading.decimal or (suspect == "," and all(c.numbers is not None for c in columns)):
        return reading.decimal or "."
    doubt = None
    for column in (c for c in columns if c.may_contain(b",") or c.may_contain(b".")):
        for cell in column.distinct[1]:
            point, comma = to_number(cell, "."), to_number(cell, ",")
            if (point is None) != (comma is None):
                return "," if point is None else "."
            if not doubt and point is not None and re.search(suspect, cell):
                where = column.describe(pc.index(column.text(), cell).as_py())
                doubt = f"{where} could be {point:g} or {comma:g}"
    if doubt and not earlier:
        raise ValueError(f"{doubt}: pass --decimal . or --decimal ,")
    return earlier or "."


def parse_numbers(column: Column, decimal: str, missing: Sequence[str] | None = None) -> np.ndarray:
    """A column as float64, with NaN for its missing values."""
    if decimal == "." or not column.may_contain(b"."):
        values = column.numbers
        if values is None and decimal == "," and column.is_string:
            values = cast_numbers(pc.replace_substring(column.cells, ",", "."))
        if values is not None and not np.isinf(values).any():
            return values
    # Arrow takes the grouped numbers, and Python each distinct cell that is left.
    cells, blanks = column.text(), BLANKS | {word.lower() for word in missing or ()}
    is_regular = pc.match_substring_regex(cells, f"^{_PATTERNS[decimal].pattern}$")
    digits = pc.if_else(is_regular, cells, None)
    digits = pc.replace_substring_regex(digits, f"[{_THOUSANDS[decimal]}]", "")
    values = pc.replace_substring(digits, ",", ".").cast(pa.float64()).to_numpy().copy()
    rest = np.flatnonzero(~np.isfinite(values))
    odd = replace(column, cells=cells.take(rest), lines=column.lines[rest])

    def parse(cell: str) -> float:
        if (word := cell.lower()) in RARE_BLANKS:
            note(f"{cell!r} among the numbers is read as a missing value")
        value = math.nan if word in blanks else _TRUTHS.get(word, to_number(cell, decimal))
        if value is None:
            mark = f" with the file's decimal mark {decimal!r}" if is_number(cell) else ""
            where = odd.describe(odd.each(cell.__eq__).argmax())
            cure = f"correct it, pass {flag('missing', *missing or (), cell)}, or choose --columns"
            raise ValueError(f"{where} is not a finite number{mark}: {cure}")
        return value

    values[rest] = odd.each(parse)
    return values
