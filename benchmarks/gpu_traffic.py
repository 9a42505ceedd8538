"""Counts the launches and the bytes of the Triton kernels and of eager PyTorch. Nothing is timed.

    python benchmarks/gpu_traffic.py

It needs no GPU, and rewrites results/gpu_traffic.json and the table in docs/triton.md, which also
explains the counts.
"""

import contextlib
import json
import os
import re
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import tsfast
from tsfast.bench.cases import Case
from tsfast.bench.workloads import Workload, build

HERE = Path(__file__).resolve().parent
SECTOR = 32

# The interpreter stands for one multiprocessor, so a batch is one multiprocessor's share.
CASES = (
    Case("RevIN norm, inference", "revin_norm", (8, 336, 7), training=False),
    Case("RevIN norm", "revin_norm", (8, 336, 7)),
    Case("RevIN norm", "revin_norm", (8, 336, 7), transposed=True),
    Case("RevIN norm", "revin_norm", (1, 336, 321)),
    Case("RevIN norm", "revin_norm", (1, 16384, 2)),
    Case("RevIN denorm", "revin_denorm", (8, 96, 7)),
    Case("Patch embedding", "patch_embed", (8, 336, 7), dropout=0.2),
    Case("RevIN + patch embedding", "revin_patch_embed", (8, 336, 7), dropout=0.2),
    Case("Mixer, inference", "patch_mixer", (8, 42, 256), training=False),
    Case("Mixer", "patch_mixer", (8, 42, 256)),
    Case("Mixer", "patch_mixer", (64, 64, 13), kernel_size=5),
    Case("Masked MSE", "masked_mse", (8, 96, 7)),
    Case("Selective loss", "selective", (8, 96, 7)),
)


@dataclass
class Count:
    launches: int = 0
    moved: int = 0
    requested: int = 0


def _stored_bytes(tensor: Tensor) -> int:
    return min(tensor.nbytes, tensor.untyped_storage().nbytes())  # A broadcast is read once.


class _Operators(TorchDispatchMode):
    """Gives each PyTorch operator one launch that reads and writes each operand once."""

    def __init__(self, count: Count) -> None:
        super().__init__()
        self.count = count

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        name = func.name()
        if func.is_view or re.search("tsfast::|empty|_unsafe_view|_local_scalar", name):
            return result
        reads = () if re.search("_like|new_", name) else (args, kwargs)
        operands = [leaf for leaf in tree_leaves((reads, result)) if isinstance(leaf, Tensor)]
        if name.startswith(("aten::index_add", "aten::index_select")):  # Only the indexed rows.
            rows = args[3] if "add" in name else result
            operands = [args[2], *[rows] * (3 if "add" in name else 2)]
        size = sum(map(_stored_bytes, operands))
        self.count.launches += 1
        self.count.moved += size
        self.count.requested += size
        return result


@contextlib.contextmanager
def _programs(count: Count) -> Iterator[None]:
    """Charges each program for the distinct sectors that it loads, and for those that it stores."""
    from triton.runtime.interpreter import interpreter_builder as builder

    sectors: dict[str, set[int]] = {"load": set(), "store": set()}

    def settle(*_: Any) -> None:
        for touched in sectors.values():
            count.moved += SECTOR * len(touched)
            touched.clear()

    def launched(*_: Any) -> None:
        count.launches += 1

    def access(kind: str, pointers: Any, mask: Any) -> None:
        addresses = pointers.data[np.broadcast_to(mask.data, pointers.data.shape).astype(bool)]
        count.requested += addresses.size * max(
            1, pointers.get_element_ty().primitive_bitwidth // 8
        )
        sectors[kind].update(np.unique(addresses // SECTOR).tolist())

    def watch(method: str, observer: Any) -> Any:
        original = getattr(builder, method)
        return mock.patch.object(builder, method, lambda *a: (observer(*a), original(*a))[1])

    with (
        watch("set_grid_dim", launched),
        watch("set_grid_idx", settle),
        watch("create_masked_load", lambda pointers, mask, *_: access("load", pointers, mask)),
        watch(
            "create_masked_store", lambda pointers, _, mask, *__: access("store", pointers, mask)
        ),
    ):
        yield
    settle()


def _gpu_dropout(input: Tensor, p: float, training: bool, inplace: bool) -> Tensor:
    """One operator on a GPU, where a CPU takes three."""
    return torch.native_dropout(input, p, True)[0] if training and p else input


def measure(workload: Workload, contender: str) -> tuple[Count, Tensor]:
    """The count for a forward pass and, in training, a backward pass; and the output."""
    count, module, training = Count(), workload.modules[contender], workload.case.training
    with (
        tsfast.use_backend("triton"),
        torch.set_grad_enabled(training),
        mock.patch("torch.nn.functional.dropout", _gpu_dropout),
        _programs(count),
    ):
        with _Operators(count):
            output = module(*workload.inputs)
        if training:
            grad, leaves = torch.ones_like(output), [workload.inputs[0], *module.parameters()]
            with _Operators(count):
                torch.autograd.grad(output, leaves, grad)
    return count, output


def least_bytes(workload: Workload, output: Tensor) -> int:
    """Each pass reads and writes its activations once. Parameters and statistics are free."""
    case, x, flags = workload.case, workload.inputs[0].nbytes, workload.inputs[0].numel()
    if not case.training:
        return x + output.nbytes
    if case.op == "selective":
        steps = workload.inputs[2][:, None] + torch.arange(case.shape[1])
        cells = len(steps.unique()) * case.shape[2]
        return (3 * x + flags + cells) + (2 * x + 24 * cells) + (3 * x + flags)
    return {
        "revin_norm": 2 * x + 3 * x,
        "revin_denorm": 2 * x + 3 * x,
        "patch_embed": (x + output.nbytes) + (2 * x + output.nbytes),
        "revin_patch_embed": x + (x + output.nbytes) + (2 * x + output.nbytes),
        "patch_mixer": (1 + 2 + 2) * x + (2 + 4 + 3) * x,
        "masked_mse": (2 * x + flags) + (3 * x + flags),
    }[case.op]


def count_case(case: Case) -> dict[str, Any]:
    workload = build(case)
    ours, output = measure(workload, "tsfast")
    eager, expected = measure(workload, "kthvalue" if case.op == "selective" else "eager")
    if case.dropout:  # The two draw different masks.
        expected = torch.where((output != 0) & (expected != 0), expected, output)
    torch.testing.assert_close(output, expected, rtol=1e-4, atol=1e-4)
    counts = {
        "least": least_bytes(workload, output),
        "triton": asdict(ours),
        "eager": asdict(eager),
    }
    return {"op": case.name, "shape": case.describe(), **counts}


def table(rows: list[dict[str, Any]]) -> str:
    lines = [
        "| Op | Input | Launches | Eager's | Least (kB) | Moved | Requested | Eager moves |",
        "|---|---|--:|--:|--:|--:|--:|--:|",
    ]
    for row in rows:
        ours, eager, least = row["triton"], row["eager"], row["least"]
        ratios = [
            f"{size / least:.2f}x" for size in (ours["moved"], ours["requested"], eager["moved"])
        ]
        launches = ours["launches"], eager["launches"]
        cells = row["op"], f"`{row['shape']}`", *launches, f"{least / 1000:,.0f}", *ratios
        lines.append(f"| {' | '.join(map(str, cells))} |")
    return "\n".join(lines)


def main() -> None:
    os.environ["TRITON_INTERPRET"] = "1"
    import triton

    rows = [count_case(case) for case in CASES]
    print(table(rows))
    versions = {"torch": torch.__version__, "triton": triton.__version__}
    result = {"kind": "a count in Triton's interpreter, not a timing", **versions, "rows": rows}
    (HERE / "results" / "gpu_traffic.json").write_text(json.dumps(result, indent=1) + "\n")
    page = HERE.parent / "docs" / "triton.md"
    between_marks = r"(?s)(?<=<!-- traffic -->\n).*?(?=<!-- end -->)"
    page.write_text(re.sub(between_marks, table(rows) + "\n", page.read_text()))


if __name__ == "__main__":
    main()
