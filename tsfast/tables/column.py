"""One column of a table, as it stands in the source."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .series import find_columns

_COMMON_BLANKS = ("", "-", "--", "?", "na", "n/a", "#n/a", "<na>", "nan", "null", "none")
# These come from statistics offices and spreadsheets, and get a note.
RARE_BLANKS = (
    *(".", "..", "...", "\u2026", ":", "---", "\u2013", "\u2014", "*", "***", "****", "\\n"),
    *("n.a.", "(na)", "nd", "nat", "missing", "#div/0!", "#value!", "#num!", "#nv"),
)
BLANKS = frozenset((*_COMMON_BLANKS, *RARE_BLANKS))
_COMMON_SPELLINGS = pa.array(sorted({f(word) for word in _COMMON_BLANKS for f in (str, str.upper)}))
_SAMPLE_SIZE = 24


def is_missing(cell: str) -> bool:
    return cell.lower() in BLANKS


@dataclass(eq=False)
class Column:
    """`cells` is an Arrow array: of text from a CSV file, else of the source's own type."""

    name: str
    cells: Any
    lines: np.ndarray
    unit: str = "line"

    def cell(self, index: int) -> str:
        value = self.cells[int(index)].as_py()
        if isinstance(value, dict):  # several columns, shown as one
            return " ".join(str(part).strip() for part in value.values())
        return "" if value is None else str(value).strip()

    def describe(self, index: Any) -> str:
        """Where a cell is and what it holds, to begin a message."""
        return f"{self.unit} {self.lines[index]}, column {self.name!r}: {self.cell(index)[:40]!r}"

    def refuse(self, faults: np.ndarray, problem: str) -> None:
        """Raises for the first of these rows, if there is one."""
        if faults.any():
            raise ValueError(f"{self.describe(faults.argmax())} {problem}")

    def each(self, function: Callable[[str], Any]) -> np.ndarray:
        """`function` of every cell. It is called once for each distinct one."""
        return np.array([function(cell) for cell in self.distinct[1]])[self.distinct[0]]

    @property
    def is_string(self) -> bool:
        return pa.types.is_string(self.cells.type)

    def text(self) -> Any:
        return _as_text(self.cells)

    def may_contain(self, mark: bytes) -> bool:
        """False only if no cell has this character. Far faster than searching cell by cell."""
        buffers = (chunk.buffers()[2] for chunk in self.cells.chunks) if self.is_string else ()
        return any(buffer is not None and mark in buffer.to_pybytes() for buffer in buffers)

    @cached_property
    def sample(self) -> list[str]:
        """A few cells from all along the column, none of them missing."""

        def spread(cells: Any) -> list[str]:
            picks = cells.take(np.arange(0, len(cells), 1 + len(cells) // _SAMPLE_SIZE))
            return [cell for cell in _as_text(picks).to_pylist() if not is_missing(cell)]

        cells = spread(self.cells)
        return cells if len(cells) > _SAMPLE_SIZE // 4 else spread(pc.unique(self.cells))

    @cached_property
    def lettered(self) -> list[str]:
        cells = self.text()[: 0 if self.may_contain(b",") else None]  # A code has no decimal comma.
        return pc.unique(cells.filter(pc.match_substring_regex(cells, r"\pL")))[:100].to_pylist()

    def mostly(self, test: Callable[[str], Any]) -> bool:
        """Whether over half of the sample passes. It stops as soon as that is so."""
        passing = (cell for cell in self.sample if test(cell))
        return next(islice(passing, len(self.sample) // 2, None), None) is not None

    @cached_property
    def distinct(self) -> tuple[np.ndarray, list[str]]:
        """Each row's index into the distinct texts, which are in order of appearance."""
        encoded = self.text().combine_chunks().dictionary_encode()
        return encoded.indices.to_numpy().astype(np.int64), encoded.dictionary.to_pylist()

    @cached_property
    def numbers(self) -> Any:
        """The values, if each is missing or a number as a program writes it; else None."""
        if pa.types.is_floating(self.cells.type) or pa.types.is_integer(self.cells.type):
            return self.cells.cast(pa.float64(), safe=False).to_numpy()
        return cast_numbers(self.cells) if self.is_string and not self.may_contain(b",") else None


def with_names(columns: list[Column]) -> list[Column]:
    return [c if c.name else replace(c, name=f"column{n}") for n, c in enumerate(columns, 1)]


def named(table: list[Column], given: Any, earlier: Any = None) -> Any:
    """The columns with the `given` names. Failing those, with the `earlier`, if all are there."""
    names = [column.name for column in with_names(table)]
    if given is None and earlier is not None:
        given = earlier if {*map(str.casefold, earlier)} <= {*map(str.casefold, names)} else None
    return None if given is None else [table[index] for index in find_columns(given, names)]


def cast_numbers(cells: Any) -> np.ndarray | None:
    """Arrow rounds as Python's `float` does."""

    def cleaned(cells: Any) -> Any:
        cells = pc.ascii_trim_whitespace(cells)
        return pc.if_else(pc.is_in(cells, _COMMON_SPELLINGS), None, cells)

    for prepare in (lambda cells: cells, cleaned):
        with suppress(pa.ArrowInvalid):
            prepare(cells[:_SAMPLE_SIZE]).cast("float64")  # A cast does not stop at a failure.
            return prepare(cells).cast(pa.float64()).to_numpy()
    return None


def _as_text(cells: Any) -> Any:
    return pc.utf8_trim_whitespace(cells.cast(pa.string())).fill_null("")
