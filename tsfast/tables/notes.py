"""Telling the user what was decided."""

import warnings
from collections.abc import Sequence


class Note(UserWarning):
    """A decision that is probably right, with the flag that overrides it."""


def note(message: str) -> None:
    warnings.warn(message, Note, stacklevel=2)


def quote_names(names: Sequence[str], limit: int = 12) -> str:
    more = f" and {len(names) - limit:,} more" if len(names) > limit else ""
    return ", ".join(map(repr, names[:limit])) + more


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
