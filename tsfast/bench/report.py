"""A run's results: as text, as a file, and against a stored run's."""

import json
import sys
from dataclasses import dataclass, field
from typing import Any

from .._files import FilePath, atomic_write
from .changes import LEAST_CHANGE, Baseline, Change
from .environment import WARM
from .measure import Result
from .table import align, figure, render, render_model, summary

_SHOWN = "torch", "processor", "device", "dtype", "threads", "instruction set", "allocator"


@dataclass(repr=False)
class Report:
    """What `benchmark` returns. Print it, or let a notebook show it.

    Attributes:
        environment: The versions, the processor or GPU, and the settings of the whole run.
        results: A dict for each case, or one for the model. `["passes"][name]["ms"]` has each
            contender's median time in that pass.
        matmul_gflops: The rate of a large float32 product on this device.
    """

    environment: dict[str, Any]
    results: list[Result] = field(default_factory=list)
    matmul_gflops: float | None = None
    _baseline: Baseline | None = None

    @property
    def regressions(self) -> list[Change]:
        """What is slower or larger, beyond the noise, than in the run given as `compare`.

        Returns:
            Named tuples `(case, measure, before, after, verdict)`.
        """
        return [change for change in self._changes() if change.verdict == "regression"]

    def text(self, details: bool = False) -> str:
        """Lay the results out as `tsfast bench` prints them.

        Args:
            details: Show every pass and its memory or, for a model, what `accelerate` fused.

        Returns:
            The environment, the tables, and what has changed if there is a run to compare with.
        """
        parts = [", ".join(f"{name} {self.environment[name]}" for name in _SHOWN)]
        if self.results and self.results[0]["op"] == "model":
            parts.append(render_model(self.results[0], details))
        elif self.results:
            parts += [render(self.results)] * details + [summary(self.results)]
        if self._baseline:
            parts.append(self._comparison(self._baseline))
        return "\n\n".join(parts)

    def save(self, path: FilePath) -> None:
        """Write the results as JSON, for a later run's `compare`.

        Args:
            path: The file. It is replaced only once the new one is whole.

        Raises:
            OSError: The file cannot be written.
        """
        content = {name: value for name, value in vars(self).items() if name[0] != "_"}
        with atomic_write(path) as file:
            file.write(json.dumps(content, indent=1).encode() + b"\n")

    def __repr__(self) -> str:
        return self.text()

    def _changes(self) -> list[Change]:
        baseline = self._baseline
        return [one for new in self.results for one in baseline.changes(new)] if baseline else []

    def _comparison(self, baseline: Baseline) -> str:
        lines, changes = [f"Against {baseline.path}:"], self._changes()
        if differences := baseline.differences(self.environment):
            lines.append(f"The runs are not alike: {', '.join(differences)}.")
        if new := [result["name"] for result in self.results if not baseline.find(result)]:
            lines.append(f"It has no result with these settings for: {', '.join(new)}.")
        if changes:
            rows = [
                [case, measure, verdict, figure(before), figure(after)]
                for case, measure, before, after, verdict in changes
            ]
            lines.append(align([["case", "measure", "verdict", "before", "now"], *rows], 3))
        if any(change.verdict == "machine" for change in changes):
            lines.append("machine: a plain copy or product moved with it, so it does not count.")
        count = len(self.regressions)
        lines.append(
            f"{count or 'No'} regression{'s' * (count > 1)} beyond the noise, which is taken as "
            f"{LEAST_CHANGE:.0%} or more."
        )
        if count and self.environment["allocator"] == "default" and sys.platform == "linux":
            lines.append(f"Page faults can double a time by chance. To rule them out, set {WARM}.")
        return "\n".join(lines)
