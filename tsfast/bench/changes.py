"""What has changed, beyond the noise, since a stored run."""

import json
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from .._files import FilePath
from .measure import Result
from .roofline import YARDSTICKS
from .workloads import OWN

# Two runs differ by more than their samples suggest: memory lies elsewhere, and neighbours change.
LEAST_CHANGE = 0.2
_LEAST_BYTES = 100_000
_LARGEST_FILE = 64 * 2**20
_ENVIRONMENT = "device", "processor", "gpu", "threads", "allocator", "torch"


class Change(NamedTuple):
    """A figure that has moved beyond the noise.

    Attributes:
        case: The case's name, or the model's.
        measure: The contender, the pass and the unit.
        before: The stored figure.
        after: This run's.
        verdict: "regression", "improvement", or "machine" if a yardstick's time moved with it.
    """

    case: str
    measure: str
    before: float
    after: float
    verdict: str


class Baseline:
    """The results that `--json` stored."""

    def __init__(self, path: FilePath) -> None:
        self.path = path
        with open(path, "rb") as file:
            text = file.read(_LARGEST_FILE)
        try:
            stored = json.loads(text)
            self.environment = dict(stored["environment"])
            self._results = list(stored["results"])
            for result in self._results:  # Reads all that a comparison will.
                list(self.changes(result))
        except (
            ValueError,
            LookupError,
            TypeError,
            AttributeError,
            ArithmeticError,
            RecursionError,
        ):
            raise ValueError(
                f"{path} holds no results: store some with `tsfast bench --json FILE`"
            ) from None

    def find(self, result: Result) -> Result | None:
        """The stored result of the same case with the same settings. Older files have no flags."""
        for old in self._results:
            is_alike = all(old[key] == result[key] for key in ("name", "settings"))
            if is_alike and old.get("flags", result.get("flags")) == result.get("flags"):
                return old
        return None

    def differences(self, environment: Mapping[str, Any]) -> list[str]:
        pairs = {key: (self.environment.get(key), environment.get(key)) for key in _ENVIRONMENT}
        return [f"{key} was {old} and is {new}" for key, (old, new) in pairs.items() if old != new]

    def changes(self, new: Result) -> Iterator[Change]:
        if (old := self.find(new)) is None:
            return
        is_model = new["op"] == "model"

        def watched(before: Mapping[str, Any], after: Mapping[str, Any]) -> list[str]:
            names = [name for name in after if name in before and name not in YARDSTICKS]
            return [name for name in names if is_model or name in ("tsfast", OWN)]

        memory = {"saved for backward": (old.get("saved_bytes", {}), new.get("saved_bytes", {}))}
        for label in [label for label in new["passes"] if label in old["passes"]]:
            before, after = old["passes"][label], new["passes"][label]
            memory[f"{label}, peak"] = before.get("peak_bytes", {}), after.get("peak_bytes", {})
            for name in watched(before["ms"], after["ms"]):
                if verdict := _time_verdict(before, after, name):
                    times = before["ms"][name], after["ms"][name]
                    yield Change(new["name"], f"{name}, {label}, ms", *times, verdict)
        for label, (before, after) in memory.items():
            for name in watched(before, after):
                ratio = (after[name] + _LEAST_BYTES) / (before[name] + _LEAST_BYTES)
                if verdict := _verdict(ratio, LEAST_CHANGE):
                    sizes = before[name] / 1e6, after[name] / 1e6
                    yield Change(new["name"], f"{name}, {label}, MB", *sizes, verdict)


def _verdict(ratio: float, noise: float) -> str:
    return "regression" if ratio > 1 + noise else "improvement" if 1 / ratio > 1 + noise else ""


def _time_verdict(before: Any, after: Any, name: str) -> str:
    """A time must have moved both by the clock and against the yardsticks of its own run."""
    noise = LEAST_CHANGE + sum(timed.get("noise", {}).get(name, 0) for timed in (before, after))
    ratios = {one: ms / before["ms"][one] for one, ms in after["ms"].items() if one in before["ms"]}
    verdict = _verdict(ratios[name], noise)
    relative = (ratios[name] / ratios[one] for one in YARDSTICKS if one in ratios)
    holds = all(_verdict(ratio, noise) == verdict for ratio in relative)
    return verdict if holds or not verdict else "machine"
