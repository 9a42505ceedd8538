"""Small made-up tables, in the shapes of public files that were once misread."""

import numpy as np
import pandas as pd

DAYS = pd.date_range("2024-03-01", periods=40)
MONTHS = pd.date_range("2015-01-01", periods=60, freq="MS")
SKUS = "40117", "40388B", "007", "40452"


def wave(level, steps=40):
    return np.round(level * (1 + 0.1 * np.sin(np.arange(steps) * 0.7 + level)), 1)


def long(**ids):
    """One series for each label, near 50, 100 and so on."""
    labels = pd.DataFrame(ids).to_dict("records")
    parts = (
        pd.DataFrame({**one, "date": DAYS, "sales": wave(50 * n)})
        for n, one in enumerate(labels, 1)
    )
    return pd.concat(parts, ignore_index=True)


def counted(name, first=0, step=1):
    """Three series without dates, newest first. They rise, so a reversed reading shows."""
    table = long(series=list("abc")).drop(columns="date")
    table.insert(1, name, np.tile(first + step * np.arange(40), 3))
    return table.assign(sales=table.sales + np.tile(np.arange(40), 3))[::-1]


def series_in_rows(headings, label="V1"):
    levels = 20 * 1.5 ** (np.arange(12) * 5 % 12)
    table = pd.DataFrame([wave(level, len(headings)) for level in levels], columns=headings)
    table.insert(0, label, [f"H{number}" for number in range(1, 13)])
    return table


def grid(headings):
    table = pd.DataFrame(wave(50, 20 * len(headings)).reshape(20, -1), columns=headings)
    table.insert(0, "Year", np.arange(2000, 2020))
    return table


def events():
    """Two shops, with an event known ahead for their last two days."""
    table = long(shop=list("ab"))
    table.loc[table.date > DAYS[-3], "sales"] = np.nan
    return table.assign(event=np.where(table.index % 40 < 9 + table.index // 40 * 5, "fair", ""))


def commented():
    rows = [
        f" {t.year} {t.month:4} {t.year + (t.month - 0.5) / 12:11.4f} {y:8} {20 + t.month * 7 % 9}"
        for t, y in zip(MONTHS, wave(180, 60), strict=True)
    ]
    return "\n".join(["# Made-up monthly tank levels", "#    decimal  mean  days", *rows])


def csv(table, encoding="utf-8"):
    return table.to_csv(index=False).encode(encoding)


def misread_by_format2():
    """Each file's bytes, and the flags that it was trained with."""
    korean = long(name=["서울", "부산"]).set_axis(["지점명", "일시", "평균기온"], axis=1)
    demand = "--model demand --set d_model=2 --set depth=1 --set width=2 --target sales"
    return {
        "joined": (csv(long(unique_id=SKUS).drop(columns="date")), ""),
        "keyed-by-price": (csv(long(sku=SKUS, price=[3, 5, 8, 14])), ""),
        "region": (csv(long(region=list("nse"), store=list("xyz"))), f"{demand} --static region"),
        "labels": (csv(events()), f"{demand} --future event"),
        "time-idx": (csv(counted("time_idx")), ""),
        "time-idx-dropped": (csv(counted("time_idx")), "--columns sales"),
        "transposed": (csv(pd.concat([series_in_rows([f"V{i}" for i in range(2, 9)])] * 4)), ""),
        "grid": (csv(grid(MONTHS[:12].strftime("%b"))), ""),
        "comment": (commented().encode(), ""),
        "korean": (csv(korean, "cp949"), ""),
        "blocks": (csv(long(batch=list("pq")).drop(columns="date").assign(sales=wave(9, 80))), ""),
    }
