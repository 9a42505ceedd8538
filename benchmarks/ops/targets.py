"""The ratios that the `cpu` back end must reach, and those it aims for.

They hold in float32, on 2 threads, with a warm allocator, against the best rival in the same run.
The shapes are not those of `tsfast bench`, so that neither set is what the kernels are tuned for.

A bar marks a regression. The cases below have one for each instruction set. That for AVX2 lies
about a fifth under the lowest ratio seen on two EPYCs. That for AVX-512 lies well under a Xeon's
ratio, since some processors run such vectors in two halves. `make bench-suites` prints each ratio
beside its bar and its aim.
"""

from dataclasses import replace
from typing import Any, NamedTuple

from tsfast.bench.cases import CASES, Case
from tsfast.bench.measure import Result
from tsfast.bench.passes import BOTH, FORWARD

SAVED = "saved for backward"


class Target(NamedTuple):
    case: Case
    must: float | dict[str, float]
    """One bar, or one for each instruction set."""
    aim: float | None = None
    measure: str = BOTH
    rival: str = ""
    """Only the rivals whose names start with this count."""

    @property
    def label(self) -> str:
        return f"{self.case.name} {self.case.describe()}, {self.measure}"

    def bar(self, instruction_set: str) -> float:
        return self.must[instruction_set] if isinstance(self.must, dict) else self.must

    def figures(self, result: Result) -> dict[str, float]:
        """Each contender's milliseconds or bytes."""
        saved = self.measure == SAVED
        found = result["saved_bytes"] if saved else result["passes"][self.measure]["ms"]
        return {name: found[name] for name in found if name.startswith(("tsfast", self.rival))}


def _like(name: str, shape: tuple[int, int, int], **changes: Any) -> Case:
    return replace(CASES[name], shape=shape, **changes)


_SELECTIVE = _like("selective", (32, 300, 300))

TARGETS = (
    Target(_like("revin", (800, 320, 9)), 2.2),  # The aim is 1.1 times a copy of its bytes.
    Target(_like("embed", (100, 320, 9), d_model=240), {"avx2": 1.5, "avx512": 1.7}, 4),
    Target(_like("embed-16", (400, 320, 9)), 2, 4),
    Target(_like("embed-24", (400, 320, 9)), 2, 4),
    Target(_like("embed-dropout", (100, 320, 9), d_model=240), {"avx2": 4.6, "avx512": 5.5}, 15),
    Target(_like("mixer", (900, 40, 240)), {"avx2": 2.8, "avx512": 3.2}, 7),
    Target(_like("mixer-eval", (900, 40, 240)), 3, 5, FORWARD),
    Target(_like("mixer-demand", (1500, 48, 11)), {"avx2": 2.1, "avx512": 2.1}, 7),
    Target(_SELECTIVE, {"avx2": 6.2, "avx512": 7}, 15, rival="kthvalue"),
    Target(_SELECTIVE, 1, measure=SAVED),
    Target(CASES["step"], {"avx2": 1.5, "avx512": 1.8}, 5),
    Target(CASES["step"], 4, measure=SAVED),
)
