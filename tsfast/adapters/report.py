"""What `explain` returns."""

import textwrap
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

Status = Literal["fused", "fusable", "left"]


@dataclass(frozen=True)
class Entry:
    """One layer: its path in the model, its class name, its status and the reason for it.

    `edit` holds the lines to write by hand where that is the only way to fuse it.
    """

    path: str
    layer: str
    status: Status
    reason: str
    edit: str = ""

    def __str__(self) -> str:
        heading = f"{self.status:<8}{self.path or '(model)'} [{self.layer}]: {self.reason}"
        return "\n".join([heading, *textwrap.indent(self.edit, " " * 12).splitlines()])


@dataclass(frozen=True, repr=False)
class Report:
    """The entries of a model, in the order of `named_modules`. Print it, or iterate over it."""

    entries: tuple[Entry, ...]

    def __iter__(self) -> Iterator[Entry]:
        return iter(self.entries)

    def __len__(self) -> int:
        return len(self.entries)

    def __repr__(self) -> str:
        if not self.entries:
            return "Found no RevIN, patch embedding or mixer block to fuse."
        counts = Counter(entry.status for entry in self.entries)
        summary = f"{counts['fused']} fused, {counts['left']} left"
        if counts["fusable"]:
            summary += f", {counts['fusable']} that tsfast.accelerate(model) would fuse"
        return "\n".join([*map(str, self.entries), summary])
