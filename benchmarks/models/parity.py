"""Train three models on ETTh1, stock and accelerated, and compare their losses and scores.

The twins share their first weights, their batches and their seed. With default flags they also
draw the same dropout masks, so their losses must agree at every step. With `fuse_dropout` they
differ as two seeds do.
"""

import argparse
import copy
import json
import logging
import os
from pathlib import Path

import numpy as np
import torch
from cases import CASES, HORIZON, VARIABLES, Case, inline_revin
from torch import Tensor, nn

import tsfast

# Each model, and an op whose C++ kernel must serve it.
MODELS = {
    "PatchTST (neuralforecast)": (CASES["PatchTST (neuralforecast)"], "attention"),
    "DLinear (darts)": (CASES["DLinear (darts)"], "decompose"),
    "iTransformer with inline RevIN (neuralforecast)": (inline_revin, "revin_norm"),
}
TRAINING_END, TEST_START, TEST_END = 8640, 11520, 14400
# How far, relatively, a twin's scores may lie from the stock model's.
TWINS = {"default": ({}, 0.005), "fuse_dropout": ({"fuse_dropout": True}, 0.02)}
STEP_TOLERANCE = (
    1e-3  # Of each step's loss, with default flags. Rounding errors add up in training.
)


def read_series(path: Path) -> Tensor:
    """Standardised by the training rows."""
    values = np.loadtxt(
        path, np.float32, delimiter=",", skiprows=1, usecols=range(1, VARIABLES + 1)
    )
    series = torch.from_numpy(values)
    stdev, mean = torch.std_mean(series[:TRAINING_END], 0, correction=0)
    return (series - mean) / stdev


def errors(case: Case, model: nn.Module, windows: Tensor) -> Tensor:
    past, future = windows.split([case.lookback, HORIZON], 1)
    return case.forecast(model, past.contiguous()) - future


def fit_and_score(
    case: Case, model: nn.Module, series: Tensor, epochs: int
) -> tuple[dict[str, float], Tensor]:
    """The test scores, and each step's loss."""

    def windows(rows: Tensor) -> Tensor:
        return rows.unfold(0, case.lookback + HORIZON, 1).mT

    training = windows(series[:TRAINING_END])
    order = torch.Generator().manual_seed(0)
    optimiser = torch.optim.Adam(model.train().parameters())
    steps = epochs * (len(training) // case.batch)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 3e-3, steps)
    torch.manual_seed(0)
    losses = []
    for _ in range(epochs):
        shuffled = torch.randperm(len(training), generator=order)
        for batch in shuffled[: steps // epochs * case.batch].split(case.batch):
            optimiser.zero_grad()
            loss = errors(case, model, training[batch]).square().mean()
            loss.backward()
            losses.append(loss.item())
            optimiser.step()
            schedule.step()
    with torch.no_grad():
        batches = windows(series[TEST_START - case.lookback : TEST_END]).split(case.batch)
        missed = torch.cat([errors(case, model.eval(), batch) for batch in batches])
    mse, mae = missed.square().mean().item(), missed.abs().mean().item()
    return {"mse": round(mse, 5), "mae": round(mae, 5)}, torch.tensor(losses)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="ETTh1.csv")
    parser.add_argument("--epochs", type=int, default=3)
    parser.add_argument("--output", type=Path, help="write the scores to this JSON file")
    options = parser.parse_args()
    if not options.data.is_file():
        parser.error(f"there is no file {options.data}")
    if options.epochs < 1:
        parser.error("--epochs must be at least 1")
    if options.output and not options.output.parent.is_dir():
        parser.error(f"there is no folder {options.output.parent} for --output")
    os.environ.update(HF_HUB_OFFLINE="1", HF_HUB_DISABLE_TELEMETRY="1")
    logging.disable(logging.WARNING)

    series, results, faults = read_series(options.data), {}, []
    for name, (build, op) in MODELS.items():
        torch.manual_seed(0)
        case = build()
        stock, stock_losses = fit_and_score(case, copy.deepcopy(case.model), series, options.epochs)
        results[name] = {"stock": stock | {"steps": len(stock_losses)}}
        for twin, (flags, tolerance) in TWINS.items():
            model = tsfast.accelerate(copy.deepcopy(case.model), **flags)
            scores, losses = fit_and_score(case, model, series, options.epochs)
            gap = (losses / stock_losses - 1).abs().max().item()
            results[name][twin] = scores | {"largest_gap_in_a_step": float(f"{gap:.2g}")}
            if not flags and not gap <= STEP_TOLERANCE:
                faults.append(f"{name}, in the loss of a step")
            if f"{op} on the cpu back end" not in str(tsfast.explain(model)):
                raise SystemExit(f"The kernel of {op} did not run in {name}.")
            if not all(abs(scores[key] / stock[key] - 1) <= tolerance for key in ("mse", "mae")):
                faults.append(f"{name}, {twin}")
        print(name, *(f"  {twin}: {scores}" for twin, scores in results[name].items()), sep="\n")
    if options.output:
        report = {"epochs": options.epochs, "models": results}
        options.output.write_text(json.dumps(report, indent=2) + "\n")
    if faults:
        raise SystemExit(f"Too far from the stock model: {'; '.join(faults)}.")


if __name__ == "__main__":
    main()
