"""Models whole training steps on an A100: eager, compiled and accelerated. It needs no GPU.

Needs the packages of `make test-upstream`.
"""

import argparse
import copy
import json
import logging
import sys
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import torch
import torch.nn.functional as F
from torch import Tensor, nn

import tsfast
from tsfast.backends import limits
from tsfast.bench import cases as bench_cases
from tsfast.bench import values, workloads

from ..models.cases import AT_PAPERS_SIZES, HORIZON, VARIABLES, Case, neuralforecast_model
from . import rivals, stub
from .cost import Cost
from .operators import Work
from .simulation import simulating

BATCH, LOOKBACK = 128, 336
_TOLERANCE = 0.03  # Half the digits of TF32, which the mixer takes as its stock convolution would.


def _patch_mixer() -> Case:
    """The paper's form. It needs the container, since `accelerate` skips tsfast's own classes."""
    stock = workloads.build(bench_cases.CASES["step"]).modules["eager"]
    return Case(nn.Sequential(stock), BATCH, LOOKBACK)


MODELS: dict[str, Callable[[], Case]] = {
    "PatchTST-16": AT_PAPERS_SIZES["PatchTST (neuralforecast)"],
    "PatchTST-128": partial(neuralforecast_model, "PatchTST", BATCH, LOOKBACK),
    "ModernTCN": AT_PAPERS_SIZES["ModernTCN (pypots)"],
    "TSMixer": partial(neuralforecast_model, "TSMixer", BATCH, LOOKBACK, n_series=VARIABLES),
    "DLinear": partial(neuralforecast_model, "DLinear", BATCH, LOOKBACK),
    "PatchMixer": _patch_mixer,
}
# Of `fuse_dropout` over eager.
_LEAST_GAINS = {"PatchTST-16": 2, "PatchTST-128": 1.3, "ModernTCN": 1.6, "PatchMixer": 1.5}


class Step(NamedTuple):
    launches: int
    bytes: int
    us: float


class _Loss(nn.Module):
    """A model's loss on one batch."""

    def __init__(self, case: Case) -> None:
        super().__init__()
        self.model, self.forecast = case.model.train(), case.forecast
        self.x = torch.randn(BATCH, LOOKBACK, VARIABLES)
        self.target = torch.randn(BATCH, HORIZON, VARIABLES)

    def forward(self) -> Tensor:
        return F.mse_loss(self.forecast(self.model, self.x), self.target)


def _differentiate(loss: _Loss) -> None:
    torch.manual_seed(1)
    loss.zero_grad()
    loss().backward()


def _gradients(loss: _Loss) -> dict[str, Tensor]:
    named = loss.named_parameters()
    return {f"the gradient of {name}": p.grad for name, p in named if p.grad is not None}


def _accelerated(loss: _Loss, fuse_dropout: bool) -> tuple[list[Work], list[Cost]]:
    tsfast.accelerate(loss.model, fuse_dropout=fuse_dropout)
    # The stub's back end has to be named, but the size limits are to hold as under `auto`.
    with mock.patch.object(limits, "requested", lambda: "auto"), simulating("triton") as trace:
        _differentiate(loss)  # The first call captures the graph, and makes dry runs.
        trace.operators.clear()
        trace.kernels.clear()
        with rivals.dropout_as_on_a_gpu():
            _differentiate(loss)
    return trace.operators, [Cost(*kernel) for kernel in trace.kernels]


def _total(operators: Sequence[Work], kernels: Sequence[Cost] = ()) -> Step:
    launches = [*operators, *kernels]
    us = sum(work.us for work in operators) + sum(kernel.stall_us for kernel in kernels)
    return Step(len(launches), sum(launch.bytes for launch in launches), us)


def model_steps(name: str) -> dict[str, Step]:
    """Forward, the loss, backward and a fused AdamW, in each way of running the model."""
    torch.manual_seed(0)
    eager = _Loss(MODELS[name]())
    compiled, unflagged, flagged = (copy.deepcopy(eager) for _ in range(3))
    work = {
        "eager": (rivals.eager_work(lambda: _differentiate(eager)), []),
        "compiled": (rivals.inductor_work(compiled, lambda: _differentiate(compiled)), []),
        "accelerate": _accelerated(unflagged, fuse_dropout=False),
        "fuse_dropout": _accelerated(flagged, fuse_dropout=True),
    }
    # With the flag the masks differ, so only the step without it can be compared.
    error, where = values.largest_error(_gradients(unflagged), _gradients(eager))
    if not error <= _TOLERANCE:
        raise values.MismatchError(f"{name}: {where} is off by {error:.1e}")
    optimizer = torch.optim.AdamW(eager.parameters(), fused=True)
    optimizer.step()  # The first makes its state.
    update = rivals.eager_work(optimizer.step)
    return {way: _total([*ops, *update], kernels) for way, (ops, kernels) in work.items()}


def main() -> str | None:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.gpu_model.steps", description=__doc__
    )
    parser.add_argument("--model", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--json", type=Path, metavar="FILE", help="write the modelled steps")
    parser.add_argument("--check", action="store_true", help="fail if a bar is missed")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    # The clone's own `kernels` folder would pass for the package that transformers looks for.
    sys.modules["kernels"] = None
    stub.start_triton()
    print("Modelled steps on an A100. Nothing was timed, and nothing ran on a GPU.\n")
    print("| Model | Way | Launches | MB | Modelled us | Over eager |\n|---|---|--:|--:|--:|--:|")
    records, missed = [], []
    for name in args.model:
        steps = model_steps(name)
        gains = {way: steps["eager"].us / step.us for way, step in steps.items()}
        for way, step in steps.items():
            figures = f"{step.launches} | {step.bytes / 1e6:.0f} | {step.us:.0f} | {gains[way]:.2f}"
            print(f"| {name} | {way} | {figures} |", flush=True)
            records.append({"model": name, "way": way, **step._asdict()})
        if gains["fuse_dropout"] < (bar := _LEAST_GAINS.get(name, 0)):
            missed.append(f"{name}: {gains['fuse_dropout']:.2f} is under the bar of {bar}")
    print("", *missed or ["Every bar is met."], sep="\n")
    if args.json:
        args.json.write_text(json.dumps(records, indent=1) + "\n")
    return f"{len(missed)} bars are missed." if args.check and missed else None


if __name__ == "__main__":
    sys.exit(main())
