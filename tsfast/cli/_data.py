"""What `tsfast train` and `tsfast forecast` have in common."""

import argparse
import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from ..training.reading import read_csv
from ..training.reading.dates import DATE_ORDERS
from ..training.reading.timeline import GAP_POLICIES
from ..training.series import TimeSeries

_READING_OPTIONS: dict[str, dict[str, Any]] = {
    "date_column": {"metavar": "NAME", "help": "the column of dates; '' for none"},
    "date_order": {"choices": DATE_ORDERS, "help": "how to read a date such as 01/02/03"},
    "decimal": {"choices": (".", ","), "metavar": "MARK", "help": "the decimal mark: . or ,"},
    "encoding": {"metavar": "NAME", "help": "the code page, such as cp1251"},
    "header_line": {"type": int, "metavar": "N", "help": "the header's line; 0 if there is none"},
    "gaps": {
        "choices": GAP_POLICIES,
        "default": "error",
        "help": "for uneven dates: mask the absent rows, or ignore the spacing",
    },
}


def add_data_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("data", help="a CSV file: one row a time step, one column a variable")
    parser.add_argument("--device", help="cpu, cuda, cuda:1, ... (default: a GPU if there is one)")
    group = parser.add_argument_group("reading the file (needed only when a message asks)")
    for name, options in _READING_OPTIONS.items():
        group.add_argument(flag(name), **options)


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def read_data(args: argparse.Namespace, columns: Sequence[str] | None) -> TimeSeries:
    options = {name: getattr(args, name) for name in _READING_OPTIONS}
    return read_csv(args.data, columns=columns, **options)


def check_distinct(output: str, others: Sequence[str]) -> None:
    for other in others:
        both_exist = os.path.exists(output) and os.path.exists(other)
        same_path = os.path.realpath(output) == os.path.realpath(other)
        if same_path or (both_exist and os.path.samefile(output, other)):
            raise ValueError(f"writing {output} would destroy {other}: choose another name")


@contextmanager
def plain_messages() -> Iterator[None]:
    """Warnings as single lines, and no failure over a column name that the terminal lacks."""
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")

    def show(message: Warning | str, *details: Any, **more: Any) -> None:
        print(f"warning: {message}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.showwarning = show
        yield
