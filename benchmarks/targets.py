"""The ratios that the `cpu` back end must reach, and those it aims for.

They hold in float32, on 2 threads, with a warm allocator, against the better of eager PyTorch
and torch.compile in the same run.
"""

from typing import NamedTuple

from tsfast.bench.measure import Result, gain
from tsfast.bench.passes import BOTH, FORWARD

SAVED = "saved for backward"
# RevIN's forward pass aims to take no more than this many times as long as `clone`.
CLONE_AIM = 1.5


class Target(NamedTuple):
    case: str
    label: str
    measure: str = BOTH
    must: float = 1.0
    aim: float | None = None

    def figures(self, result: Result) -> dict[str, float]:
        """Each contender's milliseconds or megabytes."""
        if self.measure == SAVED:
            return {name: size / 1e6 for name, size in result["saved_bytes"].items()}
        return result["passes"][self.measure]["ms"]

    def reached(self, result: Result) -> float:
        return gain(self.figures(result))


TARGETS = (
    Target("revin-eval", "RevIN norm, inference", FORWARD, must=4),
    Target("revin", "RevIN norm", must=4, aim=8),
    Target("revin-wide", "RevIN norm, 321 variables", must=4, aim=8),
    Target("revin-small", "RevIN norm, small batch", must=2, aim=4),
    Target("denorm", "RevIN denorm"),
    Target("embed", "PatchEmbed", must=2.5, aim=4),
    Target("embed-dropout", "PatchEmbed with dropout", must=8, aim=15),
    Target("revin-embed", "RevIN + PatchEmbed"),
    Target("mixer", "Mixer", must=3, aim=5),
    Target("mixer-eval", "Mixer, inference", FORWARD, must=3, aim=5),
    Target("masked-mse", "Masked MSE"),
    Target("selective", "Selective loss", must=8, aim=20),
    Target("step", "PatchMixer training step", must=2.5, aim=4),
    Target("step", "Memory saved for backward in that step", SAVED, must=2.5, aim=4),
)
