"""From counts to modelled time: a lower bound by the busiest resource, and the time with stalls."""

from dataclasses import dataclass

from .device import CLOCKS_PER_US, PIPES, PROCESSORS, SCHEDULERS, dram_us, pipe_of
from .executor import Counts, Launch


def _pipe_clocks(counts: Counts) -> dict[str, float]:
    clocks = dict.fromkeys(PIPES, 0.0)
    for opcode, count in counts.opcodes.items():
        pipe, each = pipe_of(opcode)
        if pipe:
            clocks[pipe] += count * each
    return clocks


@dataclass(frozen=True)
class Cost:
    launch: Launch
    counts: Counts

    @property
    def instructions(self) -> int:
        """Of threads, taking every warp as full."""
        return 32 * sum(self.counts.executed)

    @property
    def bytes(self) -> int:
        return self.counts.read_bytes + self.counts.written_bytes

    @property
    def times(self) -> dict[str, float]:
        """Microseconds for each resource."""
        clocks = {
            "issue": sum(self.counts.executed) / SCHEDULERS,
            **_pipe_clocks(self.counts),
            "l1": self.counts.global_wavefronts + self.counts.shared_wavefronts,
        }
        spread = {name: total / PROCESSORS / CLOCKS_PER_US for name, total in clocks.items()}
        return {"dram": dram_us(self.bytes), **spread}

    @property
    def bound(self) -> str:
        times = self.times
        return max(times, key=times.__getitem__)

    @property
    def us(self) -> float:
        return max(self.times.values())

    @property
    def stall_us(self) -> float:
        """The first multiprocessor's blocks may be lighter than the rest, hence the bound."""
        return max(self.counts.clocks / CLOCKS_PER_US, self.us)

    @property
    def resident_warps(self) -> int:
        """How many of the launch's warps fit on a multiprocessor at once, of 64."""
        return self.launch.warps * self.launch.resident_blocks
