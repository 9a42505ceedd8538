"""Finding the columns that tell a long table's series apart. An id is text, whatever it holds."""

import re
from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from .column import Column, named
from .notes import flag, note
from .numbers import is_number, is_word
from .options import Reading
from .times.calendars import at_clock_change
from .times.counters import is_count
from .times.dates import is_clock
from .times.parts import is_part_name
from .times.stamps import Stamps

_ENTITIES = (
    "ids?|key|code|nbr|sku|item|product|article|store|shop|outlet|branch|dept|department|series|"
    "station|site|sensor|meter|device|customer|client|account|ticker|symbol|entity|warehouse|variable"
)
# These may name a series too, or only describe one, and change when it is renamed or regrouped.
_ATTRIBUTES = "name|country|state|region|city|location|category|family|group"
_SURE_NAME = re.compile(r"((unique|item|series|ts)[ _]?)?id|series([ _]?name)?", re.I)
_ENTITY_NAME, _ATTRIBUTE_NAME = (
    re.compile(rf"(.*[ _.-])?({words})([ _.-]?(id|no|num|number))?|.*(?-i:[a-z](Id|ID))", re.I)
    for words in (_ENTITIES, _ATTRIBUTES)
)
# How strongly a column's name, or else its cells, suggest an id.
_SURE, _ENTITY, _ATTRIBUTE, _WORDS, _NUMBERS = range(5)
_MAX_CANDIDATES = 24
_MIN_ROWS = 3  # in the average series


def find_ids(columns: list[Column], stamps: Stamps | None, reading: Reading) -> list[Column]:
    """The id columns; none if the table is one series."""
    taken = {name.casefold() for name in reading.wanted}
    ranked = sorted((c for c in columns if not is_part_name(c.name)), key=_rank)
    free = [c for c in ranked if c.name.casefold() not in taken][:_MAX_CANDIDATES]
    free, inputs = ([*filter(_groups_rows, one)] for one in (free, named(columns, reading.inputs)))
    ids = _ids_of_repeats(free, stamps) if stamps else []
    # An input can be an id as well, if nothing else tells the series apart.
    if stamps and inputs and has_repeats(stamps, ids):
        ids = _ids_of_repeats(free + inputs, stamps) or ids
    others = [column.numbers for column in columns if column.numbers is not None]
    for column in free + inputs:
        is_free = column in free or (not ids and _rank(column) <= _ENTITY)
        if is_free and column not in ids and _splits_further(column, ids, stamps, others, reading):
            ids.append(column)
    return sorted(ids, key=columns.index)


def series_numbers(ids: Sequence[Column], rows: int = 0) -> np.ndarray:
    """Each row's series, counted in order of appearance."""
    return reduce(_combine_codes, [c.distinct[0] for c in ids] or [np.zeros(rows, np.int64)])


def has_repeats(stamps: Stamps, ids: Sequence[Column]) -> bool:
    times = pd.factorize(stamps.instants)[0]
    return _count_repeats(_combine_codes(times, series_numbers(ids, len(times)))) > 0


def ids_of_rows(columns: list[Column], rows: np.ndarray, reading: Reading) -> list[Column]:
    """If each row is a series, the likeliest columns that part them, or else the rows' numbers."""
    ids = named(columns, reading.id_columns, reading.earlier.get("id_columns")) or []
    inputs = named(columns, reading.inputs)
    likely = sorted(columns, key=lambda c: (_rank(c) == _NUMBERS, c in inputs, -len(c.distinct[1])))
    for column in (*likely, Column("series", pa.chunked_array([rows + 1]), rows)):
        if not ids or series_numbers([*ids, column]).max() > series_numbers(ids).max():
            ids.append(column)
    reading.found["id_columns"] = tuple(column.name for column in ids)
    return ids


def could_name_rows(column: Column) -> bool:
    return _rank(column) < _NUMBERS


def _rank(column: Column) -> int:
    for rank, name in enumerate((_SURE_NAME, _ENTITY_NAME, _ATTRIBUTE_NAME)):
        if name.fullmatch(column.name):
            return rank
    has_text = column.numbers is None and any(map(is_word, column.sample + column.lettered))
    return _WORDS if has_text and not column.mostly(is_clock) else _NUMBERS


def _combine_codes(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Numbers the distinct pairs of two integer codes, in order of appearance."""
    return pd.factorize(first * (second.max(initial=0) + 1) + second)[0]


def _count_repeats(numbers: np.ndarray) -> int:
    return len(numbers) - int(numbers.max()) - 1


def _groups_rows(column: Column) -> bool:
    """Bare numbers must also come in runs or in a cycle, while any sales may follow any others."""
    is_bare, most = _rank(column) == _NUMBERS, len(column.lines) / _MIN_ROWS
    if is_bare and column.numbers is not None and len(pd.unique(column.numbers)) > most:
        return False  # Numbers are counted far sooner than their texts.
    codes, count = column.distinct[0], len(column.distinct[1])
    is_orderly = not is_bare or _combine_codes(codes[:-1], codes[1:]).max(initial=0) < 3 * count
    return 1 < count <= most and is_orderly


def _ids_of_repeats(columns: Sequence[Column], stamps: Stamps) -> list[Column]:
    """The fewest columns under which times no longer repeat, and the likeliest."""
    rows = ~at_clock_change(stamps.clock) if stamps.dated else np.ones(len(stamps.clock), bool)
    times = pd.factorize(stamps.instants[rows], sort=True)[0]
    if not times.size or not (repeats := _count_repeats(times)):
        return []
    for rank in (_ATTRIBUTE, _WORDS, _NUMBERS):
        pool = {column: column.distinct[0][rows] for column in columns if _rank(column) <= rank}
        ids, left = _separate(times, dict(pool), rank == _ATTRIBUTE)
        if not ids or left > repeats / 10:
            continue
        # Any column may differ at a few repeated times by chance. Real series are dense or overlap.
        series = pd.factorize(series_numbers(ids)[rows])[0]
        spans = pd.Series(times).groupby(series).agg(["min", "max"])
        is_dense = len(times) >= 0.8 * (spans["max"] - spans["min"] + 1).sum()
        overlaps = rank < _NUMBERS and repeats >= (0.05 if rank < _WORDS else 0.4) * len(times)
        if len(spans) > len(times) / _MIN_ROWS or not (is_dense or overlaps):
            continue
        for other, codes in pool.items():  # Such as a team, and its place in that week's ranking.
            if len(ids) > 1 or other is ids[0] or _rank(other) != _rank(ids[0]):
                continue
            crosses = _combine_codes(series, codes).max() > 2 * max(len(spans), codes.max())
            if crosses and _count_repeats(_combine_codes(times, codes)) <= left:
                one, two = (flag("id-columns", column.name) for column in (ids[0], other))
                raise ValueError(f"two columns give different series: pass {one} or {two}")
        return ids
    return []


def _separate(
    times: np.ndarray, candidates: dict[Column, np.ndarray], is_named: bool
) -> tuple[list[Column], int]:
    """Adds the column that leaves the fewest repeats, for as long as one helps much."""
    ids: list[Column] = []
    keys = times
    while candidates and (left := _count_repeats(keys)):
        counts = {c: _count_repeats(_combine_codes(keys, codes)) for c, codes in candidates.items()}
        best = min(counts, key=counts.__getitem__)
        # A few repeats that remain are mistakes, which some column would hide by chance.
        if counts[best] == left or (ids and not is_named and left < 0.02 * len(times)):
            break
        ids.append(best)
        keys = _combine_codes(keys, candidates.pop(best))
    return ids, _count_repeats(keys)


def _splits_further(
    column: Column, ids: list[Column], stamps: Stamps | None, numbers: list[Any], reading: Reading
) -> bool:
    """Whether it names series that never share a time. A column such as `status` looks the same.

    An id's name settles that, and so do words at which the values jump. Failing both, dates that
    run on show one series. Without dates, there are two readings.
    """
    (codes, words), rank = column.distinct, _rank(column)
    series = series_numbers(ids, len(codes))
    split = _combine_codes(series, codes)
    if not series.max() < split.max() < len(split) / _MIN_ROWS:
        return False
    order = np.lexsort((stamps.instants, series)) if stamps else series.argsort(kind="stable")
    split, count = split[order], split.max() + 1
    changes = np.flatnonzero(np.diff(split))
    in_blocks = len(changes) < count and "" not in words
    takes_turns = len(changes) > count and (split[count:] == split[:-count]).mean() > 0.9
    is_text, is_orderly = rank < _NUMBERS and any(map(is_word, words)), in_blocks or takes_turns
    changes = changes[np.diff(series[order])[changes] == 0]
    jumps = in_blocks and any(_jumps(one[order], changes) for one in numbers[:_MAX_CANDIDATES])
    is_named = (
        (rank == _SURE and (is_text or not ids))
        or (rank == _ENTITY and is_text and not ids and "" not in words)
        or (in_blocks and rank <= (_ENTITY if ids else _ATTRIBUTE))
    )
    if reading.legacy and not ids:  # Its own table has no ids, unless it took this one for none.
        is_plain = is_count(column) or not column.mostly(is_number)
        if is_named and is_plain and not reading.format1:
            return True
    elif is_named or (jumps and is_text):
        return True
    with_it, without = (flag("id-columns", *(c.name for c in one)) for one in ([*ids, column], ids))
    is_open = not (stamps or reading.legacy or reading.date_column == "" or "day" in column.name)
    if is_open and is_orderly and (rank < _NUMBERS or jumps):
        doubt = f"column {column.name!r} may tell {count:,} series apart, or describe the rows"
        raise ValueError(f"{doubt}: pass {with_it} or {without}")
    if is_orderly or rank <= _ENTITY:
        note(f"column {column.name!r} is not taken for an id; {with_it} splits the rows by it")
    return False


def _jumps(values: np.ndarray, changes: np.ndarray) -> bool:
    """Whether the ten values after most changes lie well clear of the ten before, and both vary."""
    rows = changes[:100, None, None] + np.arange(-9, 11).reshape(2, 10)
    sides = np.r_[values, [np.nan] * 10][rows]  # Past either end, there is NaN.
    spreads, steps = np.ptp(sides, axis=2), abs(np.diff(sides.mean(2))[:, 0])
    return bool(((spreads.min(1) > 0) & (steps > 1.5 * spreads.max(1))).mean() >= 0.5)
