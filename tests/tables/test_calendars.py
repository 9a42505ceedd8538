"""Dates as real files have them, and the dates that follow."""

import numpy as np
import pandas as pd
import pytest

from tsfast.tables.series import season_of, times_after
from tsfast.training import TimeSeries, read_table

DAYS = pd.date_range("2023-01-02", periods=120)
HOURS = pd.date_range("2023-01-02", periods=24 * 35, freq="h")
MONTHS = pd.date_range("2003-01-01", periods=60, freq="MS")


def table(times, **columns):
    return pd.DataFrame({"date": times, **columns, "y": np.arange(len(times)) + 0.5})


def following(series, count=1):
    return list(times_after(series, np.array([count])))


CALENDARS = {
    "six days": (DAYS[DAYS.day_of_week < 6], 6),
    "Sunday to Thursday": (DAYS[~DAYS.day_of_week.isin((4, 5))], 5),
    "three days": (DAYS[DAYS.day_of_week.isin((0, 2, 4))], 3),
    "market hours": (HOURS[(HOURS.day_of_week < 5) & HOURS.hour.isin(range(9, 16))], 7),
    "lunch break": (HOURS[(HOURS.day_of_week < 5) & HOURS.hour.isin((9, 10, 11, 13, 14))], 5),
    "short Saturday": (
        HOURS[HOURS.hour.isin(range(9, 17)) & (HOURS.day_of_week * 24 + HOURS.hour < 133)],
        44,
    ),
    "three readings": (HOURS[HOURS.hour.isin((7, 13, 21))], 3),
    "the 30th": (pd.DatetimeIndex([m + pd.DateOffset(day=30) for m in MONTHS]), 12),
    "twice a month": (pd.date_range("2020-01-01", periods=60, freq="SMS"), 24),
    "mid and end": (pd.date_range("2020-01-15", periods=60, freq="SME"), 24),
    "last working day": (pd.date_range("2020-01-01", periods=60, freq="BME"), 12),
    "first working day": (pd.date_range("2020-01-01", periods=60, freq="BQS"), 4),
    "third Friday": (pd.date_range("2020-01-01", periods=60, freq="WOM-3FRI"), 12),
    "four weeks": (pd.date_range("2020-01-01", periods=60, freq="28D"), 13),
    "weeks": (pd.date_range("2020-01-05", periods=60, freq="W"), 52),
    "years": (pd.date_range("1990-01-01", periods=50, freq="YS"), 1),
}


@pytest.mark.parametrize("case", CALENDARS)
def test_the_calendar_goes_on_and_an_absent_row_is_masked(load, case):
    times, season = CALENDARS[case]
    series = load(table(times[:-8]))
    assert list(series.times) == list(times[:-8]) and "absent" not in load.notes
    assert following(series, 8) == list(times[-8:]) and season_of(series) == season
    gapped = load(table(times[:-8]).drop(17))
    assert list(gapped.times) == list(times[:-8]) and following(gapped, 8) == list(times[-8:])
    assert np.flatnonzero(np.isnan(gapped.values)).tolist() == [17]
    assert "1 absent row masked" in load.notes and "--gaps ignore" in load.notes


def test_the_gap_policies(load):
    rows = table(CALENDARS["six days"][0][:60]).drop(8)
    assert [len(load(rows, gaps=gaps)) for gaps in ("auto", "mask", "ignore")] == [60, 69, 59]
    assert following(load(rows, gaps="ignore"))[0].day_name() == "Monday"
    with pytest.raises(ValueError, match=r"line 10.*--gaps auto"):
        load(rows, gaps="error")


def test_a_rare_opening_day_is_kept_but_not_forecast(load):
    times = DAYS[:118][(DAYS[:118].day_of_week < 5) | (DAYS[:118] == "2023-02-11")]
    series = load(table(times))
    assert list(series.times) == list(times) and "1 row out of step" in load.notes
    assert following(series) == [pd.Timestamp("2023-05-01")]


def test_a_loggers_jitter_is_even_but_random_events_are_not(load):
    random = np.random.default_rng(0)
    jitter = pd.to_timedelta(random.integers(-20, 20, 200), unit="s")
    series = load(table(pd.date_range("2023-01-01", periods=200, freq="10min") + jitter).drop(50))
    assert len(series) == 200 and series.step == pd.Timedelta("10min")
    events = DAYS[0] + pd.to_timedelta(random.integers(1, 5000, 200).cumsum(), unit="s")
    with pytest.raises(ValueError, match="--gaps ignore"):
        load(table(events))


@pytest.mark.parametrize("freq", ["h", "15min"])
@pytest.mark.parametrize(
    ("zone", "day"),
    [
        ("America/New_York", "2023-11-03"),
        ("Europe/Berlin", "2023-03-24"),
        ("Australia/Sydney", "2023-03-31"),
    ],
)
def test_clock_changes_without_a_zone(load, zone, day, freq):
    times = pd.date_range(day, periods=400, freq=freq, tz=zone).tz_localize(None)
    series = load(rows := table(times))
    assert list(series.times) == list(pd.date_range(times[0], times[-1], freq=freq))
    np.testing.assert_array_equal(
        series.values[:, 0], rows.groupby("date").y.mean().reindex(series.times)
    )
    assert load.notes


@pytest.mark.parametrize("freq", ["h", "D"])
@pytest.mark.parametrize("start", ["2023-10-15", "2023-10-27"])
def test_a_zone_is_kept_across_a_clock_change(start, freq):
    times = pd.date_range(start, periods=90, freq=freq, tz="Europe/Paris")
    for series in (read_table(table(times[:10])), TimeSeries(np.ones(10), times=times[:10])):
        assert list(map(str, following(series, 80))) == list(map(str, times[10:]))


def test_centuries_beyond_nanoseconds(load):
    days = np.arange("1990-01-01", "2024-01-01", dtype="M8[D]")
    assert len(load(table(days.astype(str)).drop(9000))) == len(days)
    years = load(table([f"{year}-01-01" for year in range(1500, 2300)]).drop(5))
    assert len(years) == 800 and str(following(years)[0].date()) == "2300-01-01"


@pytest.mark.parametrize("gaps", ["auto", "mask"])
@pytest.mark.parametrize(
    "times", [DAYS, MONTHS, CALENDARS["weeks"][0]], ids=["days", "months", "weeks"]
)
@pytest.mark.parametrize(
    ("row", "years"), [(30, 9), (30, -9), (30, 1), (-1, 1), (-1, -1), (-1, -9), (0, 9)]
)
def test_a_mistyped_year_is_refused_by_its_line(load, times, row, years, gaps):
    dates = list(times)
    dates[row] += pd.DateOffset(years=years)
    with pytest.raises(ValueError, match=f"data.csv: line {row % len(dates) + 2},"):
        load(table(dates), gaps=gaps)


@pytest.mark.parametrize(
    ("first", "last"), [(1961, 1980), (1950, 1967), (1995, 2012), (1901, 2020)]
)
def test_two_digit_years_are_in_order_and_in_the_past(load, first, last):
    times = pd.date_range(str(first), f"{last}-12", freq="MS")
    rows = table(times.strftime("%b-%y"))
    assert list(load(rows).times) == list(load(rows[::-1]).times) == list(times)
    assert f"{first} to {last}; --latest-year" in load.notes
    assert load(rows, latest_year=last + 100).times[0].year == first + 100


def parts(times, **names):
    return pd.DataFrame({name: times.strftime(form) for name, form in names.items()})


@pytest.mark.parametrize(
    ("times", "names"),
    [
        (DAYS, {"Day": "%d", "Month": "%m", "Year": "%Y"}),
        (DAYS, {"YEAR": "%Y", "DOY": "%j"}),
        (DAYS, {"년": "%Y", "월": "%m", "일": "%d"}),
        (DAYS, {"arrival_year": "%Y", "arrival_month": "%B", "arrival_day_of_month": "%d"}),
        (DAYS, {"date": "%F", "year": "%Y", "month": "%m"}),
        (HOURS, {"year": "%Y", "month": "%m", "day": "%d", "hour": "%H"}),
        (HOURS, {"#YY": "%y", "MM": "%m", "DD": "%d", "hh": "%H", "mm": "%M"}),
        (HOURS, {"year": "%Y", "month": "%m", "day": "%d", "time": "%H:%M"}),
        (HOURS, {"dteday": "%F", "hr": "%H"}),
        (HOURS, {"Date": "%d/%m/%Y", "Time": "%H.%M.%S"}),
        (HOURS, {"date": "%Y%m%d", "time": "%H%M"}),
        (HOURS, {"MESS_DATUM": "%Y%m%d%H", "Stunde": "%H"}),
        (MONTHS, {"Year": "%Y", "Month": "%b"}),
        (MONTHS, {"Year": "%Y", "Period": "M%m"}),
        (MONTHS, {"Month": "%Y %b"}),
        (MONTHS, {"yyyymm": "%Y%m"}),
        (pd.date_range("2019-01-07", periods=120, freq="W-MON"), {"year": "%G", "week": "%V"}),
        (pd.date_range("2019-01-07", periods=120, freq="W-MON"), {"week": "%G%V"}),
    ],
)
def test_date_parts_are_one_date(load, times, names):
    series = load(parts(times, **names).assign(y=np.arange(len(times)) + 0.5)[::-1])
    assert series.columns == ("y",) and list(series.times) == list(times)
    assert (np.diff(series.values[:, 0]) == 1).all()


def test_date_parts_are_told_checked_and_can_be_kept(load):
    rows = pd.DataFrame(
        {"year": np.arange(40) // 4 + 2000, "quarter": np.arange(40) % 4 + 1, "y": 1}
    )
    assert following(load(rows)) == [pd.Timestamp("2010-01-01")]
    assert "'year', 'quarter' are read as one date; --date-column ''" in load.notes
    assert load(rows, date_column="").columns == ("year", "quarter", "y")
    assert load(rows, date_column="year,quarter").columns == ("y",) and not load.notes
    rows = parts(DAYS, year="%Y", month="%m", day="%d").assign(y=1)
    rows.loc[40, "day"] = "30"
    with pytest.raises(ValueError, match=r"line 42.*'2023 02 30' is not a date"):
        load(rows)


def test_day_and_month_are_told_apart_despite_gaps(load):
    times = pd.bdate_range("2021-01-04", periods=300)
    assert list(load(table(times.strftime("%d/%m/%y")).drop([20, 100])).times) == list(times)
    assert list(load(table(MONTHS.strftime("%d/%m/%Y")).drop(20)).times) == list(MONTHS)


def test_one_wrong_date_in_digits_does_not_make_a_counter(load):
    rows = table(DAYS.strftime("%Y%m%d"))
    rows.loc[5, "date"] = "20230147"
    with pytest.raises(ValueError, match=r"line 7.*is not a date"):
        load(rows)


def test_date_parts_without_a_header_and_a_decimal_year(load):
    rows = [
        f"{t.year};{t.month:02};{t.year + (t.month - 0.5) / 12:.4f};{t.month}.5" for t in MONTHS
    ]
    series = load(rows)
    assert list(series.times) == list(MONTHS) and series.values.tolist() == [
        [t.month + 0.5] for t in MONTHS
    ]


def test_a_variable_is_not_taken_for_the_time_of_day(load):
    sunrise = [f"06:{day % 60:02}" for day in range(120)]
    rows = table(DAYS, hr=60 + np.arange(120) % 30, sunrise=sunrise)
    for one in (rows, pd.concat([rows.assign(id=name) for name in "ab"])):
        series = load(one)
        assert series.columns == ("hr", "y") and list(series.times[:120]) == list(DAYS)


def test_empty_rows_between_the_steps_are_left_out(load):
    events = table(MONTHS[::3] + pd.Timedelta(days=9)).assign(y=np.nan)
    assert list(load(pd.concat([table(MONTHS), events]).sort_values("date")).times) == list(MONTHS)


def test_a_week_of_mistyped_years_is_refused(load):
    dates = [day + pd.DateOffset(years=int(30 <= row < 37)) for row, day in enumerate(DAYS)]
    with pytest.raises(ValueError, match=r"line 32,.*would move the forecast"):
        load(table(dates))


def test_values_that_could_be_years_are_dates_only_if_they_run_like_years(load):
    assert load(["Jahr,y", *(f"{1990 + i},1" for i in range(20))]).times[0].year == 1990
    assert load(["lead time,y", *(f"{1990 + i * 7 % 101},1" for i in range(20))]).times is None
