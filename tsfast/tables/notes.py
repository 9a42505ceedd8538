"""Telling the user what was decided."""

import shlex
import warnings
from collections.abc import Sequence


class Note(UserWarning):
    """A decision that is probably right, with the flag that overrides it."""


def note(message: str) -> None:
    warnings.warn(message, Note, stacklevel=2)


def quote_names(names: Sequence[str], limit: int = 12) -> str:
    more = f" and {len(names) - limit:,} more" if len(names) > limit else ""
    return ", ".join(map(repr, names[:limit])) + more


def flag(name: str, *values: str) -> str:
    """Ready to be pasted into a shell, whatever a file holds. A list is quoted as CSV."""
    if name in ("id-columns", "missing"):
        values = tuple('"' + v.replace('"', '""') + '"' if {*v} & {*',"'} else v for v in values)
    text = ",".join(values)
    return f"--{name}{'=' if text.startswith('-') else ' '}{shlex.quote(text)}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
