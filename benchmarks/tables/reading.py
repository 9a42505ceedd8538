"""The time and memory of `read_table` against `pandas.read_csv` with its dates parsed.

    python benchmarks/tables/reading.py [--cases wide ...] [--scale 10]

Memory is the rise of a fresh process's peak, on Linux.
"""

import argparse
import re
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tsfast.training import read_table

# name: (series, rows of each, columns, how it is saved)
CASES: dict[str, tuple[int, int, int, dict[str, Any]]] = {
    "wide": (1, 9_000, 300, {}),
    "decimal-comma": (1, 9_000, 300, {"sep": ";", "decimal": ","}),
    "narrow": (1, 500_000, 2, {}),
    "long": (2_000, 250, 1, {}),
    "many-columns": (1, 100, 20_000, {}),
}


def write_table(case: str, scale: int, path: Path) -> None:
    series, rows, columns, spelling = CASES[case]
    values = np.random.default_rng(0).normal(100, 30, (min(rows, 1000), columns)).round(3)
    cells = pd.DataFrame(values).to_csv(index=False, header=False, **spelling).splitlines()
    dates = pd.date_range("1970", periods=rows * scale, freq="5min").astype(str).tolist()
    separator = spelling.get("sep", ",")
    ids = [f"item{i}{separator}" for i in range(series)] if series > 1 else [""]
    with path.open("w") as file:
        print(
            *(["id"] if series > 1 else []),
            "date",
            *(f"v{i}" for i in range(columns)),
            sep=separator,
            file=file,
        )
        for name in ids:
            file.writelines(
                f"{name}{date}{separator}{cells[i % len(cells)]}\n" for i, date in enumerate(dates)
            )


def readers(case: str, path: Path) -> dict[str, Callable[[], Any]]:
    return {
        "pandas": lambda: pd.read_csv(path, parse_dates=["date"], **CASES[case][3]),
        "tsfast": lambda: read_table(path),
    }


def seconds(read: Callable[[], Any]) -> float:
    began = time.perf_counter()
    read()
    return time.perf_counter() - began


def peak_megabytes(read: Callable[[], Any]) -> float:
    def status(field: str) -> float:
        return (
            int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1024
        )

    read_table(pd.DataFrame({"y": [1, 2]}))  # the imports are not counted
    before = status("VmRSS")
    read()
    return status("VmHWM") - before


def report(case: str, path: Path, repeats: int, memory: bool) -> None:
    both = readers(case, path)
    expected = both["pandas"]().filter(regex=r"^v\d")
    np.testing.assert_allclose(both["tsfast"]().values, expected, rtol=1e-14)
    times = np.min([[seconds(read) for read in both.values()] for _ in range(repeats)], axis=0)
    line = f"{case:14} {path.stat().st_size / 2**20:5.0f} MB  pandas {times[0]:.2f} s"
    line += f"  tsfast {times[1]:.2f} s  {times[1] / times[0]:.1f}x"
    for name in both if memory else ():
        command = [sys.executable, __file__, "--peak", name, case, str(path)]
        line += f"  {name} {float(subprocess.check_output(command)):.0f} MB"
    print(line, flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--scale", type=int, default=1, help="so many times the rows")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--no-memory", action="store_true")
    parser.add_argument("--peak", nargs=3, help=argparse.SUPPRESS)
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    if args.peak:
        name, case, path = args.peak
        print(peak_megabytes(readers(case, Path(path))[name]))
        return
    with tempfile.TemporaryDirectory() as folder:
        for case in args.cases:
            write_table(case, args.scale, Path(folder, "table.csv"))
            report(case, Path(folder, "table.csv"), args.repeats, not args.no_memory)


if __name__ == "__main__":
    main()
