"""Checks that memory stays flat over many steps, and that time and memory grow linearly.

python benchmarks/ops/scaling.py [--json FILE]. It needs Linux, for the process's resident size.
"""

import argparse
import ctypes
import dataclasses
import gc
import json
import re
import sys
import time
from pathlib import Path
from typing import Any

import torch

import tsfast
from tsfast.bench import passes, workloads
from tsfast.bench.cases import CASES, Case
from tsfast.bench.environment import environment

FACTOR = 10
# A leak of one small tensor a step, some 200 bytes, would pass this twice over in 10,000 steps.
MOST_DRIFT_KB = 1024
# Ten times the size no longer fits the caches that the benchmark size does. Quadratic is 100.
MOST_TIME_RATIO = 2 * FACTOR
MOST_MEMORY_RATIO = 1.1 * FACTOR
SCALED = "revin", "denorm", "embed-dropout", "revin-embed", "mixer", "masked-mse", "selective"
_M_MMAP_THRESHOLD = -3


def status_kb(field: str) -> int:
    found = re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())
    assert found is not None
    return int(found[1])


def resident_over_steps(steps: int) -> list[int]:
    """Kilobytes after a warm-up and after each tenth of a training run that uses every kernel."""
    model = tsfast.models.PatchMixer(3, 32, 8, d_model=8)
    revin = tsfast.RevIN(3, detach_stats=False)
    criterion = tsfast.SelectiveLoss(100, 3, uncertainty_ratio=0.2, anomaly_ratio=0.2)
    optimizer = torch.optim.SGD([*model.parameters(), *revin.parameters()], 1e-3)

    def train(count: int) -> int:
        for step in range(count):
            batch = 1 + step % 8
            x, target = torch.randn(batch, 32, 3), torch.randn(batch, 8, 3)
            forecast = revin(model(revin(x, "norm")), "denorm")
            loss = criterion(forecast, target, torch.randint(93, (batch,)), x[:, -8:])
            optimizer.zero_grad()
            loss.backward()
            optimizer.step()
        assert loss.isfinite()
        criterion.end_epoch()
        return status_kb("VmRSS")

    return [train(500), *[train(steps // 10) for _ in range(10)]]


def cost(case: Case, repeats: int = 3) -> tuple[float, float]:
    """The least processor time, in ms, of forward and backward, and their peak memory in MB."""
    workload = workloads.build(case)
    call = passes.passes(workload, workload.modules["tsfast"])[passes.BOTH]
    call()
    gc.collect()
    Path("/proc/self/clear_refs").write_text("5")  # Resets the peak.
    before, seconds = status_kb("VmRSS"), []
    for _ in range(repeats):
        start = time.process_time()
        call()
        seconds.append(time.process_time() - start)
    return 1000 * min(seconds), (status_kb("VmHWM") - before) / 1024


def growth(case: Case) -> dict[str, Any]:
    batch, *rest = case.shape
    small_ms, small_mb = cost(case)
    large_ms, large_mb = cost(dataclasses.replace(case, shape=(FACTOR * batch, *rest)))
    return {
        "case": case.describe(),
        "ms": [round(small_ms, 1), round(large_ms, 1)],
        "peak MB": [round(small_mb, 1), round(large_mb, 1)],
        "time ratio": round(large_ms / small_ms, 1),
        "memory ratio": round(large_mb / small_mb, 1),
    }


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=10_000)
    parser.add_argument("--json", type=Path, help="where to write the results")
    arguments = parser.parse_args()
    if sys.platform != "linux":
        parser.error("this reads /proc, so it needs Linux")
    torch.manual_seed(0)
    torch.set_num_threads(1)
    # Every large block is mapped and unmapped, so both sizes pay alike for their pages, and
    # freed memory does not count as resident.
    ctypes.CDLL(None).mallopt(_M_MMAP_THRESHOLD, 2**17)
    misses, grown = [], {}
    with tsfast.use_backend("cpu"):
        resident = resident_over_steps(arguments.steps)
        drift = max(resident) - resident[0]
        print(f"{arguments.steps} steps: the resident size grew by {drift} KB", flush=True)
        if drift > MOST_DRIFT_KB:
            misses.append("memory is not flat")
        for name in SCALED:
            row = grown[name] = growth(CASES[name])
            print(f"{name}: {row}", flush=True)
            if row["time ratio"] > MOST_TIME_RATIO or row["memory ratio"] > MOST_MEMORY_RATIO:
                misses.append(f"{name} is not linear")
    if arguments.json:
        flat = {"steps": arguments.steps, "resident KB": resident}
        results = {"environment": environment(), "flat": flat, f"batch x{FACTOR}": grown}
        arguments.json.write_text(json.dumps(results, indent=1) + "\n")
    print("; ".join(misses) or "Memory is flat, and every op is linear.")
    return 1 if misses else 0


if __name__ == "__main__":
    sys.exit(main())
