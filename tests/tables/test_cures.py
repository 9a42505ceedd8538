"""Each flag that a message offers is pasted into the command, and must then work."""

import argparse
import re
import shlex
import warnings

import numpy as np
import pandas as pd
import pytest

from tsfast.cli._data import add_data_arguments, reading_options
from tsfast.training import read_table

from .kinds import DAYS, MONTHS, commented, counted, csv, grid, long, series_in_rows, wave
from .test_files import rows_of, workbook

PLAIN = pd.DataFrame({"date": DAYS, "y": wave(50)})
HOURS = pd.date_range("2024-01-01", periods=72, freq="h")
NOISE = np.random.default_rng(0).normal(size=(40, 30)).round(2)
_VALUE = r"""(?:[ =]('[^']*'(?:"'"'[^']*')*|[\w.,-]*[\w]|[.,](?= |$)))"""
_FLAG = re.compile(
    rf"--(?:id-columns|date-column|date-order|decimal|gaps|layout|missing|sheet|header-line){_VALUE}"
)
_PROSE = {"chooses", "names", "moves"}


def undated(**columns):
    return csv(pd.DataFrame({**columns, "y": wave(50)}))


def ranking():
    table = long(team=list("abc")).sort_values("date", kind="stable")
    places = np.random.default_rng(0).permuted(np.tile(["gold", "silver", "tin"], (40, 1)), axis=1)
    return csv(table.assign(medal=places.ravel()))


# Each table, and every flag that is offered with the `(series, rows, variables)` that it gives.
CASES = {
    "blocks without dates": (
        undated(batch=["p"] * 20 + ["q"] * 20),
        {"--id-columns batch": (2, 40, 1), "--id-columns ''": (1, 40, 1)},
    ),
    "turns without dates": (
        undated(**{'it\'s, $(a) "b"': list("pq") * 20}),
        {'--id-columns \'"it\'"\'"\'s, $(a) ""b"""\'': (2, 40, 1), "--id-columns ''": (1, 40, 1)},
    ),
    "numbers at which the values jump": (
        csv(long(unit=[1, 2]).drop(columns="date")),
        {"--id-columns unit": (2, 80, 1), "--id-columns ''": (1, 80, 2)},
    ),
    "two ways to tell series apart": (
        ranking(),
        {"--id-columns team": (3, 120, 1), "--id-columns medal": (3, 120, 1)},
    ),
    "ids that follow one another": (
        undated(id=["a"] * 20 + ["b"] * 20),
        {"--id-columns ''": (1, 40, 1)},
    ),
    "blocks with dates": (
        undated(date=DAYS, status=["p"] * 20 + ["q"] * 20),
        {"--id-columns status": (2, 40, 1)},
    ),
    "a countdown": (
        undated(left=range(40, 0, -1)),
        {"--date-column left": (1, 40, 1), "--date-column ''": (1, 40, 2)},
    ),
    "a countdown without a header": (
        undated(left=range(40, 0, -1)).partition(b"\n")[2],
        {"--date-column column1": (1, 40, 1), "--date-column ''": (1, 40, 2)},
    ),
    "a grid on its side": (
        csv(grid(MONTHS[:12].strftime("%b")).set_index("Year").T.reset_index(names="Month")),
        {"--layout rows": (12, 240, 1)},
    ),
    "a counter": (csv(counted("time_idx")), {"--date-column ''": (3, 120, 2)}),
    "a counter with no id": (
        csv(counted("time_idx").drop(columns="series")),
        {"--date-column ''": (1, 120, 2)},
    ),
    "date parts": (
        undated(year=MONTHS.year[:40], month=MONTHS.month[:40]),
        {"--date-column ''": (1, 40, 3)},
    ),
    "an hour apart": (csv(pd.DataFrame({"date": HOURS.date, "hr": HOURS.hour, "y": 1.5})), {}),
    "rows or columns": (
        csv(pd.DataFrame(NOISE).add_prefix("V").rename("H{}".format).reset_index(names="name")),
        {"--layout rows": (40, 1200, 1), "--layout columns": (1, 40, 30)},
    ),
    "rows with no names": (
        csv(series_in_rows(list(range(30))).iloc[:, 1:]).partition(b"\n")[2],
        {"--layout rows": (12, 360, 1), "--layout columns": (1, 12, 30)},
    ),
    "rows": (csv(series_in_rows([f"d_{i}" for i in range(9)])), {"--layout columns": (1, 12, 9)}),
    "a grid": (csv(grid(MONTHS[:12].strftime("%b"))), {"--layout columns": (1, 20, 12)}),
    "a grid with no header": (
        csv(grid(range(12))).partition(b"\n")[2],
        {"--layout grid": (1, 240, 1), "--layout columns": (1, 20, 12)},
    ),
    "a fiscal year": (csv(grid(MONTHS[3:15].strftime("%b"))), {"--layout columns": (1, 20, 12)}),
    "sheets": (
        workbook(a=rows_of(PLAIN), **{"-b c": rows_of(PLAIN[:9])}),
        {"--sheet='-b c'": (1, 9, 1)},
    ),
    "a gap": (csv(PLAIN.drop(9)), {"--gaps ignore": (1, 39, 1)}),
    "a long gap": (csv(PLAIN) + b"2031-01-01,5", {"--gaps ignore": (1, 41, 1)}),
    "closed days": (csv(PLAIN[DAYS.day_of_week != 6]), {"--gaps mask": (1, 40, 1)}),
    "a sentinel": (csv(PLAIN.replace(PLAIN.y[3], -9999)), {"--missing ''": (1, 40, 1)}),
    "a decimal mark": (
        b"y;z\n1.000;5\n1.137;3",
        {"--decimal .": (1, 2, 2), "--decimal ,": (1, 2, 2)},
    ),
    "day or month": (
        b"date,y\n01/01/2024,4\n02/01/2024,2",
        {"--date-order dmy": (1, 2, 1), "--date-order mdy": (1, 2, 1)},
    ),
    "units": (
        b"a,b\nkg,m\n" + csv(pd.DataFrame(NOISE[:, :2])).partition(b"\n")[2],
        {"--header-line 1": (1, 40, 2), "--header-line 2": (1, 40, 2)},
    ),
    "a title and no header": (
        b"Report\n" + csv(PLAIN).partition(b"\n")[2],
        {"--header-line 0": (1, 40, 1)},
    ),
    "comments": (commented().encode(), {"--date-column ''": (1, 60, 5)}),
    "a word among numbers": (
        csv(PLAIN.replace(PLAIN.y[3], "1,2 or so")),
        {"--missing '\"1,2 or so\"'": (1, 40, 1)},
    ),
}


def attempt(path, flags=""):
    """The series or None, and all that was said."""
    parser = argparse.ArgumentParser()
    add_data_arguments(parser)
    options = reading_options(parser.parse_args([str(path), *shlex.split(flags)]))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            return read_table(path, **options), "\n".join(str(one.message) for one in caught)
        except ValueError as error:
            return None, str(error)


@pytest.mark.parametrize(("content", "cures"), CASES.values(), ids=CASES)
def test_every_flag_that_is_offered_works(content, cures, tmp_path):
    path = tmp_path / "data"
    path.write_bytes(content)
    series, said = attempt(path)
    assert {found[0] for found in _FLAG.finditer(said) if found[1] not in _PROSE} == set(cures), (
        said
    )
    assert series is None or len(cures) < 2, "two readings must stop the reader"
    for flags, shape in cures.items():
        series, said = attempt(path, flags)
        assert series is not None, said
        assert (len(series.bounds) - 1, *series.values.shape) == shape, flags


def test_uneven_times_that_fall_stop_the_reader_and_both_cures_work(tmp_path):
    path = tmp_path / "data"
    table = counted("elapsed").assign(
        elapsed=np.abs(NOISE[:, :3]).cumsum(0).T.ravel()[::-1] + np.arange(120, 0, -1) / 1e3
    )
    path.write_bytes(csv(table))
    by_time, as_it_is = re.search("pass (.*), or (.*)", attempt(path)[1]).groups()
    assert list(attempt(path, by_time)[0].values[:40, 0]) == list(table.sales[:40][::-1])
    assert list(attempt(path, as_it_is)[0].values[:, 1]) == list(table.sales)
    path.write_bytes(csv(table[::-1]))
    assert "though 'elapsed' could be" in attempt(path)[1]
