"""Finding the columns that tell a long table's series apart."""

import re
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from .column import Column
from .notes import note, quote_names
from .numbers import is_numeric
from .options import Reading
from .series import find_columns
from .times.calendars import at_clock_change
from .times.dates import is_clock, is_date
from .times.parts import is_part_name
from .times.stamps import Stamps

_ENTITIES = (
    "ids?|key|code|nbr|sku|item|product|article|store|shop|outlet|branch|dept|department|series|"
    "station|site|sensor|meter|device|customer|client|account|ticker|symbol|entity|warehouse|variable"
)
# These may name a series too, or only describe one, and change when it is renamed or regrouped.
_ATTRIBUTES = "name|country|state|region|city|location|category|family|group"
_ENTITY_NAME, _ID_NAME = (
    re.compile(rf"(.*[ _.-])?({words})([ _.-]?(id|no|num|number))?|.*(?-i:[a-z](Id|ID))", re.I)
    for words in (_ENTITIES, f"{_ENTITIES}|{_ATTRIBUTES}")
)
_SURE_NAME = re.compile(r"((unique|item|series|ts)[ _]?)?id|series([ _]?name)?", re.I)
_MAX_CANDIDATES = 24
_MIN_ROWS = 3  # in the average series


def find_ids(columns: Sequence[Column], stamps: Stamps | None, reading: Reading) -> list[Column]:
    """The id columns; none if the table is one series."""
    names = [column.name for column in columns]
    given, earlier = reading.id_columns, reading.earlier.get("id_columns")
    folded = {name.casefold() for name in names}
    if given is None and earlier is not None and all(n.casefold() in folded for n in earlier):
        given = earlier
    if given is not None:
        reading.found["id_columns"] = tuple(given)
        return [columns[index] for index in find_columns(given, names)]

    variables = {name.casefold() for name in reading.columns or ()}
    free = [c for c in columns if c.name.casefold() not in variables and not is_part_name(c.name)]
    ids = _ids_of_repeats(free, stamps) if stamps else []
    is_new = not ids
    for column in free:
        if column not in ids and _splits_further(column, ids, stamps, columns):
            ids.append(column)
    ids.sort(key=columns.index)
    if ids and is_new and reading.format1:
        note(f"this model took all rows for one series: --id-columns {ids[0].name} splits them")
        return []
    if ids:
        reading.found["id_columns"] = tuple(column.name for column in ids)
        note(
            f"{series_numbers(ids).max() + 1:,} series, told apart by "
            f"{quote_names([column.name for column in ids])}; --id-columns chooses others, "
            "or '' for none"
        )
    return ids


def series_numbers(ids: Sequence[Column]) -> np.ndarray:
    """Each row's series, counted in order of appearance."""
    numbers = ids[0].distinct[0]
    for column in ids[1:]:
        numbers = _combine_codes(numbers, column.distinct[0])
    return numbers


def has_repeats(stamps: Stamps, ids: Sequence[Column]) -> bool:
    keys = pd.factorize(stamps.instants)[0]
    return _count_repeats(_combine_codes(keys, series_numbers(ids)) if ids else keys) > 0


def _combine_codes(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Numbers the distinct pairs of two integer codes, in order of appearance."""
    return pd.factorize(first * (second.max() + 1) + second)[0]


def _count_repeats(numbers: np.ndarray) -> int:
    return len(numbers) - int(numbers.max()) - 1


def _is_label(column: Column) -> bool:
    return not is_numeric(column) and not column.mostly(lambda c: is_date(c) or is_clock(c))


def _is_whole(column: Column) -> bool:
    return column.numbers is not None and not (column.numbers % 1 > 0).any()


def _is_orderly(column: Column) -> bool:
    """An id's values come in runs or in a cycle, while any count of sales may follow another."""
    codes, words = column.distinct
    return _combine_codes(codes[:-1], codes[1:]).max() < 3 * len(words)


def _groups_rows(column: Column) -> bool:
    return 1 < len(column.distinct[1]) <= len(column.lines) / _MIN_ROWS


def _ids_of_repeats(columns: Sequence[Column], stamps: Stamps) -> list[Column]:
    """The fewest columns under which times no longer repeat."""
    rows = ~at_clock_change(stamps.clock) if stamps.dated else np.ones(len(stamps.clock), bool)
    times = pd.factorize(stamps.instants[rows], sort=True)[0]
    if not times.size or not (repeats := _count_repeats(times)):
        return []
    named = [c for c in columns if _ID_NAME.fullmatch(c.name) and (_is_whole(c) or _is_label(c))]
    labels = [c for c in columns if c not in named and _is_label(c)]
    most = 2 * np.bincount(times).max()

    def pools() -> Iterator[list[Column]]:
        yield named
        yield named + labels
        numbers = (c for c in columns[:_MAX_CANDIDATES] if c.numbers is not None and c not in named)
        yield named + labels + [c for c in numbers if len(c.distinct[1]) <= most and _is_orderly(c)]

    for pool in pools():
        candidates = [column for column in pool[:_MAX_CANDIDATES] if _groups_rows(column)]
        ids, left = _separate(times, {c: c.distinct[0][rows] for c in candidates}, pool is named)
        if not ids or left > repeats / 10:
            continue
        # Any column may differ at a few repeated times by chance. Real series are dense or overlap.
        series = pd.factorize(series_numbers(ids)[rows])[0]
        spans = pd.Series(times).groupby(series).agg(["min", "max"])
        is_dense = len(times) >= 0.8 * (spans["max"] - spans["min"] + 1).sum()
        is_labelled = all(column in named + labels for column in ids)
        overlaps = is_labelled and repeats >= (0.05 if pool is named else 0.4) * len(times)
        if len(spans) <= len(times) / _MIN_ROWS and (is_dense or overlaps):
            return ids
    return []


def _separate(
    times: np.ndarray, candidates: dict[Column, np.ndarray], is_named: bool
) -> tuple[list[Column], int]:
    """Adds the column that leaves the fewest repeats, for as long as one helps much."""
    ids: list[Column] = []
    keys = times
    while candidates and (left := _count_repeats(keys)):
        counts = {
            column: _count_repeats(_combine_codes(keys, codes))
            for column, codes in candidates.items()
        }
        best = min(counts, key=counts.__getitem__)
        # A few repeats that remain are mistakes, which some column would hide by chance.
        if counts[best] == left or (ids and not is_named and left < 0.02 * len(times)):
            break
        ids.append(best)
        keys = _combine_codes(keys, candidates.pop(best))
    return ids, _count_repeats(keys)


def _splits_further(
    column: Column, ids: list[Column], stamps: Stamps | None, columns: Sequence[Column]
) -> bool:
    """Whether it names series that never share a time. A column such as `status` looks the same,
    so it needs an id-like name, or values that jump where it changes."""
    is_named = (_ENTITY_NAME if ids else _ID_NAME).fullmatch(column.name) is not None
    is_label = _is_label(column)
    if not (is_label or (is_named and _is_whole(column))) or not _groups_rows(column):
        return False
    series = series_numbers(ids) if ids else np.zeros(len(column.lines), np.int64)
    split = _combine_codes(series, column.distinct[0])
    if not series.max() < split.max() < len(split) / _MIN_ROWS:
        return False
    if _SURE_NAME.fullmatch(column.name) and (not ids or is_label):
        return True
    if "" in column.distinct[1]:
        return False
    if is_label and not ids and _ENTITY_NAME.fullmatch(column.name):
        return True
    order = np.lexsort((stamps.instants, series)) if stamps else series.argsort(kind="stable")
    changes = np.flatnonzero(np.diff(split[order])) + 1
    if len(changes) > split.max():  # not in blocks
        return False
    changes = changes[series[order[changes]] == series[order[changes - 1]]]
    values = (c.numbers for c in columns[:_MAX_CANDIDATES] if c is not column)
    return is_named or any(_jumps(one[order], changes) for one in values if one is not None)


def _jumps(values: np.ndarray, changes: np.ndarray) -> bool:
    """Whether the ten values after most changes lie well clear of the ten before."""

    def is_clear(row: int) -> bool:
        before, after = values[max(row - 10, 0) : row], values[row : row + 10]
        spreads = np.ptp(before), np.ptp(after)
        is_varied = min(len(before), len(after)) == 10 and min(spreads) > 0
        return is_varied and abs(after.mean() - before.mean()) > 1.5 * max(spreads)

    return bool(np.mean([is_clear(row) for row in changes[:100]]) >= 0.5)
