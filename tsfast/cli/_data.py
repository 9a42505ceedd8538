"""What `tsfast train` and `tsfast forecast` have in common."""

import argparse
import csv
import os
import re
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch

from ..bench.settings import flag
from ..tables.notes import Note
from ..tables.options import DATE_ORDERS, GAP_POLICIES, LAYOUTS

_OUT_OF_MEMORY = re.compile(
    r"out of memory|not enough memory|allocate memory|bad_alloc|size calculation overflowed"
)


def names(text: str) -> tuple[str, ...]:
    return tuple(next(csv.reader([text], skipinitialspace=True), ()))


_READING_OPTIONS: dict[str, dict[str, Any]] = {
    "sheet": {"metavar": "NAME", "help": "a workbook's sheet (default: the first with a table)"},
    "layout": {
        "choices": LAYOUTS,
        "help": "columns: a row is a time step; rows: a row is a series; grid: a row is a year",
    },
    "id_columns": {"type": names, "metavar": "A,B", "help": "what tells series apart; '' for none"},
    "date_column": {"metavar": "NAME", "help": "the dates, or their parts as A,B; '' for none"},
    "date_order": {"choices": DATE_ORDERS, "help": "how to read a date such as 01/02/03"},
    "latest_year": {"type": int, "metavar": "N", "help": "the latest that a two-digit year can be"},
    "missing": {"type": names, "metavar": "A,B", "help": "marks of a missing value; '' for none"},
    "decimal": {"choices": (".", ","), "metavar": "MARK", "help": "the decimal mark: . or ,"},
    "encoding": {"metavar": "NAME", "help": "the code page, such as cp1251"},
    "header_line": {"type": int, "metavar": "N", "help": "the header's line; 0 if there is none"},
    "gaps": {
        "choices": GAP_POLICIES,
        "help": "auto (the default) masks what is absent from the file's calendar; mask, closed "
        "days and hours too; ignore takes rows as consecutive",
    },
}


def add_data_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "data", help="a CSV file, which may be compressed, or an .xlsx or Parquet file"
    )
    parser.add_argument("--device", help="cpu, cuda, cuda:1, ... (default: a GPU if there is one)")
    group = parser.add_argument_group("reading the file (needed only when a message asks)")
    for name, options in _READING_OPTIONS.items():
        group.add_argument(flag(name), **options)


def reading_options(args: argparse.Namespace) -> dict[str, Any]:
    return {name: getattr(args, name) for name in _READING_OPTIONS}


def check_distinct(output: str, others: Sequence[str]) -> None:
    for other in others:
        both_exist = os.path.exists(output) and os.path.exists(other)
        same_path = os.path.realpath(output) == os.path.realpath(other)
        if same_path or (both_exist and os.path.samefile(output, other)):
            raise ValueError(f"writing {output} would destroy {other}: choose another name")


@contextmanager
def memory_advice(advice: str) -> Iterator[None]:
    try:
        yield
    except (MemoryError, RuntimeError) as error:
        has_own_type = isinstance(error, MemoryError | torch.OutOfMemoryError)
        if has_own_type or _OUT_OF_MEMORY.search(str(error)):
            raise OSError(f"out of memory: {advice}") from None
        raise


@contextmanager
def plain_messages(silent: bool = False) -> Iterator[None]:
    """Prints each warning once, as one line, and escapes what the terminal cannot encode."""
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")

    shown = set()

    def show(message: Warning | str, *details: Any, **more: Any) -> None:
        line = f"{'note' if isinstance(message, Note) else 'warning'}: {message}"
        if not silent and line not in shown:
            shown.add(line)
            print(line, file=sys.stderr)

    with warnings.catch_warnings():
        warnings.showwarning = show
        yield
