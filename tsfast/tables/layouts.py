"""Tables whose time runs along the header: a series in each row, or a grid of years by months."""

import re
from statistics import mode
from typing import Any

import numpy as np
import pyarrow as pa

from .column import Column, named
from .ids import could_name_rows
from .notes import note
from .numbers import is_numeric, to_number
from .options import Reading
from .times.counters import STEP_WORD, TIME_HEADING
from .times.dates import is_date
from .times.parts import spelled_number
from .times.stamps import Stamps

_YEAR = re.compile(r"[XY]?((?:1[7-9]|2[01])\d\d)(?: \[YR\d{4}\])?")
_MIN_STEPS = 5
_SAMPLE = 200  # rows, and columns


def _is_open(table: list[Column], layout: str, reading: Reading) -> bool:
    """Whether the table may have this layout. One with a wanted variable's column is in columns."""
    is_wanted = any(named(table, None, [name]) for name in reading.variables[:1])
    is_other = reading.earlier.get("layout") not in (None, "columns", layout)
    is_settled = reading.date_column is not None or is_wanted or is_other or reading.legacy
    return reading.layout == layout or not (reading.layout or is_settled)


def from_grid(table: list[Column], stamps: Stamps | None, reading: Reading) -> list[Column] | None:
    """If the rows are years and the columns months or quarters, a row for each: the columns that
    may be ids or inputs, the year, the month or quarter, and the value."""
    is_yearly = stamps and len(stamps.sources) == 1 and stamps.column.mostly(_YEAR.fullmatch)
    if stamps is None or not is_yearly or not _is_open(table, "grid", reading):
        return None
    year, is_given = stamps.column, "grid" in (reading.layout, reading.earlier.get("layout"))
    rest = [column for column in table if column is not year]
    for field, count in (("month", 12), ("quarter", 4)):
        found = {c: int(n) for c in rest if (n := spelled_number(c.name, field)) >= 0}
        cells, numbers = list(found), list(range(1, count + 1))
        # In most languages of Europe, five of the months are spelt nearly as in English.
        if count > len(cells) >= 5 and len({rest.index(c) - n for c, n in found.items()}) == 1:
            cells = rest[rest.index(cells[0]) - found[cells[0]] + 1 :][:count]
        elif sorted(found.values()) != numbers:
            continue
        elif list(found.values()) != numbers:
            cure = "write a row for each, or pass --layout columns for yearly variables"
            raise ValueError(f"the {field}s are not in the year's order, so it is unclear: {cure}")
        if len(cells) == count and {*found.values()} <= {*numbers}:
            break
    else:
        field, cells = "month", table[table.index(year) + 1 :][:12]
        if len(cells) < 12 or not (is_given or (len(table) == 13 and not cells[0].name)):
            return None
        if not is_given:
            raise ValueError("a year has 12 values: pass --layout grid, or --layout columns")
    kept = [c for c in rest if c not in cells and len(c.distinct[1]) <= len(c.lines) / 2]
    kept += named(rest, (*reading.inputs, *(reading.id_columns or ())))
    note(f"each year's {field}s alone are read as one series; --layout columns keeps them apart")
    rows, periods = np.divmod(np.arange(len(year.lines) * len(cells)), len(cells))
    values = pa.chunked_array([chunk for column in cells for chunk in column.text().chunks])
    columns = {column.name: column.cells.take(rows) for column in kept}
    columns |= {"year": year.cells.take(rows), field: pa.chunked_array([periods + 1])}
    columns[(*reading.variables, "value")[0]] = values.take(periods * len(year.lines) + rows)
    return [Column(name, one, year.lines[rows], year.unit) for name, one in columns.items()]


def find_steps(table: list[Column], stamps: Stamps | None, reading: Reading) -> dict[Column, Any]:
    """If each row is a series, the columns of its steps, each with its date or its number.

    Dates and names such as `d_1` settle it. `V1` or `1` may as well name a variable, but a series
    changes less from one step to the next than it differs from another series.
    """
    if not _is_open(table, "rows", reading):
        return {}
    is_given = "rows" in (reading.layout, reading.earlier.get("layout"))
    is_timed = stamps and (stamps.dated or TIME_HEADING.fullmatch(stamps.column.name))
    runs = stamps and is_timed and len({*stamps.clock[:9999]}) > min(len(stamps.clock) / 2, 20)
    years = {c: year[1] for c in table if (year := _YEAR.fullmatch(c.name))}
    is_sideways = len(years) >= _MIN_STEPS and table[0].name.lower() in ("month", "quarter")
    if is_sideways and not is_given and not (stamps and stamps.dated):
        cure = "transpose it, or pass --layout rows to take each for a yearly series"
        raise ValueError(f"this grid has a row for each {table[0].name}, not for each year: {cure}")
    if runs and not is_given:
        return {}
    if len(dates := years or {c: c.name for c in table if is_date(c.name)}) >= _MIN_STEPS:
        return dates
    numeric = [column for column in table if not column.sample or is_numeric(column)]
    word = mode([column.name.rstrip("0123456789") for column in numeric] or [""])
    steps = [c for c in numeric if re.fullmatch(rf"{re.escape(word)}\d+", c.name)]
    if len(steps) >= _MIN_STEPS and STEP_WORD.fullmatch(word):
        return {column: int(column.name[len(word) :]) for column in steps}
    if len(steps) < _MIN_STEPS:
        steps = [c for c in numeric if not could_name_rows(c) and (reading.layout or not c.name)]
    if len(steps) >= _MIN_STEPS and not is_given:
        labels = filter(could_name_rows, {*table} - {*steps})
        is_named = any(len(column.distinct[1]) == len(column.lines) for column in labels)
        is_given = (ratio := _roughness_along_rows(steps)) < 0.5 and is_named
        if not is_given and ratio < (2 if is_named else 0.5):
            cure = "pass --layout rows if each row is a series, or --layout columns if it is a step"
            raise ValueError(f"the {len(steps):,} columns may be steps or variables: {cure}")
    return {column: number for number, column in enumerate(steps, 1)} if is_given else {}


def _roughness_along_rows(columns: list[Column]) -> float:
    """The mean change from cell to cell along the rows, over that down the columns."""
    texts = [column.text()[:_SAMPLE].to_pylist() for column in columns[:_SAMPLE]]
    values = np.array([[to_number(t.replace(",", "."), ".") for t in one] for one in texts], float)
    along, down = (np.ma.masked_invalid(abs(np.diff(values, axis=i))).mean() for i in (0, 1))
    return float(along / down) if down else np.inf
