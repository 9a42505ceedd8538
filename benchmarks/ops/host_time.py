"""Times the host's share of each op, forward and backward, beside eager PyTorch's. It needs no GPU.

The GPU back ends launch through a stub driver that returns at once. Eager runs on the CPU, on
tensors so small that its time is nearly all dispatch. Neither side pays a real driver.
"""

import argparse
import json
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch

from tsfast.bench import passes, timing, workloads
from tsfast.bench.cases import Case

from ..gpu_model import stub

_SERIES = (2, 16, 7)
CASES = {
    case.name: case
    for case in (
        Case("revin", "revin_norm", _SERIES),
        Case("denorm", "revin_denorm", _SERIES),
        Case("masked-mse", "masked_mse", _SERIES),
        Case("selective", "selective", _SERIES),
        Case("embed-dropout", "patch_embed", _SERIES, d_model=16, dropout=0.2, input_grad=False),
        Case("revin-embed", "revin_patch_embed", _SERIES, d_model=16, dropout=0.2),
        Case("mixer", "patch_mixer", (2, 4, 16), kernel_size=5),
    )
}


def _without_onednn(call: Callable[[], object]) -> Callable[[], object]:
    def wrapped() -> None:
        torch.backends.mkldnn.enabled = False  # type: ignore[assignment]
        call()
        torch.backends.mkldnn.enabled = True  # type: ignore[assignment]

    return wrapped


def measure(backend: str, case: Case, seconds: float) -> dict[str, Any]:
    workload = workloads.build(case)
    with stub.serving(backend):
        calls = {
            name: passes.passes(workload, module)[passes.BOTH]
            for name, module in workload.modules.items()
        }
        if case.op == "patch_mixer":  # oneDNN's set-up of a convolution is no part of dispatch.
            calls["plain convolutions"] = _without_onednn(calls["eager"])
        for call in calls.values():
            call()
        times = timing.median_ms(calls, seconds, "cpu")
    ours, eager = 1000 * times.pop("tsfast"), 1000 * min(times.values())
    return {"backend": backend, "case": case.name, "host_us": ours, "eager_us": eager}


def main() -> str | None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.ops.host_time", description=__doc__)
    parser.add_argument("--backend", nargs="+", choices=stub.BACKENDS, default=stub.BACKENDS)
    parser.add_argument("--case", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--seconds", type=float, default=0.5, help="for each case")
    parser.add_argument("--json", type=Path, metavar="FILE")
    args = parser.parse_args()
    torch.set_num_threads(1)
    print("Host microseconds over a stub driver. Nothing ran on a GPU.\n")
    print("| Back end | Case | tsfast | Eager | Ratio |\n|---|---|--:|--:|--:|")
    rows, slower = [], []
    for backend in args.backend:
        for name in args.case:
            row = measure(backend, CASES[name], args.seconds)
            ours, eager = row["host_us"], row["eager_us"]
            print(f"| {backend} | {name} | {ours:.0f} | {eager:.0f} | {ours / eager:.2f} |")
            rows.append(row)
            if ours > eager:
                slower.append(f"{backend} {name}")
    if args.json:
        args.json.write_text(json.dumps(rows, indent=1) + "\n")
    return f"Slower than eager: {', '.join(slower)}." if slower else None


if __name__ == "__main__":
    sys.exit(main())
