"""From cells to numbers: decimal marks, thousands, signs and missing values."""

import math
import re
import unicodedata
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .column import BLANKS, RARE_BLANKS, Column, cast_numbers
from .notes import note, quote_names
from .options import Reading

_UNIT_SIGN = re.compile(r"\s*[$€£¥₩₹%]\s*")
_THOUSANDS = {".": ", '\u2019", ",": ". '\u2019"}
_EITHER_MARK = r"^\D*[1-9]\d{0,2}[.,]\d{3}\D*$"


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


def is_numeric(column: Column) -> bool:
    return column.numbers is not None or column.mostly(is_number)


def find_decimal_mark(columns: Sequence[Column], reading: Reading) -> str:
    """The mark shown by the first number that can be read in one way only."""
    separator = reading.found.get("separator")
    earlier = reading.earlier.get("decimal")
    earlier = earlier if reading.earlier.get("separator") == separator else None
    # 1.234 is suspect only between semicolons, the mark of a decimal-comma locale.
    suspect = "[.,]" if separator == ";" or earlier == "," else ","
    if suspect == "," and all(column.numbers is not None for column in columns):
        return "."
    doubt = None
    for column in columns:
        if not column.may_contain(b",") and not column.may_contain(b"."):
            continue
        if mark := _unambiguous_mark(column.sample):
            return mark
        cells = column.text()
        unsure = pc.match_substring_regex(cells, _EITHER_MARK)
        telling = pc.and_not(pc.match_substring_regex(cells, "[.,]"), unsure)
        if mark := _unambiguous_mark(pc.unique(cells.filter(telling)).to_pylist()):
            return mark
        index = pc.index(pc.and_(unsure, pc.match_substring_regex(cells, suspect)), True).as_py()
        if not doubt and index >= 0 and is_number(column.cell(index)):
            with_point, with_comma = (to_number(column.cell(index), mark) for mark in ".,")
            doubt = f"{column.describe(index)} could be {with_point:g} or {with_comma:g}"
    if doubt and not earlier:
        raise ValueError(f"{doubt}: pass --decimal . or --decimal ,")
    return earlier or "."


def _unambiguous_mark(cells: Sequence[str]) -> str | None:
    for cell in cells:
        with_point, with_comma = to_number(cell, "."), to_number(cell, ",")
        if (with_point is None) != (with_comma is None):
            return "," if with_point is None else "."
    return None


class NumberParser:
    """Gives columns as float64, with NaN for their missing values."""

    def __init__(self, decimal: str, missing: Sequence[str] = ()) -> None:
        self._decimal = decimal
        self._blanks = BLANKS | {word.lower() for word in missing}
        self._rare_blanks: dict[str, str] = {}

    def __call__(self, column: Column) -> np.ndarray:
        if self._decimal == "." or not column.may_contain(b"."):
            values = column.numbers
            if values is None and self._decimal == "," and column.is_string:
                values = cast_numbers(pc.replace_substring(column.cells, ",", "."))
            if values is not None and not np.isinf(values).any():
                return values
        return self._parse_any_spelling(column)

    def _parse_any_spelling(self, column: Column) -> np.ndarray:
        """Arrow takes the grouped numbers, and Python each distinct cell that is left."""
        cells = column.text()
        regular = pc.match_substring_regex(cells, f"^{_PATTERNS[self._decimal].pattern}$")
        digits = pc.if_else(regular, cells, None)
        for mark in _THOUSANDS[self._decimal]:
            digits = pc.replace_substring(digits, mark, "")
        values = pc.replace_substring(digits, ",", ".").cast(pa.float64()).to_numpy().copy()
        rest = np.flatnonzero(~np.isfinite(values))
        odd = cells.take(rest).combine_chunks().dictionary_encode()
        codes, parsed = odd.indices.to_numpy(), []
        for code, cell in enumerate(odd.dictionary.to_pylist()):
            value = math.nan if cell.lower() in self._blanks else to_number(cell, self._decimal)
            if value is None:
                mark = f" with the file's decimal mark {self._decimal!r}" if is_number(cell) else ""
                row = rest[np.argmax(codes == code)]
                raise ValueError(
                    f"{column.describe(row)} is not a finite number{mark}: "
                    "correct it, name it with --missing, or leave the column out with --columns"
                )
            if cell.lower() in RARE_BLANKS:
                self._rare_blanks.setdefault(cell, column.name)
            parsed.append(value)
        values[rest] = np.array(parsed)[codes]
        return values

    def note_blanks(self) -> None:
        if self._rare_blanks:
            note(
                f"{quote_names(list(self._rare_blanks))} among the numbers, as in column "
                f"{next(iter(self._rare_blanks.values()))!r}, is read as a missing value"
            )
