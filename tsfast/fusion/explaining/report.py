"""What `explain` returns."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Literal

Status = Literal["fused", "fusable", "left"]


@dataclass(frozen=True)
class Entry:
    """What became of one pattern in a model, or of a module that runs its own code.

    Attributes:
        path: The layer's name in `named_modules`, which is "" for the model itself. For a pattern,
            it is the innermost module that makes all its calls.
        layer: The name of that layer's class.
        status: It is "fused" if a kernel runs, "fusable" if one would after `accelerate`, and
            "left" if the stock code runs.
        reason: The op and the back end that serve the layer, or why none does.
        edit: It is always empty, since code that is written inline is fused without an edit.
    """

    path: str
    layer: str
    status: Status
    reason: str
    edit: str = ""

    def __str__(self) -> str:
        return f"{self.status:<8}{self.path or '(model)'} [{self.layer}]: {self.reason}"


@dataclass(frozen=True)
class Timing:
    """The median time of one pass over the example that `explain` was given.

    Attributes:
        training: Whether the model is in training mode, so that the times include backward.
        before: The seconds that the stock model takes.
        after: The seconds that the accelerated model takes.
        with_fused_dropout: The seconds that it takes with `fuse_dropout=True`. It is None in eval
            mode, and if the model already has that option.
        layers: The accelerated forward pass by class of layer, as in `Report.seconds`.
    """

    training: bool
    before: float
    after: float
    with_fused_dropout: float | None
    layers: tuple[tuple[str, float], ...]

    def __str__(self) -> str:
        def gain(seconds: float) -> str:
            return f"{1e3 * seconds:.2f} ms ({self.before / seconds:.2f}x)"

        step = "Forward and backward" if self.training else "Forward"
        line = f"{step}: {1e3 * self.before:.2f} ms stock, {gain(self.after)} accelerated"
        if self.with_fused_dropout:
            line += f", {gain(self.with_fused_dropout)} with fuse_dropout=True"
        return line


@dataclass(frozen=True, repr=False)
class Report:
    """What `explain` found in a model. Print it, or iterate over its entries.

    Attributes:
        entries: An `Entry` for each finding, in the order of `named_modules`.
        unfused_dropout: The paths of the dropout layers whose masks `fuse_dropout=True` changes.
        timing: The times with and without `accelerate`, or None if there was no example.
        is_prediction: Whether the entries are guessed from the model's layers, because there was
            neither an example nor a call of the accelerated model.
        seconds: The name of each class of layer, with the seconds that it took in the captured part
            of a forward pass, the longest first. It is empty for a prediction.
    """

    entries: tuple[Entry, ...]
    unfused_dropout: tuple[str, ...] = ()
    timing: Timing | None = None
    is_prediction: bool = False
    seconds: tuple[tuple[str, float], ...] = ()

    def __iter__(self) -> Iterator[Entry]:
        return iter(self.entries)

    def __len__(self) -> int:
        return len(self.entries)

    def __repr__(self) -> str:
        counts = Counter(entry.status for entry in self.entries)
        summary = f"{counts['fused']} fused, {counts['left']} left"
        if counts["fusable"]:
            summary += f", {counts['fusable']} that tsfast.accelerate(model) would fuse"
        lines = [*self._rows(), summary] if self.entries else ["Found no layer to fuse by default."]
        if self.is_prediction:
            lines.append(
                "This is a prediction from the model's layers. Sizes and inline code decide, so "
                "call the accelerated model first, or give explain an example."
            )
        if count := len(self.unfused_dropout):
            layers = "1 layer" if count == 1 else f"{count} layers"
            lines.append(
                f"accelerate(model, fuse_dropout=True) would speed up dropout in {layers}: "
                "the price is that a seed then drops other elements than in PyTorch."
            )
        if self.timing:
            lines.append(str(self.timing))
        if total := sum(seconds for _, seconds in self.seconds):
            lines.append(f"The captured code takes {1e3 * total:.2f} ms of a forward pass, in:")
            shares = [(seconds / total, name) for name, seconds in self.seconds[:8]]
            lines += [f"{share:6.0%}  {name}" for share, name in shares if share >= 0.01]
        return "\n".join(lines)

    def _rows(self) -> Iterator[str]:
        """Three or more entries that differ only in their indices share a row."""
        groups: dict[Entry, list[Entry]] = defaultdict(list)
        for entry in self.entries:
            groups[replace(entry, path=re.sub(r"\b\d+\b", "*", entry.path))].append(entry)
        for pattern, entries in groups.items():
            if len(entries) < 3:
                yield from map(str, entries)
            else:
                yield str(replace(pattern, path=f"{pattern.path} ({len(entries)} layers)"))
